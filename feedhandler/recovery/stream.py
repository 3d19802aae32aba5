"""The one stream that the caller sees. It moves only by the next message, or by a named gap."""

from datetime import date, timedelta

from feedhandler.recovery.events import Diverged, Gap, Moved, Position, Received, Undecodable
from feedhandler.recovery.fingerprints import Fingerprints
from feedhandler.recovery.reorder_buffer import Emit
from protocol.feed import Trade

ONE_DAY = timedelta(days=1)


class Stream:
    """`day`, `next` and `closed` are the checkpoint. `day` is None until something dates it.

    An Open, and the Close of a day without trades, may go out before their date is known.
    They are remembered, so that the day's first trade or its file does not repeat them.
    """

    def __init__(self, emit: Emit) -> None:
        self._emit = emit
        self.day: date | None = None
        self.next = 1
        self.closed = False
        self.replayed: date | None = None  # the last day that its own file completed
        self.undated = 0  # 1 after such an Open, and 2 after its Close
        self.empty_days = 0  # that closed undated since `day`
        self._known = Fingerprints()
        self._skipped_to = date.min
        self._opened: date | None = None

    def begin(self, position: Position, known: Fingerprints | None = None) -> None:
        self.day, self.next, self.closed = position.day, position.sequence, position.closed
        self._known = known or Fingerprints(position.sequence)

    def move_to(self, position: Position) -> None:
        self.begin(position)
        self._emit(Moved(position))

    @property
    def due(self) -> date | None:
        """The first day that may owe a message."""
        if self.day is None:
            return None
        whole = self.closed and self.day < date.max
        return max(self.day + ONE_DAY if whole else self.day, self._skipped_to)

    @property
    def between_days(self) -> bool:
        return self.closed or self.next == 1

    @property
    def day_closed(self) -> bool:
        return self.undated == 2 if self.undated else self.closed

    @property
    def knows_a_trade(self) -> bool:
        """Whether any trade of the current day is remembered, to compare a file with."""
        return self._known.last_trade_before(self.next) is not None

    def next_of(self, day: date) -> int:
        return self.next if day == self.day else 1

    def has(self, day: date, sequence: int) -> bool:
        """Whether the stream is past this message."""
        if day == self.day:
            return sequence < self.next or day == self.replayed
        return self.day is not None and day < self.day

    def first_missing_day(self, day: date, sequence: int) -> date | None:
        """The day that must yield more before this message is next."""
        due = self.due
        if due is not None and due < day:
            return due
        return day if sequence > self.next_of(day) else None

    def lacks_open(self, day: date) -> bool:
        return self.undated != 1 and self._opened != day and self.next_of(day) == 1

    def contradicts(self, trade: Trade) -> bool:
        return trade.publish_date == self.day and self._known.contradicts(trade)

    def enter(self, day: date, opening: Received | None) -> None:
        """Make `day` the current one, with its Open if that has not gone out."""
        if opening and self.lacks_open(day):
            self._emit(Received(opening.message, opening.line, day))
        if day != self.day:
            self.begin(Position(day))
        self._opened, self._skipped_to = day, date.min
        self.undated = self.empty_days = 0

    def deliver(self, item: Received | Undecodable, trade: Trade | None) -> None:
        """Let out message `next` of the current day."""
        self._known.add(trade)
        self.next += 1
        self.closed = False
        self._emit(item)

    def close(self, day: date, item: Received, opening: Received | None) -> None:
        """Let out the Close of `day`, which has nothing missing before it."""
        sequence = max(item.message.sequence, 1)
        position = Position(day, sequence, closed=True)
        if day != self.day or self.next == 1:
            if sequence == 1 and self.undated == 2:
                self.enter(day, None)
                self.move_to(position)
                return
            self.enter(day, opening)
        if not self.closed or sequence != self.next:
            self.begin(position, self._known)
            self._emit(Received(item.message, item.line, day))

    def deliver_undated(self, opening: Received | None, closing: Received | None) -> None:
        """Let out the Open, and perhaps the Close, of a source that has no trades."""
        after_empty_day = self.undated == 2 or (self.closed and self.next == 1)
        if closing and self.undated != 1 and after_empty_day:
            return  # it may be that same day. If it is not, its file will say so
        if opening and self.undated != 1:
            self.undated = 1
            self._emit(opening)
        if closing:
            self.undated = 2
            self.empty_days += 1
            self._emit(closing)

    def void_from(self, sequence: int) -> None:
        """Take back the current day's messages from `sequence` on."""
        if self.day is not None and sequence < self.next:
            self._known.forget_from(sequence)
            self.next, self.closed, self.undated = sequence, False, 0
            self._skipped_to = date.min
            self._emit(Diverged(self.day, sequence))

    def differ_at(self, sequence: int) -> None:
        """The day's file differs here. If nothing earlier could be compared, doubt it all."""
        self.void_from(sequence if sequence > self._known.first else self._known.floor)

    def skip(self, day: date) -> None:
        """The source was closed on `day`."""
        self._skipped_to = day + ONE_DAY

    def give_up(self, day: date, last: int | None, reason: str) -> None:
        """Name the messages of `day` up to `last` as missing, and go on after them."""
        self._emit(Gap(day, self.next_of(day), last, reason))
        if last is None:
            self.undated = 0
            self.move_to(Position(day + ONE_DAY))
        else:
            self.enter(day, None)
            self.next, self.closed = last + 1, False
            self._known.skip_to(self.next)
            self._emit(Moved(Position(day, self.next)))
