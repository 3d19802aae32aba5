"""Price and yield under MSRB Rule G-33. docs/reporting/pricing.md states the conventions.

The rule cuts its results rather than rounding them, so a float that is one unit in the last place
below 100 would publish a par bond at 99.999. Such cases are not rare: every bond priced at its
coupon on a coupon date is one. So floats find the answer, and when it lies within their error of a
cut, the side is settled by evaluating the same formula in 60-digit decimals.
"""

from calendar import monthrange
from datetime import date, timedelta
from decimal import ROUND_HALF_UP, Context, Decimal, localcontext
from functools import lru_cache
from math import exp, expm1, floor, log, log1p
from operator import attrgetter

from msgspec import Struct
from msgspec.structs import replace

from gateway.core.reference import Call, CouponKind, Security

FREQUENCIES = (1, 2, 3, 4, 6, 12)  # those that divide a year into whole months
CALL_NOTICE_DAYS = 30  # reproduces the yields that the MSRB published for bonds callable now

# What the feed's fields can hold: nnnn.nnn and [-]nnn.nnn. Beyond that there is no answer.
_MIN_PRICE, _MAX_PRICE = Decimal("0.001"), Decimal("9999.999")
_MAX_PERCENT = 1_000

_EXACT = Context(prec=60)
_EXACT_TIE = Decimal("1e-30")
_NO_RATE = Decimal("1e-25")  # below it the annuity's closed form loses too many digits
_FLOAT_DOUBT = 1e-4  # of the last digit kept
_PLAIN_RATE = 1e-3  # a period; above it the closed form cannot overflow, or divide by nothing
_CLEARLY_MORE = 0.01  # percent
_MAX_STEPS = 100
_PAR = Decimal(100)
_CENT = Decimal("0.01")
_day_of = attrgetter("day")


class _Flows(Struct, frozen=True, gc=False):
    """What 100 of par pays from settlement to one redemption date. Letters are the rule's."""

    coupon: Decimal  # R, in percent a year
    frequency: int  # M
    periods: int  # N: coupons left
    accrued_days: int  # A
    redemption: Decimal  # RV
    floats: tuple[float, float, float]  # a coupon, the part of a period until the next, and RV


def days_360(start: date, end: date) -> int:
    """Count days as G-33(e) does. February is not adjusted."""
    return _days(end.year * 12 + end.month - start.year * 12 - start.month, start.day, end.day)


def with_call_on_notice(
    security: Security, trade_date: date, settlement: date, notice_days: int = CALL_NOTICE_DAYS
) -> Security:
    """Give a bond that is callable now one more call: when a notice given on `trade_date` ends.

    The price is that in force on that day. If the trade settles later, the notice runs from then.
    """
    calls = security.calls
    if not calls or min(map(_day_of, calls)) > settlement:
        return security
    notice = timedelta(days=notice_days)
    if settlement > date.max - notice:
        return security
    day = trade_date + notice if settlement - trade_date < notice else settlement + notice
    in_force = max((call for call in calls if call.day <= day), key=_day_of)
    return replace(security, calls=(*calls, Call(day, in_force.price)))


def yield_to_worst(security: Security, settlement: date, price: Decimal) -> Decimal | None:
    """Return the lowest yield over maturity and each later call, in percent, to three decimals."""
    if not price.is_finite() or not _MIN_PRICE <= price <= _ceiling(security):
        return None
    target = float(price)
    cuts: list[int] = []
    redemptions = _redemptions(security, settlement)
    # A premium bond's worst is usually a call. What yields clearly more need not be solved for.
    for flows in reversed(redemptions) if target > 100 else redemptions:
        if cuts and cuts[-1] > 0 and _price(flows, cuts[-1] / 10_000 + _CLEARLY_MORE) > target:
            continue
        percent = _solve(flows, target)
        if percent is not None and percent < _MAX_PERCENT:
            cuts.append(_cut_yield(flows, percent, price))
    if not cuts:
        return None
    # G-33(d): cut to four decimals, then round to three.
    worst = min(cuts)
    rounded = (abs(worst) + 5) // 10
    if rounded >= _MAX_PERCENT * 1_000:
        return None
    return Decimal(rounded if worst > 0 else -rounded).scaleb(-3, _EXACT)


