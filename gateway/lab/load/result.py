"""The result of a run. This is also the JSON, which docs/testing/load-testing.md describes."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

MOST_RELAYS = 8
MOST_SEGMENTS = 256

# Each latency's name in the JSON, its label, and what it runs from and to.
MEASURES = {
    "ack": ("Ack", "report due to PUBACK"),
    "reply": ("Reply", "report due to its last MT509"),
    "feed": ("Feed", "due to a prompt subscriber"),
    "slow": ("Slow subscribers", "due to a slow subscriber"),
    "web": ("Web API", "due to a poller"),
    "client": ("Client", "due to the line on the client's standard output"),
    "hop_0": ("Site", "due to a subscriber of the site itself"),
    **{
        f"hop_{n}": (f"Relay {n}", "a line's arrival from the hop before to its arrival from this")
        for n in range(1, MOST_RELAYS + 1)
    },
    "across": ("Across machines", "report due in one segment to its first arrival in another"),
    "published": ("Since publication", "a line's own time, in whole seconds, to a subscriber"),
    "spread": ("Spread", "a line's first arrival to each prompt subscriber's"),
    "generator_lag": ("Generator's lag", "due to sent"),
    "subscriber_lag": ("Subscribers' lag", "how late their process ran a timer"),
}


class Latency(Struct, frozen=True):
    """In milliseconds. `hdr` is the encoded histogram, whose unit is 10 µs."""

    count: int
    p50: float
    p90: float
    p99: float
    p99_9: float
    p99_99: float
    max: float
    curve: list[tuple[float, float]]
    hdr: str


class Spread(Struct, frozen=True):
    p50: float
    p99: float
    max: float


class Interval(Struct, frozen=True):
    second: float  # at its end
    seconds: float
    sent: int
    answered: int
    lines: int
    deliveries: int
    latency_ms: dict[str, Spread]
    resident_mb: float
    offered: float | None = None  # how many the schedule made due in it
    behind: int = 0  # how many were overdue at its end


class Fault(Struct, frozen=True):
    kind: str
    count: int
    examples: list[str]


class Process(Struct, frozen=True):
    name: str
    cpu_share: float  # of one core
    peak_resident_mb: float


class Trial(Struct, frozen=True):
    rate: float
    sustained: float  # what was carried without a queue growing
    p99_ms: float | None  # the headline's, or the client's if that is higher
    gave_way: str | None


class Capacity(Struct, frozen=True):
    rate: float  # 0 if no trial passed
    gave_way: str | None  # just above it
    trials: list[Trial]


class Comparison(Struct, frozen=True):
    name: str
    unit: str
    baseline: float | None
    now: float | None
    limit: float | None  # what --max-regression and the noise allow
    regressed: bool


class Machine(Struct, frozen=True):
    """Where a segment ran. Its clock is set against the site's, or else against true time."""

    segment: str
    host: str
    machine: str
    verdict: str
    sent: int
    deliveries: int
    clock_ahead_ms: float | None  # measured, and allowed for
    clock_error_ms: float | None  # the most that remains, if that is known


class SeenLines(Struct, frozen=True):
    """By position. Times are in units of 10 µs from the start."""

    checked: tuple[int, int] | None  # every subscriber was owed these, first to last
    own: tuple[int, int] | None  # the first and the last that the segment's dealers caused
    own_count: int
    block_checksums: dict[int, int]
    line_checksums: dict[int, int]
    due: dict[int, int]  # of some of its own
    arrived: dict[int, int]  # of some of the others


class SegmentRecord(Struct, frozen=True):
    """What a merge needs."""

    number: Annotated[int, Meta(ge=1)]
    of: Annotated[int, Meta(ge=1, le=MOST_SEGMENTS)]
    start_at: int
    access: str  # the name of the access file's accounts
    plan: dict[str, Any]  # of the whole run
    lines: SeenLines
    interval_histograms: list[dict[str, str]]


class Result(Struct, frozen=True, kw_only=True):
    verdict: Literal["passed", "failed", "interrupted"]
    summary: str
    target: str
    started: str
    machine: str
    plan: dict[str, Any]
    seconds: float
    sent: int
    unsent: int
    answered: int
    lines: int
    other_lines: int
    deliveries: int
    reports_a_second: float
    headline: str  # the latency that --max-p99 is held against
    latency_ms: dict[str, Latency]
    faults: list[Fault]
    limited_by: list[str]  # "generator", "subscribers" or "gateway"
    notes: list[str]
    processes: list[Process]
    timeline: list[Interval]
    offered_a_second: float | None = None
    shortfall: str | None = None  # how the offered rate was not reached
    capacity: Capacity | None = None
    baseline: list[Comparison] = []
    machines: list[Machine] = []
    segment: SegmentRecord | None = None
