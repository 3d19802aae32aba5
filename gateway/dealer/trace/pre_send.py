"""Gives a report its bytes as it first leaves, or withholds it.

TRACE knows a resend only on the same day, takes an undated entry as that day's, and detects no
duplicate trade. So whatever could be doubled or misdated is stopped here, on the firm's side.
"""

from collections.abc import Callable, Sequence
from datetime import date
from functools import partial

from msgspec import structs

from gateway.base.errors import GatewayError
from gateway.dealer.entries import Entry
from gateway.dealer.identities import as_submitted
from gateway.dealer.machine.states import State
from gateway.dealer.spool import Spool
from gateway.reporting.outcomes import Status
from gateway.reporting.trace.advice import Withheld
from gateway.reporting.trace.completing import OpenTrade, complete, is_same_trade
from gateway.reporting.trace_reports import Draft, RowAction, TraceReport
from protocol import ctci
from protocol.ctci.messages import Text


def after(sequence: int) -> int:
    return sequence % ctci.MAX_SEQUENCE + 1


def is_for_an_earlier_day(entry: Entry, today: date) -> bool:
    """Tell whether a message may no longer leave. A blotter's row is dated as it leaves."""
    report = entry.report
    if not isinstance(report, TraceReport) or report.from_blotter or (entry.day or today) >= today:
        return False
    # Of another sender's, only an undated trade would change its meaning overnight.
    return not entry.is_forwarded or bool(report.trade and not report.trade.as_of)


class PreSend:
    def __init__(self, spool: Spool, today: Callable[[], date], first: int | None = None) -> None:
        """`first` is the next sequence number, in place of the spool's."""
        self._spool = spool
        self._today = today
        self._first = first

    def has_lapsed(self, entry: Entry) -> bool:
        """Tell whether it left on another day, so that sending it again could double it."""
        return entry.state.has_left and entry.day != self._today()

    def ready(self, entry: Entry) -> bool:
        """Tell whether it may leave. Save that it has in the same transaction."""
        if self.has_lapsed(entry):
            entry.withheld = Withheld.IN_DOUBT
            self._spool.save_pre_send(entry)
        elif not entry.state.has_left:
            assert isinstance(entry.report, TraceReport)
            entry.message = None
            entry.withheld = self._prepare(entry, entry.report, self._today())
            self._spool.save_pre_send(entry)
        return entry.withheld is None

    def _prepare(self, entry: Entry, report: TraceReport, today: date) -> Withheld | None:
        if is_for_an_earlier_day(entry, today):
            return Withheld.ANOTHER_DAY
        if entry.is_forwarded:
            entry.day, entry.message = today, report.payload
            return None
        content, last = report.content, self._spool.last_sequence(today)
        sequence = self._first or after(last)
        if isinstance(content, Draft):
            earlier = self._spool.last_sent_before(entry)  # since none leaves behind a doubt
            # Only a fallen AMQP link leaves one of today's in doubt. Its trade keeps its order.
            if any(one.state is State.IN_DOUBT and one.day == today for one in earlier):
                return Withheld.BEHIND_A_DOUBT
            is_new = content.action is RowAction.NEW and not content.trade.reversal
            open_trades = partial(
                self._spool.notifications.open_trades, before=entry.id if is_new else None
            )
            text = complete(content, today, open_trades)
            if isinstance(text, Withheld):
                return text
            may_be_a_repeat = earlier and isinstance(text, ctci.Entry) and not report.afresh
            if may_be_a_repeat and self._follows_one_in_doubt(entry, content, today):
                return Withheld.IN_DOUBT
            entry.message = _encode(content, text, sequence)
        elif report.afresh:
            entry.message = _renumber(content, sequence)
        else:
            entry.day, entry.message = today, report.payload
            # The numbers go round, so the later of two is the one less than half a turn ahead.
            if not last or (content.sequence - last) % ctci.MAX_SEQUENCE < ctci.MAX_SEQUENCE // 2:
                self._spool.set_last_sequence(today, content.sequence)
            return None
        entry.day, self._first = today, None
        self._spool.set_last_sequence(today, sequence)
        return None

    def _follows_one_in_doubt(self, entry: Entry, row: Draft, today: date) -> bool:
        """Tell whether its trade's last report may have gone in. Edited, a row is a new report."""
        for one in self._spool.earlier_reports(entry):
            trade = one.report.trade if isinstance(one.report, TraceReport) else None
            if not (trade and one.state.has_left):
                continue
            if (trade.rpid, trade.reversal) != (row.trade.rpid, row.trade.reversal):
                continue
            sent = ctci.decode_message(one.wire("")).text
            status = one.outcome().status
            if isinstance(sent, ctci.Cancel) or status is Status.REFUSED:
                continue
            if is_same_trade(OpenTrade("", sent.trade, one.day), row):
                is_given_up = row.traded_on < today or one.state.is_finished
                return is_given_up and status is Status.UNANSWERED
        return False


def _renumber(message: ctci.Message, sequence: int) -> bytes:
    return ctci.encode_message(structs.replace(message, sequence=sequence, trailer=""))


def _encode(row: Draft, text: Text, sequence: int) -> bytes:
    return ctci.encode_message(ctci.Message(text, sequence, row.trade.rpid, row.branch))


def as_messages(reports: Sequence[TraceReport], today: date, sequence: int) -> list[TraceReport]:
    """Number the rows from `sequence`, for a firm's own link, where we see no replies.

    A report that is given twice makes one message: under two numbers it would be two trades.
    """
    messages, seen = [], set()
    for report in as_submitted(reports):
        if report.reference in seen:
            continue
        seen.add(report.reference)
        if report.from_blotter or (report.afresh and not report.fault):
            row = report.content
            if isinstance(row, Draft):
                payload = _encode(row, _text_without_spool(report, row, today), sequence)
            else:
                payload = _renumber(row, sequence)
            report, sequence = TraceReport(payload, report.source, report.line), after(sequence)
        messages.append(report)
    return messages


def _text_without_spool(report: TraceReport, row: Draft, today: date) -> Text:
    lacking = {
        "control_number": row.action is not RowAction.NEW and not row.control_number,
        "reverses": row.action is not RowAction.CANCEL
        and row.trade.reversal
        and not row.trade.memo,
    }
    for column in filter(lacking.get, lacking):
        raise GatewayError(
            f"{report.place} needs the control number that TRACE gave its trade: "
            f"put it in the column {column}, or use submit."
        )
    return row.text(today)
