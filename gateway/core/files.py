"""When each file is produced, and when it expires (subscription specification, "Timeline").

The schedule records only a file's cut: the position in the feed log that it runs to. Lines never
change, so its bytes can be built later, by another process or site, and come out the same.
"""

from datetime import date, time, timedelta
from functools import lru_cache

from gateway.base.instants import instant_of
from gateway.core.context import DecisionContext
from gateway.core.effects import DayPruned, FileProduced
from gateway.core.inputs import ProduceFile, PruneDay
from gateway.core.policy import Policy
from gateway.core.records import Day, File, FileKind
from gateway.core.state import Counter, State
from protocol.business_days import BusinessCalendar

# A comprehensive file is due by 06:00. Ours never shares a second with a line of the feed, so a
# subscriber can always tell which of the two is newer.
_MORNING = time(5, 30)
_AFTER_CLOSE = time(21, 5)
_PRUNING_TIME = time(4)

_WEEKDAYS_AFTER = {FileKind.T5: 6, FileKind.T20: 21}  # regardless of holidays
_LAST_PRODUCED = {
    FileKind.REPLAY: Counter.REPLAY_DAY,
    FileKind.T1: Counter.T1_DAY,
    FileKind.T5: Counter.T5_DAY,
    FileKind.T20: Counter.T20_DAY,
}


def publication_date(kind: FileKind, day: date, calendar: BusinessCalendar) -> date:
    if kind is FileKind.REPLAY:
        return day
    if kind is FileKind.T1:
        return calendar.add(day, 1)
    weekdays = 0
    while weekdays < _WEEKDAYS_AFTER[kind]:
        day += timedelta(days=1)
        weekdays += day.weekday() < 5
    return day


def has_expired(kind: FileKind, day: date, today: date, policy: Policy) -> bool:
    return (today - publication_date(kind, day, policy.calendar)).days > policy.keep_days


@lru_cache(maxsize=16)
def due_at(kind: FileKind, day: date, calendar: BusinessCalendar) -> int:
    clock_time = _AFTER_CLOSE if kind is FileKind.REPLAY else _MORNING
    return instant_of(publication_date(kind, day, calendar), clock_time)


def _day_after(state: State, counter: Counter) -> Day | None:
    return state.day_after(date.fromordinal(state.counter(counter) or 1))


def next_file(state: State, policy: Policy) -> tuple[int, FileKind] | None:
    """Return the time and kind of the next file. Each day that has closed gets one of each kind."""
    due = [
        (due_at(kind, day.business_date, policy.calendar), kind)
        for kind, counter in _LAST_PRODUCED.items()
        if (day := _day_after(state, counter)) and day.close_position
    ]
    return min(due, default=None)


def produce(context: DecisionContext, order: ProduceFile) -> None:
    counter = _LAST_PRODUCED[order.kind]
    day = _day_after(context.state, counter)
    assert day is not None and day.close_position is not None
    last, previous = day.business_date, context.counter(counter)
    if context.counter(Counter.RESUMED_DAY):
        # Never a day that was given up: a few of its trades would pass for them all.
        previous = max(previous, context.policy.calendar.add(last, -1).toordinal())
    # A file also covers the days just before its own on which the system was closed.
    first = date.fromordinal((previous or context.policy.calendar.add(last, -1).toordinal()) + 1)
    # T+5 is unmasked on its own schedule, even where holidays put that before the feed's.
    unmasks = order.kind in (FileKind.T5, FileKind.T20)
    replay = order.kind is FileKind.REPLAY
    file = File(
        kind=order.kind,
        day=last,
        first_trade_date=first,
        produced_at=order.produced_at,
        first_position=day.open_position,
        last_position=day.close_position if replay else context.counter(Counter.FEED_POSITION),
        version=context.policy.feed_version,
        unmasked_pars=context.state.masked_pars(first, last) if unmasks else {},
    )
    context.set(counter, last.toordinal())
    context.emit(FileProduced(file))


def next_pruning(state: State, policy: Policy) -> int | None:
    """Return when the oldest day's lines can go: once the last file made from them has expired."""
    if state.counter(Counter.PRUNED_DAY) >= state.counter(Counter.T20_DAY):
        return None
    day = _day_after(state, Counter.PRUNED_DAY)
    assert day is not None
    published = publication_date(FileKind.T20, day.business_date, policy.calendar)
    return instant_of(published + timedelta(days=policy.keep_days + 1), _PRUNING_TIME)


def prune(context: DecisionContext, _: PruneDay) -> None:
    day = _day_after(context.state, Counter.PRUNED_DAY)
    assert day is not None and day.close_position is not None
    prune_through(context, day.business_date, day.close_position)


def prune_through(context: DecisionContext, day: date, position: int) -> None:
    context.set(Counter.PRUNED_DAY, day.toordinal())
    context.set(Counter.PRUNED_POSITION, position)
    context.emit(DayPruned(day, position))
