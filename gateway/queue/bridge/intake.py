"""One connection's reports: from the broker, through the sequencer, to an acknowledgement."""

import asyncio
from collections import deque
from functools import partial

from attrs import Factory, define
from msgspec.structs import replace

from gateway.base.metrics import Metrics
from gateway.base.mqtt_client import Delivery, LinkLost
from gateway.base.topics import token_asked
from gateway.core.inputs import Report
from gateway.engine.payloads import make_ctci_report
from gateway.engine.process import SequencerProcess
from gateway.engine.sequencer import Source
from gateway.queue.bridge.broker import WINDOW
from gateway.queue.bridge.outgoing import Outgoing
from gateway.queue.bridge.passwords import HeaderCheck
from gateway.queue.reply_queue import ReplyQueue
from gateway.site.settings import Limits

_MAX_HELD = 5 * WINDOW
_REPORTS_BETWEEN_YIELDS = 50  # so that the feed is not kept off the event loop


@define
class Intake:
    topic: str
    _queue: ReplyQueue
    _outgoing: Outgoing
    # None for a firm: CTCI has no password, so only the broker's access list vouches for it.
    _check: HeaderCheck | None
    _sequencer: SequencerProcess
    _metrics: Metrics
    _limits: Limits
    _source: Source = Factory(Source)
    _held: deque[Delivery] = Factory(deque)
    _overflowed: bool = False
    _undecided: int = 0
    _failure: Exception | None = None
    _changed: asyncio.Event = Factory(asyncio.Event)

    def take(self, delivery: Delivery) -> None:
        if len(self._held) < _MAX_HELD and not self._overflowed:
            self._held.append(delivery)
        elif delivery.qos:
            # The broker ignores our window. It keeps this one and all behind it, unacknowledged.
            self._overflowed = True
        else:
            self._refuse("reports_dropped", reports=1)
        self._changed.set()

    async def run(self) -> None:
        """Submit each report in order. Raises `LinkLost` to have the broker send the rest again."""
        taken = 0
        while self._failure is None:
            if self._held:
                await self._submit(self._held.popleft())
                taken += 1
                if taken % _REPORTS_BETWEEN_YIELDS == 0:
                    await asyncio.sleep(0)
            elif self._overflowed and not self._undecided:
                raise LinkLost("the broker sent more than it was asked to")
            else:
                await self._next_change()
        self._refuse("not_stored", error=str(self._failure))
        raise LinkLost(f"a report was not stored, because {self._failure}")

    async def settled(self) -> None:
        """Return once every report that was submitted is acknowledged, or has failed."""
        while self._undecided:
            await self._next_change()

    def _refuse(self, reason: str, **details: object) -> None:
        self._metrics.refuse(reason, user=self._queue.account, **details)

    async def _next_change(self) -> None:
        self._changed.clear()
        await self._changed.wait()

    async def _submit(self, delivery: Delivery) -> None:
        if delivery.retained or delivery.topic != self.topic:
            # A retained report comes with each subscription, and in time would be decided anew.
            self._refuse("retained" if delivery.retained else "topic")
            await self.settled()  # acknowledgements keep their order (MQTT-4.6.0-2)
            delivery.connection.acknowledge(delivery)
            return
        if self._check is None and (token := token_asked(delivery.payload)):
            await self.settled()
            delivery.connection.acknowledge(delivery)
            self._outgoing.tell_time(token)
            return
        if self._check:
            report = await self._check.report(delivery.payload)
        else:
            most = self._limits.ctci_characters
            report = make_ctci_report(self._queue.account, b"", delivery.payload, most)
        report = replace(report, redelivered=delivery.dup)
        if report.oversize:
            self._refuse("payload_size", size=len(delivery.payload))
        await self._room()
        self._undecided += 1
        self._queue.undecided += 1
        self._sequencer.submit(report, partial(self._decided, delivery, report), self._source)

    async def _room(self) -> None:
        queue, limit = self._queue, self._limits.replies_waiting
        if queue.depth + queue.undecided >= limit:
            self._refuse("replies_waiting", depth=queue.depth)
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
            self._outgoing.stored(report)
        elif self._failure is None:
            self._failure = error
