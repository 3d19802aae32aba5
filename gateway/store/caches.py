"""What the writer keeps in memory, to spare itself searches of the store."""

from collections.abc import Callable, Iterable
from decimal import Decimal

from gateway.core.records import Published, Side, Trade

Remembered = tuple[int | None, int]  # a report's journal id, and when it is forgotten
NEVER_SENT: Remembered = (None, 0)

_CACHED_OWNERS = 16_384
_KEY_SLOTS = 2**20
_CENTS_A_DOLLAR = Decimal(100)


class HighWaterMarks:
    """Each scope's highest X-REF. Many ascend, and most scopes are empty: those need no search."""

    def __init__(self, read: Callable[[str], str]) -> None:
        self._read = read
        self._keys: dict[str, str] = {}

    def may_hold(self, owner: str, key: str) -> bool:
        if owner not in self._keys:
            if len(self._keys) == _CACHED_OWNERS:
                self._keys.clear()
            self._keys[owner] = self._read(owner)
        return key <= self._keys[owner]

    def add(self, owner: str, key: str) -> None:
        if key > self._keys.get(owner, key):
            self._keys[owner] = key


class KeyFilter:
    """Knows of most absent keys that they are absent, in a fixed space. It forgets no key."""

    def __init__(self, keys: Iterable[str]) -> None:
        self._slots = bytearray(_KEY_SLOTS)
        for key in keys:
            self.add(key)

    def add(self, key: str) -> None:
        self._slots[hash(key) % _KEY_SLOTS] = 1

    def may_hold(self, key: str) -> bool:
        return self._slots[hash(key) % _KEY_SLOTS] == 1


class Recent:
    """The records that this batch has stored, so that reading one back needs no rows written."""

    def __init__(self) -> None:
        self.sides: dict[int, Side] = {}
        self.trades: dict[int, Trade] = {}
        self.published: dict[int, Published] = {}
        # The next two also hold what was looked up ahead.
        self.remembered: dict[tuple[str, bytes], Remembered] = {}  # by account and fingerprint
        self.xrefs: dict[tuple[str, str], bool] = {}  # True if just stored, False if no side's
        self.keyed: dict[str, set[int]] = {}  # the sides that have, or have had, each key

    def with_key(self, key: str, least_cents: int, most_cents: int) -> list[int]:
        return [
            side_id
            for side_id in self.keyed.get(key, ())
            if (side := self.sides[side_id]).rttm.key == key
            and least_cents <= cents(side.terms.street.money) <= most_cents
        ]


def cents(dollars: Decimal | None) -> int:
    return int(dollars * _CENTS_A_DOLLAR) if dollars else 0
