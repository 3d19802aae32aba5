"""An AMQP 1.0 connection to a firm's queue manager, with one queue each way.

Proton speaks the protocol, and does no I/O here. The socket and TLS are asyncio's, so that a
broker's certificate is checked by the same code as a gateway's.
"""

import asyncio
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from datetime import datetime
from itertools import count
from time import monotonic
from uuid import uuid4

import proton

from feedhandler.transport.connection import (
    certificate_refusal,
    certificate_wanted,
    client_context,
)
from gateway.base.errors import GatewayError
from gateway.base.mqtt_client import ANSWER_SECONDS, LinkLost
from gateway.dealer.links.amqp_login import Broker
from gateway.dealer.links.base import Event, Reply, Stored, Unanswered

IDLE_SECONDS = 30  # of silence, after which the broker counts as gone. It is asked for heartbeats

_CREDIT = 500  # replies that are taken and not yet settled
_GOODBYE_SECONDS = 1
_READ_BYTES = 256 * 1024
_PASSING = ("amqp:connection:", "amqp:internal-error", "amqp:link:detach-forced", "proton:")


class AmqpLink:
    is_brokered = False
    site_time: datetime | None = None

    def __init__(
        self,
        broker: Broker,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        sends: bool,
        receives: bool,
    ) -> None:
        self._broker, self._reader, self._writer = broker, reader, writer
        self._events: list[Event] = []  # bounded by the window and the credit
        self._changed = asyncio.Event()
        self._failure: Exception | None = None
        self._numbers = count(1)
        self._puts: dict[str, tuple[int, float]] = {}  # the report and time by tag, oldest first

        self._collector = proton.Collector()
        self._connection = connection = proton.Connection()
        connection.collect(self._collector)
        # IBM MQ takes it as a client identifier, and would cut off another that has the same.
        connection.container = f"rtrs_{uuid4().hex}"
        connection.hostname = broker.address.host
        self._transport = transport = proton.Transport()
        transport.idle_timeout = IDLE_SECONDS
        sasl = transport.sasl()
        sasl.allow_insecure_mechs = True  # Proton cannot see our TLS
        sasl.allowed_mechs("PLAIN" if broker.name else "EXTERNAL ANONYMOUS")
        if broker.name:
            connection.user, connection.password = broker.name, broker.password
        transport.bind(connection)
        connection.open()
        session = connection.session()
        session.open()
        self._sender, self._receiver = session.sender("reports"), session.receiver("replies")
        self._links = [self._sender] * sends + [self._receiver] * receives
        for link in self._links:
            terminus = link.target if link.is_sender else link.source
            terminus.address = self._queue_of(link)
            # Without this, IBM MQ takes the address for a topic.
            terminus.capabilities.put_object(proton.symbol("queue"))
            link.snd_settle_mode = proton.Link.SND_UNSETTLED
            link.open()
        self._receiver.flow(_CREDIT * receives)

    def _queue_of(self, link: proton.Link) -> str:
        return self._broker.send_to if link.is_sender else self._broker.replies_from

    def send(self, report_id: int, payload: bytes) -> None:
        """It has no annotations and no UUID for an id, both of which IBM MQ refuses."""
        message = proton.Message(body=payload, inferred=True, durable=True)
        tag = str(next(self._numbers))
        self._puts[tag] = report_id, monotonic()
        self._sender.delivery(tag)
        self._sender.stream(message.encode())
        self._sender.advance()

    def ask_time(self) -> None:
        """A queue manager cannot tell it."""

    def expect_no_receipt(self, report_id: int) -> None:
        """The broker answers each put, whatever comes after it."""

    def acknowledge(self, reply: Reply) -> None:
        taken = reply.handle
        taken.update(proton.Delivery.ACCEPTED)
        taken.settle()
        self._receiver.flow(1)

    def wake(self) -> None:
        self._changed.set()

    async def events(self, wait_seconds: float) -> list[Event]:
        self._flush()
        if not (self._events or self._failure):
            await self._wait(wait_seconds)
        events, self._events = self._events, []
        if not events:
            if self._failure:
                raise self._failure
            now = monotonic()
            if now - next(iter(self._puts.values()), (0, now))[1] >= IDLE_SECONDS:
                raise Unanswered("the broker does not confirm reports, and may be short of room")
        return events

    async def attached(self) -> None:
        """Wait until both queues are open, and the broker will take a report."""
        while not (self._failure or all(map(_is_ready, self._links))):
            await self._wait(None)
        if self._failure:
            raise self._failure

    async def close(self) -> None:
        """Wait for the broker's own Close, which says that it has had our settlements."""
        self._connection.close()
        self._flush()
        with suppress(TimeoutError):
            async with asyncio.timeout(_GOODBYE_SECONDS):
                while not self._failure:
                    await self._wait(None)

    async def read(self) -> None:
        """Feed Proton, and keep its heartbeats going, until the connection ends."""
        transport = self._transport
        try:
            while not self._failure:
                self._flush()
                now = monotonic()
                due = transport.tick(now) or now + IDLE_SECONDS
                self._handle_events()
                self._flush()
                with suppress(TimeoutError):
                    async with asyncio.timeout(due - now):
                        data = await self._reader.read(_READ_BYTES)
                    if not data:
                        raise ConnectionResetError
                    while data and (room := transport.capacity()) > 0:
                        transport.push(data[:room])
                        data = data[room:]
                    self._handle_events()
        except OSError as error:
            self._fail(_fault(self._broker, error))
        except Exception as error:  # for `events` to raise
            self._fail(error)

    async def _wait(self, seconds: float | None) -> None:
        self._changed.clear()
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._changed.wait()

    def _flush(self) -> None:
        while (size := self._transport.pending()) > 0 and not self._writer.is_closing():
            data = self._transport.peek(size)
            self._writer.write(data)
            self._transport.pop(len(data))

    def _fail(self, failure: Exception) -> None:
        self._failure = self._failure or failure
        self._changed.set()

    def _handle_events(self) -> None:
        while event := self._collector.peek():
            match event.type:
                case proton.Event.DELIVERY if event.link.is_sender:
                    self._take_outcome(event.delivery)
                case proton.Event.DELIVERY:
                    self._take_reply(event.delivery)
                case proton.Event.LINK_REMOTE_CLOSE | proton.Event.LINK_REMOTE_DETACH:
                    self._fail(self._closed(event.link.remote_condition, event.link))
                case proton.Event.SESSION_REMOTE_CLOSE:
                    self._fail(self._closed(event.session.remote_condition))
                case proton.Event.CONNECTION_REMOTE_CLOSE:
                    self._fail(self._closed(self._connection.remote_condition))
                case proton.Event.TRANSPORT_ERROR:
                    self._fail(self._closed(self._transport.condition))
            self._collector.pop()
            self._changed.set()

    def _take_outcome(self, put: proton.Delivery) -> None:
        if put.tag not in self._puts or not (put.settled or put.remote_state):
            return
        report_id, _ = self._puts.pop(put.tag)
        if put.remote_state == proton.Delivery.ACCEPTED:
            self._events.append(Stored(report_id))
        else:
            self._fail(LinkLost(f"the broker did not take a report: {put.remote_state}"))
        put.settle()

    def _take_reply(self, taken: proton.Delivery) -> None:
        if not taken.readable or taken.partial:
            return
        message = proton.Message()
        message.decode(self._receiver.recv(taken.pending))
        self._receiver.advance()
        body = message.body
        payload = body.encode() if isinstance(body, str) else bytes(body)
        self._events.append(Reply(payload, taken))

    def _closed(
        self, condition: proton.Condition | None, link: proton.Link | None = None
    ) -> Exception:
        if condition is None:
            return LinkLost("the broker closed the connection")
        cause = " ".join(str(condition.description or condition.name).split())
        if condition.name.startswith(_PASSING):
            return LinkLost(cause)
        return GatewayError(f"The broker {self._broker.address} refused the link ({cause}).")


