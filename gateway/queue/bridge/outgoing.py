"""One connection's replies and receipts, on their way to the broker."""

import asyncio
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from itertools import takewhile

import structlog

from feedhandler.support.backoff import backoff
from gateway.base.mqtt_client import ANSWER_SECONDS, LinkLost, MqttConnection
from gateway.base.topics import CONNECTED, STORED, time_line, topics_of
from gateway.core.inputs import Report
from gateway.net.context import PortContext
from gateway.queue.reply_queue import ReplyCursor, ReplyQueue
from protocol.ctci.envelope import find_sequence
from protocol.iso15022 import find_reference

log = structlog.get_logger()

_REPLIES_AT_ONCE = 200
_MAX_RECEIPTS = 2000  # past it the oldest is forgotten, and its dealer sends again
_FIRST_PAUSE_SECONDS = 0.05
_LONGEST_PAUSE_SECONDS = 1

# PUBACK's reason codes (MQTT 5.0, 3.4.2.1).
_TAKEN = 0x00  # and not 0x10, "no matching subscribers": then the broker has thrown it away
_FIRST_REFUSAL = 0x80


def _find_trailer(payload: bytes) -> str | None:
    sequence = find_sequence(payload)
    return f"{sequence:04d}" if sequence else None


class Outgoing:
    """A receipt never outlives its connection: the replies before it may have died with that."""

    def __init__(
        self, queue: ReplyQueue, context: PortContext, refused: set[str], *, trace: bool
    ) -> None:
        """`refused` is kept up to date with the topics whose last message the broker refused.

        It outlasts the connection, which Mosquitto 2.0.11 closes after each refusal.
        """
        self._topics = topics_of(queue.account, trace=trace)
        self._find_reference = _find_trailer if trace else find_reference
        self._queue = queue
        self._metrics = context.metrics
        self._receipts: deque[bytes] = deque(maxlen=_MAX_RECEIPTS)
        self._changed = asyncio.Event()
        self._dealer_heard = asyncio.Event()
        self._unreadable = False
        self._refused = refused
        self._now = context.now
        self._day_told: date | None = None

    def stored(self, report: Report) -> None:
        if reference := self._find_reference(report.payload):
            self._receipts.append(STORED + reference.encode())
        if self._day_told and self._day_told != self._now().date():
            self.tell_time()
        self._changed.set()
        self._dealer_heard.set()

    def tell_time(self, token: bytes = b"") -> None:
        now = self._now()
        self._day_told = now.date()
        self._receipts.append(time_line(now, token))
        self._changed.set()
        self._dealer_heard.set()

    async def run(self, connection: MqttConnection) -> None:
        """Raises `LinkLost`."""
        cursor = ReplyCursor(self._queue, self._changed.set, self._cannot_read)
        try:
            await self._publish(connection, self._topics.receipts, [CONNECTED])
            while not self._unreadable:
                self._changed.clear()
                replies: list[tuple[int, bytes]] = []
                while len(replies) < _REPLIES_AT_ONCE and (reply := cursor.take()):
                    replies.append(reply)
                receipts = []
                if cursor.is_level:  # so each of these reports' replies is in hand, or has gone
                    receipts = list(self._receipts)
                    self._receipts.clear()
                await self._hand_over(connection, replies)
                if receipts:
                    await self._publish(connection, self._topics.receipts, [b"\n".join(receipts)])
                if not replies:
                    await self._changed.wait()
            raise LinkLost("the reply queue cannot be read")
        finally:
            cursor.close()

    def _cannot_read(self) -> None:
        self._unreadable = True
        self._changed.set()

    async def _hand_over(
        self, connection: MqttConnection, replies: list[tuple[int, bytes]]
    ) -> None:
        """Return once the broker has taken them all for a subscriber.

        Until it takes one, only the first is offered, or a dealer who subscribed midway would get
        the later ones first.
        """
        retries, count = 0, 1
        while replies:
            self._dealer_heard.clear()
            payloads = [payload for _, payload in replies[:count]]
            taken = await self._publish(connection, self._topics.replies, payloads)
            if taken:
                self._queue.consume([position for position, _ in replies[:taken]])
                replies = replies[taken:]
            count = len(replies) if taken == len(payloads) else 1
            if not taken:
                pause = backoff(_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS, retries)
                with suppress(TimeoutError):
                    async with asyncio.timeout(pause):
                        await self._dealer_heard.wait()
                retries += 1

    async def _publish(
        self, connection: MqttConnection, topic: str, payloads: Sequence[bytes]
    ) -> int:
        """Return how many were taken before the first that was not."""
        answers = [connection.publish(topic, payload) for payload in payloads]
        if (await asyncio.wait(answers, timeout=ANSWER_SECONDS))[1]:
            raise LinkLost("the broker does not answer")
        codes = [answer.result() for answer in answers]
        refusal = next((code for code in codes if code and code >= _FIRST_REFUSAL), None)
        if refusal:
            self._metrics.refusals.labels("broker_refused").inc()
            if topic not in self._refused:
                log.error(
                    "the broker refuses a topic",
                    topic=topic,
                    code=hex(refusal),
                    cure="let bridge.user write to it in the access list; replies wait meanwhile",
                )
            self._refused.add(topic)
        if None in codes:
            raise LinkLost("the connection was lost")
        if not refusal and topic in self._refused:
            self._refused.remove(topic)
            log.info("the broker takes a topic again", topic=topic)
        return len(list(takewhile(lambda code: code == _TAKEN, codes)))
