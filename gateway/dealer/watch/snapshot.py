"""A file's bytes at one moment, and how much of them its writer has finished."""

import codecs
import gzip
import io
import re
import zlib
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Self

from feedhandler.support.encoding import encoding_of, to_text
from gateway.base.errors import GatewayError
from gateway.reference.raw import TooLarge
from gateway.reference.sources import MAX_BYTES
from gateway.reference.workbook import is_workbook

_Path = Path if TYPE_CHECKING else type(Path())  # Path itself has no subclasses before Python 3.12

# Each of these proves that its message is whole, though no line end follows it.
_find_fix_end = re.compile(rb".*(?:\x01|\||\^A)10=\d{3}", re.DOTALL).match
_find_mt515_end = re.compile(rb"\n:16S:\w+ *\r?\n-\Z").search
_replace_odd_bytes = re.compile(rb"[\0\x80-\xff]+").sub


class Incomplete(GatewayError):
    """A file cannot be read, as would be so if it were still being written."""


class Snapshot(_Path):  # type: ignore[valid-type,misc]
    """The readers open a path several times. This one gives the same bytes each time."""

    data: bytes

    @classmethod
    def of(cls, path: Path, data: bytes) -> Self:
        snapshot = cls(path)
        snapshot.data = data
        return snapshot

    def open(self, *_: Any, **__: Any) -> io.BufferedReader:
        return io.BufferedReader(io.BytesIO(self.data))

    def stat(self) -> SimpleNamespace:
        return SimpleNamespace(st_size=len(self.data))

    def is_file(self) -> bool:
        return True


def unpacked(path: Path, data: bytes) -> bytes:
    """Undo gzip and UTF-16, so that the text can be cut at a line end."""
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error):
            raise Incomplete(f"{path} is a damaged or incomplete gzip; copy it again.") from None
        if len(data) > MAX_BYTES:
            raise TooLarge.of(path, MAX_BYTES)
    if not is_workbook(Snapshot.of(path, data)) and 0 in data[:1024]:
        encoding = encoding_of(data[: min(len(data), 1024) // 2 * 2]).lower()
        if encoding.startswith(("utf-16", "utf-32")):
            try:
                return codecs.getincrementaldecoder(encoding)().decode(data).encode()
            except UnicodeError:
                raise GatewayError(
                    f"{path} is damaged or mixes encodings; copy it again."
                ) from None
    return data


def as_text(data: bytes) -> tuple[bytes, list[int]]:
    """Replace the bytes that are not text below the first line, and return those lines' numbers."""
    if 0 not in data:
        with suppress(UnicodeError):
            data.decode()
            return data, []
    lines, damaged = data.splitlines(keepends=True), []
    for index, line in enumerate(lines[1:], 1):
        if 0 in line or not (line.isascii() or _can_decode(line)):
            lines[index] = _replace_odd_bytes(b"?", line)
            damaged.append(index + 1)
    return b"".join(lines), damaged


def _can_decode(line: bytes) -> bool:
    with suppress(UnicodeError):
        return bool(to_text(line.rstrip(b"\r\n") + b"\n"))  # as the reader will
    return False


def end_of_lines(data: bytes) -> int:
    if _find_mt515_end(data, max(len(data) - 64, 0)):
        return len(data)
    return max(data.rfind(b"\n"), data.rfind(b"\r")) + 1


def end_of_fix(data: bytes) -> int:
    found = _find_fix_end(data)
    return found.end() if found else 0
