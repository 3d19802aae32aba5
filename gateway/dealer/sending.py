"""Sends spooled reports until each has its answer, and takes replies without losing one."""

import asyncio
import logging
from collections import deque
from collections.abc import AsyncGenerator, Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path
from time import monotonic

from gateway.core.policy import Policy
from gateway.dealer.files import StrPath
from gateway.dealer.link import Delivery, Link, LinkLost, Login, Stored, connect
from gateway.dealer.outbox import Outbox, due_by
from gateway.dealer.outcomes import Outcome, Status, judge, unreadable
from gateway.dealer.reports import Report, require_distinct_references
from gateway.dealer.spool import Entry, Spool, open_spool
from gateway.errors import GatewayError
from protocol.business_days import EASTERN
from protocol.iso15022 import MT509

TIMEOUT_SECONDS = 30
QUIET_SECONDS = 3

_WARNING_TIME = timedelta(minutes=5)
_TICK_SECONDS = 0.1
_FIRST_RETRY_SECONDS = 0.25
_LONGEST_RETRY_SECONDS = 4
_REPLIES_AT_ONCE = 500

log = logging.getLogger("gateway.dealer")
Warn = Callable[[str], None]


@dataclass(frozen=True)
class Submitted:
    outcomes: list[Outcome]  # what earlier runs left unfinished, then each report given
    kept_replies: int  # how many replies to no report of this run wait for `follow_replies`
    spool: Path


def _eastern_now() -> datetime:
    return datetime.now(EASTERN).replace(tzinfo=None)


async def submit(
    reports: Sequence[Report],
    login: Login,
    *,
    spool: StrPath | None = None,
    timeout_seconds: float = TIMEOUT_SECONDS,
    quiet_seconds: float = QUIET_SECONDS,
    warn: Warn = log.warning,
    clock: Callable[[], datetime] = _eastern_now,
) -> Submitted:
    """Spool the reports, and send them with any that an earlier run left unfinished.

    It gives up after `timeout_seconds` without progress, and the next call carries on from there.
    A report that the spool has an answer for is not sent again. `clock` gives Eastern time.
    """
    readable = [report for report in reports if report.message]
    require_distinct_references(readable)
    folder = login.default_spool() if spool is None else Path(spool)
    with open_spool(folder, str(login)) as kept:
        ids = kept.add(readable)
        entries = {entry.id: entry for entry in kept.entries(ids)}
        notes = {one.id: _repeat_note(kept, one, entries) for one in entries.values() if one.final}
        outbox = Outbox(list(entries.values()), quiet_seconds)
        await _Run(kept, outbox, login, timeout_seconds, warn, clock).to_the_end()

        given = set(ids)
        outcomes = [_outcome(one, one.report) for one in entries.values() if one.id not in given]
        numbers = iter(ids)
        for report in reports:
            if report.message is None:
                outcomes.append(replace(unreadable(report), note="Not sent"))
            else:
                entry = entries[next(numbers)]
                outcomes.append(_outcome(entry, report, notes.get(entry.id)))
        kept.mark_answers_shown(entries.values())
        return Submitted(outcomes, kept.count_unshown(), folder)


def _repeat_note(spool: Spool, entry: Entry, run: dict[int, Entry]) -> str:
    if spool.later_reports(entry) - run.keys():
        return (
            "Answered in an earlier run, and the trade has had other reports since: "
            "to apply these terms again, use --new-reference"
        )
    return "Answered in an earlier run, and not sent again"


def _outcome(entry: Entry, report: Report, note: str | None = None) -> Outcome:
    outcome = judge(report, entry.answers)
    if entry.final or outcome.status not in (Status.SATISFACTORY, Status.UNANSWERED):
        return replace(outcome, note=note)
    if entry.answers:
        status, note = Status.UNANSWERED, "Accepted, but an error may still follow"
    elif entry.stored:
        status, note = Status.PENDED, "On the gateway's disk, to be decided after its next Open"
    else:
        status, note = Status.UNANSWERED, "Unacknowledged" if entry.sent else "Not sent yet"
    return replace(outcome, status=status, note=f"{note}: run submit again")


def _take_replies(
    spool: Spool, link: Link, events: Sequence[Stored | Delivery]
) -> list[tuple[int, MT509]]:
    """Put replies on disk, and only then let the gateway forget them."""
    deliveries = [event for event in events if isinstance(event, Delivery)]
    answers = spool.keep(delivery.payload for delivery in deliveries)
    for delivery in deliveries:
        link.acknowledge(delivery)
    return answers


