"""The queue endpoint: MQTT 3.1.1 for two topics an account. It is not a general broker.

An MQ put is durable once it is acknowledged, and no MQTT broker that we tried keeps that promise
through a crash. So the gateway speaks MQTT itself, and acknowledges after its own commit.
"""

from datetime import datetime

from gateway.base.clock import Clock
from gateway.base.instants import wall_time
from gateway.base.metrics import Metrics
from gateway.base.site_status import SiteStatus
from gateway.core.effects import ReplyQueued
from gateway.core.reference import Account
from gateway.engine.thread import SequencerThread
from gateway.net.listener import PreLoginSlot
from gateway.net.logins import Logins
from gateway.queue.reply_queue import ReplyQueue
from gateway.queue.session import QueueSession
from gateway.site.settings import Settings
from gateway.store.reader import StoreReader


class QueueEndpoint:
    def __init__(
        self,
        sequencer: SequencerThread,
        reader: StoreReader,
        depths: dict[str, int],
        logins: Logins,
        site_status: SiteStatus,
        clock: Clock,
        settings: Settings,
        metrics: Metrics,
    ) -> None:
        self.sequencer = sequencer
        self.logins = logins
        self.site_status = site_status
        self.settings = settings
        self.metrics = metrics
        self.connections: set[QueueSession] = set()
        self.awaiting_consumer: dict[QueueSession, None] = {}  # held by a full queue, oldest first
        self._clock = clock
        self.reader = reader
        self._queues: dict[str, ReplyQueue] = {}
        self._sessions: dict[str, set[QueueSession]] = {}
        self.committed([], depths)
        site_status.watch(self._site_status_changed)

    def _site_status_changed(self) -> None:
        if not self.site_status.active:
            self.finish()

    def now(self) -> datetime:
        return wall_time(self._clock.now())

    def connect(self, slot: PreLoginSlot) -> QueueSession:
        return QueueSession(self, slot)

    def queue(self, account: str) -> ReplyQueue:
        if account not in self._queues:
            self._queues[account] = ReplyQueue(account, 0, self.reader, self.sequencer)
        return self._queues[account]

    def depths(self) -> dict[str, int]:
        return {account: queue.depth for account, queue in self._queues.items()}

    def sessions(self, account: str) -> set[QueueSession]:
        """Those that are connected, and those that have closed with reports still to hand in."""
        return self._sessions.setdefault(account, set())

    def committed(self, queued: list[ReplyQueued], depths: dict[str, int]) -> None:
        added: dict[str, list[tuple[int, bytes]]] = {}
        for one in queued:
            added.setdefault(one.reply.account, []).append((one.position, one.reply.payload))
        for account, replies in added.items():
            self.queue(account).added(replies)
        for account, depth in depths.items():
            self.queue(account).depth = depth
            self.queue(account).changed.set()
            self.metrics.replies_waiting.labels(account).set(depth)
        for session in list(self.awaiting_consumer):
            session.proceed()

    def account_changed(self, account: Account) -> None:
        """A session checks headers against the password that it logged in with, so it must end."""
        for session in list(self.sessions(account.name)):
            session.finish()

    def finish(self) -> None:
        for session in list(self.connections):
            session.finish()
