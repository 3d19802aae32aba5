"""How a site goes on from a store that may be behind what the world has seen.

After `restore` or `leave`, the history that the store was cut from may have gone further: it issued
numbers, and published lines, of which the store knows nothing. Nor can two restores of one backup
know of each other. All that they share is the host's clock, so new numbers are drawn from that.

The marks that say so are set outside any batch, since a commit would change the stamp by which the
store can still join a cluster. They count only while it is in no stream.
"""

from datetime import date, time
from math import isqrt

from gateway.base.instants import SECOND, instant_of, wall_time
from gateway.core import schedule
from gateway.core.context import NUMBERS_A_DAY, DecisionContext, before_first_number
from gateway.core.effects import DayWithdrawn
from gateway.core.inputs import Resume
from gateway.core.policy import Policy
from gateway.core.state import Counter, State
from gateway.core.trace_records import BEFORE_FIRST_NUMBER
from protocol.business_days import OPEN_TIME

_HEADROOM = 10_000_000  # for the site that was backed up: numbers on each date, and TIDs in all
_REAL_NUMBERS_A_SECOND = 1_000  # the most that fits a day's seconds into eight digits
_SIMULATED_NUMBERS_A_SECOND = 20_000
_SIMULATED_SPAN = 80_000_000
_TIDS_A_ROOT_SECOND = 200_000
_TIDS = 10**10

_MARKS = (Counter.CUT_AT, Counter.CUT_FROM_SERVED, Counter.CUT_FROM_REAL_CLOCK, Counter.CHOSEN_DAY)


def is_cut_off(state: State) -> bool:
    numbers_nothing = (Counter.STREAM_POSITION, Counter.RELAY, Counter.FORWARDING)
    return bool(state.counter(Counter.CUT_AT)) and not any(map(state.counter, numbers_nothing))


def first_unfinished_day(state: State, policy: Policy) -> date | None:
    """Return the first day that the store does not hold whole, or None if it has never served."""
    if state.clock_is_simulated() is None:
        return None
    day = state.day()
    if day and day.close_position is None:
        return day.business_date
    return schedule.next_business_date(state, policy)


def may_have_gone_out(day: date, state: State, policy: Policy, host_time: int) -> bool:
    """Tell whether, for all that the store can tell, `day` has begun elsewhere.

    Only the operator knows how far a simulated clock has run.
    """
    if state.clock_is_simulated() is False or state.counter(Counter.CUT_FROM_REAL_CLOCK):
        return instant_of(day, OPEN_TIME) <= max(host_time, state.counter(Counter.TIME))
    return day == first_unfinished_day(state, policy)


def needs_a_choice(state: State, policy: Policy, host_time: int) -> bool:
    if not is_cut_off(state) or state.counter(Counter.CHOSEN_DAY):
        return False
    first = first_unfinished_day(state, policy)
    if first is None:  # as good as a new site, unless it has taken the place of one that served
        return bool(state.counter(Counter.CUT_FROM_SERVED))
    return may_have_gone_out(first, state, policy, host_time)


def resume(context: DecisionContext, given: Resume) -> None:
    """Move every series of numbers on, and give up the days before the one that was chosen."""
    if not is_cut_off(context.state):
        return
    _move_numbers(context, given)
    if chosen := context.counter(Counter.CHOSEN_DAY):
        first, day = date.fromordinal(chosen), context.state.day()
        if day and day.close_position is None and day.business_date < first:
            # Its Close would take the number of a trade, and its replay file would lack trades.
            context.emit(DayWithdrawn(day.business_date))
        context.set(Counter.RESUMED_DAY, chosen)
        context.set(Counter.TIME, max(context.at, instant_of(first, OPEN_TIME)))
    for mark in _MARKS:
        context.set(mark, 0)


def _move_numbers(context: DecisionContext, given: Resume) -> None:
    if given.simulated:
        # Any date may have been played already, so every date starts from here.
        steps = given.host_time * _SIMULATED_NUMBERS_A_SECOND // SECOND
        count, least = _HEADROOM + steps % _SIMULATED_SPAN, 0
        context.set(Counter.FIRST_COUNT, count)
    else:
        today = wall_time(given.host_time).date()
        since_midnight = given.host_time - instant_of(today, time())
        count = _HEADROOM + since_midnight * _REAL_NUMBERS_A_SECOND // SECOND
        least = before_first_number(today)
    for name in (Counter.CONTROL_NUMBER, Counter.REPLY_REFERENCE):
        # Numbers must ascend, so where the count is already past, the date gives way.
        last = max(context.counter(name), least)
        context.set(name, last + (count - last) % NUMBERS_A_DAY)

    # Ten digits must last for good. A root still rises with the backup's age, but ever more slowly.
    age = max(given.host_time - context.counter(Counter.CUT_AT), 0)
    step = _HEADROOM + isqrt(_TIDS_A_ROOT_SECOND**2 * age // SECOND)
    for name, floor in ((Counter.TID, 0), (Counter.TRACE_NUMBER, BEFORE_FIRST_NUMBER)):
        last = max(context.counter(name), floor)
        context.set(name, last + min(step, (_TIDS - last) // 2))
