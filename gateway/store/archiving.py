"""Records archive files in the store, and removes the rows that they hold."""

from sqlite3 import Connection

from msgspec.structs import astuple

from feedhandler.support.sqlite_library import as_json
from gateway.core.effects import ArchivedRemoved, ArchiveMoved, ArchiveRecorded
from gateway.store.packed_sides import pack
from gateway.store.search_index import Flag

# Tests of a row of `replies`, and of one of `journal`. The portal finds its reports by their forms.
IS_WAITING = (
    "EXISTS (SELECT 1 FROM waiting AS w"
    " WHERE w.account = replies.account AND w.position = replies.position)"
)
ENTRY_CAN_GO = (
    "form IS NULL"
    f" AND NOT EXISTS (SELECT 1 FROM replies WHERE journal_id = journal.id AND {IS_WAITING})"
)
ADVICE_CAN_GO = f"journal_id IS NULL AND NOT {IS_WAITING}"

_GIVEN = "IN (SELECT value FROM json_each(?))"


def record(store: Connection, effect: ArchiveRecorded) -> None:
    store.execute("INSERT INTO archive_files VALUES (?, ?, ?, ?, ?, ?)", astuple(effect.file))
    blocks = map(astuple, effect.blocks)
    store.executemany("INSERT INTO archive_blocks VALUES (?, ?, ?, ?, ?, ?, ?)", blocks)


def move(store: Connection, effect: ArchiveMoved) -> None:
    store.execute("UPDATE archive_files SET path = ? WHERE sha256 = ?", astuple(effect))


def remove(store: Connection, effect: ArchivedRemoved) -> tuple[int, int]:
    """Return how many entries went, and how many of them named a side."""
    query = f"SELECT side_id, id FROM journal WHERE id {_GIVEN} AND {ENTRY_CAN_GO}"
    entries = store.execute(query, (as_json(effect.journal_ids),)).fetchall()
    ids = as_json(journal_id for _, journal_id in entries)
    store.execute(f"DELETE FROM journal WHERE id {_GIVEN}", (ids,))
    store.execute(f"DELETE FROM replies WHERE journal_id {_GIVEN}", (ids,))
    advices = as_json(effect.reply_ids)
    store.execute(f"DELETE FROM replies WHERE id {_GIVEN} AND {ADVICE_CAN_GO}", (advices,))
    of_sides = [row for row in entries if row[0] is not None]
    store.executemany("INSERT INTO archived_entries VALUES (?, ?)", of_sides)
    _pack_sides(store, [side_id for side_id, _ in of_sides])
    return len(entries), len(of_sides)


def _pack_sides(store: Connection, side_ids: list[int]) -> None:
    """SQLite frees no page for a row that shrinks, so the rows are deleted and written again."""
    rows = store.execute(
        f"SELECT * FROM sides WHERE id {_GIVEN} AND typeof(body) = 'text'"
        f" AND NOT facets & {Flag.UNCOUNTED.value} ORDER BY id",  # an index reads these bodies
        (as_json(side_ids),),
    ).fetchall()
    if rows:
        store.execute(f"DELETE FROM sides WHERE id {_GIVEN}", (as_json(row[0] for row in rows),))
        insert = f"INSERT INTO sides VALUES ({','.join('?' * len(rows[0]))})"
        store.executemany(insert, [(*columns, pack(body)) for *columns, body in rows])
