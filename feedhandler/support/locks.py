"""An exclusive lock on a file or a folder, between processes. On Unix it is `flock`."""

import os
import time
from pathlib import Path
from typing import Self

# Not `filelock.FileLock`, which cannot lock a folder, and may settle for a marker file.
from filelock import lock_descriptor, unlock_descriptor

FOLDER = os.O_RDONLY

_POLL_SECONDS = 0.001


class Lock:
    """Starts free. Closing it frees it, and so does the end of its process, however that ends."""

    def __init__(self, path: Path, flags: int = os.O_CREAT | os.O_RDWR) -> None:
        self.descriptor = os.open(path, flags, 0o600)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        os.close(self.descriptor)

    def wait(self) -> None:
        lock_descriptor(self.descriptor, poll_interval=_POLL_SECONDS)

    def take(self, within_seconds: float = 0) -> bool:
        deadline = time.monotonic() + within_seconds
        while not lock_descriptor(self.descriptor, blocking=False):
            if time.monotonic() >= deadline:
                return False
            time.sleep(_POLL_SECONDS)
        return True

    def release(self) -> None:
        unlock_descriptor(self.descriptor)

    def is_held_elsewhere(self) -> bool:
        if is_free := self.take():
            self.release()
        return not is_free