class _Run:
    def __init__(
        self,
        spool: Spool,
        outbox: Outbox,
        login: Login,
        timeout_seconds: float,
        warn: Warn,
        clock: Callable[[], datetime],
    ) -> None:
        self._spool = spool
        self._outbox = outbox
        self._login = login
        self._timeout_seconds = timeout_seconds
        self._warn = warn
        self._clock = clock
        self._progress_at = monotonic()
        policy = Policy()
        dues = ((due_by(one.report, policy), one.id) for one in outbox.unanswered.values())
        self._deadlines = sorted((due, number) for due, number in dues if due)
        start = clock()
        self._unwarned = deque(one for one in self._deadlines if one[0] >= start)

    def _seconds_left(self) -> float:
        return self._progress_at + self._timeout_seconds - monotonic()

    async def to_the_end(self) -> None:
        pause, last_cause = _FIRST_RETRY_SECONDS, ""
        while not self._outbox.finished:
            self._warn_of_deadlines()
            try:
                async with connect(self._login) as link:
                    await self._converse(link)
                break
            except LinkLost as lost:
                if str(lost) != last_cause:
                    self._warn(f"No link to {self._login} ({lost}): trying again.")
                last_cause = str(lost)
            if self._seconds_left() <= 0:
                break
            await asyncio.sleep(min(pause, self._seconds_left()))
            pause = min(2 * pause, _LONGEST_RETRY_SECONDS)
        now = self._clock()
        for due, number in self._deadlines:
            entry = self._outbox.unanswered.get(number)
            if entry and not entry.stored and due < now:
                self._warn(f"{entry.report.place} was due by {due}, and is not acknowledged.")

    async def _converse(self, link: Link) -> None:
        outbox, spool = self._outbox, self._spool
        outbox.connected(monotonic())
        while not outbox.finished:
            due = outbox.take_due(monotonic())
            spool.save(due)
            for entry in due:
                link.send(entry.id, entry.report.wire(self._login.password))
            events = await link.events(_TICK_SECONDS)
            now = monotonic()
            answers = _take_replies(spool, link, events)
            for report_id, answer in answers:
                outbox.answered(report_id, answer, now)
            acknowledged = (outbox.stored(e.report_id) for e in events if isinstance(e, Stored))
            changed = [entry for entry in acknowledged if entry]
            spool.save(changed + outbox.take_final(now))
            self._warn_of_deadlines()
            if answers or changed:
                self._progress_at = now
            elif self._seconds_left() <= 0 and not outbox.awaits_quiet:
                return

    def _warn_of_deadlines(self) -> None:
        soon = self._clock() + _WARNING_TIME
        while self._unwarned and self._unwarned[0][0] <= soon:
            due, number = self._unwarned.popleft()
            entry = self._outbox.unanswered.get(number)
            if entry and not entry.stored:
                self._warn(f"{entry.report.place} is due by {due:%H:%M:%S} Eastern.")


async def follow_replies(
    login: Login,
    *,
    spool: StrPath | None = None,
    idle_seconds: float | None = None,
    warn: Warn = log.warning,
) -> AsyncGenerator[bytes, None]:
    """Yield the replies that `submit` kept, then each new one, until none comes for a while.

    A reply counts as seen when the next is asked for, so after a crash the last may come again.
    """
    with open_spool(login.default_spool() if spool is None else Path(spool), str(login)) as kept:
        pause, heard_at = _FIRST_RETRY_SECONDS, monotonic()

        def is_idle() -> bool:
            return idle_seconds is not None and monotonic() - heard_at >= idle_seconds

        async def unshown() -> AsyncGenerator[bytes, None]:
            while replies := kept.unshown(_REPLIES_AT_ONCE):
                for reply_id, payload in replies:
                    yield payload
                    kept.mark_shown(reply_id)

        async for payload in unshown():
            yield payload
        while True:
            try:
                async with connect(login) as link:
                    heard_at = monotonic()
                    while (events := await link.events(_TICK_SECONDS)) or not is_idle():
                        if events:
                            _take_replies(kept, link, events)
                            async for payload in unshown():
                                yield payload
                            pause, heard_at = _FIRST_RETRY_SECONDS, monotonic()
                    return
            except LinkLost as lost:
                if is_idle():
                    problem = f"No link to {login} ({lost}): check that its gateway is running."
                    raise GatewayError(problem) from None
                warn(f"No link to {login} ({lost}): trying again.")
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_RETRY_SECONDS)
