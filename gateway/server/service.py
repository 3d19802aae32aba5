"""Puts a running gateway together, and takes it apart in the order that loses nothing."""

import asyncio
import sqlite3
from collections import Counter as Tally
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, closing
from datetime import UTC, datetime

import structlog

from gateway.base.clock import Clock, RealClock, SimulatedClock
from gateway.base.errors import GatewayError
from gateway.base.instants import wall_time
from gateway.base.metrics import Metrics
from gateway.base.site_status import SiteStatus
from gateway.core import effects, relay
from gateway.core.records import Outcome
from gateway.core.state import Counter
from gateway.engine.sequencer import Result, Sequencer
from gateway.engine.thread import SequencerThread
from gateway.feed.log import FeedLog
from gateway.feed.fan_out import FeedServer
from gateway.files.publisher import FilePublisher
from gateway.mail.mailer import MailEffect, Mailer
from gateway.mail.smtp import MailServer
from gateway.net.listener import SHUTDOWN_SECONDS, Listener
from gateway.net.logins import Logins
from gateway.net.tls_policy import TlsPolicy
from gateway.ops.status import collect
from gateway.ops.status.findings import settings_warnings
from gateway.ops.status.history import History
from gateway.ops.status.report import ClusterState, RelayState, StatusReport
from gateway.queue.bridge.broker import Broker
from gateway.queue.bridge.sessions import Bridge
from gateway.queue.endpoint import QueueEndpoint
from gateway.server.admin import AdminServer, Description, HandOverTo
from gateway.server.modes import RunMode, StandAlone
from gateway.site.folder import Site
from gateway.site.settings import Settings
from gateway.store import database
from gateway.store.reader import StoreReader
from gateway.store.workers import Workers
from gateway.store.writer import Store
from gateway.web.app import make_app
from gateway.web.portal.middleware import Portal
from gateway.web.server import WebServer
from gateway.web.subscription import SubscriptionApi

log = structlog.get_logger()


class Gateway:
    """The parts of a running gateway, and what each is told of a commit."""

    def __init__(
        self,
        site: Site,
        store: Store,
        reader: StoreReader,
        feed_log: FeedLog,
        clock: Clock,
        settings: Settings,
        metrics: Metrics,
        tls_policy: TlsPolicy,
        broker: Broker | None = None,
        mail_server: MailServer | None = None,
    ) -> None:
        self.started_at = datetime.now(UTC)
        self.tls_policy = tls_policy
        self.site = site
        self.settings = settings
        self.reader = reader
        self.workers = Workers(site.store_file)
        self.site_status = site_status = SiteStatus()
        self.clock = clock
        self.metrics = metrics
        self.history = History()
        self.hand_over: HandOverTo | None = None  # set in a cluster
        self.cluster_state: Callable[[], ClusterState | None] = lambda: None
        self.relay_state: Callable[[], RelayState | None] = lambda: None
        self.ports: dict[str, int] = {}
        accounts = store.accounts()
        self.logins = Logins(
            accounts,
            settings.limits.failed_logins_per_address,
            metrics,
            settings.accounts.password_days,
        )
        depths = store.queue_depths()
        outbox = store.outbox_depths()
        # From here on, the store belongs to the sequencer's thread.
        self.sequencer = SequencerThread(
            Sequencer(store, settings.policy()),
            clock,
            metrics,
            settings.limits.reports_waiting,
            self._committed,
        )
        # Done when the gateway cannot or need not go on. Whoever ran it then leaves its block.
        self.ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self.sequencer.finished.add_done_callback(lambda _: self.end())
        self.feed = FeedServer(feed_log, self.logins, site_status, clock, settings, metrics)
        self.queue = QueueEndpoint(
            self.sequencer, reader, depths, self.logins, site_status, clock, settings, metrics
        )
        self.bridge = Bridge(broker, self.queue, accounts) if broker else None
        self.mailer = mail_server and Mailer(
            mail_server,
            self.sequencer,
            reader,
            outbox,
            site_status,
            settings,
            metrics,
            is_test=settings.site.beta or isinstance(clock, SimulatedClock),
        )
        self.files = FilePublisher(site, reader, clock, settings.policy())
        self.api = api = SubscriptionApi(
            feed_log, reader, self.files, self.logins, site_status, settings, metrics
        )
        self.portal = Portal(self)
        routes = [*api.routes(), *self.portal.routes()]
        app = make_app(routes, settings, self.logins, metrics, self.why_not_ready, self.snapshot)
        self.web = WebServer(app, settings.limits, metrics)

    def end(self) -> None:
        if not self.ended.done():
            self.ended.set_result(None)

    def why_not_ready(self) -> str | None:
        return self.site_status.why_not or self.sequencer.fault

    def describe(self) -> Description:
        day = self.feed.log.day
        return Description(
            now=self.clock.now(),
            speed=self.clock.speed if isinstance(self.clock, SimulatedClock) else 1,
            settings=self.tls_policy.admission.settings,
            ports=self.ports,
            why_not_ready=self.why_not_ready(),
            is_open=day is not None and day.close_position is None,
            last_sequence=self.feed.log.last_trade_sequence(),
        )

    async def snapshot(self) -> StatusReport:
        return await collect.of_running(self)

    def _committed(self, result: Result) -> None:
        assert result.batch is not None
        feed_log, end_before = self.feed.log, self.feed.log.end
        replies = []
        outcomes: Tally[str] = Tally()
        for effect in result.batch.effects:
            if type(effect) is effects.LinePublished:
                feed_log.append(effect.line)
            elif type(effect) is effects.ReplyQueued:
                replies.append(effect)
            elif type(effect) is effects.Journaled:
                outcomes[effect.entry.outcome] += 1
                if effect.limit:
                    self.metrics.refuse(effect.limit, user=effect.entry.account)
            elif type(effect) is effects.SequenceUsed:
                if effect.skipped:
                    self.metrics.sequence_gap(effect.station, effect.sequence, effect.skipped)
            elif type(effect) is effects.DayStored:
                day = feed_log.day = effect.day
                event = "day closed" if day.close_position else "day opened"
                dated = day.business_date != relay.UNDATED
                log.info(event, date=day.business_date.isoformat() if dated else None)
            elif type(effect) is effects.AccountStored:
                log.info("account changed", user=effect.account.name)
                for part in (self.logins, self.portal.sessions, self.feed, self.queue):
                    part.account_changed(effect.account)
                if self.bridge:
                    self.bridge.account_changed(effect.account)
            elif type(effect) is effects.FileProduced:
                self.files.produced()
            elif type(effect) is effects.ImportCompleted:
                log.info("reference data imported")
            elif self.mailer and isinstance(effect, MailEffect):
                self.mailer.committed(effect)
        if feed_log.end > end_before:
            self.metrics.feed_lines.inc(feed_log.end - end_before)
            self.feed.lines_added(result.waited_seconds())
        self.history.committed(result.submissions, feed_log.end - end_before)
        self.queue.committed(replies, result.queue_depths)
        for outcome, count in outcomes.items():
            self.metrics.reports.labels(outcome).inc(count)

    async def drain(self) -> None:
        """Acknowledge the reports in hand, then let subscribers have the lines that they made."""
        await asyncio.gather(self.web.drain(), self._drain_streams())

    async def _drain_streams(self) -> None:
        for server in (self.queue, self.feed):
            server.finish()
            give_up_at = asyncio.get_running_loop().time() + SHUTDOWN_SECONDS
            while server.connections and asyncio.get_running_loop().time() < give_up_at:
                await asyncio.sleep(0.01)
            for connection in list(server.connections):
                connection.abort()


