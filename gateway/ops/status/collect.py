"""Takes a snapshot of a running gateway, or of a stopped site's files."""

import asyncio
import heapq
import shutil
import sqlite3
from collections.abc import Awaitable, Iterable
from contextlib import closing, suppress
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from typing import TYPE_CHECKING, Literal, TypeVar

from gateway.base.clock import RealClock, SimulatedClock
from gateway.base.errors import GatewayError
from gateway.base.instants import wall_time
from gateway.core.records import Day
from gateway.core.reference import Account
from gateway.core.relay import UNDATED
from gateway.core.state import Counter
from gateway.net.accounts import password_expires_at
from gateway.net.tls_policy import certificates_of
from gateway.ops.status.findings import with_findings
from gateway.ops.status.report import (
    DayState,
    DiskState,
    Mode,
    PasswordState,
    SiteRole,
    StatusReport,
    SubscriberState,
)
from gateway.site.folder import Site
from gateway.site.settings import Settings
from gateway.store import database
from gateway.store.state import StoredState

if TYPE_CHECKING:
    from gateway.server.service import Gateway

T = TypeVar("T")

_PASSWORDS = 20
_DISK_SECONDS = 2  # a disk that hangs is when a snapshot is wanted most
_CLOCKS: dict[type, Literal["real", "simulated"]] = {RealClock: "real", SimulatedClock: "simulated"}


async def of_running(gateway: "Gateway") -> StatusReport:
    pended, disk = await asyncio.gather(
        _in_time(gateway.reader.counter(Counter.PENDED)),
        _in_time(asyncio.to_thread(_disk, gateway.site)),
    )
    # Nothing below waits, so it is all of one moment.
    settings, sequencer, feed_log = gateway.settings, gateway.sequencer, gateway.feed.log
    cluster, relay = gateway.cluster_state(), gateway.relay_state()
    mode: Mode = "single" if "queue" in gateway.ports else "relay" if relay else "playback"
    role: SiteRole = (
        "active" if gateway.site_status.active else "standby" if cluster else "inactive"
    )
    subscribers = [
        SubscriberState(user=one.user, address=one.address, lag_lines=one.lag_lines)
        for one in gateway.feed.connections
        if one.user and not one.closed
    ]
    why_not_ready = gateway.why_not_ready()
    snapshot = StatusReport(
        site=str(gateway.site.folder),
        version=_version(),
        taken_at=datetime.now(UTC),
        started_at=gateway.started_at,
        mode="cluster" if cluster else mode,
        role=role,
        ready=why_not_ready is None,
        why_not_ready=why_not_ready,
        fault=sequencer.fault,
        clock=_CLOCKS.get(type(gateway.clock), "relayed"),
        time=wall_time(gateway.clock.now()),
        day=_day(feed_log.day, feed_log.end),
        host=settings.listen.host,
        ports=gateway.ports,
        allow=list(gateway.tls_policy.admission.settings.listen.allow),
        subscribers=sorted(subscribers, key=lambda one: (-one.lag_lines, one.user, one.address)),
        queue_connections=len(gateway.queue.connections),
        reports_waiting=sequencer.waiting,
        reports_pended=pended,
        busy_seconds=sequencer.busy_seconds,
        replies_waiting=_deepest_first(gateway.queue.depths()),
        cluster=cluster,
        relay=relay,
        bridge_connected=gateway.bridge.is_whole() if gateway.bridge else None,
        mail=gateway.mailer.state() if gateway.mailer else None,
        certificates=gateway.tls_policy.admission.certificates,
        reload_failure=gateway.tls_policy.reload_failure,
        passwords=_passwords(gateway.logins.accounts(), settings),
        disk=disk,
    )
    return with_findings(snapshot, settings)


def of_stopped(site: Site) -> StatusReport:
    settings = site.settings()
    try:
        certificates, problems = certificates_of(site, settings.tls), []
    except GatewayError as error:
        certificates, problems = [], [str(error)]
    with closing(database.open_for_reading(site.store_file)) as connection:
        connection.execute("BEGIN")
        store = StoredState(connection)
    mode: Mode = "cluster" if store.counter(Counter.STREAM_POSITION) else "single"
    ports = {"feed": settings.feed.port, "queue": settings.queue.port, "web": settings.web.port}
    simulated, time = store.clock_is_simulated(), store.counter(Counter.TIME)
    clock = None if simulated is None else _CLOCKS[SimulatedClock if simulated else RealClock]
    if is_relay := store.counter(Counter.RELAY):
        del ports["queue"]
    snapshot = StatusReport(
        site=str(site.folder),
        version=_version(),
        taken_at=datetime.now(UTC),
        mode="relay" if is_relay else mode,
        role="stopped",
        why_not_ready="no gateway is serving it",
        clock="relayed" if is_relay else clock,
        time=wall_time(time) if time else None,
        day=_day(store.day(), store.counter(Counter.FEED_POSITION) + 1),
        host=settings.listen.host,
        ports=ports,
        allow=list(settings.listen.allow),
        reports_pended=store.counter(Counter.PENDED),
        replies_waiting=_deepest_first(store.queue_depths()),
        certificates=certificates,
        passwords=_passwords(store.accounts().values(), settings),
        disk=_disk(site),
        problems=problems,
    )
    return with_findings(snapshot, settings)


async def _in_time(reading: Awaitable[T]) -> T | None:
    with suppress(OSError, sqlite3.Error):
        return await asyncio.wait_for(reading, _DISK_SECONDS)
    return None


@cache
def _version() -> str:
    return version("rtrs-gateway")


def _day(day: Day | None, end: int) -> DayState | None:
    if day is None:
        return None
    return DayState(
        business_date=None if day.business_date == UNDATED else day.business_date,
        closed=day.close_position is not None,
        last_sequence=(day.close_position or end) - 1 - day.open_position,
    )


def _deepest_first(depths: dict[str, int]) -> dict[str, int]:
    ordered = sorted(depths.items(), key=lambda item: (-item[1], item[0]))
    return {account: depth for account, depth in ordered if depth}


def _passwords(accounts: Iterable[Account], settings: Settings) -> list[PasswordState]:
    if not (days := settings.accounts.password_days):
        return []
    expiries = ((password_expires_at(one, days), one.name) for one in accounts if not one.disabled)
    return [
        PasswordState(user=name, expires_at=datetime.fromtimestamp(at, UTC))
        for at, name in heapq.nsmallest(_PASSWORDS, expiries)
    ]


def _disk(site: Site) -> DiskState:
    store_bytes = site.store_file.stat().st_size
    with suppress(FileNotFoundError):
        store_bytes += site.store_file.with_name(f"{site.store_file.name}-wal").stat().st_size
    backed_up_at = None
    with suppress(FileNotFoundError):
        backed_up_at = datetime.fromtimestamp(site.backup_mark.stat().st_mtime, UTC)
    usage = shutil.disk_usage(site.data)
    return DiskState(
        store_bytes=store_bytes,
        free_bytes=usage.free,
        size_bytes=usage.total,
        backed_up_at=backed_up_at,
    )
