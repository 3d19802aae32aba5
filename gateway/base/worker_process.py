"""A child Python process that exchanges pickles with its parent, and cannot outlive it.

`multiprocessing` supplies the connection but not the process: its own would import the parent's
main module again, and start a resource tracker.
"""

import gc
import os
import pkgutil
import subprocess
import sys
import threading
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any


class WorkerProcess:
    """Calls `entry`, a "module:function", with `arguments` in `sys.argv`. `options` are Popen's."""

    def __init__(self, entry: str, *arguments: str | Path, **options: Any) -> None:
        self.pipe, theirs = Pipe()
        # Nothing is sent on this one. It closes however the parent ends.
        watched, self._held = Pipe(duplex=False)
        start = f"from {__name__} import _main; _main({entry!r}, {watched.fileno()})"
        with theirs, watched:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", start, *arguments],
                stdin=theirs.fileno(),
                pass_fds=[watched.fileno()],
                **options,
            )

    def close(self) -> None:
        self.process.kill()
        self.process.wait()
        self.pipe.close()
        self._held.close()


def pipe_to_parent() -> Connection:
    """In a worker, return the other end of `WorkerProcess.pipe`."""
    return Connection(os.dup(0))


def _main(entry: str, watched: int) -> None:
    def exit_with_parent() -> None:
        os.read(watched, 1)
        os._exit(0)

    threading.Thread(target=exit_with_parent, daemon=True).start()
    gc.set_threshold(50_000)  # imports and rows make many objects, and few cycles
    pkgutil.resolve_name(entry)()
