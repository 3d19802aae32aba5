"""One connection to an account's queues, on which no reply is acknowledged until we say so.

aiomqtt acknowledges a message as it arrives, so a crash would lose every reply that was not yet on
disk. It has no setting for that, but the paho client inside it has. This is the only module that
reaches for that private attribute.
"""

import asyncio
import os
import socket
import ssl
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from feedhandler.connection import certificate_refusal, certificate_wanted, client_context
from feedhandler.errors import FeedHandlerError
from gateway.dealer.reports import check_password
from gateway.errors import GatewayError

WINDOW = 200  # reports that are sent and not yet acknowledged
TICK_SECONDS = 0.1  # how long to wait for events before looking at anything else

_ANSWER_SECONDS = 10
_KEEPALIVE_SECONDS = 20
_LOGIN_REFUSED = (4, 5, 134, 135)  # as MQTT 3.1.1 numbers them, and as paho does


@dataclass(frozen=True)
class Login:
    host: str
    port: int
    user: str
    password: str = field(repr=False)
    ca: str | os.PathLike[str] | None = None  # or else the system's authorities
    certificate: str | os.PathLike[str] | None = None  # for a gateway that requires one
    key: str | os.PathLike[str] | None = None  # if it is not in the certificate's file

    def __post_init__(self) -> None:
        check_password(self.password)
        if not (self.user.isascii() and self.user.isalnum()):
            raise GatewayError(f"{self.user!r} is no account's name: give one such as 1563.")
        try:
            valid = self.host.encode("idna") and 0 < self.port < 65536
        except UnicodeError:
            valid = False
        if not valid:
            raise GatewayError(f"{self.host}:{self.port} is no address: check the host and port.")
        try:
            client_context(self.ca, self.certificate, self.key)
        except FeedHandlerError as error:
            raise GatewayError(str(error)) from None

    def __str__(self) -> str:
        return f"{self.user}@{self.host}:{self.port}"

    def default_spool(self) -> Path:
        """A site that is made anew at the same address has a new CA, and so gets a new spool."""
        state = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state")
        site = "-" + sha256(Path(self.ca).read_bytes()).hexdigest()[:8] if self.ca else ""
        return state / "rtrs-dealer" / f"{self.user}@{quote(self.host, '')}-{self.port}{site}"


class LinkLost(Exception):
    """The connection failed in a way that another attempt may mend."""


class Stored(NamedTuple):
    report_id: int


class Delivery(NamedTuple):
    payload: bytes
    packet_id: int
    qos: int


class Link:
    def __init__(self, client: aiomqtt.Client, user: str) -> None:
        self._client = client
        self._user = user
        # Bounded by the window, and by the replies that the gateway lets go unacknowledged.
        self._events: asyncio.Queue[Stored | Delivery | LinkLost] = asyncio.Queue()
        self._tasks: set[asyncio.Task[None]] = set()
        self._reader = self._start(self._read())

    def send(self, report_id: int, payload: bytes) -> None:
        self._start(self._publish(report_id, payload))

    def acknowledge(self, delivery: Delivery) -> None:
        self._client._client.ack(delivery.packet_id, delivery.qos)

    async def events(self, wait_seconds: float) -> list[Stored | Delivery]:
        """Return all that has happened, waiting a while if nothing has. Raises `LinkLost`."""
        try:
            async with asyncio.timeout(wait_seconds):
                events = [await self._events.get()]
        except TimeoutError:
            return []
        # aiomqtt hands over one message every few turns of the loop. Wait for those that it holds,
        # or each would cost an fsync of its own.
        while len(self._client.messages) and not self._reader.done():
            await asyncio.sleep(0)
        while not self._events.empty():
            events.append(self._events.get_nowait())
        arrived = [event for event in events if not isinstance(event, LinkLost)]
        if lost := [event for event in events if isinstance(event, LinkLost)]:
            if not arrived:
                raise lost[0]
            self._events.put_nowait(lost[0])
        return arrived

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _start(self, work: Coroutine[None, None, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._ended)
        return task

    def _ended(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and task.exception():
            self._events.put_nowait(LinkLost("the connection was lost"))

    async def _read(self) -> None:
        async for message in self._client.messages:
            self._events.put_nowait(Delivery(bytes(message.payload), message.mid, message.qos))

    async def _publish(self, report_id: int, payload: bytes) -> None:
        await self._client.publish(f"rtrs/{self._user}/reports", payload, qos=1)
        self._events.put_nowait(Stored(report_id))


@asynccontextmanager
async def connect(login: Login) -> AsyncIterator[Link]:
    """Log in and take the reply queue. Each link has a new client, so no packet id outlives it."""
    context = client_context(login.ca, login.certificate, login.key)
    client = aiomqtt.Client(
        login.host,
        login.port,
        username=login.user,
        password=login.password,
        tls_context=context,
        timeout=_ANSWER_SECONDS,
        keepalive=_KEEPALIVE_SECONDS,
        max_inflight_messages=WINDOW,
        # A report follows the acknowledgement of a reply, and must not wait behind it.
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    client.pending_calls_threshold = 2 * WINDOW
    client._client.manual_ack_set(True)
    try:
        async with _watching_for_refusal(login, context):
            await client.__aenter__()
    except aiomqtt.MqttError as error:
        raise _failure(login, error) from None
    link = Link(client, login.user)
    try:
        try:
            (granted,) = await client.subscribe(f"rtrs/{login.user}/replies", qos=1)
        except aiomqtt.MqttError as error:
            raise LinkLost(str(error)) from None
        if getattr(granted, "value", granted) != 1:
            raise GatewayError(f"{login} may not take replies: use a participant's account.")
        yield link
    finally:
        await link.close()
        with suppress(aiomqtt.MqttError, OSError):
            await client.__aexit__(None, None, None)


@asynccontextmanager
async def _watching_for_refusal(login: Login, context: ssl.SSLContext) -> AsyncIterator[None]:
    """TLS 1.3 refuses our certificate at the first read. paho drops that error, and times out."""
    refusal: str | None = None
    give_up: Callable[[float], None] | None = None

    class Watched(ssl.SSLSocket):
        def recv(self, *arguments: Any, **named: Any) -> bytes:
            nonlocal refusal
            try:
                return super().recv(*arguments, **named)
            except ssl.SSLError as error:
                if give_up and not refusal and (refusal := certificate_refusal(error)):
                    give_up(0)
                raise

    context.sslsocket_class = Watched
    try:
        async with asyncio.timeout(None) as deadline:
            give_up = deadline.reschedule
            yield
    except (TimeoutError, aiomqtt.MqttError):
        if refusal:
            raise GatewayError(certificate_wanted(login.host, refusal)) from None
        raise
    finally:
        give_up = None


def _failure(login: Login, error: aiomqtt.MqttError) -> Exception:
    code = error.rc if isinstance(error, MqttConnectError) else None
    if getattr(code, "value", code) in _LOGIN_REFUSED:
        return GatewayError(f"The login of {login} was refused: check the name and the password.")
    if "CERTIFICATE_VERIFY_FAILED" in str(error):
        return GatewayError(
            f"The certificate of {login.host} is not trusted for that name: check --host, and "
            "give the site's certs/ca.pem with --ca."
        )
    return LinkLost(str(error))
