"""The spool's rules for TRACE, which detects no duplicate trade and quotes no reference of ours."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime

import msgspec
from msgspec import structs

from gateway.core.policy import Policy
from gateway.core.trace.hours import report_deadline
from gateway.dealer.machine.history import Effect
from gateway.dealer.machine.outbox import Names
from gateway.dealer.systems.base import System
from gateway.reporting.outcomes import Outcome, Status
from gateway.reporting.trace.advice import TIME_DEPENDENT, TRANSIENT, Withheld
from gateway.reporting.trace.matching import correlation_key_of, read_reply
from gateway.reporting.trace.outcomes import finding, judge_trace
from gateway.reporting.trace_reports import Draft, RowAction, TraceReport
from protocol import ctci

_ACTIONS = {ctci.Entry: RowAction.NEW, ctci.NoWas: RowAction.MODIFY, ctci.Cancel: RowAction.CANCEL}


def _action(report: TraceReport) -> RowAction:
    if report.fault:  # only a forwarding site spools one
        return RowAction.MODIFY
    content = report.content
    return content.action if isinstance(content, Draft) else _ACTIONS[type(content.text)]


def _answers(replies: Sequence[bytes]) -> list[ctci.Reply]:
    return [answer for one in replies if (answer := read_reply(one))]


class _Trace(System[TraceReport]):
    numbers_messages = True

    def scope(self, report: TraceReport) -> str | None:
        return report.trade.rpid if report.trade else None

    def effect(self, report: TraceReport) -> Effect:
        """A reversal ends its trade, and to cancel the reversal brings the trade back."""
        if (action := _action(report)) is RowAction.MODIFY:
            return Effect.CHANGES
        is_reversal = bool(report.trade and report.trade.reversal)
        return Effect.BEGINS if (action is RowAction.NEW) != is_reversal else Effect.ENDS

    def traded_on(self, report: TraceReport) -> str:
        row = report.content if report.from_blotter else None
        return str(row.traded_on) if isinstance(row, Draft) else ""

    def deadline(self, report: TraceReport, policy: Policy, day: date | None) -> datetime | None:
        trade = report.trade
        if trade is None or trade.reversal or _action(report) is not RowAction.NEW:
            return None
        if isinstance(content := report.content, Draft):
            day = content.traded_on
        elif trade.as_of:
            day = ctci.values.read_date(trade.trade_date)
        if day and (executed := ctci.values.read_time(trade.execution_time)):
            with suppress(OverflowError):
                return report_deadline(datetime.combine(day, executed), policy)
        return None

    def spooled(self, report: TraceReport) -> bytes:
        return report.payload

    def identity(self, report: TraceReport) -> bytes:
        return report.reference.encode()

    def terms(self, report: TraceReport) -> bytes:
        return self.repeated(report, 0).payload

    def repeated(self, report: TraceReport, times: int) -> TraceReport:
        if report.fault or not isinstance(row := report.content, Draft) or row.repeat == times:
            return report
        return replace(report, payload=msgspec.json.encode(structs.replace(row, repeat=times)))

    def is_row(self, report: TraceReport, times: int) -> bool:
        return report.from_blotter

    def likenesses(self, report: TraceReport) -> set[Hashable]:
        kind, trade = (report.from_blotter, _action(report), self.traded_on(report)), report.trade
        found: set[Hashable] = {(*kind, xref) for xref in report.xrefs}
        if report.source and trade:
            found.add((report.source, *kind, trade.cusip, trade.symbol, trade.execution_time))
        return found

    def is_afresh(self, report: TraceReport) -> bool:
        return report.afresh

    def has_its_date(self, report: TraceReport) -> bool:
        return report.from_blotter or bool(report.trade and report.trade.as_of)

    def names_trade_by_key(self, report: TraceReport) -> bool:
        """A message names its trade by number, and its reference need not be unique."""
        return report.from_blotter

    def retry_undoes(self, report: TraceReport, was_withheld: bool, later: TraceReport) -> bool:
        """TRACE would take it however stale. But some firms start their references afresh each day.

        Another date alone does not tell, since the later row may be this one with its date mended.
        """
        row, other = report.content, later.content
        if not (isinstance(row, Draft) and isinstance(other, Draft)):
            return True
        return row.trade.rpid == other.trade.rpid and (
            row.action is not RowAction.NEW
            or was_withheld
            or row.traded_on == other.traded_on
            or other.may_redate(row.trade)
        )

    def names(self, report: TraceReport) -> Names:
        if report.fault:
            return Names((), ())
        content = report.content
        names: set[Hashable] = {("xref", xref) for xref in report.xrefs}
        if isinstance(content, Draft):
            for number in (content.control_number, content.trade.reversal and content.trade.memo):
                if number:
                    names |= {f"C{number}", f"N{number}"}
        else:
            names.add(correlation_key_of(content.text))
        return Names(names, names)

    def wire(self, report: TraceReport, message: bytes | None, password: str) -> bytes:
        assert message is not None
        return message

    def judge(
        self,
        report: TraceReport,
        replies: Sequence[bytes],
        message: bytes | None,
        withheld: Withheld | None,
    ) -> Outcome:
        return judge_trace(report, _answers(replies), message, withheld)

    def can_retry(
        self, report: TraceReport, replies: Sequence[bytes], withheld: Withheld | None
    ) -> bool:
        if not replies:
            return report.from_blotter and withheld not in (None, Withheld.IN_DOUBT)
        passing = TRANSIENT | TIME_DEPENDENT if report.from_blotter else TRANSIENT
        answers = _answers(replies)
        return all(isinstance(one, ctci.Reject) and one.reason in passing for one in answers)

    def recalled(
        self, report: TraceReport, status: Status, codes: str, number: str | None
    ) -> Outcome:
        return Outcome(report, status, (finding(report, codes),) if codes else (), number)


TRACE = _Trace()
