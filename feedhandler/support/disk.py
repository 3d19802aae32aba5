"""Making files and their names outlast a power cut."""

import errno
import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO


def sync(path: Path) -> None:
    """Put a file's bytes, or a folder's names, on disk."""
    is_windows = sys.platform == "win32"  # it opens no folder, and syncs only what it may write
    if is_windows and path.is_dir():
        return
    descriptor = os.open(path, os.O_RDWR if is_windows else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL or not path.is_dir():  # some disks cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def sync_data(descriptor: int) -> None:
    """Put an open file's bytes on disk, without waiting for its times."""
    if sys.platform == "linux":
        os.fdatasync(descriptor)
    elif sys.platform == "darwin":  # whose fsync stops at the drive's cache
        import fcntl

        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    else:
        os.fsync(descriptor)


def sync_upwards(folder: Path) -> None:
    """Put a new folder on disk, and each one above it in which we could have made a name."""
    folder = folder.resolve()
    device = folder.stat().st_dev
    for one in (folder, *folder.parents):
        if one.stat().st_dev == device and os.access(one, os.R_OK | os.W_OK):
            sync(one)


def move(source: Path, target: Path) -> None:
    """Rename. Until the folder is on disk too, a power cut can undo that."""
    source.replace(target)
    with suppress(PermissionError):  # a drop folder cannot be read
        sync(target.parent)


@contextmanager
def replacing(
    path: Path, mode: int | None = None, *, through_link: bool = True
) -> Iterator[IO[bytes]]:
    """Write a hidden file beside `path`, which takes its place once the bytes are on disk.

    Without `mode`, it has that of the file that it replaces, or else that of any new file.
    """
    if through_link:
        path = Path(os.path.realpath(path))
    if mode is None and path.exists():
        mode = path.stat().st_mode
    draft = path.with_name(f".rtrs.{secrets.token_hex(6)}.part")
    opener = partial(os.open, mode=0o666 if mode is None else 0o600)
    try:
        with open(draft, "x+b", opener=opener) as file:
            if mode is not None:
                draft.chmod(mode & 0o777)
            yield file
            file.flush()
            os.fsync(file.fileno())
        move(draft, path)
    finally:
        with suppress(OSError):
            draft.unlink()
