"""The spool's rules for RTRS, where a report has its bytes from the start and a SEME names it."""

import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta

from gateway.base.instants import DAY
from gateway.core.intake import RESEND_WINDOW
from gateway.core.policy import Policy
from gateway.core.rtrs.conditions import deadline, read_condition
from gateway.dealer.machine.history import Effect
from gateway.dealer.machine.outbox import Names
from gateway.dealer.systems.base import System, TradeKey
from gateway.reporting import outcomes
from gateway.reporting.outcomes import Outcome, Status
from gateway.reporting.reports import Report, reference_for, summary_of
from gateway.reporting.trace.advice import Withheld
from gateway.reporting.trace_reports import AnyReport
from protocol.iso15022 import MT509, MT515, MessageError, parse_datetime

# A day short of the gateway's memory for resends, to allow for two clocks.
_SURELY_REMEMBERED = timedelta(days=RESEND_WINDOW // DAY - 1)
_SEME_LINE = re.compile(rb"(?<=\n):20C::SEME//.*\n")
_UNREADABLE = MT515(sender="", receiver="")  # only a forwarding site spools one
_EFFECTS: dict[str | None, Effect] = {"INST": Effect.BEGINS, "CANC": Effect.ENDS}


def goes_through_rttm(report: AnyReport) -> bool:
    # The search spares most reports their decoding.
    message = report.message if isinstance(report, Report) and b"TRRS" in report.payload else None
    return message is not None and message.receiver == "NSCCTRRS"


def _answers(replies: Sequence[bytes]) -> list[MT509]:
    return [answer for one in replies if (answer := outcomes.read_answer(one))]


class _Rtrs(System[Report]):
    numbers_messages = False

    def scope(self, report: Report) -> str | None:
        return summary_of(report).scope

    def effect(self, report: Report) -> Effect:
        return _EFFECTS.get(summary_of(report).record_type, Effect.CHANGES)

    def traded_on(self, report: Report) -> str:
        with suppress(MessageError):
            return parse_datetime(summary_of(report).traded or "").date().isoformat()
        return ""

    def deadline(self, report: Report, policy: Policy, day: date | None) -> datetime | None:
        if (summary := summary_of(report)).record_type == "INST":
            with suppress(MessageError, OverflowError):
                traded = parse_datetime(summary.traded or "")
                return deadline(traded, read_condition(summary.special_condition), policy)
        return None

    def spooled(self, report: Report) -> bytes:
        return report.wire()

    identity = spooled

    def terms(self, report: Report) -> bytes:
        return _SEME_LINE.sub(b"", report.wire(), 1)

    def repeated(self, report: Report, times: int) -> Report:
        """Under its first SEME, the gateway would take it for a resend. As release 0.1.0 has it."""
        first = report.with_reference(reference_for(self.terms(report)))
        if not times:
            return first
        return first.with_reference(reference_for(b"%b%d" % (first.payload, times)))

    def is_row(self, report: Report, times: int) -> bool:
        """A SEME from a file of messages, or a new one, is the dealer's own word."""
        if report.source and not report.from_blotter:
            return False
        return any(self.repeated(report, n).payload == report.payload for n in {0, times})

    def known_as(self, report: Report, reference: str) -> Report:
        return report if report.reference == reference else report.with_reference(reference)

    def likenesses(self, report: Report) -> set[Hashable]:
        message = report.message or _UNREADABLE
        found: set[Hashable] = set()
        for xref in report.xrefs:
            if message.record_type == "INST":
                found.add((xref, *sorted(party.participant or "" for party in message.parties)))
            if report.source:
                found.add((report.source, message.record_type, xref))
        if report.source:
            found.add((report.source, message.record_type, message.cusip, message.traded))
        return found

    def may_hit_another_day(self, report: Report) -> TradeKey | None:
        """RTRS refuses an Instruct whose X-REF is in use, and applies its corrections there."""
        summary = summary_of(report)
        xref = summary.previous_xref or summary.xref
        if summary.record_type == "INST" or summary.has_a_number or not xref:
            return None
        return TradeKey(summary.scope, xref)

    def is_same_security(self, report: Report, other: Report) -> bool:
        return summary_of(report).cusip == summary_of(other).cusip

    def names(self, report: Report) -> Names:
        """One that names its trade by a number could mean any other's trade in that CUSIP."""
        summary, xrefs = summary_of(report), report.xrefs
        any_trade, unknown_trade = ("any", summary.cusip), ("unknown", summary.cusip)
        if summary.has_a_number or summary.is_reversal:
            return Names((*xrefs, any_trade, unknown_trade), (*xrefs, any_trade))
        return Names((*xrefs, any_trade), (*xrefs, unknown_trade))

    def error_may_follow(self, report: Report, replies: Sequence[bytes]) -> bool:
        return goes_through_rttm(report) and not any(
            map(outcomes.is_rejection, outcomes.without_refused_resends(_answers(replies)))
        )

    def is_remembered(self, report: Report, replies: Sequence[bytes], now: datetime) -> bool:
        """The report cannot have left before its trade."""
        try:
            traded = parse_datetime(summary_of(report).traded or "")
            answered = parse_datetime(_answers(replies)[0].prepared or "")
        except MessageError:
            return False
        return max(abs(now - traded), abs(now - answered)) < _SURELY_REMEMBERED

    def wire(self, report: Report, message: bytes | None, password: str) -> bytes:
        return report.wire(password)

    def judge(
        self,
        report: Report,
        replies: Sequence[bytes],
        message: bytes | None,
        withheld: Withheld | None,
    ) -> Outcome:
        return outcomes.judge(report, _answers(replies))

    def can_retry(
        self, report: Report, replies: Sequence[bytes], withheld: Withheld | None
    ) -> bool:
        return bool(replies) and all(map(outcomes.can_retry, _answers(replies)))

    def recalled(self, report: Report, status: Status, codes: str, number: str | None) -> Outcome:
        return outcomes.recalled(report, status, codes.split(), number)


RTRS = _Rtrs()
