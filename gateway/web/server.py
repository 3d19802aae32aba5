"""Runs the web application on uvicorn's HTTP protocol, behind our own listener.

uvicorn alone puts no limit on the time to send a request, and none on a head that arrives whole.
"""

import asyncio
import re

import h11
from starlette.types import ASGIApp
from uvicorn.config import Config
from uvicorn.protocols.http.h11_impl import STATUS_PHRASES, H11Protocol
from uvicorn.server import ServerState

from gateway.access.listener import Ticket
from gateway.metrics import Metrics
from gateway.site.settings import Limits

_END_OF_HEAD = re.compile(rb"\n\r?\n")
_KEEP_ALIVE_SECONDS = 30  # well over the interval at which subscribers poll

# The subscription specification's own statuses, which ASGI has no way to give a phrase.
STATUS_PHRASES[402] = b"The request is outside the look-back window."
STATUS_PHRASES[430] = b"Data center not active"
STATUS_PHRASES[550] = b"Not Found - the file requested is not found."


class WebServer:
    def __init__(self, app: ASGIApp, limits: Limits, metrics: Metrics) -> None:
        self.limits = limits
        self.metrics = metrics
        self.state = ServerState()
        self.config = Config(
            app,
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

    def connect(self, ticket: Ticket) -> asyncio.Protocol:
        return _BoundedProtocol(self, ticket)

    def close(self) -> None:
        for connection in list(self.state.connections):
            connection.shutdown()


class _BoundedProtocol(H11Protocol):
    def __init__(self, server: WebServer, ticket: Ticket) -> None:
        super().__init__(server.config, server.state, {"ticket": ticket})
        self._limits = server.limits
        self._metrics = server.metrics
        self._ticket = ticket
        self._request_timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._ticket.evict = transport.abort
        self._time_request(self._ticket.issued_at)

    def connection_lost(self, exc: Exception | None) -> None:
        self._ticket.release()
        self._stop_timer()
        super().connection_lost(exc)

    def handle_events(self) -> None:
        if self.transport.is_closing():
            return
        if self.conn.their_state is h11.IDLE:
            received, limit = self.conn.trailing_data[0], self._limits.http_head_bytes
            if len(received) > limit and not _END_OF_HEAD.search(received, 0, limit):
                self._refuse(431, "Request Header Fields Too Large", "http_head")
                return
        super().handle_events()
        if self.conn.their_state in (h11.IDLE, h11.SEND_BODY):
            self._time_request(self.loop.time())
        else:
            self._stop_timer()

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
        self._metrics.refuse(reason, address=self._ticket.address)
        if self.conn.our_state is h11.IDLE:
            head = f"HTTP/1.1 {status} {phrase}\r\nconnection: close\r\ncontent-length: 0\r\n\r\n"
            self.transport.write(head.encode())
        self.transport.close()
