"""Pruned trades that a newer comprehensive file omits.

The change that removes a trade carries its terms, and only the archive has those. So the version
that was in force comes back under its old id, and is removed as any other. The next prune takes it.
"""

import sqlite3
from collections import defaultdict
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import msgspec

from feedhandler.store.archive import Archive, ArchiveError, history_name
from feedhandler.store.arrow import library
from feedhandler.store.reader import PRUNED, Pruning
from feedhandler.store.schema import pack
from feedhandler.store.selection import microseconds
from protocol.feed import Trade, TransactionType

_OMITTED = """
    SELECT trade_date, line_id, control_number FROM pruned CROSS JOIN watermarks USING (trade_date)
    WHERE live AND pruned.as_of < watermarks.as_of
    AND NOT EXISTS (SELECT 1 FROM latest WHERE control_number = pruned.control_number)"""


def restore_omitted(database: sqlite3.Connection, covered: Collection[str]) -> None:
    """Call it once a file's rows are in, with the trade dates whose watermarks it has moved."""
    saved = database.execute("SELECT value FROM progress WHERE name = ?", (PRUNED,)).fetchone()
    pruning = msgspec.json.decode(saved[0], type=Pruning) if saved else None
    if not (pruning and pruning.before and any(day < str(pruning.before) for day in covered)):
        return
    omitted: dict[str, dict[int, str]] = defaultdict(dict)
    for trade_date, line_id, control_number in database.execute(_OMITTED):
        omitted[trade_date][line_id] = control_number
    archive = Archive(Path(pruning.archive))
    for trade_date, wanted in omitted.items():
        for version in _versions(archive, trade_date):
            if wanted.get(version["line_id"]) == version["control_number"]:
                del wanted[version["line_id"]]
                _restore(database, version)
        if wanted:
            raise ArchiveError(
                f"it removes the pruned trade {min(wanted.values())}, which cannot be read from "
                f"{archive.folder}: put the archive back there, or name its new place in a prune"
            )


def _versions(archive: Archive, trade_date: str) -> Iterator[dict[str, Any]]:
    """As many as can be read."""
    failures = (OSError, library("pyarrow", "Removing a pruned trade").ArrowException)
    try:
        for table in archive.read(history_name(trade_date)):
            yield from table.to_pylist()
    except failures:
        return


def _restore(database: sqlite3.Connection, version: dict[str, Any]) -> None:
    line_id, day, received_at = map(version.get, ("line_id", "business_date", "received_at"))
    terms = {
        "sequence": version["sequence"] or 0,
        "transaction_type": version["transaction_type"] or TransactionType.INSTRUCT,
        "yield_": version["yield"],
    }
    trade = msgspec.convert(version | terms, Trade)
    key = (trade.control_number, trade.trade_date.isoformat())
    database.execute(
        "INSERT OR REPLACE INTO lines (id, kind, day, sequence, control_number, trade_date, as_of,"
        " cancelled, fields, checksum, line, received_at) VALUES (?,?,?,?,?,?,?,0,?,?,?,?)",
        (
            line_id,
            "trade" if day else "row",
            day and day.isoformat(),
            version["sequence"],
            *key,
            version["as_of"].replace("T", " "),
            *pack(trade),
            version["line"],
            received_at and microseconds(received_at),
        ),
    )
    kept_as = (line_id, 0) if day else (0, line_id)
    database.execute("INSERT INTO latest VALUES (?, ?, 1, ?, ?, ?)", (*key, line_id, *kept_as))
