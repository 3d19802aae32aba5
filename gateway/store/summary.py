"""How far a store has come, in words."""

from gateway.core.relay import UNDATED
from gateway.core.state import Counter, State


def summarize(state: State) -> str:
    day = state.day()
    if day is None:
        return "nothing has been published"
    name = "a day that has no date yet" if day.business_date == UNDATED else day.business_date
    sequence = state.counter(Counter.FEED_POSITION) - day.open_position
    last = "the Close" if day.close_position else f"message {sequence}" if sequence else "the Open"
    return f"the feed runs to {last} of {name}"
