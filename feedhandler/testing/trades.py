"""Trades for tests, from the few fields that a test cares about."""

import itertools
from collections.abc import Mapping
from datetime import date, time
from typing import Any

import msgspec

from protocol.business_days import BusinessCalendar
from protocol.feed import Trade, decode, encode

FIRST_DAY = date(2026, 3, 2)  # fixed, so that a test means the same whenever it runs
CALENDAR = BusinessCalendar()

_DEFAULTS = {
    "sequence": 1,
    "trade_type": "S",
    "transaction_type": "I",
    "cusip": "93974DUH9",
    "description": "WASHINGTON ST REF-SER R-2016B",
    "dated_date": date(2016, 2, 16),
    "coupon": 5,
    "maturity_date": date(2029, 7, 1),
    "trade_date": FIRST_DAY,
    "trade_time": time(9, 30),
    "par": 25_000,
    "price": 100,
    "yield_": 5,
    "version": "1.10",
}
_numbers = itertools.count(1)


def make_trade(**fields: Any) -> Trade:
    """Return a new sale to a customer on 2 March 2026, with any of `Trade`'s fields changed.

        make_trade(cusip="658256Z47", price="101.25", par=50_000, trade_date="2026-02-27")

    Numbers may be text, and so may dates and times, in ISO 8601. `par=None` is a masked par.
    Each call has a new control number. A value that the feed cannot carry is a `ValueError`.
    """
    values = {**_DEFAULTS, "control_number": f"F{next(_numbers):015X}", **fields}
    draft = _converted({"publish_date": FIRST_DAY, "publish_time": time(), **values})
    implied: dict[str, object] = {
        "publish_date": draft.trade_date,
        "publish_time": draft.trade_time,
    }
    if draft.assumed_settlement_date is None:
        implied["settlement_date"] = CALENDAR.add(draft.trade_date, 1)
    return changed(draft, implied | fields)


def changed(trade: Trade, fields: Mapping[str, object]) -> Trade:
    """Return the trade with those fields, exactly as a subscriber would read it."""
    read = decode(encode(_converted({**msgspec.structs.asdict(trade), **fields})).rstrip())
    assert isinstance(read, Trade)
    return read


def _converted(values: Mapping[str, object]) -> Trade:
    for name in values:
        if name not in Trade.__struct_fields__:
            names = ", ".join(Trade.__struct_fields__)
            raise TypeError(f"A trade has no field {name!r}: give one of {names}.")
    try:
        return msgspec.convert(values, Trade)
    except msgspec.ValidationError as error:
        cause, _, path = str(error).partition(" - at `$.")
        name = path.rstrip("`").partition("[")[0]
        raise ValueError(f"A trade's {name} cannot be {values.get(name)!r} ({cause}).") from None
