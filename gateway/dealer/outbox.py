"""Which reports may leave now, and when their answers are final. Time is passed in.

Only one report of a trade is outstanding at once. Otherwise, after a crash, a resent Instruct could
land behind its own Cancel and revive the trade.
"""

from collections.abc import Callable, Iterator, Sequence
from datetime import date, datetime, timedelta
from itertools import chain

from gateway.base.instants import DAY
from gateway.core.intake import RESEND_WINDOW
from gateway.core.policy import Policy
from gateway.core.rtrs.conditions import deadline, read_condition
from gateway.core.trace.hours import report_deadline
from gateway.dealer.entries import Answer, Entry
from gateway.dealer.link import WINDOW
from gateway.reporting.outcomes import is_rejection
from gateway.reporting.reports import Report
from gateway.reporting.trace.matching import correlation_key_of
from gateway.reporting.trace_reports import AnyReport, Draft, RowAction, TraceReport
from protocol import ctci
from protocol.iso15022 import MessageError, parse_datetime

RESEND_SECONDS = 20

# A day short of the gateway's memory for resends, to allow for two clocks.
_SURELY_REMEMBERED = timedelta(days=RESEND_WINDOW // DAY - 1)


def due_by(report: AnyReport, policy: Policy, day: date | None = None) -> datetime | None:
    """Return an Instruct's reporting deadline, in Eastern time."""
    if isinstance(report, TraceReport):
        return _due_at_trace(report, policy, day)
    message = report.message
    if message is None or message.record_type != "INST":
        return None
    try:
        traded = parse_datetime(message.traded or "")
        return deadline(traded, read_condition(message.special_condition), policy)
    except (MessageError, OverflowError):
        return None


def _due_at_trace(report: TraceReport, policy: Policy, day: date | None) -> datetime | None:
    content, trade = report.content, report.trade
    if trade is None or trade.reversal:
        return None
    if isinstance(content, Draft):
        is_new, day = content.action is RowAction.NEW, content.traded_on
    else:
        is_new = isinstance(content.text, ctci.Entry)
        day = ctci.values.read_date(trade.trade_date) if trade.as_of else day
    executed = ctci.values.read_time(trade.execution_time)
    if not (is_new and day and executed):
        return None
    try:
        return report_deadline(datetime.combine(day, executed), policy)
    except OverflowError:
        return None


def _trace_names(report: TraceReport) -> set[str]:
    content, names = report.content, {f"xref {xref}" for xref in report.xrefs}
    if not isinstance(content, Draft):
        return names | {correlation_key_of(content.text)}
    numbers = (content.control_number, content.trade.reversal and content.trade.memo)
    return names | {f"{function}{number}" for number in numbers if number for function in "CN"}


def _names(report: AnyReport) -> tuple[set[str], set[str]]:
    """Return the names that a report holds while outstanding, and those that must be free for it.

    One that names its trade by a number could mean any other report's trade in that CUSIP.
    """
    if isinstance(report, TraceReport):
        names = _trace_names(report)
        return names, names
    message = report.message
    assert message is not None
    xrefs = {f"xref {xref}" for xref in report.xrefs}
    any_trade, unknown_trade = f"any {message.cusip}", f"unknown {message.cusip}"
    if message.control_number or message.tid or message.match_number or message.reversal:
        return xrefs | {any_trade, unknown_trade}, xrefs | {any_trade}
    return xrefs | {any_trade}, xrefs | {unknown_trade}


def goes_through_rttm(report: AnyReport) -> bool:
    message = report.message if isinstance(report, Report) else None
    return message is not None and message.receiver == "NSCCTRRS"


def _error_may_follow(entry: Entry) -> bool:
    return goes_through_rttm(entry.report) and not any(map(is_rejection, entry.statuses))


def _is_remembered(entry: Entry, now: datetime) -> bool:
    """Tell whether the gateway will know a resend. The report cannot have left before its trade."""
    assert isinstance(entry.report, Report) and entry.report.message is not None
    try:
        traded = parse_datetime(entry.report.message.traded or "")
        answered = parse_datetime(entry.statuses[0].prepared or "")
    except MessageError:
        return False
    return max(abs(now - traded), abs(now - answered)) < _SURELY_REMEMBERED


class Outbox:
    def __init__(self, entries: Sequence[Entry], quiet_seconds: float) -> None:
        self._quiet_seconds = quiet_seconds
        self._entries = {entry.id: entry for entry in entries}
        self._names = {entry.id: _names(entry.report) for entry in entries if not entry.final}
        self.unanswered = {one.id: one for one in entries if not (one.final or one.answers)}
        self._answered_at = {one.id: 0.0 for one in entries if one.answers and not one.final}
        self._sent_at: dict[int, float] = {}
        self._in_flight: set[int] = set()
        self._left: set[int] = set()  # sent in this run, so the gateway still knows a resend
        self._to_ask_again: set[int] = set()

    @property
    def finished(self) -> bool:
        return not self.unanswered and not self._answered_at

    @property
    def awaits_quiet(self) -> bool:
        return not (self._to_ask_again | self._in_flight).issuperset(self._answered_at)

    def connected(self, now: float) -> None:
        """Start afresh: silence counts only while we are listening.

        Another subscriber may have taken the error behind an accept. A resend brings it back.
        """
        self._to_ask_again = self._left.intersection(self._answered_at)
        self._sent_at.clear()
        self._in_flight.clear()
        self._answered_at = dict.fromkeys(self._answered_at, now)

    def recheck_earlier_accepts(self, now: datetime) -> None:
        """Ask again about what an earlier run sent: a broker may have lost the error behind it."""
        for number in self._answered_at.keys() - self._left - self._to_ask_again:
            entry = self._entries[number]
            if _error_may_follow(entry) and _is_remembered(entry, now):
                self._to_ask_again.add(number)

    def take_due(self, now: float, ready: Callable[[Entry], bool] = lambda _: True) -> list[Entry]:
        """Return what is to be sent now, for the first time or again.

        One that is not `ready` when its turn comes is never sent, and becomes final.
        """
        due = []
        again = (self._entries[number] for number in sorted(self._to_ask_again))
        for entry in chain(again, self._free()):
            if len(self._in_flight) >= WINDOW:
                break
            sent_at = self._sent_at.get(entry.id)
            overdue = sent_at is None or now - sent_at >= RESEND_SECONDS
            if overdue and entry.id not in self._in_flight:
                if not ready(entry):
                    self._answered_at[entry.id] = now
                    continue
                entry.sent = True
                self._sent_at[entry.id] = now
                self._in_flight.add(entry.id)
                self._left.add(entry.id)
                due.append(entry)
        for number in self._answered_at:
            self.unanswered.pop(number, None)
        return due

    def _free(self) -> Iterator[Entry]:
        held: set[str] = set()
        for entry in self.unanswered.values():
            holds, needs = self._names[entry.id]
            if held.isdisjoint(needs):
                yield entry
                if entry.withheld:
                    continue
            elif isinstance(entry.report, TraceReport):
                return  # nothing overtakes it, so that sequence numbers arrive in order
            held |= holds

    def stored(self, report_id: int, now: float) -> Entry | None:
        """Note the gateway's acknowledgement, and return the entry if it is the first."""
        self._in_flight.discard(report_id)
        if report_id in self._to_ask_again:
            self._to_ask_again.remove(report_id)
            self._answered_at[report_id] = now
        entry = self._entries[report_id]
        if entry.stored:
            return None
        entry.stored = True
        return entry

    def answered(self, report_id: int, answer: Answer, now: float) -> None:
        if entry := self._entries.get(report_id):
            entry.answers.append(answer)
            self.unanswered.pop(report_id, None)
            if isinstance(entry.report, TraceReport):  # whose one answer is its receipt too
                self._in_flight.discard(report_id)
            if not entry.final:
                self._answered_at[report_id] = now

    def take_final(self, now: float) -> list[Entry]:
        """RTRS is silent about a clean report that RTTM accepts, so only time makes that final."""
        final = []
        for report_id, answered_at in list(self._answered_at.items()):
            if report_id in self._to_ask_again:
                continue
            entry = self._entries[report_id]
            # Through a broker, silence may be a dead gateway. Its receipt comes behind any error.
            acknowledged = report_id not in self._in_flight
            is_quiet = acknowledged and now - answered_at >= self._quiet_seconds
            if is_quiet or not _error_may_follow(entry):
                entry.final = True
                del self._answered_at[report_id]
                final.append(entry)
        return final
