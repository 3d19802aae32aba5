"""The batch log, which makes a batch durable with one append. SQLite commits it later.

A record is a header and a batch, in the encoding that a cluster ships. Once SQLite has copied its
commits into the store's own file, the log is written again from its start. Each such pass has a
random marker, which begins its records and which no report can imitate.

A damaged last record looks like a torn one, which was never acknowledged. So a second small file,
the head, says how far the log had come. It is not synced: it may lag, but is never ahead.
"""

import os
import secrets
import shutil
import struct
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple
from zlib import crc32

from feedhandler.support import disk
from feedhandler.support.locks import Lock
from feedhandler.support.wal import beside

LOG, HEAD = "-batches", "-head"  # they follow the store's name, as SQLite's "-wal" does

_MARKER_BYTES = 8
_NO_MARKER = bytes(_MARKER_BYTES)
_CHECKSUM = struct.Struct(">I")
_FIELDS = struct.Struct(">QQI")  # a record's number, stream position and length
_HEAD = struct.Struct(f">{_MARKER_BYTES}sQQQ")
_KEPT_BYTES = 32 * 1024 * 1024  # writing over old records is quicker than growing the file


class Record(NamedTuple):
    number: int
    stream_position: int  # or 0, if the batch does not move it
    batch: bytes


class Head(NamedTuple):
    """The last batch that reached each stage."""

    marker: bytes = _NO_MARKER
    logged: int = 0
    committed: int = 0
    checkpointed: int = 0  # or at least, SQLite began to copy it into the store's own file


def read_head(store_file: Path) -> Head:
    """One that is missing or damaged says nothing."""
    before, data = None, _read(beside(store_file, HEAD))
    while data != before:  # the writer may have been halfway through it
        fields = data[: _HEAD.size]
        if data[_HEAD.size :] == _CHECKSUM.pack(crc32(fields)):
            return Head(*_HEAD.unpack(fields))
        before, data = data, _read(beside(store_file, HEAD))
    return Head()


class Tail(NamedTuple):
    """What a store's log and head held at one moment."""

    head: Head
    records: list[Record]  # those that are whole, in order

    @classmethod
    def read(cls, store_file: Path) -> "Tail":
        head, data = read_head(store_file), _read(beside(store_file, LOG))
        markers = {head.marker, data[:_MARKER_BYTES].ljust(_MARKER_BYTES, b"\0")} - {_NO_MARKER}
        return cls(head, sorted(record for one in markers for record in _marked(data, one)))

    @property
    def last(self) -> int:
        """The number of the last batch that is known to have been logged."""
        return max(self.head.logged, self.records[-1].number if self.records else 0)

    def after(self, number: int) -> Iterator[Record]:
        """Yield the records that follow that batch, as far as none is missing."""
        for record in self.records:
            if record.number == number + 1:
                number += 1
                yield record


def _marked(data: bytes, marker: bytes) -> Iterator[Record]:
    start = -1
    while (start := data.find(marker, start + 1)) >= 0:
        fields_at = start + _MARKER_BYTES + _CHECKSUM.size
        batch_at = fields_at + _FIELDS.size
        if batch_at <= len(data):
            number, position, length = _FIELDS.unpack_from(data, fields_at)
            checksum = crc32(memoryview(data)[fields_at : batch_at + length])
            if _CHECKSUM.unpack_from(data, start + _MARKER_BYTES) == (checksum,):
                yield Record(number, position, data[batch_at : batch_at + length])


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return b""


def has_writer(store_file: Path) -> bool:
    with suppress(FileNotFoundError), Lock(beside(store_file, HEAD), os.O_RDONLY) as lock:
        return lock.is_held_elsewhere()
    return False


class BatchLog:
    """The writer's end. It holds a lock on the head, which thus stands for the store's writer."""

    def __init__(self, store_file: Path, wait_seconds: float) -> None:
        """Raises `TimeoutError` if another writer stays for that long."""
        self.store_file = store_file
        paths = [beside(store_file, suffix) for suffix in (HEAD, LOG)]
        if missing := [path for path in paths if not path.exists()]:
            owner = store_file.stat()
            for path in missing:
                path.touch(0o600)
                with suppress(PermissionError):  # whoever may read the store needs these too
                    shutil.copymode(store_file, path)
                with suppress(PermissionError):  # root must not shut the owner out
                    shutil.chown(path, owner.st_uid, owner.st_gid)
            disk.sync(paths[0].parent)
        self._lock = Lock(paths[0])
        try:
            if not self._lock.take(wait_seconds):
                raise TimeoutError(store_file)
            self._descriptor = os.open(paths[1], os.O_RDWR)
        except BaseException:
            os.close(self._lock.descriptor)
            raise
        self.head = read_head(store_file)
        self.size = os.fstat(self._descriptor).st_size  # records go after all that is there
        has_marker = self.size and self.head.marker != _NO_MARKER
        self._marker = self.head.marker if has_marker else secrets.token_bytes(_MARKER_BYTES)
        self._is_restarted = self._has_failed = False
        self._head_is_needed = bool(self.size)  # to find them, as their marker may not come first

    def append(self, records: Sequence[Record]) -> None:
        """Return once they are on disk. After an `OSError`, the next ones take their place."""
        pieces = []
        for number, position, batch in records:
            fields = _FIELDS.pack(number, position, len(batch))
            pieces += [self._marker, _CHECKSUM.pack(crc32(batch, crc32(fields))), fields, batch]
        data = b"".join(pieces)
        try:
            if self._head_is_needed:
                self._write_head()
                disk.sync_data(self._lock.descriptor)
                self._head_is_needed = False
            _write(self._descriptor, data, self.size)
            disk.sync_data(self._descriptor)
        except OSError:
            self._has_failed = True
            with suppress(OSError):  # their senders are told that they were not stored
                os.ftruncate(self._descriptor, self.size)
            raise
        self.size += len(data)
        self.note(logged=records[-1].number)

    def note(self, **stages: Any) -> None:
        self.head = self.head._replace(**stages)
        with suppress(OSError):  # it only lags
            self._write_head()

    def _write_head(self) -> None:
        fields = _HEAD.pack(self._marker, *self.head[1:])
        _write(self._lock.descriptor, fields + _CHECKSUM.pack(crc32(fields)), 0)

    def restart(self) -> None:
        """The store's own file now has every batch, on disk."""
        if self._has_failed:  # a refused record that is still there has a later one's number
            os.ftruncate(self._descriptor, 0)
            self._has_failed = False
        elif self.size > _KEPT_BYTES:
            os.ftruncate(self._descriptor, _KEPT_BYTES)
        self.size, self._head_is_needed, self._is_restarted = 0, False, True
        self._marker = secrets.token_bytes(_MARKER_BYTES)

    def clear(self) -> None:
        """Forget every record, and that there were any."""
        for descriptor in (self._descriptor, self._lock.descriptor):
            os.ftruncate(descriptor, 0)
            disk.sync_data(descriptor)
        self.head, self.size = Head(), 0
        self.restart()

    def close(self) -> None:
        """If every record has been written back, the store's own file is left to stand alone."""
        if self._is_restarted and not self.size:
            with suppress(OSError):
                os.ftruncate(self._descriptor, 0)
                os.ftruncate(self._lock.descriptor, 0)
        os.close(self._descriptor)
        os.close(self._lock.descriptor)


def _write(descriptor: int, data: bytes, offset: int) -> None:
    os.lseek(descriptor, offset, os.SEEK_SET)
    while data:
        data = data[os.write(descriptor, data) :]
