"""Keeps each bridged account connected, for as long as the site is active."""

import asyncio
import time
from collections import defaultdict
from contextlib import AsyncExitStack, suppress
from itertools import chain

import structlog
from paho.mqtt.subscribeoptions import SubscribeOptions

from feedhandler.support.backoff import backoff
from gateway.base.errors import GatewayError
from gateway.base.mqtt_client import (
    CertificateRefused,
    LinkLost,
    LoginRefused,
    MqttConnection,
    Untrusted,
)
from gateway.base.topics import topics_of
from gateway.core.reference import Account, Role
from gateway.net.listener import SHUTDOWN_SECONDS
from gateway.queue.bridge.broker import Broker
from gateway.queue.bridge.intake import Intake
from gateway.queue.bridge.outgoing import Outgoing
from gateway.queue.bridge.passwords import HeaderCheck
from gateway.queue.session import ROLES, QueueEndpoint

log = structlog.get_logger()

_FIRST_RETRY_SECONDS = 0.1
_LONGEST_RETRY_SECONDS = 5
_STEADY_SECONDS = 10
_CURES: dict[type[Exception], str] = {
    LoginRefused: "check bridge.user and bridge.password_file against the broker's passwords",
    CertificateRefused: "give one that the broker trusts as bridge.certificate",
    Untrusted: "check bridge.host, and give the broker's authority as bridge.ca",
}


class Bridge:
    def __init__(self, broker: Broker, queue: QueueEndpoint, accounts: dict[str, Account]) -> None:
        self._broker = broker
        self._context = context = queue.port
        self._sequencer = queue.sequencer
        self._queues = queue.queues
        self._accounts = {name: accounts.get(name) for name in context.settings.bridge.accounts}
        self._running = False
        # An account's task, and any before it that are winding up.
        self._sessions: dict[str, set[asyncio.Task[None]]] = defaultdict(set)
        self._connected: set[str] = set()
        self._refused: dict[str, set[str]] = defaultdict(set)  # each account's topics
        # Connecting takes one of the loop's few threads, and a dead host must not have them all.
        self._connecting = asyncio.Lock()
        meaning = "1 while the broker carries every bridged account's reports and replies"
        context.metrics.gauge("rtrs_bridge_connected", meaning).set_function(self.is_whole)
        context.site_status.watch(self._restart_all)

    def start(self) -> None:
        self._running = True
        self._restart_all()

    async def stop(self) -> None:
        """Acknowledge the reports in hand, and leave the rest with the broker."""
        self._running = False
        self._restart_all()
        await asyncio.gather(*chain(*self._sessions.values()), return_exceptions=True)

    def account_changed(self, account: Account) -> None:
        if account.name in self._accounts:
            self._accounts[account.name] = account
            self._restart(account.name)

    def is_whole(self) -> bool:
        wanted = (name for name, one in self._accounts.items() if not (one and one.disabled))
        carried = (name in self._connected and not self._refused[name] for name in wanted)
        return self._context.site_status.active and all(carried)

    def _restart_all(self) -> None:
        for name in self._accounts:
            self._restart(name)

    def _restart(self, name: str) -> None:
        before, account = set(self._sessions[name]), self._accounts[name]
        for task in before:
            if not task.cancelling():
                task.cancel()
        if not (self._running and self._context.site_status.active):
            return
        if account is None or account.role not in ROLES:
            log.warning("a bridged account is no participant, bureau or firm: add it", user=name)
        elif not account.disabled:
            task = asyncio.create_task(
                self._keep_connected(name, account.role is Role.FIRM, before)
            )
            self._sessions[name].add(task)
            task.add_done_callback(self._sessions[name].discard)

    async def _keep_connected(
        self, name: str, trace: bool, before: set[asyncio.Task[None]]
    ) -> None:
        if before:
            await asyncio.wait(before)
        context, retries, told = self._context, 0, None
        limits, topic = context.settings.limits, topics_of(name, trace=trace).reports
        check = None if trace else HeaderCheck(name, context.logins, limits.payload_bytes)
        while True:
            connected_at = None
            try:
                async with AsyncExitStack() as stack:
                    queue = self._queues.of(name)
                    outgoing = Outgoing(queue, context, self._refused[name], trace=trace)
                    intake = Intake(
                        topic, queue, outgoing, check, self._sequencer, context.metrics, limits
                    )
                    connection = await self._connect(name, intake, stack)
                    connected_at, told = time.monotonic(), None
                    log.info("bridge connected", user=name, broker=self._broker.address)
                    self._connected.add(name)
                    stack.callback(self._connected.discard, name)
                    await _carry(connection, intake, outgoing)
            except (LinkLost, GatewayError) as error:
                if str(error) != told:
                    told = str(error)
                    log.warning(
                        "no link to the broker",
                        user=name,
                        broker=self._broker.address,
                        error=told,
                        cure=_CURES.get(type(error)),
                    )
            except Exception:
                log.exception("the bridge failed, and will connect again", user=name)
            if connected_at and time.monotonic() - connected_at >= _STEADY_SECONDS:
                retries = 0
            await asyncio.sleep(backoff(_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS, retries))
            retries += 1

    async def _connect(self, name: str, intake: Intake, stack: AsyncExitStack) -> MqttConnection:
        async with self._connecting:
            connection = await self._broker.connection(name, intake.take)
            await stack.enter_async_context(connection.opened())
        topic = intake.topic
        # Each time: the broker may have lost the session.
        if await connection.subscribe([(topic, SubscribeOptions(qos=1))]) != [1]:
            raise LinkLost(f"the broker does not grant {topic} at QoS 1: check its access list")
        return connection


async def _carry(connection: MqttConnection, intake: Intake, outgoing: Outgoing) -> None:
    """Ends only by raising."""

    async def watch() -> None:
        await connection.lost.wait()
        raise LinkLost("the connection was lost")

    work = (intake.run(), outgoing.run(connection), watch())
    tasks = [asyncio.create_task(one) for one in work]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        with suppress(TimeoutError):
            async with asyncio.timeout(SHUTDOWN_SECONDS):
                await intake.settled()
