"""Rows that have been applied, but not yet handed to SQLite.

A report makes eight rows. A statement for each costs twice what one statement for each table and
batch does. So rows wait here until their table is searched or the batch is sealed.
"""

import sqlite3
from collections.abc import Iterator, Sequence
from functools import cache
from types import NoneType
from typing import Any

from feedhandler.support.damage import is_damage
from gateway.store.record_rows import ROW_OF, Row

# A statement has up to eight rows, or a multiple of eight, so that few need preparing.
_ROWS_STEP = 8
_MOST_ROWS = 32  # SQLite allows 999 values at the least

# A line that subscribers may have seen, or a place in a queue, must never be replaced.
_NEVER_REPLACED = ("feed_log", "waiting")
# Their first column is a number, which ascends in new rows.
_OFTEN_CHANGED = ("sides", "comparisons", "trades", "published")

# These adapters change nothing. Without one, sqlite3 raises and catches an error for each value.
sqlite3.register_adapter(bytes, bytes)
sqlite3.register_adapter(NoneType, {None: None}.get)


def is_storage_fault(error: BaseException) -> bool:
    """Tell a full or damaged disk, which is no input's fault, from a mistake in our own code."""
    if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_ERROR:  # a faulty statement
        return False
    faults = (sqlite3.OperationalError, sqlite3.DatabaseError, MemoryError)
    return is_damage(error) or type(error) in faults or isinstance(error, OSError)


def why_not_stored(error: BaseException) -> str:
    if is_damage(error):
        return f"gateway.db is damaged ({error}), and must be restored from a backup"
    return f"the store cannot be written ({error})"


class RowsRefused(Exception):
    """SQLite refused a row, which may be that of any input since the last write."""


@cache
def _statement(template: str, columns: int, rows: int) -> str:
    return template.format(",".join([f"({','.join('?' * columns)})"] * rows))


def _statements(template: str, rows: Sequence[Row]) -> Iterator[tuple[str, list[object]]]:
    """Share the rows among statements, where each takes the place of the template's braces."""
    start = 0
    while left := len(rows) - start:
        count = min(left // _ROWS_STEP * _ROWS_STEP or left, _MOST_ROWS)
        values: list[object] = []
        for row in rows[start : start + count]:
            values += row
        yield _statement(template, len(rows[0]), count), values
        start += count


def search_together(store: sqlite3.Connection, query: str, keys: Sequence[Row]) -> list[Any]:
    """Return all that a query finds for the keys, which it takes as `VALUES {}`."""
    return [row for one in _statements(query, keys) for row in store.execute(*one)]


class UnwrittenRows(dict[str, list[Any]]):
    """Each table's rows in the order that they were applied, or its records if it is in `ROW_OF`.

    Making a table's rows in one run costs less than making each between two decisions.
    """

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self._highest = dict.fromkeys(_OFTEN_CHANGED, 0)

    def __missing__(self, table: str) -> list[Any]:
        return self.setdefault(table, [])

    def write(self, *tables: str) -> None:
        for table in tables:
            if rows := self.pop(table, None):
                try:
                    self._write(table, list(map(ROW_OF[table], rows)) if table in ROW_OF else rows)
                except Exception as error:
                    if is_storage_fault(error):
                        raise
                    raise RowsRefused(f"a row of {table}: {error}") from error

    def _write(self, table: str, rows: list[Row]) -> None:
        """REPLACE has SQLite copy each page that it touches, so try new rows without it.

        OR FAIL needs no such copies, since a refusal rolls the whole batch back.
        """
        changed: list[Row] = []
        if table in self._highest:
            rows, changed = self._new_and_changed(table, rows)
        for statement, values in _statements(f"INTO {table} VALUES {{}}", rows):
            try:
                self._connection.execute("INSERT OR FAIL " + statement, values)
            except sqlite3.IntegrityError:
                if table in _NEVER_REPLACED:
                    raise
                self._connection.execute("REPLACE " + statement, values)
        for statement, values in _statements(f"REPLACE INTO {table} VALUES {{}}", changed):
            self._connection.execute(statement, values)

    def _new_and_changed(self, table: str, rows: list[Row]) -> tuple[list[Row], list[Row]]:
        """A wrong guess only costs time. The versions of one row stay in order."""
        new, changed, highest = [], [], self._highest[table]
        for row in rows:
            if row[0] > highest:
                highest = row[0]
                new.append(row)
            else:
                changed.append(row)
        self._highest[table] = highest
        return new, changed
