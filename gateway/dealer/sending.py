"""Sends spooled reports until each has its answer."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import date, datetime
from pathlib import Path
from time import monotonic

from feedhandler.support.locks import Lock
from gateway.base.errors import GatewayError
from gateway.base.mqtt_client import LinkLost
from gateway.dealer.following import take_replies
from gateway.dealer.links import (
    TICK_SECONDS,
    AnyLogin,
    Link,
    Rejoined,
    Stored,
    WrongAccount,
    connect,
)
from gateway.dealer.retries import Retries, Warn, log
from gateway.dealer.run import Run
from gateway.dealer.spool_choice import spool_for
from gateway.reporting.files import StrPath
from gateway.reporting.outcomes import Outcome
from gateway.reporting.reports import check_password, require_distinct_references
from gateway.reporting.trace_reports import AnyReport, of_one_system
from protocol.business_days import EASTERN

TIMEOUT_SECONDS = 30
QUIET_SECONDS = 3


@dataclass(frozen=True)
class Submitted:
    outcomes: list[Outcome]  # what earlier runs left unfinished, then each report given
    kept_replies: int  # how many replies to no report of this run wait for `follow_replies`
    spool: Path


def _eastern_now() -> datetime:
    return datetime.now(EASTERN).replace(tzinfo=None)


async def submit(
    reports: Sequence[AnyReport],
    login: AnyLogin,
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
    login: AnyLogin,
    spool: StrPath | None,
    timeout_seconds: float,
    quiet_seconds: float,
    replace_unsent: bool,
    warn: Warn,
    clock: Callable[[], datetime] = _eastern_now,
    sequence: int | None = None,
) -> AsyncIterator[Submitted]:
    """The outcomes count as given only if the block ends well. If not, the next run gives them."""
    to_rtrs, _ = of_one_system(reports)
    if to_rtrs:
        check_password(login.password)
    require_distinct_references(to_rtrs)
    async with spool_for(login, spool, warn) as (kept, folder):
        await _wait_for_lock(kept.sender, folder, timeout_seconds, warn)
        run = Run(kept, reports, replace_unsent, quiet_seconds, warn, clock, sequence)
        await _send(run, login, timeout_seconds, warn)
        yield Submitted(run.outcomes(), run.count_other_replies(), folder)
        run.close(date.today())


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


async def _send(run: Run, login: AnyLogin, timeout_seconds: float, warn: Warn) -> None:
    retries, warned_of_subscriber = Retries(login, warn), False
    run.progress_at = monotonic()
    while not run.outbox.finished:
        run.warn_of_deadlines()
        try:
            async with connect(login, run.to_trace) as link:
                retries.connected()
                await _exchange(run, link, login.password, timeout_seconds)
            break
        except WrongAccount:
            run.drop_unsent()  # they would block the reports that the account can send
            raise
        except LinkLost as lost:
            pause = retries.lost(lost)
        if retries.has_other_subscriber and not warned_of_subscriber:
            warn(retries.takeover_message)
            warned_of_subscriber = True
        if (seconds_left := run.progress_at + timeout_seconds - monotonic()) <= 0:
            break
        await asyncio.sleep(min(pause, seconds_left))
    run.warn_of_overdue()


async def _exchange(run: Run, link: Link, password: str, timeout_seconds: float) -> None:
    run.connected(monotonic())
    if run.to_trace:
        link.ask_time()
    while not run.outbox.finished:
        for entry in run.take_due(monotonic(), link.site_time):
            link.send(entry.id, entry.wire(password))
        events = await link.events(TICK_SECONDS)
        take_replies(run.spool, link, events)
        now = monotonic()
        stored = [event.report_id for event in events if isinstance(event, Stored)]
        has_rejoined = any(isinstance(event, Rejoined) for event in events)
        answered = run.hear(now, bool(events), stored, has_rejoined, link.is_brokered)
        if run.to_trace:
            for report_id in answered:
                link.expect_no_receipt(report_id)
            if has_rejoined:
                link.ask_time()
        run.warn_of_deadlines()
        awaits_date = run.to_trace and not (events or link.site_time)
        is_stalled = now - run.progress_at > timeout_seconds and not run.outbox.awaits_quiet
        if is_stalled and (run.has_read_backlog or awaits_date):
            return
