"""A list of TRACE trades as CSV. The terms are as reported, from the reporting party's side."""

from datetime import datetime
from decimal import Decimal
from sqlite3 import Connection
from typing import NamedTuple

from gateway.core.trace_records import Status, TraceTrade
from gateway.store.queries.paging import Rows
from gateway.store.queries.trace_trades import TraceSearch, Viewer, find_trades
from protocol.ctci import values


class Row(NamedTuple):
    control_number: int
    status: str
    role: str
    reference: str
    reported: datetime
    executed: datetime
    side: str
    symbol: str
    cusip: str
    volume: Decimal | None
    price: Decimal | None
    yield_: Decimal | None
    seller_commission: Decimal | None
    buyer_commission: Decimal | None
    rpid: str
    rpgu: str
    rp_clearing: str
    cpid: str
    cpgu: str
    cp_clearing: str
    seller_capacity: str
    buyer_capacity: str
    modifier: str
    append_modifier: str
    as_of: str
    when_issued: str
    agu: str
    override: str
    special_memo: str
    memo: str
    contra_branch: str
    sent_by: str
    replaces: int | None
    replaced_by: int | None
    reverses: int | None
    reversed_by: int | None


_AS_THEY_ARE = (
    *("reference", "symbol", "cusip", "rpid", "rpgu", "rp_clearing", "cpid", "cpgu", "cp_clearing"),
    *("modifier", "as_of", "agu", "override", "special_memo", "memo", "contra_branch"),
)


def rows(store: Connection, search: TraceSearch, before: int | None, count: int) -> Rows[Row, int]:
    page = find_trades(store, search, before, count)
    return Rows([_row(page.viewer, trade) for trade in page.trades], page.older)


def _short(value: Decimal | None) -> Decimal | None:
    return None if value is None else value.normalize()


def _row(viewer: Viewer, trade: TraceTrade) -> Row:
    text, status = trade.text, trade.status.value
    if text.reversal:  # so that a sum of the open rows is one of trades that stand
        status = "reversal" if trade.status is Status.OPEN else f"{status} reversal"
    return Row(
        control_number=trade.control_number,
        status=status,
        role="" if viewer.is_regulator else "reporting" if viewer.is_reporter(trade) else "contra",
        reported=trade.reported.replace(microsecond=0),
        executed=trade.executed,
        side="buy" if text.side == "B" else "sell",
        volume=_short(values.VOLUME.read(text.volume)),
        price=_short(values.PRICE.read(text.price) or None),
        yield_=_short(values.read_yield(text.yield_sign, text.yield_)),
        seller_commission=_short(values.COMMISSION.read(text.seller_commission)),
        buyer_commission=_short(values.COMMISSION.read(text.buyer_commission)),
        seller_capacity=text.seller_capacity or "P",
        buyer_capacity=text.buyer_capacity or "P",
        append_modifier=trade.append_modifier,
        when_issued="Y" if trade.when_issued else "",
        sent_by=trade.account,
        replaces=trade.replaces,
        replaced_by=trade.ended_by if trade.status is Status.REPLACED else None,
        reverses=trade.reverses,
        reversed_by=trade.ended_by if trade.status is Status.REVERSED else None,
        **{name: getattr(text, name) for name in _AS_THEY_ARE},
    )
