"""What a running sync has done, for its progress line and its metrics."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import date, datetime

from feedhandler.recovery.events import Lag, Position, State, StateChanged
from feedhandler.sync.freshness import Freshness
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
    freshness: Freshness = field(default_factory=Freshness)
    quiet_seconds: float = 120  # for which a live source may say nothing
    resting_seconds: float = 120  # between logins to a closed one
    days_unchecked: int = 0
    days_counted: bool = False  # until then, `days_owed` may be too low
    counts: Counter[str] = field(default_factory=Counter)

    def unready(self, now: datetime) -> str | None:
        """Why the store is not current, if it is not. It holds even if the sync itself is stuck."""
        state, lag = self.state.state, self.freshness.lag_seconds(now)
        if owed := self.days_owed + self.days_awaited:
            return f"days that lack trades: {owed}"
        if not self.days_counted:
            return "starting"
        if lag == 0:
            return None
        if state not in (State.LIVE, State.DAY_CLOSED):
            return state.value
        if self.unreachable:
            return "the source cannot be reached"
        if lag is None:
            return "the store has not yet been current"
        if lag > self.quiet_seconds + self.resting_seconds * (state is State.DAY_CLOSED):
            return f"the store was last known to be current {lag:.0f} s ago"
        return None

    def downloading(self, day: date, done_bytes: int, total_bytes: int | None) -> None:
        self.download = None if done_bytes == total_bytes else (day, done_bytes, total_bytes)
