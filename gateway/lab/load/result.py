"""The result of a run. This is also the JSON, which docs/load-testing.md describes."""

from typing import Any, Literal

from msgspec import Struct

MOST_RELAYS = 8

# Each latency's name in the JSON, its label, and what it runs from and to.
MEASURES = {
    "ack": ("Ack", "report due to PUBACK"),
    "reply": ("Reply", "report due to its last MT509"),
    "feed": ("Feed", "report due to a prompt subscriber"),
    "slow": ("Slow subscribers", "report due to a slow subscriber"),
    "web": ("Web API", "report due to a poller"),
    "client": ("Client", "due to the line on the client's standard output"),
    "hop_0": ("Site", "due to a subscriber of the site itself"),
    **{
        f"hop_{n}": (f"Relay {n}", "a line's arrival from the hop before to its arrival from this")
        for n in range(1, MOST_RELAYS + 1)
    },
    "published": ("Since publication", "a line's own time, in whole seconds, to a subscriber"),
    "spread": ("Spread", "a line's first arrival to each prompt subscriber's"),
    "generator_lag": ("Generator's lag", "report due to sent"),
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
    achieved: float
    p99_ms: float | None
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
