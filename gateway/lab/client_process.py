"""The user's own feed client, as a process that a drill or a load test starts."""

import io
import os
import re
import shlex
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

from gateway.base.errors import GatewayError

_STOP_SECONDS = 3
_PLACEHOLDER = re.compile(r"(?<!\$)\{([a-z_]+)\}")
# Its standard input closes however we end, so not even SIGKILL leaves the client running.
_WATCHDOG = f'read _; kill -s TERM -- "-$0" && sleep {_STOP_SECONDS} && kill -s KILL -- "-$0"'


class Client:
    """The command runs without a shell, in a process group of its own.

    `stdout` is a file to append to, or a descriptor, which `start` closes.
    """

    def __init__(self, command: str, details: dict[str, str], stdout: Path | int | None) -> None:
        try:
            words = shlex.split(command)
        except ValueError as error:
            raise GatewayError(f"Cannot read --client ({error}): check its quotes.") from None
        if not words:
            raise GatewayError("--client is empty: give the command that starts your client.")
        known = {name: value for name, value in details.items() if name != "password"}

        def fill(found: re.Match[str]) -> str:
            if found[1] not in known:
                raise GatewayError(
                    f"--client has no placeholder {found[0]}: use {', '.join(known)}, "
                    "and take the password from RTRS_PASSWORD."
                )
            return known[found[1]]

        self._words = [_PLACEHOLDER.sub(fill, word) for word in words]
        self._environment = {f"RTRS_{name.upper()}": value for name, value in details.items()}
        self._stdout = stdout
        self._process: subprocess.Popen[bytes] | None = None
        self._watchdog: subprocess.Popen[bytes] | None = None

    @property
    def status(self) -> int | None:
        """The exit status, once it has exited by itself."""
        return self._process.poll() if self._process else None

    def start(self) -> None:
        with io.FileIO(self._stdout or os.devnull, "a") as stdout:
            try:
                self._process = subprocess.Popen(
                    self._words,
                    env=os.environ | self._environment,
                    stdin=subprocess.DEVNULL,
                    stdout=stdout,
                    start_new_session=True,
                )
            except OSError as error:
                raise GatewayError(
                    f"Cannot start {self._words[0]} ({error.strerror}): check --client."
                ) from None
        self._watchdog = subprocess.Popen(
            ["/bin/sh", "-c", _WATCHDOG, str(self._process.pid)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    def stop(self) -> None:
        process, self._process = self._process, None
        if process is None:
            return
        try:
            with suppress(ProcessLookupError, PermissionError, subprocess.TimeoutExpired):
                os.killpg(process.pid, signal.SIGTERM)
                process.wait(_STOP_SECONDS)
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
            if self._watchdog:
                with self._watchdog:
                    self._watchdog.kill()
