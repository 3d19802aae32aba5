"""Creates, opens and migrates the store's file."""

import math
import os
import sqlite3
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path

import msgspec

from feedhandler.support import damage
from feedhandler.support.checked_connection import CheckedConnection
from feedhandler.support.sqlite_library import (
    connect,
    format_of,
    make_durable,
    migrate,
    require_sqlite,
)
from gateway.base.errors import GatewayError
from gateway.store import recovery
from gateway.store.batch_log import BatchLog, Tail, has_writer, read_head
from gateway.store.rows import is_storage_fault
from gateway.store.schema import APPLICATION_ID, MIGRATIONS, OLDEST_READABLE
from gateway.store.state import BATCH, counter
from gateway.store.writer import Store

_WAIT_SECONDS = 30  # for a writer to commit, or to end
_POLL_SECONDS = 0.005

_WRITER_PRAGMAS = """
PRAGMA temp_store = MEMORY;
PRAGMA cache_size = -16384;
PRAGMA journal_size_limit = 67108864;
"""


def create(path: Path) -> None:
    """Make an empty store that only its owner can read. SQLite gives its log the same mode."""
    require_sqlite(GatewayError)
    os.close(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    open_for_writing(path).close()


def open_for_writing(
    path: Path,
    migrations: Sequence[str] = MIGRATIONS,
    checked_bytes: int = damage.CHECKED_AT_START_BYTES,
) -> sqlite3.Connection:
    """Open the store, and bring it up to date. The caller holds the site's lock."""
    connection, _ = _open(path, "rw", len(migrations), checked_bytes)
    assert isinstance(connection, CheckedConnection)
    try:
        make_durable(connection)
        connection.executescript(_WRITER_PRAGMAS)
        migrate(connection, APPLICATION_ID, migrations)
        connection.keep_checksums(path)
    except sqlite3.Error as error:
        connection.close()  # which rolls the migrations back
        raise GatewayError(
            f"Cannot prepare the store {path} ({error}): check its disk, and try again."
        ) from error
    return connection


def open_store(
    path: Path, cut_at: int | None = None, checked_bytes: int = damage.CHECKED_AT_START_BYTES
) -> Store:
    """Open the store's writer, with all that was acknowledged. `cut_at` is `recovery.recover`'s."""
    with ExitStack() as stack:
        try:
            # To close a connection that can write is to copy the write-ahead log, damaged or not.
            with closing(_open(path, "ro", len(MIGRATIONS))[0]) as reader:
                batches = stack.enter_context(closing(BatchLog(path, _WAIT_SECONDS)))
                if (tail := Tail.read(path)).head.checkpointed:
                    recovery.check_write_ahead_log(path, counter(reader, BATCH), tail)
            connection = open_for_writing(path, checked_bytes=checked_bytes)
            store = Store(stack.enter_context(closing(connection)), batches)
            recovery.recover(store, batches, path, tail, cut_at)
        except TimeoutError:
            raise GatewayError(f"Another process is writing {path}: stop it.") from None
        except (OSError, sqlite3.DatabaseError, msgspec.DecodeError, ValueError) as error:
            if isinstance(error, OSError | sqlite3.OperationalError) and is_storage_fault(error):
                raise GatewayError(
                    f"Cannot prepare the store {path} ({error}): check its disk, and run as its "
                    "owner."
                ) from None
            raise damaged(path, error) from None
        stack.pop_all()
    return store


def open_for_reading(path: Path, checked_bytes: int = damage.SMALL_BYTES) -> sqlite3.Connection:
    """The connection sees all that has been acknowledged so far, even if the site was killed."""
    with ExitStack() as stack:
        connection = stack.enter_context(closing(open_as_committed(path)))
        try:
            _await_commit(connection, path)
            if checked_bytes:
                check_pages(connection, path, checked_bytes)
        except (OSError, sqlite3.OperationalError) as error:
            raise GatewayError(f"Cannot read the store {path} ({error}): check its disk.") from None
        except sqlite3.DatabaseError as error:
            raise damaged(path, error) from None
        stack.pop_all()
    return connection


def _await_commit(connection: sqlite3.Connection, path: Path) -> None:
    logged, give_up_at = read_head(path).logged, time.monotonic() + _WAIT_SECONDS
    while has_writer(path):
        if not logged or counter(connection, BATCH) >= logged:
            return
        if time.monotonic() > give_up_at:
            raise GatewayError(
                f"The gateway cannot commit its latest reports to {path}: check its disk."
            )
        time.sleep(_POLL_SECONDS)
    if (tail := Tail.read(path)).last and (last := counter(connection, BATCH)) < tail.last:
        recovery.check_write_ahead_log(path, last, tail)
        recovery.check_batch_log(path, last, tail)  # a reader cannot ask the cluster
        open_store(path).close()


def open_as_committed(path: Path) -> sqlite3.Connection:
    """The connection may lack batches that are in the batch log alone."""
    connection, version = _open(path, "ro", len(MIGRATIONS))
    if version < OLDEST_READABLE:
        connection.close()
        raise GatewayError(f"The store {path} has an older format: `serve` once to upgrade it.")
    return connection


def check_pages(connection: sqlite3.Connection, path: Path, most_bytes: float = math.inf) -> bool:
    """Raise `sqlite3.DatabaseError` at damage, or return whether the pages were compared."""
    return damage.check(connection, path, most_bytes, may_be_behind=_has_batch_log(path))


def _has_batch_log(path: Path) -> bool:
    """The log knows of lost commits, and mends them."""
    return read_head(path).logged > 0


def damaged(path: Path, error: Exception) -> GatewayError:
    return GatewayError(f"The store {path} is damaged ({error}): restore it from a backup.")


def _open(
    path: Path, mode: str, newest: int, checked_bytes: int = 0
) -> tuple[sqlite3.Connection, int]:
    require_sqlite(GatewayError)
    has_batch_log = _has_batch_log(path)
    try:
        if mode != "ro":
            damage.check_before_writing(path, checked_bytes, may_be_behind=has_batch_log)
        elif not has_batch_log:
            damage.check_before_opening(path)
        factory = sqlite3.Connection if mode == "ro" else CheckedConnection
        connection = connect(path, mode, factory=factory, cached_statements=256)
    except sqlite3.Error as error:
        if damage.is_damage(error):
            raise damaged(path, error) from None
        raise GatewayError(
            f"Cannot open the store {path}: check that it exists, and run as its owner."
        ) from None
    try:
        (application,) = connection.execute("PRAGMA application_id").fetchone()
        version = format_of(connection, APPLICATION_ID)
        if version is None or not application:  # `create` marks it, so an empty file is no store
            raise sqlite3.DatabaseError("it is not a gateway's store")
    except sqlite3.Error as error:
        connection.close()
        if isinstance(error, sqlite3.OperationalError):
            raise GatewayError(f"Cannot read the store {path} ({error}): check its disk.") from None
        raise damaged(path, error) from None
    if version > newest:
        connection.close()
        raise GatewayError(
            f"The store {path} has format {version}, and this release reads up to {newest}: "
            "upgrade rtrs-gateway."
        )
    return connection, version
