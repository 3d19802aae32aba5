"""A time limit for a blocking client that has none.

TCP keep-alives will not do: the kernel answers them for a server that has frozen.
"""

import socket
import threading
from contextlib import suppress


class Watchdog:
    """Shuts a connection down when its time is up, so that whatever waits on it fails."""

    def __init__(self, descriptor: int) -> None:
        # A duplicate, since the client may close its own, and the number then be used again.
        self._socket = socket.fromfd(descriptor, socket.AF_INET, socket.SOCK_STREAM)
        self._timer: threading.Timer | None = None
        self.expired_after: float | None = None

    def start(self, seconds: float) -> None:
        self.stop()
        self._timer = threading.Timer(seconds, self._expire, [seconds])
        self._timer.daemon = True
        self._timer.start()

    def stop(self) -> None:
        if timer := self._timer:
            self._timer = None
            timer.cancel()
            timer.join()

    def close(self) -> None:
        self.stop()
        self._socket.close()

    def _expire(self, seconds: float) -> None:
        self.expired_after = seconds
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