def price_to_worst(security: Security, settlement: date, yield_: Decimal) -> Decimal | None:
    """Return the lowest price over maturity and each call, cut to three decimals."""
    if not yield_.is_finite() or not -_MAX_PERCENT < yield_ < _MAX_PERCENT:
        return None
    percent = float(yield_)
    cuts = []
    for flows in _redemptions(security, settlement):
        price = _price(flows, percent)
        if price < 10_000:
            cuts.append(_cut_price(flows, price, yield_))
    if not cuts:
        return None
    worst = Decimal(min(cuts)).scaleb(-3, _EXACT)
    return worst if _MIN_PRICE <= worst <= _ceiling(security) else None


class Bond:
    """A security for one settlement date, to be priced many times. Figures are in thousandths."""

    __slots__ = ("_ceiling", "_redemptions")

    def __init__(self, security: Security, settlement: date) -> None:
        self._redemptions = _redemptions(security, settlement)
        self._ceiling = int(_ceiling(security) * 1_000)

    def quote(self, yield_mils: int) -> tuple[int | None, bool]:
        """Return `price_to_worst`, and True if its `yield_to_worst` is sure to be this yield.

        Cutting the price raises its yield a little. That rounds away if half a thousandth more
        yield would take the price below the cut, which is cheaper to test than to solve for.
        """
        percent, least, worst = yield_mils / 1_000, 10_000.0, None
        for flows in self._redemptions:
            if (price := _price(flows, percent)) < least:
                least, worst = price, flows
        if worst is None or not -_MAX_PERCENT < percent < _MAX_PERCENT:
            return None, False
        mils = floor(scaled := least * 1_000)
        if not _FLOAT_DOUBT < scaled - mils < 1 - _FLOAT_DOUBT:
            yield_ = Decimal(yield_mils).scaleb(-3, _EXACT)
            prices = ((flows, _price(flows, percent)) for flows in self._redemptions)
            mils = min(_cut_price(*one, yield_) for one in prices if one[1] < 10_000)
        if not 1 <= mils <= self._ceiling:
            return None, False
        return mils, percent > 0 and _price(worst, percent + 0.00049) * 1_000 < mils


def accrued_interest(security: Security, settlement: date, par: Decimal) -> Decimal | None:
    """Return the interest in dollars that the buyer pays, or None if the terms do not tell."""
    if security.kind is CouponKind.ZERO:
        return Decimal(0)
    coupon = _known_coupon(security, settlement)
    maturity, dated = security.maturity_date, security.dated_date
    if coupon is None or maturity is None:
        return None
    _, days = _position(settlement, maturity, _coupon_day(security, maturity), security.frequency)
    first_coupon = security.first_coupon_date
    since_dated = max(days_360(dated, settlement), 0) if dated else None
    if first_coupon and settlement < first_coupon:
        if since_dated is None:
            return None
        days = since_dated
    elif first_coupon is None and since_dated is not None and since_dated < 360:
        if since_dated > days:  # the first period may be a long one
            return None
        days = since_dated
    return (par * coupon * days / 36_000).quantize(_CENT, ROUND_HALF_UP)


def _ceiling(security: Security) -> Decimal:
    """Return the price above which the worst redemption may be a call that we do not know of."""
    return _PAR if security.calls is None else _MAX_PRICE


def _days(months: int, start_day: int, end_day: int) -> int:
    if start_day >= 30:
        return 30 * months + min(end_day, 30) - 30
    return 30 * months + end_day - start_day


