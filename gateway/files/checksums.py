"""A published file is a copy, so its checksum is kept, and one that fails it is made again."""

from pathlib import Path
from zlib import crc32

import structlog

log = structlog.get_logger()


def _checksum(path: Path) -> bytes:
    checksum = 0
    with path.open("rb") as file:
        while some := file.read(2**20):
            checksum = crc32(some, checksum)
        return b"%d %08x\n" % (file.tell(), checksum)


def record(path: Path, kept_in: Path) -> None:
    kept_in.parent.mkdir(0o700, exist_ok=True)
    kept_in.write_bytes(_checksum(path))


def is_whole(path: Path, kept_in: Path) -> bool:
    try:
        if kept_in.read_bytes() == _checksum(path):
            return True
    except FileNotFoundError:
        return False
    except OSError:  # a block that the disk cannot read
        pass
    log.warning("a file is damaged, and will be replaced", name=path.name)
    return False
