"""Which dealer is sent mail next. Times are seconds of a steady clock, which is passed in."""

import math
from dataclasses import dataclass

from msgspec import Struct

from feedhandler.support.backoff import backoff

DIGEST_NOTICES = 200  # the most in one mail
CONNECTIONS = 4
_RETRIES_AT_ONCE = 2  # so that recipients on which the server hangs leave connections for the rest
_MOST_INTERVALS = 64


class MailState(Struct, frozen=True, kw_only=True):
    waiting: int  # notices in the outbox
    failures: dict[str, str]  # why the last try failed, for each dealer whose mail is held up


@dataclass(slots=True)
class _Outbox:
    waiting: int = 0
    sent_at: float = -math.inf
    retry_at: float = -math.inf
    failures: int = 0
    busy: bool = False


class SendSchedule:
    """A dealer has one mail under way at most, which keeps its mail in order."""

    def __init__(self, digest_seconds: float, retry_seconds: float) -> None:
        self._digest_seconds = digest_seconds
        self._retry_seconds = retry_seconds
        self._boxes: dict[str, _Outbox] = {}
        self._outages = 0
        self._is_down = False
        self._paused_until = -math.inf

    def add(self, dealer: str, notices: int) -> bool:
        """Change a dealer's depth. Return whether that may make it due sooner."""
        box = self._boxes.get(dealer) or self._boxes.setdefault(dealer, _Outbox())
        before, box.waiting = box.waiting, box.waiting + notices
        return before == 0 or before < DIGEST_NOTICES <= box.waiting

    def waiting(self) -> int:
        return sum(box.waiting for box in self._boxes.values())

    def next(self) -> tuple[float, str | None]:
        """Return who is next, and from when."""
        busy = [box for box in self._boxes.values() if box.busy]
        if self._is_down and busy:  # one connection is enough to learn that the server is back
            return math.inf, None
        may_retry = sum(box.failures > 0 for box in busy) < _RETRIES_AT_ONCE
        candidates = [
            (self._due(box), dealer)
            for dealer, box in self._boxes.items()
            if box.waiting > 0 and not box.busy and (may_retry or not box.failures)
        ]
        if not candidates:
            return math.inf, None
        due, dealer = min(candidates)
        return max(due, self._paused_until), dealer

    def _due(self, box: _Outbox) -> float:
        is_full = box.waiting >= DIGEST_NOTICES
        return max(box.retry_at, box.sent_at + (0 if is_full else self._digest_seconds))

    def begin(self, dealer: str) -> None:
        self._boxes[dealer].busy = True

    def end(self, dealer: str) -> None:
        self._boxes[dealer].busy = False

    def finished(self, dealer: str, now: float) -> None:
        box = self._boxes[dealer]
        box.sent_at, box.failures = now, 0

    def deferred(self, dealer: str, now: float) -> None:
        box = self._boxes[dealer]
        box.retry_at = now + self._back_off(box.failures)
        box.failures += 1

    def connected(self) -> None:
        """Others need not wait on this connection's mail, which may hang."""
        self._is_down = False

    def server_answered(self) -> None:
        self._is_down, self._outages, self._paused_until = False, 0, -math.inf

    def server_failed(self, dealer: str, now: float) -> None:
        self._is_down = True
        self._boxes[dealer].retry_at = now  # to the back of the queue
        if now >= self._paused_until:  # connections that fail together are one failure
            self._paused_until = now + self._back_off(self._outages)
            self._outages += 1

    def _back_off(self, failures: int) -> float:
        return self._retry_seconds * backoff(1, _MOST_INTERVALS, failures)
