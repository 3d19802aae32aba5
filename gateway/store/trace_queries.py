"""What an operator reads of TRACE: the day's prices, and the messages that a firm was sent."""

import sqlite3
from collections.abc import Iterator
from datetime import date, datetime
from decimal import Decimal
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

from gateway.core.trace_records import TraceTrade
from gateway.store.trace import dollars, read_trade

_PAGE_ENTRIES = 500  # each page is a read of its own, which pins no write-ahead log


class Prices(NamedTuple):
    cusip: str
    last: Decimal
    last_at: datetime
    high: Decimal
    low: Decimal
    trades: int


class Sent(NamedTuple):
    reply_id: int
    payload: bytes
    is_waiting: bool
    trade: TraceTrade | None  # None for a reject


def day_prices(connection: sqlite3.Connection, day: date) -> Iterator[Prices]:
    """Worked out from the trades that stand, so a cancel or a correction leaves nothing stale."""
    rows = connection.execute(
        "SELECT cusip, executed, sale_price FROM trace_trades"
        " WHERE day = ? AND sale_price IS NOT NULL ORDER BY cusip, executed, control_number",
        (day.isoformat(),),
    )
    for cusip, group in groupby(rows, itemgetter(0)):
        _, times, prices = zip(*group, strict=True)
        last, high, low = map(dollars, (prices[-1], max(prices), min(prices)))
        yield Prices(cusip, last, datetime.fromisoformat(times[-1]), high, low, len(prices))


def sent_to(connection: sqlite3.Connection, account: str, journal_ids: range) -> Iterator[Sent]:
    """Yield the account's replies to anyone's messages in that part of the journal, in order."""
    for start in journal_ids[::_PAGE_ENTRIES]:
        rows = connection.execute(
            "SELECT r.id, r.payload, side_id, EXISTS (SELECT 1 FROM waiting AS w"
            " WHERE w.account = r.account AND w.position = r.position)"
            " FROM replies AS r JOIN journal ON journal.id = journal_id"
            " WHERE journal_id >= ? AND journal_id < ? AND r.account = ? ORDER BY r.id",
            (start, min(start + _PAGE_ENTRIES, journal_ids.stop), account),
        ).fetchall()
        for reply_id, payload, number, is_waiting in rows:
            yield Sent(reply_id, payload, bool(is_waiting), read_trade(connection, number))
