"""One run of `submit`, without its link: it joins the outbox to the spool, and gives outcomes."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import date, datetime, timedelta

from gateway.core.policy import Policy
from gateway.dealer.admission import admit
from gateway.dealer.entries import Entry, Known, system_of
from gateway.dealer.links import WINDOW
from gateway.dealer.machine.outbox import Outbox
from gateway.dealer.machine.states import State
from gateway.dealer.retries import Warn
from gateway.dealer.spool import Spool
from gateway.dealer.trace.pre_send import PreSend
from gateway.dealer.trace.site_clock import SiteClock
from gateway.reporting.outcomes import Outcome, Status, unreadable
from gateway.reporting.trace_reports import AnyReport, of_one_system, require_plain_dates

_WARNING_TIME = timedelta(minutes=5)
_WARNING_INTERVAL = timedelta(minutes=1)
_CLOCKS_AGREE = timedelta(minutes=1)
_LONGEST_BACKLOG_SECONDS = 5
_REPEATED = "Answered in an earlier run, and not sent again"
_OVERTAKEN = (
    "Answered in an earlier run, and the trade has had other reports since: to apply these terms "
    "again, submit the row alone in a file of a new name with --new-reference"
)
_UNFINISHED = {
    State.QUEUED: "Not sent yet",
    State.SENT: "Unacknowledged",
    State.ACKNOWLEDGED: "Acknowledged, but not answered",
    State.ANSWERED: "Accepted, but an error may still follow",
}


class Run:
    """Making one spools its reports. `now` is steady time, and `clock` gives Eastern time."""

    def __init__(
        self,
        spool: Spool,
        reports: Sequence[AnyReport],
        replace_unsent: bool,
        quiet_seconds: float,
        warn: Warn,
        clock: Callable[[], datetime],
        sequence: int | None = None,
    ) -> None:
        self.spool, self._reports, self._warn = spool, reports, warn
        self._quiet_seconds = quiet_seconds
        self._site = site = SiteClock(spool, clock)
        self._given_to_trace = of_one_system(reports)[1]
        require_plain_dates(self._given_to_trace, site.today())
        self._unreadable = {number for number, one in enumerate(reports) if one.fault}
        readable = [one for n, one in enumerate(reports) if n not in self._unreadable]
        with spool.transaction():  # so that `replies` keeps nothing between these steps
            self._admitted = admit(spool, readable, replace_unsent, warn, site.today())
            given = {one.id: one for one in self._admitted if isinstance(one, Entry)}
            self._earlier = spool.untold(but_for=given)
            self._entries = {one.id: one for one in self._earlier} | given
            of_one_system([one.report for one in self._entries.values()])
            self._last_reply = spool.last_reply()  # the last that the outbox has been given
        entries = self._entries.values()
        self._notes = {one.id: self._note(one) for one in entries if one.state is State.FINAL}
        self.to_trace = any(
            one.system.numbers_messages and not (one.state.is_finished or one.replies)
            for one in entries
        )
        self.outbox = Outbox(entries, quiet_seconds, WINDOW, in_order=self.to_trace)
        self._pre_send = PreSend(spool, site.today, sequence)
        self.progress_at = self._heard_at = self._connected_at = 0.0
        self.has_read_backlog = False
        self._is_dated = not self.to_trace
        self._told: datetime | None = None
        self._warned_at: datetime | None = None
        # An earlier run's answers may be waiting. Read those before sending anything again, since
        # after seven days the gateway would decide it a second time. TRACE's may hold a control
        # number that we need, or pass for our answers.
        waiting = self.outbox.unanswered.values()
        self._resumes = self.to_trace or any(one.state.has_left for one in waiting)
        self._plan()

    def _note(self, entry: Entry) -> str:
        return _REPEATED if self.spool.latest_under_xref(entry) in self._entries else _OVERTAKEN

    def _plan(self) -> None:
        """Work out what depends on the gateway's date."""
        waiting = self.outbox.unanswered.values()
        # Before a report is given up in doubt, its answer has longer to come.
        has_lapsed = self.to_trace and any(map(self._pre_send.has_lapsed, waiting))
        self._silence_seconds = self._quiet_seconds * has_lapsed
        policy = Policy()
        dues = ((one.system.deadline(one.report, policy, one.day), one.id) for one in waiting)
        self._deadlines = sorted((due, number) for due, number in dues if due)
        start = self._site.now()
        self._unwarned = deque(one for one in self._deadlines if one[0] >= start)

    # The exchange

    def connected(self, now: float) -> None:
        self.outbox.connected(now)
        self._heard_at = self._connected_at = now

    def take_due(self, now: float, site_time: datetime | None) -> list[Entry]:
        """Return what is to leave, once the spool says that it may have."""
        if self.to_trace:  # whose reports the host's date could misdate
            self._is_dated = site_time is not None
            if site_time and site_time is not self._told:
                self._take_time(site_time)
        longest = (_LONGEST_BACKLOG_SECONDS + self._silence_seconds) * self._resumes
        self.has_read_backlog = now >= self._connected_at + longest
        if not (self._is_dated and self.has_read_backlog):
            return []
        with self.spool.transaction():
            due = self.outbox.take_due(now, self._may_leave)
            self.spool.save(self.outbox.take_changed())
        return due

    def _may_leave(self, entry: Entry) -> bool:
        return not self.to_trace or self._pre_send.ready(entry)

    def _take_time(self, told: datetime) -> None:
        self._told, day, expected = told, self._site.today(), self._site.now()
        self._site.set(told, list(self.outbox.unanswered.values()), self._given_to_trace)
        if day != told.date() or abs(told - expected) > _CLOCKS_AGREE:
            self._plan()
            self._resumes |= bool(self._silence_seconds)

    def hear(
        self,
        now: float,
        has_events: bool,
        stored: Sequence[int],
        has_rejoined: bool = False,
        is_brokered: bool = False,
    ) -> list[int]:
        """Take acknowledgements, and the replies that the spool has kept. Return whose they are."""
        outbox = self.outbox
        if has_events:
            self._heard_at = now
        elif self._is_dated and now - self._heard_at >= self._silence_seconds:
            self._resumes = False
        answered = []
        for reply_id, number, payload in self.spool.answers_after(self._last_reply):
            self._last_reply, self.progress_at = reply_id, now
            answered.append(number)
            if entry := self._entries.get(number):
                entry.replies += (payload,)
                outbox.answered(number, now)
                if self.to_trace:  # whose one answer is its receipt too
                    outbox.acknowledged(number, now)
        for number in stored:
            if self._entries[number].state is State.SENT:
                self.progress_at = now
            outbox.acknowledged(number, now)
        if has_rejoined:
            outbox.connected(now)
        if is_brokered:
            at = self._site.now()
            outbox.recheck_earlier_accepts(
                lambda one: one.system.is_remembered(one.report, one.replies, at)
            )
        outbox.tick(now)
        self.spool.save(outbox.take_changed())
        return answered

    def drop_unsent(self) -> None:
        with self.spool.transaction():
            for entry in self.outbox.unanswered.values():
                if entry.state is State.QUEUED:
                    self.spool.remove(entry)

    # Deadlines

    def warn_of_deadlines(self) -> None:
        """Give at most a line a minute, so that the cause of a delay stays in sight."""
        now, near = self._site.now(), []
        if self._warned_at and timedelta() <= now - self._warned_at < _WARNING_INTERVAL:
            return
        while self._unwarned and self._unwarned[0][0] <= now + _WARNING_TIME:
            near.append(self._unwarned.popleft())
        if found := self._unacknowledged(near):
            (due, entry), self._warned_at = found[0], now
            more = f", and {len(found) - 1:,} more within 5 minutes" if found[1:] else ""
            self._warn(f"{entry.report.place} is due by {due:%H:%M:%S} Eastern{more}.")

    def warn_of_overdue(self) -> None:
        now = self._site.now()
        if found := self._unacknowledged([one for one in self._deadlines if one[0] < now]):
            due, entry = found[0]
            more = f" So it is with {len(found) - 1:,} more." if found[1:] else ""
            self._warn(f"{entry.report.place} was due by {due}, and is not acknowledged.{more}")

    def _unacknowledged(self, dues: list[tuple[datetime, int]]) -> list[tuple[datetime, Entry]]:
        found = ((due, self._entries[number]) for due, number in dues)
        return [(due, one) for due, one in found if one.state in (State.QUEUED, State.SENT)]

    # The end

    def outcomes(self) -> list[Outcome]:
        """Return those that earlier runs left untold, and then each given report's."""
        outcomes = [self._outcome(one, one.report) for one in self._earlier]
        admitted = iter(self._admitted)
        for number, report in enumerate(self._reports):
            if number in self._unreadable:
                outcomes.append(replace(unreadable(report), note="Not sent"))
            else:
                outcomes.append(self._outcome(next(admitted), report))
        return outcomes

    def _outcome(self, known: Known, report: AnyReport) -> Outcome:
        reference = known.report.reference if isinstance(known, Entry) else known.reference
        shown = system_of(report).known_as(report, reference) if reference else report
        outcome = known.outcome(shown)
        if not isinstance(known, Entry):
            return replace(outcome, note=_REPEATED)
        is_open = outcome.status in (Status.SATISFACTORY, Status.UNANSWERED)
        if known.state.is_finished or not is_open:
            return replace(outcome, note=note) if (note := self._notes.get(known.id)) else outcome
        status, note = Status.UNANSWERED, _UNFINISHED[known.state]
        if known.state is State.ACKNOWLEDGED and not known.system.numbers_messages:
            status, note = Status.PENDED, "On the gateway's disk, to be decided after its next Open"
        return replace(outcome, status=status, note=f"{note}: run submit again")

    def count_other_replies(self) -> int:
        return self.spool.count_unshown(self._entries.values(), self._last_reply)

    def close(self, today: date) -> None:
        """Note that the outcomes have been given, and prune the spool."""
        self.spool.mark_told(self._entries.values(), self._last_reply, today)
        self.spool.prune_reports(today)
        self.spool.prune_replies(today)
