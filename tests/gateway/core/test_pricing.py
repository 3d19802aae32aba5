from datetime import date, timedelta
from decimal import ROUND_DOWN, ROUND_HALF_UP, Decimal
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.core.pricing import (
    FREQUENCIES,
    days_360,
    price_to_worst,
    with_call_on_notice,
    yield_to_worst,
)
from gateway.core.reference import Call, CouponKind, Security

day = date.fromisoformat
MIL = Decimal("0.001")


def bond(coupon, maturity, *calls, **terms):
    terms.setdefault("calls", tuple(Call(day(when), Decimal(price)) for when, price in calls))
    coupon = None if coupon is None else Decimal(coupon)
    return Security("037833100", coupon=coupon, maturity_date=day(maturity), **terms)


def yield_of(security, settlement, price):
    result = yield_to_worst(security, day(settlement), Decimal(price))
    return None if result is None else str(result)


def price_of(security, settlement, yield_):
    result = price_to_worst(security, day(settlement), Decimal(yield_))
    return None if result is None else str(result)


CALLABLE = bond("4", "2039-04-01", ("2030-04-01", "100"))


@pytest.mark.parametrize(
    ("security", "settlement", "price", "published"),
    [
        (bond("5", "2050-09-15"), "2026-02-19", "99.21", "5.056"),
        (CALLABLE, "2026-02-18", "100.24", "3.935"),
        (CALLABLE, "2026-01-20", "99.995", "4.000"),
        (bond("5", "2026-04-15"), "2026-01-29", "100.496", "2.600"),
    ],
)
def test_yields_that_the_msrb_published(security, settlement, price, published):
    """Real trades, with the yields shown on the MSRB's EMMA service."""
    assert yield_of(security, settlement, price) == published


@pytest.mark.parametrize(
    ("start", "end", "days"),
    [
        ("2026-01-31", "2026-03-15", 45),
        ("2026-01-30", "2026-03-31", 60),
        ("2026-01-29", "2026-03-31", 62),
        ("2026-02-28", "2026-03-01", 3),
        ("2025-08-31", "2026-02-28", 178),
    ],
)
def test_days(start, end, days):
    assert days_360(day(start), day(end)) == days


def summed_price(coupon, frequency, periods, accrued_days, yield_):
    """The rule's formula as it is printed: a term for each coupon, in decimals."""
    payment, rate = coupon / frequency, yield_ / 100 / frequency
    wait = 1 - Decimal(accrued_days * frequency) / 360
    if periods == 1:
        return (100 + payment) / (1 + wait * rate) - payment * (1 - wait)
    value = sum(payment / (1 + rate) ** k for k in range(periods))
    value += 100 / (1 + rate) ** (periods - 1)
    return value / (1 + rate) ** wait - payment * (1 - wait)


