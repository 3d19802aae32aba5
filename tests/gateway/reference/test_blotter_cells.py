"""What a back office's export writes in a blotter, and adds below it."""

from datetime import date, datetime, time
from decimal import Decimal

import pytest

from gateway.reference.cells import CellError, parse_date
from gateway.reference.raw import Notices
from gateway.reference.sources import open_table
from gateway.reference.table import parse_table
from gateway.reporting import cells
from gateway.reporting.blotter import COLUMNS

HEADER = "xref,side,cusip,par,T/D,Exec Time (ET),S/D,dealer,participant,capacity\n"
TRADE = "T1,Sell,93974DUH9,25000,2026-03-02,14:05:30,2026-03-03,ABCD,1563,P\n"


def parsed(path, text):
    path.write_text(HEADER + text)
    with open_table(path, COLUMNS) as table:
        return list(parse_table(table, COLUMNS, notices := Notices())), notices


@pytest.mark.parametrize(
    ("parse", "text", "value"),
    [
        (cells.price, "99-16", "99.5"),
        (cells.price, "101-04+", "101.140625"),
        (cells.price, "99.499999999999986", "99.5"),
        (cells.price, "100.00000000000001", "100"),
        (cells.price, "99.123456789012345", "99.123456789012345"),
        (cells.price, "99.500000000000000", "99.500000000000000"),
        (cells.dollars, "25000.000000000004", "25000"),
        (cells.dollars, "12.299999999999999", "12.3"),
        (cells.dollars, "$-", "0"),
        (cells.dollars, "$   -", "0"),
    ],
)
def test_numbers(parse, text, value):
    assert parse(text).as_tuple() == Decimal(value).as_tuple()


@pytest.mark.parametrize("text", ["99-32", "99-5", "99-162"])
def test_doubtful_32nds_are_refused(text):
    with pytest.raises(CellError):
        cells.price(text)


@pytest.mark.parametrize(
    ("text", "near", "year"),
    [("3/2/26", 2026, 2026), ("02-Mar-99", 2026, 1999), ("3/2/01", 2099, 2101)],
)
def test_a_year_of_two_digits_is_the_nearest(text, near, year):
    assert parse_date(text, near) == date(year, 3, 2)


@pytest.mark.parametrize(
    "moment",
    ["3/2/{y},14:05:30", "02-Mar-{y} 14:05:30,14:05:30", "3/2/{y},3/2/{y} 2:05:30 PM"],
)
def test_dates_and_times(path, moment):
    year = datetime.now().year
    [row], _ = parsed(path, TRADE.replace("2026-03-02,14:05:30", moment.format(y=year % 100)))
    assert (row.values["trade_date"], row.values["trade_time"], row.values["settlement_date"]) == (
        date(year, 3, 2),
        time(14, 5, 30),
        date(2026, 3, 3),
    )


@pytest.mark.parametrize(
    "moment", ["2026-03-02,2026-03-03 14:05:30", "2026-03-02 09:00:00,14:05:30"]
)
def test_a_date_and_time_that_disagree(path, moment):
    [row], _ = parsed(path, TRADE.replace("2026-03-02,14:05:30", moment))
    assert row.faults


@pytest.mark.parametrize(
    "line",
    [
        'Total,,,"25,000",,,',
        ",,Grand Total:,$25000.00",
        "Total (1 trades),,,25000",
        "Generated 2026-03-02 14:10 by OMS",
        "Printed March 2, 2026",
        "Page 1 of 3",
        "(1 rows affected)",
        "*** END OF REPORT ***",
        "----,----,-----",
        "For internal use only, do not pass this on.",
    ],
)
def test_totals_and_footers_are_skipped_with_a_note(path, line):
    rows, notices = parsed(path, TRADE + line)
    assert [row.number for row in rows] == [2]
    [note] = notices.skipped
    assert "row 3: skipped" in note
    assert not notices.warnings


@pytest.mark.parametrize(
    "line",
    [
        "T2",
        "T2,,,25000",
        ",,,25000",
        "TOTAL,Sell,,25000",
        "TOTAL,,037833100,25000",
        "Total1,,,25000",
        "Note 1,Sell",
        "RUN-1",
        "Report T2 Sell 93974DUH9 25000",
        TRADE.replace(",", ";"),
    ],
)
def test_a_faulty_trade_is_never_skipped(path, line):
    rows, notices = parsed(path, TRADE + line + "\n")
    assert rows[1].faults
    assert not notices.skipped


@pytest.mark.parametrize("heading", ["Time", "Trade Time"])
def test_shorthand_gives_way_to_a_fuller_heading(path, heading):
    path.write_text(HEADER.replace("\n", f",{heading}\n") + TRADE.replace("\n", ",14:00:00\n"))
    with open_table(path, COLUMNS) as table:
        [row] = parse_table(table, COLUMNS, Notices())
    assert row.values["trade_time"] == time(14)
    assert row.ignored == {"Exec Time (ET)": "14:05:30"}


def test_an_exponent_is_refused_with_its_cause():
    with pytest.raises(CellError, match="may have been rounded"):
        cells.price("9.95E+01")
