"""Takes the password out of a message, however mangled, so that the message can be kept.

A message that is refused is recorded too, and it is just such a message whose header is cut short,
wrongly padded or there twice. So this does not parse: it blanks every place where a password could
be. Lengths and line numbers stay as they were.
"""

import re
from collections.abc import Iterator

from protocol.iso15022.envelope import MESSAGE_TYPE, PASSWORD_WIDTH
from protocol.text import unmarked

_TYPE_COLUMN = 20
_TYPE_END_COLUMN = 32
_TYPE_END = re.compile(rb"/\d{3}/[A-Z]{4}")  # far quicker to search for than the whole type
_TYPE_IN_A_FIELD = re.compile(rb"5\d\d/\d{3}/GSCC")
_TEXT_AFTER_A_DASH = re.compile(rb"\n-\s*\S")
_PARTICIPANT = re.compile(rb"\d{4}\s*")
_UTF_16_WIDTH = 2 + 2 * PASSWORD_WIDTH  # with its byte-order mark


def split_password(data: bytes) -> tuple[bytes, bytes]:
    """Return the first header's password, and the message with blanks in place of every one."""
    body = unmarked(data)
    mark = data[: len(data) - len(body)]
    if (
        MESSAGE_TYPE.match(data, _TYPE_COLUMN)
        and not _TYPE_END.search(data, _TYPE_END_COLUMN)
        and not _TEXT_AFTER_A_DASH.search(data)
        and data.find(b"\n", 0, _TYPE_COLUMN) < 0
        and not mark
    ):
        return data[:PASSWORD_WIDTH].rstrip(), b" " * PASSWORD_WIDTH + data[PASSWORD_WIDTH:]

    lines = body.split(b"\n")
    spans = sorted(_spans(lines))
    password = lines[spans[0][0]][spans[0][1] : spans[0][2]].rstrip() if spans else b""
    for number, start, stop in spans:
        line = lines[number]
        stop = min(stop, len(line.rstrip()))
        lines[number] = line[:start] + b" " * (stop - start) + line[max(start, stop) :]
    return password, mark + b"\n".join(lines)


def join_password(data: bytes, password: bytes) -> bytes:
    """Put a password where `split_password` left blanks, if the header shows where that is."""
    body = unmarked(data)
    if not (found := MESSAGE_TYPE.search(body)):
        return data
    mark = data[: len(data) - len(body)]
    *above, own = body[: found.start()].split(b"\n")
    filled = [number for number, line in enumerate(above) if line.strip()]
    if len(own) == _TYPE_COLUMN and not filled:
        own = password.ljust(PASSWORD_WIDTH) + own[PASSWORD_WIDTH:]
    elif len(filled) == 1 and not own.strip():  # a field to a line, and that is the sender's
        [sender] = filled
        end = b"\r" if above[sender].endswith(b"\r") else b""
        start = max(sender - 1, 0)
        width = len(above[start].removesuffix(b"\r")) if sender else 0
        above[start:sender] = [password.ljust(width) + end]
    return mark + b"\n".join([*above, own]) + body[found.start() :]


def _spans(lines: list[bytes]) -> Iterator[tuple[int, int, int]]:
    """Yield the line, first column and end column of all that could be a password."""
    filled = [number for number, line in enumerate(lines) if line.strip()]
    header_is_due = True
    for index, number in enumerate(filled):
        line = lines[number]
        if line.startswith(b":"):
            # A message that was cut off in mid-line, with the next one behind it.
            for match in _TYPE_IN_A_FIELD.finditer(line, _TYPE_COLUMN + 1):
                yield number, match.start() - _TYPE_COLUMN, match.start()
            header_is_due = False
            continue
        start = int(line.startswith(b"-"))  # a terminator needs no line end before the next header
        columns = [match.start() for match in MESSAGE_TYPE.finditer(line)]
        for column in columns[1:]:
            yield number, max(column - _TYPE_COLUMN, 0), column
        if start + _TYPE_COLUMN in columns:
            yield number, start, start + PASSWORD_WIDTH
        elif columns and line[: columns[0]].strip():
            yield number, start, columns[0]
        elif columns:  # a field to a line: the password, the sender, then this
            above = lines[filled[index - 2]] if index >= 2 else b":"
            if not above.startswith(b":"):
                yield filled[index - 2], int(above.startswith(b"-")), len(above)
        elif (header_is_due or (start and _ends_a_message(lines, filled, index))) and not (
            _PARTICIPANT.fullmatch(line) and number and not index  # below a blank password
        ):
            indent = len(line) - len(unmarked(line[start:]).lstrip())
            yield number, start, indent + (_UTF_16_WIDTH if 0 in line[:4] else PASSWORD_WIDTH)
        header_is_due = line.rstrip() == b"-"


def _ends_a_message(lines: list[bytes], filled: list[int], index: int) -> bool:
    """Tell a terminator from a narrative's line that starts with a dash."""
    return lines[filled[index - 1]].startswith(b":16S:")
