"""The server's side of TLS, over one of the event loop's TCP transports.

The loop's own TLS costs twice the memory for an idle peer, and three times for one that has stopped
reading: each connection has a read buffer, and a second write buffer whose limit cannot be set. It
also drops the alert that tells a client why its handshake failed. Here nothing waits inside TLS.
What arrives is decrypted and passed on at once, and what is written goes straight to the TCP
transport, whose flow control is the only one.
"""

import asyncio
import ssl
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, cast

_RECORD_BYTES = 16 * 1024  # the most that TLS puts in one


class TlsTransport(asyncio.Transport, asyncio.Protocol):
    """The TCP transport's protocol, and the transport of the protocol that `connect` makes.

    `handshake` is done when it succeeds, fails or is cut. A failure is its result and is not
    raised, since a traceback would keep this connection in a cycle.
    """

    def __init__(
        self,
        context: ssl.SSLContext,
        connect: Callable[[], asyncio.Protocol],
        closing_seconds: float,
    ) -> None:
        self.handshake: asyncio.Future[ssl.SSLError | None] = asyncio.Future()
        self.is_established = False
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=True)
        self._connect = connect
        self._closing_seconds = closing_seconds
        self._protocol: asyncio.Protocol | None = None
        self._closing: asyncio.TimerHandle | None = None
        self._lingering: asyncio.Future[None] | None = None

    async def linger(self, seconds: float) -> None:
        """After a failed handshake, wait for the client to close.

        Closing with its login unread would reset the connection, alert and all.
        """
        if not self._tcp.is_closing():
            self._tcp.write_eof()
            self._lingering = asyncio.Future()
            await asyncio.wait([self._lingering], timeout=seconds)

    # What TCP tells us

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._tcp = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        if self._protocol is None and self.handshake.done():
            return
        self._incoming.write(data)
        if self._protocol is None and not self._shake_hands():
            return
        try:
            plain, has_ended = self._decrypt()
        except ssl.SSLError:
            self.abort()
            return
        if self._protocol is None:
            self._protocol = self._connect()
            self.is_established = True
            self.handshake.set_result(None)
            self._protocol.connection_made(self)
        if plain and not self._closing:
            self._protocol.data_received(plain)
        if has_ended:
            self.close()
            self._tcp.close()

    def eof_received(self) -> None:
        self._begin_closing()  # TCP closes, once it has sent what it holds

    def connection_lost(self, exc: Exception | None) -> None:
        if self._closing:
            self._closing.cancel()
        if not self.handshake.done():
            self.handshake.set_result(None)
        if self._lingering:
            self._lingering.set_result(None)
        protocol, self._protocol = self._protocol, None
        if protocol:
            protocol.connection_lost(exc)

    def pause_writing(self) -> None:
        if self._protocol:
            self._protocol.pause_writing()

    def resume_writing(self) -> None:
        if self._protocol and not self._closing:
            self._protocol.resume_writing()

    def _shake_hands(self) -> bool:
        try:
            self._tls.do_handshake()
        except ssl.SSLWantReadError:
            return False
        except ssl.SSLError as error:
            self.handshake.set_result(error.with_traceback(None))
            return False
        finally:
            self._flush()
        return True

    def _decrypt(self) -> tuple[bytes, bool]:
        """Return every whole record's data, and whether the peer has said that it is the last."""
        records, has_ended = [], False
        try:
            while self._incoming.pending and not has_ended:
                records.append(self._tls.read(_RECORD_BYTES))
                has_ended = not records[-1]
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLZeroReturnError:
            has_ended = True
        self._flush()
        return b"".join(records), has_ended

    def _flush(self) -> None:
        if self._outgoing.pending and not self._tcp.is_closing():
            self._tcp.write(self._outgoing.read())

    def _begin_closing(self) -> None:
        if not self._closing:
            self._closing = asyncio.get_running_loop().call_later(self._closing_seconds, self.abort)

    # What the protocol asks of us

    def write(self, data: "bytes | bytearray | memoryview[Any]") -> None:
        if self._closing or self._tcp.is_closing() or not data:
            return
        try:
            if len(data) <= _RECORD_BYTES:
                self._tls.write(data)
                self._tcp.write(self._outgoing.read())
            else:
                self._tcp.writelines(list(self._encrypt(memoryview(data))))
        except ssl.SSLError:  # the peer has left TLS in the middle of a message of its own
            self.abort()

    def _encrypt(self, data: memoryview) -> Iterator[bytes]:
        """A record at a time, since `_outgoing` keeps its largest size."""
        for start in range(0, len(data), _RECORD_BYTES):
            self._tls.write(data[start : start + _RECORD_BYTES])
            yield self._outgoing.read()

    def close(self) -> None:
        """Send what is held and TLS's closing alert, and wait a bounded time for the peer's.

        Meanwhile read on, and discard: closing with bytes unread would reset what we have sent.
        """
        if not self.is_closing():
            self._begin_closing()
            with suppress(ssl.SSLError):  # it wants to read the answer
                self._tls.unwrap()
            self._tcp.resume_reading()
            self._flush()

    def abort(self) -> None:
        self._tcp.abort()

    def is_closing(self) -> bool:
        return self._closing is not None or self._tcp.is_closing()

    def pause_reading(self) -> None:
        if not self.is_closing():
            self._tcp.pause_reading()

    def resume_reading(self) -> None:
        if not self.is_closing():
            self._tcp.resume_reading()

    def get_write_buffer_size(self) -> int:
        return self._tcp.get_write_buffer_size()

    def set_write_buffer_limits(self, high: int | None = None, low: int | None = None) -> None:
        self._tcp.set_write_buffer_limits(high, low)

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        if name == "ssl_object":
            return self._tls
        if name == "sslcontext":
            return self._tls.context
        return self._tcp.get_extra_info(name, default)
