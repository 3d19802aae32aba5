"""A CSV file or a workbook, as people save them, to a `RawTable`."""

import csv
import re
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from itertools import chain, islice
from pathlib import Path

from feedhandler.files.kinds import MAX_TITLE_ROWS, SEPARATORS
from feedhandler.files.text import FileError, OverLimit, Text
from feedhandler.support.errors import restated
from gateway.base.errors import GatewayError
from gateway.reference.header import Column, Fit, find_header
from gateway.reference.raw import Notices, RawRow, RawTable, TooLarge
from gateway.reference.workbook import is_workbook, read_sheets

MAX_BYTES = 200_000_000

_STRAY_QUOTE = (
    "a quoted value does not end where its cell does; "
    "close the quote, and double any quote inside it"
)
_declared_separator = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE).fullmatch


def read_lines(path: Path, max_bytes: int | None = None) -> Generator[str, None, None]:
    """Yield each line, ending in a bare line feed unless the file stops short of one."""
    with restated(GatewayError, FileError):
        try:
            cure = "save it as CSV or plain text, in UTF-8"
            yield from Text(path, cure=cure, max_bytes=max_bytes).strings()
        except OverLimit:
            raise TooLarge.of(path, max_bytes or 0) from None


@contextmanager
def open_table(
    path: Path,
    *layouts: Sequence[Column],
    notices: Notices | None = None,
    max_bytes: int | None = MAX_BYTES,
    lenient: bool = False,
) -> Iterator[RawTable]:
    """Find the header by the columns of any of `layouts`, or with none, as the first widest row.

    Whether the header has what a layout needs is left to `parse_table`. With no `max_bytes`,
    CSV has no limit, but a workbook keeps the usual one, since it is held in memory.
    If `lenient`, a stray quote is a fault of its row, and not of the file.
    """
    if is_workbook(path):
        sheets = read_sheets(path, max_bytes or MAX_BYTES)
        yield _sheet_table(path, sheets, layouts, notices or Notices())
        return
    with closing(read_lines(path, max_bytes)) as lines:
        yield _csv_table(path, lines, layouts, lenient)


def _sheet_table(
    path: Path,
    sheets: dict[str, Iterator[RawRow]],
    layouts: Sequence[Sequence[Column]],
    notices: Notices,
) -> RawTable:
    """Read the sheet whose header fits best. If a second would do as well, read neither."""
    fits: dict[str, Fit] = {}
    heads: dict[str, list[RawRow]] = {}
    above: dict[str, tuple[RawRow, ...]] = {}
    for name, rows in sheets.items():
        if head := list(islice(rows, MAX_TITLE_ROWS + 2)):
            titles, _, fits[name] = find_header(([row.cells] for row in head[:-1] or head), layouts)
            above[name], heads[name] = tuple(head[:titles]), head[titles:]
    if not heads:
        raise _empty(path)
    whole = [name for name in heads if fits[name].whole and len(heads[name]) > 1]
    if len(whole) > 1:
        raise GatewayError(
            f"{path} has rows to read on the sheets {' and '.join(map(repr, whole))}, hidden or "
            "not; put them on one sheet, or save each as a file of its own."
        )
    chosen = whole[0] if whole else max(fits, key=fits.__getitem__)
    notices.warnings += (
        f"{path}: the sheet {name!r} is not read, only {chosen!r}."
        for name in heads
        if name != chosen
    )
    first, *below = heads[chosen]
    rows = (row for row in chain(below, sheets[chosen]) if row.cells != first.cells)
    return RawTable(path, first.cells, first.number, rows, titles=above[chosen])


def _empty(path: Path) -> GatewayError:
    return GatewayError(f"{path} is empty; export it again, with a header row.")


def _csv_table(
    path: Path, lines: Iterator[str], layouts: Sequence[Sequence[Column]], lenient: bool
) -> RawTable:
    head = list(islice(lines, MAX_TITLE_ROWS + 1))
    declared = _declared_separator(head[0]) if head else None
    separators = declared[1] if declared and declared[1] != '"' else SEPARATORS
    splits = ([_first_row(head[i:], one) for one in separators] for i in range(len(head)))
    titles, split, fit = find_header(splits, layouts)
    separator = separators[split]
    rows = _split_rows(path, chain(head[titles:], lines), separator, titles, lenient)
    if not fit.filled or not (first := next(rows, None)):
        raise _empty(path)
    header = first.cells
    while not header[-1]:
        header.pop()
    above = tuple(
        RawRow(number, _first_row([line], separator) + [""] * len(header))
        for number, line in enumerate(head[:titles], 1)
    )
    rows = _fitted(rows, header, separator)
    return RawTable(path, header, first.number, rows, separator, titles=above)


def _first_row(lines: list[str], separator: str) -> list[str]:
    with suppress(csv.Error):
        cells = next(csv.reader(lines, delimiter=separator, skipinitialspace=True))
        return [cell.strip() for cell in cells]
    return []


def _fitted(rows: Iterable[RawRow], header: list[str], separator: str) -> Iterator[RawRow]:
    width = len(header)
    for row in rows:
        cells = row.cells
        if len(cells) != width:
            if any(cells[width:]):
                row.fault = (
                    f"there are more cells than the header's {width}; "
                    f"put quotes around any value that holds {separator!r}"
                )
            else:
                # Spreadsheets drop empty cells from the end of a row, but they do end the row.
                if len(cells) < width and not row.ended:
                    row.fault = (
                        f"the file stops after {len(cells)} of {width} cells; "
                        "check that all of it was copied"
                    )
                row.cells = (cells + [""] * width)[:width]
        if row.cells != header:  # files that were joined repeat it
            yield row


def _split_rows(
    path: Path, lines: Iterable[str], separator: str, skipped: int, lenient: bool
) -> Iterator[RawRow]:
    """Yield each row that is not blank."""
    taken: list[str] = []  # the lines of the present row
    again: deque[str] = deque()
    rest, has_run_out = iter(lines), False

    def watched() -> Iterator[str]:
        nonlocal has_run_out
        while (line := again.popleft() if again else next(rest, None)) is not None:
            taken.append(line)
            yield line
        has_run_out = True

    number = skipped + 1
    while True:
        try:
            # Strict, because a stray quote would otherwise swallow the rows after it.
            for raw in csv.reader(
                watched(), delimiter=separator, skipinitialspace=True, strict=True
            ):
                cells = [cell.strip() for cell in raw]
                if any(cells):
                    yield RawRow(number, cells, taken[-1].endswith("\n"))
                number += len(taken)
                taken.clear()
        except csv.Error:
            if not lenient:
                raise GatewayError(f"{path}, row {number}: {_STRAY_QUOTE}.") from None
        else:
            return
        cells = [cell.strip().strip('"') for cell in taken[0].split(separator)]
        yield RawRow(number, cells, fault=_STRAY_QUOTE, is_open=has_run_out)
        again.extendleft(reversed(taken[1:]))
        taken.clear()
        number, has_run_out = number + 1, False
