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
from gateway.reporting.reports import Report, reference_for
from gateway.reporting.trace.advice import Withheld
from gateway.reporting.trace_reports import AnyReport
from gateway.reporting.xrefs import scope_of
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


def _message(report: Report) -> MT515:
    return report.message or _UNREADABLE


def _wire(report: Report) -> bytes:
    """We encoded a blotter's row ourselves, so it needs no tidying."""
    return report.payload if report.from_blotter else report.wire()


def _answers(replies: Sequence[bytes]) -> list[MT509]:
    return [answer for one in replies if (answer := outcomes.read_answer(one))]


def _has_a_number(message: MT515) -> bool:
    return bool(message.control_number or message.tid or message.match_number)


class _Rtrs(System[Report]):
    numbers_messages = False

    def scope(self, report: Report) -> str | None:
        return None if report.fault else scope_of(report)

    def effect(self, report: Report) -> Effect:
        return _EFFECTS.get(_message(report).record_type, Effect.CHANGES)

    def traded_on(self, report: Report) -> str:
        with suppress(MessageError):
            return parse_datetime(_message(report).traded or "").date().isoformat()
        return ""

    def deadline(self, report: Report, policy: Policy, day: date | None) -> datetime | None:
        if (message := _message(report)).record_type == "INST":
            with suppress(MessageError, OverflowError):
                traded = parse_datetime(message.traded or "")
                return deadline(traded, read_condition(message.special_condition), policy)
        return None

    def spooled(self, report: Report) -> bytes:
        return _wire(report)

    identity = spooled

    def terms(self, report: Report) -> bytes:
        return _SEME_LINE.sub(b"", _wire(report), 1)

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
        message = _message(report)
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
        message = _message(report)
        xref = message.previous_xref if message.previous_xref in report.xrefs else message.xref
        if message.record_type == "INST" or _has_a_number(message) or not xref:
            return None
        return TradeKey(scope_of(report), xref)

    def is_same_security(self, report: Report, other: Report) -> bool:
        return _message(report).cusip == _message(other).cusip

    def names(self, report: Report) -> Names:
        """One that names its trade by a number could mean any other's trade in that CUSIP."""
        message, xrefs = _message(report), report.xrefs
        any_trade, unknown_trade = ("any", message.cusip), ("unknown", message.cusip)
        if _has_a_number(message) or message.reversal:
            return Names((*xrefs, any_trade, unknown_trade), (*xrefs, any_trade))
        return Names((*xrefs, any_trade), (*xrefs, unknown_trade))

    def error_may_follow(self, report: Report, replies: Sequence[bytes]) -> bool:
        return goes_through_rttm(report) and not any(
            map(outcomes.is_rejection, outcomes.without_refused_resends(_answers(replies)))
        )

    def is_remembered(self, report: Report, replies: Sequence[bytes], now: datetime) -> bool:
        """The report cannot have left before its trade."""
        try:
            traded = parse_datetime(_message(report).traded or "")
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
