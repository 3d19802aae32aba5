"""The store's one writer. Lines, the trades' states, the change log and progress commit as one."""

import logging
import secrets
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from datetime import UTC, date, datetime
from functools import partial
from os import PathLike

from feedhandler.store import database
from feedhandler.store.comprehensive import load_editions
from feedhandler.store.latest import Revision, Version
from feedhandler.store.reader import HELD, PRUNED_DAY, StoreReader
from feedhandler.store.schema import CUSIP_INDEX, pack
from feedhandler.store.selection import microseconds
from feedhandler.support.sqlite_library import as_json
from protocol.business_days import BusinessCalendar
from protocol.feed import Close, Open, Trade, TransactionType
from protocol.feed.memo import Memo
from protocol.feed.messages import Numbered
from protocol.feed.reader import decode_numbered

log = logging.getLogger("feedhandler")

_BATCH_LINES = database.BATCH_ROWS
_DATES = Memo[date, str](date.isoformat)
_DIGITS = [f"{number:02}" for number in range(60)]  # quicker than `time.isoformat`
_KINDS: dict[type, str] = {Trade: "pruned", Open: "open", Close: "close", type(None): "undecodable"}
_ARCHIVED_AGAIN = """
    SELECT DISTINCT control_number FROM json_each(?) CROSS JOIN pruned ON control_number = value
    WHERE live AND NOT EXISTS (SELECT 1 FROM latest WHERE control_number = value)"""
_now = partial(datetime.now, UTC)

Meanwhile = Callable[[], AbstractContextManager[None]]


def _terms(message: Numbered | None) -> tuple[object, ...]:
    if type(message) is not Trade:
        return (None,) * 4
    published = f"{message.publish_date} {message.publish_time}"
    return _DATES[message.trade_date], published, *pack(message)


