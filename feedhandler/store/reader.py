"""What a store holds. Any number of programs may ask while one writes."""

import sqlite3
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, closing, contextmanager
from datetime import date
from itertools import starmap
from os import PathLike, stat_result
from os.path import samestat
from pathlib import Path
from typing import Any, Literal, Self

from msgspec import Struct
from msgspec.json import decode
from msgspec.structs import replace

from feedhandler.store import database
from feedhandler.store.latest import Cause
from feedhandler.store.schema import field, unpack
from feedhandler.store.selection import Query, Selection, eastern, microseconds, select
from feedhandler.support import damage
from protocol.feed import Trade, TransactionType
from protocol.feed.files import Missing

HELD = "day = ? AND superseded = 0"
PRUNED = "prune.archive"  # in `progress`: a `Pruning`
PRUNED_DAY = "prune.day."  # and a date: its `DayRecord` when it was pruned
_TRADE = "CAST(fields AS BLOB), checksum"
_STAMP = "SELECT stamp FROM stamps WHERE first_cursor <= {} ORDER BY first_cursor DESC LIMIT 1"
_CauseName = Literal["message", "file", "restated", "removed"]
_CAUSES: dict[int, _CauseName] = {
    Cause.MESSAGE: "message",
    Cause.LATE_MESSAGE: "message",
    Cause.FILE: "file",
    Cause.RESTATED: "restated",
    Cause.REMOVED: "removed",
}


class DayRecord(Struct, frozen=True):
    """What is held of one business day. Open is message 0, and counts like any other."""

    day: date
    lines: int
    last_sequence: int | None  # the highest that is held
    close_sequence: int | None
    missing: tuple[Missing, ...]  # accepted or not; the last has no end if Close is not held
    verified: bool  # it was found equal to its replay file, or was made so
    accepted: tuple[Missing, ...]
    pruned: bool = False  # if so, this is what was held when its messages were archived


class Pruning(Struct, frozen=True):
    """Where a store's old trades are."""

    archive: str
    before: date | None  # None until a prune has come as far as deleting
    run: str  # the last one, which alone may write

    def __str__(self) -> str:
        return f"trade dates before {self.before} were pruned to the archive {self.archive}"


class Change(Struct, frozen=True, gc=False):
    """A step towards the store's state: delete the trade if it is a Cancel, or else upsert it.

    `stale` marks a message that arrived after a newer version. The next change restates that one.
    `stamp` tells the store from a copy that has logged other changes under the same cursors.
    """

    cursor: int
    cause: _CauseName
    stale: bool
    trade: Trade
    stamp: str | None = None


def require_in_place(path: Path, opened: stat_result) -> None:
    """An open connection would go on reading the old file, and a new one the other."""
    if not path.exists() or not samestat(opened, path.stat()):
        raise database.StoreError(f"The store {path} was removed or replaced: open it again.")


