"""Looks at a folder again and again, and says which files are ready to be read.

It polls, since a network share gives no word of what another host writes, and each file's size and
times are needed in any case, to know that it has settled.
"""

import os
import re
import stat
from dataclasses import dataclass, field
from pathlib import Path

_is_not_an_export = re.compile(
    r"[.~#].*|.*~|desktop\.ini|thumbs\.db"
    r"|.*\.(?:te?mp|part|partial|filepart|crdownload|sw[op]|bak|lock|lck|toml|reason\.txt)",
    re.IGNORECASE | re.DOTALL,
).fullmatch


def signature_of(status: os.stat_result) -> str:
    return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns} {status.st_ino}"


@dataclass
class File:
    path: Path
    signature: str
    size: int
    modified_ns: int
    changed_at: float  # steady time, like the others
    unread_since: float | None  # while it has only grown
    is_export: bool
    again_at: float | None = None
    inode: int = 0
    unfinished: bytes = b""  # all that was read of it, while its end is left out
    fault: str | None = None  # why it cannot be opened

    @property
    def shown(self) -> Path:
        """Its path, as text that can be stored and printed."""
        return Path(str(self.path).encode(errors="backslashreplace").decode())


@dataclass
class Folder:
    path: Path
    settle_seconds: float
    read_before: dict[str, str | None]  # the signatures of files that an earlier process read
    files: dict[str, File] = field(default_factory=dict)
    gone: list[File] = field(default_factory=list)  # at the last scan, with something unread

    def scan(self, now: float) -> list[File]:
        """Return the files to read, the oldest first. One that never settles has its turn too."""
        files = {}
        for name in os.listdir(self.path):  # noqa: PTH208, as paths cost more than the rest
            try:
                # Not a listing's own figures, which on Windows lag behind a file that is open.
                status = os.stat(os.path.join(self.path, name))  # noqa: PTH116, PTH118
            except OSError:  # such as a link to nothing. Reading it will name the cause
                status = os.stat_result([stat.S_IFREG, *[0] * 9])
            files[name] = self._file(name, status, now)
        self.gone = [
            old
            for name, old in self.files.items()
            if name not in files
            and old.is_export
            and (old.unread_since is not None or old.unfinished)
            and not any(one.inode == old.inode and one.is_export for one in files.values())
        ]
        self.files = files
        ready = [one for one in files.values() if self._is_ready(one, now)]
        return sorted(ready, key=lambda one: (one.modified_ns, one.path.name))

    def _file(self, name: str, status: os.stat_result, now: float) -> File:
        signature = signature_of(status)
        old = self.files.get(name)
        if old and old.signature == signature:
            return old
        is_export = stat.S_ISREG(status.st_mode) and not _is_not_an_export(name)
        modified = status.st_mtime_ns or 0
        new = File(self.path / name, signature, status.st_size, modified, now, now, is_export)
        new.inode, new.unfinished = status.st_ino, old.unfinished if old else b""
        if self.read_before.pop(str(new.shown), None) == signature:
            new.unread_since = None
        elif old and old.unread_since is not None and new.size >= old.size:
            new.unread_since = old.unread_since
        return new

    def _is_ready(self, file: File, now: float) -> bool:
        if file.unread_since is None:
            return file.again_at is not None and now >= file.again_at
        # One that keeps growing is read after twice the settling time.
        return now >= min(file.changed_at, file.unread_since + self.settle_seconds) + (
            self.settle_seconds
        )
