"""What each column accepts and refuses."""

import re
from datetime import date
from decimal import Decimal

import pytest

from gateway.base.errors import GatewayError
from gateway.core.reference import Call, CouponKind, Dealer, Firm, Market, Security
from gateway.lab.universe import invent_dealers, invent_securities
from gateway.reference.reader import read_reference
from gateway.reference.writer import write_reference

APRIL = date(2039, 4, 1)
CALLS = (Call(date(2030, 1, 1), Decimal("101.5")), Call(date(2031, 1, 1), Decimal(100)))
APRIL_FORMS = (
    "2039-04-01", "20390401", "4/1/2039", "2039/4/1", "01-Apr-2039", "April 1, 2039",
    "2039-04-01 00:00:00", "2039-04-01T00:00:00.000", "4/1/2039 12:00:00 AM", "4/1/2039 0:00",
)  # fmt: skip


def table(**cells):
    cells = {"cusip": "037833100"} | cells
    return ",".join(cells) + "\n" + ",".join(f'"{cell}"' for cell in cells.values()) + "\n"


@pytest.mark.parametrize(
    ("column", "text", "value"),
    [
        *[("maturity_date", text, APRIL) for text in APRIL_FORMS],
        *[("coupon", text, Decimal("5.125")) for text in ("5.125", "5.125 %", "5,125")],
        ("coupon", "0.05%", Decimal("0.05")),
        ("coupon", "4.0625", Decimal("4.0625")),
        *[("deleted", text, True) for text in ("Y", "yes", "TRUE", "1")],
        *[("disseminated", text, False) for text in ("n", "No", "false", "0.0")],
        ("frequency", "Semi-Annual", 2),
        ("frequency", "12.0", 12),
        ("kind", "Variable Rate", CouponKind.VARIABLE),
        ("market", "CORPORATE", Market.CORPORATE),
        ("cusip", "17275r 10 2", "17275R102"),
        ("calls", "", ()),
        ("calls", "Unknown", None),
        ("calls", "2030-01-01@101.5 2031-01-01@100", CALLS),
        ("calls", "1/1/2031 @ 100; 20300101@101,5", CALLS),
        ("calls", "2030-01-01@101.5,2031-01-01@100", CALLS),
    ],
)
def test_values(read, column, text, value):
    [security] = read(table(**{column: text}))
    assert getattr(security, column) == value


@pytest.mark.parametrize(
    ("column", "text", "complaint"),
    [
        ("cusip", "37833100", "turned into a number"),
        ("cusip", "5.95E+08", "turned into a number"),
        ("cusip", "594,918,104", "turned into a number"),
        ("cusip", "17275R10", "all nine"),
        ("cusip", "037833101", "check digit"),
        ("maturity_date", "4/1/39", "century"),
        ("maturity_date", "15/09/2039", "day first"),
        ("maturity_date", "01.04.2039", "known order"),
        ("maturity_date", "50861", "serial number"),
        ("maturity_date", "2039-02-29", "not on the calendar"),
        ("maturity_date", "2039-03-31 20:00:00", "time of day"),
        ("coupon", "0.05", "could be 5% or 0.05%"),
        ("coupon", "1000", "does not fit"),
        ("coupon", "-1", "does not fit"),
        ("coupon", "5.13E+00", "may have been rounded"),
        ("description", "x" * 121, "shorten it to 120"),
        ("description", "\x1b[32mWater", "control character"),
        ("frequency", "5", "coupons a year"),
        ("deleted", "-1", "Y or N"),
        ("calls", "N/A", "not a list of calls"),
        ("calls", "2030-01-01@100 2031-01-01", "not a list of calls"),
        ("calls", "2030-01-01@1.02", "100 of par"),
        ("calls", "2030-01-01@101 2030-01-01@100", "two prices"),
    ],
)
def test_refusals_name_row_column_and_value(read, column, text, complaint):
    with pytest.raises(GatewayError, match=complaint) as caught:
        read(table(**{column: text}))
    assert f"row 2, column {column}: {repr(text)[:12]}" in str(caught.value)


