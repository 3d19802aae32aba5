"""The rows that a run holds back, and the files in which they wait to be mended.

A file of rejects may be the only copy of a mended row. So it is replaced only when this run has
read each of its rows, and has either sent it or rejected it again. Otherwise the next free name
is used: a refusal here would make every good row late.
"""

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from itertools import chain, count, islice
from pathlib import Path

from msgspec.structs import replace

from feedhandler.support import disk
from feedhandler.support.spreadsheet import csv_text, unguarded
from gateway.base.errors import GatewayError
from gateway.reference.raw import RawRow, RawTable
from gateway.reference.sources import open_table
from gateway.reference.table import Column, Row
from gateway.reporting.trades import Action

REASON = "reason"

Place = tuple[str, int]  # a report's source and line
_Cells = tuple[str, ...]
_NAMING_COLUMNS = (
    *("xref", "reference", "previous_xref", "previous_reference"),
    *("reverses", "control_number"),
)
_HAS_REASON = (Column(REASON, str, True),)
_ROWS_TO_TELL = 100
_find_place = re.compile(r", row [0-9]+[:,] ").search  # each reason starts with its row's place


def without_reason(table: RawTable) -> RawTable:
    """Return a file of rejects as the rows that they were.

    Any other table is returned itself: an export's own column of reasons may say Cancelled.
    """
    if REASON not in table.header:
        return table
    at = len(table.header) - 1 - table.header[::-1].index(REASON)
    head = list(islice(table.rows, _ROWS_TO_TELL))
    table.rows = chain(head, table.rows)
    if head and not any(_find_place(text) for row in head for text in row.cells[at:]):
        return table

    def restored(row: RawRow) -> RawRow:
        # A row with too many cells has its reason after them all.
        gone = len(row.cells) - 1 if row.fault and at == len(table.header) - 1 else at
        cells = [unguarded(cell) for index, cell in enumerate(row.cells) if index != gone]
        bad = {i - (i > gone): text for i, text in (row.bad_cells or {}).items() if i != gone}
        return replace(row, cells=cells, bad_cells=bad or None)

    header = [unguarded(heading) for index, heading in enumerate(table.header) if index != at]
    return replace(table, header=header, rows=map(restored, table.rows))


class HeldTrades:
    """The trades that have a bad row. Sent before it, a later row could be undone by it."""

    def __init__(self) -> None:
        self._held: dict[str, tuple[str, str | None]] = {}  # by name: the bad row, and its dealer
        self._apart: set[tuple[str, str | None]] = set()  # other dealers' trades of those names

    def hold(self, row: Row, bad_row: str) -> None:
        for name in names_held_by(row):
            self._held.setdefault(name, (bad_row, dealer_in(row)))
            self._apart.discard((name, dealer_in(row)))

    def behind(self, row: Row) -> str | None:
        """Return the bad row for which this one must wait."""
        if not self._held:
            return None
        dealer = dealer_in(row)
        is_new = row.values.get("action", "new") in ("new", Action.INSTRUCT)
        for name in sorted(self._held.keys() & {*names_in(row), when(row)}):
            bad_row, owner = self._held[name]
            if is_new and owner not in (None, dealer) and "reverses" not in row.values:
                self._apart.add((name, dealer))
            if (name, dealer) not in self._apart:
                return bad_row
        return None

    def behind_any(self, references: Collection[str]) -> str | None:
        return next((self._held[x.upper()][0] for x in references if x.upper() in self._held), None)


def names_in(row: Row) -> set[str]:
    return {
        str(row.values.get(name, row.raw.cells[row.positions[name]])).upper()
        for name in _NAMING_COLUMNS
        if name in row.values or (name in row.positions and row.faults)
    } - {""}


def names_held_by(row: Row) -> set[str]:
    """Return each name by which a later row may be of this bad row's trade."""
    if row.raw.fault:  # its cells may have shifted
        return {cell.upper() for cell in row.raw.cells if cell}
    return (
        names_in(row) if row.values.keys() & {"xref", "reference"} else {*names_in(row), when(row)}
    )


def when(row: Row) -> str:
    """Stands in for a reference that is missing or spoilt."""
    return repr([row.values.get(name) for name in ("cusip", "symbol", "trade_date", "trade_time")])


def dealer_in(row: Row) -> str | None:
    return row.values.get("dealer") or row.values.get("rpid")