@asynccontextmanager
async def run_gateway(
    site: Site, settings: Settings, mode: RunMode | None = None
) -> AsyncIterator[Gateway]:
    """Serve the site for the length of the block. Start-up and crash recovery are this one path."""
    mode = mode or StandAlone()
    metrics = Metrics()
    for outcome in Outcome:  # so that each series starts at 0
        metrics.reports.labels(outcome.value)
    tls_policy = TlsPolicy(site, settings)
    broker = Broker(settings, site.folder) if mode.takes_reports and settings.bridge.host else None
    sends_mail = mode.takes_reports and settings.mail.host
    mail_server = MailServer(settings.mail, site.folder) if sends_mail else None
    async with AsyncExitStack() as stack:
        stack.enter_context(site.lock())
        # Bind first: a port that is taken must not leave the site with its clock started.
        ports = {"feed": settings.feed.port, "queue": settings.queue.port, "web": settings.web.port}
        if not mode.takes_reports:
            del ports["queue"]
        listeners = {
            name: stack.enter_context(
                closing(Listener(name, settings.listen.host, port, settings.limits, metrics))
            )
            for name, port in ports.items()
        }
        store = stack.enter_context(closing(Store.open(site.store_file)))
        if mode.takes_reports and store.counter(Counter.RELAY):
            raise GatewayError("This site is a relay: run `relay --upstream`, or use a new site.")
        reader = stack.enter_context(closing(StoreReader(site.store_file)))
        try:
            feed_log = await FeedLog.open(reader, store.day(), store.counter(Counter.FEED_POSITION))
        except sqlite3.DatabaseError as error:
            raise database.damaged(site.store_file, error) from None
        clock = mode.make_clock(store.counter(Counter.TIME))
        gateway = Gateway(
            site, store, reader, feed_log, clock, settings, metrics, tls_policy, broker, mail_server
        )
        gateway.ports = {name: listener.port for name, listener in listeners.items()}
        stack.callback(gateway.logins.close)
        stack.push_async_callback(gateway.workers.close)
        gateway.history.start()
        stack.callback(gateway.history.stop)
        stack.push_async_callback(gateway.sequencer.stop)
        await stack.enter_async_context(mode.running(gateway))
        await stack.enter_async_context(gateway.files.running())
        if gateway.mailer:
            await stack.enter_async_context(gateway.mailer.running())
        stack.push_async_callback(gateway.drain)
        if gateway.bridge:
            gateway.bridge.start()
            stack.push_async_callback(gateway.bridge.stop)
        admin = AdminServer(
            gateway.sequencer,
            clock,
            gateway.hand_over,
            gateway.describe,
            gateway.snapshot,
            tls_policy.reload,
        )
        await admin.start(stack.enter_context(site.admin_address()))
        stack.callback(admin.close)
        listeners["feed"].start(tls_policy, gateway.feed.connect)
        if mode.takes_reports:
            listeners["queue"].start(tls_policy, gateway.queue.connect)
        listeners["web"].start(tls_policy, gateway.web.connect, gateway.web.closing_seconds)
        for listener in listeners.values():
            stack.callback(listener.close)
        log.info(
            "serving",
            host=settings.listen.host,
            **{f"{name}_port": port for name, port in gateway.ports.items()},
            active=gateway.site_status.active,
            beta=settings.site.beta,
            clock={RealClock: "real", SimulatedClock: "simulated"}.get(type(clock), "relayed"),
            time=wall_time(clock.now()).isoformat(),
        )
        for sentence in settings_warnings(settings) if mode.takes_reports else ():
            log.warning(sentence)
        yield gateway
    log.info("stopped")
