"""A connection to any one of the NATS servers.

The library's own reconnection keeps to a server that is up but cut off from its peers, and checks
no version. So any failure here drops the connection, and the next request tries the next server.

The library can also swallow a cancellation, on which a lease's end and a shutdown both rely. So its
calls run in tasks of their own, which a caller can always walk away from.
"""

import asyncio
import logging
import re
import ssl
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import nats.errors
from attrs import Factory, define
from nats.aio.client import Client
from nats.aio.msg import Msg

from gateway.base.errors import GatewayError
from gateway.site.password_files import password_of, tls_of
from gateway.site.settings import Cluster

# Older servers have let two writers through the same fence, and stored a record twice.
OLDEST_SERVER = (2, 10, 27)
LARGEST_MESSAGE_BYTES = 256 * 1024
_CONNECT_SECONDS = 2
_LONGEST_REQUEST_SECONDS = 60
_PING_SECONDS = 1
_UNANSWERED_PINGS = 2
_FAILURES = (OSError, nats.errors.Error, TimeoutError)

# uvloop warns of this at each close of a stream that began in the clear, as NATS's do.
logging.getLogger("asyncio").addFilter(lambda record: "eof_received()" not in str(record.msg))


class Unreachable(Exception):
    """A request got no answer. It may still have been carried out."""


def _abandon(task: asyncio.Task[Any]) -> None:
    task.cancel()
    task.add_done_callback(lambda _: task.cancelled() or task.exception())


class _Connection:
    def __init__(self, url: str) -> None:
        self.url = url
        parts = urlsplit(url)  # it may hold a password, so only the address is ever shown
        self.address = f"{parts.hostname}:{parts.port or 4222}"
        self.client = Client()
        self.closed: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self.answered_at = 0.0
        self.opening: asyncio.Task[None] | None = None

    async def open(
        self, settings: Cluster, folder: Path, subject: str, heard: Callable[[Msg], Awaitable[None]]
    ) -> None:
        # The files are read each time, so a password or certificate can be renewed in place.
        files = (settings.ca, settings.certificate, settings.certificate and settings.key)
        try:
            await self.client.connect(
                self.url,
                name="rtrs-gateway",
                user=settings.user or None,
                password=password_of(folder, "cluster", settings.password_file),
                # With none, a tls:// URL trusts the system's authorities.
                tls=tls_of(folder, "the cluster's settings", *files) if any(files) else None,
                allow_reconnect=False,
                max_reconnect_attempts=1,
                reconnect_time_wait=0,
                connect_timeout=_CONNECT_SECONDS,
                ping_interval=_PING_SECONDS,
                max_outstanding_pings=_UNANSWERED_PINGS,
                no_echo=True,
                error_cb=self._note_error,
                closed_cb=self._note_closed,
            )
            await self.client.subscribe(subject, cb=heard)
        except _FAILURES as error:
            raise self._explain(error) from None
        self._check_server()

    async def _note_error(self, error: Exception) -> None:
        """Whatever matters also fails a request, which is where it is reported."""

    async def _note_closed(self) -> None:
        if not self.closed.done():
            self.closed.set_result(None)

    def _explain(self, error: Exception) -> Exception:
        server = f"The NATS server {self.address}"
        if isinstance(error, ssl.SSLCertVerificationError):
            cause = error.verify_message.rstrip(".")
            return GatewayError(f"{server} is not trusted ({cause}): check cluster.ca.")
        if isinstance(error, ssl.SSLError) and "CERTIFICATE" in (error.reason or ""):
            return GatewayError(f"{server} refuses our certificate: check cluster.certificate.")
        if isinstance(error, nats.errors.SecureConnWantedError):
            return GatewayError(f"{server} does not offer TLS: turn it on there.")
        if "authorization violation" in str(error).lower():
            cure = "check cluster.user and cluster.password_file"
            return GatewayError(f"{server} refuses our login: {cure}.")
        return Unreachable(f"{self.address} cannot be reached ({str(error) or 'no answer'})")

    def _check_server(self) -> None:
        found = self.client.connected_server_version
        version = (found.major, found.minor, found.patch)
        if version < OLDEST_SERVER:
            raise GatewayError(
                "The NATS server {} is version {}.{}.{}, which can store a record twice: "
                "upgrade it to {}.{}.{} or later.".format(self.address, *version, *OLDEST_SERVER)
            )
        if self.client.max_payload < LARGEST_MESSAGE_BYTES:
            raise GatewayError(
                f"The NATS server {self.address} takes only {self.client.max_payload} bytes in a "
                f"message: raise its max_payload to {LARGEST_MESSAGE_BYTES} or more."
            )

    async def close(self) -> None:
        await self._note_closed()
        while self.opening and not self.opening.done():
            self.opening.cancel()
            await asyncio.wait([self.opening], timeout=0.1)
        with suppress(*_FAILURES, AssertionError):  # it asserts that it once had a socket
            async with asyncio.timeout(_CONNECT_SECONDS):
                await self.client.close()


