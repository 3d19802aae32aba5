"""Whether a run kept to its schedule: the rate that it achieved, and how that fell short."""

from collections.abc import Mapping, Sequence
from typing import Any

from gateway.lab.load.result import Interval, Result

# What is done this soon after it was due was on time. It covers a worker's period between stats.
GRACE_SECONDS = 0.25
REACHED = 0.95  # of the offered rate


def figure(rate: float) -> str:
    return f"{rate:,.0f}" if rate >= 100 else f"{rate:.3g}"


def has_load(plan: Mapping[str, Any]) -> bool:
    """Otherwise the run only subscribes, and the rate is not its own."""
    return bool(plan["dealers"] or plan.get("feed_only"))


def achieved(result: Result) -> float:
    return result.reports_a_second if has_load(result.plan) else result.lines / result.seconds


def unit(plan: Mapping[str, Any]) -> str:
    """What the rate of a run counts."""
    return "reports" if plan["dealers"] else "lines"


def shortfall(
    plan: Mapping[str, Any], achieved: float, offered: float, timeline: Sequence[Interval]
) -> str | None:
    """Say how the rate was not reached. A mean can hide a burst that was queued and sent later."""
    counted = unit(plan)
    if achieved < REACHED * offered:
        return f"{figure(achieved)} of {figure(offered)} {counted} a second"
    if not (plan.get("stages") and any(one.behind for one in timeline)):
        return None
    best = max(one.answered for one in timeline) / timeline[0].seconds
    peak = max(one.offered or 0 for one in timeline) / timeline[0].seconds
    if best < REACHED * peak:
        return f"at the peak, {figure(best)} of {figure(peak)} {counted} a second"
    return None


def with_shortfall(summary: str, shortfall: str | None, *, leading: bool) -> str:
    """A pass must say it first, since nobody reads on."""
    if not shortfall:
        return summary
    said = f"The rate was not reached: {shortfall}."
    return f"{said} {summary}" if leading else f"{summary} {said}"
