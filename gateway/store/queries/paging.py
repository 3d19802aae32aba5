"""A report is a function that returns a page of rows. Its CSV is those pages, end to end."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from sqlite3 import Connection
from typing import Any, Generic, TypeVar

from feedhandler.support.spreadsheet import csv_text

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
        with store:
            page = report(store, search, cursor, piece_rows)
        yield csv_text([*head, *(map(_cell, row) for row in page.rows)]).encode()
        cursor, head = page.next, []
        if cursor is None:
            return


def _cell(value: object) -> object:
    if type(value) is tuple:
        return "; ".join(map(str, value))
    return str(value) if isinstance(value, tuple) else value  # a named one words itself