@dataclass
class _Sheet:
    """Rows of one layout, for one file."""

    header: list[str]
    separator: str
    rows: list[list[str]] = field(default_factory=list)


class Rejects:
    def __init__(self, path: Path) -> None:
        self.count = 0
        self._path = path
        self._sheets: list[_Sheet] = []
        self._again: set[_Cells] = set()  # rows of the existing files that are rejected again
        self._places: dict[
            _Cells, list[Place]
        ] = {}  # where this run read each of those files' rows
        self._existing: dict[Path, _Sheet | None] = {}  # None if it is not a file of rejects
        for name in self._names():
            if not name.exists():
                break
            sheet = self._existing[name] = _read(name)
            self._places |= {tuple(cells): [] for cells in (sheet.rows if sheet else ())}
        self._texts = {text.upper() for cells in self._places for text in cells}
        self._overtaken: set[str] = set()  # references that those files have, and other rows too

    def _names(self) -> Iterator[Path]:
        yield self._path
        yield from (self._path.with_stem(f"{self._path.stem}_{n:02}") for n in count(2))

    def accept(self, row: Row) -> None:
        if self._places and (cells := tuple((row.raw.original or row.raw).cells)) in self._places:
            self._places[cells].append((str(row.path), row.number))
        elif self._places:
            self._overtaken |= self._texts & names_in(row)

    def reject(self, row: Row, reason: str) -> None:
        table, cells = row.table.original or row.table, (row.raw.original or row.raw).cells
        # A new file at each change of layout, so that the files' order is that of the rows.
        last = self._sheets[-1] if self._sheets else None
        if not last or (last.header, last.separator) != (table.header, table.separator):
            self._sheets.append(last := _Sheet(table.header, table.separator))
        last.rows.append([*cells, reason])
        self.count += 1
        if tuple(cells) in self._places:
            self._again.add(tuple(cells))

    def write(self, sent: Collection[Place], tell: Callable[[str], None]) -> None:
        """`sent` has the rows that need no file any more."""
        kept: dict[Path, set[_Cells]] = {}
        for path, old in self._existing.items():
            rows = set(map(tuple, old.rows)) if old else set()
            unsent = sum(not self._is_done(cells, sent) for cells in rows)
            if unsent or old is None:
                kept[path] = rows
                why = (
                    f"this run did not send {unsent:,} of its rows" if old else "it is not rejects"
                )
                tell(f"{path} is left as it is, since {why}.")
                if names := self._overtaken & {text.upper() for cells in rows for text in cells}:
                    tell(
                        f"Warning: {path} has an older row of {', '.join(sorted(names)[:10])}. "
                        "Sent now, it could undo this run's: compare them first."
                    )
        free = (path for path in self._names() if path not in kept)
        written = []
        for sheet in self._sheets:
            rows = {tuple(row[:-1]) for row in sheet.rows}
            if (path_with := next((one for one in kept if rows <= kept[one]), None)) is not None:
                written.append(path_with)
                continue
            path = next(one for one in free if one in self._existing or not one.exists())
            _write(path, sheet)
            written.append(path)
        for path, old in self._existing.items():
            if old and old.rows and path not in kept and path not in written:
                _write(path, _Sheet(old.header, old.separator))
                tell(f"{path} has no rows left.")
        if written:
            order = ", in that order" if written[1:] else ""
            tell(
                f"Rejected rows: {self.count:,}. They are NOT reported: mend and send "
                f"{' and '.join(map(str, written))}{order}."
            )

    def _is_done(self, cells: _Cells, sent: Collection[Place]) -> bool:
        places = self._places[cells]
        return all(one in sent for one in places) if places else cells in self._again


def _read(path: Path) -> _Sheet | None:
    if not path.stat().st_size:
        return _Sheet([], ",")
    try:
        with open_table(path, _HAS_REASON) as found:
            if (table := without_reason(found)) is found:
                return None
            return _Sheet(table.header, table.separator, [row.cells for row in table.rows])
    except GatewayError:
        return None


def _write(path: Path, sheet: _Sheet) -> None:
    text = csv_text([[*sheet.header, REASON], *sheet.rows], separator=sheet.separator)
    with disk.replacing(path) as file:
        # Without the mark, Excel takes UTF-8 for the local code page.
        file.write(text.encode("ascii" if text.isascii() else "utf-8-sig"))
