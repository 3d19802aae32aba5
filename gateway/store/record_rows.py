"""The row that each of a report's records is stored as. See `schema.py` for the columns."""

from collections.abc import Callable
from datetime import date
from functools import lru_cache
from typing import Any

import msgspec

from gateway.core.records import JournalEntry, Published, Side, Trade
from gateway.store.caches import cents
from gateway.store.search_index import index_entry_of

Row = tuple[Any, ...]

_encode = msgspec.json.Encoder().encode
_text_of = lru_cache(maxsize=64)(date.isoformat)


def as_text(record: object) -> str:
    return _encode(record).decode()


def trading_day(side: Side) -> date | None:
    """Return the side's trade date, unless it is no part of the security's trading history."""
    terms = side.terms
    if side.comparison is not None and (terms.street.reversal or not terms.street.reported):
        return None
    return terms.traded.date() if terms.traded else None


def _journal(entry: JournalEntry) -> Row:
    form = entry.form and as_text(entry.form)
    outcome = str(entry.outcome)
    return entry.id, entry.received_at, entry.account, outcome, entry.side_id, form, entry.payload


def _side(side: Side) -> Row:
    trade_date = trading_day(side)
    return (
        side.id,
        side.trade_id,
        side.xref_scope,
        side.terms.xref,
        side.terms.cusip,
        trade_date and _text_of(trade_date),
        str(side.status),
        int(side.cancelled),
        *index_entry_of(side),
        as_text(side),
    )


def _comparison(side: Side) -> Row:
    rttm, money_cents = side.rttm, cents(side.terms.street.money)
    due_on = rttm.due_on and _text_of(rttm.due_on)
    return side.id, rttm.tid, rttm.key, money_cents, due_on, int(rttm.awaits_simulation)


def _trade(trade: Trade) -> Row:
    return trade.control_number, as_text(trade)


def _published(published: Published) -> Row:
    return (
        published.control_number,
        _text_of(published.trade_date),
        int(published.visible),
        published.unmask_on and _text_of(published.unmask_on),
        int(published.unmasked),
        published.awaits_cusip,
        published.line,
    )


ROW_OF: dict[str, Callable[[Any], Row]] = {
    "journal": _journal,
    "sides": _side,
    "comparisons": _comparison,
    "trades": _trade,
    "published": _published,
}
