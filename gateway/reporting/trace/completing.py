"""Finds the trade that a blotter's row names, and so the text that the row becomes."""

from collections.abc import Callable
from datetime import date
from typing import NamedTuple

from gateway.reporting.trace.advice import Withheld
from gateway.reporting.trace_reports import Draft, RowAction
from protocol import ctci
from protocol.ctci.messages import Text


class OpenTrade(NamedTuple):
    control_number: str
    trade: ctci.TradeText
    entered_on: date | None  # no reply has a date, so this is known only of what the spool sent


def complete(
    row: Draft, today: date, open_trades: Callable[[str, str], list[OpenTrade]]
) -> Text | Withheld:
    if row.traded_on > today:
        return Withheld.FUTURE_DATE
    named = open_trades(row.trade.rpid, row.target_reference)
    alike = [one for one in named if one.trade.reversal == row.trade.reversal]
    if row.action is not RowAction.NEW:
        if row.control_number:
            reverses = (one.trade.memo for one in alike if one.control_number == row.control_number)
            return row.text(today, reverses=next(reverses, "") if row.trade.reversal else "")
        # Some back offices start their references afresh each day.
        meant = [one for one in alike if is_same_trade(one, row)]
        if row.action is RowAction.MODIFY and not meant:
            meant = [one for one in alike if one.entered_on == today and row.may_redate(one.trade)]
        if len(meant) != 1:
            return Withheld.SEVERAL_TRADES if meant else Withheld.NO_TRADE
        # Unless it is as-of, a trade was entered on its own date.
        if (meant[0].entered_on or (today if meant[0].trade.as_of else row.traded_on)) < today:
            return Withheld.EARLIER_TRADE
        reverses_number = meant[0].trade.memo if row.trade.reversal else ""
        return row.text(today, meant[0].control_number, reverses_number)
    own = alike if not row.previous_reference else open_trades(row.trade.rpid, row.trade.reference)
    if any(one.trade.reversal == row.trade.reversal and is_same_trade(one, row) for one in own):
        return Withheld.ALREADY_REPORTED
    if not row.trade.reversal or row.trade.memo:
        return row.text(today)
    meant = [one for one in named if not one.trade.reversal and is_same_trade(one, row)]
    if len(meant) != 1:
        return Withheld.SEVERAL_TRADES if meant else Withheld.NO_TRADE
    return row.text(today, reverses=meant[0].control_number)


def is_same_trade(known: OpenTrade, row: Draft) -> bool:
    """Of two with one reference. Where the known one's date is not, its bond must do."""
    if traded_on := ctci.values.read_date(known.trade.trade_date) or known.entered_on:
        return traded_on == row.traded_on
    return row.trade.cusip in ("", known.trade.cusip) and (
        row.trade.symbol in ("", known.trade.symbol)
    )
