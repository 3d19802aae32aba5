"""The trades that stood at a cursor, so that a snapshot that was cut short can be finished."""

import logging
from collections.abc import Iterator
from zlib import crc32

from feedhandler.sinks.sink import Packed
from feedhandler.store.database import damaged
from feedhandler.store.latest import Cause
from feedhandler.store.reader import StoreReader

log = logging.getLogger("feedhandler")

_BATCH_TRADES = 2000
_CHANGED = (
    "SELECT control_number FROM change_log CROSS JOIN lines ON id = line_id WHERE cursor > ?2"
)
_NOW = """
    SELECT CAST(fields AS BLOB), checksum, latest.control_number
    FROM latest LEFT JOIN lines ON id = line_id WHERE +live AND latest.control_number > ?1"""
# A trade that has changed since is as its last change up to the cursor left it.
_THEN = f"""{_NOW} AND latest.control_number NOT IN ({_CHANGED})
    UNION ALL SELECT CAST(fields AS BLOB), checksum, control_number FROM (
        SELECT max(cursor), cause, cancelled, fields, checksum, control_number
        FROM change_log CROSS JOIN lines ON id = line_id
        WHERE cursor <= ?2 AND line_id IN (
            SELECT id FROM lines WHERE control_number IN ({_CHANGED}) AND control_number > ?1)
        GROUP BY control_number
    ) WHERE cause != {Cause.REMOVED} AND NOT cancelled"""


def standing(store: StoreReader, cursor: int, after: str) -> Iterator[list[Packed]]:
    """Those past the control number `after`, in order. Call it inside `store.snapshot()`."""
    if pruned := store.pruned():
        log.warning(
            "the snapshot lacks the trades that have been pruned from %s: %s", store.path, pruned
        )
    query, values = (_NOW, [after]) if cursor == store.last_cursor() else (_THEN, [after, cursor])
    for rows in store.batches((f"{query} ORDER BY 3", tuple(values)), _BATCH_TRADES):
        for fields, checksum, control_number in rows:
            if fields is None or crc32(fields) != checksum:
                raise damaged(store.path, f"trade {control_number} fails its checksum")
        yield [row[:2] for row in rows]