class FeedStore(StoreReader):
    """A store open for writing: made if it is missing, and locked against other writers.

    Every method that writes must be called inside `transaction()`. Reads there see its writes.
    """

    def __init__(
        self,
        path: str | PathLike[str],
        *,
        clock: Callable[[], datetime] = _now,
        on_upgrade: database.OnUpgrade | None = None,
    ) -> None:
        self._clock = clock
        self._on_upgrade = on_upgrade
        self._received_at = 0  # when the transaction began
        self._stamp: str | None = secrets.token_hex(16)  # until it has been committed
        self.lines_added = 0  # since it was opened, in transactions committed or not
        self._writing = False
        self._meanwhile: Meanwhile = nullcontext
        self._day = date.min
        self._pending: dict[int, tuple[bytes, Numbered | None]] = {}  # lines of `_day`
        self._replacing = True
        self._watermarks: dict[str, str] = {}
        super().__init__(path)

    def _open(self, stack: ExitStack) -> sqlite3.Connection:
        connection = database.open_for_writing(self.path, stack, self._on_upgrade)
        connection.execute("CREATE TEMP TABLE disputed (day, sequence, line)")
        self._watermarks = dict(connection.execute("SELECT * FROM watermarks"))
        return connection

    @contextmanager
    def transaction(self, meanwhile: Meanwhile = nullcontext) -> Iterator[None]:
        """Commit all that is written inside, with one fsync, or none of it on an exception.

        `meanwhile` is entered around each long statement, during which other threads can run.
        """
        self._meanwhile = meanwhile
        with database.explained(self.path):
            self._database.execute("BEGIN IMMEDIATE")
            watermarks, self._writing = self._watermarks, True
            try:
                self._received_at = microseconds(self._clock())
                if self._stamp:
                    self._database.execute(
                        "INSERT OR REPLACE INTO stamps VALUES (?, ?)",
                        (self.last_cursor() + 1, self._stamp),
                    )
                yield
                self.flush()
                self._database.execute("DELETE FROM disputed WHERE true")
                self._database.execute("COMMIT")
                self._stamp = None
            except BaseException:
                self._pending, self._watermarks = {}, watermarks
                self._database.rollback()
                raise
            finally:
                self._writing = False

    @contextmanager
    def bulk_load(self) -> Iterator[None]:
        """Index CUSIPs after the transactions inside, which is quicker if they add many lines.

        Meanwhile a search by CUSIP reads every line. After an exception, the next writer indexes.
        """
        with database.explained(self.path):
            self._database.execute("DROP INDEX IF EXISTS lines_by_cusip")
            yield
            with database.sorting(self._database):
                self._database.execute(CUSIP_INDEX)

    def add(
        self,
        day: date,
        sequence: int | None,
        line: bytes,
        message: Numbered | None = None,
        *,
        replace: bool = True,
    ) -> None:
        """Hold `line`, without its ending, as message `sequence` of the business date `day`.

        Pass `message` to save decoding it again. A line that cannot be decoded is kept, even with
        no number. A repeat changes nothing. A different line under a number that is held
        supersedes the old one, unless the day is verified or only the old one can be read.
        With `replace=False` it does so only if `settle_day` follows in this transaction.
        """
        if day != self._day or replace != self._replacing or sequence in self._pending:
            self.flush()
            self._day, self._replacing = day, replace
        if not self._writing:
            self._require_transaction()
        if sequence is None:
            self._keep_unnumbered(line)
            return
        self._pending[sequence] = (line, message or decode_numbered(line))
        if len(self._pending) >= _BATCH_LINES:
            self.flush()

    def save_progress(self, name: str, value: str | None) -> None:
        """Keep a small value, such as a checkpoint, or forget it if it is None."""
        self._require_transaction()
        if value is None:
            self._database.execute("DELETE FROM progress WHERE name = ?", (name,))
        else:
            self._database.execute("INSERT OR REPLACE INTO progress VALUES (?, ?)", (name, value))

    def void_from(self, day: date, sequence: int) -> int:
        """Supersede the day's lines from `sequence` on, as when the source has diverged.

        Their trades fall back to what else is known of them. Returns how many lines there were.
        """
        self._require_transaction()
        query = f"SELECT sequence FROM lines WHERE {HELD} AND sequence >= ?"
        void = [number for (number,) in self._rows(query, _DATES[day], sequence)]
        self._supersede(_DATES[day], void)
        return len(void)

    def settle_day(self, day: date, close_sequence: int) -> int:
        """Make the day equal to the whole replay file just added, and record it as verified.

        Returns how many of the lines that were held differed, or lay past the file's Close.
        """
        removed = self.void_from(day, close_sequence + 1)
        key, replaced = _DATES[day], 0
        disputed = self._database.execute(
            "SELECT sequence, line FROM disputed WHERE day = ? ORDER BY sequence", (key,)
        )
        while batch := dict(disputed.fetchmany(_BATCH_LINES)):
            self._supersede(key, list(batch))
            self._insert(key, {n: (line, decode_numbered(line)) for n, line in batch.items()})
            replaced += len(batch)
        self._database.execute("DELETE FROM disputed WHERE day = ?", (key,))
        self.mark_verified(day)
        return replaced + removed

    def mark_verified(self, day: date) -> None:
        """Record that the day equals its replay file. Superseding one of its lines undoes that."""
        self._require_transaction()
        self.flush()
        self._database.execute(
            "INSERT INTO days (day, verified) VALUES (?, 1)"
            " ON CONFLICT (day) DO UPDATE SET verified = 1",
            (_DATES[day],),
        )

    def accept_gap(self, day: date, first: int, last: int | None, note: str = "") -> None:
        """Record that a person chose to go on without these messages. None is the day's end."""
        self._require_transaction()
        self._note_day(_DATES[day])
        self._database.execute(
            "INSERT INTO accepted_gaps SELECT ?1, ?2, ?3, ?4, ?5 WHERE NOT EXISTS ("
            "SELECT 1 FROM accepted_gaps WHERE day = ?1 AND first = ?2 AND last IS ?3)",
            (_DATES[day], first, last, datetime.now(UTC).isoformat(timespec="seconds"), note),
        )

    def load_comprehensive(
        self, rows: Iterable[tuple[Trade, bytes]], calendar: BusinessCalendar | None = None
    ) -> tuple[int, int]:
        """Replace each trade date that a whole file's rows cover, as of the time it was produced.

        Returns how many rows were new, and how many trades were removed for being absent.
        """
        self._require_transaction()
        self.flush()
        self._watermarks = dict(self._watermarks)  # a rollback returns to the old one
        calendar = calendar or BusinessCalendar()
        return load_editions(self._database, self._watermarks, rows, calendar, self._received_at)

    def _require_transaction(self) -> None:
        if not self._writing:
            raise RuntimeError("Write to a store inside its transaction().")

    def _note_day(self, day: str) -> None:
        self._database.execute("INSERT OR IGNORE INTO days (day) VALUES (?)", (day,))

    def _keep_unnumbered(self, line: bytes) -> None:
        day = _DATES[self._day]
        self._note_day(day)
        self._database.execute(
            "INSERT INTO lines (kind, day, line, received_at) SELECT 'undecodable', ?, ?, ?"
            " WHERE NOT EXISTS ("
            f"SELECT 1 FROM lines WHERE {HELD} AND sequence IS NULL AND line = ?)",
            (day, line, self._received_at, day, line),
        )

    def flush(self) -> None:
        """Write the lines that `add` has gathered. Reads and commits do so by themselves."""
        if not self._pending:
            return
        day, new, self._pending = _DATES[self._day], self._pending, {}
        if self.progress(f"{PRUNED_DAY}{day}"):  # the archive has all but what the day lacked
            holes = self.day(self._day).missing
            new = {
                number: each
                for number, each in new.items()
                if any(
                    hole.first <= number <= (number if hole.last is None else hole.last)
                    for hole in holes
                )
            }
        differing = {}
        for sequence, held in self._database.execute(
            f"SELECT sequence, line FROM lines WHERE {HELD}"
            " AND sequence IN (SELECT value FROM json_each(?))",
            (day, as_json(new)),
        ):
            line, message = offered = new.pop(sequence)
            if line != held and message is not None and message != decode_numbered(held):
                differing[sequence] = offered
        if differing and not self._replacing:
            self._database.executemany(
                "INSERT INTO disputed VALUES (?, ?, ?)",
                [(day, sequence, line) for sequence, (line, _) in differing.items()],
            )
        elif differing and not self._value("SELECT verified FROM days WHERE day = ?", day):
            self._supersede(day, list(differing))
            new = dict(sorted((new | differing).items()))
        self._insert(day, new)

    def _insert(self, day: str, lines: dict[int, tuple[bytes, Numbered | None]]) -> None:
        if not lines:
            return
        self._note_day(day)
        (line_id,) = self._database.execute("SELECT coalesce(max(id), 0) FROM lines").fetchone()
        versions: list[Version] = []
        rows = []
        cancel, received_at = TransactionType.CANCEL, self._received_at
        archived = self._archived(day, lines)
        for sequence, (line, message) in lines.items():
            line_id += 1
            if type(message) is Trade and sequence not in archived:
                at = message.publish_time
                version = (
                    line_id,
                    message.control_number,
                    _DATES[message.trade_date],
                    f"{_DATES[message.publish_date]} "
                    f"{_DIGITS[at.hour]}:{_DIGITS[at.minute]}:{_DIGITS[at.second]}",
                    1 if message.transaction_type is cancel else 0,
                    day,
                    sequence,
                )
                versions.append(version)
                # sqlite3 binds a bytearray directly, but first seeks an adapter for bytes.
                rows.append((*version, *pack(message), bytearray(line), received_at))
                continue
            # With no control number, an outdated message of a pruned trade is seen only by prune.
            self._database.execute(
                "INSERT INTO lines (id, kind, day, sequence, line, received_at, trade_date, as_of,"
                " fields, checksum) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                (
                    line_id,
                    _KINDS[type(message)],
                    day,
                    sequence,
                    line,
                    received_at,
                    *_terms(message),
                ),
            )
            if type(message) is Close:
                self._database.execute(
                    "UPDATE days SET close_sequence = ? WHERE day = ?", (sequence, day)
                )
        with self._meanwhile() if len(rows) == database.BATCH_ROWS else nullcontext():
            database.insert_rows(
                self._database,
                "lines (id, control_number, trade_date, as_of, cancelled, day,"
                " sequence, fields, checksum, line, received_at)",
                rows,
            )
        Revision(self._database, self._watermarks).add_messages(versions)
        self.lines_added += len(lines)

    def _archived(self, day: str, lines: dict[int, tuple[bytes, Numbered | None]]) -> set[int]:
        """The numbers of those messages that are no newer than a pruned version of their trade."""
        if not self._value("SELECT 1 FROM pruned LIMIT 1"):
            return set()
        trades = {number: each for number, (_, each) in lines.items() if type(each) is Trade}
        pruned = {
            control_number: ((last_day or "", sequence or 0), as_of)
            for control_number, last_day, sequence, as_of in self._database.execute(
                "SELECT control_number, day, sequence, CASE WHEN is_row THEN as_of ELSE '' END"
                " FROM json_each(?) CROSS JOIN pruned ON control_number = value",
                (as_json(trade.control_number for trade in trades.values()),),
            )
        }
        return {
            number
            for number, trade in trades.items()
            if (last := pruned.get(trade.control_number))
            and ((day, number) <= last[0] or f"{trade.publish_date} {trade.publish_time}" < last[1])
        }

    def _supersede(self, day: str, sequences: list[int]) -> None:
        chosen = f"{HELD} AND sequence IN (SELECT value FROM json_each(?))"
        for start in range(0, len(sequences), _BATCH_LINES):
            values = (day, as_json(sequences[start : start + _BATCH_LINES]))
            query = f"SELECT control_number FROM lines WHERE {chosen} AND kind = 'trade'"
            trades = [key for (key,) in self._database.execute(query, values)]
            self._database.execute(
                f"UPDATE lines SET superseded = 1, superseded_at = ? WHERE {chosen}",
                (self._received_at, *values),
            )
            Revision(self._database, self._watermarks).recompute(trades)
            for (key,) in self._database.execute(_ARCHIVED_AGAIN, (as_json(trades),)):
                log.warning("trade %s stands as archived again, but the changes remove it", key)
        if sequences:
            self._database.execute(
                "UPDATE days SET verified = 0, close_sequence ="
                f" (SELECT max(sequence) FROM lines WHERE {HELD} AND kind = 'close') WHERE day = ?",
                (day, day),
            )
