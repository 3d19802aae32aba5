"""A CSV table with a header, as people save it. Nothing here knows what the columns mean."""

import csv
import re
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from difflib import SequenceMatcher
from itertools import chain, islice
from pathlib import Path
from typing import Any

from msgspec import Struct

from feedhandler.files.kinds import MAX_TITLE_ROWS, SEPARATORS
from feedhandler.files.text import FileError, Text
from feedhandler.support.errors import restated
from gateway.base.errors import GatewayError
from gateway.reference.cells import CellError

# What databases and data frames write for "no value".
_NULLS = frozenset(("NULL", "null", "\\N", "N/A", "n/a", "NA", "NaN", "nan", "NaT", "<NA>"))
_declared_separator = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE).fullmatch


class Column(Struct, frozen=True):
    name: str
    parse: Callable[[str], object]  # given a cell that is not empty; raises CellError
    required: bool = False
    aliases: tuple[str, ...] = ()
    null_is_empty: bool = True  # False hands NULL and N/A to `parse`


class Row(Struct, gc=False):
    path: Path
    number: int  # the line of the file on which it starts
    cells: dict[str, str]  # the text of each known column that the file has
    values: dict[str, Any]  # the value of each that is not empty

    def error(self, column: str, problem: str) -> GatewayError:
        """Return the error for one cell. `problem` follows its text, and ends with the cure."""
        text = self.cells.get(column, "")
        shown = repr(text if len(text) <= 60 else text[:57] + "...") if text else "the cell"
        return GatewayError(f"{self.path}, row {self.number}, column {column}: {shown} {problem}.")


def read_lines(path: Path) -> Generator[str, None, None]:
    """Yield each line, ending in a bare line feed unless the file stops short of one."""
    with restated(GatewayError, FileError):
        yield from Text(path, cure="save it as CSV or plain text, in UTF-8").strings()


def heading_key(heading: str) -> str:
    """Reduce a heading to what tells it apart: no case, spacing or punctuation."""
    return "".join(filter(str.isalnum, heading.casefold()))


def read_table(path: Path, columns: Sequence[Column]) -> Generator[Row, None, None]:
    """Yield each row below the header, parsed. Columns that are not asked for are ignored."""
    known = {heading_key(name): c for c in columns for name in (c.name, *c.aliases)}
    with closing(read_lines(path)) as lines:
        head = list(islice(lines, MAX_TITLE_ROWS + 1))
        titles, separator = _find_header(path, head, columns, known)
        records = _split_rows(path, chain(head[titles:], lines), separator, titles)
        number, header, _ = next(records)
        while not header[-1]:
            header.pop()
        positions = _match_header(f"{path}, row {number}", header, known)
        width = len(header)
        for number, cells, ended in records:
            if len(cells) != width:
                if any(cells[width:]):
                    raise GatewayError(
                        f"{path}, row {number}: there are more cells than the header's {width}; "
                        f"put quotes around any value that holds {separator!r}."
                    )
                # Spreadsheets drop empty cells from the end of a row, but they do end the row.
                if len(cells) < width and not ended:
                    raise GatewayError(
                        f"{path}, row {number}: the file stops after {len(cells)} of {width} "
                        "cells; check that all of it was copied."
                    )
                cells = (cells + [""] * width)[:width]
            if cells != header:  # files that were joined repeat it
                yield parse_row(path, number, cells, positions)


def _split_rows(
    path: Path, lines: Iterable[str], separator: str, skipped: int
) -> Generator[tuple[int, list[str], bool], None, None]:
    """Yield each row that is not blank: its number, its cells, and whether a line end closed it."""
    last_line = ""

    def watched() -> Generator[str, None, None]:
        nonlocal last_line
        for last_line in lines:  # noqa: UP028
            yield last_line

    # Strict, because a stray quote would otherwise swallow the rows after it.
    reader = csv.reader(watched(), delimiter=separator, skipinitialspace=True, strict=True)
    number = skipped + 1
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            if any(cells):
                yield number, cells, last_line.endswith("\n")
            number = skipped + reader.line_num + 1
    except csv.Error:
        raise GatewayError(
            f"{path}, row {number}: a quoted value does not end where its cell does; "
            "close the quote, and double any quote inside it."
        ) from None


