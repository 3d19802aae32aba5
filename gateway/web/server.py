"""Runs the web application on uvicorn's HTTP protocol, behind our own listener.

uvicorn alone puts no limit on the time to send a request, and none on a head that arrives whole,
and none on a reader that stops.
"""

import asyncio
import re
import ssl
import weakref
from contextlib import suppress

import h11
from starlette.types import ASGIApp, Receive, Scope, Send
from uvicorn.config import Config
from uvicorn.protocols.http.h11_impl import STATUS_PHRASES, H11Protocol
from uvicorn.server import ServerState

from gateway.base.metrics import Metrics
from gateway.net.listener import SHUTDOWN_SECONDS, PreLoginSlot, wait_until_closed
from gateway.net.stall import StallWatch
from gateway.site.settings import Limits

_END_OF_HEAD = re.compile(rb"\n\r?\n")
_KEEP_ALIVE_SECONDS = 30  # well over the interval at which subscribers poll

# The subscription specification's own statuses, which ASGI has no way to give a phrase.
STATUS_PHRASES[402] = b"The request is outside the look-back window."
STATUS_PHRASES[430] = b"Data center not active"
STATUS_PHRASES[550] = b"Not Found - the file requested is not found."
STATUS_PHRASES[496] = b"Certificate Required"  # ours, with the number that nginx gives it


class WebServer:
    def __init__(self, app: ASGIApp, limits: Limits, metrics: Metrics) -> None:
        self.limits = limits
        self.metrics = metrics
        self.state = ServerState()
        # uvicorn may close as soon as an answer is buffered, long before a slow reader has it all.
        # One that has stopped must be found stalled, and counted, before this is up.
        self.closing_seconds = max(2 * limits.stalled_seconds, SHUTDOWN_SECONDS)
        self._app = app
        self.config = Config(
            self._serve,
            interface="asgi3",
            http="h11",
            ws="none",
            lifespan="off",
            log_config=None,
            log_level="error",  # its warnings, one for each bad request, have no bound
            access_log=False,
            timeout_keep_alive=_KEEP_ALIVE_SECONDS,
            proxy_headers=False,
            h11_max_incomplete_event_size=limits.http_head_bytes,
        )

    def connect(self, slot: PreLoginSlot) -> asyncio.Protocol:
        return _BoundedProtocol(self, slot)

    async def _serve(self, scope: Scope, receive: Receive, send: Send) -> None:
        with suppress(asyncio.CancelledError):  # by `drain`: uvicorn would log it as a fault
            await self._app(scope, receive, send)

    async def drain(self) -> None:
        """Give the requests in hand a moment to finish. None outlives this call."""
        for connection in list(self.state.connections):
            if not connection.transport.is_closing():
                connection.shutdown()
        await wait_until_closed(self.state.connections)
        for connection in list(self.state.connections):
            connection.transport.abort()
        await wait_until_closed(self.state.connections)
        for request in self.state.tasks:
            request.cancel()
        await asyncio.gather(*self.state.tasks, return_exceptions=True)


class _BoundedProtocol(H11Protocol):
    def __init__(self, server: WebServer, slot: PreLoginSlot) -> None:
        this = weakref.proxy(self)  # a cycle would keep a closed connection's TLS buffers
        state = {"slot": slot, "stop_request_timer": lambda: this._leave_body_to_application()}
        super().__init__(server.config, server.state, state)
        self._untimed_cycle: object = None
        self._limits = server.limits
        self._metrics = server.metrics
        self._slot = slot
        self._request_timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._stall = StallWatch(transport, self._limits.stalled_seconds, self._cut_off)
        self._slot.evict = transport.abort
        tls: ssl.SSLObject = transport.get_extra_info("ssl_object")
        is_asked = tls.context.verify_mode != ssl.CERT_NONE
        self._slot.lacks_certificate = is_asked and not tls.getpeercert(binary_form=True)
        self._time_request(self._slot.issued_at)

    def connection_lost(self, exc: Exception | None) -> None:
        self._slot.close()
        self._stall.close()
        self._stop_timer()
        self._unset_keepalive_if_required()  # after a reset, uvicorn would leave it running
        if isinstance(exc, TimeoutError) and self.flow.write_paused:  # the kernel gave up first
            self._metrics.refuse("stalled", address=self._slot.address)
        super().connection_lost(exc)

    def _cut_off(self, held: int) -> None:
        self._metrics.refuse("stalled", address=self._slot.address, unacknowledged_bytes=held)
        self.transport.abort()

    def handle_events(self) -> None:
        if self.transport.is_closing():
            return
        if self.conn.their_state is h11.IDLE:
            received, limit = self.conn.trailing_data[0], self._limits.http_head_bytes
            if len(received) > limit and not _END_OF_HEAD.search(received, 0, limit):
                self._refuse(431, "Request Header Fields Too Large", "http_head")
                return
        super().handle_events()
        if self.transport.is_closing():
            return
        # Between requests, the peer may still be reading an answer: the keep-alive time applies.
        resting = self.timeout_keep_alive_task is not None and not self.conn.trailing_data[0]
        uploading = self.cycle and self.cycle is self._untimed_cycle
        if self.conn.their_state in (h11.IDLE, h11.SEND_BODY) and not resting and not uploading:
            self._time_request(self.loop.time())
        else:
            self._stop_timer()

    def _leave_body_to_application(self) -> None:
        """An upload may take longer than a request. The portal times it, until it has answered."""
        self._untimed_cycle = self.cycle
        self._stop_timer()

    def on_response_complete(self) -> None:
        self._untimed_cycle = None
        super().on_response_complete()

    def send_400_response(self, msg: str) -> None:
        self._refuse(400, "Bad Request", "http_protocol")

    def _time_request(self, since: float) -> None:
        if self._request_timer is None:
            left = since + self._limits.login_seconds - self.loop.time()
            self._request_timer = self.loop.call_later(
                left, self._refuse, 408, "Request Timeout", "request_time"
            )

    def _stop_timer(self) -> None:
        if self._request_timer:
            self._request_timer.cancel()
            self._request_timer = None

    def _refuse(self, status: int, phrase: str, reason: str) -> None:
        if self.transport.is_closing():
            return
        self._metrics.refuse(reason, address=self._slot.address)
        if self.conn.our_state in (h11.IDLE, h11.SEND_RESPONSE):
            head = f"HTTP/1.1 {status} {phrase}\r\nconnection: close\r\ncontent-length: 0\r\n\r\n"
            self.transport.write(head.encode())
        self.transport.close()
        self._stop_timer()
        self._request_timer = self.loop.call_later(SHUTDOWN_SECONDS, self.transport.abort)
