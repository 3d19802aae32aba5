"""The -checksums file beside a SQLite file: a CRC-32 of each page, and the last commit.

The first record has every page, and each commit appends one with the pages that it wrote. A record
has its own checksum, so whatever is lost of the file, the records before that are still true of an
earlier commit. It is written anew once it has doubled.
"""

import os
import struct
import sys
from array import array
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from zlib import crc32

from feedhandler.support import disk, wal

ENDING = "-checksums"
UNKNOWN = 0  # the checksum of a page that was never written

_LENGTH = struct.Struct("<I")
_MARK = struct.Struct("<QII8sI")
_SPARE_BYTES = 2**17


class State(NamedTuple):
    """What a connection sees of its file."""

    commits: int
    pages: int
    fingerprint: int  # of what changes when another program adds an index, or the like


class Mark(NamedTuple):
    """The commit that a record describes."""

    state: State
    position: wal.Position


def _packed(numbers: "array[int]", mark: Mark) -> bytes:
    if sys.byteorder == "big":
        numbers = numbers[:]
        numbers.byteswap()
    body, end = numbers.tobytes(), _MARK.pack(*mark.state, *mark.position)
    return b"".join((*map(_LENGTH.pack, (len(body), crc32(body))), body, _sealed(end)))


def _sealed(end: bytes) -> bytes:
    return end + _LENGTH.pack(crc32(end))


_END_BYTES = _MARK.size + _LENGTH.size


def _mark(end: bytes) -> Mark | None:
    if len(end) != _END_BYTES or _sealed(end[: _MARK.size]) != end:
        return None
    commits, pages, fingerprint, salt, frames = _MARK.unpack_from(end)
    return Mark(State(commits, pages, fingerprint), wal.Position(salt, frames))


class ChecksumFile:
    """Only the database's one writer may change it."""

    def __init__(self, database: Path) -> None:
        self._database = database
        self.path = wal.beside(database, ENDING)

    def last(self) -> Mark | None:
        return self._last_at_end() or self.load()[0]

    def _last_at_end(self) -> Mark | None:
        with suppress(FileNotFoundError), self.path.open("rb", buffering=0) as file:
            file.seek(max(file.seek(0, os.SEEK_END) - _END_BYTES, 0))
            return _mark(file.read(_END_BYTES))
        return None

    def load(self, commits: int = 2**64) -> "tuple[Mark | None, array[int], bool]":
        """The checksums, from page 1, after so many commits, and whether that is all the file."""
        last, checksums = None, array("I")
        with suppress(FileNotFoundError), self.path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            while len(start := file.read(8)) == 8:
                length, stated = struct.unpack("<2I", start)
                body = file.read(min(length, size))
                mark = _mark(file.read(_END_BYTES))
                if not mark or crc32(body) != stated or mark.state.commits > commits:
                    return last, checksums, False
                numbers = array("I", body)
                if sys.byteorder == "big":
                    numbers.byteswap()
                if last is None:
                    checksums = numbers
                else:
                    update(checksums, mark.state.pages, numbers)
                last = mark
            return last, checksums, not start
        return None, checksums, False

    def append(self, written: "array[int]", mark: Mark, *, sync: bool) -> None:
        """`written` has each page's number and then its checksum."""
        if not self._last_at_end():  # a torn record would hide those after it
            self.compact()
        with self.path.open("ab") as file:
            file.write(_packed(written, mark))
            file.flush()
            if sync:
                os.fsync(file.fileno())
            size = file.tell()
        if size > 2 * _LENGTH.size * mark.state.pages + _SPARE_BYTES:
            self.compact()

    def compact(self) -> None:
        mark, checksums, _ = self.load()
        if mark:
            self.replace(checksums, mark)
        else:
            self.path.unlink(missing_ok=True)

    def replace(self, checksums: "array[int]", mark: Mark) -> None:
        owner = self._database.stat()
        with disk.replacing(self.path, owner.st_mode) as file:
            if sys.platform != "win32":
                with suppress(PermissionError):  # as SQLite does, when root uses another's file
                    os.fchown(file.fileno(), owner.st_uid, owner.st_gid)
            file.write(_packed(checksums, mark))


def update(checksums: "array[int]", pages: int, written: "array[int]") -> None:
    del checksums[pages:]
    checksums.extend([UNKNOWN] * (pages - len(checksums)))
    for page, checksum in zip(written[::2], written[1::2], strict=True):
        if page <= pages:
            checksums[page - 1] = checksum
