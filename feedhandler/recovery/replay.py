"""Joins one reading of a day's replay file to the stream, a line at a time."""

from datetime import date

from feedhandler.recovery.events import Received, Undecodable
from feedhandler.recovery.stream import Stream
from protocol.feed import Close, FeedError, LineTooLong, Open, Trade, decode

MAX_DAMAGED_RUN = 1000  # undecodable lines in a row; any more count as a hole
# Only trades carry a date, so such a file may be any day's, or that of a site that missed the day.
NO_TRADES = "has no trades, though some were received that day"


class Replay:
    """What the stream already has is compared, and the rest is delivered.

    The reading stops at the first flaw, so that the file can be fetched again. On the `last_try`
    a hole is given up instead, and with `keep_damaged` an undecodable line uses up its number.
    """

    def __init__(self, stream: Stream, day: date, *, keep_damaged: bool, last_try: bool) -> None:
        self._stream = stream
        self._keep_damaged = keep_damaged
        self._last_try = last_try
        self._opening: Received | None = None
        self._damaged: list[Undecodable] = []  # since the last good line
        self._last = 0  # that line's number
        self.day = day
        self.from_the_start = stream.next_of(day) == 1
        self.whole = False
        self.flaw: str | None = None

    @property
    def over(self) -> bool:
        return self.whole or self.flaw is not None

    def take(self, line: bytes | LineTooLong) -> None:
        if isinstance(line, LineTooLong):
            self._damage(b"", f"It is longer than {line.max_bytes} bytes.")
            return
        try:
            message = decode(line)
        except FeedError as error:
            if line.strip():
                self._damage(line, str(error))
            return
        if isinstance(message, Open):
            self._opening = Received(message, line)
        elif isinstance(message, Trade):
            self._trade(message, line)
        elif isinstance(message, Close):
            self._close(message, line)

    def end(self) -> None:
        if not self.over:
            self.flaw = f"its replay file is cut short after message {self._last}"

    def _trade(self, trade: Trade, line: bytes) -> None:
        stream, day = self._stream, self.day
        if trade.publish_date != day:
            self.flaw = f"its replay file holds messages of {trade.publish_date}"
            return
        if trade.sequence < stream.next_of(day):
            if not stream.contradicts(trade):
                self._last = trade.sequence
                self._damaged.clear()
                return
            self._differ_at(trade.sequence)
        if self._reach(trade.sequence):
            stream.enter(day, self._opening)
            stream.deliver(Received(trade, line, day), trade)

    def _close(self, close: Close, line: bytes) -> None:
        stream, day = self._stream, self.day
        if close.sequence == 1 < stream.next_of(day) and stream.knows_a_trade:
            self.flaw = f"its replay file {NO_TRADES}"
            return
        if close.sequence < stream.next_of(day):
            self._differ_at(close.sequence)
        if self._reach(close.sequence):
            stream.close(day, Received(close, line), self._opening)
            stream.replayed, self.whole = day, True

    def _differ_at(self, sequence: int) -> None:
        self._stream.differ_at(sequence)
        if self._stream.next < sequence:
            self.flaw = "its replay file must be read again from the start"

    def _reach(self, sequence: int) -> bool:
        """Account for every number before `sequence`. Return whether that could be done."""
        stream, day = self._stream, self.day
        if self.flaw:
            return False
        for number, bad in enumerate(self._damaged, self._last + 1):
            if number == stream.next_of(day) < sequence and self._keep_damaged:
                stream.enter(day, self._opening)
                stream.deliver(Undecodable(number, bad.line, bad.reason, day), None)
        self._damaged.clear()
        self._last = sequence
        if (first := stream.next_of(day)) < sequence:
            if not self._last_try:
                self.flaw = f"its replay file lacks messages {first} to {sequence - 1}"
                return False
            stream.enter(day, self._opening)
            stream.give_up(day, sequence - 1, "its replay file has the same hole")
        return True

    def _damage(self, line: bytes, reason: str) -> None:
        if len(self._damaged) < MAX_DAMAGED_RUN:
            self._damaged.append(Undecodable(None, line, reason))
