"""Moves old trades from a store to its archive, beside the store's writer.

First every date that is out of date in the archive is written, from one snapshot. Only then are
trades deleted, a few to a transaction, and only those that have not changed since the snapshot.
A date's files follow from its old history file and the store alone, so a run may end anywhere.

A trade with a message in a business day that is recent or unsettled is copied and not deleted,
since that message may yet be replaced, and a consumer may not have had it.
"""

import secrets
import sqlite3
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import closing, contextmanager
from datetime import date
from functools import partial
from itertools import chain
from typing import Any

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from feedhandler.store import archive as layout
from feedhandler.store.archive import Archive, ArchiveError
from feedhandler.store.database import explained
from feedhandler.store.reader import PRUNED, PRUNED_DAY, Pruning, StoreReader
from feedhandler.store.schema import TABLES
from feedhandler.support.checked_connection import CheckedConnection
from feedhandler.support.sqlite_library import as_json, connect, make_durable

Progress = Callable[[str, int, int], None]  # a stage, how much of it is done, and of how much

_FILE = "prune.file."  # in `progress`, and a file's name: a `_File`
_GROUP_ROWS = 8000
_DELETED_AT_ONCE = 250  # trades
_LOGGED_AT_ONCE = 5000
_BUSY_SECONDS = 30
_LAST_ID = "SELECT max(id) FROM lines"
_IN = "IN (SELECT value FROM json_each(?))"
_OUTDATED = f"kind = 'pruned' AND +day {_IN}"  # messages that came after a newer version was pruned
# Lines are only added or superseded, and either raises this.
_REVISION = "SELECT count(*) + sum(superseded) FROM lines WHERE control_number = {}.control_number"


class _File(Struct, frozen=True):
    """A file of the archive. While it is being replaced, it may have either of two digests."""

    digests: tuple[str | None, ...] = (None,)
    watermark: str | None = None  # its date's, when it was written


class Pruned(Struct, frozen=True):
    dates: int  # that were written
    moved: int  # trades, with cancelled ones
    copied: int  # trades that are in the archive, and stay in the store too


def refuse_unfit(cause: str) -> None:
    raise ArchiveError(
        f"{cause}, so nothing was deleted: add --accept-unfit to archive it as null, beside the "
        "line as it was received."
    )


def prune(
    store: StoreReader,
    archive: Archive,
    before: date,
    days: Collection[date],
    progress: Progress = lambda stage, done, total: None,
    on_unfit: Callable[[str], None] = refuse_unfit,
) -> Pruned:
    """Archive trade dates before `before`. Messages are deleted only from the business `days`."""
    store.require_upgraded("Pruning")
    held = store.pruning()
    if held and held.before and archive.owner() is None:
        raise ArchiveError(
            f"{store.path} has been pruned to {held.archive}, and {archive.folder} is not that "
            "archive: name it, or the folder to which all of it was moved."
        )
    try:
        store.check()
        with (
            explained(store.path),
            archive.held(store.store_id()),
            closing(
                connect(store.path, "rw", factory=CheckedConnection, timeout=_BUSY_SECONDS)
            ) as database,
        ):
            assert isinstance(database, CheckedConnection)
            make_durable(database)
            database.keep_checksums(store.path, TABLES)
            return _Run(store, database, archive, progress, on_unfit).run(before, days)
    except OSError as error:
        raise ArchiveError(
            f"Cannot use the archive {archive.folder} ({error.strerror or error}), and no trade is "
            "lost: see that its disk has room and that you may write there, and run this again."
        ) from None


