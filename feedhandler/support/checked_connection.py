"""A writing connection that keeps the checksums by which damage.py judges its file."""

import os
import sqlite3
from array import array
from collections.abc import Set as AbstractSet
from contextlib import ExitStack, suppress
from pathlib import Path
from threading import Event, Thread
from typing import Any, Literal

from feedhandler.support import disk, wal
from feedhandler.support.checksum_file import ChecksumFile, Mark, update
from feedhandler.support.damage import (
    FINDING,
    Damaged,
    SystemFault,
    checksum_of,
    checksums_in,
    explains,
    finding_in,
    is_damage,
    keep_checking,
    leave_finding,
    page_bytes_of,
    state_of,
)

_BEGIN = "BEGIN IMMEDIATE"
_WRITES = ("INSERT", "UPDATE", "DELETE", "REPLACE", "CREATE INDEX", "DROP INDEX")


class CheckedConnection(sqlite3.Connection):
    """Write after `BEGIN IMMEDIATE`, or by one `execute` that stands alone, and never by a script.

    The checksums are written under SQLite's write lock, so any number of these may share a file.
    """

    _file: ChecksumFile | None = None
    _checker: Thread | None = None
    _data_version: object = None
    _changes: tuple[int, int] | None = None  # when the transaction began

    def keep_checksums(self, path: Path, own_tables: AbstractSet[str] | None = None) -> None:
        """Call this once the file has been migrated, and has its write-ahead log.

        With `own_tables`, none are kept while the file has any other table. Its owner may write
        that when we are not looking, which could not be told from damage.
        """
        self._own_tables = own_tables
        has_log = super().execute("PRAGMA journal_mode").fetchone() == ("wal",)
        if has_log and state_of(self).commits:  # an early format does not count them
            _sync_log(path)
            self._path, self._page_bytes, self._stack = (
                path.resolve(),
                page_bytes_of(self),
                ExitStack(),
            )
            self._index = self._stack.enter_context(wal.reading(wal.beside(path, "-shm")))
            self._file = ChecksumFile(self._path)
            self._finding_path = str(wal.beside(self._path, FINDING))
            self._record_between_transactions(mends=True)
            self._closed = Event()
            self._checker = Thread(
                target=keep_checking, args=(self._path, self._closed), daemon=True
            )
            self._checker.start()

    def execute(self, sql: str, parameters: Any = (), /) -> sqlite3.Cursor:
        if self.in_transaction:
            if sql == "COMMIT":
                self.commit()
                return self.cursor()
        elif self._file and sql == _BEGIN:
            return self._begin()
        elif self._file and sql.startswith(_WRITES):
            with self:
                self._begin()
                return self.execute(sql, parameters)
        try:
            return super().execute(sql, parameters)
        except sqlite3.DatabaseError as error:
            if self._file and is_damage(error):
                leave_finding(self._path, error)
            raise

    def commit(self) -> None:
        before, self._changes = self._changes, None
        if has_changed := self.in_transaction and before not in (None, self._count_changes()):
            super().execute("UPDATE commits SET count = count + 1, stamp = random()")
        super().commit()
        if has_changed:
            self._record_between_transactions()

    def rollback(self) -> None:
        self._changes = None
        super().rollback()

    def __exit__(self, kind: object, *exception: object) -> Literal[False]:
        try:
            if kind is None:
                self.commit()
        finally:
            self.rollback()
        return False

    def close(self) -> None:
        """Leave the database whole without its log, unless a reader or a full disk prevents it."""
        if self._checker:  # whose connection would keep the log
            self._closed.set()
            self._checker.join()
        if self._file:
            with self._stack, suppress(sqlite3.Error):
                self.rollback()
                super().execute("PRAGMA busy_timeout = 0")
                self._record_between_transactions()
                super().execute("PRAGMA wal_checkpoint(TRUNCATE)")
                self._record_between_transactions()
            self._file = None
        super().close()

    def _begin(self) -> sqlite3.Cursor:
        if os.access(self._finding_path, os.F_OK) and (finding := finding_in(self._path)):
            raise Damaged(finding)
        cursor = super().execute(_BEGIN)
        version = super().execute("PRAGMA data_version").fetchone()
        if version != self._data_version:  # our first write may start the log again
            self._record()
        self._data_version, self._changes = version, self._count_changes()
        return cursor

    def _count_changes(self) -> tuple[int, int]:
        return self.total_changes, super().execute("PRAGMA schema_version").fetchone()[0]

    def _record_between_transactions(self, *, mends: bool = False) -> None:
        with suppress(sqlite3.OperationalError):  # the next to write will do it
            super().execute(_BEGIN)
            try:
                self._record(mends=mends)
            finally:
                super().rollback()

    def _record(self, *, mends: bool = False) -> None:
        """A commit stands even if this cannot be written. The checksums are then only behind."""
        assert self._file
        end, _ = wal.committed(self._index)
        now = Mark(state_of(self), end if end.frames else wal.Position())
        with suppress(OSError):
            if self._has_other_tables():
                self._file.path.unlink(missing_ok=True)
                return
            if mends and not self._file.load()[2]:
                self._file.compact()
            if (last := self._file.last()) == now:
                return
            goes_on = last is not None and last.position.salt == now.position.salt
            start = last.position if last and goes_on else wal.Position(now.position.salt)
            written, commits = self._written(start, now.position)
            is_whole = start.frames + len(written) // 2 == now.position.frames
            if last and is_whole and explains(last, now.state, start.salt, commits):
                # Synced once for each log, so that after a power cut the log explains the rest.
                self._file.append(written, now, sync=not goes_on)
                return
            self._file.path.unlink(missing_ok=True)
            checksums = array(
                "I", checksums_in(self._path, self._page_bytes, range(now.state.pages))
            )
            written, _ = self._written(wal.Position(now.position.salt), now.position)
            update(checksums, now.state.pages, written)
            self._file.replace(checksums, now)

    def _has_other_tables(self) -> bool:
        if self._own_tables is None:
            return False
        query = "SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT GLOB 'sqlite_*'"
        return not {name for (name,) in super().execute(query)} <= self._own_tables

    def _written(self, start: wal.Position, end: wal.Position) -> "tuple[array[int], int]":
        written, commits = array("I"), 0
        for page, commit, content in wal.frames(self._path, self._page_bytes, start, end.frames):
            written.extend((page, checksum_of(page, content)))
            commits += commit
        return written, commits


def _sync_log(path: Path) -> None:
    """A killed writer's last commit may be in memory alone. Sync it before it is counted."""
    log = wal.beside(path, "-wal")
    try:
        if log.exists() and log.stat().st_size:
            disk.sync(log)
    except OSError as error:
        raise SystemFault(f"{log.name} cannot be synced: {error.strerror}") from None
