"""A bounded cache for the few dates, times and amounts that make up most of a day's fields."""

from collections.abc import Callable
from typing import TypeVar

K = TypeVar("K")
V = TypeVar("V")


class Memo(dict[K, V]):
    """`memo[key]` is `convert(key)`. A hit is one dict lookup, well under an `lru_cache` call.

    A full memo is emptied: the values in use come straight back, and hits need no bookkeeping.
    """

    def __init__(self, convert: Callable[[K], V], max_entries: int = 16_384) -> None:
        self._convert = convert
        self._max_entries = max_entries

    def __missing__(self, key: K) -> V:
        value = self._convert(key)
        if len(self) >= self._max_entries:
            self.clear()
        self[key] = value
        return value
