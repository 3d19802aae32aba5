"""Says what set a run's limit, and how far its figures can be trusted."""

import os

from gateway.lab.load import downstream_verdict
from gateway.lab.load.dealers import WINDOW
from gateway.lab.load.deliveries import FEED_SERVER
from gateway.lab.load.latency_join import LatencyJoin
from gateway.lab.load.plan import Plan
from gateway.lab.load.result import Latency, Process

# Our own lag matters once its p99 is both this long, and this share of what was measured.
_NOTABLE_LAG_MS, _NOTABLE_LAG_SHARE = 10, 0.25
_CROWDED = 1.5  # runnable processes for each core


def others_note(lines: int) -> str:
    return f"{lines:,} lines were not ours: checked, but not timed."


def find_limits(
    plan: Plan,
    join: LatencyJoin,
    latencies: dict[str, Latency],
    measured: Latency | None,
    processes: list[Process],
    shortfall: str | None,
) -> dict[str, str]:
    limits = downstream_verdict.limits(latencies, processes)
    is_downstream = bool(limits) or downstream_verdict.clears_the_site(latencies)
    for who, subject, side, lag_name in (
        ("generator", "The generator was itself a limit", "dealers", "generator_lag"),
        ("subscribers", "The subscribers were themselves a limit", "subscribers", "subscriber_lag"),
    ):
        cpu = max((one.cpu_share for one in processes if one.name.startswith(side)), default=0)
        lag = latencies[lag_name].p99 if lag_name in latencies else 0
        if cpu > downstream_verdict.BUSY:
            limits[who] = f"{subject}: a process used {cpu:.0%} of a core. Give more --processes."
        elif lag > max(_NOTABLE_LAG_MS, _NOTABLE_LAG_SHARE * (measured.p99 if measured else 0)):
            limits[who] = (
                f"{subject}: a process ran {lag:,.0f} ms late at p99, and that is counted in the "
                "latency. Use a quieter machine, or one with more cores."
            )
    totals = join.figures.totals
    if plan.feed_only:
        limits.pop("generator", None)  # it shares the feed server's loop, so its lag is the feed's
        cpu = max(one.cpu_share for one in processes if one.name == FEED_SERVER)
        if cpu > downstream_verdict.BUSY:
            limits["gateway"] = f"The feed server used {cpu:.0%} of a core, and can use only one."
        elif shortfall and not (limits or is_downstream):
            limits["gateway"] = "The feed fell behind, so the latency is mostly time in a queue."
    elif plan.dealers and plan.rate is None:
        if not totals["held"] and totals["sent"] > WINDOW * plan.dealers:
            limits.setdefault(
                "generator",
                "The generator was itself the limit: it never had to wait for the gateway. "
                "Give more --dealers and --processes.",
            )
    elif (totals["held"] or (shortfall and not is_downstream)) and "generator" not in limits:
        limits["gateway"] = "The gateway fell behind, so the latency is mostly time in a queue."
    return limits


def caveats(plan: Plan, join: LatencyJoin) -> list[str]:
    totals, notes = join.figures.totals, []
    waiting, cores = os.getloadavg()[0], os.cpu_count() or 1
    if waiting > _CROWDED * cores:
        notes.append(
            f"This machine was crowded, with a load average of {waiting:.1f} on {cores} cores, so "
            "the figures include time spent waiting for a core."
        )
    if not (plan.subscribers or plan.client or plan.relays or plan.own_relay):
        notes.append("With no subscribers, only the replies were checked, and not the feed.")
    if not join.judged:
        notes.append("Some replies or lines were still on their way, so the end was not checked.")
    if totals["backlog"]:
        notes.append(
            "A backlog was still arriving when the wait ended, so what is missing at the end may "
            "only be late: lower the rate, or raise --drain-seconds."
        )
    if totals["unsent"]:
        notes.append(
            f"{totals['unsent']:,} {plan.unit}s were due but never sent, since the run was too far "
            "behind. Their latency would have been the worst, and is not counted."
        )
    if plan.dealers and plan.rate is None:
        notes.append(
            f"Flat out, a report is due as soon as fewer than {WINDOW} for each dealer are "
            "unanswered. That measures throughput, but a stall delays few reports: for latency, "
            "give a --rate."
        )
    if closed := totals["closed_pollers"]:
        notes.append(
            f"The day closed, and a poller follows only one day: {closed:,} of {plan.pollers:,} "
            "stopped at Close, and checked nothing after it."
        )
    if totals["other_lines"]:
        notes.append(others_note(totals["other_lines"]))
    if plan.feed_only and plan.rate is None:
        notes.append(
            "Flat out, lines are due as soon as the subscribers can take them. That measures "
            "throughput, but a stall delays few lines: for latency, give a --rate."
        )
    if not plan.publishes:
        known = (
            "Time since publication rests on each line's own stamp: it reads up to a second too "
            "high, and is off by any difference between the two clocks."
        )
        if totals["other_clock"]:
            known = (
                "Nor can the time since publication, as the feed's clock is not this machine's: "
                "it is simulated, replayed or wrong."
            )
        notes.append(f"With no dealers, the time from report to feed cannot be known. {known}")
    return notes
