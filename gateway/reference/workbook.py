"""The sheets of an xlsx, xls or ods workbook, as rows of text that can mean only one thing."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path

from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum

from gateway.base.errors import GatewayError
from gateway.reference.raw import RawRow, TooLarge
from gateway.reference.workbook_scan import (
    NOT_CALCULATED,
    PERCENT,
    OverLimit,
    Scan,
    Sheet,
    Unreadable,
)

_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def is_workbook(path: Path) -> bool:
    """Tell by its first bytes, since exports are often misnamed. A pipe is left unread."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(4) in _MAGIC
    except OSError:
        return False  # reading it as text names the cause


def read_sheets(path: Path, max_bytes: int) -> dict[str, Iterator[RawRow]]:
    """Return the rows that are not blank of each sheet, hidden or not, by its name."""
    with _explained(path, max_bytes):
        if path.stat().st_size > max_bytes:
            raise OverLimit
        data = path.read_bytes()
        scan = Scan(data, max_bytes)
        with CalamineWorkbook.from_filelike(io.BytesIO(data)) as book:
            return {
                one.name: _rows(
                    book.get_sheet_by_name(one.name, load_merged_cells=False), scan.sheets[one.name]
                )
                for one in book.sheets_metadata
                if one.typ == SheetTypeEnum.WorkSheet
            }


@contextmanager
def _explained(path: Path, max_bytes: int) -> Iterator[None]:
    try:
        yield
    except OverLimit:
        cure = "delete any stray cells far from the table, or split it"
        raise TooLarge.of(path, max_bytes, cure) from None
    except Unreadable as error:
        raise GatewayError(f"{path} {error}.") from None
    except (KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException:  # damage raises almost anything, and a Rust panic is no Exception
        raise GatewayError(
            f"{path} is a damaged or incomplete workbook; copy it again, or save it as CSV."
        ) from None


def _rows(cells: CalamineSheet, sheet: Sheet) -> Iterator[RawRow]:
    errors: dict[int, dict[int, str]] = {}
    for (row, column), error in sheet.errors.items():
        errors.setdefault(row, {})[column] = error
    # Calamine gives the empty rows above the first value, but not the columns to its left.
    values = cells.iter_rows() if cells.start else iter(())
    left = cells.start[1] if cells.start else 0
    formats = sheet.formats
    merged: dict[int, tuple[str, int]] = {}  # by column: the text, and the row at which it ends
    for row in range(max(sheet.rows, cells.end[0] + 1 if cells.end else 0)):
        texts = [""] * left + [
            value.strip() if isinstance(value, str) else _text(value, formats.get((row, column)))
            for column, value in enumerate(next(values, ()), left)
        ]
        texts += [""] * (sheet.columns - len(texts))
        bad_cells = {}
        for column, error in errors.get(row, {}).items():
            texts[column] = error
            bad_cells[column] = (
                "is a formula with no stored result; open the workbook, and save it again"
                if error == NOT_CALCULATED
                else "is a formula's error; correct the formula, or type the value"
            )
        if not any(texts):
            continue
        # One Cancelled may stand for several rows, and one amount for their sum.
        for column, text in enumerate(texts if sheet.merged else ()):
            if below := sheet.merged.get((row, column)):
                merged[column] = text, below
            elif column in merged and row < merged[column][1] and merged[column][0]:
                texts[column] = merged[column][0]
                bad_cells[column] = "is merged with the cell above; give each row its own value"
        yield RawRow(row + 1, texts, bad_cells=bad_cells or None)


def _text(value: float | date | time | timedelta, shown: str | None) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, timedelta):  # a time in the format [h]:mm:ss
        within_a_day = not value.days
        return (datetime.min + value).time().isoformat() if within_a_day else str(value)
    if isinstance(value, date | time):
        return str(value)
    number = Decimal(f"{value:.15g}")  # all the digits that a spreadsheet keeps
    if not number.is_finite() or abs(number) >= 10**15:
        return f"{value:.14E}"  # refused wherever the lost digits matter
    if shown == PERCENT:
        return f"{number.scaleb(2):f}%"
    return f"{number:f}".zfill(len(shown or ""))
