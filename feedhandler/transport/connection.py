"""One verified TLS connection to one address, as lines in and bytes out."""

import os
import socket
import ssl
from collections.abc import Awaitable, Callable, Collection, Sequence

import anyio
from anyio.abc import SocketStream
from anyio.streams.tls import TLSAttribute, TLSStream

from feedhandler.support.errors import CertificateError, LoginError, restated
from protocol.feed import (
    MAX_FEED_LINE_BYTES,
    FeedError,
    LineReader,
    LineTooLong,
    LoginRequest,
    encode,
)

CONNECT_SECONDS = 10.0  # for a lookup, for TCP and TLS to one address, and for a write
SHUTDOWN_SECONDS = 1.0  # for the peer's half of the TLS shutdown
_RECORD_BYTES = 2**14  # the most in a TLS record

Resolver = Callable[[str, int], Awaitable[Sequence[str]]]

# ssl.SSLError and TimeoutError are kinds of OSError.
LINK_ERRORS = (OSError, anyio.EndOfStream, anyio.BrokenResourceError, anyio.ClosedResourceError)

_CERTIFICATE_ALERTS = {
    "CERTIFICATE_REQUIRED": "requires a client certificate",
    "CERTIFICATE_EXPIRED": "refuses the client certificate, which has expired",
    "UNKNOWN_CA": "refuses the client certificate, whose authority it does not know",
    **dict.fromkeys(
        (
            "BAD_CERTIFICATE",
            "CERTIFICATE_REVOKED",
            "CERTIFICATE_UNKNOWN",
            "UNSUPPORTED_CERTIFICATE",
        ),
        "refuses the client certificate",
    ),
}


async def resolve_with_system(host: str, port: int) -> list[str]:
    """Ask the system each time: it honours TTLs, hosts files and corporate DNS."""
    found = await anyio.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    return [str(address[0]) for *_, address in found]


def client_context(
    ca: str | os.PathLike[str] | None,
    certificate: str | os.PathLike[str] | None = None,
    key: str | os.PathLike[str] | None = None,
) -> ssl.SSLContext:
    """Trust only the certificates in `ca`, or else the system's roots, and show `certificate`."""
    if ca is not None and not os.fspath(ca):
        raise CertificateError("The CA file's name is empty: give a PEM file, or none.")
    try:
        context = ssl.create_default_context(cafile=None if ca is None else os.fspath(ca))
    except ssl.SSLError:
        raise CertificateError(f"{ca} holds no certificate: give the CA's, as PEM.") from None
    except OSError as error:
        raise CertificateError(f"Cannot read the CA file {ca}: {error.strerror}.") from None
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    # Some builds set this, and with it a cut download would read as a whole one.
    context.options &= ~getattr(ssl, "OP_IGNORE_UNEXPECTED_EOF", 0)
    if certificate is not None:
        try:
            context.load_cert_chain(certificate, key, password="")
        except OSError as error:
            files = f"{certificate}" if key is None else f"{certificate} with {key}"
            cause = error.strerror
            if isinstance(error, ssl.SSLError):
                cause = "give a PEM certificate and its own key, with no passphrase"
            raise CertificateError(f"Cannot use the client certificate {files}: {cause}.") from None
    elif key is not None:
        raise CertificateError(f"The key {key} has no certificate: give that too.")
    return context


def certificate_refusal(error: BaseException) -> str | None:
    """If the server has refused our certificate, or our lack of one, say how."""
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, ssl.SSLError):
        cause = cause.__cause__
    alert = (getattr(cause, "reason", None) or "").partition("_ALERT_")[2]
    return _CERTIFICATE_ALERTS.get(alert)


def certificate_wanted(host: str, refusal: str) -> str:
    return f"{host} {refusal}: get one from its operator, and give it as --certificate."


def certificate_fault(host: str, failures: Collection[BaseException]) -> str | None:
    """If a connection failed over a certificate, the server's or ours, give the cause and cure."""
    for why in failures:
        if isinstance(why, ssl.SSLCertVerificationError):
            return (
                f"Cannot verify {host}, because {describe(why)}: "
                "check the host name, and give the CA file that signed its certificate."
            )
    refusal = next(filter(None, map(certificate_refusal, failures)), None)
    return certificate_wanted(host, refusal) if refusal else None


