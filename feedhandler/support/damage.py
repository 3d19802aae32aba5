"""Finds lost commits and altered pages in a SQLite file, neither of which SQLite notices.

It takes a bad frame in its write-ahead log for a torn write, and drops every commit from there on.
And it has no checksums of pages, so an altered digit passes `integrity_check`. Checksums of rows
would leave out the indexes and counters, and those inside pages would break other programs.

So each commit counts itself in the table `commits`. Before it is acknowledged, the pages that it
wrote are read back from the log, and their checksums go to a file beside the database, with the
count. A database that is behind that count has lost commits. One that is ahead of it by more than
its log explains, or that another program has given an index, has outdated checksums: nothing is
judged by those, and the next writer makes them anew.
"""

import errno
import math
import sqlite3
from array import array
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from threading import Event
from typing import Any, NamedTuple
from zlib import crc32

from feedhandler.support import disk, wal
from feedhandler.support.checksum_file import UNKNOWN, ChecksumFile, Mark, State
from feedhandler.support.sqlite_library import connect

# Part of each store's second format, so never to be edited.
COMMITS_TABLE = """
CREATE TABLE commits (count INTEGER NOT NULL, stamp INTEGER NOT NULL);
INSERT INTO commits VALUES (1, 0);
"""

FINDING = "-damaged"
CHECKED_AT_START_BYTES = 2**30  # about a second. A larger file is left to `keep_checking`
_BACKGROUND_BYTES_A_SECOND = 8 * 2**20
SMALL_BYTES = 64 * 2**20
_BETWEEN_PASSES_SECONDS = 20
_PAGES_AT_ONCE = 256
_BUSY_SECONDS = 30
_TRIES = 5
_BAD_BLOCK = ("EIO", "EBADMSG", "EUCLEAN")
_PRAGMAS = ("page_count", "schema_version", "user_version", "application_id")


class Damaged(sqlite3.DatabaseError):
    sqlite_errorcode = sqlite3.SQLITE_CORRUPT


class SystemFault(sqlite3.OperationalError):
    """It says nothing of the file: the process may have run out of descriptors, for one."""

    sqlite_errorcode = sqlite3.SQLITE_IOERR


def is_damage(error: BaseException) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def check_before_opening(path: Path) -> None:
    """For a file that has no checksums yet, as those of release 0.1.0."""
    with _readable():
        if not ChecksumFile(path).last() and wal.drops_commits(path):
            raise Damaged(f"commits are lost from {path.name}-wal")


def check_before_writing(
    path: Path, most_bytes: float = CHECKED_AT_START_BYTES, *, may_be_behind: bool = False
) -> None:
    """Call this before connecting, since closing would then move a bad log into the file."""
    if not may_be_behind:
        check_before_opening(path)
    with closing(connect(path, "ro", timeout=_BUSY_SECONDS)) as connection, _readable():
        is_compared = check(connection, path, most_bytes, may_be_behind=may_be_behind)
        if not is_compared and path.stat().st_size <= min(most_bytes, SMALL_BYTES):
            (verdict,) = connection.execute("PRAGMA integrity_check(1)").fetchone()
            if verdict != "ok":
                raise Damaged(verdict.splitlines()[-1])
    if most_bytes:
        wal.beside(path, FINDING).unlink(missing_ok=True)  # the file has been replaced


def check(
    connection: sqlite3.Connection,
    path: Path,
    most_bytes: float = math.inf,
    *,
    may_be_behind: bool = False,
) -> bool:
    """Raise `Damaged`, or return whether the pages were compared with their checksums.

    Call it outside a transaction, since an old snapshot would seem to have lost commits.
    """
    with _readable():
        if not may_be_behind:
            _check_commits(connection, path)
        if path.stat().st_size <= most_bytes or (most_bytes and finding_in(path)):
            for _ in range(_TRIES):  # a busy writer's checksums may get ahead of a snapshot
                with _snapshot(connection):
                    if expected := _expected(connection, path):
                        _refuse(path, _differing(path, expected, range(len(expected.checksums))))
                        return True
    return False


def keep_checking(path: Path, stop: Event) -> None:
    """Read the file again and again, at a bounded rate."""
    while not stop.wait(_BETWEEN_PASSES_SECONDS):
        try:
            check_slowly(path, lambda size: stop.wait(size / _BACKGROUND_BYTES_A_SECOND))
        except sqlite3.Error as error:
            if is_damage(error):
                leave_finding(path, error)
                return


def leave_finding(path: Path, error: Exception) -> None:
    """The file's writers stop at it, and the next to open the file checks all of it."""
    with suppress(OSError), disk.replacing(wal.beside(path, FINDING)) as file:
        file.write(str(error).encode())


def finding_in(path: Path) -> str | None:
    with suppress(OSError):
        return wal.beside(path, FINDING).read_text(errors="replace") or "it fails its checksums"
    return None


def check_slowly(path: Path, pause: Callable[[int], bool]) -> None:
    """Hold no snapshot while reading, since the log would grow. `pause` may end it."""
    with closing(connect(path, "ro", timeout=_BUSY_SECONDS)) as connection, _readable():
        with _snapshot(connection):
            before = _expected(connection, path)
        if not before:
            return
        suspects = list(_differing(path, before, range(len(before.checksums)), pause))
        with _snapshot(connection):  # most of them have only been written meanwhile
            if suspects and (now := _expected(connection, path)):
                for at in suspects:
                    if now.checksums[at : at + 1] == before.checksums[at : at + 1]:
                        _refuse(path, _differing(path, now, range(at, at + 1)))


