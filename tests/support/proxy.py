"""A TCP proxy on loopback whose link can fail as a network's does."""

import math
import socket
import threading
import time
from contextlib import suppress


class Proxy:
    """`target` is an address, which a test may change. A link that is `cut` swallows all bytes.

    Once `rate_limit` bytes have gone to the target, the rest wait for it to be raised.
    """

    def __init__(self, target):
        self.target = target
        self.cut = False
        self.drops_answers = False
        self.rate_limit = math.inf
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._sockets = [self._listener]
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        self.rate_limit = math.inf
        for one in list(self._sockets):
            _end(one)
            one.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                near = self._listener.accept()[0]
                try:
                    far = socket.create_connection(self.target)
                except OSError:
                    near.close()
                    continue
                self._sockets += [near, far]
                for ends in ((near, far, False), (far, near, True)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._copy, args=ends, daemon=True).start()

    def _copy(self, source, sink, answers):
        lost = False  # once bytes are lost, so is all that follows them
        with suppress(OSError):
            while data := source.recv(65536):
                while not answers and self.rate_limit <= 0:
                    time.sleep(0.005)
                if not answers:
                    self.rate_limit -= len(data)
                lost = lost or self.cut or (answers and self.drops_answers)
                if not lost:
                    sink.sendall(data)
        _end(source)
        _end(sink)


def _end(connection):
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