@define
class Link:
    _settings: Cluster
    _folder: Path
    _subject: str
    _heard: Callable[[Msg], Awaitable[None]]  # given what the other sites `announce` on the subject
    _attempts: int = 0  # each of which goes to the next server
    _connection: _Connection | None = None
    _connecting: asyncio.Lock = Factory(asyncio.Lock)
    _closing: set[asyncio.Task[None]] = Factory(set)

    async def check_servers(self) -> None:
        """Refuse to start if any server that answers is unfit: it might lead the stream."""

        async def check(url: str) -> None:
            with suppress(Unreachable):
                self._drop(await self._open(url))

        checks = map(check, self._settings.servers)
        for outcome in await asyncio.gather(*checks, return_exceptions=True):
            if outcome:
                raise outcome

    async def request(
        self, subject: str, payload: bytes, seconds: float, headers: dict[str, str] | None = None
    ) -> bytes:
        """Give up once `seconds` pass with no answer, to this request or to one ahead of it."""
        connection = await self._connected()
        asked_at = time.monotonic()
        asking = asyncio.create_task(
            connection.client.request(subject, payload, _LONGEST_REQUEST_SECONDS, headers=headers)
        )
        either: list[asyncio.Future[Any]] = [asking, connection.closed]
        try:
            while not any(one.done() for one in either):
                left = max(asked_at, connection.answered_at) + seconds - time.monotonic()
                if left <= 0:
                    break
                await asyncio.wait(either, timeout=left, return_when=asyncio.FIRST_COMPLETED)
            if asking.done() and not asking.cancelled():
                with suppress(*_FAILURES):
                    data, connection.answered_at = asking.result().data, time.monotonic()
                    return data
        finally:
            _abandon(asking)
        is_closed = connection.closed.done()
        cause = "closed the connection" if is_closed else "has no JetStream that answers"
        self._drop(connection)
        raise Unreachable(f"{connection.address} {cause}")

    async def announce(self, payload: bytes) -> None:
        if self._connection:
            with suppress(*_FAILURES):
                await self._connection.client.publish(self._subject, payload)

    def try_another_server(self) -> None:
        if self._connection:
            self._drop(self._connection)

    async def close(self) -> None:
        self.try_another_server()
        await asyncio.gather(*self._closing)

    async def _connected(self) -> _Connection:
        async with self._connecting:
            if self._connection is None:
                url = self._settings.servers[self._attempts % len(self._settings.servers)]
                self._attempts += 1
                try:
                    self._connection = await self._open(url)
                except GatewayError as error:  # it was fit at start-up, and others may be still
                    raise Unreachable(str(error)) from None
            return self._connection

    async def _open(self, url: str) -> _Connection:
        connection = _Connection(url if re.match(r"\w+://", url) else f"nats://{url}")
        opening = connection.opening = asyncio.create_task(
            connection.open(self._settings, self._folder, self._subject, self._heard)
        )
        try:
            await asyncio.wait([opening], timeout=_CONNECT_SECONDS)
            if not opening.done():
                raise Unreachable(f"{connection.address} does not answer")
            opening.result()
        except BaseException:
            _abandon(opening)
            self._drop(connection)
            raise
        return connection

    def _drop(self, connection: _Connection) -> None:
        if self._connection is connection:
            self._connection = None
        closing = asyncio.create_task(connection.close())
        self._closing.add(closing)
        closing.add_done_callback(self._closing.discard)