def _is_ready(link: proton.Link) -> bool:
    return bool(link.credit if link.is_sender else link.remote_source.address)


def _fault(broker: Broker, error: OSError) -> Exception:
    host = broker.address.host
    if isinstance(error, ssl.SSLCertVerificationError):
        return GatewayError(
            f"The certificate of {host} is not trusted for that name ({error.verify_message}): "
            "check the --amqp address, and give the broker's authority with --ca."
        )
    if refusal := certificate_refusal(error):
        return GatewayError(certificate_wanted(host, refusal))
    return LinkLost(error.strerror or "the connection was lost")


@asynccontextmanager
async def connect(broker: Broker, sends: bool, receives: bool) -> AsyncIterator[AmqpLink]:
    context = client_context(broker.ca, broker.certificate, broker.key)
    try:
        async with asyncio.timeout(ANSWER_SECONDS):
            reader, writer = await asyncio.open_connection(*broker.address, ssl=context)
    except TimeoutError:
        raise LinkLost("no answer in time") from None
    except OSError as error:
        raise _fault(broker, error) from None
    link = AmqpLink(broker, reader, writer, sends, receives)
    reading = asyncio.create_task(link.read())
    try:
        try:
            async with asyncio.timeout(ANSWER_SECONDS):
                await link.attached()
        except TimeoutError:
            raise LinkLost("the broker does not open the queues") from None
        yield link
    finally:
        try:
            await link.close()
        finally:
            reading.cancel()
            writer.transport.abort()
