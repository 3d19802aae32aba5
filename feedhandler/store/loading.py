"""Loads a replay or comprehensive file into a store."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from pathlib import Path

from msgspec import Struct

from feedhandler.files.reading import UNEDITED, contents
from feedhandler.files.replay import Entry, Replay
from feedhandler.files.text import FileError, OnBytes
from feedhandler.store.archive import ArchiveError
from feedhandler.store.read_ahead import ReadAhead
from feedhandler.store.writer import FeedStore
from protocol.business_days import BusinessCalendar
from protocol.feed import FeedError
from protocol.feed.files import ReplayChecker

_MOST_READ_AHEAD = 40_000  # lines, which take about 35 MB


class Loaded(Struct, frozen=True):
    """What a file did to a store. Each problem is a sentence."""

    summary: str
    problems: tuple[str, ...] = ()


class SavedFile:
    """A file that is to be loaded. It is opened when its first item is wanted."""

    def __init__(self, path: Path, on_bytes: OnBytes | None = None) -> None:
        self.path = path
        self.ahead = ReadAhead(contents(path, on_bytes), _MOST_READ_AHEAD)

    def meanwhile(self) -> AbstractContextManager[None]:
        """Decode lines while the block runs, unless they are in a pipe, which could stall it."""
        return self.ahead.meanwhile() if self.path.is_file() else nullcontext()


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
    with closing(saved.ahead), ExitStack() as until_committed:
        items = iter(saved.ahead)
        replay = next(items)
        with store.transaction(saved.meanwhile):
            if replay:
                loaded = _load_replay(store, replay, items)
            else:
                try:
                    added, removed = store.load_comprehensive(items, calendar)
                except FeedError as error:
                    problem = str(error).rstrip(".")
                    raise FileError(f"{saved.path}: {problem}; {UNEDITED}.") from None
                except ArchiveError as error:
                    raise FileError(f"{saved.path}: {error}.") from None
                loaded = Loaded(f"{added:,} new rows, {removed:,} trades removed")
            if following:
                until_committed.enter_context(following.meanwhile())
    return loaded


def _load_replay(store: FeedStore, replay: Replay, entries: Iterator[Entry]) -> Loaded:
    store.flush()
    before, add = store.lines_added, store.add
    for day, sequence, line, message in entries:
        add(day, sequence, line, message, replace=False)
    # A name is weak evidence of a date, so it never empties a day that has trades.
    if empty := replay.named_empty_day():
        day, lines = empty
        held, checker = store.day(day), ReplayChecker()
        if held.last_sequence in (None, 0) or held.close_sequence == 1:
            for line in lines:
                if (number := checker.feed(line)) is not None:
                    add(day, number, line, replace=False)
            assert checker.close is not None
            store.settle_day(day, checker.close)
    store.flush()
    summary = f"{store.lines_added - before:,} new messages"
    for day, checker in replay.days.items():
        if (pruned := store.pruned()) and store.day(day).pruned:
            summary += f", {day} not compared since it was pruned to {pruned.archive}"
            continue
        if checker.close is None or not checker.complete:
            continue
        if wrong := store.settle_day(day, checker.close):
            summary += f", {wrong:,} corrected on {day}"
    return Loaded(summary, tuple(replay.problems()))