@pytest.mark.parametrize("frequency", FREQUENCIES)
def test_agreement_with_the_formula_summed_term_by_term(frequency):
    random = Random(frequency)
    for _ in range(150):
        periods = random.choice((1, 2, random.randint(3, 30 * frequency)))
        coupon = Decimal(random.randrange(0, 8000, 125)) * MIL
        yield_ = Decimal(random.randint(-1500, 12000)) * MIL
        years, months = divmod(periods * 12 // frequency, 12)
        security = bond(coupon, f"{2026 + years}-{months + 1:02}-01", frequency=frequency)
        settlement = date(2026, random.randint(1, 12 // frequency), random.randint(2, 28))
        terms = (coupon, frequency, periods, 30 * (settlement.month - 1) + settlement.day - 1)

        price = summed_price(*terms, yield_).quantize(Decimal("1e-15")).quantize(MIL, ROUND_DOWN)
        assert price_to_worst(security, settlement, yield_) == price
        found = yield_to_worst(security, settlement, price)
        assert (
            summed_price(*terms, found - MIL / 2) >= price >= summed_price(*terms, found + MIL / 2)
        )


@pytest.mark.parametrize("frequency", FREQUENCIES)
def test_a_par_bond_on_a_coupon_date_is_exact(frequency):
    for years in (1, 2, 7, 30):
        for sixteenths in range(0, 130, 3):  # every other one ends in 5 at the fourth decimal
            coupon = Decimal(sixteenths) / 16
            security = bond(coupon, f"{2026 + years}-03-01", frequency=frequency)
            assert price_of(security, "2026-03-01", coupon) == "100.000"
            assert yield_of(security, "2026-03-01", 100) == str(coupon.quantize(MIL, ROUND_HALF_UP))


def test_a_hair_short_of_a_cut_is_cut():
    assert price_of(bond("5", "2040-03-01"), "2026-03-01", "5.00000000000000001") == "99.999"
    assert yield_of(bond("4.0625", "2040-03-01"), "2026-03-01", "100.00000000000000001") == "4.062"


def test_a_zero_compounds_and_needs_no_coupon():
    zero = bond(None, "2027-03-01", kind=CouponKind.ZERO)
    assert price_of(zero, "2026-03-01", "50") == "64.000"  # 100 / 1.25 ** 2
    assert yield_of(zero, "2026-03-01", "64") == "50.000"


def test_negative_yields_and_none_at_all():
    assert yield_of(bond("0", "2027-03-01"), "2026-03-01", "156.25") == "-40.000"
    assert yield_of(bond("5", "2036-03-01"), "2026-03-01", "150") == "0.000"
    assert yield_of(bond("5", "2036-03-01"), "2026-03-01", "150.001") == "0.000"
    assert price_of(bond("5", "2036-03-01"), "2026-04-11", "0") == "149.444"
    assert yield_of(bond("0", "2026-03-02"), "2026-03-01", "101") == "-356.436"


def test_the_worst_may_be_a_call_in_the_middle():
    calls = [("2028-03-01", "105"), ("2030-03-01", "100"), ("2032-03-01", "100")]
    security, middle = bond("5", "2046-03-01", *calls), bond("5", "2030-03-01")
    assert yield_of(security, "2026-03-10", "104") == yield_of(middle, "2026-03-10", "104")
    assert price_of(security, "2026-03-10", "3.9") == price_of(middle, "2026-03-10", "3.9")


def test_a_past_call_is_no_redemption():
    security = bond("4", "2039-04-01", ("2025-04-01", "101"), ("2030-04-01", "100"))
    assert yield_of(security, "2026-02-18", "102") == yield_of(CALLABLE, "2026-02-18", "102")


@pytest.mark.parametrize(
    ("calls", "settlement", "added"),
    [
        ([("2026-03-04", "100")], "2026-03-03", None),
        ([("2026-03-03", "100")], "2026-03-03", ("2026-04-01", "100")),
        ([("2025-04-01", "102"), ("2027-04-01", "100")], "2026-03-03", ("2026-04-01", "102")),
        ([("2025-04-01", "102"), ("2026-04-01", "101")], "2026-03-03", ("2026-04-01", "101")),
        ([("2025-04-01", "100")], "2026-04-01", ("2026-05-01", "100")),
        ([("2025-04-01", "100")], "9999-12-31", None),
    ],
)
def test_a_bond_that_is_callable_by_settlement_gains_a_call_on_notice(calls, settlement, added):
    noticed = with_call_on_notice(
        bond("5", "2040-03-01", *calls), day("2026-03-02"), day(settlement)
    )
    assert noticed == bond("5", "2040-03-01", *calls, *filter(None, [added]))


def test_no_premium_is_priced_when_the_calls_are_unknown():
    security = bond("5", "2040-03-01", calls=None)
    assert yield_of(security, "2026-03-01", "100") == "5.000"
    assert yield_of(security, "2026-03-01", "100.001") is None
    assert price_of(security, "2026-03-01", "5") == "100.000"
    assert price_of(security, "2026-03-01", "4.9") is None


def test_month_end_coupons():
    august = bond("5", "2036-08-31")
    for coupon_date in ("2026-02-28", "2028-02-29", "2026-08-31"):
        assert price_of(august, coupon_date, "5") == "100.000"
    assert price_of(august, "2026-08-30", "4") == price_of(august, "2026-08-31", "4")
    february = bond("5", "2037-02-28", first_coupon_date=day("2020-08-31"))
    assert price_of(february, "2026-08-31", "5") == "100.000"
    assert price_of(february, "2026-09-15", "5") == "99.997"
    assert price_of(bond("5", "2037-02-28"), "2026-08-28", "5") == "100.000"


@pytest.mark.parametrize(
    "security",
    [
        bond("5", "2040-03-01", kind=CouponKind.VARIABLE),
        bond("5", "2040-03-01", kind=CouponKind.DEFAULTED),
        bond(None, "2040-03-01"),
        bond("5", "2040-03-01", frequency=5),
        bond("5", "2026-03-30"),
        Security("037833100", coupon=Decimal(5)),
    ],
)
def test_terms_that_give_no_answer(security):
    assert yield_of(security, "2026-03-30", "99") is None
    assert price_of(security, "2026-03-30", "6") is None


def test_no_yield_without_time_to_earn_it_or_room_on_the_feed():
    assert yield_of(bond("5", "2026-03-31"), "2026-03-30", "99") is None
    assert yield_of(bond("5", "2026-03-02"), "2026-03-01", "50") is None
    assert yield_of(bond("5", "2026-03-02"), "2026-03-01", "150") is None


numbers = st.decimals(-1100, 11000, places=3) | st.decimals() | st.decimals(0, 120, places=3)


@given(
    st.dates(),
    st.integers(-5, 400) | st.integers(0, 4_000_000),
    numbers,
    st.sampled_from([*FREQUENCIES, 0, -1]),
    st.none() | st.lists(st.builds(Call, st.dates(), numbers), max_size=2).map(tuple),
    numbers,
)
def test_any_input_gives_nothing_or_a_value_that_fits(start, days, coupon, frequency, calls, value):
    maturity = start + timedelta(max((date.min - start).days, min(days, (date.max - start).days)))
    security = bond(coupon, str(maturity), frequency=frequency, calls=calls)
    yield_, price = yield_to_worst(security, start, value), price_to_worst(security, start, value)
    assert yield_ is None or abs(yield_) < 1000
    assert price is None or 0 < price < 10000
