"""Price and yield against an independent library, wherever Rule G-33 and its conventions coincide.

They part at month ends, where QuantLib's coupons vary with the day count, so no date here is after
the 27th. In the last period the rule uses simple interest, which QuantLib is told to use too.
"""

from datetime import date
from decimal import Decimal
from random import Random

import pytest
import QuantLib as ql

from gateway.core.pricing import FREQUENCIES, price_to_worst, yield_to_worst
from gateway.core.reference import Call, CouponKind, Security
from tests.support.seeds import more_seeds

DAY_COUNT = ql.Thirty360(ql.Thirty360.BondBasis)


def random_bond(random):
    settles = date(2026, random.randint(1, 12), random.randint(1, 27))
    years = random.choice((1, 1, 2, 5, 10, 20, 30, 40))
    matures = date(2026 + years, random.randint(1, 12), random.randint(1, 27))
    zero = random.random() < 0.2
    calls = ()
    if years >= 10 and not zero and random.random() < 0.6:
        first = 2026 + random.randint(1, years - 3)
        calls = tuple(Call(matures.replace(year=first + n), Decimal(102 - n)) for n in range(3))
    security = Security(
        "000000AA7",
        coupon=Decimal(0 if zero else random.randint(1, 64)) / 8,
        maturity_date=matures,
        frequency=random.choice(FREQUENCIES),
        calls=calls,
        kind=CouponKind.ZERO if zero else CouponKind.FIXED,
    )
    return security, settles


def redemptions(security, settles):
    """Yield a QuantLib bond for maturity and for each call, with the terms to value it on."""
    settlement, period = ql.Date.from_date(settles), ql.Period(12 // security.frequency, ql.Months)
    ql.Settings.instance().evaluationDate = settlement
    for day, price in [(security.maturity_date, 100), *((c.day, c.price) for c in security.calls)]:
        start, end = ql.Date(day.day, day.month, 2024), ql.Date.from_date(day)
        schedule = ql.MakeSchedule(start, end, period, backwards=True)
        coupons = [float(security.coupon) / 100]
        bond = ql.FixedRateBond(0, 100, schedule, coupons, DAY_COUNT, ql.Unadjusted, float(price))
        last_period = sum(one > settlement for one in schedule) == 1
        compounding = ql.Simple if last_period else ql.Compounded
        yield bond, (DAY_COUNT, compounding, security.frequency, settlement)


@pytest.mark.parametrize("seed", more_seeds(range(4)))
def test_price_and_yield_agree_to_the_last_published_digit(seed):
    random = Random(seed)
    for _ in range(150):
        security, settles = random_bond(random)
        bonds = list(redemptions(security, settles))
        percent = Decimal(random.randint(100, 9000)) / 1000

        theirs = min(bond.cleanPrice(float(percent) / 100, *terms) for bond, terms in bonds)
        price = price_to_worst(security, settles, percent)
        assert -1e-8 < theirs - float(price) < 0.001 + 1e-8, (security, settles, percent)  # cut

        quoted = ql.BondPrice(float(price), ql.BondPrice.Clean)
        theirs = 100 * min(bond.bondYield(quoted, *terms, 1e-12) for bond, terms in bonds)
        ours = yield_to_worst(security, settles, price)
        assert abs(theirs - float(ours)) < 0.0005 + 1e-8, (security, settles, price)  # rounded
