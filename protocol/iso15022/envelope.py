"""What surrounds the fields: the header, the line ends and the terminator.

Reporting specification v3.0, section 4.1. We write exactly that. We also read LF line ends,
trailing blanks, blank lines, a byte-order mark, and the header's four fields on lines of their own,
as DTCC prints its samples. The engine says whether a message can do without its terminator.
"""

import re
from typing import NamedTuple

from protocol.iso15022.errors import MessageError
from protocol.text import unmarked

PASSWORD_WIDTH = 12
_PARTY_WIDTH = 8
_HEADER_WIDTH = 40

_ONE_LINE = re.compile(r".{12}(.{8})(\d{3}/\d{3}/[A-Z]{4})(.{0,8})")
MESSAGE_TYPE = re.compile(rb"\d{3}/\d{3}/[A-Z]{4}")
_PRINTABLE = bytes(range(32, 127))
_ALLOWED = _PRINTABLE + b"\n"
_STRAYS = {
    ord("\r"): "a line ends with CR alone, where CRLF is due",
    ord("\t"): "there is a tab, where only blanks are allowed",
    **dict.fromkeys(b"\xff\xfe\0", "the text is UTF-16 or binary, where ASCII is due"),
}
_REFERENCE = re.compile(rb":20C::SEME//([!-~](?:[ -~]{0,14}[!-~])?) *\r?\n")


class Envelope(NamedTuple):
    sender: str
    message_type: str
    receiver: str
    fields: list[str]  # without the leading colon; continuation lines follow an LF
    first_line: int
    terminated: bool

    def line_of(self, index: int) -> int:
        """Return the number of the line on which field `index` starts."""
        return self.first_line + index + sum(field.count("\n") for field in self.fields[:index])


def unwrap(data: bytes) -> Envelope:
    """Cut one message into its header and fields."""
    data = unmarked(data).replace(b"\r\n", b"\n").rstrip()
    if stray := data.translate(None, _ALLOWED):
        line = data.count(b"\n", 0, data.index(stray[:1])) + 1
        raise MessageError(_STRAYS.get(stray[0], "a character is not printable ASCII"), line)
    head, found, body = data.decode("ascii").partition("\n:")
    header = _read_header(head)
    first_line = head.count("\n") + 2
    if not found:
        raise MessageError("no fields follow the header", first_line)
    if " \n" in body:
        body = "\n".join([line.rstrip() for line in body.split("\n")])
    terminated = body.endswith("\n-")
    body = body.removesuffix("\n-")
    if (end := (body + "\n").find("\n-\n")) >= 0:
        line = first_line + body.count("\n", 0, end) + 1
        raise MessageError("text follows the terminator", line)
    return Envelope(*header, body.split("\n:"), first_line, terminated)


def _read_header(head: str) -> tuple[str, str, str]:
    """Return the sender, the message type and the receiver, and never the password."""
    lines = [line.rstrip() for line in head.split("\n") if line.strip()]
    if len(lines) == 1 and (match := _ONE_LINE.fullmatch(lines[0])):
        return match[1].strip(), match[2], match[3].strip()
    if len(lines) in (3, 4) and MESSAGE_TYPE.fullmatch(lines[-2].encode()):
        password = lines[0] if len(lines) == 4 else ""
        sender, message_type, receiver = map(str.strip, lines[-3:])
        if len(password) <= PASSWORD_WIDTH and max(len(sender), len(receiver)) <= _PARTY_WIDTH:
            return sender, message_type, receiver
    raise MessageError("the header is not fields of 12, 8, 12 and 8 characters", 1)


def wrap(password: str, sender: str, message_type: str, receiver: str, lines: list[str]) -> bytes:
    """Put the header before `lines` and the terminator after them."""
    header = (
        f"{password.ljust(PASSWORD_WIDTH)}{sender.ljust(_PARTY_WIDTH)}"
        f"{message_type}{receiver.ljust(_PARTY_WIDTH)}"
    )
    if len(header) > _HEADER_WIDTH:
        raise MessageError("a password has at most 12 characters, and a sender or receiver 8")
    if not lines:
        raise MessageError("a message needs at least one field")
    text = "\r\n".join([header, *lines, "-"])
    if text.isascii():
        data = text.encode()
        if len(data.translate(None, _PRINTABLE)) == 2 * (len(lines) + 1):  # only our line ends
            return data
    raise MessageError("a value has a character that is not printable ASCII")


def find_reference(data: bytes) -> str | None:
    """Return the sender's reference (SEME), even from a message that cannot be parsed."""
    match = _REFERENCE.search(data)
    return match[1].decode("ascii") if match else None
