"""Reads a replay or comprehensive file as trades, or loads it into a store."""

import re
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from datetime import date
from itertools import chain
from os import PathLike
from pathlib import Path

from msgspec import Struct

from feedhandler.files.kinds import find_start, is_blank
from feedhandler.files.replay import Replay
from feedhandler.files.text import FileError, OnBytes, Text
from feedhandler.store import FeedStore
from protocol.business_days import BusinessCalendar
from protocol.feed import FeedError, Trade
from protocol.feed.files import (
    COMPREHENSIVE_WIDTH,
    decode_comprehensive,
    is_comprehensive_header,
    misplaced_heading,
    split_comprehensive,
)

Lines = Iterable[tuple[int, bytes]]


class Loaded(Struct, frozen=True):
    """What a file did to a store. Each problem is a sentence."""

    summary: str
    problems: tuple[str, ...] = ()


def read_file(path: str | PathLike[str]) -> Iterator[Trade]:
    """Yield the trades of a replay or comprehensive file, plain or gzipped, in the file's order.

    A replay file gives every message once, cancels too. If it is cut short or has a hole,
    `FileError` names what is missing after the rest has been yielded. A comprehensive file's rows
    read as Instructs numbered 0, and its first bad row raises `FileError`.
    """
    with _opened(Path(path)) as (text, separator, lines):
        if separator:
            yield from (trade for trade, _ in _rows(text, separator, lines))
            return
        replay = Replay(text)
        yield from (each for *_, each in replay.entries(lines) if isinstance(each, Trade))
        if problems := replay.problems():
            raise FileError(" ".join(problems))


def first_day(path: Path) -> date:
    """When the file's first trade was published, so that files can be loaded oldest first."""
    if path.is_file():  # a pipe can be read only once
        with suppress(FileError):
            for trade in read_file(path):
                return trade.publish_date
    return date.max


def load_file(
    store: FeedStore,
    path: Path,
    calendar: BusinessCalendar | None = None,
    on_bytes: OnBytes | None = None,
) -> Loaded:
    """Load one file in one transaction. `FileError` means that nothing of it was loaded.

    The good lines of an incomplete replay file are added, but only a whole day corrects the store.
    A comprehensive file is all or nothing, since a row that it lacks removes a trade.
    """
    with _opened(path, on_bytes) as (text, separator, lines), store.transaction():
        if not separator:
            return _load_replay(store, Replay(text), lines)
        added, removed = store.load_comprehensive(_rows(text, separator, lines), calendar)
        return Loaded(f"{added:,} new rows, {removed:,} trades removed")


def _load_replay(store: FeedStore, replay: Replay, lines: Lines) -> Loaded:
    store.flush()
    before, add = store.lines_added, store.add
    for day, sequence, line, message in replay.entries(lines):
        add(day, sequence, line, message, replace=False)
    # A name is weak evidence of a date, so it never empties a day that has trades.
    if empty := replay.named_empty_day():
        held = store.day(empty[0])
        if held.last_sequence in (None, 0) or held.close_sequence == 1:
            store.correct_day(*empty)
    store.flush()
    summary = f"{store.lines_added - before:,} new messages"
    for day, checker in replay.days.items():
        if checker.close is not None and checker.complete:
            correction = store.settle_day(day, checker.close)
            if wrong := correction.replaced + correction.removed:
                summary += f", {wrong:,} corrected on {day}"
    return Loaded(summary, tuple(replay.problems()))


@contextmanager
def _opened(path: Path, on_bytes: OnBytes | None = None) -> Iterator[tuple[Text, str, Lines]]:
    """Yield the text, a comprehensive file's separator or else "", and the numbered lines."""
    text = Text(path, on_bytes)
    with closing(text.lines()) as source:
        lines = enumerate(source, 1)
        start = find_start(lines)
        if start.separator is not None:
            yield text, start.separator, chain(start.head, lines)
            return
        if start.head:
            raise FileError(f"{path} is not a replay or comprehensive file: check the path.")
        # A day without trades has an empty comprehensive file, but never an empty replay file.
        if text.gzip_cut or not re.match(r"T(1|5|20)-", path.name, re.IGNORECASE):
            raise FileError(
                f"{path} is empty or cut short: it lacks every message; fetch it again."
            )
        yield text, ",", ()


def _rows(text: Text, separator: str, lines: Lines) -> Iterator[tuple[Trade, bytes]]:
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
            raise FileError(
                f"{text.path}, line {number}: {problem}; fetch it again, and load it unedited."
            ) from None
        yield trade, line
    if text.gzip_cut:
        raise FileError(f"{text.path} is a gzip that is cut short; fetch it again.")
