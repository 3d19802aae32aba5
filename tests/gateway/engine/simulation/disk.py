"""A folder of real files, with a record of what has been synced, and faults at chosen writes."""

import errno
import os
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from enum import Enum
from pathlib import Path
from random import Random
from unittest.mock import patch

from feedhandler.support.checksum_file import ChecksumFile
from tests.gateway.engine.simulation.sqlite_files import written_through

STORE = "gateway.db"
BEFORE, INSIDE, AFTER = MOMENTS = ("before", "inside", "after")


class Mishap(Enum):
    KILL = "kill"
    POWER_CUT = "power cut"
    FAILURE = "failed write"


@dataclass
class Fault:
    """It strikes once `skipped` more operations of its kind, or of any if None, have gone by."""

    mishap: Mishap
    kind: str | None
    skipped: int
    moment: str
    failures: int = 1  # how many operations in a row a FAILURE refuses


class _File:
    def __init__(self, path):
        self.descriptor = os.open(path, os.O_RDONLY)  # so that it outlasts its name
        self.synced = b""
        self.cut_to = None  # its least size since then, if it has been truncated

    def read(self):
        return os.pread(self.descriptor, os.fstat(self.descriptor).st_size, 0)

    def sync(self):
        self.synced, self.cut_to = self.read(), None

    def after_power_cut(self, random):
        """Any of the unsynced blocks may be there, and so may a truncation and the new size."""
        now, kept = self.read(), bytearray(self.synced)
        if self.cut_to is not None and random.random() < 0.5:
            del kept[self.cut_to :]
        size = max(len(kept), random.choice((0, len(now), len(now), random.randint(0, len(now)))))
        kept += bytes(size - len(kept))
        share, block = random.choice((0, 0, 0.5, 0.9, 1)), random.choice((512, 4096))
        if share and now != kept:
            for start in range(0, min(len(now), size), block):
                if random.random() < share:
                    piece = now[start : min(start + block, size)]
                    kept[start : start + len(piece)] = piece
        return bytes(kept)


class Disk:
    """Once the gateway is `down`, every operation fails, so what is left of it changes nothing."""

    def __init__(self, folder, random):
        self.folder = folder
        self.faults = []  # they strike in this order
        self.down = None  # or the mishap
        self.struck = []  # the mishap, kind and moment of each fault
        self.failures_left = 0
        self._random = random
        self._files = {}  # by inode
        self._start()

    def _start(self):
        self.keep_names()
        for file in self._synced_names.values():
            file.sync()

    def close(self):
        while self._files:
            os.close(self._files.popitem()[1].descriptor)

    def _file(self, name):
        if (inode := os.stat(f"{self.folder}/{name}").st_ino) not in self._files:  # noqa: PTH116
            self._files[inode] = _File(self.folder / name)
        return self._files[inode]

    def _names(self):
        return {path.name: self._file(path.name) for path in self.folder.iterdir()}

    def keep_names(self):
        self._synced_names = self._names()

    def come_back(self):
        """Call this when all that the gateway had open is closed."""
        if self.down is Mishap.POWER_CUT:
            left, names, seed = {}, self._names(), self._random.random()
            for name in {*names, *self._synced_names}:
                random = Random(f"{seed} {name}")
                if file := random.choice((names, self._synced_names)).get(name):
                    left[name] = file.after_power_cut(random)
            self.close()
            for name in names:
                _unlink(self.folder / name)
            for name, content in left.items():
                (self.folder / name).write_bytes(content)
            self._start()
        self.down, self.failures_left = None, 0

    def _operate(self, name, verb, whole, part=lambda: None):
        kind = f"{verb} {name.removeprefix(f'{STORE}-') if name.startswith(STORE) else 'other'}"
        if self.down:
            raise OSError(errno.EIO, "the gateway is down")
        if self.failures_left:
            self.failures_left -= 1
            raise OSError(errno.EIO, "the disk still fails")
        if self.faults and (fault := self.faults[0]).kind in (None, kind):
            fault.skipped -= 1
            if fault.skipped < 0:
                {BEFORE: lambda: None, INSIDE: part, AFTER: whole}[fault.moment]()
                self.struck.append((fault.mishap, kind, fault.moment))
                del self.faults[0]
                if fault.mishap is Mishap.FAILURE:
                    self.failures_left = fault.failures - 1
                else:
                    self.down = fault.mishap
                raise OSError(errno.ENOSPC if verb == "write" else errno.EIO, "the disk fails")
        return whole()

    def write(self, name, size, put):
        def part():
            if length := self._random.randrange(size):
                put(length)

        return self._operate(name, "write", lambda: put(size), part)

    def truncate(self, name, size, cut):
        def whole():
            file = self._file(name)
            file.cut_to = size if file.cut_to is None else min(size, file.cut_to)
            cut()

        self._operate(name, "truncate", whole)

    def sync(self, name):
        def part():
            file.synced = file.after_power_cut(Random(self._random.random()))

        file = self._file(name)
        self._operate(name, "sync", file.sync, part)

    def sync_names(self):
        self._operate("", "sync", self.keep_names)

    @contextmanager
    def in_use(self):
        """Every write of this process must be to the folder, for the length of the block."""
        write, truncate, replace, append = os.write, os.ftruncate, os.replace, ChecksumFile.append

        def name_of(descriptor):
            return os.readlink(f"/proc/self/fd/{descriptor}").rpartition("/")[2]  # noqa: PTH115

        def sync(descriptor):
            name = name_of(descriptor)
            return self.sync_names() if name == self.folder.name else self.sync(name)

        replacements = {
            "write": lambda to, data: self.write(
                name_of(to), len(data), lambda length: write(to, data[:length])
            ),
            "ftruncate": lambda to, size: self.truncate(
                name_of(to), size, lambda: truncate(to, size)
            ),
            "fsync": sync,
            "fdatasync": sync,
            "unlink": lambda path: self._operate(Path(path).name, "remove", lambda: _unlink(path)),
            "replace": lambda old, new: self._operate(new.name, "move", lambda: replace(old, new)),
        }

        def append_checksums(file, *given, **options):
            self._operate(file.path.name, "write", lambda: append(file, *given, **options))

        with ExitStack() as stack:
            stack.enter_context(patch.multiple(os, **replacements))
            stack.enter_context(patch.object(ChecksumFile, "append", append_checksums))
            stack.enter_context(written_through(self))
            yield


_unlink = os.unlink
