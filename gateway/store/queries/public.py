"""Trades as the public has them.

Everything here is made from published lines, and never from a side or a trade. So it cannot show
a masked par, a dealer, or a trade that the feed has not shown.
"""

from collections.abc import Iterator
from datetime import date
from decimal import Decimal
from sqlite3 import Connection
from typing import NamedTuple

from msgspec.json import Decoder
from msgspec.structs import replace

from feedhandler.store.export import csv_row
from gateway.base.instants import SECOND, wall_time
from gateway.core.context import before_first_number
from gateway.core.records import File, FileKind, Side
from gateway.core.rtrs.dissemination import trade_in
from gateway.core.state import Counter
from gateway.store.queries.paging import Rows
from gateway.store.queries.sides import EVERYTHING, SideSearch, find_ids
from gateway.store.state import counter
from protocol import feed
from protocol.feed.files import encode_comprehensive
from protocol.feed.reader import decode_numbered

PAGE_TRADES = 100
_RELAYED_LINES = 300_000  # the most that a relay looks back over
_PIECE_TRADES = 1000
_FILE = Decoder(File)


class TradePage(NamedTuple):
    trades: list[feed.Trade]
    older: int | None


def shown(store: Connection, control_number: int) -> feed.Trade | None:
    """Return a trade as the feed last showed it, unless that was to cancel it."""
    query = "SELECT line FROM published WHERE control_number = ? AND visible"
    row = store.execute(query, (control_number,)).fetchone()
    return trade_in(row[0]) if row else None


def price_shown(store: Connection, side: Side) -> Decimal | None:
    trade = shown(store, side.trade_id) if side.trade_id else None
    return trade.price if trade else None


def trades_of(
    store: Connection, cusip: str, before: int | None = None, limit: int = PAGE_TRADES
) -> TradePage:
    """Return a page of a security's live trades, the last reported first."""
    if counter(store, Counter.RELAY):
        return TradePage(_relayed_trades(store, cusip), None)
    trades: list[feed.Trade] = []
    # A trade bears the id of one of its sides, and many sides make no trade.
    while ids := find_ids(store, EVERYTHING, SideSearch(cusip=cusip), before, 3 * limit):
        for number in ids:
            if (trade := shown(store, number)) and trade.cusip == cusip:
                if len(trades) == limit:
                    return TradePage(trades, int(trades[-1].control_number))
                trades.append(trade)
        before = ids[-1]
    return TradePage(trades, None)


def trade_rows(
    store: Connection, cusip: str, before: int | None, limit: int
) -> Rows[list[object], int]:
    """They have the columns of `rtrs-feed export`."""
    trades, older = trades_of(store, cusip, before, limit)
    return Rows([*map(csv_row, trades)], older)


def _relayed_trades(store: Connection, cusip: str) -> list[feed.Trade]:
    """A relay has only its log. Lines outside any day are of a day that was taken again."""
    end = counter(store, Counter.FEED_POSITION)
    rows = store.execute(
        "SELECT line FROM days CROSS JOIN feed_log ON position > max(open_position, :end - :most)"
        " AND position <= coalesce(close_position, :end) WHERE instr(line, :cusip)"
        " ORDER BY position DESC",
        {"end": end, "most": _RELAYED_LINES, "cusip": f"7={cusip}".encode()},
    )
    latest: dict[str, feed.Trade] = {}
    for (line,) in rows:
        if (trade := readable_trade(line)) and trade.cusip == cusip:
            latest.setdefault(trade.control_number, trade)
    cancel = feed.TransactionType.CANCEL
    return [one for one in latest.values() if one.transaction_type is not cancel][:PAGE_TRADES]


def readable_trade(line: bytes) -> feed.Trade | None:
    """A relay keeps whatever its upstream sent, even a line that cannot be decoded."""
    return message if isinstance(message := decode_numbered(line), feed.Trade) else None


class Posted(NamedTuple):
    kind: FileKind
    day: date
    first_trade_date: date
    produced_at: int


def posted_files(store: Connection) -> list[Posted]:
    """List those that have been produced and not pruned, the latest trade date first."""
    rows = store.execute("SELECT body FROM files ORDER BY day DESC")
    files = (_FILE.decode(body) for (body,) in rows)
    return [Posted(one.kind, one.day, one.first_trade_date, one.produced_at) for one in files]


class Year(NamedTuple):
    year: int
    first_day: date
    last_day: date
    business_days: int


def years(store: Connection) -> list[Year]:
    rows = store.execute(
        "SELECT min(business_date), max(business_date), count(*) FROM days"
        " GROUP BY substr(business_date, 1, 4) ORDER BY 1 DESC"
    )
    days = ((date.fromisoformat(one), date.fromisoformat(last), n) for one, last, n in rows)
    return [Year(first.year, first, last, count) for first, last, count in days]


def historical_file(store: Connection, year: int, version: str) -> Iterator[bytes]:
    """Yield every live trade whose trade date is in the year, as a comprehensive file."""
    # A subscriber drops the trades that a file lacks as of its stamp. Whatever is published while
    # this one is read is stamped later.
    stamp = wall_time(max(counter(store, Counter.TIME) - SECOND, 0))
    (last,) = store.execute("SELECT coalesce(max(control_number), 0) FROM published").fetchone()
    # A number starts with the date of receipt, and a trade of a later date is never published.
    after = before_first_number(date(year - 1, 12, 1))
    while rows := store.execute(
        "SELECT control_number, CASE WHEN visible AND trade_date LIKE ? THEN line END"
        " FROM published WHERE control_number > ? AND control_number <= ? ORDER BY 1 LIMIT ?",
        (f"{year:04}-%", after, last, _PIECE_TRADES),
    ).fetchall():
        after = rows[-1][0]
        yield b"".join(
            encode_comprehensive(
                replace(
                    trade_in(line),
                    publish_date=stamp.date(),
                    publish_time=stamp.time(),
                    version=version,
                )
            )
            for _, line in rows
            if line
        )
