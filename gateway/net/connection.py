"""What feed and queue connections share: a login deadline, flow control and a bounded close."""

import asyncio
from collections.abc import Coroutine
from typing import Any, cast

from gateway.net.context import PortContext
from gateway.net.listener import PreLoginSlot
from gateway.net.stall import Sent, StallWatch


class Connection(asyncio.Protocol):
    def __init__(self, slot: PreLoginSlot, context: PortContext, connections: set[Any]) -> None:
        self.address = slot.address
        self.user: str | None = None  # set at login
        self.closed = False
        self.writable = True
        self._slot = slot
        self._context = context
        self._limits = context.settings.limits
        self._metrics = context.metrics
        self._connections = connections
        self._loop = asyncio.get_running_loop()
        self._reading = True
        self._login: asyncio.Task[None] | None = None
        self._timers: dict[str, asyncio.TimerHandle] = {}

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._stall = StallWatch(
            self._transport, self._limits.stalled_seconds, self._cut_off, self._checked
        )
        self._transport.set_write_buffer_limits(0)  # hold only what is left of one write
        self._connections.add(self)
        self._slot.evict = self.abort
        left = self._slot.issued_at + self._limits.login_seconds - self._loop.time()
        self._set_timer("login", left, self._login_is_overdue)

    def connection_lost(self, exc: Exception | None) -> None:
        if isinstance(exc, TimeoutError) and not self.closed:  # the kernel gave up before we did
            self._refuse("stalled", seconds=self._limits.stalled_seconds)
            self._stalled()
        self._slot.close()
        self._connections.discard(self)
        self._end()

    def close(self) -> None:
        """Send what is buffered and close, or cut the peer off if that takes too long."""
        if not self.closed:
            self._end()
            self._transport.close()

    def abort(self) -> None:
        self._end()
        self._transport.abort()

    def _end(self) -> None:
        if not self.closed:
            self.closed = True
            self._stall.close()
            for name in list(self._timers):
                self._cancel_timer(name)
            self._ended()

    def _ended(self) -> None:
        """Called once, when no more can be sent."""

    def _refuse(self, reason: str, **details: object) -> None:
        self._metrics.refuse(reason, **{"address": self.address, "user": self.user, **details})

    def _start_login(self, login: Coroutine[Any, Any, None]) -> None:
        # It runs on if the peer leaves: hanging up must not be a way round the throttle.
        self._login = self._loop.create_task(login)

    def _logged_in(self, user: str) -> None:
        self.user = user
        self._slot.release()
        self._cancel_timer("login")

    def _login_is_overdue(self) -> None:
        self._refuse("login_time")
        self.close()

    def _set_timer(self, name: str, seconds: float, callback: Any, *arguments: object) -> None:
        self._cancel_timer(name)
        self._timers[name] = self._loop.call_later(max(seconds, 0.001), callback, *arguments)

    def _cancel_timer(self, name: str) -> None:
        if timer := self._timers.pop(name, None):
            timer.cancel()

    def _set_reading(self, reading: bool) -> None:
        if reading != self._reading and not self._transport.is_closing():
            self._reading = reading
            if reading:
                self._transport.resume_reading()
            else:
                self._transport.pause_reading()

    def pause_writing(self) -> None:
        self.writable = False

    def resume_writing(self) -> None:
        self.writable = True

    def _checked(self, sent: Sent) -> None:
        """Called at each check for a stall."""

    def _stalled(self) -> None:
        """Called when the connection is given up, because the peer has taken nothing."""

    def _cut_off(self, held: int) -> None:
        self._refuse("stalled", seconds=self._limits.stalled_seconds, unacknowledged_bytes=held)
        self._stalled()
        self.abort()
