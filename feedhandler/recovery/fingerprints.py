"""Remembers which trade was delivered under each number of one day, in eight bytes each."""

from array import array
from collections.abc import Iterable
from datetime import time
from typing import Self

from msgspec.structs import replace

from protocol.feed import Trade

# A real day has about 70,000. Past the bound the older half is forgotten.
MAX_FINGERPRINTS = 1_000_000
_NO_TRADE = 0  # for a number that was used up or given up


def fingerprint(trade: Trade) -> int:
    # Data centres publish "semi-autonomously", so their publish times may differ.
    return hash(replace(trade, publish_time=time.min)) or 1


class Fingerprints:
    """Covers the numbers from `first` up to `end`.

    The caller holds the day from `floor` on. That is below `first` when a restart knows only
    its last line, and then a difference at `first` puts everything from `floor` in doubt.
    """

    def __init__(self, first: int = 1) -> None:
        self.first = self.floor = first
        self._values = array("q")

    @classmethod
    def of(cls, trades: Iterable[Trade], end: int) -> Self:
        """Remember `trades`: ascending, and the last of a day that is held up to `end`."""
        known = cls(end)
        for trade in trades:
            if not known._values:
                known.first, known.floor = trade.sequence, 1
            known.skip_to(trade.sequence)
            known.add(trade)
        known.skip_to(end)
        return known

    @property
    def end(self) -> int:
        return self.first + len(self._values)

    def last_trade_before(self, end: int) -> int | None:
        for sequence in range(min(end, self.end) - 1, self.first - 1, -1):
            if self._values[sequence - self.first] != _NO_TRADE:
                return sequence
        return None

    def contradicts(self, trade: Trade) -> bool:
        """Whether another trade was delivered under this one's number."""
        index = trade.sequence - self.first
        if not 0 <= index < len(self._values):
            return False
        return self._values[index] not in (_NO_TRADE, fingerprint(trade))

    def add(self, trade: Trade | None) -> None:
        self._values.append(_NO_TRADE if trade is None else fingerprint(trade))
        if len(self._values) > MAX_FINGERPRINTS:
            del self._values[: MAX_FINGERPRINTS // 2]
            self.first += MAX_FINGERPRINTS // 2

    def skip_to(self, end: int) -> None:
        if end - self.end > MAX_FINGERPRINTS // 2:
            self.first, self._values = end, array("q")
        else:
            self._values.extend([_NO_TRADE] * (end - self.end))

    def forget_from(self, sequence: int) -> None:
        del self._values[max(sequence - self.first, 0) :]
        self.first = min(self.first, sequence)
        self.floor = min(self.floor, sequence)
