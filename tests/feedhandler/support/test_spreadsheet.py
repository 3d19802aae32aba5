import csv
import io
import re
from decimal import Decimal
from pathlib import Path

import pytest

from feedhandler.support.spreadsheet import csv_text, unguarded

ROOT = Path(__file__).parents[3]


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1", "@SUM(A1)", "\tx", "\r=1", "  =1", "'=1"])
def test_text_that_could_run_gets_an_apostrophe_and_reads_back(text):
    [[cell]] = csv.reader(io.StringIO(csv_text([[text]]), newline=""))
    assert (cell, unguarded(cell)) == (f"'{text}", text)


def test_numbers_and_other_text_are_unchanged():
    row = [Decimal("-0.250"), Decimal("1E+2"), -3, None, "A-1", "'tis", "a,b"]
    assert csv_text([row]) == '-0.250,100,-3,,A-1,\'tis,"a,b"\r\n'
    assert unguarded("'tis") == "'tis"


def test_nothing_else_writes_a_csv():
    sources = (one for name in ("gateway", "feedhandler") for one in (ROOT / name).rglob("*.py"))
    writers = [one.name for one in sources if re.search(r"csv\.(Dict)?[Ww]riter", one.read_text())]
    assert writers == ["spreadsheet.py"]
