"""Reads SQLite's files as they lie on disk: sqlite.org/fileformat2.html and walformat.html."""

import os
import struct
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

Read = Callable[[int, int], bytes]  # is given a size and an offset

_HEADER = struct.Struct(">4I8s2I")  # magic, version, page size, checkpoints, salt, checksum
_FRAME = struct.Struct(">2I8s2I")  # page, the file's pages if it commits, salt, checksum
_INDEX = struct.Struct("=12xB3xI12x8s56xI")  # is made, frames, salt, frames checkpointed
_MAGIC = 0x377F0682  # its last bit is set if the checksums are big-endian
_FRAMES_AT_ONCE = 64
_MOST_DESCRIPTORS = 2**16


class Position(NamedTuple):
    """A place in the write-ahead log. The salt changes each time that the log starts again."""

    salt: bytes = bytes(8)
    frames: int = 0


class Frame(NamedTuple):
    page: int
    commits: bool
    content: memoryview


def beside(path: Path, ending: str) -> Path:
    return Path(f"{path.resolve() if path.is_symlink() else path}{ending}")


@contextmanager
def reading(path: Path) -> Iterator[Read]:
    """Read a file that SQLite locks.

    On Unix, closing any descriptor of a file drops all of the process's locks on it. So this
    borrows SQLite's, which stays open for as long as any connection holds a lock.
    """
    if (descriptor := _descriptor_of(path)) is not None:
        yield lambda size, offset: os.pread(descriptor, size, offset)
        return
    with path.open("rb", buffering=0) as file:

        def read(size: int, offset: int) -> bytes:
            file.seek(offset)
            return file.read(size)

        yield read


def _descriptor_of(path: Path) -> int | None:
    if sys.platform == "win32":
        return None
    wanted = path.stat()
    try:
        candidates = sorted(map(int, os.listdir("/dev/fd")))  # noqa: PTH208
    except OSError:
        candidates = list(range(_MOST_DESCRIPTORS))
    for descriptor in candidates:
        with suppress(OSError):
            if os.path.samestat(os.fstat(descriptor), wanted):
                return descriptor
    return None


def committed(index: Read) -> tuple[Position, int]:
    """Where the -shm file says that the last commit ends, and how many frames are checkpointed."""
    header = index(_INDEX.size, 0)
    if len(header) < _INDEX.size or header[:48] != header[48:96]:  # it is kept twice
        return Position(), 0
    is_made, frames, salt, checkpointed = _INDEX.unpack(header)
    return (Position(salt, frames), checkpointed) if is_made == 1 else (Position(), 0)


def salt_of(path: Path) -> bytes | None:
    with suppress(FileNotFoundError, struct.error), beside(path, "-wal").open("rb") as log:
        return bytes(_HEADER.unpack(log.read(_HEADER.size))[4])
    return None


def frames(path: Path, page_bytes: int, start: Position, stop: int = 2**32) -> Iterator[Frame]:
    """The frames that follow `start`, for as long as they have its salt."""
    size, left = _FRAME.size + page_bytes, stop - start.frames
    with suppress(FileNotFoundError), beside(path, "-wal").open("rb", buffering=0) as log:
        log.seek(_HEADER.size + start.frames * size)
        while left > 0 and (some := memoryview(log.read(min(left, _FRAMES_AT_ONCE) * size))):
            for at in range(0, len(some) - size + 1, size):
                page, pages, salt, _, _ = _FRAME.unpack_from(some, at)
                if salt != start.salt:
                    return
                yield Frame(page, pages > 0, some[at + _FRAME.size : at + size])
            left -= _FRAMES_AT_ONCE


def drops_commits(path: Path) -> bool:
    """Tell whether SQLite would drop a commit that was on disk. Ask before it opens the file.

    It takes any bad frame for a torn write. But a commit was synced if another was begun after
    it, or if the -shm file, which the first connection clears, counts it.
    """
    claimed, checkpointed = before = index_of(path)
    try:
        sound, is_followed = _sound_frames(beside(path, "-wal"))
    except FileNotFoundError:
        sound, is_followed = None, False
    if sound is None:
        is_short = claimed.frames > checkpointed
    else:
        is_short = is_followed or (sound.salt == claimed.salt and sound.frames < claimed.frames)
    return is_short and index_of(path) == before  # or else a writer is at work


def index_of(path: Path) -> tuple[Position, int]:
    """What `committed` says of a database's -shm file, if it has one."""
    with suppress(FileNotFoundError), reading(beside(path, "-shm")) as index:
        return committed(index)
    return Position(), 0


def _sound_frames(path: Path) -> tuple[Position | None, bool]:
    """Where the sound frames end, and whether a later commit has frames after it."""
    with path.open("rb") as log:
        header = log.read(_HEADER.size).ljust(_HEADER.size, b"\0")
        magic, _, page_bytes, _, salt, *stated = _HEADER.unpack(header)
        order = ">" if magic & 1 else "<"
        running = _checksum(order, header[:24], [0, 0])
        if magic & ~1 != _MAGIC or running != stated:
            return None, False
        count, is_broken, has_committed = 0, False, False
        while len(frame := log.read(_FRAME.size + page_bytes)) == _FRAME.size + page_bytes:
            _, pages, own_salt, *stated = _FRAME.unpack_from(frame)
            if not is_broken:
                running = _checksum(order, frame[:8] + frame[_FRAME.size :], running)
                is_broken = own_salt != salt or running != stated
                count += not is_broken
            if is_broken and own_salt == salt:
                if has_committed:
                    return Position(salt, count), True
                has_committed = pages > 0
        return Position(salt, count), False


def _checksum(order: str, content: bytes, start: list[int]) -> list[int]:
    first, second = start
    for one, other in struct.iter_unpack(f"{order}2I", content):
        first = (first + one + second) & 0xFFFFFFFF
        second = (second + other + first) & 0xFFFFFFFF
    return [first, second]
