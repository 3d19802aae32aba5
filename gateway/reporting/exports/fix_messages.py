"""The FIX messages of a drop copy or a log, each with its length and checksum verified."""

import gzip
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from msgspec import Struct

from feedhandler.support.encoding import encoding_of
from gateway.base.errors import GatewayError
from gateway.reference.raw import TooLarge

MAX_MESSAGE_BYTES = 16 * 1024

_SOH = b"\x01"
_SNIFFED_BYTES = 64 * 1024
_START = re.compile(rb"8=FIXT?\.\d\.\d(\x01|\||\^A)")
_find_lost_report = re.compile(rb"(?:\x01|\||\^A)(?:35=AE|571=|10=\d{3})|8=FIX").search
_find_loose_fields = re.compile(r"(?:\x01|\||\^A)([0-9]{1,9})=([^\x01|^\r\n]*)").findall
_find_heading = re.compile(rb'(?im)(?:^|[,;\t|"])(?:cusip|symbol)[,;\t|"\r\n]').search
_HEAD = re.compile(rb"8=[^\x01]+\x019=(\d{1,9})\x01")
_TRAILER = re.compile(rb"\x0110=(\d{3})(?!\d)")
_FIELD = re.compile(rb"(\d{1,9})=([^\x01]*)\x01")
# Each of these gives the length of the next field, whose bytes may be anything.
_LENGTH_TAGS = frozenset(("90", "93", "95", "212", "348", "350", "354", "362", "364", "618", "621"))
_AGAIN = "copy it again from the source"


class Message(Struct, gc=False):
    line: int
    fields: list[tuple[str, str]]
    fault: str | None = None


def is_fix(path: Path) -> bool:
    """A blotter may keep each trade's FIX message in a column, below its header."""
    try:
        head = _read(path, _SNIFFED_BYTES)
    except GatewayError:  # the reader of tables says what is wrong
        return False
    start = _START.search(head)
    return bool(start and head[:2] != b"PK" and not _find_heading(head, 0, start.start()))


def count_reports(path: Path, max_bytes: int) -> int:
    return _read(path, max_bytes).count(b"35=AE")


def read_messages(path: Path, max_bytes: int) -> Iterator[Message]:
    """Whatever a log has between messages is passed over, unless it is part of one."""
    if path.stat().st_size > max_bytes or len(data := _read(path, max_bytes + 1)) > max_bytes:
        raise TooLarge.of(path, max_bytes)
    line, counted, end = 1, 0, 0

    def line_at(position: int) -> int:
        nonlocal line, counted
        line += data.count(b"\n", counted, position) or data.count(b"\r", counted, position)
        counted = position
        return line

    while True:
        start = _START.search(data, end)
        gap = start.start() if start else len(data)
        if lost := _find_lost_report(data, end, gap):
            # What is left of it may still say which trade has to wait.
            rest = data[end : min(gap, lost.end() + MAX_MESSAGE_BYTES)][-2 * MAX_MESSAGE_BYTES :]
            fields = _find_loose_fields(rest.decode("latin-1"))
            yield Message(line_at(lost.start()), fields, f"a FIX message has no start; {_AGAIN}")
        if not start:
            return
        separator = start[1]
        following = _START.search(data, start.end())
        end = following.start() if following else len(data)
        trailer = re.compile(re.escape(separator) + rb"10=\d{3}(?!\d)").search(
            data, start.start(), end
        )
        end = trailer.end() if trailer else end
        text = data[start.start() : min(end, start.start() + 2 * MAX_MESSAGE_BYTES + 2)]
        if separator != _SOH:  # one that no tag follows is part of a value
            text = re.sub(re.escape(separator) + rb"(?=\d+=)", _SOH, text)
        fields, fault = _fields(text[:MAX_MESSAGE_BYTES] + _SOH)
        yield Message(line_at(start.start()), fields, _frame_fault(text) or fault)


def _read(path: Path, size: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = (gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file).read(
                size
            )
    except (OSError, EOFError, zlib.error) as error:
        raise GatewayError(f"Cannot read {path} ({error}): copy it again.") from None
    encoding = encoding_of(data[:1024]).lower()
    if encoding.startswith(("utf-16", "utf-32")) and (len(data) < size or size == _SNIFFED_BYTES):
        return data.decode(encoding, "replace").encode()
    return data


def _frame_fault(text: bytes) -> str | None:
    """FIX 4.4, volume 2: BodyLength counts up to `10=`, and CheckSum sums every byte before it."""
    head, trailer = _HEAD.match(text), _TRAILER.search(text)
    if len(text) >= MAX_MESSAGE_BYTES and (trailer or len(text) > 2 * MAX_MESSAGE_BYTES):
        return "the FIX message is over 16 KiB; have it sent without its longest fields"
    if not trailer:
        return f"the FIX message stops before its checksum (10); {_AGAIN}"
    if not head:
        return f"the FIX message has no body length (9); {_AGAIN}"
    end = trailer.start() + 1
    if int(head[1]) != (length := end - head.end()):
        return (
            f"the FIX message gives its body length (9) as {int(head[1])}, not {length}; {_AGAIN}"
        )
    if int(trailer[1]) != (total := sum(text[:end]) % 256):
        given = trailer[1].decode()
        return f"the FIX message gives its checksum (10) as {given}, not {total:03}; {_AGAIN}"
    return None


def _fields(text: bytes) -> tuple[list[tuple[str, str]], str | None]:
    fields: list[tuple[str, str]] = []
    position = 0
    while field := _FIELD.match(text, position):
        tag, value = field[1].decode(), field[2].decode("latin-1").strip()
        position = field.end()
        if tag in _LENGTH_TAGS and field[2].isdigit() and len(value) < 9:
            position = max(position, text.find(b"=", position) + int(value) + 2)
        else:
            fields.append((tag, value))
    if position != len(text):
        return fields, f"the FIX message has a field that is not tag=value; {_AGAIN}"
    return fields, None
