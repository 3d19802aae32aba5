"""What the machine knows about one connection. All of it is forgotten when that ends."""

from collections import deque
from dataclasses import dataclass, field
from datetime import date
from enum import Enum, auto

from feedhandler.recovery.events import Received, Undecodable
from feedhandler.recovery.searches import TailSearch
from protocol.feed import Trade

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
class Session:
    silent_at: float
    # Live messages wait here while the source is being checked. On overflow the oldest go,
    # and the numbers of the rest show the gap.
    parked: deque[Received]
    logged_in: bool = False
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

    # Close may have gone out before the login, and no socket repeats it.
    close_in_doubt: bool = True
    after_hours: bool = False  # a heartbeat came at such a time, and no trade since
    batch_was_cut: bool = False  # GetNext's answer was right, but stopped short of where Close is

    fetch: Fetch | None = None
    span: int = MAX_SNAPSHOT_MESSAGES
    ask_for_one: bool = False
    failed_fills: int = 0
    failed_at: int = 0  # the message that those fills did not bring
    refill_at: float | None = None
    suspects: dict[int, Undecodable] = field(default_factory=dict)  # seen damaged once
