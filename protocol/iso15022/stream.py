"""Cuts a stream or file of several ISO 15022 messages into single ones."""

import re

from protocol.iso15022.errors import MessageError
from protocol.text import unmarked

_HEADER = re.compile(rb"(?!:).{20}\d{3}/\d{3}/[A-Z]{4}")
_SLACK = 5  # so that a line that was cut is still too long without a dash and a byte-order mark


class MessageReader:
    """Takes bytes in any fragments, and gives each message's bytes for a decoder.

    A message ends at a line that holds only `-`, at the next one-line header, or at `close()`.
    One of more than `max_bytes` is dropped, and a `MessageError` stands in its place, so that the
    messages around it are untouched.
    """

    def __init__(self, max_bytes: int = 16 * 1024) -> None:
        self._max_bytes = max_bytes
        self._line = bytearray()
        self._message = bytearray()
        self._too_long = False

    def feed(self, data: bytes) -> list[bytes | MessageError]:
        messages: list[bytes | MessageError] = []
        *ended, rest = data.split(b"\n")
        for piece in ended:
            self._extend(piece + b"\n")
            self._end_line(messages)
        self._extend(rest)
        return messages

    def close(self) -> list[bytes | MessageError]:
        """Return what the end of the input completes."""
        messages: list[bytes | MessageError] = []
        self._end_line(messages)
        self._end_message(messages)
        return messages

    def _extend(self, piece: bytes) -> None:
        self._line += piece[: self._max_bytes + _SLACK - len(self._line)]

    def _end_line(self, messages: list[bytes | MessageError]) -> None:
        line = unmarked(bytes(self._line))  # files may have been joined
        self._line.clear()
        if line.startswith(b"-") and _HEADER.match(rest := unmarked(line[1:])):
            # Messages written back to back: the terminator has no line end of its own.
            self._add(b"-")
            line = rest
        if _HEADER.match(line):
            self._end_message(messages)
        if line.rstrip() == b"-":
            self._add(b"-")
            self._end_message(messages)
        elif self._message or line.strip():
            self._add(line)

    def _add(self, line: bytes) -> None:
        if len(self._message) + len(line) > self._max_bytes:
            self._too_long = True
        else:
            self._message += line

    def _end_message(self, messages: list[bytes | MessageError]) -> None:
        if self._too_long:
            messages.append(MessageError(f"a message is longer than {self._max_bytes} bytes"))
        elif self._message:
            messages.append(bytes(self._message))
        self._message.clear()
        self._too_long = False
