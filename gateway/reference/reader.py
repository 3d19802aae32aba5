"""A reference file to records, one at a time."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from gateway.core.reference import Dealer, Firm, Security
from gateway.reference.layouts import LAYOUTS, Kind
from gateway.reference.table import read_table
from gateway.reference.temp_table import temp_table
from gateway.reference.trade_files import is_trade_file, read_trade_file


def read_reference(kind: Kind, path: Path) -> Iterator[Security | Dealer | Firm]:
    """Yield one record for each key in the file, in bounded memory.

    The first fault raises GatewayError, perhaps after records have been yielded, so apply none
    until the last has been read. A row that only repeats an earlier one is skipped.
    """
    if kind == "securities" and is_trade_file(path):
        yield from read_trade_file(path)
        return
    layout = LAYOUTS[kind]
    key_column = layout.columns[0].name
    with (
        temp_table(path, "key TEXT PRIMARY KEY, row INTEGER, digest INTEGER") as seen,
        closing(read_table(path, layout.columns)) as rows,
    ):
        for row in rows:
            record = layout.build(row)
            key, digest = row.values[key_column], hash(record)
            entry = (key, row.number, digest)
            if seen.execute("INSERT OR IGNORE INTO seen VALUES (?, ?, ?)", entry).rowcount:
                yield record
                continue
            earlier = seen.execute("SELECT row, digest FROM seen WHERE key = ?", (key,)).fetchone()
            if earlier[1] != digest:
                problem = f"is also in row {earlier[0]}, with other values; keep one of the two"
                raise row.error(key_column, problem)
