"""Opening a store: its lock, its format, and SQLite's failures as sentences."""

import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from itertools import chain, count
from pathlib import Path
from typing import Any

from feedhandler.store.schema import APPLICATION_ID, CUSIP_INDEX, MIGRATIONS, TABLES
from feedhandler.support import damage, wal
from feedhandler.support.checked_connection import CheckedConnection
from feedhandler.support.checksum_file import ENDING
from feedhandler.support.errors import FeedHandlerError
from feedhandler.support.sqlite_library import (
    connect,
    format_of,
    make_durable,
    migrate,
    require_sqlite,
)

_CACHE_KIB = 32 * 1024
_SORTING_KIB = 4 * 1024
_WAL_KEPT_BYTES = 64 * 2**20
_BUSY_SECONDS = 30
_LOCK_SECONDS = 0.25  # `status` takes the lock for a moment, to see whether a writer has it
BATCH_ROWS = 2000  # in one statement, of which SQLite allows 32,766 values
_FEW_ROWS = 50
_STEPS_A_LINE = 22  # about how many instructions SQLite runs to upgrade one line
_STEPS_A_REPORT = 20_000

OnUpgrade = Callable[[float], None]  # is given 0 at the start, and then the share that is done


class StoreError(FeedHandlerError):
    """For whoever runs the machine: the store is missing, in use, damaged or out of room."""


def damaged(path: Path, detail: str) -> StoreError:
    return StoreError(
        f"The store {path} is damaged ({detail}): move it and {path.name}-* away, and then "
        "restore a copy, or make it anew with sync --since or rebuild."
    )


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn the failures that a person can cure into `StoreError`."""
    try:
        yield
    except (sqlite3.ProgrammingError, sqlite3.IntegrityError):
        raise
    except sqlite3.DatabaseError as error:
        match getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF:
            case sqlite3.SQLITE_NOTADB:
                raise _foreign(path) from error
            case sqlite3.SQLITE_CORRUPT | sqlite3.SQLITE_ERROR:
                raise damaged(path, str(error)) from error
            case sqlite3.SQLITE_INTERRUPT:  # sqlite3 drops what a progress handler raises
                raise KeyboardInterrupt from None
            case sqlite3.SQLITE_FULL:
                cure = "make room on its disk, and in the temporary folder"
            case sqlite3.SQLITE_BUSY | sqlite3.SQLITE_LOCKED:
                cure = "stop the other program that is writing to it"
            case sqlite3.SQLITE_IOERR:
                cure = "check that its disk works and has room"
            case _:
                cure = "check that its folder exists, and that you may write there"
        raise StoreError(f"Cannot use the store {path} ({error}): {cure}.") from error


def insert_rows(
    database: sqlite3.Connection, into: str, rows: Sequence[tuple[object, ...]]
) -> None:
    """Add new rows to a table, many to a statement, which is quicker than `executemany`."""
    if not rows:
        return
    # OR FAIL spares SQLite a journal for each statement. A failure ends the transaction.
    statement = f"INSERT OR FAIL INTO {into}"
    one = f"({','.join('?' * len(rows[0]))})"
    size = BATCH_ROWS if len(rows) == BATCH_ROWS else _FEW_ROWS
    many = f"{statement} VALUES {','.join([one] * size)}"
    whole = len(rows) - len(rows) % size
    for start in range(0, whole, size):
        database.execute(many, tuple(chain.from_iterable(rows[start : start + size])))
    database.executemany(f"{statement} VALUES {one}", rows[whole:])


def is_part_of(store: Path, path: Path) -> bool:
    """Tell whether `path` is the store, or one of the files that are kept beside it."""
    return any(
        path.resolve() == Path(f"{store.resolve()}{end}")
        for end in ("", "-wal", "-shm", ENDING, damage.FINDING, ".lock")
    )


def open_for_reading(path: Path, stack: ExitStack) -> sqlite3.Connection:
    if not path.is_file():
        raise StoreError(f"There is no store at {path}: make one with rtrs-feed sync or rebuild.")
    damage.check_before_opening(path)
    try:
        database = _connect(path, "ro", stack)  # "rw" would remove the log's files as it closed
        damage.check(database, path, damage.SMALL_BYTES)
        version = _format(path, database)
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode & 0xFF not in (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY):
            raise
        raise StoreError(
            f"Cannot read the store {path} ({error}): check that you may read it and its -wal and "
            "-shm files, and if those are missing, have its owner run rtrs-feed status on it."
        ) from error
    if not version:
        raise StoreError(
            f"The store {path} is still empty: run rtrs-feed sync or rebuild on it first."
        )
    return database


def open_for_writing(
    path: Path, stack: ExitStack, on_upgrade: OnUpgrade | None
) -> sqlite3.Connection:
    require_sqlite(StoreError)
    if is_old := path.is_file():
        damage.check_before_writing(path)
    database = _connect(path, "rwc", stack)
    assert isinstance(database, CheckedConnection)
    _format(path, database)  # before anything is written in, or beside, a file that is not ours
    _lock(path, stack)
    version = _format(path, database)
    if not is_old and not version:  # they are those of a store that was deleted
        for ending in (ENDING, damage.FINDING):
            wal.beside(path, ending).unlink(missing_ok=True)
    if not make_durable(database):
        raise StoreError(f"The disk of {path} cannot share a store safely: use a local disk.")
    stack.enter_context(_keeping_log_files(path, database))
    database.execute(f"PRAGMA journal_size_limit = {_WAL_KEPT_BYTES}")
    if on_upgrade and 0 < version < len(MIGRATIONS):
        _report_progress(database, on_upgrade)
    with sorting(database):
        migrate(database, APPLICATION_ID, [";".join(statements) for statements in MIGRATIONS])
        database.keep_checksums(path, TABLES)
        database.execute(CUSIP_INDEX)  # a bulk load may have been stopped without it
    database.set_progress_handler(None, 0)
    return database


@contextmanager
def sorting(database: sqlite3.Connection) -> Iterator[None]:
    """Build an index with a second thread. Each thread sorts a piece of the cache's size."""
    database.executescript(f"PRAGMA threads = 1; PRAGMA cache_size = -{_SORTING_KIB}")
    yield
    database.execute(f"PRAGMA cache_size = -{_CACHE_KIB}")


