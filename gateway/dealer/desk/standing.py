"""How each trade stands, worked out from its reports, their replies and the advices received."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, datetime
from enum import StrEnum

from gateway.core.parties import own_and_contra
from gateway.core.policy import Policy
from gateway.core.rtrs.codes import is_corrected, to_correct
from gateway.core.rtrs.terms import reference
from gateway.dealer.machine.history import Effect
from gateway.dealer.records import Record
from gateway.reporting.outcomes import Outcome, Status, judge
from gateway.reporting.reports import Report
from gateway.reporting.trace.advice import Withheld
from gateway.reporting.trace_reports import Draft, TraceReport
from protocol import ctci
from protocol.iso15022 import (
    MT509,
    MT515,
    MT518,
    MessageError,
    decode_mt509,
    decode_mt518,
    parse_datetime,
)

Advice = MT509 | MT518

LATE = "N913"
_ACTIONS = {"INST": "new", "MDFC": "modify", "CANC": "cancel", "TDDK": "dk"}
_CTCI_ACTIONS = {ctci.Entry: "new", ctci.NoWas: "modify", ctci.Cancel: "cancel"}
_POLICY = Policy()


class Comparison(StrEnum):
    """How far RTTM has got with an inter-dealer side."""

    UNMATCHED = "unmatched"
    DKED = "DKed"
    MATCHED = "matched"
    PURGED = "purged"


# By an MT509's status, or an MT518's record type.
_COMPARISONS: dict[str | None, Comparison] = {
    "NAFI": Comparison.DKED,
    "DCCX": Comparison.UNMATCHED,
    **dict.fromkeys(("MTCH//MACH", "CMPM", "STLD"), Comparison.MATCHED),
    **dict.fromkeys(("IPRC/GSCC/DELE", "IPRC/GSCC/DEDK"), Comparison.PURGED),
}


def read_advice(payload: bytes) -> Advice | None:
    with suppress(MessageError):
        return decode_mt518(payload) if b"518/000/GSCC" in payload[:60] else decode_mt509(payload)
    return None


def prepared_at(reply: Advice) -> datetime | None:
    """By the clock of the system that replied."""
    with suppress(MessageError):
        return parse_datetime(reply.prepared or "")
    return None


def action_of(record: Record) -> str:
    report = record.report
    if report.fault:
        return ""
    if isinstance(report, Report):
        return _ACTIONS.get((record.message and record.message.record_type) or "", "")
    content = report.content
    action = content.action if isinstance(content, Draft) else _CTCI_ACTIONS[type(content.text)]
    return "reversal" if action == "new" and report.trade and report.trade.reversal else str(action)


def security_of(record: Record) -> str | None:
    if isinstance(record.report, TraceReport):
        trade = record.report.trade
        return (trade.cusip or trade.symbol) if trade else None
    return record.message.cusip if record.message else None


def deadline_of(record: Record) -> datetime | None:
    """Only a new trade has one. A reversal has none, nor has a side that RTRS is not sent."""
    message, entry = record.message, record.entry
    if entry.report.fault or (message and (message.reversal or is_unreported(message))):
        return None
    return entry.system.deadline(entry.report, _POLICY, entry.day)


def is_inter_dealer(message: MT515) -> bool:
    return not any(party.participant in ("CUST", "IDRO") for party in message.parties)


def is_unreported(message: MT515) -> bool:
    return message.destinations == ("01",)


def has_error(outcome: Outcome) -> bool:
    """Lateness is no error here, since nothing mends it (v3.0 section 2.9)."""
    if outcome.status is Status.QUESTIONABLE:
        return bool(_codes(outcome))
    return outcome.status in (Status.REFUSED, Status.UNSATISFACTORY)


@dataclass(eq=False)
class Error:
    record: Record
    outcome: Outcome  # its own, or what an advice made of it
    found_at: datetime | None  # by the replying system's clock
    mended_by: Record | Advice | None = None


@dataclass(eq=False)
class Standing:
    """One trade. A report that is still unanswered is taken to have been applied."""

    scope: str | None
    xref: str | None
    records: list[Record] = field(default_factory=list)
    errors: list[Error] = field(default_factory=list)
    advices: list[Advice] = field(default_factory=list)
    terms: Record | None = None  # the last to state them, of the reports that were not refused
    outcome: Outcome | None = None  # the last word on those terms
    ended_by: Record | Advice | None = None
    number: str | None = None  # its control number, or RTTM's TID
    match_number: str | None = None
    comparison: Comparison | None = None
    changed_elsewhere: bool = False  # since `terms`, as on the portal

    @property
    def stands(self) -> bool:
        return self.terms is not None and self.ended_by is None

    @property
    def shown(self) -> Record:
        return self.terms or self.records[-1]

    @property
    def dealer(self) -> str | None:
        if message := self.shown.message:
            own, _ = own_and_contra(message)
            return own.dealer if own else None
        return self.scope

    def take(self, record: Record) -> None:
        self.records.append(record)
        outcome, action = record.outcome, action_of(record)
        found_at = prepared_at(record.answers[-1]) if record.answers else None
        if record.entry.withheld is Withheld.REPORTED_ANOTHER_WAY:
            return
        if record.is_refused:
            # There is nothing to mend in a second Cancel, or in a copy of the trade that stands.
            if not (self.ended_by and action == "cancel") and not self._is_copy(record):
                self.errors.append(Error(record, outcome, found_at))
            return
        if record.report.fault or action == "dk":
            return
        self.number = outcome.control_number or self.number
        ends = record.entry.system.effect(record.report) is Effect.ENDS
        if record.is_applied:
            self._weigh(record, outcome, found_at, record, is_error=not ends and has_error(outcome))
        self.ended_by = record if ends else None
        if action in ("new", "modify"):
            self.terms, self.outcome, self.changed_elsewhere = record, outcome, False
            self.xref = reference(record.report.shown_xref) or self.xref
        if record.is_applied and record.message and is_inter_dealer(record.message):
            self.comparison = self.comparison or Comparison.UNMATCHED
            for answer in record.answers:
                self._note_match(answer)

    def _is_copy(self, record: Record) -> bool:
        system = record.entry.system
        return (
            self.terms is not None
            and self.stands
            and action_of(record) == "new"
            and system.terms(record.report) == system.terms(self.terms.report)
        )

    def _weigh(
        self,
        record: Record,
        outcome: Outcome,
        found_at: datetime | None,
        by: Record | Advice,
        *,
        is_error: bool,
    ) -> None:
        """An error is mended once its worst codes are gone, and a refusal by any report taken."""
        codes = _codes(outcome) if is_error else set()
        for error in (one for one in self.errors if one.mended_by is None):
            if error.outcome.status is Status.REFUSED:
                error.mended_by = by if isinstance(by, Record) else None
            elif is_corrected(_codes(error.outcome), codes):
                error.mended_by = by
        if is_error:
            self.errors.append(Error(record, outcome, found_at))

    def _note_match(self, reply: Advice) -> None:
        if reply.match_number:
            self.match_number, self.comparison = reply.match_number, Comparison.MATCHED

    def advise(self, advice: Advice) -> None:
        self.advices.append(advice)
        self._note_match(advice)
        kind = advice.status if isinstance(advice, MT509) else advice.record_type
        if self.comparison is not Comparison.MATCHED:
            self.comparison = _COMPARISONS.get(kind, self.comparison)
        is_verdict = isinstance(advice, MT509) and (kind or "").startswith("AFFM/")
        if not (is_verdict and self.terms and isinstance(self.terms.report, Report)):
            return
        assert isinstance(advice, MT509)
        outcome = judge(self.terms.report, [advice])
        if outcome.status is Status.REFUSED:
            return
        if advice.related_reference:  # of a report that this spool did not send
            self.changed_elsewhere = True
            self.ended_by = advice if advice.function == "CAST" else self.ended_by
        self.outcome = outcome
        self._weigh(self.terms, outcome, prepared_at(advice), advice, is_error=has_error(outcome))


def _codes(outcome: Outcome) -> set[str]:
    return set(to_correct([one.code for one in outcome.findings]))


def trades_of(records: Iterable[Record], advices: Iterable[tuple[int, bytes]]) -> list[Standing]:
    """Tell apart the trades of reports that share X-REFs, in the order that they were spooled."""
    trades = _Trades()
    waiting = sorted(advices, reverse=True)
    for record in sorted(records, key=lambda one: one.order):
        # One with no reply tells nothing of where the advices fall.
        while waiting and waiting[-1][0] < record.position < float("inf"):
            trades.advise(waiting.pop()[1])
        trades.take(record)
    while waiting:
        trades.advise(waiting.pop()[1])
    return trades.all


class _Trades:
    def __init__(self) -> None:
        self.all: list[Standing] = []
        self._by_number: dict[str | None, Standing] = {}
        self._by_xref: dict[tuple[str | None, date | None], dict[str | None, Standing]] = {}
        self._early: dict[str | None, list[Advice]] = {}  # by a number that no report has had yet

    def take(self, record: Record) -> None:
        report = record.report
        scope = None if report.fault else record.entry.system.scope(report)
        if (trade := self._find(record, scope)) is None:
            trade = Standing(scope, min(record.xrefs, default=None))
            trade.xref = reference(report.shown_xref) or trade.xref
            self.all.append(trade)
        trade.take(record)
        if trade.xref and action_of(record) != "dk":
            for day in {None, _day(record)}:
                named = self._by_xref.setdefault((trade.xref, day), {})
                if not (record.is_refused and scope in named and named[scope].stands):
                    named[trade.scope] = trade
        if trade.number:
            self._by_number[trade.number] = trade
            for advice in self._early.pop(trade.number, ()):
                trade.advise(advice)

    def _find(self, record: Record, scope: str | None) -> Standing | None:
        report, action = record.report, action_of(record)
        if action in ("", "dk"):
            return None
        if numbered := self._by_number.get(_number_named(record)):
            return numbered
        # Some back offices start their TRACE references afresh each day.
        days = (_day(record), None) if isinstance(report, TraceReport) else (None,)
        xrefs = sorted(record.xrefs, key=lambda xref: xref == report.shown_xref)  # the old first
        for day in days:
            for xref in xrefs:
                named = self._by_xref.get((xref, day), {})
                trade = named.get(scope) if scope else next(reversed(named.values()), None)
                if trade and (action != "new" or _is_same_trade(record, trade)):
                    return trade
        return None

    def advise(self, payload: bytes) -> None:
        if (advice := read_advice(payload)) and (number := advice.tid or advice.control_number):
            if trade := self._by_number.get(number):
                trade.advise(advice)
            else:
                self._early.setdefault(number, []).append(advice)


def _day(record: Record) -> date | None:
    return record.traded.date() if record.traded else None


def _number_named(record: Record) -> str | None:
    if message := record.message:
        return message.tid or message.control_number
    assert isinstance(record.report, TraceReport)
    content = record.report.content
    trade = record.report.trade
    if trade and trade.reversal and trade.memo:
        return trade.memo
    holder = content if isinstance(content, Draft) else content.text
    return None if isinstance(holder, ctci.Entry) else holder.control_number


def _is_same_trade(new: Record, trade: Standing) -> bool:
    """Tell whether a new report is another try at that trade, and not one that reuses its X-REF."""
    old = trade.shown
    is_alike = (security_of(old), old.traded) == (security_of(new), new.traded)
    if trade.terms is None:
        return security_of(old) == security_of(new) or old.traded == new.traded
    return is_alike and trade.stands and new.is_refused
