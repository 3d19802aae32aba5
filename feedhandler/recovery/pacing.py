"""When the next login may be, and at which address. The MSRB suspends those who hammer it."""

from collections.abc import Sequence

from feedhandler.support.backoff import backoff

# Our own choices.
CLOSED_DAY_SLOWDOWN = 4  # by default two minutes, and the service is up five before Open
MAX_PENALTY_SECONDS = 60.0
MAX_REMEMBERED_ADDRESSES = 64


class Pacing:
    """Keeps logins `retry_seconds` apart ("Heartbeat System Messages"), across all addresses."""

    def __init__(self, retry_seconds: float) -> None:
        self._retry_seconds = retry_seconds
        self._refusals = 0  # for logging in too often, since the last login
        self._accepted_at: float | None = None
        self._tried: list[str] = []  # the least recent first
        self.next_attempt_at = float("-inf")

    def order(self, addresses: Sequence[str]) -> list[str]:
        """Put untried addresses first, so that one that takes calls and fails hides no other."""
        unique = dict.fromkeys(addresses)
        untried = [address for address in unique if address not in self._tried]
        return untried + [address for address in self._tried if address in unique]

    def trying(self, address: str) -> None:
        others = [tried for tried in self._tried if tried != address]
        self._tried = [*others, address][-MAX_REMEMBERED_ADDRESSES:]

    def accepted(self, now: float) -> None:
        """Note a successful login, which is the only kind of success."""
        self._accepted_at = now
        self._refusals = 0

    def rest(self, now: float) -> None:
        """Note that we have hung up on a closed day."""
        self._accepted_at = None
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