@contextmanager
def _readable() -> Iterator[None]:
    try:
        yield
    except (PermissionError, FileNotFoundError):
        pass  # a reader may have been given the database alone
    except (OSError, UnicodeError) as error:  # SQLite's own message may quote the damage
        if isinstance(error, OSError) and errno.errorcode.get(error.errno or 0) not in _BAD_BLOCK:
            raise SystemFault(error.strerror) from None
        raise Damaged(f"it cannot be read: {error}") from None


@contextmanager
def _snapshot(connection: sqlite3.Connection) -> Iterator[None]:
    """While it lasts, no checkpoint changes a page that is not in the log."""
    connection.execute("BEGIN")
    try:
        yield
    finally:
        connection.rollback()


def state_of(connection: sqlite3.Connection) -> State:
    counted = _rows(connection, "SELECT count, stamp FROM commits WHERE rowid = 1")
    pages, *marks = (connection.execute(f"PRAGMA {name}").fetchone()[0] for name in _PRAGMAS)
    seen = (counted, marks, _rows(connection, "SELECT * FROM sqlite_stat1"))  # ANALYZE writes that
    match counted or [(0, 0)]:
        case [(int(commits), _)] if commits >= 0:
            return State(commits, pages, crc32(repr(seen).encode()))
    raise Damaged("its count of commits cannot be read")


def _rows(connection: sqlite3.Connection, query: str) -> list[Any]:
    try:
        return connection.execute(query).fetchall()
    except sqlite3.OperationalError as error:
        match getattr(error, "sqlite_errorcode", None):
            case sqlite3.SQLITE_ERROR:  # there is no such table
                return []
            case None:  # its text is not UTF-8
                raise Damaged(str(error)) from None
        raise


def page_bytes_of(connection: sqlite3.Connection) -> int:
    return int(connection.execute("PRAGMA page_size").fetchone()[0])


def checksum_of(page: int, content: bytes | memoryview) -> int:
    if page == 1:  # less the journal mode and the change counter, which any program may set
        content = b"".join((content[:18], content[20:24], content[28:92], content[100:]))
    return crc32(content)


def _check_commits(connection: sqlite3.Connection, path: Path) -> None:
    last, found = ChecksumFile(path).last(), state_of(connection).commits
    # With no log in use, then or now, a file that is behind is a copy that someone has put back.
    lost = last.state.commits - found if last else 0
    is_blank = not found and not _is_of_first_release(connection)
    if last and lost > 0 and (is_blank or last.position.frames or wal.salt_of(path)):
        raise Damaged(f"commits are lost from it or from {path.name}-wal: {lost:,}")


def _is_of_first_release(connection: sqlite3.Connection) -> bool:
    """Release 0.1.0 counted no commits, and its `restore` leaves a later release's checksums."""
    counts = _rows(connection, "SELECT 1 FROM sqlite_master WHERE name = 'commits'")
    return not counts and _rows(connection, "PRAGMA user_version") == [(1,)]


def explains(mark: Mark, state: State, salt: bytes | None, commits: int) -> bool:
    """Tell whether so many commits in the log, past `mark`, are all that led to `state`."""
    due = state.commits - mark.state.commits
    if salt == mark.position.salt and commits:
        return 0 <= due <= commits
    return due == commits and (commits > 0 or state == mark.state)


class _Expected(NamedTuple):
    page_bytes: int
    checksums: "array[int]"  # unknown for a page that is in the log


def _expected(connection: sqlite3.Connection, path: Path) -> _Expected | None:
    """Check the log's pages, and return what the others should be. Call it in a snapshot."""
    state, page_bytes = state_of(connection), page_bytes_of(connection)
    salt, commits = wal.salt_of(path), 0  # first: one log is recorded before the next begins
    mark, checksums, _ = ChecksumFile(path).load(state.commits)
    if not mark:
        return None
    recorded = mark.position.frames if salt == mark.position.salt else 0
    # In a new log the count must be exact, and a torn commit's frames are there too.
    sound = math.inf if salt == mark.position.salt else wal.index_of(path)[0].frames
    logged: dict[int, int] = {}
    for count, frame in enumerate(wal.frames(path, page_bytes, wal.Position(salt or b"")), 1):
        logged[frame.page] = (
            checksum_of(frame.page, frame.content) if count <= recorded else UNKNOWN
        )
        commits += frame.commits and recorded < count <= sound
    if wal.salt_of(path) != salt:  # it started again, which it cannot do twice in a snapshot
        return _expected(connection, path)
    if state != mark.state and not explains(mark, state, salt, commits):
        return None
    for page, found in logged.items():
        if 0 < page <= len(checksums):
            if found not in (UNKNOWN, checksums[page - 1]):
                raise Damaged(f"page {page:,} in {path.name}-wal fails its checksum")
            checksums[page - 1] = UNKNOWN
    return _Expected(page_bytes, checksums)


def checksums_in(
    path: Path, page_bytes: int, places: range, pause: Callable[[int], bool] = lambda _: False
) -> Iterator[int]:
    """The checksums of the database file's pages, until `pause` returns true."""
    with wal.reading(path) as read:
        for start in places[::_PAGES_AT_ONCE]:
            count = min(_PAGES_AT_ONCE, places.stop - start)
            some = memoryview(read(count * page_bytes, start * page_bytes))
            for at in range(count):
                yield checksum_of(start + at + 1, some[at * page_bytes : (at + 1) * page_bytes])
            if pause(len(some)):
                return


def _differing(
    path: Path, expected: _Expected, places: range, pause: Callable[[int], bool] = lambda _: False
) -> Iterator[int]:
    for at, found in enumerate(
        checksums_in(path, expected.page_bytes, places, pause), places.start
    ):
        if expected.checksums[at] not in (found, UNKNOWN):
            yield at


def _refuse(path: Path, places: Iterable[int]) -> None:
    for at in places:
        raise Damaged(f"page {at + 1:,} of {path.name} fails its checksum")
