"""What a run's figures say of the user's client and of the relays."""

from collections import Counter
from collections.abc import Iterator

from gateway.lab.load.messages import Faults
from gateway.lab.load.plan import CLIENT_READER, HOP_TIMER, Plan
from gateway.lab.load.result import Latency, Process

BUSY = 0.85  # of a core
_NOTABLE_MS = 100  # at p99. Under it, no hop is called a limit


def check_lag(
    plan: Plan, latencies: dict[str, Latency], totals: Counter[str], faults: Faults
) -> None:
    """A line that the client never wrote is lost already."""
    if plan.max_lag_seconds is None:
        return
    lag = latencies.get("client")
    if lag and lag.max > plan.max_lag_seconds * 1000:
        late = f"wrote a line {lag.max / 1000:,.3f} s after it was due"
        faults.add("too slow", f"the client {late}, and --max-lag is {plan.max_lag_seconds:g} s")
    if not (lag or faults.counts) and totals["lines"]:
        faults.add("unchecked", "the client wrote no line that could be timed")


def limits(latencies: dict[str, Latency], processes: list[Process]) -> dict[str, str]:
    """Name the relay or client that added most of a long delay, unless it may be our own."""
    for one in processes:
        if one.name in (CLIENT_READER, HOP_TIMER) and one.cpu_share > BUSY:
            busy = f"The load's own {one.name} was a limit: it used {one.cpu_share:.0%} of a core"
            return {"subscribers": f"{busy}, so part of the delay is its own."}
    added = {name: one.p99 for name, one in latencies.items() if name.startswith("hop_")}
    before = (
        sum(added.values()) if added else latencies["feed"].p99 if "feed" in latencies else None
    )
    if before is not None and "client" in latencies:
        added.setdefault("hop_0", before)
        added["client"] = latencies["client"].p99 - before
    worst = max(added, key=added.__getitem__, default="hop_0")
    if worst == "hop_0" or added[worst] < max(_NOTABLE_MS, sum(added.values()) / 2):
        return {}
    who = "The client" if worst == "client" else f"Relay {worst.removeprefix('hop_')}"
    said = f"{who} added most of the delay: about {added[worst]:,.0f} ms at p99."
    return {"client" if worst == "client" else "relays": said}


def clears_the_site(latencies: dict[str, Latency]) -> bool:
    return "hop_0" in latencies and latencies["hop_0"].p99 < _NOTABLE_MS


def client_summary(latencies: dict[str, Latency], totals: Counter[str]) -> str:
    """For a run that passed."""
    if not (lag := latencies.get("client")):
        return ""
    lines, seconds = totals["client_lines"], lag.max / 1000
    return f" The client wrote all {lines:,} lines, at most {seconds:,.3f} s after they were due."


def caveats(
    plan: Plan, latencies: dict[str, Latency], totals: Counter[str], faults: Faults
) -> Iterator[str]:
    if plan.own_relay and "hop_0" in latencies and "hop_1" not in latencies:
        yield "None of the site's lines came through the relay: check that it follows this site."
    if totals["client_unseen"]:
        why = (
            "Your relay is not asked who logs in" if plan.own_relay else "The client did not log in"
        )
        yield (
            f"{why}, so the load began after --wait. That suits a poller; a client that was still "
            "starting misses the first lines."
        )
    if plan.client and not totals["client_lines"]:
        yield "The client's output has none of the run's trades: write and flush each, as 1=T,..."
    if totals["client_behind"] and totals["client_lines"]:
        yield "The client was still writing when the wait ended: raise --drain-seconds to see all."
    if totals["client_silent"] and totals["client_lines"] and "disconnected" not in faults.counts:
        yield "The client stopped writing before the last line: check that it flushes its output."
    if ignored := totals["client_other_lines"]:
        yield f"The client's lines that were no trades were ignored: {ignored:,}."
    if ignored := totals["client_earlier_lines"]:
        yield f"The client's trades from before the run were not judged: {ignored:,}."
