"""Collects the status of a running gateway, or of a stopped site's files."""

import asyncio
import heapq
import shutil
import sqlite3
from collections.abc import Awaitable, Callable, Iterable
from contextlib import closing, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from typing import TYPE_CHECKING, Literal, TypeVar

from feedhandler.support.checksum_file import ENDING
from feedhandler.support.damage import finding_in
from feedhandler.support.wal import beside
from gateway.base.clock import RealClock, SimulatedClock
from gateway.base.errors import GatewayError
from gateway.base.instants import wall_time
from gateway.core.records import Day
from gateway.core.reference import Account
from gateway.core.relay import UNDATED
from gateway.core.state import Counter
from gateway.engine.process import SequencerProcess
from gateway.feed.server import FeedServer
from gateway.mail.mailer import Mailer
from gateway.net.accounts import password_expires_at
from gateway.net.context import PortContext
from gateway.net.tls_policy import TlsPolicy, certificates_of
from gateway.ops.status import forwarding
from gateway.ops.status.findings import with_findings
from gateway.ops.status.report import (
    ClusterState,
    CutOffState,
    DayState,
    DiskState,
    ForwardState,
    Mode,
    ModeState,
    PasswordState,
    RelayState,
    SiteRole,
    StatusReport,
    SubscriberState,
    UnreadState,
)
from gateway.queue.session import QueueEndpoint
from gateway.site.folder import Site
from gateway.site.settings import Settings
from gateway.store import database
from gateway.store.batch_log import LOG
from gateway.store.reader import StoreReader
from gateway.store.state import StoredState

if TYPE_CHECKING:
    from gateway.queue.bridge.sessions import Bridge

T = TypeVar("T")

_version = cache(version)
_PASSWORDS = 20
_CUT_OFF_SECONDS = 3600
_DISK_SECONDS = 2  # a disk that hangs is when a status report is wanted most
_CLOCKS: dict[type, Literal["real", "simulated"]] = {RealClock: "real", SimulatedClock: "simulated"}


@dataclass(frozen=True, slots=True)
class StatusCollector:
    """The parts of a running gateway that its status is read from."""

    site: Site
    context: PortContext
    ports: dict[str, int]
    tls_policy: TlsPolicy
    sequencer: SequencerProcess
    reader: StoreReader
    feed: FeedServer
    queue: QueueEndpoint
    bridge: "Bridge | None"
    mailer: Mailer | None
    mode_state: Callable[[], ModeState | None]
    started_at: datetime = field(default_factory=lambda: datetime.now(UTC))

    def why_not_ready(self) -> str | None:
        return self._why_not_ready(self.mode_state() if self.queue.forwarder else None)

    def _why_not_ready(self, state: ModeState | None) -> str | None:
        stuck = forwarding.why_not_ready(state) if isinstance(state, ForwardState) else None
        return self._damage() or self.context.site_status.why_not or self.sequencer.fault or stuck

    def _damage(self) -> str | None:
        spools = self.site.spool_files().values() if self.queue.forwarder else ()
        for path in (self.site.store_file, *spools):
            if finding := finding_in(path):
                name = path.relative_to(self.site.data)
                return f"{name} is damaged ({finding}): stop the site, and restore a backup"
        return None

    async def collect(self) -> StatusReport:
        pended, disk = await asyncio.gather(
            _in_time(self.reader.counter(Counter.PENDED)),
            _in_time(asyncio.to_thread(_disk, self.site)),
        )
        # Nothing below waits, so it is all of one moment.
        settings, sequencer, feed_log = self.context.settings, self.sequencer, self.feed.log
        state = self.mode_state()
        cluster = state if isinstance(state, ClusterState) else None
        relay = state if isinstance(state, RelayState) else None
        forward = state if isinstance(state, ForwardState) else None
        mode: Mode = "single" if "queue" in self.ports else "relay" if relay else "playback"
        role: SiteRole = (
            "active" if self.context.site_status.active else "standby" if cluster else "inactive"
        )
        subscribers = [
            SubscriberState(
                user=one.user,
                address=one.address,
                lag_lines=one.lag_lines,
                stalled_seconds=round(one.stalled_seconds, 1),
            )
            for one in self.feed.connections
            if one.user and not one.closed
        ]
        why_not_ready = self._why_not_ready(state)
        report = StatusReport(
            site=str(self.site.folder),
            version=_version("rtrs-gateway"),
            taken_at=datetime.now(UTC),
            started_at=self.started_at,
            mode="cluster" if cluster else "forward" if forward else mode,
            role=role,
            ready=why_not_ready is None,
            why_not_ready=why_not_ready,
            fault=sequencer.fault,
            clock=_CLOCKS.get(type(self.context.clock), "relayed"),
            time=wall_time(self.context.clock.now()),
            day=_day(feed_log.day, feed_log.end),
            host=settings.listen.host,
            ports=self.ports,
            allow=list(self.tls_policy.admission.settings.listen.allow),
            subscribers=sorted(
                subscribers, key=lambda one: (-one.lag_lines, one.user, one.address)
            ),
            subscribers_cut_off=self._cut_off(),
            queue_connections=len(self.queue.connections),
            reports_waiting=sequencer.waiting,
            reports_pended=pended,
            busy_seconds=sequencer.busy_seconds,
            replies_waiting=_deepest_first(self.queue.queues.depths()),
            replies_unread=self._unread() if role == "active" else [],
            cluster=cluster,
            relay=relay,
            forward=forward,
            bridge_connected=self.bridge.is_whole() if self.bridge else None,
            mail=self.mailer.state() if self.mailer else None,
            certificates=self.tls_policy.admission.certificates,
            reload_failure=self.tls_policy.reload_failure,
            passwords=_passwords(self.context.logins.accounts(), settings),
            disk=disk,
        )
        return with_findings(report, settings)

    def _cut_off(self) -> list[CutOffState]:
        now = asyncio.get_running_loop().time()
        found = (
            CutOffState(user=user, address=address, seconds_ago=round(now - at, 1))
            for user, (address, at) in self.feed.fan_out.cut_off.items()
            if now - at < _CUT_OFF_SECONDS
        )
        return sorted(found, key=lambda one: one.seconds_ago)

    def _unread(self) -> list[UnreadState]:
        queues = self.queue.queues
        disabled = {one.name for one in self.context.logins.accounts() if one.disabled}
        found = (
            UnreadState(account=name, seconds=seconds, subscribed=bool(queues.of(name).cursors))
            for name, seconds in queues.unread_seconds().items()
            if name not in disabled
        )
        return sorted(found, key=lambda one: (-one.seconds, one.account))