def _redemptions(security: Security, settlement: date) -> list[_Flows]:
    """Return the flows to maturity and to each call still to come; none if terms are unknown."""
    coupon, maturity = _known_coupon(security, settlement), security.maturity_date
    if coupon is None or maturity is None:
        return []
    found, frequency = [], security.frequency
    payment = float(coupon) / frequency
    ends = [(maturity, _PAR)]
    for call in security.calls or ():
        if settlement < call.day < maturity:
            ends.append((call.day, call.price))
    for day, redemption in ends:
        periods, accrued_days = _position(settlement, day, _coupon_day(security, day), frequency)
        value = 100.0 if redemption == _PAR else float(redemption)
        floats = payment, 1 - accrued_days * frequency / 360, value
        found.append(_Flows(coupon, frequency, periods, accrued_days, redemption, floats))
    return found


def _known_coupon(security: Security, settlement: date) -> Decimal | None:
    """Return the coupon, if the security's terms tell all that it has yet to pay."""
    maturity = security.maturity_date
    if security.kind is CouponKind.FIXED and security.coupon is not None:
        coupon = security.coupon
    elif security.kind is CouponKind.ZERO:
        coupon = Decimal(0)
    else:
        return None
    if maturity is None or maturity <= settlement or security.frequency not in FREQUENCIES:
        return None
    for call in security.calls or ():
        if settlement < call.day < maturity and not _is_a_price(call.price):
            return None
    return coupon if coupon.is_finite() and 0 <= coupon < _MAX_PERCENT else None


def _is_a_price(price: Decimal) -> bool:
    return price.is_finite() and _MIN_PRICE <= price <= _MAX_PRICE


def _coupon_day(security: Security, redemption: date) -> int:
    """Return the day of the month on which coupons fall; shorter months pay on their last.

    A redemption on the last day of a short month may stand for a later day: a bond that pays on
    31 August can mature on 28 February. Its other dates tell.
    """
    day = redemption.day
    if day >= 28 and day == monthrange(redemption.year, redemption.month)[1]:
        for other in (security.first_coupon_date, security.maturity_date):
            if other is not None:
                day = max(day, other.day)
    return day


@lru_cache(maxsize=2048)  # bonds mature on the 1st or 15th, and trades settle on few days
def _position(settlement: date, redemption: date, day: int, frequency: int) -> tuple[int, int]:
    """Count coupon dates back from `redemption`. Return those left, and the days since the last."""
    step = 12 // frequency
    months = redemption.year * 12 + redemption.month - settlement.year * 12 - settlement.month
    periods, ahead = divmod(months, step)
    if ahead or settlement.day < _day_in(settlement, 0, day):
        periods += 1
    back = periods * step - months
    accrued_days = _days(back, _day_in(settlement, back, day), settlement.day)
    # From the end of February, 30/360 can count more days than a period has.
    return periods, min(accrued_days, 30 * step)


def _day_in(settlement: date, months_back: int, day: int) -> int:
    if day <= 28:
        return day
    year, month = divmod(settlement.year * 12 + settlement.month - 1 - months_back, 12)
    return min(day, monthrange(year, month + 1)[1])


def _log_value(
    coupon: float, wait: float, redemption: float, periods: int, force: float
) -> tuple[float, float]:
    """Return the log of the flows' present value, and their duration in periods.

    `force` is log(1 + yield a period). The largest discount factor is taken out of the sum, so
    that nothing overflows at any rate.
    """
    last = periods - 1
    if not coupon:
        return log(redemption) - force * (last + wait), last + wait
    decay = abs(force)
    far = exp(-decay * last)
    if decay * periods < 1e-6:  # the closed forms divide nothing by nothing here
        annuity, mean = periods * exp(-decay * last / 2), last / 2
    else:
        one, every = expm1(-decay), expm1(-decay * periods)
        annuity, mean = every / one, periods * (1 + every) / every - (1 + one) / one
    coupons = coupon * annuity
    if force >= 0:
        total = coupons + redemption * far
        duration = wait + (coupons * mean + redemption * far * last) / total
        return log(total) - force * wait, duration
    total = coupons + redemption
    return log(total) - force * (last + wait), last + wait - coupons * mean / total


