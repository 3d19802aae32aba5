"""When the next login may be, and at which address. The MSRB suspends those who hammer it."""

from collections.abc import Hashable, Sequence
from typing import TypeVar

from feedhandler.support.backoff import backoff

T = TypeVar("T", bound=Hashable)

# Our own choices.
CLOSED_DAY_SLOWDOWN = 4  # by default two minutes, and the service is up five before Open
MAX_PENALTY_SECONDS = 60.0
MAX_REMEMBERED_ADDRESSES = 64


class Pacing:
    """Keeps logins `retry_seconds` apart ("Heartbeat System Messages"), across all addresses.

    So a reconnection is immediate only after a session that outlasted that interval. A frequency
    violation doubles the wait, up to `MAX_PENALTY_SECONDS`.
    """

    def __init__(self, retry_seconds: float) -> None:
        self._retry_seconds = retry_seconds
        self._refusals = 0  # for logging in too often, since the last login
        self._accepted_at: float | None = None
        self._tried: list[Hashable] = []  # the least recent first
        self._rested = False
        self.next_attempt_at = float("-inf")

    def order(self, addresses: Sequence[T]) -> list[T]:
        """Put untried addresses first, so that one that takes calls and fails hides no other.

        One that we left only for the night goes before them, or standbys would delay the Open.
        """
        rank = {address: index for index, address in enumerate(self._tried)}
        if self._rested and self._tried:
            rank[self._tried[-1]] = -2
        return sorted(dict.fromkeys(addresses), key=lambda address: rank.get(address, -1))

    def trying(self, address: Hashable) -> None:
        self._rested = False
        others = [tried for tried in self._tried if tried != address]
        self._tried = [*others, address][-MAX_REMEMBERED_ADDRESSES:]

    def accepted(self, now: float) -> None:
        """Note a successful login, which is the only kind of success."""
        self._accepted_at = now
        self._refusals = 0

    def rest(self, now: float) -> None:
        """Note that we have hung up on a closed day."""
        self._accepted_at, self._rested = None, True
        self.ended(now, day_closed=True)

    def ended(self, now: float, *, day_closed: bool = False, too_frequent: bool = False) -> float:
        """Note the end of an attempt or a session. Return the seconds until the next attempt."""
        interval = self._retry_seconds * (CLOSED_DAY_SLOWDOWN if day_closed else 1)
        if too_frequent:
            self._refusals += 1
            penalty = backoff(self._retry_seconds, MAX_PENALTY_SECONDS, self._refusals)
            self.next_attempt_at = now + max(interval, penalty)
        elif self._accepted_at is None:
            self.next_attempt_at = now + interval
        else:
            self.next_attempt_at = max(now, self._accepted_at + interval)
        self._accepted_at = None
        return self.next_attempt_at - now
