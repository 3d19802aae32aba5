"""What a running sync has done, for its progress line and its metrics."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import date, datetime

from feedhandler.recovery.events import Lag, Position, State, StateChanged
from protocol.business_days import BusinessCalendar


@dataclass(slots=True)
class Figures:
    """Each is as of the last commit."""

    state: StateChanged = field(default_factory=lambda: StateChanged(State.DISCONNECTED))
    checkpoint: Position | None = None
    lag: Lag = field(default_factory=lambda: Lag(0, 0))
    published_at: datetime | None = None  # of the last trade stored, by the source's clock
    download: tuple[date, int, int | None] | None = None  # the day, bytes so far, and in all
    days_owed: int = 0  # behind the checkpoint
    days_awaited: int = 0  # from the checkpoint on, held up by a refused replay file
    unreachable: bool = False  # as of now
    calendar: BusinessCalendar = field(default_factory=BusinessCalendar)
    days_unchecked: int = 0
    counts: Counter[str] = field(default_factory=Counter)

    def downloading(self, day: date, done_bytes: int, total_bytes: int | None) -> None:
        self.download = None if done_bytes == total_bytes else (day, done_bytes, total_bytes)
