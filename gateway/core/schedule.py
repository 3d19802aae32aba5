"""The business schedule: what is due, worked out from the state alone.

Nothing remembers a timer, so start-up, crash recovery and a moved clock are all the same thing:
ask what is due, do it, and ask again.
"""

from datetime import date
from functools import lru_cache

from msgspec.structs import replace

from gateway.base.instants import SECOND, instant_of, wall_time
from gateway.core import files, inputs
from gateway.core.context import DecisionContext
from gateway.core.effects import DayStored, ReportsForgotten
from gateway.core.policy import Policy
from gateway.core.records import Day, FileKind
from gateway.core.rttm import day as rttm
from gateway.core.state import Counter, State
from protocol import feed
from protocol.business_days import CLOSE_TIME, OPEN_TIME

_SECONDS_EARLIER = {FileKind.T1: 3, FileKind.T5: 2}
# RTTM's end of day can publish. Any later than this, it is left for the next Open, not backdated.
_END_OF_DAY_GRACE = 15 * 60 * SECOND

Scheduled = tuple[int, inputs.Tick]  # with its time


@lru_cache(maxsize=4)
def _closes_at(day: date) -> int:
    return instant_of(day, CLOSE_TIME)


def next_tick(state: State, policy: Policy, now: int, *, idle: bool) -> Scheduled:
    """Return the next tick. It is due if its time is not after `now`.

    On a simulated clock, skipped time is played in full, each tick at its own time. On a real one
    nothing is backdated: a missed day gets only Open and Close, and its work is done today.
    Republishing can be long and is not urgent, so it waits until no input does, or until Close.
    """
    last = state.counter(Counter.TIME)
    simulated = state.clock_is_simulated()
    day = state.day()
    if day is None or day.close_position is not None:
        business_date = next_business_date(state, policy)
        opens_at = instant_of(business_date, OPEN_TIME)
        if overnight := _overnight_tick(state, policy, now, before=opens_at):
            return overnight
        at = max(opens_at, last)
        if not simulated and now < _closes_at(business_date):
            at = max(at, now)
        return at, inputs.OpenDay(business_date)

    at = last if simulated else max(last, now)
    closes_at = _closes_at(day.business_date)
    if at < closes_at:
        if (control_number := state.first_to_unmask(day.business_date)) is not None:
            return min(at, now), inputs.Unmask(control_number)
        if tick := rttm.tick_while_open(state, policy, day.business_date):
            return min(at, now), tick
        if state.counter(Counter.PENDED) and (entry := state.first_pended()):
            return min(at, now), inputs.DecidePended(entry)
        shown_import = state.counter(Counter.REPUBLISHED_IMPORT)
        if shown_import < state.counter(Counter.IMPORT_COMPLETE) and (idle or now >= closes_at):
            after = state.counter(Counter.REPUBLISHED_TRADE)
            final = date.fromordinal(state.counter(Counter.REPUBLISHED_AFTER_DAY) or 1)
            return min(at, now), inputs.Republish(*state.to_republish(after, shown_import, final))
    on_time = closes_at <= now and (simulated or now < closes_at + _END_OF_DAY_GRACE)
    if on_time and (tick := rttm.tick_at_close(state, policy, day.business_date)):
        return closes_at, tick
    return closes_at, inputs.CloseDay()


def _overnight_tick(state: State, policy: Policy, now: int, before: int) -> Scheduled | None:
    """Files are produced and pruned only while the day is closed."""
    ticks: list[Scheduled] = []
    if file := files.next_file(state, policy):
        at, kind = file
        # An overdue file bears today's time, but stays older than what the feed catches up with,
        # and than the files that replace it.
        present = state.counter(Counter.TIME) if state.clock_is_simulated() else now
        produced_at = max(at, present - _SECONDS_EARLIER.get(kind, 1) * SECOND)
        ticks.append((at, inputs.ProduceFile(kind, produced_at)))
    if prune_at := files.next_pruning(state, policy):
        ticks.append((prune_at, inputs.PruneDay()))
    return min((one for one in ticks if one[0] < before), key=lambda one: one[0], default=None)


def next_business_date(state: State, policy: Policy) -> date:
    day, resumed = state.day(), state.counter(Counter.RESUMED_DAY)
    if resumed > (day.business_date.toordinal() if day else 0):
        return policy.calendar.on_or_after(date.fromordinal(resumed))
    if day is not None:
        return policy.calendar.add(day.business_date, 1)
    last = state.counter(Counter.TIME)
    today = wall_time(last).date()
    if last >= _closes_at(today):
        return policy.calendar.add(today, 1)
    return policy.calendar.on_or_after(today)


def takes_reports(context: DecisionContext) -> bool:
    """Tell whether a new report is decided now. If not, it waits behind those before it."""
    day = context.state.day()
    return (
        day is not None
        and day.close_position is None
        and context.at < _closes_at(day.business_date)
        and not context.counter(Counter.PENDED)
    )


def open_day(context: DecisionContext, given: inputs.OpenDay) -> None:
    on_time = context.at < _closes_at(given.business_date)
    position = context.publish(
        feed.encode(feed.Open(0, context.now.time() if on_time else OPEN_TIME))
    )
    context.emit(DayStored(Day(given.business_date, position)))
    context.emit(ReportsForgotten(context.at))


def close_day(context: DecisionContext, _: inputs.CloseDay) -> None:
    position = context.publish(feed.encode(feed.Close(context.next_sequence(), CLOSE_TIME)))
    context.emit(DayStored(replace(context.open_day(), close_position=position)))
