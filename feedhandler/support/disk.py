"""Making files and their names outlast a power cut."""

import errno
import os
from pathlib import Path


def sync(path: Path) -> None:
    """Put a file's bytes, or a folder's names, on disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL or not path.is_dir():  # some disks cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def sync_upwards(folder: Path) -> None:
    """Put a new folder on disk, and each one above it in which we could have made a name."""
    folder = folder.resolve()
    device = folder.stat().st_dev
    for one in (folder, *folder.parents):
        if one.stat().st_dev == device and os.access(one, os.R_OK | os.W_OK):
            sync(one)
