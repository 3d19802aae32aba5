"""The feed log as subscribers read it: committed lines, by position, through a bounded cache."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable

import structlog

from gateway.core.records import Day
from gateway.store.reader import StoreReader

log = structlog.get_logger()

_PAGE_LINES = 1024
_CACHED_PAGES = 48  # about 13 MB
_USUAL_LINE_BYTES = 256

Wake = Callable[[bool], None]  # called with whether the page could be read


class FeedLog:
    """Positions count from 1 and run on from day to day. The last page is always in memory."""

    def __init__(self, reader: StoreReader, day: Day | None, end: int, tail: list[bytes]) -> None:
        self.day = day
        self.end = end  # the position that the next line will have
        self.snapshots_served = self.web_pages_served = 0  # those that had lines
        self._reader = reader
        self._tail = tail
        self._pages: OrderedDict[int, list[bytes]] = OrderedDict()
        self._loading: dict[int, tuple[asyncio.Task[None], list[Wake]]] = {}
        self._last_asked, self._last_read = (0, 0, 0), (b"", 0)

    @classmethod
    async def open(cls, reader: StoreReader, day: Day | None, last_position: int) -> "FeedLog":
        end = last_position + 1
        return cls(reader, day, end, await reader.lines(end - last_position % _PAGE_LINES, end))

    def append(self, line: bytes) -> None:
        self._tail.append(line)
        self.end += 1
        if len(self._tail) == _PAGE_LINES:
            self._cache((self.end - 2) // _PAGE_LINES, self._tail)
            self._tail = []

    def last_trade_sequence(self) -> int:
        if self.day is None:
            return 0
        return (self.day.close_position or self.end) - 1 - self.day.open_position

    def read(self, start: int, stop: int, max_bytes: int, wake: Wake) -> tuple[bytes, int] | None:
        """Return some whole lines from `start`, short of `stop`, and the position after them.

        If they must come from the disk, return None and call `wake` later.
        """
        if (asked := (start, stop, max_bytes)) == self._last_asked:  # subscribers in step share it
            return self._last_read
        number, offset = divmod(start - 1, _PAGE_LINES)
        stop = min(stop, start + max_bytes // _USUAL_LINE_BYTES, start + _PAGE_LINES - offset)
        page = self._tail if number == (self.end - 1) // _PAGE_LINES else self._page(number)
        if page is None:
            if number not in self._loading:
                self._loading[number] = (asyncio.create_task(self._load(number)), [])
            self._loading[number][1].append(wake)
            return None
        if not page[offset]:  # pruned while a subscriber was this far behind
            asyncio.get_running_loop().call_soon(wake, False)
            return None
        self._last_asked = asked
        self._last_read = (b"".join(page[offset : offset + stop - start]), stop)
        return self._last_read

    def _page(self, number: int) -> list[bytes] | None:
        page = self._pages.get(number)
        if page is not None:
            self._pages.move_to_end(number)
        return page

    def _cache(self, number: int, page: list[bytes]) -> None:
        self._pages[number] = page
        if len(self._pages) > _CACHED_PAGES:
            self._pages.popitem(last=False)

    async def _load(self, number: int) -> None:
        start = number * _PAGE_LINES + 1
        try:
            self._cache(number, await self._reader.lines(start, start + _PAGE_LINES))
        except Exception as error:
            log.error("the feed log cannot be read", error=str(error))
        for wake in self._loading.pop(number)[1]:
            wake(number in self._pages)
