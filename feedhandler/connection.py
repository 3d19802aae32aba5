"""One verified TLS connection to one address, as lines in and bytes out."""

import os
import socket
import ssl
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Self

import anyio
from anyio.streams.tls import TLSStream

from feedhandler.errors import CertificateError
from protocol.feed import MAX_FEED_LINE_BYTES, LineReader, LineTooLong

CONNECT_SECONDS = 10.0  # for a lookup, for TCP and TLS to one address, and for a write
SHUTDOWN_SECONDS = 1.0  # for the peer's half of the TLS shutdown

Resolver = Callable[[str, int], Awaitable[Sequence[str]]]

# ssl.SSLError and TimeoutError are kinds of OSError.
LINK_ERRORS = (OSError, anyio.EndOfStream, anyio.BrokenResourceError, anyio.ClosedResourceError)


async def resolve_with_system(host: str, port: int) -> list[str]:
    """Ask the system each time: it honours TTLs, hosts files and corporate DNS."""
    found = await anyio.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    return [str(address[0]) for *_, address in found]


def client_context(ca: str | os.PathLike[str] | None) -> ssl.SSLContext:
    """Trust only the certificates in `ca`, or else the system's roots."""
    if ca is not None and not os.fspath(ca):
        raise CertificateError("The CA file's name is empty: give a PEM file, or none.")
    try:
        context = ssl.create_default_context(cafile=None if ca is None else os.fspath(ca))
    except ssl.SSLError:
        raise CertificateError(f"{ca} holds no certificate: give the CA's, as PEM.") from None
    except OSError as error:
        raise CertificateError(f"Cannot read the CA file {ca}: {error.strerror}.") from None
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    return context


def describe(error: BaseException) -> str:
    """Say in a few words why a link failed."""
    if isinstance(error, TimeoutError):
        return "no answer in time"
    while not getattr(error, "errno", None) and error.__cause__ is not None:
        error = error.__cause__
        if isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
    match error:
        case ssl.SSLCertVerificationError():
            return f"its certificate is not trusted ({error.verify_message.rstrip('.')})"
        case ssl.SSLEOFError() | anyio.EndOfStream() | anyio.BrokenResourceError():
            return "the server closed the connection"
        case ssl.SSLError():
            return f"TLS failed ({error.reason})"
        case socket.gaierror():
            return str(error.strerror).lower()
        case OSError(errno=int(number)):
            return os.strerror(number).lower()
    return str(error) or type(error).__name__


class Connection:
    def __init__(self, address: str, stream: TLSStream) -> None:
        self.address = address
        self._stream = stream
        self._reader = LineReader(MAX_FEED_LINE_BYTES)
        self._write_interrupted = False

    @classmethod
    async def open(
        cls, host: str, address: str, port: int, context: ssl.SSLContext, limit_seconds: float
    ) -> Self:
        """Connect to `address`, and verify that it holds a certificate for `host`."""
        with anyio.fail_after(limit_seconds):
            try:
                tcp = await anyio.connect_tcp(address, port)
            except BaseExceptionGroup as group:
                # connect_tcp runs a task group, which wraps even a KeyboardInterrupt.
                raise group.exceptions[0] from None
            try:
                # A cut without a TLS shutdown is just a disconnection: a part line is never used.
                stream = await TLSStream.wrap(
                    tcp, hostname=host, ssl_context=context, standard_compatible=False
                )
            except BaseException:
                await anyio.aclose_forcefully(tcp)
                raise
        return cls(address, stream)

    async def receive(self) -> list[bytes | LineTooLong]:
        """Return the lines that the next bytes complete. Cancelling it loses nothing."""
        self._require_intact()
        return self._reader.feed(await self._stream.receive())

    async def send(self, data: bytes) -> None:
        # Half a TLS record would ruin the stream. A shield keeps out cancel scopes; asyncio's
        # own cancellation passes through it, and then the flag stays set.
        self._require_intact()
        self._write_interrupted = True
        with anyio.fail_after(CONNECT_SECONDS, shield=True):
            await self._stream.send(data)
        self._write_interrupted = False

    async def abort(self) -> None:
        await anyio.aclose_forcefully(self._stream.transport_stream)

    async def close(self) -> None:
        """Shut TLS down, waiting at most `SHUTDOWN_SECONDS` for the peer."""
        try:
            with (
                anyio.move_on_after(SHUTDOWN_SECONDS),
                suppress(*LINK_ERRORS, anyio.BusyResourceError),
            ):
                await self._stream.unwrap()
        finally:
            await self.abort()

    def _require_intact(self) -> None:
        if self._write_interrupted:
            raise ConnectionError("a request was interrupted")
