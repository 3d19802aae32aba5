"""A downloaded file, kept on disk so that no connection waits on whoever reads it."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from feedhandler.support.errors import FeedHandlerError
from protocol.feed import LineTooLong
from protocol.feed.lines import FileLineReader

MEMORY_BYTES = 256 * 1024  # a longer file goes to the system's temporary folder
SLICE_BYTES = 64 * 1024


class Spool:
    """Write it all, then `rewind` and read it in slices. Even a kill leaves nothing behind."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(MEMORY_BYTES)  # noqa: SIM115
        self._reader = FileLineReader()

    def write(self, data: bytes) -> None:
        with _disk():
            self._file.write(data)

    def rewind(self) -> None:
        self._reader = FileLineReader()
        with _disk():
            self._file.seek(0)

    def read_lines(self) -> list[bytes | LineTooLong]:
        """Return the next lines, and none only at the end."""
        with _disk():
            while data := self._file.read(SLICE_BYTES):
                if lines := self._reader.feed(data):
                    return lines
        # A last line without its ending may be cut short. Only a Close shows that it is whole.
        return [
            line
            for line in self._reader.feed(b"\n")
            if isinstance(line, bytes) and b"1=C" in line.split(b",")
        ]

    def close(self) -> None:
        with suppress(OSError):  # a last flush to a full disk
            self._file.close()


@contextmanager
def _disk() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FeedHandlerError(
            f"Cannot keep a replay file in the temporary folder ({error.strerror}): "
            "make room there, or point TMPDIR at another."
        ) from None