def _price(flows: _Flows, percent: float) -> float:
    coupon, wait, redemption = flows.floats
    rate = percent / 100 / flows.frequency
    if (wait * rate if flows.periods == 1 else rate) <= -1:
        return float("inf")
    if flows.periods == 1:  # simple interest in the last period
        value = (redemption + coupon) / (1 + wait * rate)
    elif rate > _PLAIN_RATE:
        force = log1p(rate)
        near = -expm1(force * (1 - flows.periods))
        value = (coupon + coupon * near / rate + redemption * (1 - near)) * exp(-force * wait)
    else:
        value = exp(min(_log_value(coupon, wait, redemption, flows.periods, log1p(rate))[0], 700))
    return value - coupon * (1 - wait)


def _solve(flows: _Flows, price: float) -> float | None:
    """Return the yield in percent, or None if the price does not determine one."""
    coupon, wait, redemption = flows.floats
    value = price + coupon * (1 - wait)
    periods = flows.periods
    if periods == 1:
        return 100 * flows.frequency * ((redemption + coupon) / value - 1) / wait if wait else None
    # The log of the value is convex and decreasing in the force of interest. So after its first
    # step Newton's method climbs to the root from below, from any start, and needs no bracket.
    target = log(value)
    guess = (coupon + (redemption - price) / (periods - 1 + wait)) / (
        0.6 * price + 0.4 * redemption
    )
    force = log1p(max(guess, -0.5))
    for _ in range(_MAX_STEPS):
        log_value, duration = _log_value(coupon, wait, redemption, periods, force)
        if duration <= 0:
            return None
        step = (log_value - target) / duration
        force += step
        if step * step * periods < 1e-15:  # the next step would be smaller than this
            return 100 * flows.frequency * expm1(min(force, 700))
    return None


def _cut_yield(flows: _Flows, percent: float, price: Decimal) -> int:
    """Cut toward zero, in units of 0.0001 percent."""
    scaled = percent * 10_000
    edge = round(scaled)
    # Only a cut that ends in 5 decides the third decimal.
    if edge % 10 != 5 or abs(scaled - edge) > _FLOAT_DOUBT:
        return int(scaled)
    outward = 1 if edge > 0 else -1
    side = _compare_price(flows, Decimal(edge).scaleb(-4, _EXACT), price)
    return edge if side * outward >= 0 else edge - outward


def _cut_price(flows: _Flows, price: float, yield_: Decimal) -> int:
    """Cut downward, in units of 0.001."""
    scaled = price * 1_000
    edge = round(scaled)
    if abs(scaled - edge) > _FLOAT_DOUBT:
        return floor(scaled)
    side = _compare_price(flows, yield_, Decimal(edge).scaleb(-3, _EXACT))
    return edge if side >= 0 else edge - 1


def _compare_price(flows: _Flows, yield_: Decimal, price: Decimal) -> int:
    """Return 1, 0 or -1 as the exact price at `yield_` is above, at or below `price`."""
    with localcontext(_EXACT):
        coupon = flows.coupon / flows.frequency
        rate = yield_ / 100 / flows.frequency
        wait = 1 - Decimal(flows.accrued_days * flows.frequency) / 360
        if flows.periods == 1 or abs(rate) < _NO_RATE:
            value = (flows.redemption + coupon * flows.periods) / (1 + wait * rate)
        else:
            far = (1 + rate) ** (1 - flows.periods)
            value = (coupon * (1 + (1 - far) / rate) + flows.redemption * far) / (1 + rate) ** wait
        excess = value - coupon * (1 - wait) - price
        return (excess > _EXACT_TIE) - (excess < -_EXACT_TIE)
