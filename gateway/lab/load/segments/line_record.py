"""What a segment keeps of the lines that it saw, for the merge to set beside the others'."""

from collections import deque
from zlib import crc32

from gateway.lab.load.result import SeenLines

BLOCK_LINES = 256
_EDGE_BLOCKS = 16
_MOST_TIMES = 20_000


class LineRecord:
    """A checksum for each whole block of lines, and for each line of a block that is not whole.

    Another segment may have begun or ended within a block that is whole here, so the first and last
    few keep their lines' checksums too.

    Times are kept for every nth line. As n only doubles, all segments keep those of the largest.
    """

    def __init__(self) -> None:
        self._blocks: dict[int, int] = {}
        self._open: dict[int, dict[int, int]] = {}
        self._first: list[dict[int, int]] = []
        self._last: deque[dict[int, int]] = deque(maxlen=_EDGE_BLOCKS)
        self._own: tuple[int, int] | None = None
        self._own_count = 0
        self._every = 1
        self._due: dict[int, int] = {}
        self._arrived: dict[int, int] = {}

    def add(self, position: int, line: bytes, seen_at: int, due: int | None) -> None:
        """`due` is known for a line that this segment's dealers caused."""
        number = position // BLOCK_LINES
        block = self._open.setdefault(number, {})
        block[position] = crc32(line)
        if len(block) == BLOCK_LINES:
            self._blocks[number] = sum(self._open.pop(number).values())
            (self._first if len(self._first) < _EDGE_BLOCKS else self._last).append(block)
        if due is not None:
            first, last = self._own or (position, position)
            self._own = (min(first, position), max(last, position))
            self._own_count += 1
        if position % self._every == 0:
            if due is None:
                self._arrived[position] = seen_at
            else:
                self._due[position] = due
            if len(self._due) + len(self._arrived) > _MOST_TIMES:
                self._every *= 2
                self._due, self._arrived = map(self._thinned, (self._due, self._arrived))

    def _thinned(self, times: dict[int, int]) -> dict[int, int]:
        return {position: at for position, at in times.items() if position % self._every == 0}

    def seen(self, start: int, checked: tuple[int, int] | None) -> SeenLines:
        blocks = (*self._first, *self._last, *self._open.values())
        return SeenLines(
            checked=checked,
            own=self._own,
            own_count=self._own_count,
            block_checksums=self._blocks,
            line_checksums={at: one for block in blocks for at, one in block.items()},
            due={position: at - start for position, at in self._due.items()},
            arrived={position: at - start for position, at in self._arrived.items()},
        )
