"""Puts a running gateway together, and takes it apart in the order that loses nothing."""

import asyncio
import gc
import signal
import sqlite3
from collections import Counter as Tally
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, closing
from functools import partial

import msgspec
import structlog

from gateway.base.beta_status import BetaStatus
from gateway.base.clock import RealClock, SimulatedClock
from gateway.base.instants import wall_time
from gateway.base.metrics import Metrics
from gateway.base.site_status import SiteStatus
from gateway.core import effects, relay
from gateway.core.records import Outcome
from gateway.core.reference import Account
from gateway.core.state import Counter
from gateway.engine.launch import Child
from gateway.engine.process import SequencerProcess, Stored
from gateway.feed.log import FeedLog
from gateway.feed.server import FeedServer
from gateway.files.publisher import FilePublisher
from gateway.mail.mailer import MailEffect, Mailer
from gateway.mail.smtp import MailServer
from gateway.net.context import PortContext
from gateway.net.listener import Listener, wait_until_closed
from gateway.net.logins import Logins
from gateway.net.tls_policy import TlsPolicy
from gateway.ops.status.collect import StatusCollector
from gateway.ops.status.findings import settings_warnings
from gateway.ops.status.history import History
from gateway.queue.reply_queue import ReplyQueues
from gateway.queue.session import QueueEndpoint
from gateway.server.admin import AdminServer, Description
from gateway.server.background import in_background
from gateway.server.modes import ModeContext, RunMode, StandAlone
from gateway.site.folder import Site
from gateway.site.settings import Settings
from gateway.store import database
from gateway.store.reader import StoreReader
from gateway.store.workers import Workers
from gateway.store.writer import Store
from gateway.web.app import make_app
from gateway.web.beta import beta_route
from gateway.web.portal.middleware import Portal
from gateway.web.portal.request import Backend
from gateway.web.server import WebServer
from gateway.web.subscription import SubscriptionApi

log = structlog.get_logger()


class Gateway:
    """The parts of a running gateway, and what each is told of a batch. No part is given this."""

    def __init__(
        self,
        site: Site,
        mode: RunMode,
        ports: dict[str, int],
        store: Store,
        reader: StoreReader,
        feed_log: FeedLog,
        settings: Settings,
        metrics: Metrics,
    ) -> None:
        self.site = site
        self.mode = mode
        self.ports = ports
        self.reader = reader
        self.metrics = metrics
        self.tls_policy = tls_policy = TlsPolicy(site, settings)
        bridged = mode.takes_reports and settings.bridge.host
        mailed = mode.takes_reports and not mode.forwarder and settings.mail.host
        broker = None
        if bridged:  # the MQTT client is slow to import
            from gateway.queue.bridge.broker import Broker
            from gateway.queue.bridge.sessions import Bridge

            broker = Broker(settings, site.folder)
        mail_server = MailServer(settings.mail, site.folder) if mailed else None
        self.site_status = SiteStatus()
        self.clock = clock = mode.make_clock(store.counter(Counter.TIME))
        self.history = History()
        accounts, depths, outbox = store.accounts(), store.queue_depths(), store.outbox_depths()
        oldest_replies = store.oldest_replies()
        limits, policy = settings.limits, settings.policy()
        self.logins = Logins(
            accounts, limits.failed_logins_per_address, metrics, settings.accounts.password_days
        )
        context = PortContext(settings, metrics, self.logins, self.site_status, clock)
        self.sequencer = sequencer = SequencerProcess(
            clock, metrics, limits.reports_waiting, self._stored
        )
        reader.commit = sequencer.commit
        self.workers = Workers(site.store_file, commit=sequencer.commit)
        # Done when the gateway cannot or need not go on. Whoever ran it then leaves its block.
        self.ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        sequencer.finished.add_done_callback(lambda _: self.end())

        self.feed = FeedServer(feed_log, context)
        self.reply_queues = ReplyQueues(reader, sequencer, metrics, clock)
        self.reply_queues.load(depths, oldest_replies)
        self.queue = QueueEndpoint(context, sequencer, reader, self.reply_queues, mode.forwarder)
        self.bridge = Bridge(broker, self.queue, accounts) if broker else None
        self.mailer = (
            Mailer(mail_server, sequencer, reader, outbox, context) if mail_server else None
        )
        self.files = FilePublisher(site, reader, clock, policy, builds_ahead=mode.takes_reports)
        self.status = StatusCollector(
            site,
            context,
            ports,
            tls_policy,
            sequencer,
            reader,
            self.feed,
            self.queue,
            self.bridge,
            self.mailer,
            mode.state,
        )
        backend = Backend(
            ports,
            sequencer,
            reader,
            self.workers,
            feed_log,
            self.files,
            self.reply_queues,
            self.history,
            self.status.collect,
        )
        self.portal = Portal(context, backend)
        api = SubscriptionApi(context, feed_log, reader, partial(mode.find_file, self.files))
        routes = [] if mode.forwarder else [*api.routes(), *self.portal.routes()]
        if context.settings.site.beta:
            routes.append(beta_route(self.beta_status))
        app = make_app(routes, context, self.status)
        self.web = WebServer(app, limits, metrics)
        self.mode_context = ModeContext(
            site,
            settings,
            metrics,
            self.site_status,
            sequencer,
            self.files,
            self.queue,
            self.feed,
            self._account_changed,
            self.end,
        )

    def end(self) -> None:
        if not self.ended.done():
            self.ended.set_result(None)

    def describe(self) -> Description:
        day = self.feed.log.day
        return Description(
            now=self.clock.now(),
            speed=self.clock.speed if isinstance(self.clock, SimulatedClock) else 1,
            settings=self.tls_policy.admission.settings,
            ports=self.ports,
            why_not_ready=self.status.why_not_ready(),
            is_open=day is not None and day.close_position is None,
            last_sequence=self.feed.log.last_trade_sequence(),
        )

    def beta_status(self, real_time: int) -> BetaStatus:
        found = msgspec.structs.asdict(self.describe())
        del found["settings"]
        return BetaStatus(real_time, **found)

    def _account_changed(self, account: Account) -> None:
        for part in (self.logins, self.portal.sessions, self.feed, self.queue, self.bridge):
            if part:
                part.account_changed(account)

    def _stored(self, stored: Stored) -> None:
        feed_log, end_before = self.feed.log, self.feed.log.end
        replies = []
        outcomes: Tally[str] = Tally()
        for effect in stored.effects:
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
                self._account_changed(effect.account)
            elif type(effect) is effects.FileProduced:
                self.files.produced()
            elif type(effect) is effects.ImportCompleted:
                log.info("reference data imported")
            elif self.mailer and isinstance(effect, MailEffect):
                self.mailer.committed(effect)
        if feed_log.end > end_before:
            self.metrics.feed_lines.inc(feed_log.end - end_before)
            self.feed.fan_out.lines_added()
        self.history.committed(stored.submissions, feed_log.end - end_before)
        self.reply_queues.committed(replies, stored.queue_depths)
        self.queue.committed()
        for outcome, count in outcomes.items():
            self.metrics.reports.labels(outcome).inc(count)

    async def drain(self) -> None:
        """Acknowledge the reports in hand, then let subscribers have the lines that they made."""
        await asyncio.gather(self.web.drain(), self._drain_streams())

    async def _drain_streams(self) -> None:
        for server in (self.queue, self.feed):
            server.finish()
            await wait_until_closed(server.connections)
            for connection in list(server.connections):
                connection.abort()