@pytest.mark.parametrize(
    "cells",
    [
        {"coupon": "5", "kind": "zero"},
        {"frequency": "0", "coupon": "5"},
        {"maturity_date": "20300101", "dated_date": "20300101"},
        {"maturity_date": "20300101", "first_settlement_date": "20300102"},
        {"first_coupon_date": "20300101", "dated_date": "20300102"},
        {"first_coupon_date": "20300102", "maturity_date": "20300101"},
        {"calls": "20300102@100", "maturity_date": "20300101"},
        {"calls": "20300101@100", "dated_date": "20300102"},
    ],
)
def test_contradictory_terms(read, cells):
    with pytest.raises(GatewayError, match=f"column {next(iter(cells))}: .* correct"):
        read(table(**cells))


def test_a_coupon_of_nothing_is_a_zero_and_no_calls_column_is_unknown(read):
    [security] = read(table(coupon="0", frequency="0"))
    assert (security.kind, security.frequency, security.calls) == (CouponKind.ZERO, 2, None)


def test_dealers_and_firms_get_their_zeros_back(read):
    dealers = (
        "Symbol,Participant,Submitters,Broker's Broker,E-mail\nabcd,15,15 sb01,Y,a@b.example\n"
    )
    assert read(dealers, "dealers") == [
        Dealer("ABCD", "0015", None, ("0015", "SB01"), True, "a@b.example")
    ]
    firms = 'MPID,Clearing Number,Give-ups\nabcd,123.0,"EFGH, IJKL"\n'
    assert read(firms, "firms") == [Firm("ABCD", None, "0123", ("EFGH", "IJKL"))]


@pytest.mark.parametrize(
    ("row", "complaint"),
    [
        ("ABCD,15630,,", "not an NSCC number"),
        ("ABCD,,,", "column participant: the cell has no value"),
        ("AB CD,1563,,", "not a dealer symbol"),
        ('ABCD,1563,"1,563",', "one number or two"),
        ("ABCD,1563,,ops", "e-mail"),
        ('ABCD,1563,,"a@b.example\r\nBcc: c"', "e-mail"),
        ("ABCD,1563,,=?ascii?q?=0A?=@b.example", "e-mail"),
        ("ABCD,1563,,a(b)@b.example", "e-mail"),
        ("ABCD,1563,,é@b.example", "e-mail"),
        ("ABCD,1563,,a@b.example ops", "e-mail"),
        ("ABCD,1563,,;", "e-mail"),
        ("ABCD,1563,," + " ".join(f"{name}@b.example" for name in "abcdef"), "over 5 e-mail"),
    ],
)
def test_bad_dealers(read, row, complaint):
    with pytest.raises(GatewayError, match=complaint):
        read(f"symbol,participant,submitters,email\n{row}\n", "dealers")


def test_a_dealer_has_each_of_its_addresses_once(read):
    cell = '"a@x.example; b@y.example,c@z.example  a@x.example"'
    (dealer,) = read(f"symbol,participant,email\nABCD,1563,{cell}\n", "dealers")
    assert dealer.email == "a@x.example b@y.example c@z.example"


@pytest.mark.parametrize(
    ("kind", "records"),
    [
        ("securities", invent_securities(1, date(2026, 3, 2), 300)),
        ("securities", [Security("037833100", 'Peña, "A"', coupon=Decimal("0.1"), deleted=True)]),
        ("dealers", invent_dealers(1, 4)),
        ("firms", [Firm("ABCD", "A; B", "0001", ("EFGH", "IJKL")), Firm("EFGH")]),
        ("firms", [Firm("ABCD", '="A"'), Firm("EFGH", "'=B"), Firm("IJKL", "'Tis")]),
        ("securities", [Security("037833100", "-A", symbol="@B")]),
        ("dealers", [Dealer("ABCD", "1563", name="+A", email="=ops@abcd.example")]),
        ("firms", []),
    ],
)
def test_what_is_written_reads_back(path, kind, records):
    write_reference(kind, path, iter(records))
    assert list(read_reference(kind, path)) == records
    assert not re.search(r'(?m)(^|,)"?[-=+@]', path.read_text())


def test_a_failed_write_leaves_the_old_file(path):
    def failing():
        yield Firm("ABCD")
        raise OSError(28, "No space left on device")

    path.write_text("old")
    with pytest.raises(GatewayError, match="No space left"):
        write_reference("firms", path, failing())
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]
