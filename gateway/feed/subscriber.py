"""One feed connection (subscription specification, "Secure Socket Service").

A subscriber is a cursor into the feed log, never a queue. A slow one costs no memory and delays
nobody. A snapshot is a second cursor, and while it runs the live one just stands still, so that
pausing loses nothing.
"""

import asyncio
import socket
from collections import deque
from contextlib import suppress

import structlog

from gateway.core.reference import Role
from gateway.feed.fan_out import FanOut
from gateway.net.connection import Connection
from gateway.net.context import PortContext
from gateway.net.listener import SHUTDOWN_SECONDS, PreLoginSlot
from gateway.net.logins import LoginFailed, LoginThrottled
from gateway.net.stall import Sent
from protocol import feed
from protocol.feed import ErrorKind, LineTooLong
from protocol.feed.reader import readable_request

log = structlog.get_logger()

_MAX_WAITING_REQUESTS = 16  # past it, the socket is not read
_MAX_MARKS = 64
_KERNEL_UNSENT_BYTES = 64 * 1024  # or it would take megabytes for each subscriber that is behind


class Subscriber(Connection):
    def __init__(
        self,
        slot: PreLoginSlot,
        context: PortContext,
        connections: set["Subscriber"],
        fan_out: FanOut,
    ) -> None:
        super().__init__(slot, context, connections)
        self._fan_out = fan_out
        self._log = fan_out.log
        self._lines = feed.LineReader(self._limits.request_line_bytes)
        self._requests: deque[bytes | LineTooLong] = deque()
        self._cursor = 0
        self._live_until = 0  # live lines before this position go ahead of the next request
        self._snapshot = range(0)  # the positions still to send
        self._snapshot_end = (0, False)
        self.waiting_for_disk = False
        self._finishing = False
        self._turned_away = False
        self._last_byte = b""
        self._sent_bare_lf = False
        self._last_write = 0.0
        self._marks: list[tuple[int, int]] = []  # bytes written by some moment, and the cursor then
        self._stuck: tuple[int, float] | None = None  # the bytes acknowledged, and since when

    @property
    def lag_lines(self) -> int:
        """Lines that the peer has not acknowledged.

        Writes keep no record of where each line ends, so between two marks it is an estimate.
        """
        self._checked(sent := self._stall.sent())
        written, position = self._marks[0]
        if len(self._marks) > 1 and sent.acknowledged > written:
            next_written, next_position = self._marks[1]
            lines, size = next_position - position, next_written - written
            position += lines * (sent.acknowledged - written) // size
        return self._log.end - position

    @property
    def unsent_lines(self) -> int:
        return self._log.end - self._cursor

    @property
    def stalled_seconds(self) -> float:
        """How long the peer has been seen to take none of what waits. `lag_lines` looks anew."""
        return self._loop.time() - self._stuck[1] if self._stuck else 0

    def _checked(self, sent: Sent) -> None:
        """Add a mark. Of those that the peer has passed, keep only the last."""
        if not sent.unacknowledged:
            self._stuck = None
        elif self._stuck is None or self._stuck[0] != sent.acknowledged:
            self._stuck = (sent.acknowledged, self._loop.time())
        marks, written = self._marks, sum(sent)
        if sent.unacknowledged:
            written += self._transport.get_write_buffer_size()
        else:
            marks.clear()
        if not marks or written > marks[-1][0]:
            marks[_MAX_MARKS - 1 :] = [(written, self._cursor)]
        while len(marks) > 1 and marks[1][0] <= sent.acknowledged:
            del marks[0]

    @property
    def in_snapshot(self) -> bool:
        return bool(self._snapshot)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        with suppress(OSError, AttributeError):  # closed, or a system without the option
            link = transport.get_extra_info("socket")
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _KERNEL_UNSENT_BYTES)
        if not self._context.site_status.active:
            self._turned_away = True
            # Closing at once could reset a client that is still writing its login.
            self._refuse("not_active")
            self._send_error(ErrorKind.NOT_ACTIVE)
            self._set_timer("login", SHUTDOWN_SECONDS, self.close)

    def data_received(self, data: bytes) -> None:
        if self.closed or self._turned_away:
            self.close()
            return
        if not self._requests:
            self._live_until = self._log.end
        if self.user is None:
            self._sent_bare_lf |= (self._last_byte + data).count(b"\r\n") < data.count(b"\n")
            self._last_byte = data[-1:]
        lines = self._lines.feed(data)
        self._requests += [one for one in lines if isinstance(one, LineTooLong) or one.strip()]
        self._set_reading(len(self._requests) <= _MAX_WAITING_REQUESTS)
        if self.user:
            self._fan_out.schedule(self)
        elif self._requests and self._login is None:
            self._first_request(self._requests.popleft())

    def resume_writing(self) -> None:
        super().resume_writing()
        self._fan_out.schedule(self)

    def finish(self) -> None:
        self._finishing = True
        if self.user:
            self._fan_out.schedule(self)
        else:
            self.close()

    def turn_away(self) -> None:
        """The site has ceased to be active."""
        self._end_with(ErrorKind.NOT_ACTIVE)

    def _ended(self) -> None:
        self._fan_out.leave(self)
        if self.user:
            log.info("subscriber left", user=self.user, address=self.address)

    def _stalled(self) -> None:
        if self.user:
            self._fan_out.cut_off[self.user] = (self.address, self._loop.time())

    # Session initiation

    def _first_request(self, line: bytes | LineTooLong) -> None:
        if isinstance(line, LineTooLong):
            self._end_with(ErrorKind.INVALID_REQUEST, "request_line")
        elif isinstance(request := readable_request(line), feed.LoginRequest):
            self._start_login(self._log_in(request))
        else:
            self._end_with(ErrorKind.NOT_AUTHENTICATED, "not_authenticated")

    async def _log_in(self, request: feed.LoginRequest) -> None:
        try:
            password = request.password.encode(errors="surrogateescape")
            account = await self._context.logins.check(
                request.user, password, self.address, feed=True
            )
        except LoginFailed:
            return self._end_with(ErrorKind.AUTHENTICATION_FAILED)
        except LoginThrottled:
            return self._end_with(ErrorKind.FREQUENCY_VIOLATION)
        except Exception:
            log.exception("a login could not be checked")
            return self._end_with(ErrorKind.SYSTEM_ERROR)
        if account.role is not Role.SUBSCRIBER or not account.real_time:
            self._refuse("not_entitled", user=account.name)
            return self._end_with(ErrorKind.AUTHENTICATION_FAILED)
        if self.closed:
            return None
        if limit := self._fan_out.join(self, account.name):
            self._refuse(limit, user=account.name)
            return self._end_with(ErrorKind.FREQUENCY_VIOLATION)
        self._logged_in(account.name)
        log.info("subscriber joined", user=self.user, address=self.address)
        if self._sent_bare_lf:  # it works here, and may not at the MSRB
            log.warning(
                "a login ends with LF, where the specification asks for CRLF", user=self.user
            )
        self._cursor = self._log.end
        self._marks = [(sum(self._stall.sent()), self._cursor)]
        self._send(feed.encode(feed.LoginAccepted(self._context.now().time())))
        self._keep_alive()
        return self._fan_out.schedule(self)

    def _login_is_overdue(self) -> None:
        # A login that is still being checked is our delay, and worth the client's while to retry.
        kind = ErrorKind.FREQUENCY_VIOLATION if self._login else ErrorKind.NOT_AUTHENTICATED
        self._end_with(kind, "login_time")

    # The stream

    def write_next(self) -> None:
        if self.closed or not self.user or not self.writable or self.waiting_for_disk:
            return
        if self._snapshot:
            self._continue_snapshot()
        elif self._requests and self._may_answer():
            self._answer(self._requests.popleft())
            self._set_reading(len(self._requests) <= _MAX_WAITING_REQUESTS)
        elif self._cursor < self._log.end:
            self._cursor = self._send_lines(self._cursor, self._log.end)
        elif self._finishing:
            self.close()
        if self._snapshot or self._requests or self._finishing or self._cursor < self._log.end:
            self._fan_out.schedule(self)

    def _may_answer(self) -> bool:
        # A snapshot is of the present day, so it must not overtake that day's Open.
        has_open = self._log.day is None or self._cursor > self._log.day.open_position
        return has_open and self._cursor >= self._live_until and not self._finishing

    def _send_lines(self, start: int, stop: int) -> int:
        found = self._log.read(start, stop, self._fan_out.slice_bytes, self._page_loaded)
        if found is None:
            self.waiting_for_disk = True
            return start
        self._send(found[0])
        return found[1]

    def _page_loaded(self, readable: bool) -> None:
        self.waiting_for_disk = False
        if readable:
            self.write_next()  # now, while the page is sure to be cached
        else:
            self._end_with(ErrorKind.SYSTEM_ERROR)

    def _answer(self, line: bytes | LineTooLong) -> None:
        if isinstance(line, LineTooLong):
            self._end_with(ErrorKind.INVALID_REQUEST, "request_line")
        elif isinstance(request := readable_request(line), feed.SnapshotRequest):
            self._begin_snapshot(request)
        else:
            self._refuse("invalid_request")
            self._send_error(ErrorKind.INVALID_REQUEST)

    def _begin_snapshot(self, request: feed.SnapshotRequest) -> None:
        day, last_trade = self._log.day, self._log.last_trade_sequence()
        first = max(request.start, 1)
        last = min(request.end, last_trade, first + self._context.settings.feed.batch_size - 1)
        if day is None or last < first:
            self._send_error(ErrorKind.INVALID_SEQUENCE)
            return
        self._snapshot = range(day.open_position + first, day.open_position + last + 1)
        self._snapshot_end = (last, last < last_trade)
        self._log.snapshots_served += 1
        self._send(feed.encode(feed.SnapshotBegin(self._context.now().time())))

    def _continue_snapshot(self) -> None:
        start, stop = self._snapshot.start, self._snapshot.stop
        self._snapshot = range(self._send_lines(start, stop), stop)
        if not self._snapshot:
            last, more = self._snapshot_end
            self._send(feed.encode(feed.SnapshotEnd(self._context.now().time(), last, more)))
            self._live_until = self._log.end

    def _keep_alive(self) -> None:
        interval = self._context.settings.feed.heartbeat_seconds
        left = self._last_write + interval - self._loop.time()
        if left < 0.002:
            left = interval
            if self.writable and not self._snapshot:
                self._send(feed.encode(feed.Heartbeat(self._context.now().time())))
        self._set_timer("heartbeat", left, self._keep_alive)

    def _send(self, data: bytes) -> None:
        if not self.closed:
            self._last_write = self._loop.time()
            self._transport.write(data)

    def _send_error(self, kind: ErrorKind) -> None:
        self._send(feed.encode(feed.ErrorMessage(self._context.now().time(), kind)))

    def _end_with(self, kind: ErrorKind, reason: str | None = None) -> None:
        if reason:
            self._refuse(reason)
        self._send_error(kind)
        self.close()
