"""One bash that lasts a whole tutorial. It prints to a terminal, since a log in a file differs."""

import os
import re
import select
import signal
import subprocess
import termios
from contextlib import suppress

import psutil

_STYLE = re.compile(r"\x1b\[[\d;?]*[a-zA-Z]")


class Shell:
    def __init__(self, folder, environment):
        self.folder = folder
        self._screen, self._terminal = os.openpty()
        termios.tcsetwinsize(self._terminal, (50, 120))
        self._bash = subprocess.Popen(
            ["bash", "--norc", "-o", "pipefail"],
            cwd=folder,
            env={**environment, "TERM": "dumb"},  # which has no progress bars
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._terminal,
            text=True,
            start_new_session=True,
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with suppress(ProcessLookupError):
            os.killpg(self._bash.pid, signal.SIGKILL)
        self._bash.communicate()
        os.close(self._screen)
        os.close(self._terminal)

    def run(self, commands):
        """Return the status of each command that failed, and all that they printed."""
        self._bash.stdin.write(
            "failed=; trap 'failed+=\" $?\"' ERR\n"
            f"{{\n{commands}\n}} </dev/null >&2\n"
            "printf '\\0' >&2; echo $failed\n"
        )
        self._bash.stdin.flush()
        printed = b""
        while b"\0" not in printed:
            assert self._bash.poll() is None, f"bash has ended at:\n{commands}"
            if select.select([self._screen], [], [], 1)[0]:
                printed += os.read(self._screen, 65536)
        statuses = [int(status) for status in self._bash.stdout.readline().split()]
        return statuses, _STYLE.sub("", printed.decode().replace("\0", "").replace("\r", ""))

    def children(self):
        return psutil.Process(self._bash.pid).children()
