"""Lets an iterator run on in another thread while this one waits on the disk."""

import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

T = TypeVar("T")


class ReadAhead(Generic[T]):
    """Gives the same items as `items`, and any exception in its place among them."""

    def __init__(self, items: Iterator[T], most: int) -> None:
        self._items = items
        self._most = most
        self._ready: deque[T] = deque()
        self._error: Exception | None = None

    def __iter__(self) -> Iterator[T]:
        while self._ready:
            yield self._ready.popleft()
        if self._error:
            raise self._error
        yield from self._items

    @contextmanager
    def meanwhile(self) -> Iterator[None]:
        """Take items for as long as the block lasts. It must not iterate."""
        stop = threading.Event()
        thread = threading.Thread(target=self._take, args=(stop,), daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()

    def _take(self, stop: threading.Event) -> None:
        try:
            for item in self._items:
                self._ready.append(item)
                if stop.is_set() or len(self._ready) >= self._most:
                    return
        except Exception as error:
            self._error = error
