"""Opens and migrates the SQLite files: the feed store, the gateway's store and the spool."""

import sqlite3
from collections.abc import Iterable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import msgspec

OLDEST = (3, 34)  # RHEL 9's, on which .ci/run tests the stores


def as_json(values: Iterable[int | str]) -> str:
    """Return a parameter for `json_each`."""
    return msgspec.json.encode(list(values)).decode()


def require_sqlite(failure: type[Exception]) -> None:
    """Raise `failure` now, and not at the first statement that this library cannot run."""
    if sqlite3.sqlite_version_info < OLDEST:
        fault = "is too old"
    elif not _has_json():
        fault = "was built without its JSON functions"
    else:
        return
    raise failure(
        f"This Python's SQLite, {sqlite3.sqlite_version}, {fault}: use a Python that has "
        f"SQLite {OLDEST[0]}.{OLDEST[1]} or later, with JSON."
    )


def _has_json() -> bool:
    with closing(sqlite3.connect(":memory:")) as probe:
        try:
            probe.execute("SELECT json_valid('1')")
        except sqlite3.OperationalError:
            return False
    return True


def connect(path: Path, mode: str, **options: Any) -> sqlite3.Connection:
    """Open with no implicit transactions, for any one thread at a time. `mode` is SQLite's."""
    uri = f"{path.resolve().as_uri()}?mode={mode}"
    connection: sqlite3.Connection = sqlite3.connect(
        uri, uri=True, isolation_level=None, check_same_thread=False, **options
    )
    return connection


def format_of(connection: sqlite3.Connection, application_id: int) -> int | None:
    """The number of migrations that the file has had, or None if it is another program's."""
    owner, version, tables = connection.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master)"
        " FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    return None if owner != application_id and (owner or version or tables) else int(version)


def make_durable(connection: sqlite3.Connection) -> bool:
    """Sync every commit. Return whether the disk allows a write-ahead log."""
    (journal,) = connection.execute("PRAGMA journal_mode = WAL").fetchone()
    connection.execute("PRAGMA synchronous = FULL")
    connection.execute("PRAGMA fullfsync = ON")  # on macOS, fsync stops at the drive's cache
    return bool(journal == "wal")


def migrate(connection: sqlite3.Connection, application_id: int, scripts: Sequence[str]) -> None:
    """Run the scripts that the file has not had. The caller keeps other writers out.

    It is one transaction, so that after a failure the earlier release can still use the file.
    """
    if due := scripts[format_of(connection, application_id) :]:
        marks = f"PRAGMA application_id = {application_id}; PRAGMA user_version = {len(scripts)}"
        connection.executescript("\n;".join(["BEGIN IMMEDIATE", *due, marks, "COMMIT"]))
