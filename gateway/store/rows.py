"""Rows that have been applied, but not yet handed to SQLite.

A report makes eight rows. A statement for each costs twice what one statement for each table and
batch does, and gives up the interpreter's lock eight times. So rows wait here until their table is
searched or the batch commits.
"""

import sqlite3
from functools import cache
from itertools import chain

# A statement has up to eight rows, or a multiple of eight, so that few need preparing.
_ROWS_STEP = 8
_MOST_ROWS = 32  # SQLite allows 999 values at the least

# A line that subscribers may have seen, or a place in a queue, must never be replaced.
_NEVER_REPLACED = ("feed_log", "waiting")

Row = tuple[object, ...]


def is_storage_fault(error: BaseException) -> bool:
    """Tell a full or damaged disk, which is no input's fault, from a mistake in our own code."""
    if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_ERROR:  # a faulty statement
        return False
    return type(error) in (sqlite3.OperationalError, sqlite3.DatabaseError, MemoryError)


class RowsRefused(Exception):
    """SQLite refused a row, which may be that of any input since the last write."""


@cache
def _statement(table: str, columns: int, rows: int) -> str:
    # OR FAIL spares SQLite a journal for the statement. A refusal rolls the whole batch back.
    verb = "INSERT OR FAIL" if table in _NEVER_REPLACED else "REPLACE"
    return f"{verb} INTO {table} VALUES " + ",".join([f"({','.join('?' * columns)})"] * rows)


class UnwrittenRows(dict[str, list[Row]]):
    """Each table's rows, in the order that they were applied."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def __missing__(self, table: str) -> list[Row]:
        return self.setdefault(table, [])

    def write(self, *tables: str) -> None:
        for table in tables:
            rows = self.pop(table, None)
            while rows:
                count = min(len(rows) // _ROWS_STEP * _ROWS_STEP or len(rows), _MOST_ROWS)
                values = tuple(chain.from_iterable(rows[:count]))
                try:
                    self._connection.execute(_statement(table, len(rows[0]), count), values)
                except Exception as error:
                    if is_storage_fault(error):
                        raise
                    raise RowsRefused(f"a row of {table}: {error}") from error
                del rows[:count]
