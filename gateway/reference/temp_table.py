"""A throwaway table on disk, for what must be remembered about millions of rows."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from feedhandler.support.sqlite_library import require_sqlite
from gateway.base.errors import GatewayError

_CACHE_KIB = 32_768


@contextmanager
def temp_table(path: Path, columns: str) -> Iterator[sqlite3.Connection]:
    """Open a private database with one table, `seen`, for use while `path` is read."""
    require_sqlite(GatewayError)
    try:
        # With no name, SQLite spills to an unlinked temporary file once its cache is full.
        # A generator may be resumed by any thread, though only by one at a time.
        with closing(sqlite3.connect("", check_same_thread=False)) as database:
            database.execute("PRAGMA journal_mode = OFF")
            database.execute(f"PRAGMA cache_size = -{_CACHE_KIB}")
            database.execute(f"CREATE TABLE seen ({columns}) WITHOUT ROWID")
            yield database
    except sqlite3.OperationalError as error:
        raise GatewayError(
            f"Reading {path} needs temporary space ({error}); free some, or set SQLITE_TMPDIR."
        ) from None
