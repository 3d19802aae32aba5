"""Reads journal entries and their replies, wherever they are: in the store, or in its archive.

`archive` may be at work between any two statements. An entry leaves the store together with its
replies, and only once its file is recorded, so each function looks in the store first.
Any of them may raise `ArchiveUnreadable`.
"""

from bisect import bisect_left
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from sqlite3 import Connection, DatabaseError

from gateway.core.records import ArchiveBlock, ArchiveFile, JournalEntry, Reply
from gateway.core.state import Counter
from gateway.store.archive_file import Answered, read_block
from gateway.store.state import JOURNAL_COLUMNS, counter, journal_entry

_cached_block = lru_cache(maxsize=16)(read_block)


def last_archived(store: Connection) -> int:
    """Every entry up to this one is in the archive. Some may be in the store too."""
    return counter(store, Counter.ARCHIVED_ENTRY)


def archive_files(store: Connection) -> list[ArchiveFile]:
    if not last_archived(store):  # a store of the first format has no such table
        return []
    return [ArchiveFile(*row) for row in store.execute("SELECT * FROM archive_files ORDER BY 1")]


def read_entry(store: Connection, journal_id: int) -> JournalEntry:
    query = f"SELECT {JOURNAL_COLUMNS} FROM journal WHERE id = ?"
    row = store.execute(query, (journal_id,)).fetchone()
    return journal_entry(row) if row else _archived(store, journal_id).entry


def replies_to(store: Connection, journal_id: int) -> list[Reply]:
    """Return what an entry caused to be sent to any account, in order."""
    rows = store.execute(
        "SELECT r.id, r.account, r.payload, journal_id FROM journal"
        " LEFT JOIN replies AS r ON journal_id = journal.id WHERE journal.id = ? ORDER BY r.id",
        (journal_id,),
    ).fetchall()
    if not rows:
        return _archived(store, journal_id).replies
    return [Reply(*row) for row in rows if row[0] is not None]


def ids_of(store: Connection, *side_ids: int) -> list[int]:
    """Return the ids of these sides' entries, or these TRACE trades', in order. No file is read."""
    among = f"WHERE side_id IN ({','.join('?' * len(side_ids))})"
    rows = store.execute(f"SELECT id FROM journal {among}", side_ids).fetchall()
    if last_archived(store):
        rows += store.execute(f"SELECT journal_id FROM archived_entries {among}", side_ids)
    return sorted({journal_id for (journal_id,) in rows})


def entries_of(store: Connection, *side_ids: int) -> Iterator[JournalEntry]:
    return (read_entry(store, journal_id) for journal_id in ids_of(store, *side_ids))


def archived_among(store: Connection, ids: range) -> list[Answered]:
    """Return the archive's entries among these. Call it after reading the store's."""
    found: list[Answered] = []
    end = min(ids.stop, last_archived(store) + 1)
    while (start := ids.start + len(found)) < end:
        block = _cached_block(*_place_of(store, start))
        found += (one for number, one in block.items() if start <= number < end)
    return found


def ids_between(store: Connection, since: int | None, before: int | None) -> range:
    """Return the ids that two times enclose. Times ascend with ids, so need no index."""
    ids = range(1, counter(store, Counter.JOURNAL) + 1)

    def first_from(instant: int) -> int:
        return 1 + bisect_left(ids, True, key=lambda one: _is_from(store, one, instant))

    return range(
        ids.start if since is None else first_from(since),
        ids.stop if before is None else first_from(before),
    )


def _is_from(store: Connection, journal_id: int, instant: int) -> bool:
    """A file is read only if the instant falls within a block of it."""
    query = "SELECT received_at FROM journal WHERE id >= ? ORDER BY id LIMIT 1"
    row = store.execute(query, (journal_id,)).fetchone()
    if journal_id > last_archived(store):
        return row is None or row[0] >= instant
    _, block = _place_of(store, journal_id)
    if block.first_at < instant <= block.last_at:
        return _archived(store, journal_id).entry.received_at >= instant
    return block.first_at >= instant


def _archived(store: Connection, journal_id: int) -> Answered:
    return _cached_block(*_place_of(store, journal_id))[journal_id]


def _place_of(store: Connection, journal_id: int) -> tuple[Path, ArchiveBlock]:
    last = "WHERE first_entry <= ? ORDER BY first_entry DESC LIMIT 1"
    file, block = (
        store.execute(f"SELECT * FROM {table} {last}", (journal_id,)).fetchone()
        for table in ("archive_files", "archive_blocks")
    )
    if not (file and block and journal_id <= block[1]):
        raise DatabaseError(f"journal entry {journal_id} is in neither it nor its archive")
    return Path(ArchiveFile(*file).path), ArchiveBlock(*block)
