"""Ports that stay free while a test's server is down.

The kernel hands out those from 32768 up, to any outgoing connection or any bind to port 0. These
are lower, and each of pytest's workers has a block of its own.
"""

import os
import secrets
import socket
from contextlib import suppress
from itertools import count, islice

_BLOCK = 2500
_FIRST = 10_000 + _BLOCK * (int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % 8)
_turns = count(secrets.randbelow(_BLOCK))


def free_port(host="127.0.0.1"):
    for turn in islice(_turns, _BLOCK):
        port = _FIRST + turn % _BLOCK
        with (
            suppress(OSError),
            socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as probe,
        ):
            probe.bind((host, port))
            return port
    raise OSError(f"no port of {host} is free")


def free_ports(wanted, host):
    return [free_port(host) for _ in range(wanted)]
