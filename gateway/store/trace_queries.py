"""What an operator reads of TRACE: the day's prices, and the messages that a firm was sent."""

import sqlite3
from collections.abc import Iterator
from datetime import date, datetime
from decimal import Decimal
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

from gateway.core.trace_records import TraceTrade
from gateway.store.archiving import IS_WAITING
from gateway.store.journal import archived_among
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
        page = range(start, min(start + _PAGE_ENTRIES, journal_ids.stop))
        rows = connection.execute(
            f"SELECT replies.id, replies.payload, side_id, {IS_WAITING}"
            " FROM replies JOIN journal ON journal.id = journal_id"
            " WHERE journal_id >= ? AND journal_id < ? AND replies.account = ?",
            (page.start, page.stop, account),
        ).fetchall()
        found = {
            reply.id: (reply.payload, entry.side_id, False)
            for entry, replies in archived_among(connection, page)
            for reply in replies
            if reply.account == account
        }
        found |= {row[0]: row[1:] for row in rows}  # one that waits is in the store
        for _, (payload, number, is_waiting) in sorted(found.items()):
            yield Sent(payload, bool(is_waiting), read_trade(connection, number))
