"""Creates, opens and migrates the store's file."""

import os
import sqlite3
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from feedhandler.support.sqlite_library import (
    connect,
    format_of,
    make_durable,
    migrate,
    require_sqlite,
)
from gateway.base.errors import GatewayError
from gateway.store.schema import APPLICATION_ID, MIGRATIONS, OLDEST_READABLE

_WRITER_PRAGMAS = """
PRAGMA temp_store = MEMORY;
PRAGMA cache_size = -16384;
PRAGMA wal_autocheckpoint = 1536;  -- pages. A commit waits for it, so it is kept short
PRAGMA journal_size_limit = 67108864;
"""


def create(path: Path) -> None:
    """Make an empty store that only its owner can read. SQLite gives its log the same mode."""
    require_sqlite(GatewayError)
    os.close(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    open_for_writing(path).close()


def open_for_writing(path: Path, migrations: Sequence[str] = MIGRATIONS) -> sqlite3.Connection:
    """Open the store, and bring it up to date. The caller holds the site's lock."""
    connection, _ = _open(path, "rw", len(migrations))
    try:
        make_durable(connection)
        connection.executescript(_WRITER_PRAGMAS)
        migrate(connection, APPLICATION_ID, migrations)
    except sqlite3.Error as error:
        connection.close()  # which rolls the migrations back
        raise GatewayError(
            f"Cannot prepare the store {path} ({error}): check its disk, and try again."
        ) from error
    return connection


def open_for_reading(path: Path) -> sqlite3.Connection:
    connection, version = _open(path, "ro", len(MIGRATIONS))
    if version < OLDEST_READABLE:
        connection.close()
        raise GatewayError(f"The store {path} has an older format: `serve` once to upgrade it.")
    return connection


def damaged(path: Path, error: Exception) -> GatewayError:
    return GatewayError(f"The store {path} is damaged ({error}): restore it from a backup.")


def _open(path: Path, mode: str, newest: int) -> tuple[sqlite3.Connection, int]:
    require_sqlite(GatewayError)
    try:
        connection = connect(path, mode, cached_statements=256)
    except sqlite3.Error:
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
