"""Moves what a reader has put in order onto the stream, and stops wherever something is missing."""

from collections import deque
from collections.abc import Callable
from datetime import date
from typing import NamedTuple

import attrs
from msgspec.structs import replace

from feedhandler.recovery.day_tracker import decoded
from feedhandler.recovery.events import (
    Diverged,
    Event,
    Moved,
    Note,
    Position,
    Received,
    State,
    StateChanged,
    Undecodable,
)
from feedhandler.recovery.reorder_buffer import Emit
from feedhandler.recovery.stream import Stream
from protocol.feed import Close, Open, Trade
from protocol.feed.web import Page

MAX_UNDATED_LINES = 1000  # undecodable ones ahead of a day's first good trade


class Missing(NamedTuple):
    """What `day` must yield first: messages up to `last`, or all of them if that is None.

    A `last` of 0 is just the day's Open.
    """

    day: date
    last: int | None


@attrs.define
class Merge:
    """`pending` is bounded because the transport is not read while anything is missing."""

    _stream: Stream
    _emit: Emit
    _reader_changed: Callable[[StateChanged], None]
    _seeks_open: bool
    _open_sought: date | None = None
    _undated_lines: deque[Undecodable] = attrs.Factory(lambda: deque(maxlen=MAX_UNDATED_LINES))
    _date_is_a_guess: bool = False
    pending: deque[Event | Note] = attrs.Factory(deque)
    opening: Received | None = None  # the source's latest Open, until its day is clear
    closing: Received | None = None  # and its Close, if that day had no trades
    openings: int = 0

    def guess_date(self, day: date) -> None:
        """Begin at the date of the source's clock, unless a trade shows an earlier day running."""
        self._stream.move_to(Position(day))
        self._date_is_a_guess = True

    def step(self) -> Missing | None:
        """Deal with the first pending event, or return what is missing before it."""
        stream = self._stream
        match event := self.pending[0]:
            case Received(message, _, date() as day):
                return self._dated(event, day, message.sequence)
            case Undecodable(int() as sequence, _, _, date() as day):
                return self._dated(event, day, sequence)
            case Undecodable(int()):
                self._undated_lines.append(event)
            case Received(Open()):
                self.openings += self.opening != event or self.closing is not None
                self.opening, self.closing = event, None
            case Received(Close(sequence)) if sequence <= 1:
                self.closing = event
            case Received():
                pass  # the Close of a day that no readable trade has dated: its file will tell
            case Diverged(day, sequence):
                if day == stream.day != stream.replayed:
                    stream.void_from(sequence)
            case Moved(position):
                stream.move_to(position)
            case StateChanged(state):
                if state is State.DISCONNECTED:
                    self.opening = self.closing = None
                self._reader_changed(event)
            case _:
                self._emit(event)
        self.pending.popleft()
        return None

    def take_open(self, day: date, page: Page | None) -> None:
        """Take GetNext's answer about a day's Open. Without it the stream goes on all the same."""
        self._open_sought = day
        items = decoded(page) if page else []
        if items and isinstance(items[0].message, Open) and items[-1].day in (day, None):
            self.opening = items[0]

    def take_fill(self, missing: Missing, page: Page) -> bool:
        """Take GetNext's answer about a hole in today. Return whether it brought anything."""
        stream, day = self._stream, missing.day
        before = stream.next_of(day)
        for item in decoded(page):
            trade = item.message
            if not isinstance(trade, Trade):
                continue
            if item.day != day or stream.contradicts(trade):
                break
            if trade.sequence == stream.next_of(day) <= (missing.last or 0):
                stream.enter(day, self.opening)
                stream.deliver(item, trade)
        return stream.next_of(day) > before

    def _dated(self, item: Received | Undecodable, day: date, sequence: int) -> Missing | None:
        stream = self._stream
        if self._undated_lines:
            self.pending.extendleft(replace(bad, day=day) for bad in reversed(self._undated_lines))
            self._undated_lines.clear()
            return None
        if self._date_is_a_guess:
            self._date_is_a_guess = False
            if stream.day and day < stream.day and stream.next == 1 and not stream.replayed:
                stream.move_to(Position(day))
        message = item.message if isinstance(item, Received) else None
        if day != stream.day or sequence != stream.next or stream.between_days:
            is_close = isinstance(message, Close)
            if stream.has(day, max(sequence, stream.next) if is_close else sequence):
                self._done()
                return None
            if (first := stream.first_missing_day(day, sequence)) is not None:
                return Missing(first, sequence - 1 if first == day else None)
            wanted = self._seeks_open and self._open_sought != day
            if wanted and self.opening is None and stream.lacks_open(day):
                return Missing(day, 0)
            if not is_close:
                stream.enter(day, self.opening)
        if isinstance(item, Received) and isinstance(message, Close):
            stream.close(day, item, self.opening)
        else:
            stream.deliver(item, message if isinstance(message, Trade) else None)
        self._done()
        return None

    def _done(self) -> None:
        self.opening = self.closing = None
        self.pending.popleft()
