"""One aiomqtt connection that loses nothing. Only this module touches aiomqtt's private parts.

As it comes, aiomqtt acknowledges a message on arrival, drops one when its queue is full, and hides
the code with which a broker refuses a publish. It has no settings for these, so we reach the paho
client inside it. Its version is pinned, and its tests guard what we use.
"""

import asyncio
import logging
import socket
import ssl
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any, NamedTuple

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from feedhandler.transport.connection import certificate_refusal

ANSWER_SECONDS = 10

_GOODBYE_SECONDS = 1
_PACKETS_AFTER_A_RESET = 100  # one may say why; any beyond are unacknowledged, and come again
_LOGIN_REFUSED = (4, 5, 134, 135)  # as MQTT 3.1.1 numbers them, and as MQTT 5 and paho do
_SILENT = logging.Logger("mqtt", logging.CRITICAL)  # each failure is raised, and told by the caller


class LinkLost(Exception):
    """The connection failed in a way that another attempt may mend."""


class LoginRefused(LinkLost):
    pass


class Untrusted(LinkLost):
    """The server's certificate is not from the authority, or not for that name."""


class CertificateRefused(LinkLost):
    """The server wants a client certificate, or another one."""


class Delivery(NamedTuple):
    topic: str
    payload: bytes
    retained: bool
    qos: int
    packet_id: int
    connection: "MqttConnection"
    dup: bool = False


class _Client(aiomqtt.Client):
    """Hands each event over as it is read, so there is no queue to overflow."""

    def __init__(self, owner: "MqttConnection", host: str, port: int, **options: Any) -> None:
        super().__init__(host, port, **options)
        self._owner = owner
        self.paho = self._client
        self.paho.manual_ack_set(True)
        self.paho.disable_logger()
        self._disconnected.add_done_callback(self._note_end)

    def _note_end(self, ended: asyncio.Future[None]) -> None:
        if not ended.cancelled():
            ended.exception()  # or the loop would log it
        self.close_socket()

    def close_socket(self) -> None:
        self.paho._sock_close()

    def _on_message(self, client: Any, userdata: Any, message: Any) -> None:
        fields = (message.topic, message.payload, bool(message.retain), message.qos, message.mid)
        self._owner.on_delivery(Delivery(*fields, self._owner, bool(message.dup)))

    def _on_publish(
        self, client: Any, userdata: Any, mid: int, reason_code: Any, properties: Any
    ) -> None:
        self._owner.answered(mid, reason_code.value)

    def _on_socket_close(self, client: Any, userdata: Any, sock: Any) -> None:
        super()._on_socket_close(client, userdata, sock)
        self._owner.ended()
        # aiomqtt would leave these to time out.
        calls: list[asyncio.Future[Any]] = [self._connected, *self._pending_subscribes.values()]
        for waiting in calls:
            if not waiting.done():
                waiting.set_exception(aiomqtt.MqttError("the connection was closed"))
                waiting.exception()

    def _on_socket_open(self, client: Any, userdata: Any, sock: Any) -> None:
        def read() -> None:
            client.loop_read()
            while sock.fileno() >= 0 and sock.pending():
                client.loop_read()
            # After a reset, uvloop calls a reader only once more, and paho reads one packet a call.
            if sock.fileno() >= 0 and sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                for _ in range(_PACKETS_AFTER_A_RESET):
                    client.loop_read()
                self.close_socket()

        super()._on_socket_open(client, userdata, sock)
        self._watch(self._loop.add_reader, sock, read)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        self._watch(self._loop.add_writer, sock, client.loop_write)

    def _watch(self, add: Callable[..., None], sock: Any, work: Callable[[], None]) -> None:
        def ready() -> None:
            try:
                work()
            except Exception as error:
                self.close_socket()
                if not isinstance(error, OSError):
                    raise

        def start() -> None:
            # aiomqtt would watch a descriptor that has closed meanwhile, and may be another's now.
            if sock.fileno() >= 0:
                try:
                    add(sock.fileno(), ready)
                except RuntimeError:  # uvloop has seen a reset
                    self.close_socket()

        self._loop.call_soon_threadsafe(start)


