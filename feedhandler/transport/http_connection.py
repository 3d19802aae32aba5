"""One HTTP/1.1 connection over verified TLS, with every wait and every head bounded."""

from collections.abc import Sequence

import anyio
import h11
from anyio.streams.tls import TLSStream

from feedhandler.transport.connection import (
    LINK_ERRORS,
    TlsConnection,
    certificate_refusal,
    describe,
)

MAX_HEAD_BYTES = 16 * 1024
RECEIVE_BYTES = 64 * 1024


class LinkFailed(Exception):
    """The exchange broke. It is no `OSError`, so that a full disk is never mistaken for it."""


class Unanswered(LinkFailed):
    """The peer closed without a byte of answer, as it does to a connection left idle."""


class HttpConnection(TlsConnection):
    """After any exception, a cancellation included, it is good only for `abort`."""

    def __init__(self, stream: TLSStream, idle_seconds: float) -> None:
        super().__init__(stream)
        self._idle_seconds = idle_seconds
        self._http = h11.Connection(h11.CLIENT, max_incomplete_event_size=MAX_HEAD_BYTES)
        self._answered = False

    async def get(self, target: str, headers: Sequence[tuple[bytes, bytes]]) -> h11.Response:
        """Send a request, and return the head of its answer."""
        self._answered = False
        request = self._http.send(h11.Request(method="GET", target=target, headers=list(headers)))
        self._http.send(h11.EndOfMessage())
        try:
            with anyio.fail_after(self._idle_seconds):
                await self._stream.send(request)
                while not isinstance(event := await self._next_event(), h11.Response):
                    pass  # an interim answer, such as 100 Continue
        except TimeoutError:
            raise LinkFailed("no answer in time") from None
        except (*LINK_ERRORS, h11.RemoteProtocolError) as error:
            if certificate_refusal(error):  # TLS 1.3 refuses ours after the handshake
                raise LinkFailed from error
            # h11's own message quotes the peer's bytes, so it is never passed on.
            unreadable = isinstance(error, h11.RemoteProtocolError)
            if self._answered:
                reason = "its answer is not HTTP" if unreadable else describe(error)
                raise LinkFailed(reason) from None
            reason = "the server closed the connection" if unreadable else describe(error)
            raise Unanswered(reason) from None
        return event

    async def read(self) -> bytes:
        """Return the next part of the body, or nothing once it is known to be whole."""
        try:
            with anyio.fail_after(self._idle_seconds):
                event = await self._next_event()
        except TimeoutError:
            raise LinkFailed("the answer stalled part-way") from None
        except (*LINK_ERRORS, h11.RemoteProtocolError):
            raise LinkFailed("the answer was cut short") from None
        return bytes(event.data) if isinstance(event, h11.Data) else b""

    def recycle(self) -> bool:
        """Make ready for another request, and return whether there can be one."""
        http = self._http
        # Bytes beyond this answer would be taken for the next one.
        if http.their_state is not h11.DONE or http.trailing_data != (b"", False):
            return False
        http.start_next_cycle()
        return True

    async def _next_event(self) -> object:
        while (event := self._http.next_event()) is h11.NEED_DATA:
            try:
                data = await self._stream.receive(RECEIVE_BYTES)
            except anyio.EndOfStream:
                # Only a TLS shutdown comes here, so a body of unstated length ends on purpose.
                data = b""
            self._answered = self._answered or bool(data)
            self._http.receive_data(data)
        return event
