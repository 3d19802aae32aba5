"""One input's decision: what it can read, and the effects that it has produced so far."""

from collections.abc import Sequence
from datetime import date
from functools import lru_cache

from gateway.base.instants import wall_time
from gateway.core.effects import (
    CountersSet,
    Effect,
    LinePublished,
    ReplyKept,
    ReplyQueued,
    SideStored,
)
from gateway.core.policy import Policy
from gateway.core.records import Day, Reply, Side
from gateway.core.reference import Role
from gateway.core.state import Counter, State

NUMBERS_A_DAY = 10**8

# Python 3.11 is slow to find an enum's member, and each report needs these several times.
_TIME, _QUEUE_POSITION, _DEALER = Counter.TIME, Counter.QUEUE_POSITION, Role.DEALER


@lru_cache(maxsize=16)
def before_first_number(day: date) -> int:
    return (day.year * 10000 + day.month * 100 + day.day) * NUMBERS_A_DAY


class DecisionContext:
    """Nothing outside the context changes, so an input that raises leaves no trace.

    `state` shows earlier inputs only. The counters also show this one.
    """

    def __init__(self, state: State, policy: Policy, received_at: int) -> None:
        self.state = state
        self.policy = policy
        self.received_at = received_at
        self.at = max(received_at, state.counter(_TIME))
        self.now = wall_time(self.at)
        self.today = self.now.date()
        self.answered_codes: Sequence[str] | None = None  # of RTRS's MT509 to this input
        self._first_count = state.counter(Counter.FIRST_COUNT)
        self._effects: list[Effect] = []
        self._counters: dict[str, int] = {_TIME: self.at}

    def emit(self, effect: Effect) -> None:
        self._effects.append(effect)

    def stored_sides(self) -> dict[int, Side]:
        """Return the last version of each side that this input has stored, by id."""
        return {one.side.id: one.side for one in self._effects if type(one) is SideStored}

    def finish(self) -> list[Effect]:
        return [*self._effects, CountersSet(self._counters)]

    def counter(self, name: Counter) -> int:
        value = self._counters.get(name)
        return self.state.counter(name) if value is None else value

    def set(self, name: Counter, value: int) -> None:
        self._counters[name] = value

    def advance(self, name: Counter, by: int = 1) -> int:
        value = self._counters.get(name)
        value = self._counters[name] = (self.state.counter(name) if value is None else value) + by
        return value

    def dated_number(self, name: Counter, day: date) -> int:
        """Return a new number of 16 digits: the date, then a count."""
        floor = before_first_number(day) + self._first_count
        last = self._counters.get(name) or self.state.counter(name)
        value = self._counters[name] = (last if last > floor else floor) + 1
        return value

    def reply(self, account: str, payload: bytes, journal_id: int | None) -> None:
        position = self.advance(_QUEUE_POSITION)
        reply = Reply(position, account, payload, journal_id)
        kept = self.is_dealer(account)
        self._effects.append(ReplyKept(reply) if kept else ReplyQueued(position, reply))

    def is_dealer(self, name: str) -> bool:
        """Tell whether an account is a dealer's own, which has the portal and no queue."""
        account = self.state.account(name)
        return account is not None and account.role is _DEALER

    def open_day(self) -> Day:
        day = self.state.day()
        if day is None or day.close_position is not None:
            raise RuntimeError("nothing can be published while no day is open")
        return day

    def next_sequence(self) -> int:
        """Return the sequence number that the next published line must carry."""
        return self.counter(Counter.FEED_POSITION) + 1 - self.open_day().open_position

    def publish(self, line: bytes) -> int:
        """Add a line to the feed log, and return its position."""
        position = self.advance(Counter.FEED_POSITION)
        self.emit(LinePublished(position, line))
        return position
