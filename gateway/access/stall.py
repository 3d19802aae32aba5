"""Notices a peer that takes no bytes."""

import asyncio
import fcntl
import termios
from collections.abc import Callable
from contextlib import suppress

_CHECKS = 4


class StallWatch:
    """Start it when the transport's buffer fills, and stop it when that drains."""

    def __init__(
        self, transport: asyncio.Transport, seconds: float, stalled: Callable[[], None]
    ) -> None:
        self._transport = transport
        self._seconds = seconds
        self._stalled = stalled
        self._timer: asyncio.TimerHandle | None = None

    def start(self) -> None:
        self.stop()
        self._check(None, 0)

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def close(self) -> None:
        """The connection is over, so let go of it."""
        self.stop()
        self._stalled = lambda: None

    def _check(self, unsent_before: bytes | None, idle_checks: int) -> None:
        # The kernel wakes us only when much of its buffer is free, so a slow peer can look like a
        # stalled one. Its count of unsent bytes tells them apart.
        unsent = b""
        with suppress(OSError):
            descriptor = self._transport.get_extra_info("socket").fileno()
            unsent = fcntl.ioctl(descriptor, termios.TIOCOUTQ, bytes(4))
        idle_checks = idle_checks + 1 if unsent == unsent_before else 0
        if idle_checks == _CHECKS:
            self._stalled()
        else:
            self._timer = asyncio.get_running_loop().call_later(
                max(self._seconds / _CHECKS, 0.001), self._check, unsent, idle_checks
            )
