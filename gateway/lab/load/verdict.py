"""Turns a run's figures into its result."""

import os
import platform
from dataclasses import asdict
from datetime import datetime
from typing import Literal

from gateway.lab.load import downstream_verdict, pace
from gateway.lab.load.deliveries import headline_mode
from gateway.lab.load.latency_join import LatencyJoin
from gateway.lab.load.messages import Faults
from gateway.lab.load.notes import caveats, find_limits
from gateway.lab.load.plan import TICKS_A_SECOND, Plan
from gateway.lab.load.result import Fault, Process, Result

NO_FAULT = "Nothing was lost, repeated, altered or out of order."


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
    limits = find_limits(plan, join, latencies, measured, processes, shortfall)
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
            *caveats(plan, join),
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
