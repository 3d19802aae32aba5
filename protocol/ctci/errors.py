"""The CTCI codec's error."""

from protocol.errors import ProtocolError


class CtciError(ProtocolError):
    """A fault in a CTCI message. `reason` is what a reject says of it, in at most 75 bytes."""

    def __init__(self, text: str, reason: str | None = None, line: int | None = None) -> None:
        super().__init__(text)
        self.reason = reason or f"INVALID FORMAT: {text.upper()}"
        self.line = line  # counted from 1
