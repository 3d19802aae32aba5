"""What sync keeps in a store besides its lines, and what follows from that about each day."""

from collections.abc import Iterator
from datetime import date
from functools import cached_property

from feedhandler.recovery.events import Gap, Position
from feedhandler.recovery.stream import ONE_DAY
from feedhandler.store.reader import DayRecord, StoreReader
from feedhandler.store.writer import FeedStore
from protocol.business_days import BusinessCalendar
from protocol.feed import Trade
from protocol.feed.reader import decode_numbered

# The names of its values in the store's `progress`.
CHECKPOINT = "sync.checkpoint"  # "2026-03-02:1500", and ":closed" if that is the Close
SINCE = "sync.since"  # the first day that the store answers for
SETTLED_BEFORE = "sync.settled_before"  # no earlier day needs its replay file
STATE = "sync.state"
STOPPED_AT = "sync.stopped_at"  # the date of a gap that holds the stream up, and its description
FRESHNESS = "sync.freshness"  # a `Freshness`, as JSON
RUN = "sync.run"  # RUNNING, or how the last run ended: STOPPED, or FAILED and a sentence
NO_FILE = "sync.no_file."  # and a date: why that day will never be checked

RUNNING, STOPPED, FAILED = "running", "stopped", "failed: "
DIED = f"{FAILED}it was killed, or its machine went down."


class DayStatus:
    """A day is *settled* once it equals its replay file, or will never have one to compare with.

    It is *owed* while it lacks trades, or may, and nobody has accepted that.
    """

    def __init__(self, store: StoreReader, calendar: BusinessCalendar) -> None:
        self._store = store
        self.calendar = calendar

    @property
    def since(self) -> date | None:
        return self._date(SINCE) or next(iter(self._store.days()), None)

    def resume_at(self) -> Position | None:
        """The checkpoint, or the end of what `rebuild` has loaded if that is further on."""
        saved = None
        if text := self._store.progress(CHECKPOINT):
            day, sequence, *closed = text.split(":")
            saved = Position(date.fromisoformat(day), int(sequence), bool(closed))
        for day_held in reversed(self._store.days()):
            if saved and day_held < saved.day:
                break
            record = self._store.day(day_held)
            if saved and day_held == saved.day and not record.verified:
                break
            if record.close_sequence is not None:
                return Position(day_held, max(record.close_sequence, 1), closed=True)
            if record.last_sequence is not None:
                return Position(day_held, record.last_sequence + 1)
        if saved is None:
            # A comprehensive file stands for every message up to the end of its trade date.
            covered = self._store.last_covered()
            return Position(covered + ONE_DAY) if covered else None
        return saved

    def trades_before(self, position: Position) -> Iterator[Trade]:
        """What is held of the position's day, for the source to be checked against."""
        for sequence, line in self._store.lines(position.day, 1):
            message = decode_numbered(line)
            if isinstance(message, Trade) and sequence < position.sequence:
                yield message

    @cached_property
    def verified(self) -> set[date]:
        """The days that equal their replay file. Whoever verifies another adds it here."""
        return self._store.verified_days()

    def first_to_check(self) -> date | None:
        return self._date(SETTLED_BEFORE) or self.since

    def unsettled(self, first: date, checkpoint: Position) -> Iterator[DayRecord]:
        """The finished days from `first` on that still need their replay file."""
        for ordinal in range(first.toordinal(), checkpoint.day.toordinal() + checkpoint.closed):
            day = date.fromordinal(ordinal)
            if self._store.progress(f"{NO_FILE}{day}") is None:
                record = self._store.day(day)
                if not record.verified:
                    yield record

    def expects_file(self, record: DayRecord) -> bool:
        return bool(record.lines) or self.calendar.is_business_day(record.day)

    def owed(self, record: DayRecord, reason: str = "") -> Gap | None:
        """The day's first gap, unless it is accepted. A missing Open costs no trade."""
        if record.accepted or not self.expects_file(record):
            return None
        for missing in record.missing:
            if missing.last != 0:
                return Gap(record.day, max(missing.first, 1), missing.last, reason)
        return None

    def _date(self, name: str) -> date | None:
        text = self._store.progress(name)
        return date.fromisoformat(text) if text else None


def save_checkpoint(store: FeedStore, position: Position) -> None:
    store.save_progress(CHECKPOINT, f"{position}{':closed' if position.closed else ''}")


def save_since(store: FeedStore, since: date) -> None:
    store.save_progress(SINCE, since.isoformat())
    store.save_progress(SETTLED_BEFORE, None)


def note_death(store: FeedStore) -> None:
    """For any other writer, whose lock would pass for that of a sync that has been killed."""
    if store.progress(RUN) == RUNNING:
        with store.transaction():
            store.save_progress(RUN, DIED)
