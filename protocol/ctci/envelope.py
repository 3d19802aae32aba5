"""The header and trailer around every input message (sections 2.1 and 2.2)."""

import re
from typing import NamedTuple

from protocol.ctci.errors import CtciError
from protocol.ctci.values import is_digits

MAX_CHARACTERS = 1024  # section 2.0, note 4
MAX_SEQUENCE = 9999
CRLF = "\r\n"

_END = " \r\n\x03"  # blanks and line feeds may come before an end-of-text code
_UNPRINTABLE = re.compile(r"[^\n -~]")
_ORIGINATOR = re.compile(r"[A-Za-z0-9]{0,6}")
_BRANCH = re.compile(r"(?! )[A-Za-z0-9 ]{0,8}")
_CATEGORY = re.compile(r"OTHER(?: |$)")
# Formats II, III and I. The order is ours: format III's own examples end in four digits too.
_SEQUENCES = (
    re.compile(r"OL[A-Za-z]? ?([0-9]{1,4})(?: |$)"),
    re.compile(r"^([0-9]{1,4}) [^0-9]"),
    re.compile(r"(?<![0-9])([0-9]{4})$"),
    re.compile(r"-([0-9]{1,4})$"),
)


class Envelope(NamedTuple):
    originator: str
    branch: str
    destination: str
    text: list[str]
    first_line: int  # the number of the text's first line, counted from 1
    trailer: str
    sequence: int


def split_lines(text: str) -> list[str]:
    """Split at each LF, with or without its CR (section 2.0, note 3)."""
    text = text.replace(CRLF, "\n")
    is_plain = text.isascii() and text.replace("\n", "").isprintable()  # quicker than the search
    if not is_plain and (found := _UNPRINTABLE.search(text)):
        line = text.count("\n", 0, found.start()) + 1
        column = found.start() - text.rfind("\n", 0, found.start())
        raise CtciError(f"line {line} column {column} is not printable ASCII", line=line)
    return text.split("\n")


def read_sequence(trailer: str) -> int | None:
    if is_digits(trailer, 4):
        return int(trailer) or None
    for pattern in _SEQUENCES:
        if found := pattern.search(trailer):
            return int(found[1]) or None
    return None


def _category_index(lines: list[str]) -> int | None:
    """Our choice: a header may lack its empty line 0, which editors and shells like to drop."""
    for index in (2, 1):
        if len(lines) > index and _CATEGORY.match(lines[index]):
            return index
    return None


def read_envelope(payload: bytes, max_characters: int = MAX_CHARACTERS) -> Envelope:
    if len(payload) > max_characters:
        raise too_long(max_characters)
    lines = split_lines(payload.decode("latin-1").rstrip(_END))
    at = _category_index(lines)
    if at is None:
        raise CtciError("line 3 of the header must start with OTHER", line=3)
    originator, branch = lines[0].rstrip() if at == 2 else "", lines[at - 1].rstrip()
    _check_header(originator, branch, at)
    if len(lines) > at + 1 and lines[at + 1].strip():
        raise CtciError("an empty line must follow the header", line=at + 2)
    if len(lines) < at + 4:
        raise CtciError("a text and a trailer must follow the header", line=len(lines))
    sequence = read_sequence(lines[-1])
    if sequence is None:
        raise CtciError("the last line has no sequence number from 0001 to 9999", line=len(lines))
    destination = lines[at][6:].rstrip()
    return Envelope(
        originator, branch, destination, lines[at + 2 : -1], at + 3, lines[-1], sequence
    )


def too_long(max_characters: int = MAX_CHARACTERS) -> CtciError:
    return CtciError(f"the message is longer than {max_characters} characters")


def _check_header(originator: str, branch: str, branch_line: int) -> None:
    if not _ORIGINATOR.fullmatch(originator):
        raise CtciError("the originator must be at most 6 letters or digits", line=1)
    if not _BRANCH.fullmatch(branch):
        raise CtciError(
            "the branch must be at most 8 letters, digits or embedded spaces",
            "INVALID BRANCH SEQUENCE NUMBER",
            branch_line,
        )


def find_header(payload: bytes) -> tuple[str, str]:
    """Return the originator and the branch of any payload, each empty unless it is well formed."""
    lines = [line.rstrip("\r ") for line in payload.decode("latin-1").split("\n", 3)]
    at = _category_index(lines) or 2
    if len(lines) <= at:
        return "", ""
    originator, branch = lines[0] if at == 2 else "", lines[at - 1]
    return (
        originator if _ORIGINATOR.fullmatch(originator) else "",
        branch if _BRANCH.fullmatch(branch) else "",
    )


def find_text(payload: bytes) -> str:
    """Return the first line of any payload's text, or nothing if it has no header."""
    lines = [line.rstrip("\r ") for line in payload.decode("latin-1").split("\n", 5)]
    at = _category_index(lines)
    return next(filter(None, lines[at + 1 : 5]), "") if at else ""


def find_sequence(payload: bytes) -> int | None:
    """Return the number on any payload's last line."""
    return read_sequence(payload.decode("latin-1").rstrip(_END).rpartition("\n")[2])


def write_envelope(
    originator: str, branch: str, destination: str, text: list[str], sequence: int, trailer: str
) -> bytes:
    _check_header(originator, branch, 2)
    if not 1 <= sequence <= MAX_SEQUENCE:
        raise CtciError(f"a sequence number is from 1 to {MAX_SEQUENCE}, not {sequence}")
    trailer = trailer or f"{sequence:04d}"
    if not (trailer.isascii() and trailer.isprintable()) or read_sequence(trailer) != sequence:
        raise CtciError(f"the trailer does not give sequence number {sequence}")
    payload = CRLF.join([originator, branch, f"OTHER {destination}", "", *text, trailer]).encode()
    if len(payload) > MAX_CHARACTERS:
        raise too_long()
    return payload