class _Run:
    """Reads through `store`, and writes without the writer's lock, which a sync may hold."""

    def __init__(
        self,
        store: StoreReader,
        database: sqlite3.Connection,
        archive: Archive,
        progress: Progress,
        on_unfit: Callable[[str], None],
    ) -> None:
        self._store, self._database, self._archive = store, database, archive
        self._progress, self._on_unfit = progress, on_unfit
        self._held = store.pruning()

    def run(self, before: date, days: Collection[date]) -> Pruned:
        files = self._checked_files()
        earlier = self._held.before if self._held else None
        before = max(before, earlier or before)
        pruning = Pruning(str(self._archive.folder), earlier, secrets.token_hex(8))
        self._save(PRUNED, pruning)
        listed = as_json(map(str, days))
        with self._store.snapshot():
            ((last_id,),) = self._rows(_LAST_ID)
            dates = self._stale_dates(before.isoformat(), files)
            for done, trade_date in enumerate(dates):
                self._progress("Archiving", done, len(dates))
                self._write_date(trade_date, listed, files)
            chosen, old = self._choose(before.isoformat(), listed)
        if dates or earlier:
            self._save(PRUNED, replace(pruning, before=before))
            for day in days:
                if not (record := self._store.day(day)).pruned:
                    self._save(f"{PRUNED_DAY}{day}", replace(record, pruned=True))
        moved = 0
        for first in range(0, chosen, _DELETED_AT_ONCE):
            self._progress("Deleting", first, chosen)
            moved += self._delete(first)
        for trade_date in dates:
            self._delete_outdated(trade_date, listed, last_id)
        if earlier or moved:
            self._trim_change_log()
        return Pruned(len(dates), moved, old - moved)

    def _checked_files(self) -> dict[str, _File]:
        files = {
            name.removeprefix(_FILE): msgspec.json.decode(value, type=_File)
            for name, value in self._rows("SELECT * FROM progress WHERE name GLOB ?", f"{_FILE}*")
        }
        if files and not (self._held and self._held.before) and not self._archive.names():
            with self._writing():  # a first prune failed, and another folder is being tried
                self._database.execute("DELETE FROM progress WHERE name GLOB ?", (f"{_FILE}*",))
            return {}
        names = sorted(files.keys() | self._archive.names())
        for done, name in enumerate(names):
            self._progress("Checking", done, len(names))
            file = files.get(name, _File())
            files[name] = replace(file, digests=(self._archive.check(name, file.digests),))
        return files

    def _stale_dates(self, before: str, files: dict[str, _File]) -> list[str]:
        """Those with lines in the store, with a trade that has come back, or with a newer file."""
        dates = self._rows(
            "SELECT DISTINCT trade_date FROM lines WHERE trade_date < ? UNION"
            " SELECT pruned.trade_date FROM lines CROSS JOIN pruned USING (control_number)",
            before,
        )
        covered = [
            day
            for day, watermark in self._rows("SELECT * FROM watermarks")
            if (file := files.get(layout.trades_name(day))) and file.watermark != watermark
        ]
        return sorted({*covered, *(day for (day,) in dates)})

    def _write_date(self, trade_date: str, days: str, files: dict[str, _File]) -> None:
        ((watermark,),) = self._rows(
            "SELECT coalesce(max(as_of), '') FROM watermarks WHERE trade_date = ?", trade_date
        )
        history = partial(self._history, trade_date, days)
        trades = partial(self._trades, trade_date, watermark)
        for name, schema, tables in (
            (layout.history_name(trade_date), layout.history_schema(), history),
            (layout.trades_name(trade_date), layout.trades_schema(), trades),
        ):
            digests = list(files.get(name, _File()).digests)
            self._archive.write(name, schema, tables, partial(self._expect, name, digests))
            self._save(f"{_FILE}{name}", _File((digests[-1],), watermark))

    def _expect(self, name: str, digests: list[str | None], digest: str) -> None:
        digests.append(digest)
        self._save(f"{_FILE}{name}", _File(tuple(digests)))

    def _history(self, trade_date: str, days: str) -> Iterator[Any]:
        """The versions that were deleted before, and then those that are about to be."""
        gone = "NOT EXISTS (SELECT 1 FROM lines WHERE id = value AND fields IS NOT NULL)"
        yield from self._archived(trade_date, "line_id", f"SELECT {gone} FROM json_each(?)")
        yield from self._stored(
            "(SELECT DISTINCT control_number FROM lines WHERE trade_date = ?1)"
            " CROSS JOIN latest USING (control_number) CROSS JOIN lines USING (control_number)"
            f" WHERE latest.trade_date = ?1 AND {_movable('?2')}",
            trade_date,
            days,
        )
        yield from self._stored(f"lines WHERE trade_date = ? AND {_OUTDATED}", trade_date, days)

    def _trades(self, trade_date: str, watermark: str) -> Iterator[Any]:
        """The store's word on a trade is newer than the archive's, and a newer file replaces."""
        in_force = (
            "SELECT EXISTS (SELECT 1 FROM pruned WHERE control_number = json_extract(value, '$[1]')"
            "  AND line_id = json_extract(value, '$[0]') AND live AND as_of >= ?2 AND NOT EXISTS ("
            "  SELECT 1 FROM latest WHERE control_number = pruned.control_number)"
            ") FROM json_each(?1)"
        )
        standing = "latest LEFT JOIN lines ON id = line_id WHERE live AND latest.trade_date = ?"
        for table in chain(
            self._archived(trade_date, "line_id control_number", in_force, watermark),
            self._stored(standing, trade_date),
        ):
            yield table.select(layout.trades_schema().names)

    def _archived(self, trade_date: str, keys: str, wanted: str, *values: str) -> Iterator[Any]:
        """The rows of a history file for whose `keys`, as JSON, the query `wanted` says yes."""
        for table in filter(len, self._archive.read(layout.history_name(trade_date))):
            columns = [table[name].to_pylist() for name in keys.split()]
            rows: Any = columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))
            answers = self._rows(f"{wanted} ORDER BY key", as_json(rows), *values)
            yield table.filter([bool(answer) for (answer,) in answers])

    def _stored(self, source: str, trade_date: str, *values: str) -> Iterator[Any]:
        query = f"SELECT {layout.VERSION_SQL} FROM {source}"
        for rows in self._store.batches((query, (trade_date, *values)), _GROUP_ROWS):
            yield layout.versions(self._store, rows, self._on_unfit)

    def _choose(self, before: str, days: str) -> tuple[int, int]:
        """List the trades to delete, on disk. Return how many, and how many are that old."""
        self._database.execute("CREATE TEMP TABLE chosen (control_number TEXT, revision INTEGER)")
        query = (
            f"SELECT control_number, ({_REVISION.format('latest')}) FROM latest"
            f" WHERE trade_date < ?1 AND {_movable('?2')}"
        )
        chosen = 0
        self._database.execute("BEGIN")
        for rows in self._store.batches((query, (before, days))):
            chosen += self._database.executemany("INSERT INTO chosen VALUES (?, ?)", rows).rowcount
        self._database.execute("COMMIT")
        ((old,),) = self._rows("SELECT count(*) FROM latest WHERE trade_date < ?", before)
        return chosen, old

    def _delete(self, first: int) -> int:
        execute = self._database.execute
        with self._writing():
            unchanged = execute(
                "SELECT control_number FROM chosen WHERE rowid > ? AND rowid <= ?"
                f" AND revision = ({_REVISION.format('chosen')})",
                (first, first + _DELETED_AT_ONCE),
            ).fetchall()
            keys = (as_json(key for (key,) in unchanged),)
            execute(
                "INSERT OR REPLACE INTO pruned SELECT latest.control_number,"
                " coalesce(message.day, was.day), coalesce(message.sequence, was.sequence),"
                " latest.trade_date, lines.as_of, latest.live, lines.kind = 'row', lines.id"
                " FROM latest CROSS JOIN lines ON lines.id = latest.line_id"
                " LEFT JOIN lines AS message ON message.id = message_id"
                " LEFT JOIN pruned AS was ON was.control_number = latest.control_number"
                f" WHERE latest.control_number {_IN}",
                keys,
            )
            execute(f"DELETE FROM latest WHERE control_number {_IN}", keys)
            self._delete_lines(f"control_number {_IN}", *keys)
        return len(unchanged)

    def _delete_outdated(self, trade_date: str, days: str, last_id: int) -> None:
        query = f"SELECT id FROM lines WHERE trade_date = ? AND {_OUTDATED} AND id <= ? LIMIT ?"
        while rows := self._rows(query, trade_date, days, last_id, _DELETED_AT_ONCE):
            with self._writing():
                self._delete_lines(f"id {_IN}", as_json(line_id for (line_id,) in rows))

    def _delete_lines(self, condition: str, value: str) -> None:
        """The highest id stays taken, since the archive and the change log may hold it."""
        last_id = self._database.execute(_LAST_ID).fetchone()
        self._database.execute(f"DELETE FROM lines WHERE {condition}", (value,))
        self._database.execute(
            "INSERT OR IGNORE INTO lines (id, kind, line) VALUES (?, 'pruned', '')", last_id
        )

    def _trim_change_log(self) -> None:
        """The last change stays, since the next cursor follows it."""
        query = (
            "SELECT cursor FROM change_log LEFT JOIN lines ON id = line_id"
            " WHERE control_number IS NULL AND cursor > ? AND cursor < ? ORDER BY 1 LIMIT ?"
        )
        after, last = 0, self._store.last_cursor()
        while cursors := [each for (each,) in self._rows(query, after, last, _LOGGED_AT_ONCE)]:
            with self._writing():
                self._database.execute(
                    f"DELETE FROM change_log WHERE cursor {_IN}", (as_json(cursors),)
                )
            after = cursors[-1]

    def _save(self, name: str, value: Any) -> None:
        with self._writing():
            text = msgspec.json.encode(value).decode()
            self._database.execute("INSERT OR REPLACE INTO progress VALUES (?, ?)", (name, text))
        if name == PRUNED:
            self._held = value

    @contextmanager
    def _writing(self) -> Iterator[None]:
        self._database.execute("BEGIN IMMEDIATE")
        started = time.monotonic()
        with self._database:
            held = self._database.execute("SELECT value FROM progress WHERE name = ?", (PRUNED,))
            if next((msgspec.json.decode(v, type=Pruning) for (v,) in held), None) != self._held:
                raise ArchiveError(f"Another prune of {self._store.path} has begun: let it finish.")
            yield
        if self._store.has_writer():  # SQLite keeps no queue, so a waiting writer needs a pause
            time.sleep(2 * (time.monotonic() - started))

    def _rows(self, query: str, *values: object) -> list[Any]:
        return list(chain.from_iterable(self._store.batches((query, values))))


def _movable(days: str) -> str:
    return (
        "NOT EXISTS (SELECT 1 FROM lines AS own WHERE own.control_number = latest.control_number"
        f" AND own.day IS NOT NULL AND own.day NOT IN (SELECT value FROM json_each({days})))"
    )
