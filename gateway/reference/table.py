"""Rows of text to values, by their columns. Nothing here knows what the columns mean."""

import re
from collections.abc import Generator, Iterable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

from msgspec import Struct, structs
from msgspec.structs import replace

from gateway.base.errors import GatewayError
from gateway.reference.cells import CellError
from gateway.reference.footers import summary_kind
from gateway.reference.header import Column, HeaderError, heading_key, match_header
from gateway.reference.raw import Notices, RawRow, RawTable
from gateway.reference.sources import open_table, read_lines

__all__ = [
    "MAX_FAULTS", "NULLS", "Column", "Faults", "Row", "heading_key", "parse_row", "parse_table",
    "read_lines", "read_table",
]  # fmt: skip

MAX_FAULTS = 100

# What databases and data frames write for "no value".
NULLS = frozenset(("NULL", "null", "\\N", "N/A", "n/a", "NA", "NaN", "nan", "NaT", "<NA>"))
_KEPT_CELLS = 256  # of each column, with their values
_date_and_time = re.compile(r"(\S{6,11})[ T](\d\d?:\d\d.*)").fullmatch


class Row(Struct, gc=False):
    table: RawTable
    raw: RawRow
    positions: dict[str, int]  # the index of each known column that the file has
    values: dict[str, Any]  # the value of each that is neither empty nor bad
    faults: tuple[GatewayError, ...] = ()  # build nothing from a row that has any

    @property
    def path(self) -> Path:
        return self.table.path

    @property
    def number(self) -> int:
        return self.raw.number

    @property
    def cells(self) -> dict[str, str]:
        """The text of each known column that the file has."""
        cells = self.raw.cells
        return {name: cells[index] for name, index in self.positions.items()}

    @property
    def ignored(self) -> dict[str, str]:
        """The text of each other cell that has a value, by its heading."""
        used = self.positions.values()
        return {
            _heading(self.table, index): text
            for index, text in enumerate(self.raw.cells[: len(self.table.header)])
            if text and index not in used and text not in NULLS
        }

    def error(self, column: str, problem: str) -> GatewayError:
        """Return the error for one cell, given a column's name or an ignored heading.

        `problem` follows the cell's text, and ends with the cure.
        """
        table, raw = self.table, self.raw
        index = self.positions.get(column)
        if index is None and column in table.header:
            index = table.header.index(column)
        text = "" if index is None else raw.cells[index]
        origin = table.origins[index] if index is not None and table.origins else None
        if table.original and raw.original and origin is not None:
            column, text = _heading(table.original, origin), raw.original.cells[origin]
        shown = repr(text if len(text) <= 60 else text[:57] + "...") if text else "the cell"
        return GatewayError(f"{self.path}, row {self.number}, column {column}: {shown} {problem}.")


class Faults:
    """Gathers the faults of a run, to raise them as one error with a line for each."""

    def __init__(self) -> None:
        self._lines: list[str] = []

    def __enter__(self) -> "Faults":
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        """Raise what was gathered, with any fault that stopped the reading as its last line."""
        if isinstance(error, GatewayError) and 0 < len(self._lines) <= MAX_FAULTS:
            self.add(error)
        elif error:
            return
        self.raise_any()

    def add(self, *faults: GatewayError) -> None:
        """Raise at once past `MAX_FAULTS`, since the rest of the file would add nothing."""
        self._lines += map(str, faults)
        if len(self._lines) > MAX_FAULTS:
            self._lines[MAX_FAULTS:] = [f"There are more than these {MAX_FAULTS} faults."]
            self.raise_any()

    def raise_any(self) -> None:
        if self._lines:
            raise GatewayError("\n".join(self._lines))


def read_table(path: Path, columns: Sequence[Column]) -> Generator[Row, None, None]:
    """Yield each row below the header, parsed, and stop at the first fault."""
    with open_table(path, columns) as table:
        for row in parse_table(table, columns, Notices()):
            if row.faults:
                raise row.faults[0]
            yield row


