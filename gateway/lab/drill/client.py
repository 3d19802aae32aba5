"""The client's process, when the drill starts it, and the file that its output goes to."""

import asyncio
import os
import re
import shlex
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

from gateway.base.errors import GatewayError

MAX_OUTPUT_BYTES = 64 * 2**20  # some fifty times a whole run's trades; the rest is not read
_STOP_SECONDS = 3
_PLACEHOLDER = re.compile(r"(?<!\$)\{([a-z_]+)\}")


class Client:
    """The command runs without a shell, in a process group of its own."""

    def __init__(self, command: str, details: dict[str, str], stdout: Path | None) -> None:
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

    @property
    def status(self) -> int | None:
        """The exit status, once it has exited by itself."""
        return self._process.poll() if self._process else None

    def start(self) -> None:
        with (self._stdout or Path(os.devnull)).open("ab") as stdout:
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

    async def stop(self) -> None:
        process, self._process = self._process, None
        if process is None:
            return
        try:
            with suppress(ProcessLookupError, PermissionError, subprocess.TimeoutExpired):
                os.killpg(process.pid, signal.SIGTERM)
                await asyncio.to_thread(process.wait, _STOP_SECONDS)
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


class OutputFile:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._earlier = b""
        self.per_process: list[bytes] = []  # what each process of the client wrote
        if path.exists() and not (path.is_file() and path.stat().st_size == 0):
            raise GatewayError(f"{path} is not an empty file: remove it, or name a new one.")

    def read(self) -> bytes:
        """Return what the present process has written, whether it appended or began afresh."""
        try:
            with self._path.open("rb") as file:
                return file.read(MAX_OUTPUT_BYTES).removeprefix(self._earlier)
        except FileNotFoundError:
            return b""

    def end_process(self) -> None:
        self.per_process.append(self.read())
        self._earlier = b""
        self._earlier = self.read()
