"""Puts messages in order and lets each out once, whichever way and however often they came.

Counting is not enough. Numbers restart each day, Open and Close carry no date, and after a
failover the same number may name another trade. So only a trade's publish date turns the day,
and a fingerprint of each delivered trade is kept until then. When a repeat does not match its
fingerprint, the cursor goes back and the day is read again in silence, as far as the first
difference.
"""

from array import array
from collections.abc import Callable
from datetime import date, time, timedelta

from msgspec.structs import replace

from feedhandler.recovery.events import Diverged, Event, Gap, Position, Received, Undecodable
from protocol.business_days import BusinessCalendar
from protocol.feed import Close, Trade

# Eight bytes each; a real day has about 70,000. Past the bound the older half is forgotten.
MAX_FINGERPRINTS = 1_000_000
_NO_TRADE = 0  # the fingerprint of a number that was used up or given up


def _fingerprint(trade: Trade) -> int:
    # Data centres publish "semi-autonomously", so their publish times may differ.
    return hash(replace(trade, publish_time=time.min)) or 1


class Ledger:
    """One business day's place in the stream, and the messages that arrived ahead of it."""

    def __init__(
        self, emit: Callable[[Event], None], calendar: BusinessCalendar, reorder_messages: int
    ) -> None:
        self._emit = emit
        self._calendar = calendar
        self._reorder_messages = reorder_messages
        self._empty_days = 0  # seen to close without a trade since `day`
        self.begin(None)

    def begin(self, position: Position | None) -> None:
        """Expect `position` next. None is message 1 of whichever day the first trade names."""
        self.day = position.day if position else None
        self.next = position.sequence if position else 1
        self.last_publish_time = time.min
        self._ended_at = self.next if position and position.closed else None
        self._first = self.next  # the number of the first fingerprint
        self._fingerprints = array("q")
        self._ahead: dict[int, Received | Undecodable] = {}
        self._highest = 0
        self._close: tuple[Close, bytes] | None = None

    def begin_after(self, trade: Trade) -> None:
        """Go on as if `trade` had just been delivered."""
        self.begin(Position(trade.publish_date, trade.sequence))
        self._fingerprints.append(_fingerprint(trade))
        self.last_publish_time = trade.publish_time
        self.next += 1

    @property
    def ended(self) -> bool:
        """Whether the day owes nothing more."""
        return self._ended_at == self.next

    @property
    def anchor(self) -> int | None:
        """The number of the last trade delivered: the one to check a new source against."""
        for sequence in range(self.next - 1, self._first - 1, -1):
            if self._fingerprints[sequence - self._first] != _NO_TRADE:
                return sequence
        return None

    @property
    def known_last(self) -> int:
        """The highest trade that is known to exist."""
        return max(self._highest, self._close[0].sequence - 1 if self._close else 0)

    @property
    def source_has_next(self) -> bool:
        """Whether the present source has itself shown that the next message exists."""
        return self._highest >= self.next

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
        """Whether another trade was delivered under this one's number."""
        index = trade.sequence - self._first
        if not 0 <= index < len(self._fingerprints):
            return False
        return self._fingerprints[index] not in (_NO_TRADE, _fingerprint(trade))

    def offer(self, trade: Trade, line: bytes, *, requested: bool) -> None:
        """Take a trade of the current day: deliver it, hold it, or drop it as a repeat."""
        sequence = trade.sequence
        if sequence > self._highest:
            self._highest = sequence
        if sequence >= self.next:
            self._place(sequence, Received(trade, line), requested)
        elif self.contradicts(trade):
            self.next = self._first
            self._close = None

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
            # The source ends before we do, so whatever we delivered must be read again.
            self.next = self._first
        self._close = close, line
        self._highest = max(self._highest, close.sequence - 1)
        self._drain()

    def forget_close(self) -> None:
        """Drop a waiting Close that turned out to be the previous day's."""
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
        """Report the run of missing messages at `next`, and go on after it."""
        last = self.hole_end
        if last is None:
            return
        self._emit(Gap(self.day, self.next, last))
        self.next = last + 1
        unmarked = self.next - self._first - len(self._fingerprints)
        if unmarked > MAX_FINGERPRINTS // 2:
            self._first, self._fingerprints = self.next, array("q")
        else:
            self._fingerprints.extend([_NO_TRADE] * unmarked)
        self._drain()

    def end_day(self, *, tail_proven: bool) -> None:
        """The source has left this day: deliver what is held, and report what is not."""
        while self.hole_end is not None:
            self.give_up_hole()
        if self.day is None:
            self.begin(None)
            return
        never_opened = self.next == 1 and not self._calendar.is_business_day(self.day)
        if not (self.ended or tail_proven or never_opened):
            self._emit(Gap(self.day, self.next, None))
        self._ended_at = self.next

    def count_empty_day(self) -> None:
        self._empty_days += 1

    def turn_to(self, day: date, *, tail_proven: bool) -> None:
        """Move to the later day that a trade has named, reporting any that were passed over."""
        if self.day is None:
            self.day, self._ended_at = day, None
            return
        self.end_day(tail_proven=tail_proven)
        between = (self.day + timedelta(days) for days in range(1, (day - self.day).days))
        passed_over = [other for other in between if self._calendar.is_business_day(other)]
        # Empty days have no date, so unless they account for all of these, any may be the one.
        if len(passed_over) > self._empty_days:
            for other in passed_over:
                self._emit(Gap(other, 1, None))
        self._empty_days = 0
        self.begin(Position(day))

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
            if self.next < self._first + len(self._fingerprints):
                self._void_from_next()
            self._ended_at = self.next
            self._emit(Received(close, line))

    def _deliver(self, item: Received | Undecodable) -> None:
        message = item.message if isinstance(item, Received) else None
        trade = message if isinstance(message, Trade) else None
        if self.next < self._first + len(self._fingerprints):
            if trade is None or not self.contradicts(trade):
                self.next += 1
                return
            self._void_from_next()
        if trade is None:
            self._fingerprints.append(_NO_TRADE)
        else:
            self._fingerprints.append(_fingerprint(trade))
            self.last_publish_time = trade.publish_time
        self.next += 1
        self._emit(item)
        if len(self._fingerprints) > MAX_FINGERPRINTS:
            del self._fingerprints[: MAX_FINGERPRINTS // 2]
            self._first += MAX_FINGERPRINTS // 2

    def _void_from_next(self) -> None:
        del self._fingerprints[self.next - self._first :]
        self._ended_at = None
        if self.day is not None:
            self._emit(Diverged(self.day, self.next))
