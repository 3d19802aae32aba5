"""Loads a replay or comprehensive file into a store."""

from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path

from msgspec import Struct

from feedhandler.files.reading import UNEDITED, contents
from feedhandler.files.replay import Entry, Replay
from feedhandler.files.text import FileError, OnBytes
from feedhandler.store.read_ahead import ReadAhead
from feedhandler.store.writer import FeedStore
from protocol.business_days import BusinessCalendar
from protocol.feed import FeedError, Trade

_MOST_READ_AHEAD = 30_000  # lines, which take about 25 MB


class Loaded(Struct, frozen=True):
    """What a file did to a store. Each problem is a sentence."""

    summary: str
    problems: tuple[str, ...] = ()


class SavedFile:
    """A file that is to be loaded. It is opened when its first item is wanted."""

    def __init__(self, path: Path, on_bytes: OnBytes | None = None) -> None:
        self.path = path
        self.items = contents(path, on_bytes)
        self.ahead = ReadAhead(self.items, _MOST_READ_AHEAD)


def load_file(
    store: FeedStore,
    file: Path | SavedFile,
    calendar: BusinessCalendar | None = None,
    following: SavedFile | None = None,
) -> Loaded:
    """Load one file in one transaction. `FileError` means that nothing of it was loaded.

    The good lines of an incomplete replay file are added, but only a whole day corrects the store.
    A comprehensive file is all or nothing, since a row that it lacks removes a trade.
    The commit is a fifth of the time, so `following` is decoded during it.
    """
    saved = file if isinstance(file, SavedFile) else SavedFile(file)
    with closing(saved.items), ExitStack() as until_committed:
        items = iter(saved.ahead)
        replay = next(items)
        with store.transaction():
            if replay:
                loaded = _load_replay(store, replay, items)
            else:
                loaded = _load_comprehensive(store, saved.path, items, calendar)
            if following and following.path.is_file():  # a pipe could keep us waiting
                until_committed.enter_context(following.ahead.meanwhile())
    return loaded


def _load_comprehensive(
    store: FeedStore,
    path: Path,
    rows: Iterator[tuple[Trade, bytes]],
    calendar: BusinessCalendar | None,
) -> Loaded:
    try:
        added, removed = store.load_comprehensive(rows, calendar)
    except FeedError as error:
        raise FileError(f"{path}: {str(error).rstrip('.')}; {UNEDITED}.") from None
    return Loaded(f"{added:,} new rows, {removed:,} trades removed")


def _load_replay(store: FeedStore, replay: Replay, entries: Iterator[Entry]) -> Loaded:
    store.flush()
    before, add = store.lines_added, store.add
    for day, sequence, line, message in entries:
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
