"""Tells a replay file from a comprehensive one, and both from any other, by its first lines."""

import re
from collections.abc import Iterator

from msgspec import Struct

from protocol.feed.files import COMPREHENSIVE_WIDTH, is_comprehensive_header, split_comprehensive

SEPARATORS = ",;\t|"
MAX_TITLE_ROWS = 50

_BLANK = b' "' + SEPARATORS.encode()
_MAX_LEADING_LINES = 10_000
_is_tagged = re.compile(rb"\s*(?:[0-9]+=[^=]*,)*1=[A-Z],").match


class Start(Struct, frozen=True):
    """`separator` is a comprehensive file's, "" for a replay file, and None for neither.

    `head` is the numbered lines that have been taken, less blank ones and a header's titles. So
    if it has more than one, all but the last are lines that do not belong in such a file.
    """

    separator: str | None
    head: list[tuple[int, bytes]]


def is_blank(line: bytes) -> bool:
    return not line.strip(_BLANK)


def find_start(lines: Iterator[tuple[int, bytes]]) -> Start:
    """Take lines up to the first that tells the file's kind."""
    head: list[tuple[int, bytes]] = []
    for number, line in lines:
        if len(head) > MAX_TITLE_ROWS or number > _MAX_LEADING_LINES:
            break
        if is_blank(line) or line.startswith(b"sep="):  # a hint for spreadsheets
            continue
        head.append((number, line))
        if _is_tagged(line):
            return Start("", head)
        for separator in SEPARATORS:
            cells = split_comprehensive(line, separator)
            if is_comprehensive_header(cells):  # only a header may have titles above it
                return Start(separator, head[-1:])
            if len(cells) > COMPREHENSIVE_WIDTH // 2 and cells[1].strip() in ("D", "P", "S"):
                return Start(separator, head)
    return Start(None, head)
