"""Compares a day that came live with its replay file, for a caller that keeps no store.

It only reads the stream, so no file, however wrong, can lose or repeat a trade. It works between
a Close and the next Open, because by day each live trade would cut the download off. The file
is asked for every ten retry intervals. If no sound one has come by the Open, no event says so.
"""

from collections.abc import Sequence
from datetime import date

from feedhandler.recovery.backfill import FILE_ATTEMPTS, MAX_BACKOFF, NOT_ENTITLED, TOO_OLD
from feedhandler.recovery.events import Mismatch
from feedhandler.recovery.reorder_buffer import Emit
from feedhandler.recovery.requests import GetFile, Refusal
from feedhandler.recovery.stream import Stream
from protocol.feed import LineTooLong, Trade
from protocol.feed.files import ReplayChecker
from protocol.feed.reader import decode_numbered

_LOGIN_REFUSED = 401


class Comparison:
    def __init__(self, stream: Stream, emit: Emit, retry_seconds: float) -> None:
        self._stream = stream
        self._emit = emit
        self._wait_seconds = MAX_BACKOFF * retry_seconds
        self._day: date | None = None  # that the rest is about
        self._ask_at = float("inf")
        self._flaws = 0
        self._checker: ReplayChecker | None = None
        self._first_difference: int | None = None

    @property
    def reading(self) -> bool:
        return self._checker is not None

    def request(self, now: float) -> GetFile | None:
        """The file to ask for, if one is due."""
        stream, day = self._stream, self._stream.day
        if day is None or day == stream.replayed or not stream.closed or stream.undated:
            return None
        if day != self._day:
            self._day, self._flaws, self._ask_at = day, 0, now + self._wait_seconds
        return GetFile(day, compare=True) if now >= self._ask_at and stream.knows_a_trade else None

    def refused(self, refusal: Refusal, now: float) -> None:
        final = refusal.status in (_LOGIN_REFUSED, TOO_OLD, NOT_ENTITLED)
        self._ask_at = float("inf") if final else now + self._wait_seconds

    def arrived(self) -> None:
        self._checker, self._first_difference = ReplayChecker(), None

    def take(self, lines: Sequence[bytes | LineTooLong], now: float) -> None:
        """Take the file's next lines. None at all means that it has ended."""
        if (checker := self._checker) is None:
            return
        for line in lines:
            if isinstance(line, bytes):
                self._line(checker, line)
        if not lines:
            self._checker = None
            self._conclude(checker, now)

    def _line(self, checker: ReplayChecker, line: bytes) -> None:
        if checker.feed(line) is None or self._first_difference is not None:
            return
        message = decode_numbered(line)
        if isinstance(message, Trade) and self._stream.contradicts(message):
            self._first_difference = message.sequence

    def _conclude(self, checker: ReplayChecker, now: float) -> None:
        self._ask_at = float("inf")
        if checker.problem or checker.close is None or checker.day not in (self._day, None):
            self._flaws += 1
            if self._flaws < FILE_ATTEMPTS:
                self._ask_at = now + self._wait_seconds
            return
        first, end = self._first_difference, self._stream.next
        if first is None and checker.close != end:
            first = max(min(checker.close, end), 1)
        if first is not None and self._day is not None:
            self._emit(Mismatch(self._day, first))
