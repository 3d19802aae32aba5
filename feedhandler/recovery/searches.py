"""Finds two things that no message states: the day's last trade, and the date of an empty day."""

from dataclasses import dataclass
from datetime import date

from protocol.feed import MAX_SEQUENCE, Trade

_EARLIEST = date(1970, 1, 1).toordinal()
_LATEST = date(2200, 1, 1).toordinal()


@dataclass(slots=True)
class TailSearch:
    """Finds the day's last trade in about two dozen small requests."""

    present: int = 0
    absent: int | None = None
    latest: Trade | None = None

    def guess(self) -> int | None:
        """Return the number to ask for next, or None once `present` is the last."""
        if self.absent is None:
            return (
                min(16 * self.present or 1, MAX_SEQUENCE) if self.present < MAX_SEQUENCE else None
            )
        return (self.present + self.absent) // 2 if self.absent - self.present > 1 else None


class DateSearch:
    """Finds the source's own date: the first for which GetFile answers "Current or Future Date".

    The client's date is only where the search begins. If it is right, two requests do.
    """

    def __init__(self, hint: date) -> None:
        self._hint = hint.toordinal()
        self._past: int | None = None
        self._current: int | None = None
        self._stride = 1

    @property
    def found(self) -> date | None:
        if self._past is not None and self._current == self._past + 1:
            return date.fromordinal(self._past + 1)
        return None

    def guess(self) -> date | None:
        """Return the date to ask about next, or None if the search is over."""
        past, current = self._past, self._current
        if past is not None and current is not None:
            return date.fromordinal((past + current) // 2) if current - past > 1 else None
        if past is not None:
            ordinal = past + self._stride
        else:
            ordinal = self._hint if current is None else current - self._stride
        return date.fromordinal(ordinal) if _EARLIEST <= ordinal <= _LATEST else None

    def learn(self, day: date, *, is_past: bool) -> None:
        if self._past is not None or self._current is not None:
            self._stride *= 2
        if is_past:
            self._past = day.toordinal()
        else:
            self._current = day.toordinal()