def parse_row(
    path: Path, number: int, cells: Sequence[str], positions: Iterable[tuple[int, Column]]
) -> Row:
    texts: dict[str, str] = {}
    values: dict[str, Any] = {}
    row = Row(path, number, texts, values)
    for index, column in positions:
        text = texts[column.name] = cells[index]
        if text.startswith('="') and text.endswith('"'):  # how exports keep a cell as text
            text = text[2:-1].strip()
        if text and not (text in _NULLS and column.null_is_empty):
            try:
                values[column.name] = column.parse(text)
            except CellError as error:
                raise row.error(column.name, str(error)) from None
        elif column.required:
            raise row.error(column.name, "has no value; fill it in, or delete the row")
    return row


def _find_header(
    path: Path, head: list[str], columns: Sequence[Column], known: dict[str, Column]
) -> tuple[int, str]:
    """Return how many lines precede the first that names every required column, and its separator.

    Taking the first such line, not the best, means that no row of data is skipped as a title.
    """
    if not any(line.strip() for line in head):
        raise GatewayError(f"{path} is empty; export it again, with a header row.")
    required = [column.name for column in columns if column.required]
    declared = _declared_separator(head[0])
    separators = declared[1] if declared and declared[1] != '"' else SEPARATORS
    nearest: tuple[int, int, list[str]] = (0, 0, [])
    for index in range(len(head)):
        readings = []
        for separator in separators:
            try:
                cells = next(csv.reader(head[index:], delimiter=separator, skipinitialspace=True))
            except csv.Error:
                continue
            names = {known[key].name for key in map(heading_key, cells) if key in known}
            readings.append((names, separator, cells))
        if readings:
            names, separator, cells = max(readings, key=lambda r: (len(r[0]), len(r[2])))
            if names.issuperset(required):
                return index, separator
            if len(names) > nearest[0]:
                nearest = len(names), index, cells
    count, index, cells = nearest
    if count:
        where = f"{path}, row {index + 1}"
        found = {column.name for _, column in _match_header(where, cells, known)}
        missing = " or ".join(name for name in required if name not in found)
        raise GatewayError(f"{where}: the header has no {missing} column; add or rename one.")
    raise GatewayError(
        f"{path} has no header that names {' and '.join(required)}; add one as its first row, "
        "with commas, semicolons, tabs or bars between the names."
    )


def _match_header(
    where: str, header: list[str], known: dict[str, Column]
) -> list[tuple[int, Column]]:
    keys = [heading_key(heading) for heading in header]
    proper = {key for key in keys if key in known and key == heading_key(known[key].name)}
    found: dict[str, tuple[int, Column]] = {}
    for index, key in enumerate(keys):
        column = known.get(key)
        # Beside the column's own name, an alias is some other column.
        if column is None or (key not in proper and heading_key(column.name) in proper):
            continue
        if column.name in found:
            raise GatewayError(
                f"{where}: columns {found[column.name][0] + 1} and {index + 1} are both "
                f"{column.name}; delete one."
            )
        found[column.name] = index, column
    for heading, key in zip(header, keys, strict=True):
        for name, column in known.items():
            if key not in known and column.name not in found and _resembles(key, name):
                raise GatewayError(
                    f"{where}: the column {heading!r} looks like {column.name}; correct its name, "
                    "or give it a clearly different one to have it ignored."
                )
    return list(found.values())


def _resembles(key: str, name: str) -> bool:
    if sorted(key) == sorted(name):
        return True
    ratio = SequenceMatcher(None, key, name).ratio()
    return ratio >= 0.8 and (key[0] == name[0] or abs(len(key) - len(name)) <= 1)