def _report_progress(database: sqlite3.Connection, on_upgrade: OnUpgrade) -> None:
    (lines,) = database.execute("SELECT coalesce(max(id), 1) FROM lines").fetchone()
    steps = count(_STEPS_A_REPORT, _STEPS_A_REPORT)
    on_upgrade(0)
    database.set_progress_handler(
        lambda: on_upgrade(min(next(steps) / (lines * _STEPS_A_LINE), 0.99)), _STEPS_A_REPORT
    )


class _Reading(sqlite3.Connection):
    """Waits while a starting writer rebuilds the log's index, which a read-only user cannot do.

    SQLite's own timeout does not cover the moment before that writer takes its lock.
    """

    def execute(self, sql: str, parameters: Any = (), /) -> sqlite3.Cursor:
        deadline = time.monotonic() + _BUSY_SECONDS
        while True:
            try:
                return super().execute(sql, parameters)
            except sqlite3.OperationalError as error:
                code = getattr(error, "sqlite_errorcode", None)
                if code != sqlite3.SQLITE_READONLY_RECOVERY or time.monotonic() > deadline:
                    raise
            time.sleep(0.01)


def _connect(path: Path, mode: str, stack: ExitStack) -> sqlite3.Connection:
    require_sqlite(StoreError)
    factory = _Reading if mode == "ro" else CheckedConnection
    database = connect(path, mode, factory=factory, timeout=_BUSY_SECONDS)
    stack.callback(database.close)
    database.execute(f"PRAGMA cache_size = -{_CACHE_KIB}")
    return database


@contextmanager
def _keeping_log_files(path: Path, writer: sqlite3.Connection) -> Iterator[None]:
    """Close the writer, but leave the -wal and -shm files, which a read-only user cannot make.

    The last connection to close removes them unless it is read-only, so such a one closes last.
    Leaving WAL mode instead would let any long read keep the next writer from starting.
    """
    with ExitStack() as stack:
        _format(path, _connect(path, "ro", stack))  # it joins the log at its first read
        with closing(writer):
            yield


def _lock(path: Path, stack: ExitStack) -> None:
    """Hold a transaction on an empty database, which ends with its process.

    Release 0.1.0 locks a store this way. A file lock is another kind, and would not keep it out.
    """
    lock = connect(Path(f"{path.resolve()}.lock"), "rwc", timeout=_LOCK_SECONDS)
    stack.callback(lock.close)
    try:
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
            raise
        raise StoreError(
            f"The store {path} is in use by another writer: stop that sync or rebuild first."
        ) from None


def _format(path: Path, database: sqlite3.Connection) -> int:
    if (version := format_of(database, APPLICATION_ID)) is None:
        raise _foreign(path)
    if version > len(MIGRATIONS):
        raise StoreError(
            f"The store {path} has a newer format ({version}) than this rtrs-feed reads "
            f"({len(MIGRATIONS)}): upgrade rtrs-gateway."
        )
    return version


def _foreign(path: Path) -> StoreError:
    return StoreError(
        f"{path} is not a feed store, or is damaged: check the path, or name a new file."
    )
