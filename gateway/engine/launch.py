"""Starts the sequencer's process, which then waits to be told its store."""

import os
import signal
import socket
import sys
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from gateway.engine import child

_FIRST_DESCRIPTOR = 3  # after the standard three
_START = f"import gc; gc.set_threshold(50_000); from {child.__name__} import main; main(0)"


@dataclass(slots=True)
class Child:
    pid: int
    socket: socket.socket
    _status: int | None = None

    @classmethod
    def spawn(cls) -> Self:
        ours, theirs = socket.socketpair()
        with theirs:
            pid = os.posix_spawn(
                sys.executable,
                [sys.executable, "-P", "-c", _START],
                os.environ,
                file_actions=[(os.POSIX_SPAWN_DUP2, theirs.fileno(), 0)],
                setsigmask=child.SIGNALS,  # until it ignores them
            )
        return cls(pid, ours)

    @classmethod
    def fork(cls) -> Self:
        """Spare the child its imports. Only for a process with one thread, and no store open."""
        ours, theirs = socket.socketpair()
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # if it came ignored, `wait` learns nothing
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, child.SIGNALS)
        if not (pid := os.fork()):
            ours.close()  # which is one of the standard three, if that came closed
            os.dup2(theirs.fileno(), 0)
            os.closerange(_FIRST_DESCRIPTOR, os.sysconf("SC_OPEN_MAX"))
            child.main(0)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        theirs.close()
        return cls(pid, ours)

    def wait(self) -> int:
        """Return its exit status, or minus the signal that ended it."""
        if self._status is None:
            try:
                self._status = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
            except ChildProcessError:  # it has ended, and SIGCHLD is ignored
                self._status = 0
        return self._status

    def close(self) -> None:
        if self._status is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)
            self.wait()
        self.socket.close()