class MqttConnection:
    """It is never reconnected, so no packet id outlives the connection that it came on."""

    def __init__(
        self,
        host: str,
        port: int,
        on_delivery: Callable[[Delivery], None],
        tls_context: ssl.SSLContext,
        **options: Any,
    ) -> None:
        """The context becomes ours. `options` are aiomqtt's. Deliveries may precede `opened`."""
        self.on_delivery = on_delivery
        self.lost = asyncio.Event()
        self._answers: dict[int, asyncio.Future[int | None]] = {}
        self._refusal: str | None = None
        self._watch_for_refusal(tls_context)
        self._client = _Client(
            self,
            host,
            port,
            tls_context=tls_context,
            logger=_SILENT,
            timeout=ANSWER_SECONDS,
            max_inflight_messages=0,  # callers keep their own windows
            # A report follows the acknowledgement of a reply, and must not wait behind it.
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            **options,
        )

    def _watch_for_refusal(self, context: ssl.SSLContext) -> None:
        """TLS 1.3 refuses our certificate at the first read, and paho drops that error."""
        owner = self

        class Watched(ssl.SSLSocket):
            def recv(self, *arguments: Any, **named: Any) -> bytes:
                try:
                    return super().recv(*arguments, **named)
                except ssl.SSLError as error:
                    owner._refusal = owner._refusal or certificate_refusal(error)
                    raise

        context.sslsocket_class = Watched

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        """Raises `LinkLost`."""
        client = self._client

        def abandon(attempt: asyncio.Future[Any]) -> None:
            if not attempt.cancelled():
                attempt.exception()
            client.close_socket()

        # A thread connects, and cannot be cancelled. Left alone, it would keep the session.
        attempt = asyncio.ensure_future(client.__aenter__())
        try:
            await asyncio.shield(attempt)
        except BaseException as error:
            attempt.add_done_callback(abandon)
            if isinstance(error, aiomqtt.MqttError):
                raise _failure(error, self._refusal) from None
            raise
        try:
            yield
        finally:
            try:
                if not self.lost.is_set():
                    client.paho.disconnect()  # behind the acknowledgements that wait to be written
                    with suppress(TimeoutError):
                        async with asyncio.timeout(_GOODBYE_SECONDS):
                            await self.lost.wait()
            finally:
                client.close_socket()

    async def subscribe(self, filters: Sequence[tuple[str, Any]]) -> list[int]:
        """Return the QoS granted to each, or a refusal's code."""
        try:
            codes = await self._client.subscribe(list(filters))
        except aiomqtt.MqttError as error:
            raise LinkLost(str(error)) from None
        return [code if isinstance(code, int) else code.value for code in codes]

    def publish(self, topic: str, payload: bytes) -> asyncio.Future[int | None]:
        """Send at QoS 1. The result is PUBACK's reason code, or None if the connection ends first.

        MQTT 3.1.1 has no such codes: there it is 0, even if the broker threw the message away.
        """
        answer: asyncio.Future[int | None] = asyncio.get_running_loop().create_future()
        if self.lost.is_set():
            answer.set_result(None)
        else:
            self._answers[self._client.paho.publish(topic, payload, qos=1).mid] = answer
        return answer

    def acknowledge(self, delivery: Delivery) -> None:
        """Does nothing for another connection's: here its id could be a message still in doubt."""
        if delivery.connection is self and not self.lost.is_set():
            self._client.paho.ack(delivery.packet_id, delivery.qos)

    def answered(self, packet_id: int, code: int | None) -> None:
        answer = self._answers.pop(packet_id, None)
        if answer and not answer.done():
            answer.set_result(code)

    def ended(self) -> None:
        self.lost.set()
        for packet_id in list(self._answers):
            self.answered(packet_id, None)


def _failure(error: aiomqtt.MqttError, refusal: str | None) -> LinkLost:
    if refusal:
        return CertificateRefused(refusal)
    code = error.rc if isinstance(error, MqttConnectError) else None
    if getattr(code, "value", code) in _LOGIN_REFUSED:
        return LoginRefused("the login was refused")
    if "CERTIFICATE_VERIFY_FAILED" in str(error):
        return Untrusted("the certificate is not trusted for that name")
    return LinkLost(str(error))
