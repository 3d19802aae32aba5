"""What the processes of a run tell each other: configurations, orders and stats."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import date, datetime
from pathlib import Path

from gateway.core.reference import Dealer, Security
from gateway.lab.inter_dealer import MatchTerms
from gateway.lab.load.plan import Plan, ReadMode
from gateway.lab.reports import Shown
from protocol import BusinessCalendar

_EXAMPLES_OF_A_KIND = 20


def line_key(shown: Shown) -> str:
    """What joins a feed line to its report. A person can read it, too."""
    par = "MM+" if shown.par is None else f"{shown.par:.0f}"
    price = "no price" if shown.price is None else f"{shown.price:.3f}"
    return (
        f"{shown.transaction_type}/{shown.trade_type} {shown.cusip} {par} at {price}, "
        f"traded {shown.trade_date} {shown.trade_time}"
    )


@dataclass(frozen=True, slots=True)
class Address:
    host: str  # as on the certificate
    addresses: tuple[str, ...]
    port: int
    ca: Path | None
    certificate: Path | None = None  # our own, for a server that requires one
    key: Path | None = None


@dataclass(frozen=True, slots=True)
class SubscriberSpec:
    number: int
    read_mode: ReadMode
    user: str
    name: str = ""  # for one that is not among --subscribers

    def __str__(self) -> str:
        return self.name or f"subscriber {self.number} ({self.user})"


@dataclass(frozen=True, slots=True, kw_only=True)
class SubscriberConfig:
    specs: list[SubscriberSpec]
    password: str = field(repr=False)
    feed: Address
    web: Address
    login_gap_seconds: float = 0
    pace_seconds: float = 0  # the least time between a poller's requests
    poll_seconds: float = 0  # and the time that it leaves once it has caught up
    silence_seconds: float = 120
    foreign: bool = False  # the feed is not a site of ours, so its start and end are unknown
    synthetic: tuple[Plan, list[bytes]] | None = None  # with --feed-only, the plan and the sample


@dataclass(frozen=True, slots=True, kw_only=True)
class DealerConfig:
    plan: Plan
    queue: Address
    password: str = field(repr=False)
    securities: list[Security]
    dealers: list[Dealer]
    unmatched: list[MatchTerms]
    calendar: BusinessCalendar
    offering_day: date
    part: int = 0
    parts: int = 1


@dataclass(frozen=True, slots=True)
class PublisherConfig:
    plan: Plan
    folder: Path
    settings: tuple[str, ...]
    day: date


@dataclass(frozen=True, slots=True)
class Go:
    start: int
    site_time: datetime | None = None  # no later than the site's own at `start`
    speed: float = 1
    first_sequence: int | None = None  # every subscriber is owed the lines from here on


@dataclass(frozen=True, slots=True)
class Stop:
    """Send no new trade, and let slow subscribers catch up."""


@dataclass(frozen=True, slots=True)
class Allow:
    """To the feed server, flat out: publish no line past this one."""

    sequence: int


@dataclass(frozen=True, slots=True)
class End:
    """Report for the last time. With `judge`, what has not come by now is lost."""

    judge: bool
    last_position: int | None


@dataclass(slots=True)
class Faults:
    """Every fault is counted, and the first few of each kind are kept in words."""

    counts: Counter[str] = field(default_factory=Counter)
    examples: dict[str, list[str]] = field(default_factory=dict)

    def add(self, kind: str, sentence: str, count: int = 1) -> None:
        self.counts[kind] += count
        if len(kept := self.examples.setdefault(kind, [])) < _EXAMPLES_OF_A_KIND:
            kept.append(sentence)

    def merge(self, other: "Faults") -> None:
        self.counts.update(other.counts)
        for kind, sentences in other.examples.items():
            self.examples[kind] = (self.examples.get(kind, []) + sentences)[:_EXAMPLES_OF_A_KIND]


@dataclass(slots=True)
class WorkerStats:
    """What a worker saw since its last stats, up to `as_of`."""

    as_of: int = 0
    last: bool = False
    cpu_seconds: float = 0
    resident_bytes: int = 0
    faults: Faults = field(default_factory=Faults)
    counts: Counter[str] = field(default_factory=Counter)
    latencies: dict[str, list[int]] = field(default_factory=dict)
    tallies: dict[str, Counter[int]] = field(default_factory=dict)  # latencies, already counted
    ends_the_run: bool = False
    settled: bool = False  # it has stopped, and waits for nothing more
    # From dealers: each line that is now to come, when it was due, and the report's reference.
    expected: list[tuple[str, int, str]] = field(default_factory=list)
    # From the feed server of --feed-only: how many lines came next, and when they were due.
    batches: list[tuple[int, int]] = field(default_factory=list)
    # From subscribers: the lines new to the process, and who got which when. An arrival is a first
    # position, a count and a time, laid end to end.
    lines: list[tuple[int, bytes, int]] = field(default_factory=list)
    arrivals: dict[ReadMode, list[int]] = field(default_factory=dict)
    lowest_awaited: int | None = None  # the least position that a connected subscriber waits for
    newest: int | None = None  # the highest that is known to exist
    listening: int = 0
