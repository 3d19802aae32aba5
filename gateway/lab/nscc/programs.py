"""The processes of a rehearsal, each of which can be killed and started again."""

import os
import random
import signal
import socket
import subprocess
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Self

from gateway.base.errors import GatewayError

HOST = "127.0.0.1"

_STARTING_SECONDS = 120
_LINES_SHOWN = 15  # of a failed program's log, which is about to be deleted
_PORTS = range(30_000, 32_768)
_given: deque[int] = deque(maxlen=100)  # whose programs may not be listening yet


def free_ports(count: int) -> list[int]:
    """They are below those that the kernel hands out, so they stay free while a program is down."""
    ports = random.sample(_PORTS, len(_PORTS))
    found = list(islice((one for one in ports if one not in _given and _is_free(one)), count))
    _given.extend(found)
    return found


def _is_free(port: int) -> bool:
    with suppress(OSError), socket.create_server((HOST, port)):
        return True
    return False


def listens(port: int) -> bool:
    with suppress(OSError), socket.create_connection((HOST, port)):
        return True
    return False


class Program:
    """Its results go to NAME.out in the folder, and the rest to NAME.log."""

    def __init__(
        self,
        name: str,
        command: Sequence[object],
        folder: Path,
        environment: Mapping[str, str] | None = None,
    ) -> None:
        self.name, self.command = name, [str(word) for word in command]
        self.output, self.log = folder / f"{name}.out", folder / f"{name}.log"
        self._folder, self._environment = folder, environment
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    def start(self) -> None:
        """It does nothing if the program is running."""
        if self._process is None:
            with self.output.open("ab") as output, self.log.open("ab") as log:
                self._process = subprocess.Popen(
                    self.command,
                    cwd=self._folder,
                    env=self._environment,
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=log,
                    process_group=0,
                )

    def kill(self) -> None:
        """As `kill -9` does."""
        if self._process is not None:
            if self._process.returncode is None:
                with suppress(ProcessLookupError):
                    os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
            self._process = None

    def check(self) -> None:
        """Raise if it has ended by itself."""
        if self._process and self._process.poll() is not None:
            said = self.log.read_text(errors="replace") or self.output.read_text(errors="replace")
            last = "\n  ".join(said.strip().splitlines()[-_LINES_SHOWN:]) or "It said nothing."
            raise GatewayError(f"The rehearsal's {self.name} has ended:\n  {last}")

    def wait_until(self, is_ready: Callable[[], bool]) -> None:
        give_up_at = time.monotonic() + _STARTING_SECONDS
        while not is_ready():
            self.check()
            if time.monotonic() > give_up_at:
                raise GatewayError(f"The rehearsal's {self.name} does not start: see {self.log}.")
            time.sleep(0.02)
