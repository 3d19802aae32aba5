"""Trades as text: a row of a table for people, or a line of JSON for programs."""

from decimal import Decimal

import msgspec

from protocol.feed import Trade, TradeType, TransactionType
from protocol.feed.messages import masked_par_text

_SIDES = {
    TradeType.INTER_DEALER: "dealer",
    TradeType.PURCHASE: "bought",
    TradeType.SALE: "sold",
}
_ACTIONS = {
    TransactionType.INSTRUCT: "new",
    TransactionType.MODIFY: "modify",
    TransactionType.CANCEL: "cancel",
    TransactionType.MSRB_MODIFY: "update",
}
_ROW = "{:>7}  {:<8}  {:<6}  {:<6}  {:<9}  {:>11}  {:>8}  {:>7}  {}"

TABLE_HEADER = _ROW.format(
    "SEQ", "TRADED", "ACTION", "SIDE", "CUSIP", "PAR", "PRICE", "YIELD", "SECURITY"
)


def table_row(trade: Trade, width: int | None = None) -> str:
    """One line under `TABLE_HEADER`. Only the security's name is cut to fit `width`."""
    # A trade of an earlier day shows its date, or it would pass for one of today's.
    same_day = trade.trade_date == trade.publish_date
    figures = _ROW.format(
        trade.sequence,
        f"{trade.trade_time:%H:%M:%S}" if same_day else f"{trade.trade_date:%y-%m-%d}",
        _ACTIONS[trade.transaction_type],
        _SIDES[trade.trade_type],
        trade.cusip,
        masked_par_text(trade.trade_date) if trade.par is None else _par(trade.par),
        "" if trade.price is None else f"{trade.price:f}",
        "" if trade.yield_ is None else f"{trade.yield_:f}",
        "",
    )
    room = None if width is None else max(width - len(figures), 0)
    row = (figures + _security(trade)[:room]).rstrip()
    # Text from the network must not be able to steer the terminal.
    return row if row.isprintable() else "".join(c if c.isprintable() else "?" for c in row)


def json_line(trade: Trade) -> bytes:
    """Every field, with ISO dates, and decimals as strings so that none becomes a float."""
    return msgspec.json.encode(trade.to_dict())


def _par(par: Decimal) -> str:
    return f"{par:,.0f}" if par == par.to_integral_value() else f"{par:,f}"


def _security(trade: Trade) -> str:
    coupon = None if trade.coupon is None else f"{trade.coupon:f}%"
    parts = (trade.description, coupon, trade.maturity_date)
    return " ".join(str(part) for part in parts if part)
