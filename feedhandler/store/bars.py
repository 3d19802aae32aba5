"""Bars: one security's prices and volume over one interval of the Eastern clock."""

import re
from collections.abc import Iterable, Iterator
from datetime import datetime, time, timedelta
from decimal import Context, Decimal, localcontext
from itertools import groupby
from operator import attrgetter

from msgspec import Struct

from protocol.business_days import EASTERN
from protocol.feed import Trade

_UNIT_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}
_ARITHMETIC = Context(prec=60)  # the caller's own context may round
_PRICE_PLACES = Decimal("0.001")


class Bar(Struct, frozen=True, kw_only=True, gc=False):
    """Prices are None if no trade of the bar has one."""

    cusip: str
    start: datetime
    open: Decimal | None
    high: Decimal | None
    low: Decimal | None
    close: Decimal | None
    vwap: Decimal | None  # also None if a masked trade has a price, since its weight is unknown
    volume: Decimal  # the pars that are public
    volume_is_lower_bound: bool
    trades: int
    masked_trades: int


BAR_COLUMNS = {
    "cusip": "text",
    "start": "moment",
    **dict.fromkeys(("open", "high", "low", "close", "vwap"), "rate"),
    "volume": "money",
    "volume_is_lower_bound": "flag",
    "trades": "integer",
    "masked_trades": "integer",
}


def interval_seconds(every: str | timedelta) -> int:
    seconds = 0.0
    if isinstance(every, timedelta):
        seconds = every.total_seconds()
    # A capital M is a month to pandas, so it is not taken for a minute.
    elif found := re.fullmatch(r"([0-9]{1,5}) ?(m|(?i:s|min|h|d))", str(every).strip()):
        seconds = int(found[1]) * _UNIT_SECONDS[found[2].lower()]
    if seconds <= 0 or seconds % 1 or _UNIT_SECONDS["d"] % seconds:
        raise ValueError(
            f"every={every!r} is not an interval that divides a day: give one like '30s', "
            "'5m', '1h' or '1d'."
        )
    return int(seconds)


def bars_of(trades: Iterable[Trade], seconds: int) -> Iterator[Bar]:
    """The bars of trades that come in order of time, by start and then CUSIP."""

    def start_of(trade: Trade) -> datetime:
        at = trade.trade_time
        elapsed = at.hour * 3600 + at.minute * 60 + at.second
        midnight = datetime.combine(trade.trade_date, time.min, EASTERN)
        return midnight + timedelta(seconds=elapsed - elapsed % seconds)

    security = attrgetter("cusip")
    for start, interval in groupby(trades, start_of):
        for cusip, own in groupby(sorted(interval, key=security), security):
            yield _bar(cusip, start, list(own))


def _bar(cusip: str, start: datetime, trades: list[Trade]) -> Bar:
    prices = [trade.price for trade in trades if trade.price is not None]
    weighted = [(t.price, t.par) for t in trades if t.price is not None and t.par is not None]
    pars = [trade.par for trade in trades if trade.par is not None]
    with localcontext(_ARITHMETIC):
        volume, vwap = sum(pars, Decimal(0)), None
        if len(weighted) == len(prices) and (weight := sum(par for _, par in weighted)):
            value = sum((price * par for price, par in weighted), Decimal(0))
            vwap = (value / weight).quantize(_PRICE_PLACES)
    return Bar(
        cusip=cusip,
        start=start,
        open=prices[0] if prices else None,
        high=max(prices, default=None),
        low=min(prices, default=None),
        close=prices[-1] if prices else None,
        vwap=vwap,
        volume=volume,
        volume_is_lower_bound=len(pars) < len(trades),
        trades=len(trades),
        masked_trades=len(trades) - len(pars),
    )
