"""Puts a source's messages in order and lets each out once, however often they came.

Counting is not enough. Numbers restart each day, Open and Close carry no date, and after a
failover the same number may name another trade. So only a trade's publish date turns the day,
and a fingerprint of each delivered trade is kept until then. When a repeat does not match its
fingerprint, the cursor goes back and the day is read again in silence, as far as the first
difference.

What the source cannot supply is passed over. The stream sees the jump, and asks for the file.
"""

from collections.abc import Callable
from datetime import date

from msgspec.structs import replace

from feedhandler.recovery.events import (
    Diverged,
    Event,
    Moved,
    Note,
    Position,
    Received,
    Undecodable,
)
from feedhandler.recovery.fingerprints import Fingerprints
from protocol.feed import Close, Trade

Emit = Callable[[Event | Note], None]


class ReorderBuffer:
    """The position in the source's current day, and the messages that arrived ahead of it."""

    def __init__(self, emit: Emit, reorder_messages: int) -> None:
        self._emit = emit
        self._reorder_messages = reorder_messages
        self.begin(None)

    def begin(self, position: Position | None, known: Fingerprints | None = None) -> None:
        """Expect `position` next. None is message 1 of whichever day the first trade names."""
        self.day = position.day if position else None
        self.next = position.sequence if position else 1
        self._ended_at = self.next if position and position.closed else None
        self._known = known or Fingerprints(self.next)
        self._ahead: dict[int, Received | Undecodable] = {}
        self._highest = 0
        self._close: tuple[Close, bytes] | None = None

    def join_at(self, trade: Trade, *, deliver: bool) -> None:
        """Fix "now": at `trade`, or just after it."""
        position = Position(trade.publish_date, max(trade.sequence + (not deliver), 1))
        self.begin(position, Fingerprints(position.sequence if deliver else trade.sequence))
        if not deliver:
            self._known.add(trade)
        self._emit(Moved(position))

    @property
    def ended(self) -> bool:
        """Whether the day owes nothing more."""
        return self._ended_at == self.next

    @property
    def anchor(self) -> int | None:
        """The number of the last trade delivered: the one to check a new source against."""
        return self._known.last_trade_before(self.next)

    @property
    def source_has_next(self) -> bool:
        """Whether the present source has itself shown that the next message exists."""
        return self._highest >= self.next

    @property
    def known_last(self) -> int:
        """The highest trade that is known to exist."""
        return max(self._highest, self._close[0].sequence - 1 if self._close else 0)

    @property
    def hole_end(self) -> int | None:
        """The last of the run of missing messages that starts at `next`, if any is known."""
        if self._ahead:
            return min(self._ahead) - 1
        return self.known_last if self.known_last >= self.next else None

    @property
    def held_messages(self) -> int:
        return len(self._ahead)

    def contradicts(self, trade: Trade) -> bool:
        return self._known.contradicts(trade)

    def offer(self, trade: Trade, line: bytes, *, requested: bool) -> None:
        """Take a trade of the current day: deliver it, hold it, or drop it as a repeat."""
        sequence = trade.sequence
        if sequence > self._highest:
            self._highest = sequence
        if sequence >= self.next:
            self._place(sequence, Received(trade, line, trade.publish_date), requested)
        elif self.contradicts(trade):
            self._close = None
            self._rewind()

    def use_up(self, sequence: int, damaged: Undecodable) -> None:
        """Let an undecodable line stand for a message, unless a good copy has come."""
        if sequence >= self.next and sequence not in self._ahead:
            self._highest = max(self._highest, sequence)
            self._place(sequence, replace(damaged, sequence=sequence), requested=True)

    def close(self, close: Close, line: bytes) -> None:
        """Take the current day's Close. It is delivered once every trade before it has been."""
        if close.sequence == self._ended_at:
            return
        if close.sequence < self.next:
            self._rewind()  # the source ends before we do
        self._close = close, line
        self._highest = max(self._highest, close.sequence - 1)
        self._drain()

    def forget_close(self) -> None:
        """Drop a waiting Close that may be another day's."""
        if self._close:
            self._close = None
            self._highest = max(self._ahead, default=0)

    def forget_source(self) -> None:
        """Drop what one source sent ahead: the next may number its trades differently.

        A waiting Close is kept, because no socket ever repeats it.
        """
        self._ahead.clear()
        self._highest = 0

    def give_up_hole(self) -> None:
        """Go on after the run of missing messages at `next`."""
        if (last := self.hole_end) is not None:
            self.next = last + 1
            self._known.skip_to(self.next)
            self._drain()

    def end_day(self) -> None:
        """The source has left this day. What is held comes again with the day's file."""
        if self.day is None:
            self.begin(None)
        else:
            while self.hole_end is not None:
                self.give_up_hole()
            self._ended_at = self.next

    def roll_to(self, day: date) -> None:
        """Move to the later day that a trade has named."""
        if self.day is None:
            self.day, self._ended_at = day, None
        else:
            self.end_day()
            self.begin(Position(day))

    def _rewind(self) -> None:
        known = self._known
        self.next = known.floor
        if known.floor < known.first:
            self._void_from_next()  # there is nothing to compare the day's start with

    def _place(self, sequence: int, item: Received | Undecodable, requested: bool) -> None:
        if sequence == self.next:
            self._deliver(item)
            self._drain()
        # Requested messages have room of their own, or live ones could crowd them out. What
        # does not fit is dropped, and `_highest` sees to it that it is asked for later.
        elif len(self._ahead) < self._reorder_messages * (2 if requested else 1):
            self._ahead[sequence] = item

    def _drain(self) -> None:
        while self.next in self._ahead:
            self._deliver(self._ahead.pop(self.next))
        if self._close and self._close[0].sequence <= self.next:
            (close, line), self._close = self._close, None
            if self.next < self._known.end:
                self._void_from_next()
            self._ended_at = self.next
            self._emit(Received(close, line, self.day))

    def _deliver(self, item: Received | Undecodable) -> None:
        message = item.message if isinstance(item, Received) else None
        trade = message if isinstance(message, Trade) else None
        if self.next < self._known.end:
            if trade is None or not self.contradicts(trade):
                self.next += 1
                return
            self._void_from_next()
        self._known.add(trade)
        self.next += 1
        self._emit(item if trade else replace(item, day=self.day))

    def _void_from_next(self) -> None:
        self._known.forget_from(self.next)
        self._ended_at = None
        if self.day is not None:
            self._emit(Diverged(self.day, self.next))
