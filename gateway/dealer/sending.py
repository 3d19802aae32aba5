"""Sends spooled reports until each has its answer."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import aclosing, asynccontextmanager
from dataclasses import dataclass
from datetime import date, datetime
from pathlib import Path
from time import monotonic

from feedhandler.support.locks import Lock
from gateway.base.errors import GatewayError
from gateway.base.mqtt_client import LinkLost
from gateway.dealer.exchange import QUIET_SECONDS as QUIET_SECONDS
from gateway.dealer.exchange import eastern_now, turns
from gateway.dealer.links import (
    TICK_SECONDS,
    AnyLogin,
    Link,
    WrongAccount,
    connect,
    reaches_gateway,
)
from gateway.dealer.links.mqtt import MqttLink
from gateway.dealer.retries import Retries, Warn, log
from gateway.dealer.run import Run
from gateway.dealer.spool_choice import spool_for
from gateway.dealer.spool_file import SharedSpool
from gateway.reporting.files import StrPath
from gateway.reporting.outcomes import Outcome
from gateway.reporting.reports import check_password, require_distinct_references
from gateway.reporting.trace_reports import AnyReport, of_one_system

TIMEOUT_SECONDS = 30

_GLANCE_SECONDS = 0.01  # for which another `submit` may hold a lock, to see whether it is free


@dataclass(frozen=True)
class Submitted:
    outcomes: list[Outcome]  # what earlier runs left unfinished, then each report given
    kept_replies: int  # how many replies to no report of this run wait for `follow_replies`
    spool: Path
    fault: str | None = None  # why it gave up, if that was for want of a link


async def submit(
    reports: Sequence[AnyReport],
    login: AnyLogin,
    *,
    spool: StrPath | None = None,
    timeout_seconds: float = TIMEOUT_SECONDS,
    quiet_seconds: float = QUIET_SECONDS,
    replace_unsent: bool = False,
    warn: Warn = log.warning,
    clock: Callable[[], datetime] = eastern_now,
    sequence: int | None = None,
) -> Submitted:
    """Spool the reports, and send them with any that an earlier run left unfinished.

    It gives up after `timeout_seconds` without progress, and the next call carries on from there.
    A report that the spool has an answer for is not sent again. `clock` gives Eastern time.
    If `watch` is running on the spool, that sends the reports, and this waits for their outcomes.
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
    clock: Callable[[], datetime] = eastern_now,
    sequence: int | None = None,
) -> AsyncIterator[Submitted]:
    """The outcomes count as given only if the block ends well. If not, the next run gives them."""
    to_rtrs, _ = of_one_system(reports)
    if to_rtrs:
        check_password(login.password)
    require_distinct_references(to_rtrs)
    async with spool_for(login, spool, warn) as (kept, folder):
        hands_over = not await _take_lock(kept, folder, timeout_seconds, warn)
        run = Run(
            kept,
            reports,
            replace_unsent,
            quiet_seconds,
            warn,
            clock,
            sequence,
            reaches_gateway=reaches_gateway(login),
            hands_over=hands_over,
        )
        run.progress_at = monotonic()
        if hands_over:
            fault = await _wait_for_sender(run, kept.all_day, folder, timeout_seconds, warn)
        else:
            fault = await _send(run, login, timeout_seconds, warn)
        run.warn_of_overdue()
        yield Submitted(run.outcomes(), run.count_other_replies(), folder, fault)
        run.close(date.today())


async def _take_lock(spool: SharedSpool, folder: Path, timeout_seconds: float, warn: Warn) -> bool:
    """Return False if an all-day sender has the spool."""
    give_up_at, tries = monotonic() + timeout_seconds, 0
    while not spool.sender.take():
        if not spool.all_day.take(_GLANCE_SECONDS):
            return False
        spool.all_day.release()
        tries += 1
        if tries == 3:  # `replies` holds the lock for an instant, to see whether we do
            warn(f"Waiting for another submit to finish with the spool {folder}.")
        if tries > 3 and monotonic() >= give_up_at:
            raise GatewayError(
                f"Another submit is still using the spool {folder}, so nothing was spooled or "
                "sent: run this again when it ends."
            )
        await asyncio.sleep(TICK_SECONDS)
    return True


async def _wait_for_sender(
    run: Run, all_day: Lock, folder: Path, timeout_seconds: float, warn: Warn
) -> str | None:
    warn(f"A sender is running on the spool {folder}, and sends these by its own link.")
    while not run.refresh(monotonic()):
        if not all_day.is_held_elsewhere():
            return "The running sender has ended: start it again, or run submit without a FILE."
        if monotonic() - run.progress_at > timeout_seconds:
            return (
                f"Stopped waiting after {timeout_seconds:g} s. The running sender carries on: "
                "see its log, or `rtrs-dealer status`."
            )
        await asyncio.sleep(TICK_SECONDS)
    return None


async def _send(run: Run, login: AnyLogin, timeout_seconds: float, warn: Warn) -> str | None:
    """Return why there is no link, if that is why it gave up."""
    retries, warned_of_subscriber = Retries(login, warn), False
    while not run.outbox.finished:
        run.warn_of_deadlines()
        try:
            async with connect(login, run.to_trace) as link:
                retries.connected()
                run.is_forwarded = isinstance(link, MqttLink) and link.is_forwarded
                await _exchange(run, link, login.password, timeout_seconds)
            break
        except WrongAccount:
            run.drop_unsent()  # they would block the reports that the account can send
            raise
        except LinkLost as lost:
            pause, cause = retries.lost(lost), str(lost)
        if retries.has_other_subscriber and not warned_of_subscriber:
            warn(retries.takeover_message)
            warned_of_subscriber = True
        if (seconds_left := run.progress_at + timeout_seconds - monotonic()) <= 0:
            return (
                f"Gave up after {timeout_seconds:g} s with no link to {login} ({cause}): "
                "run submit again."
            )
        await asyncio.sleep(min(pause, seconds_left))
    return None


async def _exchange(run: Run, link: Link, password: str, timeout_seconds: float) -> None:
    async with aclosing(turns(run, link, lambda: password)) as each:
        async for has_events in each:
            run.warn_of_deadlines()
            awaits_date = (
                run.to_trace and run.reaches_gateway and not (has_events or link.site_time)
            )
            is_idle = monotonic() - run.progress_at > timeout_seconds
            is_stalled = is_idle and not (run.outbox.awaits_quiet or run.outbox.awaits_broker)
            if run.outbox.finished or (is_stalled and (run.has_read_backlog or awaits_date)):
                return
