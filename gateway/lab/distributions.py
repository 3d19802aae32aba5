"""The shape of business: when it comes, in what size, and at what price.

The figures are a model's, chosen to resemble the municipal market. They are not fitted to data.
"""

from bisect import bisect
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from itertools import accumulate
from math import exp, sin
from random import Random
from zlib import crc32

from msgspec.structs import replace

from gateway.core.pricing import Bond, with_call_on_notice
from gateway.core.reference import CouponKind, Security

PAR_MILS = 100_000  # prices here are whole thousandths of a point
_MIN_MILS, _MAX_MILS = 10_000, 150_000

# The relative rate of reports in each half hour from 06:00 to 21:00.
HALF_HOURS = (
    0.2, 0.3, 1, 3, 14, 28, 46, 68, 84, 90, 92, 88, 80, 78, 82,
    86, 90, 92, 96, 98, 52, 16, 5, 2, 1, 0.4, 0.2, 0.1, 0.1, 0.1,
)  # fmt: skip
_ELAPSED = (0.0, *accumulate(HALF_HOURS))

# The share of trades in percent, then the least par, the most, and the step between, in thousands.
_LOTS = (
    (13.0, 5, 5, 5),
    (15.0, 10, 10, 5),
    (24.0, 15, 25, 5),
    (17.0, 30, 50, 5),
    (12.0, 55, 100, 5),
    (9.0, 105, 250, 5),
    (6.0, 275, 1_000, 25),
    (3.2, 1_050, 5_000, 50),
    (0.7, 5_250, 15_000, 250),
    (0.1, 16_000, 75_000, 1_000),
)
_LOT_SHARES = tuple(accumulate(share for share, *_ in _LOTS))
_VARIABLE_RATE_FROM = _LOT_SHARES[4]  # demand notes trade in lots over 100,000
_VARIABLE = CouponKind.VARIABLE


def arrivals(random: Random, day: date, count: int) -> Iterator[datetime]:
    """Yield `count` ascending moments on the intraday curve, without holding them all."""
    start = datetime.combine(day, time(6))
    ahead, slots, last = 1.0, len(HALF_HOURS), 1800 * len(HALF_HOURS) - 1
    for left in range(count, 0, -1):
        ahead *= random.random() ** (1 / left)  # the largest of `left` uniform draws
        elapsed = (1 - ahead) * _ELAPSED[-1]
        slot = bisect(_ELAPSED, elapsed, 0, slots) - 1
        seconds = 1800 * (slot + (elapsed - _ELAPSED[slot]) / HALF_HOURS[slot])
        yield start + timedelta(0, seconds if seconds < last else last)


def lot(random: Random, security: Security) -> int:
    """Draw a par amount in dollars."""
    low = _VARIABLE_RATE_FROM if security.kind is _VARIABLE else 0
    draw = low + (_LOT_SHARES[-1] - low) * random.random()
    _, least, most, step = _LOTS[bisect(_LOT_SHARES, draw, 0, len(_LOTS) - 1)]
    return 1_000 * (least + step * int(random.random() ** 1.5 * ((most - least) // step + 1)))


def years_to_redemption(security: Security, settlement: date) -> float:
    """Return the years until the first date on which the bond might be redeemed."""
    days = [call.day for call in security.calls or () if call.day > settlement]
    if security.maturity_date is not None:
        days.append(security.maturity_date)
    return (min(days) - settlement).days / 365.25 if days else 10.0


def fair_yield(security: Security, day: date) -> float:
    """Return the mid-market yield in percent: a curve, the issuer's credit and the day's level."""
    years = (security.maturity_date - day).days / 365.25 if security.maturity_date else 10.0
    curve = 2.4 + 2.3 * (1 - exp(-years / 14))
    credit = 0.9 * (crc32(security.cusip[:6].encode()) / 2**32) ** 3
    level = 0.15 * sin(day.toordinal() / 29) + 0.03 * sin(day.toordinal() / 2.3)
    return curve + credit + level + (0.3 if security.kind is CouponKind.ZERO else 0)


def half_spread(random: Random, par: int) -> float:
    """Draw the dealer's margin in percent of yield. Small lots pay several times a block's."""
    return (0.015 + 0.11 / (1 + par / 100_000)) * (0.4 + 1.2 * random.random())


class Listing:
    """What every trade of one security on one day has in common."""

    __slots__ = ("_bond", "fair_yield", "is_variable", "security", "settlement", "years")

    def __init__(self, security: Security, day: date, regular_settlement: date) -> None:
        self.security = security
        self.settlement = max(regular_settlement, security.first_settlement_date or date.min)
        self.fair_yield = fair_yield(security, day)
        self.years = years_to_redemption(security, self.settlement)
        self.is_variable = security.kind is _VARIABLE
        self._bond = Bond(with_call_on_notice(security, day, self.settlement), self.settlement)

    def quote(self, percent: float) -> tuple[int, int | None]:
        """Return the price at a yield, or par if the terms give none, and its yield if known."""
        yield_mils = round(percent * 1_000)
        mils, is_its_yield = self._bond.quote(yield_mils)
        if mils is None:
            uncalled = Bond(replace(self.security, calls=()), self.settlement)
            mils = min(uncalled.quote(yield_mils)[0] or PAR_MILS, PAR_MILS)
        elif is_its_yield and _MIN_MILS <= mils <= _MAX_MILS:
            return mils, yield_mils
        return max(_MIN_MILS, min(mils, _MAX_MILS)), None
