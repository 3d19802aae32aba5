"""Sends spooled reports until each has its answer."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from pathlib import Path
from time import monotonic

from feedhandler.support.locks import Lock
from gateway.base.errors import GatewayError
from gateway.base.mqtt_client import LinkLost
from gateway.core.policy import Policy
from gateway.dealer.admission import admit
from gateway.dealer.entries import Entry
from gateway.dealer.following import take_replies
from gateway.dealer.link import TICK_SECONDS, Link, Login, Rejoined, Stored, WrongAccount, connect
from gateway.dealer.outbox import Outbox, due_by
from gateway.dealer.retries import Retries, Warn, log
from gateway.dealer.spool import Spool
from gateway.dealer.spool_choice import spool_for
from gateway.dealer.trace.pre_send import PreSend
from gateway.dealer.trace.site_clock import SiteClock
from gateway.reporting.files import StrPath
from gateway.reporting.outcomes import Outcome, Status, unreadable
from gateway.reporting.reports import check_password, require_distinct_references
from gateway.reporting.trace_reports import (
    AnyReport,
    TraceReport,
    of_one_system,
    require_plain_dates,
)
from protocol.business_days import EASTERN

TIMEOUT_SECONDS = 30
QUIET_SECONDS = 3

_WARNING_TIME = timedelta(minutes=5)
_CLOCKS_AGREE = timedelta(minutes=1)
_LONGEST_BACKLOG_SECONDS = 5
_REPEATED = "Answered in an earlier run, and not sent again"


@dataclass(frozen=True)
class Submitted:
    outcomes: list[Outcome]  # what earlier runs left unfinished, then each report given
    kept_replies: int  # how many replies to no report of this run wait for `follow_replies`
    spool: Path


def _eastern_now() -> datetime:
    return datetime.now(EASTERN).replace(tzinfo=None)


async def submit(
    reports: Sequence[AnyReport],
    login: Login,
    *,
    spool: StrPath | None = None,
    timeout_seconds: float = TIMEOUT_SECONDS,
    quiet_seconds: float = QUIET_SECONDS,
    replace_unsent: bool = False,
    warn: Warn = log.warning,
    clock: Callable[[], datetime] = _eastern_now,
    sequence: int | None = None,
) -> Submitted:
    """Spool the reports, and send them with any that an earlier run left unfinished.

    It gives up after `timeout_seconds` without progress, and the next call carries on from there.
    A report that the spool has an answer for is not sent again. `clock` gives Eastern time.
    `replace_unsent` drops what an earlier run left unsent, if these reports seem to correct it.
    For TRACE, `sequence` is the next trailer's number if that is not the spool's.
    """
    async with submitting(
        reports, login, spool, timeout_seconds, quiet_seconds, replace_unsent, warn, clock, sequence
    ) as result:
        return result


@asynccontextmanager
async def submitting(
    reports: Sequence[AnyReport],
    login: Login,
    spool: StrPath | None,
    timeout_seconds: float,
    quiet_seconds: float,
    replace_unsent: bool,
    warn: Warn,
    clock: Callable[[], datetime] = _eastern_now,
    sequence: int | None = None,
) -> AsyncIterator[Submitted]:
    """The outcomes count as given only if the block ends well. If not, the next run gives them."""
    to_rtrs, to_trace = of_one_system(reports)
    if to_rtrs:
        check_password(login.password)
    require_distinct_references(to_rtrs)
    readable = [report for report in reports if not report.fault]
    async with spool_for(login, spool, warn) as (kept, folder):
        await _wait_for_lock(kept.sender, folder, timeout_seconds, warn)
        site = SiteClock(kept, clock)
        require_plain_dates(to_trace, site.today())
        with kept.transaction():  # so that `replies` keeps nothing between these steps
            admitted = admit(kept, readable, replace_unsent, warn, site.today())
            given = {one.id: one for one in admitted if isinstance(one, Entry)}
            earlier = {one.id: one for one in kept.untold(but_for=given)}
            of_one_system([one.report for one in (earlier | given).values()])
            last_reply = kept.last_reply()
        entries = dict(sorted((earlier | given).items()))
        notes = {
            one.id: _repeat_note(kept, one, entries)
            for one in entries.values()
            if one.final and one.answers
        }
        outbox = Outbox(list(entries.values()), quiet_seconds)
        pre_send = PreSend(kept, site.today, sequence)
        waits = (timeout_seconds, quiet_seconds)
        run = _Run(kept, outbox, pre_send, last_reply, login, *waits, warn, site, to_trace)
        await run.run_until_done()

        outcomes = [_outcome(one, one.report, notes.get(one.id)) for one in earlier.values()]
        found = iter(admitted)
        for report in reports:
            if report.fault:
                outcomes.append(replace(unreadable(report), note="Not sent"))
            elif isinstance(one := next(found), Entry):
                outcomes.append(_outcome(one, report, notes.get(one.id)))
            else:
                outcomes.append(replace(one, report=report, note=_REPEATED))
        yield Submitted(outcomes, kept.count_unshown(entries.values(), run.last_reply), folder)
        today = date.today()
        kept.mark_told(entries.values(), run.last_reply, today)
        kept.prune_reports(today)
        kept.prune_replies(today)


async def _wait_for_lock(lock: Lock, folder: Path, timeout_seconds: float, warn: Warn) -> None:
    give_up_at, tries = monotonic() + timeout_seconds, 0
    while not lock.take():
        tries += 1
        if tries == 3:  # `replies` holds the lock for an instant, to see whether we do
            warn(f"Waiting for another submit to finish with the spool {folder}.")
        if tries > 3 and monotonic() >= give_up_at:
            raise GatewayError(
                f"Another submit is still using the spool {folder}, so nothing was spooled or "
                "sent: run this again when it ends."
            )
        await asyncio.sleep(TICK_SECONDS)


def _repeat_note(spool: Spool, entry: Entry, run: dict[int, Entry]) -> str:
    if not spool.later_reports(entry) - run.keys():
        return _REPEATED
    note = "Answered in an earlier run, and the trade has had other reports since"
    if isinstance(entry.report, TraceReport):
        return note
    return f"{note}: to apply these terms again, use --new-reference"


def _outcome(entry: Entry, report: AnyReport, note: str | None = None) -> Outcome:
    outcome = entry.outcome(report)
    if entry.final or outcome.status not in (Status.SATISFACTORY, Status.UNANSWERED):
        return replace(outcome, note=note or outcome.note)
    if entry.answers:
        status, note = Status.UNANSWERED, "Accepted, but an error may still follow"
    elif entry.stored and not isinstance(report, TraceReport):
        status, note = Status.PENDED, "On the gateway's disk, to be decided after its next Open"
    else:
        status, note = Status.UNANSWERED, "Unacknowledged" if entry.sent else "Not sent yet"
    return replace(outcome, status=status, note=f"{note}: run submit again")


@dataclass
class _Run:
    spool: Spool
    outbox: Outbox
    pre_send: PreSend
    last_reply: int  # the id of the last that the outbox has been given
    login: Login
    timeout_seconds: float
    quiet_seconds: float
    warn: Warn
    site: SiteClock
    given: Sequence[TraceReport]

    def __post_init__(self) -> None:
        self._told: datetime | None = None
        self._progress_at = monotonic()
        waiting = self.outbox.unanswered.values()
        self._to_trace = any(isinstance(one.report, TraceReport) for one in waiting)
        # TRACE's waiting replies may hold a control number that we need, or pass for our answers.
        self._resumes = self._to_trace or any(one.sent for one in waiting)
        self._plan()

    def _plan(self) -> None:
        """Work out what depends on the gateway's date."""
        waiting = self.outbox.unanswered.values()
        # Before a report is given up in doubt, its answer has longer to come.
        self._silence_seconds = self.quiet_seconds * any(map(self.pre_send.has_lapsed, waiting))
        policy = Policy()
        dues = ((due_by(one.report, policy, one.day), one.id) for one in waiting)
        self._deadlines = sorted((due, number) for due, number in dues if due)
        start = self.site.now()
        self._unwarned = deque(one for one in self._deadlines if one[0] >= start)

    def _knows_the_date(self, link: Link) -> bool:
        """Nothing may leave for TRACE until it does: the host's date could misdate a trade."""
        if self._to_trace and link.site_time and link.site_time is not self._told:
            self._told, day, expected = link.site_time, self.site.today(), self.site.now()
            self.site.set(self._told, list(self.outbox.unanswered.values()), self.given)
            if day != self._told.date() or abs(self._told - expected) > _CLOCKS_AGREE:
                self._plan()
                self._resumes |= bool(self._silence_seconds)
        return not self._to_trace or link.site_time is not None

    def _seconds_left(self) -> float:
        return self._progress_at + self.timeout_seconds - monotonic()

    async def run_until_done(self) -> None:
        retries, warned_of_subscriber = Retries(self.login, self.warn), False
        while not self.outbox.finished:
            self._warn_of_deadlines()
            try:
                async with connect(self.login, self._to_trace) as link:
                    retries.connected()
                    await self._exchange(link)
                break
            except WrongAccount:
                for one in self.outbox.unanswered.values():
                    if not one.sent:  # it would block the reports that the account can send
                        self.spool.remove(one)
                raise
            except LinkLost as lost:
                pause = retries.lost(lost)
            if retries.has_other_subscriber and not warned_of_subscriber:
                self.warn(retries.takeover_message)
                warned_of_subscriber = True
            if self._seconds_left() <= 0:
                break
            await asyncio.sleep(min(pause, self._seconds_left()))
        now = self.site.now()
        for due, number in self._deadlines:
            entry = self.outbox.unanswered.get(number)
            if entry and not entry.stored and due < now:
                self.warn(f"{entry.report.place} was due by {due}, and is not acknowledged.")

    async def _exchange(self, link: Link) -> None:
        outbox, spool = self.outbox, self.spool
        outbox.connected(monotonic())
        # An earlier run's answers may be waiting. Read those before sending anything again, since
        # after seven days the gateway would decide it a second time.
        heard_at = connected_at = monotonic()
        if self._to_trace:
            link.ask_time()
        while not outbox.finished:
            due, is_dated = [], self._knows_the_date(link)
            longest = (_LONGEST_BACKLOG_SECONDS + self._silence_seconds) * self._resumes
            may_send = monotonic() >= connected_at + longest
            if is_dated and may_send:
                with spool.transaction():
                    spool.save(due := outbox.take_due(monotonic(), self.pre_send.ready))
            for entry in due:
                link.send(entry.id, entry.wire(self.login.password))
            events = await link.events(TICK_SECONDS)
            now = monotonic()
            if events:
                heard_at = now
            elif is_dated and now - heard_at >= self._silence_seconds:
                self._resumes = False
            take_replies(spool, link, events)
            answers = spool.answers_after(self.last_reply)
            for reply_id, report_id, answer in answers:
                outbox.answered(report_id, answer, now)
                self.last_reply = reply_id
                if self._to_trace:
                    link.expect_no_receipt(report_id)
            acknowledged = (
                outbox.stored(e.report_id, now) for e in events if isinstance(e, Stored)
            )
            changed = [entry for entry in acknowledged if entry]
            if any(isinstance(event, Rejoined) for event in events):
                outbox.connected(now)
                if self._to_trace:
                    link.ask_time()
            if link.is_brokered:
                outbox.recheck_earlier_accepts(self.site.now())
            spool.save(changed + outbox.take_final(now))
            self._warn_of_deadlines()
            awaits_date = not (events or is_dated or link.site_time)
            if answers or changed:
                self._progress_at = now
            elif (
                (may_send or awaits_date) and self._seconds_left() <= 0 and not outbox.awaits_quiet
            ):
                return

    def _warn_of_deadlines(self) -> None:
        soon = self.site.now() + _WARNING_TIME
        while self._unwarned and self._unwarned[0][0] <= soon:
            due, number = self._unwarned.popleft()
            entry = self.outbox.unanswered.get(number)
            if entry and not entry.stored:
                self.warn(f"{entry.report.place} is due by {due:%H:%M:%S} Eastern.")
