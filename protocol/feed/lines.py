"""Cuts a byte stream into lines, holding no more than one bounded line."""

from msgspec import Struct

from protocol.text import unmarked

# Our own limits. The longest trade that the specification allows is under 400 bytes.
MAX_FEED_LINE_BYTES = 8192
MAX_REQUEST_LINE_BYTES = 1024


class LineTooLong(Struct, frozen=True):
    """Stands in for a line longer than `max_bytes`. It holds no bytes: they may be a password."""

    max_bytes: int


class LineReader:
    """Lines end with CRLF or a bare LF. `max_bytes` does not count the ending."""

    def __init__(self, max_bytes: int = MAX_FEED_LINE_BYTES) -> None:
        self._max_bytes = max_bytes
        self._partial = b""
        self._discarding = False

    def feed(self, data: bytes) -> list[bytes | LineTooLong]:
        """Return the lines that `data` completes, without their endings.

        A line is reported as too long as soon as it passes the bound, and its rest is dropped.
        """
        if self._discarding:
            _, ending, data = data.partition(b"\n")
            self._discarding = not ending
        limit = self._max_bytes
        *complete, self._partial = (self._partial + data).replace(b"\r\n", b"\n").split(b"\n")
        lines: list[bytes | LineTooLong] = [
            line if len(line) <= limit else LineTooLong(limit) for line in complete
        ]
        # A last CR may be the first half of the ending.
        if len(self._partial) - self._partial.endswith(b"\r") > limit:
            lines.append(LineTooLong(limit))
            self._partial = b""
            self._discarding = True
        return lines


class FileLineReader(LineReader):
    """For a downloaded file, in which a line may start with a byte-order mark."""

    def feed(self, data: bytes) -> list[bytes | LineTooLong]:
        return [unmarked(line) if isinstance(line, bytes) else line for line in super().feed(data)]
