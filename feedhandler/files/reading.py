"""Reads a replay or comprehensive file as trades.

Its kind is told from its content. It may have any line ending, byte-order marks and blank lines.
Replay files from before 2018, whose numbers do not restart each day, are not read.
"""

import re
import sqlite3
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, suppress
from datetime import date
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any

from feedhandler.files.control_numbers import ControlNumbers
from feedhandler.files.kinds import find_start, is_blank
from feedhandler.files.replay import Replay
from feedhandler.files.text import FileError, OnBytes, Text
from protocol.feed import FeedError, Trade
from protocol.feed.files import (
    COMPREHENSIVE_WIDTH,
    decode_comprehensive,
    is_comprehensive_header,
    misplaced_heading,
    split_comprehensive,
)

Lines = Iterable[tuple[int, bytes]]

UNEDITED = "fetch it again, and load it unedited"


def read_file(path: str | PathLike[str]) -> Iterator[Trade]:
    """Yield the trades of a replay or comprehensive file, plain or gzipped, in the file's order.

    A replay file gives every message once, cancels too. If it is cut short or has a hole,
    `FileError` names what is missing after the rest has been yielded. A comprehensive file's rows
    read as Instructs numbered 0. Its first bad row raises `FileError`, as does the first that has
    another trade's control number.
    """
    with closing(contents(Path(path))) as items:
        if (replay := next(items)) is None:
            yield from (trade for trade, _ in items)
            return
        yield from (each for *_, each in items if isinstance(each, Trade))
        if problems := replay.problems():
            raise FileError(" ".join(problems))


def first_day(path: Path) -> date:
    """When the file's first trade was published, so that files can be loaded oldest first."""
    if path.is_file():  # a pipe can be read only once
        with suppress(FileError):
            for trade in read_file(path):
                return trade.publish_date
    return date.max


def contents(path: Path, on_bytes: OnBytes | None = None) -> Generator[Any, None, None]:
    """Yield a `Replay` and then its entries, or None and then a comprehensive file's rows."""
    text = Text(path, on_bytes)
    with closing(text.lines()) as source:
        rest = enumerate(source, 1)
        start = find_start(rest)
        lines = chain(start.head, rest)
        if start.separator is not None:
            yield (replay := None if start.separator else Replay(text))
            yield from replay.entries(lines) if replay else _rows(text, start.separator, lines)
        elif start.head:
            raise FileError(f"{path} is not a replay or comprehensive file: check the path.")
        # A day without trades has an empty comprehensive file, but never an empty replay file.
        elif text.gzip_cut or not re.match(r"T(1|5|20)-", path.name, re.IGNORECASE):
            raise FileError(
                f"{path} is empty or cut short: it lacks every message; fetch it again."
            )
        else:
            yield None


def _rows(text: Text, separator: str, lines: Lines) -> Iterator[tuple[Trade, bytes]]:
    try:
        with closing(ControlNumbers()) as seen:
            for number, trade, line in _decoded_rows(text, separator, lines):
                if other := seen.add(trade, number):
                    raise FileError(
                        f"{text.path}, lines {other} and {number}: different trades share the "
                        f"control number {trade.control_number}, as when a spreadsheet has cut "
                        f"it to 15 digits; {UNEDITED}."
                    )
                yield trade, line
    except sqlite3.OperationalError as error:
        raise FileError(
            f"Cannot check {text.path} in the temporary folder ({error}): "
            "make room there, or point TMPDIR at another."
        ) from None


def _decoded_rows(text: Text, separator: str, lines: Lines) -> Iterator[tuple[int, Trade, bytes]]:
    for number, line in lines:
        try:
            trade = decode_comprehensive(line, separator)
        except FeedError as error:
            if is_blank(line):
                continue
            problem, cells = str(error).rstrip("."), split_comprehensive(line, separator)
            if is_comprehensive_header(cells):
                if (heading := misplaced_heading(cells)) is None:
                    continue
                problem = f"the column {heading!r} is not in its specified place"
            elif text.unended and len(cells) < COMPREHENSIVE_WIDTH:
                problem = "the file is cut short"
            raise FileError(f"{text.path}, line {number}: {problem}; {UNEDITED}.") from None
        yield number, trade, line
    if text.gzip_cut:
        raise FileError(f"{text.path} is a gzip that is cut short; fetch it again.")
