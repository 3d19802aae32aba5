"""A spooled report, with how far it has got, and what is left of one that has been pruned."""

from dataclasses import dataclass
from datetime import date, datetime
from hashlib import blake2b
from typing import Any, NamedTuple

from gateway.dealer.machine.history import Step
from gateway.dealer.machine.outbox import Names
from gateway.dealer.machine.states import Event, State, after
from gateway.dealer.systems.base import System
from gateway.dealer.systems.rtrs import RTRS
from gateway.dealer.systems.trace import TRACE
from gateway.reporting.outcomes import Outcome, Status, of_a_second_copy, unreadable
from gateway.reporting.trace.advice import Withheld
from gateway.reporting.trace_reports import AnyReport, TraceReport
from protocol.iso15022.passwords import join_password


def system_of(report: AnyReport) -> System[Any]:
    return TRACE if isinstance(report, TraceReport) else RTRS


def digest(content: bytes) -> bytes:
    return blake2b(content, digest_size=16).digest()


def correction_source(command: str, xref: str | None, number: int) -> str:
    """Each has a source of its own, or it would pass for a new edition of the one before."""
    return f"{command} {xref} (its report {number})"


def is_correction(source: str) -> bool:
    """Tell whether `cancel` or `amend` made the report that has this source."""
    return source.startswith(("cancel ", "amend ")) and " (its report " in source


def step_of(report: AnyReport) -> Step:
    system = system_of(report)
    day = system.traded_on(report) if system.numbers_messages else ""
    return Step(
        digest(system.terms(report)), system.effect(report), report.source, report.line, day
    )


@dataclass(eq=False, slots=True)
class Entry:
    id: int
    report: AnyReport
    state: State = State.QUEUED
    replies: tuple[bytes, ...] = ()  # those that answer it. Decoded, they are several times larger
    is_forwarded: bool = False  # another sender's message, which leaves as it came
    is_copied: bool = False  # it has left twice, for a system that knows no resend
    verdict: Outcome | None = None  # which `submit` keeps in place of a final one's replies
    # The rest is for a system that numbers its messages.
    day: date | None = None  # the only one on which it may be sent
    day_is_a_guess: bool = False  # this run spooled it, and has yet to hear the gateway's date
    message: bytes | None = None  # as it left
    withheld: Withheld | None = None

    @property
    def system(self) -> System[Any]:
        return system_of(self.report)

    def move(self, event: Event) -> None:
        self.state = after(self.state, event)

    def names(self) -> Names:
        names = self.system.names(self.report)
        if not self.is_forwarded:
            return names
        own = ("reference", self.report.reference)  # or their replies could not be told apart
        return Names((*names.holds, own), (*names.needs, own))

    def error_may_follow(self) -> bool:
        return self.system.error_may_follow(self.report, self.replies)

    def could_be_doubled(self) -> bool:
        """RTRS and RTTM refuse a second copy for its X-REF. TRACE would make a second trade."""
        return self.system.numbers_messages

    def is_numbered_as_it_leaves(self) -> bool:
        return self.system.numbers_messages and self.report.from_blotter

    def can_retry(self) -> bool:
        return self.system.can_retry(self.report, self.replies, self.withheld)

    def is_refused(self) -> bool:
        return self.outcome().status is Status.REFUSED

    def outcome(self, report: AnyReport | None = None) -> Outcome:
        """`report` is the same one, as another file has it."""
        if self.is_forwarded and self.report.fault:
            return unreadable(self.report)
        withheld = self.withheld
        if self.state.has_left:  # its state alone says, since a person may have settled it
            withheld = Withheld.IN_DOUBT if self.state is State.IN_DOUBT else None
        outcome = self.system.judge(report or self.report, self.replies, self.message, withheld)
        return of_a_second_copy(outcome) if self.is_copied else outcome

    def wire(self, password: str) -> bytes:
        if self.is_forwarded and not self.system.numbers_messages:
            return join_password(self.report.payload, password.encode())
        return self.system.wire(self.report, self.message, password)


class Receipt(NamedTuple):
    status: Status
    codes: str
    control_number: str | None
    reference: str | None  # which release 0.1.0 did not keep

    def is_refused(self) -> bool:
        return self.status is Status.REFUSED

    def outcome(self, report: AnyReport) -> Outcome:
        return system_of(report).recalled(report, self.status, self.codes, self.control_number)


Known = Entry | Receipt


class Times(NamedTuple):
    """By the host's clock. None if it has not happened, or if release 0.1.0 did not record it."""

    read: datetime | None
    sent: datetime | None  # for the first time
    acknowledged: datetime | None
    answered: datetime | None
