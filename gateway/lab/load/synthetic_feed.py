"""The lines of a --feed-only run, each of which is a function of its sequence number.

The market and the sequencer make a few thousand lines a second, and the feed can carry millions. So
they make one short day, which is repeated with new sequence numbers, control numbers and times. Any
process can then work out any line: the server stores none, and a subscriber knows what it is owed.
"""

import re
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from datetime import time
from functools import cache, lru_cache
from itertools import accumulate, cycle, islice, repeat
from typing import NamedTuple

from gateway.lab.load.schedule import Schedule
from protocol import feed

START_TIME = time(10)  # the site's, when the first line is due

_BLOCK_LINES = 1024
_CACHED_BLOCKS = 48  # about 25 MB
_VARYING = re.compile(rb",(2|4|15|24)=[0-9]+")


class _Pattern(NamedTuple):
    text: bytes  # with a place for each of the `_VARYING` tags
    lines_back: int  # to the first line of its trade, which gives a correction its control number
    delay_seconds: int  # from the time of trade to that first line


class _Block(NamedTuple):
    lines: list[bytes]
    data: bytes
    offsets: list[int]  # of each line, and of the end


def _seconds(moment: time) -> int:
    return moment.hour * 3600 + moment.minute * 60 + moment.second


@cache
def _stamp(seconds: int) -> bytes:
    return b"%02d%02d%02d" % (seconds // 3600, seconds // 60 % 60, seconds % 60)


def _patterns(sample: Iterable[bytes]) -> Iterator[_Pattern]:
    firsts: dict[str, feed.Trade] = {}
    for line in sample:
        trade = feed.decode(line[:-2])
        assert isinstance(trade, feed.Trade)
        first = firsts.setdefault(trade.control_number, trade)
        yield _Pattern(
            _VARYING.sub(_placeholder, line.replace(b"%", b"%%")),
            trade.sequence - first.sequence,
            max(_seconds(first.publish_time) - _seconds(trade.trade_time), 0),
        )


def _placeholder(field: re.Match[bytes]) -> bytes:
    return b",%b=%b" % (field[1], b"%d" if field[1] in (b"2", b"4") else b"%b")


class SyntheticFeed:
    """`sample` is the trade lines of one day. With no schedule, every line has the start's time."""

    def __init__(self, sample: list[bytes], schedule: Schedule | None, total: int) -> None:
        self.total = total
        self._schedule = schedule
        self._patterns = list(_patterns(sample))
        first = feed.decode(sample[0][:-2])
        assert isinstance(first, feed.Trade)
        self._control_base = int(f"{first.publish_date:%Y%m%d}") * 10**8
        self._block = lru_cache(_CACHED_BLOCKS)(self._make_block)

    def lines(self, first: int, stop: int) -> list[bytes]:
        lines: list[bytes] = []
        while (sequence := first + len(lines)) < stop:
            number, index = divmod(sequence - 1, _BLOCK_LINES)
            lines += self._block(number).lines[index : index + stop - sequence]
        return lines

    def match(self, first: int, partial: bytes, data: bytes) -> tuple[int, bytes] | None:
        """If `partial` and `data` are just what follows from line `first` on, return the number of
        whole lines in them, and the rest. The bytes are compared once, and never searched.
        """
        number, index = divmod(first - 1, _BLOCK_LINES)
        block = self._block(number)
        if not block.data.startswith(partial, block.offsets[index]):
            return None
        at, rest = block.offsets[index] + len(partial), memoryview(data)
        while len(rest) > (room := len(block.data) - at):
            if not block.data.startswith(rest[:room], at):
                return None
            number, at, rest = number + 1, 0, rest[room:]
            block = self._block(number)
        end = at + len(rest)
        whole = bisect_right(block.offsets, end) - 1
        last = number * _BLOCK_LINES + whole
        if last > self.total or not block.data.startswith(rest, at):
            return None
        return last - first + 1, block.data[block.offsets[whole] : end]

    def _second(self, sequence: int) -> int:
        due = self._schedule.due_at(sequence - 1) if self._schedule else 0
        return _seconds(START_TIME) + int(due)

    def _make_block(self, number: int) -> _Block:
        sequences = range(number * _BLOCK_LINES + 1, (number + 1) * _BLOCK_LINES + 1)
        second_of, base = self._second, self._control_base
        seconds: Iterable[int] = map(second_of, sequences)
        if second_of(sequences[0]) == second_of(sequences[-1]):
            seconds = repeat(second_of(sequences[0]))
        patterns = islice(cycle(self._patterns), (sequences[0] - 1) % len(self._patterns), None)
        lines = [
            text
            % (
                n,
                base + n - back,
                _stamp((second_of(n - back) if back else at) - delay),
                _stamp(at),
            )
            for n, at, (text, back, delay) in zip(sequences, seconds, patterns, strict=False)
        ]
        return _Block(lines, b"".join(lines), [0, *accumulate(map(len, lines))])
