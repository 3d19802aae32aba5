"""A gateway as a queue whose speed is known, judged by the real join, figures and verdict."""

from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime

from gateway.lab.load.figures import Figures
from gateway.lab.load.latency_join import LatencyJoin
from gateway.lab.load.messages import WorkerStats
from gateway.lab.load.plan import TICKS_A_SECOND, Plan
from gateway.lab.load.result import Result
from gateway.lab.load.schedule import Schedule
from gateway.lab.load.shapes import read_stages
from gateway.lab.load.verdict import judge

PERIOD = TICKS_A_SECOND // 10


def plan_of(rate: float | None = 100, seconds: float = 10, **changes) -> Plan:
    return replace(Plan(rate, 4, 0, 0, 0, seconds, 10**7, 1, None, 10, None), **changes)


def staged(text: str) -> Plan:
    schedule = Schedule(read_stages(text))
    return plan_of(schedule.mean_rate, schedule.seconds, stages=schedule.stages)


def modelled(
    plan: Plan,
    capacity: float = 10_000,
    delay_ms: Callable[[float], float] = lambda due: 2,
    *,
    own_lag_ms: float = 0,
    fault: str | None = None,
    interrupted: bool = False,
) -> Result:
    """Flat out, reports are due just as fast as they are answered."""
    schedule = plan.schedule() or plan_of(capacity, plan.seconds).schedule()
    periods: dict[int, WorkerStats] = {}

    def stats_at(seconds: float) -> WorkerStats:
        period = int(seconds * TICKS_A_SECOND // PERIOD) + 1
        return periods.get(period) or periods.setdefault(period, WorkerStats(period * PERIOD))

    free_at = 0.0
    for due in map(schedule.due_at, range(schedule.total)):
        free_at = max(free_at, due) + 1 / capacity
        answered_at = free_at + delay_ms(due) / 1000
        stats_at(due).counts["sent"] += 1
        stats_at(due).latencies.setdefault("generator_lag", []).append(int(own_lag_ms * 100))
        latency = round((answered_at - due) * TICKS_A_SECOND)
        stats_at(answered_at).latencies.setdefault("reply", []).append(latency)
    stats_at(schedule.seconds)
    if fault:
        stats_at(0).faults.add(fault, "line 7")
    join = LatencyJoin(Figures(0, plan.seconds, plan.schedule()), ["dealers 1"], [], alone=True)
    for period in sorted(periods):
        join.take("dealers 1", periods[period])
    join.finish(judge=True)
    return judge(plan, "a site", datetime.now(UTC), schedule.seconds, join, interrupted)
