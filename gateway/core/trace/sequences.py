"""The trailer's sequence check (section 2.2).

Numbers wrap from 9999 to 0001, so one that is not above the last is either the start of a new lap
or an old one again. A position counts on through the laps, which tells the two apart.
"""

from gateway.core.context import DecisionContext
from gateway.core.effects import SequenceUsed
from gateway.core.trace.rules import Rejection
from protocol.ctci import MAX_SEQUENCE

_LONGEST_STEP = 1000  # a number further ahead than this is taken to be behind, if it can be


def station_of(account: str, mpid: str) -> str:
    """Each client of a service bureau has a count of its own."""
    return mpid if mpid == account else f"{account}/{mpid}"


def take(context: DecisionContext, station: str, sequence: int) -> None:
    state, today = context.state.trace, context.now.date()
    last = state.last_position(station, today)
    step = (sequence - last - 1) % MAX_SEQUENCE + 1
    position = last + step
    if step > _LONGEST_STEP and position > MAX_SEQUENCE:
        position, step = position - MAX_SEQUENCE, 1
        if state.has_used(station, today, position):
            following = last % MAX_SEQUENCE + 1
            raise Rejection(f"SEQUENCE NUMBER {sequence:04d} ALREADY USED: NEXT IS {following:04d}")
    context.emit(SequenceUsed(station, today, sequence, position, skipped=step - 1))
