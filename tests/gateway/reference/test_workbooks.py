"""Workbooks that LibreOffice saved (workbooks/make.py), and some edited as other programs would."""

import io
import re
from datetime import date
from decimal import Decimal
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

import pytest

from gateway.base.errors import GatewayError
from gateway.core.reference import Security
from gateway.reference.raw import Notices, TooLarge
from gateway.reference.sources import open_table
from gateway.reporting.blotter import COLUMNS
from gateway.reporting.reading import read_reports

BOOKS = Path(__file__).parent / "workbooks"
EXPECTED = [Security("93974DUH9", coupon=Decimal("5.125"), maturity_date=date(2039, 4, 1))]
SHEET = "xl/worksheets/sheet1.xml"
each_kind = pytest.mark.parametrize("kind", ["xlsx", "xls", "ods"])


def edited(name, *edits):
    """Each edit is a part, a pattern, and what replaces its last match."""
    with ZipFile(BOOKS / name) as book:
        parts = {part: book.read(part) for part in book.namelist()}
    for part, pattern, new in edits:
        text = parts[part].decode()
        *_, match = re.finditer(pattern, text)
        parts[part] = (text[: match.start()] + new + text[match.end() :]).encode()
    with ZipFile(data := io.BytesIO(), "w", ZIP_DEFLATED) as book:
        for part, content in parts.items():
            book.writestr(part, content)
    return data.getvalue()


@each_kind
@pytest.mark.parametrize("name", ["securities", "securities-1904"])
def test_percentages_and_dates_in_a_file_of_any_name(read, name, kind):
    assert read((BOOKS / f"{name}.{kind}").read_bytes()) == EXPECTED


@each_kind
def test_cells_arrive_as_plain_text_and_other_sheets_are_named(kind):
    with open_table(BOOKS / f"blotter.{kind}", COLUMNS, notices=(notices := Notices())) as table:
        rows = {row.number: ",".join(row.cells) for row in table.rows}
    moment = "2026-03-02 14:05:30"
    assert rows == {
        4: ",1001,Sell,93974DUH9,25000,99.3,,2026-03-02,14:05:30,ABCD,123,P,2026-03-03",
        5: f",000001002,Buy,037833100,5000,,3.5%,{moment},{moment},ABCD,123,P,2026-03-03",
        6: ",Total,,,30000,,,,,,,,",
    }
    [warning] = notices.warnings
    assert "the sheet 'Cover' is not read" in warning


@each_kind
def test_errors_and_codes_that_became_numbers_are_bad_cells(read, kind):
    with pytest.raises(GatewayError) as caught:
        read((BOOKS / f"bad-cells.{kind}").read_bytes())
    expected = [
        "row 2, column coupon: '#N/A' is a formula's error",
        "row 2, column maturity_date: '#DIV/0!' is a formula's error",
        "row 3, column cusip: '37833100' looks like a CUSIP that a spreadsheet",
        "row 3, column maturity_date: '50861' looks like a spreadsheet's serial number",
        "row 4, column cusip: '1.23456789012346E+15' looks like a CUSIP that a spreadsheet",
    ]
    for part, line in zip(expected, str(caught.value).splitlines(), strict=True):
        assert part in line


@each_kind
def test_a_second_sheet_of_rows_is_refused_though_hidden(read, kind):
    with pytest.raises(GatewayError, match="'Master' and 'Hidden'"):
        read((BOOKS / f"hidden-sheet.{kind}").read_bytes())


@pytest.mark.parametrize("result", ["", "<v/>", "<v>0</v>"])
def test_a_formula_that_was_never_calculated(read, result):
    book = edited(
        "securities.xlsx",
        (SHEET, "<v>0.05125</v>", f"<f>2+3</f>{result}"),
        ("xl/workbook.xml", "<calcPr ", '<calcPr fullCalcOnLoad="1" '),
    )
    with pytest.raises(GatewayError, match=r"column coupon: .* no stored result"):
        read(book)


@each_kind
def test_a_cut_workbook(read, kind):
    with pytest.raises(GatewayError, match="damaged or incomplete workbook"):
        read((BOOKS / f"securities.{kind}").read_bytes()[:2500])


FAR_CELL = '<row r="1048576"><c r="XFD1048576"><v>1</v></c></row></sheetData>'
ROW = (
    '<table:table-row table:number-rows-repeated="1000000"><table:table-cell {}/></table:table-row>'
)
WIDE = 'table:number-columns-repeated="11"'
FILLED = ROW.format(f'{WIDE} office:value-type="float" office:value="1"')
LONG = ROW.format(f'office:value-type="string" office:string-value="{"x" * 300}"')


@pytest.mark.parametrize(
    ("name", "edit"),
    [
        ("securities.xlsx", (SHEET, "</sheetData>", FAR_CELL)),
        ("securities.ods", ("content.xml", "(?=</table:table>)", FILLED)),
        ("securities.ods", ("content.xml", "(?=</table:table>)", LONG)),
    ],
    ids=["a far cell", "repeated rows", "repeated text"],
)
def test_a_small_file_that_would_fill_memory(read, name, edit):
    with pytest.raises(TooLarge, match="200 MB"):
        read(edited(name, edit))


def test_formatted_but_empty_rows_cost_nothing(read):
    edit = ("content.xml", "(?=</table:table>)", ROW.format(WIDE))
    assert read(edited("securities.ods", edit)) == EXPECTED


def test_a_workbook_is_counted_unpacked():
    path = BOOKS / "securities.xlsx"
    with pytest.raises(TooLarge), open_table(path, max_bytes=path.stat().st_size + 1):
        pytest.fail("the header was read")


@each_kind
def test_a_workbook_with_a_password(read, kind):
    with pytest.raises(GatewayError, match="protected by a password"):
        read((BOOKS / f"locked.{kind}").read_bytes())


@each_kind
def test_cells_merged_down_are_not_read_as_empty(kind):
    with pytest.raises(GatewayError) as raised:
        read_reports(BOOKS / f"merged.{kind}")
    faults = [line.split(", ", 1)[1].split(";")[0] for line in str(raised.value).splitlines()]
    cancelled = "column Trade Status: 'Cancelled' says that the trade is cancelled"
    assert [fault.split(", and")[0] for fault in faults] == [
        f"row 2, {cancelled}",
        f"row 3, {cancelled}",
        "row 5, column commission: '10' is merged with the cell above",
    ]
