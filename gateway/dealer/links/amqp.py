"""An AMQP 1.0 connection to a firm's queue manager, with one queue each way.

Proton speaks the protocol, and does no I/O here. The socket and TLS are asyncio's, so that a
broker's certificate is checked by the same code as a gateway's.
"""

import asyncio
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from datetime import datetime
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
from gateway.dealer.links.base import Event, NotTaken, PasswordRefused, Reply, Stored, Unanswered

IDLE_SECONDS = 30  # of silence, after which the broker counts as gone. It is asked for heartbeats

_CREDIT = 500  # replies that are taken and not yet settled
_GOODBYE_SECONDS = 1
_READ_BYTES = 256 * 1024
_REFUSALS = {
    proton.Delivery.REJECTED: "rejected",
    proton.Delivery.RELEASED: "released",
    proton.Delivery.MODIFIED: "released",
}
# The errors that another try will not mend (AMQP 1.0, part 2, sections 2.8.15 and 2.8.18).
_LASTING = (
    *("amqp:not-found", "amqp:unauthorized-access", "amqp:not-allowed", "amqp:invalid-field"),
    *("amqp:not-implemented", "amqp:resource-deleted", "amqp:link:message-size-exceeded"),
)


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
        self._refusal: GatewayError | None = None  # raised once the other puts are answered
        self._last_tag = 0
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

    def _queue_of(self, link: proton.Link) -> str:
        return self._broker.send_to if link.is_sender else self._broker.replies_from

    def send(self, report_id: int, payload: bytes) -> None:
        """IBM MQ refuses annotations and a UUID for an id, and takes only a string as text."""
        body = payload.decode() if payload.isascii() else payload
        message = proton.Message(body=body, address=self._broker.send_to, durable=True)
        self._last_tag += 1
        tag = str(self._last_tag)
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
        if self._failure:
            # The last few may never have left Proton, for want of credit. They are in no doubt.
            for number in range(self._last_tag - self._sender.queued, self._last_tag):
                if put := self._puts.pop(str(number + 1), None):
                    self._events.append(NotTaken(put[0]))
        events, self._events = self._events, []
        if not events:
            if self._refusal and (self._failure or not self._puts):
                raise self._refusal
            if self._failure:
                raise self._failure
            now = monotonic()
            if now - next(iter(self._puts.values()), (0, now))[1] >= IDLE_SECONDS:
                self._fail(Unanswered("the broker confirms no report, and may be short of room"))
        return events

    async def attached(self) -> None:
        """Wait until both queues are open, and the broker will take a report."""
        while not (self._failure or all(map(_is_ready, self._links))):
            await self._wait(None)
        if self._failure:
            raise self._failure
        if self._receiver in self._links:
            self._receiver.flow(_CREDIT)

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
        while (
            not (self._failure or self._writer.is_closing())
            and (size := self._transport.pending()) > 0
        ):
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
        state = put.remote_state
        if put.tag not in self._puts:
            return
        if state == proton.Delivery.ACCEPTED:
            self._events.append(Stored(self._puts.pop(put.tag)[0]))
        elif state in _REFUSALS:
            self._events.append(NotTaken(self._puts.pop(put.tag)[0]))
            cause = f" ({_cause(put.remote.condition)})" if put.remote.condition else ""
            self._refusal = self._refusal or GatewayError(
                f"The broker {self._broker.address} {_REFUSALS[state]} a report{cause}, which "
                f"stays in the spool: check that {self._broker.send_to} is a queue that has room "
                "and allows puts, and then send again."
            )
        elif put.settled:
            self._fail(LinkLost("the broker did not say whether it took a report"))
        else:
            return
        put.settle()

    def _take_reply(self, taken: proton.Delivery) -> None:
        if taken.aborted:
            taken.settle()
            self._receiver.flow(1)
        elif taken.readable and not taken.partial:
            encoded = self._receiver.recv(taken.pending) or b""
            self._receiver.advance()
            payload, is_first = _read(encoded)
            self._events.append(Reply(payload, taken, not is_first))

    def _closed(
        self, condition: proton.Condition | None, link: proton.Link | None = None
    ) -> Exception:
        """Sort the end of a connection, session or link by who must act."""
        broker, name = self._broker, condition.name if condition else ""
        if self._transport.sasl().outcome == proton.SASL.AUTH:
            who = broker.name or "by certificate"
            return PasswordRefused(
                f"The broker {broker.address} refused the login {who}: check the name in the "
                "--amqp address, and its password."
            )
        if condition is None:
            return LinkLost("the connection was lost")
        cause = _cause(condition)
        if "local-idle-timeout" in cause:
            return LinkLost(f"no heartbeat for {IDLE_SECONDS} seconds")
        if name not in _LASTING:
            return LinkLost(cause)
        if link is None:
            return GatewayError(
                f"The broker {broker.address} refused the link ({cause}): check the names of "
                f"{' and '.join(map(self._queue_of, self._links))}, and the login's rights."
            )
        option = "--send-to" if link.is_sender else "--replies-from"
        return GatewayError(
            f"The broker {broker.address} will not open {self._queue_of(link)} ({cause}): check "
            f"{option}, and that the queue exists and the login may use it."
        )


def _cause(condition: proton.Condition) -> str:
    return " ".join(str(condition.description or condition.name).split())


def _read(encoded: bytes) -> tuple[bytes, bool]:
    """Return its body, and whether the broker says that nobody has had it before.

    A message that is neither text nor bytes is kept whole, so that it holds up no other.
    """
    message = proton.Message()
    with suppress(proton.ProtonException, UnicodeError):
        message.decode(encoded)
        if isinstance(body := message.body, str):
            return body.encode(), message.first_acquirer
        if isinstance(body, bytes | memoryview):
            return bytes(body), message.first_acquirer
    return encoded, False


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