def of_stopped(site: Site, read_spools: Callable[[Site], ForwardState]) -> StatusReport:
    settings = site.settings()
    try:
        certificates, problems = certificates_of(site, settings.tls), []
    except GatewayError as error:
        certificates, problems = [], [str(error)]
    with closing(database.open_for_reading(site.store_file)) as connection:
        connection.execute("BEGIN")
        store = StoredState(connection)
    mode: Mode = "cluster" if store.counter(Counter.STREAM_POSITION) else "single"
    simulated, time = store.clock_is_simulated(), store.counter(Counter.TIME)
    clock = None if simulated is None else _CLOCKS[SimulatedClock if simulated else RealClock]
    is_relay = store.counter(Counter.RELAY)
    forward = read_spools(site) if store.counter(Counter.FORWARDING) else None
    depths = {one.account: one.replies_waiting for one in forward.accounts} if forward else {}
    report = StatusReport(
        site=str(site.folder),
        version=_version("rtrs-gateway"),
        taken_at=datetime.now(UTC),
        mode="relay" if is_relay else "forward" if forward else mode,
        role="stopped",
        why_not_ready="no gateway is serving it",
        clock="relayed" if is_relay else clock,
        time=wall_time(time) if time else None,
        day=_day(store.day(), store.counter(Counter.FEED_POSITION) + 1),
        host=settings.listen.host,
        ports=settings.ports(takes_reports=not is_relay, publishes=not forward),
        allow=list(settings.listen.allow),
        reports_pended=store.counter(Counter.PENDED),
        replies_waiting=_deepest_first(store.queue_depths() | depths),
        forward=forward,
        certificates=certificates,
        passwords=_passwords(store.accounts().values(), settings),
        disk=_disk(site),
        problems=problems,
    )
    return with_findings(report, settings)


async def _in_time(reading: Awaitable[T]) -> T | None:
    with suppress(OSError, sqlite3.Error):
        return await asyncio.wait_for(reading, _DISK_SECONDS)
    return None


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
    store_bytes = 0
    for path in (site.store_file, *site.spool_files().values()):
        for file in (path, *(beside(path, one) for one in ("-wal", LOG, ENDING))):
            with suppress(FileNotFoundError):
                store_bytes += file.stat().st_size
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
