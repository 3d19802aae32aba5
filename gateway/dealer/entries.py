"""A spooled report, with how far it has got."""

from dataclasses import dataclass, field
from datetime import date

from gateway.reporting.outcomes import Outcome, can_retry, judge
from gateway.reporting.trace.advice import TIME_DEPENDENT, TRANSIENT, Withheld
from gateway.reporting.trace.outcomes import judge_trace
from gateway.reporting.trace_reports import AnyReport, TraceReport
from protocol import ctci
from protocol.iso15022 import MT509

Answer = MT509 | ctci.Reply


@dataclass(eq=False)
class Entry:
    id: int
    report: AnyReport
    sent: bool = False
    stored: bool = False
    final: bool = False
    answers: list[Answer] = field(default_factory=list)
    # The rest is TRACE's alone.
    day: date | None = None  # the only one on which it may be sent
    day_is_a_guess: bool = False  # this run spooled it, and has yet to hear the gateway's date
    message: bytes | None = None  # as it left
    withheld: Withheld | None = None

    @property
    def statuses(self) -> list[MT509]:
        return [one for one in self.answers if isinstance(one, MT509)]

    @property
    def can_retry(self) -> bool:
        """Tell whether it was refused for a cause that may have passed."""
        if not isinstance(self.report, TraceReport):
            return bool(self.answers) and all(map(can_retry, self.statuses))
        if not self.answers:
            return self.report.from_blotter and self.withheld not in (None, Withheld.IN_DOUBT)
        passing = TRANSIENT | TIME_DEPENDENT if self.report.from_blotter else TRANSIENT
        return all(isinstance(one, ctci.Reject) and one.reason in passing for one in self.answers)

    def outcome(self, report: AnyReport | None = None) -> Outcome:
        """`report` is the same one, as another file has it."""
        report = report or self.report
        if not isinstance(report, TraceReport):
            return judge(report, self.statuses)
        replies = [one for one in self.answers if not isinstance(one, MT509)]
        return judge_trace(report, replies, self.message, self.withheld)

    def wire(self, password: str) -> bytes:
        if isinstance(self.report, TraceReport):
            assert self.message is not None
            return self.message
        return self.report.wire(password)
