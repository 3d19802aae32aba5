"""A reference file to records, one at a time."""

from collections.abc import Iterator
from pathlib import Path
from sqlite3 import Connection

from gateway.base.errors import GatewayError
from gateway.core.reference import Dealer, Firm, Security
from gateway.reference.layouts import LAYOUTS, Kind
from gateway.reference.raw import Notices
from gateway.reference.sources import open_table
from gateway.reference.table import Faults, Row, parse_table
from gateway.reference.temp_table import temp_table
from gateway.reference.trade_files import is_trade_file, read_trade_file


def read_reference(
    kind: Kind, path: Path, notices: Notices | None = None
) -> Iterator[Security | Dealer | Firm]:
    """Yield one record for each key in the file, in bounded memory.

    One GatewayError names the faults, perhaps after records have been yielded, so apply none
    until the last has been read. A row that only repeats an earlier one is skipped.
    """
    if kind == "securities" and is_trade_file(path):
        yield from read_trade_file(path)
        return
    layout, notices = LAYOUTS[kind], notices or Notices()
    key_column = layout.columns[0].name
    with (
        Faults() as faults,
        temp_table(path, "key TEXT PRIMARY KEY, row INTEGER, digest INTEGER") as seen,
        open_table(path, layout.columns, notices=notices, max_bytes=None) as table,
    ):
        for row in parse_table(table, layout.columns, notices):
            if row.faults:
                faults.add(*row.faults)
                continue
            try:
                record = layout.build(row)
                if _is_first(seen, row, key_column, hash(record)):
                    yield record
            except GatewayError as fault:
                faults.add(fault)


def _is_first(seen: Connection, row: Row, key_column: str, digest: int) -> bool:
    key = row.values[key_column]
    entry = (key, row.number, digest)
    if seen.execute("INSERT OR IGNORE INTO seen VALUES (?, ?, ?)", entry).rowcount:
        return True
    earlier = seen.execute("SELECT row, digest FROM seen WHERE key = ?", (key,)).fetchone()
    if earlier[1] != digest:
        problem = f"is also in row {earlier[0]}, with other values; keep one of the two"
        raise row.error(key_column, problem)
    return False
