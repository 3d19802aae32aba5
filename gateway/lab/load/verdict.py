"""Turns a run's figures into its result, and says how far they can be trusted."""

import os
import platform
from dataclasses import asdict
from datetime import datetime
from typing import Literal

from gateway.lab.load import downstream_verdict, pace
from gateway.lab.load.dealers import WINDOW
from gateway.lab.load.deliveries import FEED_SERVER, headline_mode
from gateway.lab.load.latency_join import LatencyJoin
from gateway.lab.load.plan import TICKS_A_SECOND, Faults, Plan
from gateway.lab.load.result import Fault, Latency, Process, Result

NO_FAULT = "Nothing was lost, repeated, altered or out of order."
_BUSY = 0.85  # of a core
# Our own lag matters once its p99 is both this long, and this share of what was measured.
_NOTABLE_LAG_MS, _NOTABLE_LAG_SHARE = 10, 0.25
_CROWDED = 1.5  # runnable processes for each core


def judge(
    plan: Plan, target: str, started: datetime, seconds: float, join: LatencyJoin, interrupted: bool
) -> Result:
    totals, faults, timeline = join.figures.totals, join.faults, join.figures.timeline
    latencies = join.figures.latencies()
    elapsed = max(timeline[-1].second if timeline else 0, seconds)
    processes = [
        Process(name, round(stats.cpu_seconds / elapsed, 2), round(join.peak_bytes[name] / 1e6, 1))
        for name, stats in join.latest.items()
    ]
    if totals["other_clock"]:  # the lines that did look plausible did so by chance
        latencies.pop("published", None)
    headline = headline_of(plan)
    measured = latencies.get(headline)
    if unsent := totals["unsent"]:
        # Their latency would have been the worst, so without them a stall could pass.
        faults.add(
            "unsent", f"the run fell so far behind that {plan.unit}s were never sent", unsent
        )
    if not (totals["lines"] or totals["sent"] or interrupted):
        cause = "no report was sent" if plan.dealers else "the feed is quiet, stalled or closed"
        faults.add("unchecked", f"no line came to check, since {cause}: give more --seconds")
    if (most := plan.max_p99_ms) is not None and not (measured and measured.p99 <= most):
        found = f"is {measured.p99:,.1f} ms" if measured else "could not be measured"
        faults.add("too slow", f"the {headline} p99 {found}, and --max-p99 is {most:g} ms")
    downstream_verdict.check_lag(plan, latencies, totals, faults)

    schedule = join.figures.schedule
    took = max(schedule.seconds if schedule else seconds, _busy_until(plan, join, headline))
    rate = totals["answered"] / took
    shortfall = (
        pace.shortfall(asdict(plan), rate, schedule.mean_rate, timeline) if schedule else None
    )
    limits = _limits(plan, join, latencies, measured, processes, shortfall)
    verdict: Literal["passed", "failed", "interrupted"] = "passed"
    summary = NO_FAULT
    if faults.counts:
        verdict, summary = "failed", fault_summary(faults)
    elif interrupted:
        verdict, summary = "interrupted", f"No fault was found in the {seconds:.1f} s that it ran."
    else:
        summary += downstream_verdict.client_summary(latencies, totals)
    return Result(
        verdict=verdict,
        summary=pace.with_shortfall(summary, shortfall, leading=verdict == "passed"),
        target=target,
        started=started.isoformat(timespec="seconds"),
        machine=(
            f"{os.cpu_count()} cores, {platform.system()} {platform.machine()}, "
            f"Python {platform.python_version()}"
        ),
        plan=asdict(plan),
        seconds=round(seconds, 3),
        sent=totals["sent"],
        unsent=totals["unsent"],
        answered=totals["answered"],
        lines=totals["lines"],
        other_lines=totals["other_lines"],
        deliveries=totals["deliveries"],
        reports_a_second=round(rate, 1),
        headline=headline,
        latency_ms=latencies,
        faults=[Fault(kind, count, faults.examples[kind]) for kind, count in faults.counts.items()],
        limited_by=list(limits),
        notes=[
            *limits.values(),
            *_caveats(plan, join),
            *downstream_verdict.caveats(plan, latencies, totals, faults),
        ],
        processes=processes,
        timeline=timeline,
        offered_a_second=round(schedule.mean_rate, 1) if schedule else None,
        shortfall=shortfall,
    )


def headline_of(plan: Plan) -> str:
    if plan.feed_only or plan.client:
        return headline_mode(plan).value
    if not plan.dealers:
        return "published"
    prompt = plan.subscribers > plan.slow + plan.pollers
    return "feed" if prompt else "web" if plan.pollers else "reply"


def fault_summary(faults: Faults) -> str:
    summary = "; ".join(f"{kind}: {count:,}" for kind, count in faults.counts.items())
    if list(faults.counts) == ["too slow"]:
        summary = f"nothing was lost, but {faults.examples['too slow'][0]}"
    return f"{summary.capitalize()}."


def others_note(lines: int) -> str:
    return f"{lines:,} lines were not ours: checked, but not timed."


def _busy_until(plan: Plan, join: LatencyJoin, headline: str) -> float:
    """Replies and lines that came after the sending had ended took time too."""
    ends = [0.0]
    for name in join.done_at.keys() & {"reply", "feed", "client", headline}:
        ends.append((join.done_at[name] - join.figures.start) / TICKS_A_SECOND)
        if plan.feed_only and plan.rate is None:
            continue  # publishing takes no time, so the delivery is all that there is to measure
        ends[-1] -= pace.GRACE_SECONDS
        if name in ("client", "web"):  # one that works in batches is always late, yet keeps up
            spreads = (one.latency_ms.get(name) for one in join.figures.timeline)
            ends[-1] -= min((one.p99 for one in spreads if one), default=0) / 1000
    return max(ends)


def _limits(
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
        if cpu > _BUSY:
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
        if cpu > _BUSY:
            limits["gateway"] = f"The feed server used {cpu:.0%} of a core, and can use only one."
        elif shortfall and not limits:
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


def _caveats(plan: Plan, join: LatencyJoin) -> list[str]:
    totals, notes = join.figures.totals, []
    waiting, cores = os.getloadavg()[0], os.cpu_count() or 1
    if waiting > _CROWDED * cores:
        notes.append(
            f"This machine was crowded, with a load average of {waiting:.1f} on {cores} cores, so "
            "the figures include time spent waiting for a core."
        )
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
