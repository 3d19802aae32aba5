"""Runs `rtrs-gateway` in a fork of a process that has already imported it.

Imports are four fifths of a gateway's start, and the tests start hundreds.
"""

import multiprocessing
import os
import signal
import subprocess
import threading
from contextlib import suppress
from multiprocessing.connection import wait

from gateway.cli.main import main

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        __name__,
        *(f"gateway.cli.{name}" for name in ("serving", "forward", "relay")),
        *(f"gateway.server.{name}" for name in ("service", "cluster.member")),
    ]
)
_STATUSES = threading.Lock()  # each can be read only once, and `start` reads any that are ready


def _run(arguments, log_file, environment):
    os.environ.clear()
    os.environ.update(environment)
    with log_file.open("ab") as log:
        os.dup2(log.fileno(), 2)
    main(arguments, prog_name="rtrs-gateway")


class Forked:
    """As much of `subprocess.Popen` as the tests use."""

    def __init__(self, arguments, log_file):
        self.args = arguments
        self._process = _CONTEXT.Process(
            target=_run, args=(arguments, log_file, dict(os.environ)), daemon=True
        )
        with _STATUSES:
            self._process.start()
        self.pid = self._process.pid

    def poll(self):
        with _STATUSES:
            return self._process.exitcode

    returncode = property(poll)

    def wait(self, timeout=None):
        if self.poll() is None and not wait([self._process.sentinel], timeout):
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)
