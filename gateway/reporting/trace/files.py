"""Finds CTCI messages and replies in a file, where they have no frame but their own lines."""

import re
from collections.abc import Iterator
from pathlib import Path

from gateway.base.errors import GatewayError
from gateway.reporting.trace.image import read_notification
from gateway.reporting.trace_reports import TraceReport
from protocol.ctci import CtciError
from protocol.ctci.envelope import read_sequence

find_message = re.compile(rb"^OTHER(?: [A-Z]*)? *\r$", re.MULTILINE).search
find_reply = re.compile(
    rb"^OTHER \w+ *\r\nBC(?:EN|AL|AN|NW)|^STATUS [HL] *\r\n!?REJ", re.MULTILINE
).search

_is_category = re.compile(rb"OTHER(?: [A-Z]*)? *").fullmatch
_is_status = re.compile(rb"STATUS [HL] *").fullmatch
_is_kind = re.compile(rb"BC(?:EN|AL|AN|NW) *").fullmatch
_is_mpid = re.compile(rb"[A-Za-z0-9]{1,6} *").fullmatch
_CRLF = b"\r\n"


def _lines(data: bytes) -> tuple[list[int], list[bytes]]:
    """Return each line's number, and its text. An end-of-text code ends a line too."""
    numbers, lines = [], []
    for number, line in enumerate(data.split(_CRLF), 1):
        for part in line.removesuffix(b"\x03").split(b"\x03"):
            numbers.append(number)
            lines.append(part)
    return numbers, lines


def read_messages(path: Path, data: bytes) -> Iterator[TraceReport]:
    """Whatever lies between messages is a report too, which cannot be read: it may be a trade."""
    if find_reply(data):
        raise GatewayError(f"{path} holds TRACE's replies: name the reports alone.")
    numbers, lines = _lines(data)
    categories = [index for index, line in enumerate(lines) if _is_category(line)]
    position = 0
    for at, following in zip(categories, [*categories[1:], len(lines) + 2], strict=True):
        start = max(at - 2, position)
        yield from _unreadable_between(path, numbers, lines, range(position, start))
        position = _end(lines, at, following)
        yield TraceReport(_CRLF.join(lines[start:position]).rstrip(), str(path), numbers[start])
    yield from _unreadable_between(path, numbers, lines, range(position, len(lines)))


def _end(lines: list[bytes], at: int, following: int) -> int:
    """Return the index past a message's trailer, given its OTHER line's and the next one's."""
    is_cancel = b"".join(lines[at + 2 : at + 3]).startswith(b"C")
    for index in range(at + (3 if is_cancel else 4), min(following - 1, len(lines))):
        if lines[index].strip():
            if read_sequence(lines[index].decode("latin-1").rstrip()):
                return index + 1
            break
    return max(following - 2, at + 1)


def _unreadable_between(
    path: Path, numbers: list[int], lines: list[bytes], between: range
) -> Iterator[TraceReport]:
    if filled := [index for index in between if lines[index].strip()]:
        text = _CRLF.join(lines[filled[0] : filled[-1] + 1])
        yield TraceReport(text, str(path), numbers[filled[0]])


def read_replies(path: Path, data: bytes) -> Iterator[bytes]:
    """A damaged reply stops it, since that could be a trade's cancellation."""
    numbers, lines = _lines(data)
    starts: list[int] = []
    echo_at = -1
    for index, (line, following) in enumerate(zip(lines, [*lines[1:], b""], strict=True)):
        if index == echo_at:  # what was rejected may itself look like a reply
            continue
        if _is_status(line):
            starts.append(index - bool(index and _is_mpid(lines[index - 1])))
            echo_at = index + 3
        elif _is_kind(following) or (line.startswith(b"OTHER ") and following.startswith(b"BC")):
            starts.append(index)
    first = next((index for index, line in enumerate(lines) if line.strip()), 0)
    starts = sorted({first, *starts})
    for start, end in zip(starts, [*starts[1:], len(lines)], strict=True):
        payload = _CRLF.join(lines[start:end]).rstrip(b"\r\n") + _CRLF
        try:
            read_notification(payload)
        except CtciError as error:
            raise GatewayError(
                f"{path}: the reply that starts on line {numbers[start]} cannot be read "
                f"({error}); copy it again."
            ) from None
        yield payload
