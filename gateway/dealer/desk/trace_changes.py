"""A TRACE trade's last report, made into the row that corrects or cancels it.

As with a blotter's row, the control number is found as it leaves, and a trade of an earlier day,
which only a reversal can undo, is withheld then.
"""

from typing import Any

import msgspec
from msgspec.structs import replace

from gateway.base.errors import GatewayError
from gateway.dealer.desk.standing import Standing
from gateway.reporting.trace import blotter
from gateway.reporting.trace_reports import Draft, RowAction, TraceReport
from gateway.reporting.trades import Capacity, Side
from protocol import ctci

COLUMNS = blotter.COLUMNS

_FLAGS = {"override": "O", "special_price": "Y", "agu": "Y"}
_NOT_TERMS = ("action", "previous_reference", "control_number", "reversal", "reverses")


def cancel(trade: Standing, needs_number: bool) -> TraceReport:
    return _report(_standing(trade, RowAction.CANCEL, needs_number))


def amend(
    trade: Standing, values: dict[str, Any], needs_number: bool, again: bool
) -> TraceReport | None:
    for name in values.keys() & _NOT_TERMS:
        raise GatewayError(f"amend fills in {name} itself: leave it out.")
    if "quantity" in values or values.keys() >= {"par", "volume"}:
        raise GatewayError("Give the amount once: as volume, in bonds, or as par, in dollars.")
    old = _standing(trade, RowAction.MODIFY, needs_number)
    new = replace(
        old,
        trade=_changed(old.trade, values),
        traded_on=values.get("trade_date", old.traded_on),
        branch=values.get("branch", old.branch) or "",
    )
    if new == old and not again:
        return None
    if new.trade.rpid != old.trade.rpid:
        raise GatewayError(
            "A No/Was cannot change the rpid: cancel the trade, and report it again."
        )
    if new.trade.reference != old.trade.reference:
        new = replace(new, previous_reference=old.trade.reference)
    return _report(new)


def _standing(trade: Standing, action: RowAction, needs_number: bool) -> Draft:
    report, traded = trade.shown.report, trade.shown.traded
    assert isinstance(report, TraceReport)
    if trade.shown.entry.is_forwarded:
        raise GatewayError(
            f"{trade.xref} was forwarded, and a message from here would take a sequence number "
            "from its sender: correct it on the system that reported it."
        )
    if not (report.trade and traded):
        raise GatewayError(
            f"{trade.xref} has no time of trade that can be read: submit its message."
        )
    text = replace(report.trade, as_of="", trade_date="")
    number = (trade.number or "") if needs_number else ""
    return Draft(action, traded.date(), text, control_number=number, branch=report.content.branch)


def _report(row: Draft) -> TraceReport:
    """`afresh` says that a return to earlier terms is meant."""
    return TraceReport(msgspec.json.encode(row), from_blotter=True, afresh=True)


def _changed(old: ctci.TradeText, values: dict[str, Any]) -> ctci.TradeText:
    fields = {name: values[name] or "" for name in values.keys() & blotter.AS_THEY_ARE}
    fields |= {name: _FLAGS[name] if values[name] else "" for name in values.keys() & _FLAGS}
    for name in values.keys() & {"par", "volume"}:
        fields["volume"] = values[name] or ""
    if "trade_time" in values:
        fields["execution_time"] = ctci.values.write_time(values["trade_time"])
    if "yield" in values:
        try:
            written = (
                ("", "") if values["yield"] is None else ctci.values.write_yield(values["yield"])
            )
        except ctci.CtciError:
            raise GatewayError(
                "The yield has more than six digits or decimals: round it."
            ) from None
        fields["yield_sign"], fields["yield_"] = written
    elif old.yield_ and fields.get("price", old.price) != old.price:
        raise GatewayError(
            "The yield follows from the price: set yield too, or clear it with yield=."
        )
    capacities = [old.buyer_capacity, old.seller_capacity][:: 1 if old.side == "B" else -1]
    for place, name in enumerate(("capacity", "contra_capacity")):
        if name in values:
            capacities[place] = {Capacity.AGENT: "A", Capacity.PRINCIPAL: "P"}.get(values[name], "")
    if "side" in values:
        fields["side"] = "B" if values["side"] is Side.BUY else "S"
    buyer, seller = capacities[:: 1 if fields.get("side", old.side) == "B" else -1]
    return replace(old, **fields, buyer_capacity=buyer, seller_capacity=seller)