def describe(error: BaseException) -> str:
    """Say in a few words why a link failed."""
    if isinstance(error, TimeoutError):
        return "no answer in time"
    if refusal := certificate_refusal(error):
        return f"it {refusal}"
    while not getattr(error, "errno", None) and error.__cause__ is not None:
        error = error.__cause__
        if isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
    match error:
        case ssl.SSLCertVerificationError():
            return f"its certificate is not trusted ({error.verify_message.rstrip('.')})"
        case ssl.SSLEOFError() | anyio.EndOfStream() | anyio.BrokenResourceError():
            return "the server closed the connection"
        case ssl.SSLError(reason="UNEXPECTED_EOF_WHILE_READING"):  # before Python 3.11.4
            return "the server closed the connection"
        case ssl.SSLError():
            return f"TLS failed ({error.reason})"
        case socket.gaierror():
            return str(error.strerror).lower()
        case OSError(errno=int(number)):
            return os.strerror(number).lower()
    return str(error) or type(error).__name__


def check_address(host: str, port: int) -> None:
    """Raise `ValueError` unless `host` is a bare name or address, and `port` is a port."""
    try:
        is_name = bool(host.encode("idna")) and host.isprintable() and not set(host) & set(" /,")
    except UnicodeError:
        is_name = False
    if not is_name or host.count(":") == 1:
        raise ValueError(f"The host is a bare name or address, not {host!r}.")
    if not 0 < port < 65536:
        raise ValueError(f"The port runs from 1 to 65535, not {port}.")


def endpoint(address: str, port: int) -> str:
    return f"[{address}]:{port}" if ":" in address else f"{address}:{port}"


async def open_tcp(address: str, port: int) -> SocketStream:
    try:
        return await anyio.connect_tcp(address, port)
    except BaseExceptionGroup as group:
        # connect_tcp runs a task group, which wraps even a KeyboardInterrupt.
        raise group.exceptions[0] from None


async def start_tls(
    tcp: SocketStream, host: str, context: ssl.SSLContext, *, strict_ending: bool = False
) -> TLSStream:
    """Verify that the peer holds a certificate for `host`. A failure closes `tcp`.

    With `strict_ending`, only a TLS shutdown reads as the end of the stream, and a cut is an error.
    """
    try:
        return await TLSStream.wrap(
            tcp, hostname=host.rstrip("."), ssl_context=context, standard_compatible=strict_ending
        )
    except BaseException:
        await anyio.aclose_forcefully(tcp)
        raise


class Credentials:
    """Holds the login, and keeps it out of every `repr`. Both transports use one account."""

    def __init__(self, user: str, password: str | Callable[[], str]) -> None:
        self.user = user
        self._read_password = password if callable(password) else lambda: password
        self.line = self.header = b""
        self.refresh()

    def refresh(self) -> bool:
        """Read the password again, and return whether it has changed."""
        previous, password = self.line, self._read_password()
        with restated(LoginError, FeedError):
            self.line = encode(LoginRequest(self.user, password))
        self.header = f"{self.user},{password}".encode()
        return self.line != previous


class TlsConnection:
    def __init__(self, stream: TLSStream) -> None:
        self._stream = stream

    async def abort(self) -> None:
        await anyio.aclose_forcefully(self._stream.transport_stream)

    async def close(self) -> None:
        """Shut TLS down, waiting at most `SHUTDOWN_SECONDS` for the peer."""
        try:
            with anyio.move_on_after(SHUTDOWN_SECONDS):
                await self._stream.unwrap()
        except (*LINK_ERRORS, anyio.BusyResourceError):
            pass
        finally:
            await self.abort()


class Connection(TlsConnection):
    def __init__(self, stream: TLSStream) -> None:
        super().__init__(stream)
        self._reader = LineReader(MAX_FEED_LINE_BYTES)
        self._write_interrupted = False
        self._tls = stream.extra(TLSAttribute.ssl_object)
        self._failure: ssl.SSLError | None = None  # met behind lines that were whole

    async def receive(self) -> list[bytes | LineTooLong]:
        """Return the lines that the next bytes complete. Cancelling it loses nothing."""
        self._require_intact()
        if self._failure:
            raise self._failure
        return self._reader.feed(await self._stream.receive() + self._further_records())

    def _further_records(self) -> bytes:
        """The stream gives one TLS record at a time, however many the socket gave it. A reader
        that commits what each call returns would then fall behind a feed of small records for good.
        """
        records = []
        try:
            while record := self._tls.read(_RECORD_BYTES):
                records.append(record)
        except (ssl.SSLWantReadError, ssl.SSLZeroReturnError):
            pass
        except ssl.SSLError as error:
            self._failure = error
        return b"".join(records)

    async def send(self, data: bytes) -> None:
        # Half a TLS record would ruin the stream. A shield keeps out cancel scopes; asyncio's
        # own cancellation passes through it, and then the flag stays set.
        self._require_intact()
        self._write_interrupted = True
        with anyio.fail_after(CONNECT_SECONDS, shield=True):
            await self._stream.send(data)
        self._write_interrupted = False

    def _require_intact(self) -> None:
        if self._write_interrupted:
            raise ConnectionError("a request was interrupted")
