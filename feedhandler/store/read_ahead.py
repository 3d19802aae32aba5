"""Lets an iterator run on in another thread while this one waits for SQLite."""

import threading
from collections import deque
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

T = TypeVar("T")


class ReadAhead(Generic[T]):
    """Gives the same items as `items`, and any exception in its place among them."""

    def __init__(self, items: Generator[T, None, None], most: int) -> None:
        self._items = items
        self._most = most
        self._ready: deque[T] = deque()
        self._error: Exception | None = None
        self._taking = threading.Lock()

    def __iter__(self) -> Iterator[T]:
        ready = self._ready
        while True:
            while ready:
                yield ready.popleft()
            if self._error:
                raise self._error
            for item in self._items:
                yield item
                if ready or self._error:
                    break
            else:
                return

    def close(self) -> None:
        with self._taking:  # an interrupt may have cut short the wait for the thread
            self._items.close()

    @contextmanager
    def meanwhile(self) -> Iterator[None]:
        """Take items for as long as the block lasts. It must not iterate."""
        stop = threading.Event()
        thread = threading.Thread(target=self._take, args=(stop,), daemon=True)
        try:
            thread.start()
            yield
        finally:
            stop.set()
            if thread.is_alive():
                thread.join()

    def _take(self, stop: threading.Event) -> None:
        try:
            with self._taking:
                for item in self._items:
                    self._ready.append(item)
                    if stop.is_set() or len(self._ready) >= self._most:
                        return
        except Exception as error:
            self._error = error