@asynccontextmanager
async def run_gateway(
    site: Site, settings: Settings, mode: RunMode | None = None, child: Child | None = None
) -> AsyncIterator[Gateway]:
    """Serve the site for the length of the block. Start-up and crash recovery are this one path."""
    mode = mode or StandAlone()
    metrics = Metrics()
    for outcome in Outcome:  # so that each series starts at 0
        metrics.reports.labels(outcome.value)
    async with AsyncExitStack() as stack:
        stack.enter_context(site.lock())
        child = stack.enter_context(closing(child or Child.spawn()))
        # Bind first: a port that is taken must not leave the site with its clock started.
        wanted = settings.ports(takes_reports=mode.takes_reports, publishes=not mode.forwarder)
        listeners = {
            name: stack.enter_context(
                closing(Listener(name, settings.listen.host, port, settings.limits, metrics))
            )
            for name, port in wanted.items()
        }
        opened = stack.enter_context(ExitStack())
        store = opened.enter_context(closing(database.open_store(site.store_file)))
        mode.claim(site, store)
        reader = stack.enter_context(closing(mode.open_reader(site)))
        try:
            feed_log = await FeedLog.open(reader, store.day(), store.counter(Counter.FEED_POSITION))
        except sqlite3.DatabaseError as error:
            raise database.damaged(site.store_file, error) from None
        ports = {name: listener.port for name, listener in listeners.items()}
        gateway = Gateway(site, mode, ports, store, reader, feed_log, settings, metrics)
        clock, tls_policy = gateway.clock, gateway.tls_policy
        opened.close()  # from here on, the store belongs to the sequencer's process
        del store
        stack.callback(gateway.logins.close)
        await stack.enter_async_context(in_background(gateway.end, gateway.history.keep_sampling()))
        await gateway.sequencer.start(child, site.store_file, settings.policy())
        stack.push_async_callback(gateway.sequencer.stop)
        stack.callback(reader.close)  # the last connection tidies up, and only the writer can
        stack.push_async_callback(gateway.workers.close)
        await stack.enter_async_context(mode.running(gateway.mode_context))
        stack.push_async_callback(gateway.files.close)
        await stack.enter_async_context(in_background(gateway.end, gateway.files.keep_folder()))
        if gateway.mailer:
            await stack.enter_async_context(gateway.mailer.running())
        stack.push_async_callback(gateway.drain)
        if gateway.bridge:
            gateway.bridge.start()
            stack.push_async_callback(gateway.bridge.stop)
        admin = AdminServer(
            gateway.sequencer,
            clock,
            mode.hand_over,
            gateway.describe,
            gateway.status.collect,
            tls_policy.reload,
        )
        await stack.enter_async_context(admin.listening(stack.enter_context(site.admin_address())))
        if "feed" in listeners:
            listeners["feed"].start(tls_policy, gateway.feed.connect)
        if "queue" in listeners:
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
        for sentence in settings_warnings(settings, ports):
            log.warning(sentence)
        yield gateway
    log.info("stopped")


async def serve_until_signalled(
    site: Site, settings: Settings, mode: RunMode, child: Child
) -> None:
    """SIGINT and SIGTERM stop the gateway, and SIGHUP reloads its certificates."""
    loop = asyncio.get_running_loop()
    stop: asyncio.Future[None] = loop.create_future()
    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, stop.cancel)
    hung_up = asyncio.Event()  # one that comes during start-up is kept for afterwards
    loop.add_signal_handler(signal.SIGHUP, hung_up.set)
    async with run_gateway(site, settings, mode, child) as gateway:
        reloading = asyncio.create_task(gateway.tls_policy.reload_at(hung_up))
        gc.freeze()  # what start-up made lives for good, so full collections can skip it
        gc.set_threshold(20_000)  # a batch makes thousands of objects, and no cycles
        await asyncio.wait([stop, gateway.ended], return_when="FIRST_COMPLETED")
        reloading.cancel()
