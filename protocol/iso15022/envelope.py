"""What surrounds the fields: the header, the line ends and the terminator.

Reporting specification v3.0, section 4.1. We write exactly that. We also read LF line ends,
trailing blanks, blank lines, a byte-order mark, a missing terminator, and the header's four fields
on lines of their own, as DTCC prints its samples.
"""

import re
from codecs import BOM_UTF8
from typing import NamedTuple

from protocol.iso15022.errors import MessageError

PASSWORD_WIDTH = 12
_PARTY_WIDTH = 8

_ONE_LINE = re.compile(r"(.{12})(.{8})(\d{3}/\d{3}/[A-Z]{4})(.{0,8})")
_MESSAGE_TYPE = re.compile(rb"\d{3}/\d{3}/[A-Z]{4}")
_MESSAGE_TYPE_END = re.compile(rb"/\d{3}/[A-Z]{4}")  # far quicker to search for
_ALLOWED = bytes(range(32, 127)) + b"\n"
_REFERENCE = re.compile(rb":20C::SEME//([!-~][ -~]{0,15}?) *\r?\n")
# A header where one is due, however it is padded or cut short: something, then a sender.
_HEADER_START = re.compile(rb"[^:\s]\S{0,11} *\d{4} |.{12}\S{1,8} *\d{3}/")


class Header(NamedTuple):
    password: str
    sender: str
    message_type: str
    receiver: str

    def __repr__(self) -> str:
        return f"Header({self.sender!r}, {self.message_type!r}, {self.receiver!r})"


class Envelope(NamedTuple):
    header: Header
    fields: list[str]  # without the leading colon; continuation lines follow an LF
    first_line: int

    def line_of(self, index: int) -> int:
        """Return the number of the line on which field `index` starts."""
        return self.first_line + index + sum(field.count("\n") for field in self.fields[:index])


def unwrap(data: bytes) -> Envelope:
    """Cut one message into its header and fields."""
    data = data.removeprefix(BOM_UTF8).replace(b"\r\n", b"\n").rstrip()
    if stray := data.translate(None, _ALLOWED):
        line = data.count(b"\n", 0, data.index(stray[:1])) + 1
        raise MessageError("a character is not printable ASCII", line)
    head, found, body = data.decode("ascii").partition("\n:")
    header = _read_header(head)
    first_line = head.count("\n") + 2
    if not found:
        raise MessageError("no fields follow the header", first_line)
    if " \n" in body:
        body = "\n".join([line.rstrip() for line in body.split("\n")])
    body = body.removesuffix("\n-")
    if (end := (body + "\n").find("\n-\n")) >= 0:
        line = first_line + body.count("\n", 0, end) + 1
        raise MessageError("text follows the terminator", line)
    return Envelope(header, body.split("\n:"), first_line)


def _read_header(head: str) -> Header:
    lines = [line.rstrip() for line in head.split("\n") if line.strip()]
    if len(lines) == 1 and (match := _ONE_LINE.fullmatch(lines[0])):
        return Header(match[1].rstrip(), match[2].strip(), match[3], match[4].strip())
    if len(lines) in (3, 4) and _MESSAGE_TYPE.fullmatch(lines[-2].encode()):
        header = Header(lines[0] if len(lines) == 4 else "", *map(str.strip, lines[-3:]))
        if _fits(header):
            return header
    raise MessageError("the header is not fields of 12, 8, 12 and 8 characters", 1)


def _fits(header: Header) -> bool:
    return (
        len(header.password) <= PASSWORD_WIDTH
        and max(len(header.sender), len(header.receiver)) <= _PARTY_WIDTH
    )


def wrap(header: Header, lines: list[str]) -> bytes:
    """Put the header before `lines` and the terminator after them."""
    if not _fits(header):
        raise MessageError("a password has at most 12 characters, and a sender or receiver 8")
    password, sender, message_type, receiver = header
    lines = [f"{password:12}{sender:8}{message_type}{receiver:8}", *lines, "-"]
    try:
        data = "\n".join(lines).encode("ascii")
    except UnicodeEncodeError:
        data = b"\0"
    if data.translate(None, _ALLOWED) or data.count(b"\n") != len(lines) - 1:
        raise MessageError("a value has a character that is not printable ASCII")
    return data.replace(b"\n", b"\r\n")


def find_reference(data: bytes) -> str | None:
    """Return the sender's reference (SEME), even from a message that cannot be parsed."""
    match = _REFERENCE.search(data)
    return match[1].decode("ascii") if match else None


def split_password(data: bytes) -> tuple[bytes, bytes]:
    """Return the header's password, and the message with blanks in its place.

    This works on anything, since a message that is refused must be recorded safely too. Every
    place that could hold a password is blanked: a second header, or one that is cut short or
    wrongly padded. Bytes that look nothing like a message are left as they are.
    """
    if (
        _MESSAGE_TYPE.match(data, 20)
        and not _MESSAGE_TYPE_END.search(data, 32)
        and data.find(b"\n", 0, 20) < 0
        and not data.startswith(BOM_UTF8)
    ):
        return data[:PASSWORD_WIDTH].rstrip(), b" " * PASSWORD_WIDTH + data[PASSWORD_WIDTH:]

    mark = BOM_UTF8 if data.startswith(BOM_UTF8) else b""
    lines = data[len(mark) :].split(b"\n")
    filled = [number for number, line in enumerate(lines) if line.strip()]
    spans: dict[int, int] = {}  # line number: how many bytes to blank
    for place, number in enumerate(filled):
        line = lines[number]
        match = None if line.startswith(b":") else _MESSAGE_TYPE.search(line)
        if match and match.start() > 0:
            spans[number] = max(match.start() - _PARTY_WIDTH, min(match.start(), PASSWORD_WIDTH))
        elif match and place >= 2:  # one field a line: password, sender, this
            above = lines[filled[place - 2]].rstrip()
            if above != b"-" and not above.startswith(b":"):
                spans[filled[place - 2]] = len(above)
    if not spans and filled and not lines[filled[0]].startswith(b":"):
        first = lines[filled[0]]
        lacks_type = b"\n:16R:" in data and not _MESSAGE_TYPE.search(data)
        if lacks_type or _HEADER_START.match(first):
            spans[filled[0]] = min(len(first.rstrip()), PASSWORD_WIDTH)
    password = lines[min(spans)][: spans[min(spans)]].rstrip() if spans else b""
    for number, width in spans.items():
        lines[number] = b" " * width + lines[number][width:]
    return password, mark + b"\n".join(lines)