def parse_table(
    table: RawTable, columns: Sequence[Column], notices: Notices
) -> Generator[Row, None, None]:
    """Yield each row with all its faults. Only a fault of the header or the file is raised."""
    where = f"{table.path}, row {table.header_number}"
    found = match_header(where, table.header, columns)
    positions = {column.name: index for index, column in found}
    required = [column.name for column in columns if column.required]
    if not found:
        raise HeaderError(
            f"{table.path} has no header that names {' and '.join(required)}; add one as its "
            "first row, with commas, semicolons, tabs or bars between the names."
        )
    if missing := " or ".join(name for name in required if name not in positions):
        raise HeaderError(f"{where}: the header has no {missing} column; add or rename one.")
    for title in table.titles:
        _require_title(parse_row(Row(table, title, positions, {}), found), required)
    if ignored := [h for i, h in enumerate(table.header) if h and i not in positions.values()]:
        notices.ignored[table.path] = list(dict.fromkeys(ignored))
    unnamed = [index for index, heading in enumerate(table.header) if not heading]
    timed = [(positions[c.date_column], i) for i, c in found if c.date_column in positions]
    # Most columns have few values: a day's dates, two sides, one dealer.
    found = [(i, structs.replace(c, parse=lru_cache(_KEPT_CELLS)(c.parse))) for i, c in found]
    for raw in table.rows:
        for date_index, time_index in timed:
            raw = _with_date_apart(raw, date_index, time_index)
        row = parse_row(Row(table, raw, positions, {}), found)
        if row.faults and (kind := _summary_kind(row, required)):
            text = " ".join(filter(None, (raw.original or raw).cells))[:60]
            notices.skipped.append(f"{row.path}, row {row.number}: skipped {kind}, {text!r}.")
            continue
        if row.faults:
            _require_no_header(row)
        elif not raw.ended:
            notices.warnings.append(
                f"{row.path}, row {row.number}: the last line has no line end, so it may be "
                "cut short; check its last value."
            )
        if unnamed and (filled := [index for index in unnamed if raw.cells[index]]):
            notices.ignored.setdefault(row.path, []).extend(_heading(table, i) for i in filled)
            unnamed = [index for index in unnamed if index not in filled]
        yield row


def _is_from_file(row: Row, name: str) -> bool:
    """A map's constants are in every row, so they say nothing of what a row is."""
    return not row.table.origins or row.table.origins[row.positions[name]] is not None


def _require_title(row: Row, required: list[str]) -> None:
    """Sorting a sheet can move its header down among the data."""
    wanted = [name for name in required if _is_from_file(row, name)]
    filled = sum(map(bool, (row.raw.original or row.raw).cells))
    if filled > 1 and 2 * sum(name in row.values for name in wanted) > len(wanted):
        raise GatewayError(
            f"{row.path}, row {row.number}: this looks like data, but is above the header in row "
            f"{row.table.header_number}; move the header to the top, or delete the row."
        )


def _require_no_header(row: Row) -> None:
    """Below another header, a cell could suit a column that it does not belong to."""
    keys = set(map(heading_key, (row.table.original or row.table).header)) - {""}
    shared = keys.intersection(map(heading_key, (row.raw.original or row.raw).cells))
    if 2 * len(shared) > len(keys) > 1:
        raise GatewayError(
            f"{row.path}, row {row.number}: this is a second header, unlike that in row "
            f"{row.table.header_number}; put each table in a file of its own."
        )


def _with_date_apart(raw: RawRow, date_index: int, time_index: int) -> RawRow:
    """Part a date and time that share a cell, if the other cell says the same."""
    day, clock = raw.cells[date_index], raw.cells[time_index]
    in_day, in_clock = _date_and_time(day), _date_and_time(clock)
    both = in_day or in_clock
    if not both or day not in (both[0], both[1]) or clock not in (both[0], both[2]):
        return raw
    cells = list(raw.cells)
    cells[date_index], cells[time_index] = both.groups()
    return replace(raw, cells=cells, original=raw.original or raw)


def _summary_kind(row: Row, required: list[str]) -> str | None:
    cells = row.raw.cells
    if (
        required
        and required[0] in row.values
        and all(cells[row.positions[name]] for name in required)
    ):
        return None  # such as a dealer whose symbol is TOTAL
    read = sum(_is_from_file(row, name) for name in row.values)
    return summary_kind((row.raw.original or row.raw).cells, read)


def parse_row(row: Row, columns: Iterable[tuple[int, Column]]) -> Row:
    """Fill in the values and faults of `row`."""
    raw, values = row.raw, row.values
    if raw.fault:
        row.faults = (GatewayError(f"{row.path}, row {row.number}: {raw.fault}."),)
        return row
    cells, bad_cells = raw.cells, raw.bad_cells
    for index, column in columns:
        text = cells[index]
        if text.startswith('="') and text.endswith('"'):  # how exports keep a cell as text
            text = text[2:-1].strip()
        if bad_cells and index in bad_cells:
            row.faults += (row.error(column.name, bad_cells[index]),)
        elif text and not (text in NULLS and column.null_is_empty):
            try:
                values[column.name] = column.parse(text)
            except CellError as error:
                row.faults += (row.error(column.name, str(error)),)
        elif column.required:
            row.faults += (row.error(column.name, "has no value; fill it in, or delete the row"),)
    if row.faults:  # a map may give two columns from one cell
        row.faults = tuple({str(fault): fault for fault in row.faults}.values())
    return row


def _heading(table: RawTable, index: int) -> str:
    return table.header[index] or f"number {index + 1}"
