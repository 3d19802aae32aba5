"""A report is a function that returns a page of rows. Its CSV is those pages, end to end."""

import csv
import io
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from sqlite3 import Connection
from typing import Any, Generic, TypeVar

from feedhandler.export import as_text_cell

Row = TypeVar("Row")
Cursor = TypeVar("Cursor")
Search = TypeVar("Search")

PIECE_ROWS = 500


@dataclass(frozen=True, slots=True)
class Rows(Generic[Row, Cursor]):
    rows: list[Row]
    next: Cursor | None  # where the next page starts, if there is one


def as_csv(
    store: Connection,
    report: Callable[[Connection, Search, Any, int], Rows[Any, Any]],
    search: Search,
    columns: tuple[str, ...],
    piece_rows: int = PIECE_ROWS,
) -> Iterator[bytes]:
    """Each piece is a read of its own, so a slow download pins no write-ahead log."""
    cursor, head = None, [[name.rstrip("_") for name in columns]]
    while True:
        store.execute("BEGIN")
        try:
            page = report(store, search, cursor, piece_rows)
        finally:
            store.rollback()
        yield _encoded([*head, *(map(_cell, row) for row in page.rows)])
        cursor, head = page.next, []
        if cursor is None:
            return


def _encoded(rows: Iterable[Iterable[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue().encode()


def _cell(value: object) -> object:
    if isinstance(value, tuple):
        value = "; ".join(map(str, value))
    if isinstance(value, Decimal):
        return f"{value:f}"
    return as_text_cell(value) if isinstance(value, str) else value
