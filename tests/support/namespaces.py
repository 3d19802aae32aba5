"""Test hosts: network namespaces on one bridge, with no route to anything else."""

import secrets
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import pytest


class Host(NamedTuple):
    address: str
    prefix: tuple[str, ...]  # before a command, to run it there


def _ip(*arguments: str) -> None:
    subprocess.run(["ip", *arguments], check=True, capture_output=True)


@contextmanager
def hosts(count: int) -> Iterator[list[Host]]:
    """The first has the bridge. Skips the test where namespaces cannot be made."""
    names = [f"rtrs-{secrets.token_hex(4)}" for _ in range(count)]
    if not shutil.which("ip"):
        pytest.skip("network namespaces need iproute2")
    with ExitStack() as stack:
        for name in names:
            try:
                _ip("netns", "add", name)
            except subprocess.CalledProcessError:
                pytest.skip("network namespaces need root")
            stack.callback(_ip, "netns", "delete", name)
        _ip("-n", names[0], "link", "add", "eth0", "type", "bridge")
        for number, name in enumerate(names, 1):
            if number > 1:
                port, peer = f"port{number}", ("peer", "eth0", "netns", name)
                _ip("-n", names[0], "link", "add", port, "type", "veth", *peer)
                _ip("-n", names[0], "link", "set", port, "master", "eth0", "up")
            _ip("-n", name, "address", "add", f"192.0.2.{number}/24", "dev", "eth0")
            for device in ("lo", "eth0"):
                _ip("-n", name, "link", "set", device, "up")
        yield [
            Host(f"192.0.2.{number}", ("ip", "netns", "exec", name))
            for number, name in enumerate(names, 1)
        ]
