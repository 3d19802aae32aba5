"""The error of the ISO 15022 codec."""

from protocol.errors import ProtocolError


class MessageError(ProtocolError):
    """A message or value that ISO 15022 does not allow.

    The text never quotes a line of the message, since any line might be a misplaced header with a
    password in it.
    """

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause if line is None else f"line {line}: {cause}")
        self.cause = cause
        self.line = line


class TooDeep(MessageError):
    """Blocks are nested beyond the limit."""
