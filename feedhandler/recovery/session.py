"""What the machine knows about one connection. All of it is forgotten when that ends."""

from collections import deque
from dataclasses import dataclass, field
from datetime import date, time
from enum import Enum, auto

from feedhandler.recovery.events import Received, Undecodable
from protocol.feed import MAX_SEQUENCE, Trade

# The most that one request asks for. The server cuts its answer to its own batch size.
MAX_SNAPSHOT_MESSAGES = 5000


class Purpose(Enum):
    """Why a snapshot is wanted. All but FILL ask for one trade, and only to look at it."""

    SEEK = auto()  # where does the day end just now?
    ANCHOR = auto()  # does this source have the last trade that we delivered?
    DATE = auto()  # which day is this source on?
    FILL = auto()


@dataclass(slots=True)
class Fetch:
    """The one snapshot request that awaits its answer."""

    purpose: Purpose
    start: int
    end: int
    deadline: float
    expected: int  # the number that the answer's next line should have
    begun: bool = False
    sample: tuple[Trade, bytes] | None = None
    damaged: dict[int, Undecodable] = field(default_factory=dict)


@dataclass(slots=True)
class TailSearch:
    """Finds the day's last trade, which no message states, in about two dozen small requests."""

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

    def learn(self, fetch: Fetch) -> None:
        if fetch.sample:
            self.latest = fetch.sample[0]
        if fetch.sample or fetch.damaged:
            self.present = fetch.start
        else:
            self.absent = fetch.start


@dataclass(slots=True)
class Session:
    silent_at: float
    # Live messages wait here while the source is being checked. On overflow the oldest go,
    # and the numbers of the rest show the gap.
    parked: deque[Received]
    logged_in: bool = False
    login_time: time | None = None  # the server's; cleared once the day is seen to be running
    settled: bool = False  # the catch-up after login is over

    check: Purpose | None = None
    search: TailSearch = field(default_factory=TailSearch)
    confirmed: bool = False  # the source holds the day as we delivered it
    rechecked: bool = False
    source_day: date | None = None  # of the latest trade since login or Open
    live_day: date | None = None  # the same, leaving out snapshots
    held_open: Received | None = None  # an Open that may or may not begin a new day
    traded_before_open: bool = False  # the ledger's day came live before that Open

    tail_known: bool = False  # nothing exists past what we know of, or it will come live
    tail_proven: bool = False  # and it is after hours, so nothing more will be published
    close_missed: bool = False

    fetch: Fetch | None = None
    span: int = MAX_SNAPSHOT_MESSAGES
    ask_for_one: bool = False
    failed_fills: int = 0
    failed_at: int = 0  # the message that those fills did not bring
    refill_at: float | None = None
    suspects: dict[int, Undecodable] = field(default_factory=dict)  # seen damaged once
