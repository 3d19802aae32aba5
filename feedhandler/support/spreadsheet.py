"""Writes every CSV that a person may open. A spreadsheet runs some cells as formulas, even quoted.

An apostrophe in front stops that. Give numbers as numbers, since only text gets one.
"""

import csv
import io
import re
from collections.abc import Iterable
from decimal import Decimal

# Text with apostrophes of its own gets one more, so that `unguarded` is exact.
_is_formula = re.compile(r"'*(?:[\t\r\n]|\s*[=+@-])").match


def csv_text(rows: Iterable[Iterable[object]], line_end: str = "\r\n", separator: str = ",") -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=line_end).writerows(map(_cells, rows))
    return text.getvalue()


def _cells(row: Iterable[object]) -> list[object]:
    cells = list(row)
    for index, value in enumerate(cells):
        if isinstance(value, str):
            if _is_formula(value):
                cells[index] = f"'{value}"
        elif type(value) is Decimal:
            cells[index] = f"{value:f}"
    return cells


def unguarded(cell: str) -> str:
    """Return the text that `csv_text` was given."""
    return cell.removeprefix("'") if _is_formula(cell) else cell
