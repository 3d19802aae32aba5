"""One connection's reports: from the broker, through the sequencer, to an acknowledgement."""

import asyncio
from collections import deque
from collections.abc import Callable
from functools import partial

from msgspec.structs import replace

from gateway.base.mqtt_client import Delivery, LinkLost
from gateway.base.topics import token_asked
from gateway.core.inputs import Report
from gateway.engine.sequencer import Source
from gateway.engine.thread import SequencerThread
from gateway.net.context import PortContext
from gateway.queue.bridge.broker import WINDOW
from gateway.queue.bridge.passwords import Check
from gateway.queue.reply_queue import ReplyQueue

_MAX_HELD = 5 * WINDOW
_REPORTS_BETWEEN_YIELDS = 50  # so that the feed is not kept off the event loop


class Intake:
    def __init__(
        self,
        queue: ReplyQueue,
        topic: str,
        context: PortContext,
        sequencer: SequencerThread,
        on_stored: Callable[[Report], None],
        on_asked: Callable[[bytes], None] | None = None,
    ) -> None:
        self._account = queue.account
        self.topic = topic
        self._sequencer = sequencer
        self._metrics = context.metrics
        self._limits = context.settings.limits
        self._queue = queue
        self._on_stored = on_stored
        self._on_asked = on_asked  # for the time
        self._source = Source()
        self._held: deque[Delivery] = deque()
        self._overflowed = False
        self._undecided = 0
        self._failure: Exception | None = None
        self._changed = asyncio.Event()

    def take(self, delivery: Delivery) -> None:
        if len(self._held) < _MAX_HELD and not self._overflowed:
            self._held.append(delivery)
        elif delivery.qos:
            # The broker ignores our window. It keeps this one and all behind it, unacknowledged.
            self._overflowed = True
        else:
            self._metrics.refuse("reports_dropped", user=self._account, reports=1)
        self._changed.set()

    async def run(self, check: Check) -> None:
        """Submit each report in order. Raises `LinkLost` to have the broker send the rest again."""
        taken = 0
        while self._failure is None:
            if self._held:
                await self._submit(self._held.popleft(), check)
                taken += 1
                if taken % _REPORTS_BETWEEN_YIELDS == 0:
                    await asyncio.sleep(0)
            elif self._overflowed and not self._undecided:
                raise LinkLost("the broker sent more than it was asked to")
            else:
                await self._next_change()
        self._metrics.refuse("not_stored", user=self._account, error=str(self._failure))
        raise LinkLost(f"a report was not stored, because {self._failure}")

    async def settled(self) -> None:
        """Return once every report that was submitted is acknowledged, or has failed."""
        while self._undecided:
            await self._next_change()

    async def _next_change(self) -> None:
        self._changed.clear()
        await self._changed.wait()

    async def _submit(self, delivery: Delivery, check: Check) -> None:
        if delivery.retained or delivery.topic != self.topic:
            # A retained report comes with each subscription, and in time would be decided anew.
            self._metrics.refuse("retained" if delivery.retained else "topic", user=self._account)
            await self.settled()  # acknowledgements keep their order (MQTT-4.6.0-2)
            delivery.connection.acknowledge(delivery)
            return
        if self._on_asked and (token := token_asked(delivery.payload)):
            await self.settled()
            delivery.connection.acknowledge(delivery)
            self._on_asked(token)
            return
        report = replace(await check.report(delivery.payload), redelivered=delivery.dup)
        if report.oversize:
            self._metrics.refuse("payload_size", user=self._account, size=len(delivery.payload))
        await self._room()
        self._undecided += 1
        self._queue.undecided += 1
        self._sequencer.submit(report, partial(self._decided, delivery, report), self._source)

    async def _room(self) -> None:
        queue, limit = self._queue, self._limits.replies_waiting
        if queue.depth + queue.undecided >= limit:
            self._metrics.refuse("replies_waiting", user=self._account, depth=queue.depth)
            while queue.depth + queue.undecided >= limit:
                queue.changed.clear()
                await queue.changed.wait()
        if not self._sequencer.has_room:
            self._metrics.refusals.labels("reports_waiting").inc()
            while not self._sequencer.has_room:
                room = asyncio.Event()
                self._sequencer.when_room(room.set)
                await room.wait()

    def _decided(self, delivery: Delivery, report: Report, error: Exception | None) -> None:
        self._undecided -= 1
        self._queue.undecided -= 1
        self._queue.changed.set()
        self._changed.set()
        if error is None:
            delivery.connection.acknowledge(delivery)
            self._on_stored(report)
        elif self._failure is None:
            self._failure = error
