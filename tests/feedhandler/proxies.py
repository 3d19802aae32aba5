"""Debian's tinyproxy and microsocks, on loopback."""

import shutil
import socket
import subprocess
from contextlib import contextmanager

import pytest

from tests.support.sites import wait_for

USER, SECRET = "firm", "pr0xy-secret"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def _running(command, port, log):
    if not shutil.which(command[0]):
        pytest.skip(f"{command[0]} is not installed")
    with log.open("w") as file, subprocess.Popen(command, stdout=file, stderr=file) as process:
        try:
            wait_for(lambda: _listens(port), f"{command[0]} to listen")
            yield f"127.0.0.1:{port}"
        finally:
            process.kill()


def tinyproxy(folder, *rules):
    """It logs each request in http.log."""
    port, settings = free_port(), folder / "tinyproxy.conf"
    lines = [f"Port {port}", "Listen 127.0.0.1", f"BasicAuth {USER} {SECRET}", "LogLevel Connect"]
    settings.write_text("\n".join([*lines, *rules, ""]))
    return _running(["tinyproxy", "-d", "-c", settings], port, folder / "http.log")


def microsocks(folder):
    """It logs each tunnel in socks5.log."""
    port = free_port()
    command = ["microsocks", "-i", "127.0.0.1", "-p", str(port), "-u", USER, "-P", SECRET]
    return _running(command, port, folder / "socks5.log")