class StoreReader:
    """An existing store, read-only. Every failure of the file or its disk is a `StoreError`.

    It may be used from any thread, but from one at a time.
    """

    def __init__(
        self, path: str | PathLike[str], warn: Callable[[str], None] = warnings.warn
    ) -> None:
        self.path = Path(path)
        self._warn = warn  # is told when an answer lacks pruned trades
        with ExitStack() as stack, database.explained(self.path):
            self._database = self._open(stack)
            self.file = self.path.stat()
            self._resources = stack.pop_all()

    def _open(self, stack: ExitStack) -> sqlite3.Connection:
        return database.open_for_reading(self.path, stack)

    def close(self) -> None:
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        """Let every read inside see the store at one moment."""
        if self._database.in_transaction:
            yield
            return
        self._database.execute("BEGIN")
        try:
            yield
        finally:
            self._database.rollback()

    def check(self) -> bool:
        """Read every page. Return False if there are no checksums to compare them with."""
        with database.explained(self.path):
            return damage.check(self._database, self.path)

    def has_writer(self) -> bool | None:
        """Whether a writer holds the store's lock. None if there is no lock file to be read."""
        uri = f"{self.path.resolve().as_uri()}.lock?mode=ro"
        try:
            with closing(sqlite3.connect(uri, uri=True, timeout=0)) as lock:
                lock.execute("PRAGMA user_version")
        except sqlite3.Error as error:
            return True if error.sqlite_errorcode == sqlite3.SQLITE_BUSY else None
        return False

    def progress(self, name: str) -> str | None:
        """The value last given to `save_progress` under `name`."""
        found: str | None = self._value("SELECT value FROM progress WHERE name = ?", name)
        return found

    def pruning(self) -> Pruning | None:
        text = self.progress(PRUNED)
        return decode(text, type=Pruning) if text else None

    def pruned(self) -> Pruning | None:
        """None unless trades may have been deleted."""
        pruning = self.pruning()
        return pruning if pruning and pruning.before else None

    def days(self) -> list[date]:
        """Every business day with a line or a record, in order."""
        return [date.fromisoformat(day) for (day,) in self._rows("SELECT day FROM days ORDER BY 1")]

    def day(self, day: date) -> DayRecord:
        """What is held and missing of `day`. A day that was never seen lacks everything."""
        key = day.isoformat()
        with self.snapshot():
            records = list(
                self._rows("SELECT close_sequence, verified FROM days WHERE day = ?", key)
            )
            close, verified = records[0] if records else (None, False)
            if text := self.progress(f"{PRUNED_DAY}{key}"):
                return replace(decode(text, type=DayRecord), verified=bool(verified))
            ((count, last),) = self._rows(
                f"SELECT count(sequence), max(sequence) FROM lines WHERE {HELD}", key
            )
            missing = self._holes(key) if count and count != last + 1 else []
            if close is None:
                missing.append(Missing(last + 1 if count else 0, None))
            gaps = self._rows("SELECT first, last FROM accepted_gaps WHERE day = ? ORDER BY 1", key)
            accepted = tuple(Missing(*gap) for gap in gaps)
        return DayRecord(day, count, last, close, tuple(missing), bool(verified), accepted)

    def _holes(self, day: str) -> list[Missing]:
        holes = self._rows(
            "SELECT before + 1, sequence - 1 FROM ("
            " SELECT sequence, lag(sequence, 1, -1) OVER (ORDER BY sequence) AS before"
            f" FROM lines WHERE {HELD} AND sequence IS NOT NULL"
            ") WHERE sequence > before + 1",
            day,
        )
        return [Missing(*hole) for hole in holes]

    def verified_days(self) -> set[date]:
        rows = self._rows("SELECT day FROM days WHERE verified")
        return {date.fromisoformat(day) for (day,) in rows}

    def accepted_gaps(self) -> list[tuple[date, Missing, str, str]]:
        """Each in order, with when it was accepted and the note given."""
        query = "SELECT day, first, last, accepted_at, note FROM accepted_gaps ORDER BY 1, 2, rowid"
        return [
            (date.fromisoformat(day), Missing(first, last), at, note)
            for day, first, last, at, note in self._rows(query)
        ]

    def last_covered(self) -> date | None:
        """The latest trade date that a comprehensive file has covered."""
        covered = self._value("SELECT max(trade_date) FROM watermarks")
        return date.fromisoformat(covered) if covered else None

    def line(self, day: date, sequence: int) -> bytes | None:
        """One line as it was received, without its ending."""
        query = f"SELECT line FROM lines WHERE {HELD} AND sequence = ?"
        found: bytes | None = self._value(query, day.isoformat(), sequence)
        return found

    def lines(self, day: date, first: int = 0) -> Iterator[tuple[int, bytes]]:
        """The day's numbers and lines from `first` on, in order."""
        query = f"SELECT sequence, line FROM lines WHERE {HELD} AND sequence >= ? ORDER BY sequence"
        return self._rows(query, day.isoformat(), first)

    def count_trades(self, trade_date: date | None = None) -> int:
        """How many trades stand, in all or of one trade date."""
        query = "SELECT count(*) FROM latest WHERE live"
        if trade_date is None:
            return int(self._value(query))
        return int(self._value(f"{query} AND trade_date = ?", trade_date.isoformat()))

    def trades(
        self, trade_date: date | None = None, cusips: Collection[str] = ()
    ) -> Iterator[Trade]:
        """The latest state of each trade that stands, by trade date and control number."""
        return self.selected(Selection(dates=[trade_date] if trade_date else (), cusips=cusips))

    def selected(self, selection: Selection, order: str | None = None) -> Iterator[Trade]:
        """The chosen trades, read as they are wanted. A query that is refused raises at once."""
        query, values = self.query(selection, _TRADE, order)
        return starmap(self._trade, self._rows(query, *values))

    def query(self, selection: Selection, columns: str, order: str | None = None) -> Query:
        """Return `select`'s SQL and parameters, if this store can answer them."""
        self.require_answerable(selection)
        if not selection.dates and selection.start is None and (pruned := self.pruned()):
            self._warn(f"The result is incomplete: in {self.path}, {pruned}.")
        return select(selection, columns, order)

    def require_answerable(self, selection: Selection) -> None:
        if selection.in_the_past:
            self.require_upgraded("A query of an earlier time")
        if selection.received_by is not None:
            since = self._value("SELECT receipts_since FROM identity")
            if since and microseconds(selection.received_by) < since:
                raise database.StoreError(
                    f"The times of receipt in {self.path} are unknown before it was upgraded, at "
                    f"{eastern(since).isoformat()}: give a later time, or ask by time of "
                    "publication (as of)."
                )
        if (pruned := self.pruned()) is None:
            return
        named = [*selection.dates, selection.start, selection.end, selection.as_of]
        if any(each and each.isoformat() < str(pruned.before) for each in named):
            raise database.StoreError(
                f"In {self.path}, {pruned}: read them there, or ask from {pruned.before} on."
            )

    def count(self, selection: Selection) -> int:
        query, values = self.query(selection, "count(*)", "")
        return int(self._value(query, *values))

    def batches(self, query: Query, size: int = 1000) -> Iterator[list[Any]]:
        """A query's rows, `size` at a time."""
        with database.explained(self.path):
            self.flush()
            cursor = self._database.execute(*query)
            while rows := cursor.fetchmany(size):
                yield rows

    def last(
        self, cusip: str, as_of: date | None = None, received_by: date | None = None
    ) -> Trade | None:
        """The security's last trade that stands, by time of trade and then control number."""
        order = f"lines.trade_date DESC, {field('trade_time')} DESC, lines.control_number DESC"
        selection = Selection(cusips=[cusip], as_of=as_of, received_by=received_by)
        with self.snapshot():
            if pruned := self.pruned():  # an older trade that is held need not be the last
                selection = replace(selection, start=pruned.before)
            trade = next(self.selected(selection, f"{order} LIMIT 1"), None)
        if pruned and trade is None:
            self._warn(
                f"The last trade of {cusip}, if it has one, is not in {self.path}: {pruned}."
            )
        return trade

    def history(self, control_number: str) -> list[Trade]:
        """Every version of a trade, cancels and files' rows too, in order of publication."""
        query = (
            f"SELECT {_TRADE} FROM lines WHERE control_number = ? AND superseded = 0"
            " ORDER BY CASE kind WHEN 'row' THEN as_of"
            "  ELSE max(as_of) OVER (PARTITION BY kind ORDER BY day, sequence) END, day, sequence"
        )
        with self.snapshot():
            if (pruned := self.pruned()) and self._value(
                "SELECT 1 FROM pruned WHERE control_number = ?", control_number
            ):
                self._warn(f"The history of {control_number} is incomplete: {pruned}.")
            return list(starmap(self._trade, self._rows(query, control_number)))

    def is_upgraded(self) -> bool:
        """False for a store of release 0.1.0 that no later writer has opened."""
        return bool(self._value("PRAGMA user_version") > 1)

    def require_upgraded(self, purpose: str) -> None:
        if not self.is_upgraded():
            raise database.StoreError(
                f"{purpose} needs a newer format than {self.path} has: have its owner run "
                f"rtrs-feed upgrade {self.path}, or restart its sync with this release."
            )

    def store_id(self) -> str:
        """Random, and kept for life. A copy has the same one, and a store built anew another."""
        self.require_upgraded("A store id")
        return str(self._value("SELECT store_id FROM identity"))

    def stamp(self, cursor: int) -> str | None:
        """Equal in two copies of a store only if their changes are equal up to `cursor`.

        It is None past the last change.
        """
        self.require_upgraded("A store id")
        return self._value(_STAMP.format("?"), cursor) if cursor <= self.last_cursor() else None

    def why_foreign(self, cursor: int, store_id: str | None, stamp: str | None) -> str | None:
        """Why a saved cursor is not one of this store's, by whatever was saved with it."""
        if store_id is not None and store_id != (own := self.store_id()):
            return f"{self.path} is store {own}, so a cursor of {store_id!r} is from another store"
        if cursor > (last := self.last_cursor()):
            return f"{self.path} ends at cursor {last}, so {cursor} is from another store"
        if stamp is not None and stamp != self.stamp(cursor):
            return (
                f"{self.path} has another stamp at cursor {cursor}, so it is a copy or a restored "
                "backup whose changes differ"
            )
        return None

    def last_cursor(self) -> int:
        """The cursor of the newest change, or 0."""
        return int(self._value("SELECT max(cursor) FROM change_log") or 0)

    def changes(self, after: int = 0, limit: int = 1000) -> list[Change]:
        """The next changes past the cursor `after`. Cursors count from 1, in commit order."""
        changes: list[Change] = []
        stamps = _STAMP.format("cursor") if self.is_upgraded() else "NULL"
        for cursor, cause, stamp, fields, checksum in self._rows(
            f"SELECT cursor, cause, ({stamps}), {_TRADE}"
            " FROM change_log LEFT JOIN lines ON id = line_id"
            " WHERE cursor > ? ORDER BY cursor LIMIT ?",
            after,
            limit,
        ):
            skips = cursor != after + len(changes) + 1
            if (skips or fields is None) and (pruned := self.pruned()):
                raise database.StoreError(
                    f"{self.path} lacks changes past cursor {after}, since {pruned}: make your "
                    f"copy anew from the archive and export, and go on from cursor "
                    f"{self.last_cursor()}, or run rtrs-feed publish --resync."
                )
            if skips:
                raise database.damaged(self.path, f"a change before {cursor} is missing")
            trade = self._trade(fields, checksum)
            if cause == Cause.REMOVED:
                trade = replace(trade, transaction_type=TransactionType.CANCEL)
            changes.append(
                Change(cursor, _CAUSES[cause], cause == Cause.LATE_MESSAGE, trade, stamp)
            )
        return changes

    def unpacked(self, rows: list[tuple[bytes, int]]) -> list[Trade]:
        """The trades of rows of `lines.fields`, as bytes, and `lines.checksum`."""
        return list(starmap(self._trade, rows))

    def _trade(self, fields: bytes, checksum: int) -> Trade:
        if (trade := unpack(fields, checksum)) is None:
            raise database.damaged(self.path, "a trade fails its checksum")
        return trade

    def flush(self) -> None:
        """Let a writer's reads see what it has added."""

    def _rows(self, query: str, *values: object) -> Iterator[Any]:
        for rows in self.batches((query, values)):
            yield from rows

    def _value(self, query: str, *values: object) -> Any:
        rows = list(self._rows(query, *values))
        return rows[0][0] if rows else None
