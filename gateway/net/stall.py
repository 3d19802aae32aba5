"""Notices a peer that acknowledges no bytes.

The kernel takes megabytes for a peer that has stopped, so that a write succeeded says nothing.
"""

import asyncio
import fcntl
import socket
import struct
import termios
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

_CHECKS = 12  # within the limit, so a peer is cut at most a twelfth late
# Of Linux's tcp_info: tcpi_unacked, tcpi_bytes_acked and tcpi_notsent_bytes.
_TCP_INFO = struct.Struct("=24xI92xQ16xI")


class Sent(NamedTuple):
    """A connection's bytes so far, as they are on the wire."""

    acknowledged: int
    unacknowledged: int


class StallWatch:
    """It asks the kernel on a timer, so a write costs nothing more."""

    def __init__(
        self,
        transport: asyncio.Transport,
        seconds: float,
        stalled: Callable[[int], None],
        checked: Callable[[Sent], None] | None = None,
    ) -> None:
        self._socket = transport.get_extra_info("socket")
        self._interval = max(seconds / _CHECKS, 0.001)
        self._timer = asyncio.get_running_loop().call_later(
            self._interval, self._check, stalled, checked, None, 0
        )

    def close(self) -> None:
        self._timer.cancel()  # which also lets go of the connection

    def sent(self) -> Sent:
        with suppress(OSError, ValueError, AttributeError, struct.error):  # closed, or not Linux
            info = self._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
            segments, acknowledged, unsent = _TCP_INFO.unpack(info)
            if not segments:  # spares a system call
                return Sent(acknowledged, unsent)
            held = fcntl.ioctl(self._socket.fileno(), termios.TIOCOUTQ, bytes(4))
            return Sent(acknowledged, *struct.unpack("i", held))
        return Sent(0, 0)

    def _check(
        self,
        stalled: Callable[[int], None],
        checked: Callable[[Sent], None] | None,
        stuck_at: int | None,
        idle_checks: int,
    ) -> None:
        sent = self.sent()
        if checked:
            checked(sent)
        idle_checks = idle_checks + 1 if sent.acknowledged == stuck_at else 0
        if idle_checks == _CHECKS:
            with suppress(OSError):  # reset it, or the kernel would go on holding those bytes
                self._socket.setsockopt(
                    socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
                )
            stalled(sent.unacknowledged)
        else:
            stuck_at = sent.acknowledged if sent.unacknowledged else None
            self._timer = asyncio.get_running_loop().call_later(
                self._interval, self._check, stalled, checked, stuck_at, idle_checks
            )
