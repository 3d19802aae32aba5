"""Decides a CTCI message: Trade Entry, Cancel or No/Was (section 3)."""

from datetime import datetime

from msgspec.structs import replace

from gateway.core.context import DecisionContext
from gateway.core.effects import TraceTradeStored
from gateway.core.records import JournalEntry
from gateway.core.reference import Firm
from gateway.core.state import Counter
from gateway.core.trace import hours, replies, rules, sequences
from gateway.core.trace.rules import Rejection
from gateway.core.trace.validation import ValidationContext, trade_numbered
from gateway.core.trace_records import BEFORE_FIRST_NUMBER, Status, TraceTrade
from protocol import ctci
from protocol.ctci.envelope import Envelope
from protocol.ctci.messages import read_text


def decide(context: DecisionContext, entry: JournalEntry, envelope: Envelope) -> int:
    """Return the control number of the trade that it makes or ends.

    Raises `Rejection` or `CtciError`, having changed nothing but the station's sequence.
    """
    mpid = replies.acting_for(context.state, entry.account, envelope.originator)
    if entry.form is None:  # the portal is no station, and must take no number from the firm's own
        sequences.take(context, sequences.station_of(entry.account, mpid), envelope.sequence)
    text = read_text(envelope)
    if not hours.is_open(context.now, context.policy):
        raise Rejection("NOT WITHIN ALLOWABLE TIME")
    firm, sender = context.state.trace.firm(mpid), context.state.trace.firm(entry.account)
    if firm is None or sender is None:
        raise Rejection("TERMINAL NOT AUTHORIZED")
    if firm.suspended or sender.suspended:
        raise Rejection("TRACE ENTRY SUSPENDED")

    if isinstance(text, ctci.Entry):
        trade = _enter(context, entry, firm, text.trade, None)
        replies.notify(context, entry, None, trade)
        return trade.control_number
    target = _target(context, mpid, text)
    reference = text.reference or target.text.reference
    if isinstance(text, ctci.Cancel):
        _end(context, target, Status.CANCELLED, None)
        replies.notify(context, entry, target, None, reference)
        return target.control_number
    was = _enter(context, entry, firm, text.trade, target)
    replies.notify(context, entry, target, was, reference)
    return was.control_number


def _target(context: DecisionContext, mpid: str, text: ctci.Cancel | ctci.NoWas) -> TraceTrade:
    trade = trade_numbered(context.state, text.control_number)
    if trade is None:
        raise Rejection("NO CONTROL NUMBER")
    rules.check_open(trade, mpid)
    if trade.status is Status.REPLACED and isinstance(text, ctci.Cancel):
        raise Rejection("CANNOT CANCEL 'NO TRADE' TRADE")
    if trade.status is not Status.OPEN or trade.reported.date() != context.now.date():
        raise Rejection("NOT AN OPEN TRADE")  # section 1.1: an earlier day's takes a reversal
    return trade


def _enter(
    context: DecisionContext,
    entry: JournalEntry,
    firm: Firm,
    given: ctci.TradeText,
    no: TraceTrade | None,
) -> TraceTrade:
    case = ValidationContext(context, firm, given, no)
    rules.check(case)
    text = replace(
        given,
        symbol=case.bond.symbol or "",
        cusip=case.bond.cusip,
        cp_clearing=case.cp_clearing,
        rp_clearing=case.rp_clearing,
    )
    if no and text == no.text:
        raise Rejection("UPDATE OF FIELD REQUIRED")

    number = max(context.counter(Counter.TRACE_NUMBER), BEFORE_FIRST_NUMBER) + 1
    context.set(Counter.TRACE_NUMBER, number)
    assert case.time is not None
    executed = datetime.combine(case.traded, case.time)
    trade = TraceTrade(
        control_number=number,
        account=entry.account,
        reported=context.now,
        executed=executed,
        text=text,
        when_issued=case.when_issued,
        append_modifier=""
        if text.reversal
        else hours.time_modifier(executed, context.now, context.policy),
        is_sale=bool(case.price)
        and not text.as_of
        and context.now.time() < hours.MARKET_CLOSE_TIME,
        replaces=no.control_number if no else None,
        reverses=case.original.control_number if case.original else None,
    )
    if no:
        _end(context, no, Status.REPLACED, number)
    if case.original:
        context.emit(
            TraceTradeStored(replace(case.original, status=Status.REVERSED, ended_by=number))
        )
    context.emit(TraceTradeStored(trade))
    return trade


def _end(context: DecisionContext, trade: TraceTrade, status: Status, by: int | None) -> None:
    context.emit(TraceTradeStored(replace(trade, status=status, ended_by=by)))
    if trade.reverses and (original := context.state.trace.trade(trade.reverses)):
        context.emit(TraceTradeStored(replace(original, status=Status.OPEN, ended_by=None)))
