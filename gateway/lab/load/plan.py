"""What a run is to do, and the clock that it is timed by."""

import resource
import time
from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from gateway.lab.load.schedule import Schedule, Stage
from gateway.lab.load.synthetic_feed import SyntheticFeed

TICKS_A_SECOND = 100_000
OVERTIME = 2 * TICKS_A_SECOND  # to send what was due before the end
CLIENT_READER, HOP_TIMER = "client reader", "hop timer"  # processes, as a result names them


def ticks() -> int:
    """The machine's monotonic clock, which every process reads alike, in steps of 10 µs."""
    return time.monotonic_ns() // 10_000


def resident_bytes() -> int:
    with suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # macOS: the peak, in bytes


@dataclass(frozen=True, slots=True)
class Plan:
    rate: float | None  # reports a second in all, or None for flat out
    dealers: int
    subscribers: int  # the slow ones and the pollers are among them
    slow: int
    pollers: int
    seconds: float
    reports: int
    seed: int
    processes: int | None  # for each side
    drain_seconds: float
    max_p99_ms: float | None
    stages: tuple[Stage, ...] = ()  # if the rate varies. Then `rate` is their mean
    feed_only: bool = False  # then there are no dealers, and `rate` and `reports` count lines
    relays: int = 0  # in a chain that the run starts
    own_relay: bool = False  # the subscribers connect to a relay that the user runs
    client: bool = False
    max_lag_seconds: float | None = None

    @property
    def publishes(self) -> bool:
        """Whether the run causes the lines, and so knows when each was due."""
        return bool(self.dealers) or self.feed_only

    @property
    def is_paced_downstream(self) -> bool:
        return self.feed_only and self.rate is None and bool(self.relays or self.client)

    @property
    def unit(self) -> str:
        return "line" if self.feed_only else "report"

    def synthetic_feed(self, sample: list[bytes]) -> SyntheticFeed:
        schedule = self.schedule()
        total = min(self.reports, schedule.total) if schedule else self.reports
        return SyntheticFeed(sample, schedule, total)

    def schedule(self) -> Schedule | None:
        """Flat out, there is none. It ends early if `reports` are due before `seconds` pass."""
        if self.rate is None:
            return None
        whole = Schedule(self.stages or [Stage(self.rate, self.rate, self.seconds)])
        return whole.until(whole.due_at(self.reports))


class ReadMode(StrEnum):
    """How a subscriber reads. Each has a latency of its own, and only the first is the headline."""

    PROMPT = "feed"
    SLOW = "slow"
    POLLING = "web"
    CLIENT = "client"  # the user's own
    SITE = "hop_0"  # prompt, and upstream of the relays
