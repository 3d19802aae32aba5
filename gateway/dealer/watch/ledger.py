"""What `watch` has read, set aside and said. It is a SQLite file beside the spool.

Reports reach the spool first. If the ledger then misses them, their rows are offered again, and the
spool knows them.
"""

import sqlite3
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from feedhandler.support import damage
from feedhandler.support.checked_connection import CheckedConnection
from feedhandler.support.checksum_file import ChecksumFile
from feedhandler.support.sqlite_library import connect, format_of, make_durable, migrate
from gateway.base.errors import GatewayError
from gateway.dealer.entries import digest

KEPT_SECONDS = 30 * 24 * 3600  # for what is known of a file that has gone

_NAME = "watch.db"
_APPLICATION_ID = int.from_bytes(b"RTDW")
_KEY_BYTES = len(digest(b""))
_ORIGINALS_TRIED = 3

# `user_version` counts those applied. Append one to change the format.
MIGRATIONS = (
    """
CREATE TABLE files (
    path TEXT PRIMARY KEY,
    signature TEXT,  -- its size and times, once all of it has been read
    first_key BLOB,
    read_at REAL NOT NULL,
    spooled BLOB NOT NULL,  -- the keys of its rows, one after another
    passed_over BLOB NOT NULL
);
CREATE INDEX files_by_first_key ON files (first_key, read_at);
CREATE TABLE aside (position INTEGER PRIMARY KEY, item BLOB NOT NULL);
CREATE TABLE said (digest BLOB PRIMARY KEY, at REAL NOT NULL) WITHOUT ROWID;
"""
    + damage.COMMITS_TABLE,
)

Keys = dict[bytes, bool]  # a file's rows in order, and whether each went from it to the spool


class Ledger:
    def __init__(self, connection: sqlite3.Connection, warn: Callable[[str], None]) -> None:
        self._connection, self._execute, self._warn = connection, connection.execute, warn

    @contextmanager
    def transaction(self) -> Iterator[None]:
        with self._connection:
            self._execute("BEGIN IMMEDIATE")
            yield

    def signatures(self) -> dict[str, str | None]:
        return dict(self._execute("SELECT path, signature FROM files"))

    def keys(self, path: Path, now: Collection[bytes]) -> tuple[Keys, str | None]:
        """Return what is known of a file's rows, and the other file from which it is, if any.

        A copy, a renamed file and a cumulative export have every row of another. A file of one row
        is left for the spool to judge, since it may go back to a trade's earlier terms.
        """
        columns = "SELECT path, spooled, passed_over FROM files WHERE"
        rows = self._execute(f"{columns} path = ?", (str(path),)).fetchall()
        own = _unpacked(*rows[0][1:]) if rows else {}
        if now and (first := next(iter(now))) not in own:
            query = f"{columns} first_key = ? ORDER BY read_at DESC LIMIT {_ORIGINALS_TRIED}"
            for other, *packed in self._execute(query, (first,)).fetchall():
                if len(keys := _unpacked(*packed)) > 1 and keys.keys() <= set(now):
                    return own | keys, other
        return own, None

    def save_file(self, path: Path, signature: str | None, keys: Keys) -> None:
        packed = (b"".join(key for key in keys if keys[key] is side) for side in (True, False))
        self._execute(
            "INSERT OR REPLACE INTO files VALUES (?, ?, ?, ?, ?, ?)",
            (str(path), signature, next(iter(keys), None), time.time(), *packed),
        )

    def save_signature(self, path: Path, signature: str | None) -> None:
        """For a file that could not be read, whose rows are still known."""
        self._execute(
            "INSERT INTO files VALUES (?1, ?2, NULL, ?3, x'', x'')"
            " ON CONFLICT (path) DO UPDATE SET signature = ?2",
            (str(path), signature, time.time()),
        )

    def aside(self) -> list[tuple[int, bytes]]:
        return self._execute("SELECT position, item FROM aside ORDER BY position").fetchall()

    def save_aside(self, position: int, item: bytes | None) -> None:
        if item is None:
            self._execute("DELETE FROM aside WHERE position = ?", (position,))
        else:
            self._execute("INSERT OR REPLACE INTO aside VALUES (?, ?)", (position, item))

    def has_said(self, name: bytes) -> bool:
        return bool(self._execute("SELECT 1 FROM said WHERE digest = ?", (name,)).fetchall())

    def mark_said(self, name: bytes) -> None:
        self._execute("INSERT OR IGNORE INTO said VALUES (?, ?)", (name, time.time()))

    def say_once(self, text: str, gist: str | None = None) -> None:
        """Texts with the same `gist` count as one."""
        if not self.has_said(name := digest((gist or text).encode())):
            self._warn(text)
            self.mark_said(name)

    def prune(self, present: Iterable[str]) -> None:
        limit = (time.time() - KEPT_SECONDS,)
        old = {path for (path,) in self._execute("SELECT path FROM files WHERE read_at < ?", limit)}
        with self.transaction():
            for path in old.difference(present):
                self._execute("DELETE FROM files WHERE path = ?", (path,))
            self._execute("DELETE FROM said WHERE at < ?", limit)


def _unpacked(spooled: bytes, passed_over: bytes) -> Keys:
    return {
        packed[at : at + _KEY_BYTES]: side
        for packed, side in ((passed_over, False), (spooled, True))
        for at in range(0, len(packed), _KEY_BYTES)
    }


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.DatabaseError as error:
        if not damage.is_damage(error):
            raise
        raise GatewayError(
            f"{path} is damaged ({error}): take the files that have been reported out of the "
            f"watched folder, delete {_NAME} and {_NAME}-*, and start `watch` again."
        ) from None


def read_aside(spool_folder: Path) -> list[bytes]:
    if not (path := spool_folder / _NAME).exists():
        _require_not_lost(path)
        return []
    with _explained(path):
        damage.check_before_opening(path)
        with closing(connect(path, "ro")) as connection:
            damage.check(connection, path, damage.SMALL_BYTES)
            query = "SELECT item FROM aside ORDER BY position"
            rows = connection.execute(query) if format_of(connection, _APPLICATION_ID) else ()
            return [item for (item,) in rows]


def _require_not_lost(path: Path) -> None:
    with _explained(path):
        if ChecksumFile(path).path.exists():
            raise damage.Damaged("it is missing")


@contextmanager
def open_ledger(spool_folder: Path, warn: Callable[[str], None]) -> Iterator[Ledger]:
    """The caller is the spool's one all-day sender, which keeps other writers out."""
    path = spool_folder / _NAME
    if not path.exists():
        _require_not_lost(path)
        path.touch(0o600)
    with _explained(path):
        damage.check_before_writing(path)
    with closing(connect(path, "rw", factory=CheckedConnection)) as connection:
        assert isinstance(connection, CheckedConnection)
        version = format_of(connection, _APPLICATION_ID)
        if version is None or version > len(MIGRATIONS):
            raise GatewayError(f"{path} is from a later release: upgrade rtrs-gateway.")
        make_durable(connection)
        migrate(connection, _APPLICATION_ID, MIGRATIONS)
        connection.keep_checksums(path)
        try:
            yield Ledger(connection, warn)
        except sqlite3.DatabaseError:
            with _explained(path):  # or else it is the spool's
                damage.check(connection, path)
            raise
