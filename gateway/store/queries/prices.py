"""Each security's highest and lowest price and yield over a period, among its public trades."""

import heapq
from collections.abc import Iterator
from contextlib import closing
from datetime import date, datetime
from decimal import Decimal
from itertools import groupby, islice
from operator import itemgetter
from sqlite3 import Connection
from typing import NamedTuple

from gateway.store.queries.paging import Rows
from gateway.store.queries.public import shown
from gateway.store.state import INDEXED, counter
from protocol import feed

_PAGE_SECURITIES = 50
_Extreme = tuple[Decimal | None, datetime | None, str | None]

# One seek for each security, so that trades outside the period cost nothing.
_INDEXED = """
WITH RECURSIVE traded (cusip) AS (
    SELECT min(cusip) FROM sides_by_cusip WHERE cusip > :after
    UNION ALL
    SELECT (SELECT min(cusip) FROM sides_by_cusip WHERE cusip > traded.cusip) FROM traded
    WHERE cusip < :until
)
SELECT traded.cusip, side_id FROM traded CROSS JOIN sides_by_cusip AS filed
ON filed.cusip = traded.cusip AND trade_date BETWEEN :first AND :last WHERE traded.cusip < :until
"""
_NOT_INDEXED = """
SELECT cusip, id FROM sides NOT INDEXED WHERE id > :filed AND cusip > :after AND cusip < :until
AND trade_date BETWEEN :first AND :last ORDER BY cusip
"""


class RangeSearch(NamedTuple):
    first: date  # trade dates
    last: date
    prefix: str = ""  # of the CUSIP


class Range(NamedTuple):
    cusip: str
    description: str | None
    trades: int
    low_price: Decimal | None
    low_traded: datetime | None
    low_control_number: str | None
    high_price: Decimal | None
    high_traded: datetime | None
    high_control_number: str | None
    spread_percent: Decimal | None
    low_yield: Decimal | None
    high_yield: Decimal | None


def ranges(
    store: Connection, search: RangeSearch, after: str | None = None, limit: int = _PAGE_SECURITIES
) -> Rows[Range, str]:
    """Return a page of securities, in the order of their CUSIPs."""
    found = list(islice(_ranges(store, search, after or ""), limit + 1))
    return Rows(found[:limit], found[limit - 1].cusip if len(found) > limit else None)


def _ranges(store: Connection, search: RangeSearch, after: str) -> Iterator[Range]:
    prefix = search.prefix
    just_before = prefix and prefix[:-1] + chr(ord(prefix[-1]) - 1) + "~"
    values = {
        "after": max(after, just_before),
        "until": prefix + "~",
        "first": search.first.isoformat(),
        "last": search.last.isoformat(),
        "filed": counter(store, INDEXED),
    }
    with (
        closing(store.execute(_INDEXED, values)) as filed,
        closing(store.execute(_NOT_INDEXED, values)) as not_filed,
    ):
        sides = heapq.merge(filed, not_filed, key=itemgetter(0))
        for cusip, rows in groupby(sides, itemgetter(0)):
            # An entry outlives a change of its side's CUSIP or date.
            trades = [
                trade
                for number in sorted({number for _, number in rows})
                if (trade := shown(store, number))
                and trade.cusip == cusip
                and search.first <= trade.trade_date <= search.last
            ]
            if trades:
                yield _range(trades)


def _range(trades: list[feed.Trade]) -> Range:
    priced = [
        (one.price, datetime.combine(one.trade_date, one.trade_time), one.control_number)
        for one in trades
        if one.price
    ]
    priced.sort(key=itemgetter(1))  # so that the first to reach a price is named
    yields = [one.yield_ for one in trades if one.yield_ is not None]
    low: _Extreme = min(priced, key=itemgetter(0)) if priced else (None, None, None)
    high: _Extreme = max(priced, key=itemgetter(0)) if priced else (None, None, None)
    return Range(
        trades[-1].cusip,
        trades[-1].description,
        len(trades),
        *low,
        *high,
        round(100 * (high[0] - low[0]) / low[0], 2) if low[0] and high[0] else None,
        min(yields, default=None),
        max(yields, default=None),
    )
