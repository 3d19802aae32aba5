from datetime import date, datetime
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol.iso15022 import (
    MessageError,
    format_amount,
    format_date,
    format_datetime,
    format_money,
    parse_amount,
    parse_date,
    parse_datetime,
    parse_money,
)


@pytest.mark.parametrize(
    ("text", "value"),
    [("2035,45", "2035.45"), ("99,625", "99.625"), ("1000000,", "1E6"), ("0,", "0")],
)
def test_amounts_have_a_decimal_comma(text, value):
    assert parse_amount(text) == Decimal(value)
    assert format_amount(Decimal(value)) == text


@pytest.mark.parametrize(
    "text", ["", "100", "99.5", ",5", "1,000,", "1,000.00", "-1,", "N1,", " 1,", "1E3,", "٣,"]
)
def test_any_other_spelling_is_refused(text):
    with pytest.raises(MessageError):
        parse_amount(text)


def test_an_amount_is_never_rounded_to_fit():
    assert parse_amount("0099,500", 2, 1) == Decimal("99.5")
    for text in ("100,", "99,55", "0" * 15 + ","):
        with pytest.raises(MessageError):
            parse_amount(text, 2, 1)
    for value in ("1E15", "0.00000000000001", "NaN"):
        with pytest.raises(MessageError):
            format_amount(Decimal(value))


def test_money_has_its_currency_and_perhaps_a_sign():
    assert parse_money("USD12,5") == Decimal("12.5")
    assert parse_money("USDN12,5", signed=True) == parse_money("NUSD12,5", signed=True) == -12.5
    assert format_money(Decimal("-12.50")) == "USDN12,5"
    for text in ("12,5", "EUR12,5", "USDN12,5", "USD12,505"):
        with pytest.raises(MessageError):
            parse_money(text)


def test_dates_and_times_are_digits():
    assert parse_date("20030331") == date(2003, 3, 31)
    assert parse_datetime("20260302092507") == datetime(2026, 3, 2, 9, 25, 7)


@pytest.mark.parametrize("day", ["20260230", "2026W101", "2026-3-2", "0" * 8, "2026030"])
def test_an_unreal_date_is_refused(day):
    with pytest.raises(MessageError):
        parse_date(day)
    with pytest.raises(MessageError):
        parse_datetime(day + "093000")


@pytest.mark.parametrize("clock", ["240000", "096000", "093060", "0930", "09:30Z"])
def test_an_unreal_time_is_refused(clock):
    with pytest.raises(MessageError):
        parse_datetime("20260302" + clock)


@given(st.decimals(-(10**9), 10**9, places=4), st.datetimes())
def test_values_survive_the_round_trip(amount, moment):
    assert parse_amount(format_amount(amount), signed=True) == amount
    assert parse_date(format_date(moment.date())) == moment.date()
    assert parse_datetime(format_datetime(moment)) == moment.replace(microsecond=0)
