"""What the machine knows about one connection. All of it is forgotten when that ends."""

from collections import deque
from dataclasses import dataclass, field
from datetime import date
from enum import Enum, auto
from typing import NamedTuple

from feedhandler.recovery.events import Received, Undecodable
from feedhandler.recovery.searches import TailSearch
from protocol.feed import Trade

# The most that one request asks for. The server cuts its answer to its own batch size.
MAX_SNAPSHOT_MESSAGES = 5000


class Phase(Enum):
    """Where the conversation stands. In the three that check the source, live messages wait."""

    LOGGING_IN = auto()
    SEEKING = auto()  # where does the day end just now?
    ANCHORING = auto()  # does this source have the last trade that we delivered?
    DATING = auto()  # which day is this source on?
    CATCHING_UP = auto()
    FOLLOWING = auto()  # it has caught up, so anything missing now is a gap


_CHECKS = (Phase.SEEKING, Phase.ANCHORING, Phase.DATING)


class Trust(Enum):
    """Whether the source is known to hold the day as we delivered it."""

    UNCONFIRMED = auto()
    RECHECKED = auto()  # still unconfirmed, and it has had its one second check
    CONFIRMED = auto()


class CloseQuery(Enum):
    """Whether to ask the web API for a Close that went out unseen. No socket repeats one."""

    NOT_NEEDED = auto()
    NEEDED = auto()
    CONTINUED = auto()  # the last answer was right, but stopped short of where Close is


class HeldOpen(NamedTuple):
    """An Open that may or may not begin a new day."""

    item: Received
    after_trades: bool = False  # trades of the buffer's day came live before it


@dataclass(slots=True)
class Snapshot:
    """The one request that awaits its answer."""

    start: int
    end: int
    deadline: float
    expected: int  # the number that the answer's next line should have
    begun: bool = False
    damaged: dict[int, Undecodable] = field(default_factory=dict)

    def includes(self, trade: Trade) -> bool:
        return self.begun and self.start <= trade.sequence <= self.end


@dataclass(slots=True)
class Probe(Snapshot):
    """A check's request for one trade, which is looked at and not delivered."""

    sample: tuple[Trade, bytes] | None = None


@dataclass(slots=True)
class Stall:
    """A message that snapshots have failed to bring."""

    sequence: int
    failures: int = 0
    retry_at: float | None = None


@dataclass(slots=True)
class Session:
    silent_at: float
    # Live messages wait here while the source is being checked. On overflow the oldest go,
    # and the numbers of the rest show the gap.
    parked: deque[Received]
    phase: Phase = Phase.LOGGING_IN
    trust: Trust = Trust.UNCONFIRMED
    close_query: CloseQuery = CloseQuery.NEEDED  # Close may have gone out before the login

    search: TailSearch = field(default_factory=TailSearch)
    source_day: date | None = None  # of the latest trade since login or Open
    live_day: date | None = None  # the same, leaving out snapshots
    held_open: HeldOpen | None = None
    tail_known: bool = False  # nothing exists past what we know of, or it will come live
    after_hours: bool = False  # a heartbeat came at such a time, and no trade since

    snapshot: Snapshot | None = None
    span: int = MAX_SNAPSHOT_MESSAGES
    ask_for_one: bool = False  # the last range was refused
    stall: Stall | None = None
    suspects: dict[int, Undecodable] = field(default_factory=dict)  # seen damaged once

    @property
    def checking(self) -> bool:
        return self.phase in _CHECKS

    @property
    def confirmed(self) -> bool:
        return self.trust is Trust.CONFIRMED

    def suspect_close(self) -> None:
        if self.close_query is CloseQuery.NOT_NEEDED:
            self.close_query = CloseQuery.NEEDED
