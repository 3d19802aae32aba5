"""Sorts the lines of a replay file, or of several joined, into days, and proves each day whole.

Only trades carry a date, so other lines wait for one. A line that was cut can still decode, as a
trade without its last flags, so a trade counts only if its line was ended.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import date

from feedhandler.files.text import FileError, Text
from protocol.feed import Close, FeedError, Open, Trade, decode
from protocol.feed.files import ReplayChecker
from protocol.feed.messages import Numbered
from protocol.feed.reader import decode_numbered

Entry = tuple[date, int, bytes, Numbered | None]

_MAX_UNREADABLE_IN_A_ROW = 10_000
_find_joined_open = re.compile(rb"1=O,2=0,3=[0-9]{6}$").search
_find_name = re.compile(r"replay\.([0-9]{4}-[0-9]{2}-[0-9]{2})\.log", re.IGNORECASE).match


class Replay:
    """`entries()` gives each numbered line once. The attributes are final when it has ended."""

    def __init__(self, text: Text) -> None:
        self.days: dict[date, ReplayChecker] = defaultdict(ReplayChecker)
        self.tradeless: list[ReplayChecker] = []  # days of which no trade tells the date
        self.tradeless_lines: list[bytes] = []  # of the last such day
        self._text = text
        self._day: date | None = None
        self._waiting: list[tuple[int, bytes, Numbered | None]] = []
        self._unreadable = 0
        self._first_unreadable = ""

    def entries(self, lines: Iterable[tuple[int, bytes]]) -> Iterator[Entry]:
        text, waiting, days = self._text, self._waiting, self.days
        for number, line in lines:
            try:
                message = decode(line)
            except FeedError as error:
                yield from self._undecodable(number, line, error)
                continue
            if type(message) is not Trade:
                if isinstance(message, Open | Close):
                    yield from self._boundary(line, message)
            elif not text.unended:
                self._day = day = message.publish_date
                if waiting:
                    yield from self._release(day)
                if days[day].add(message.sequence, line, message):
                    yield day, message.sequence, line, message
        self._end_day()

    def _boundary(self, line: bytes, message: Open | Close) -> Iterator[Entry]:
        if isinstance(message, Open):
            self._end_day()
        self._waiting.append((message.sequence, line, message))
        if isinstance(message, Close):
            if self._day is None:
                self._end_day()
            else:
                yield from self._release(self._day)

    def _undecodable(self, number: int, line: bytes, error: FeedError) -> Iterator[Entry]:
        if not line.strip(b" \t,"):
            return
        if joined := _find_joined_open(line):  # the file before this one lacked its last ending
            for part in (line[: joined.start()], joined[0]):
                if isinstance(message := decode_numbered(part), Open | Close):
                    yield from self._boundary(part, message)
            return
        if self._text.unended and b"1=".startswith(line[:2]) and not self._is_closed():
            return  # where the file was cut
        self._unreadable += 1
        self._first_unreadable = (
            self._first_unreadable or f"line {number}: {str(error).rstrip('.')}"
        )
        if error.sequence is not None:
            self._waiting.append((error.sequence, line, None))
            if len(self._waiting) > _MAX_UNREADABLE_IN_A_ROW:
                raise FileError(
                    f"{self._text.path} cannot be decoded ({self._first_unreadable}): "
                    "fetch it again."
                )

    def _is_closed(self) -> bool:
        return self._day is not None and self.days[self._day].close is not None

    def _release(self, day: date) -> Iterator[Entry]:
        for sequence, line, message in self._waiting:
            if self.days[day].add(sequence, line, message):
                yield day, sequence, line, message
        self._waiting.clear()

    def _end_day(self) -> None:
        """Undecodable lines that nothing follows are where a file was cut, and are dropped."""
        if self._day is None and self._waiting:
            self.tradeless.append(checker := ReplayChecker())
            for waiting in self._waiting:
                checker.add(*waiting)
            self.tradeless_lines = [line for _, line, _ in self._waiting]
        self._day = None
        self._waiting.clear()

    def named_empty_day(self) -> tuple[date, list[bytes]] | None:
        """The date and lines of a file of only Open and Close, if its name still tells the date."""
        name = _find_name(self._text.path.name)
        if name and not self.days and len(self.tradeless) == 1 and self.tradeless[0].complete:
            with suppress(ValueError):
                return date.fromisoformat(name[1]), self.tradeless_lines
        return None

    def problems(self) -> list[str]:
        """One sentence for each thing that is wrong with the file."""
        path = self._text.path
        checkers = [(f"{path} ({day})", checker) for day, checker in self.days.items()]
        checkers += [(str(path), checker) for checker in self.tradeless]
        found = [f"{name} {each.problem}" for name, each in checkers if not each.complete]
        if self._text.gzip_cut and not found:
            found.append(f"{path} is a gzip that is cut short: it may lack whole days")
        if self._unreadable:
            others = f" and {self._unreadable - 1:,} more" if self._unreadable > 1 else ""
            found.append(
                f"{path} has a line that cannot be decoded ({self._first_unreadable}){others}"
            )
        if not checkers and not found:
            found.append(f"{path} holds no Open, trade or Close")
        return [f"{problem}; fetch it again." for problem in found]
