"""Latencies and counts: HDR histograms for the whole run, and a bounded timeline."""

import math
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import accumulate

from gateway.lab.load.histogram import Histogram
from gateway.lab.load.pace import GRACE_SECONDS
from gateway.lab.load.plan import TICKS_A_SECOND, resident_bytes
from gateway.lab.load.result import Interval, Latency, Spread
from gateway.lab.load.schedule import Schedule

_MOST_INTERVALS = 600
_LONGEST = 86_400 * TICKS_A_SECOND
TICKS_A_MS = TICKS_A_SECOND / 1000
_NAMED = (50, 90, 99, 99.9, 99.99)
_CURVE = tuple(100 - 100 / 10 ** (step / 8) for step in range(1, 41))  # evenly, out to 99.999


@dataclass(slots=True)
class Bucket:
    """One interval while it is open. Counting equal values first spares the histogram most work."""

    counts: Counter[str] = field(default_factory=Counter)
    latencies: defaultdict[str, Counter[int]] = field(default_factory=lambda: defaultdict(Counter))
    resident_bytes: dict[str, int] = field(default_factory=dict)


class Figures:
    def __init__(self, start: int, seconds: float, schedule: Schedule | None = None) -> None:
        self.timeline: list[Interval] = []
        self.totals: Counter[str] = Counter()
        self.withheld: set[str] = set()
        self.interval_histograms: list[dict[str, str]] | None = None  # a list, to have them kept
        # How many are due by a time, if they are a segment's turns in a larger schedule.
        self.due_by: Callable[[float], int] | None = None
        self.start = start
        self.schedule = schedule
        self._width = math.ceil(seconds / _MOST_INTERVALS) * TICKS_A_SECOND
        self._open: defaultdict[int, Bucket] = defaultdict(Bucket)
        self._histograms: defaultdict[str, Histogram] = defaultdict(new_histogram)

    def bucket(self, at: int) -> Bucket:
        return self._open[max((at - self.start) // self._width, len(self.timeline))]

    def close_until(self, at: int) -> None:
        while self.start + (len(self.timeline) + 1) * self._width <= at:
            self._close(self._width)

    def close_all(self, at: int) -> None:
        self.close_until(at)
        while self._open:
            self._close(max((at - self.start) % self._width, TICKS_A_SECOND // 10))

    def _close(self, width: int) -> None:
        index = len(self.timeline)
        bucket, spreads = self._open.pop(index, Bucket()), {}
        for name, counts in bucket.latencies.items():
            if not counts or name in self.withheld:
                continue
            record, values = self._histograms[name].record, sorted(counts)
            for value in values:
                record(value, counts[value])
            ranks = list(accumulate(map(counts.__getitem__, values)))
            picked = (values[bisect_left(ranks, share * ranks[-1])] for share in (0.5, 0.99, 1))
            spreads[name] = Spread(*(max(value, 0) / TICKS_A_MS for value in picked))
        if self.interval_histograms is not None:
            self.interval_histograms.append(
                {one: _encoded(bucket.latencies[one]) for one in spreads}
            )
        self.totals.update(bucket.counts)
        self.timeline.append(
            Interval(
                second=(index * self._width + width) / TICKS_A_SECOND,
                seconds=width / TICKS_A_SECOND,
                sent=bucket.counts["sent"],
                answered=bucket.counts["answered"],
                lines=bucket.counts["lines"],
                deliveries=bucket.counts["deliveries"],
                latency_ms=spreads,
                resident_mb=round(sum(bucket.resident_bytes.values(), resident_bytes()) / 1e6, 1),
                offered=self._offered(index * self._width, width),
                behind=self._behind(index * self._width + width),
            )
        )

    def _offered(self, since: int, width: int) -> float | None:
        if not self.schedule:
            return None
        offered_by = self.schedule.offered_by
        return round(
            offered_by((since + width) / TICKS_A_SECOND) - offered_by(since / TICKS_A_SECOND), 3
        )

    def _behind(self, at: int) -> int:
        if not self.schedule:
            return 0
        seconds = min(at / TICKS_A_SECOND - GRACE_SECONDS, self.schedule.seconds)
        due = (self.due_by or self.schedule.due_by)(seconds)
        return max(due - self.totals["answered"], 0)

    def stop_offering(self, at: int) -> None:
        self.schedule = self.schedule and self.schedule.until(
            max(at - self.start, 1) / TICKS_A_SECOND
        )

    def latencies(self) -> dict[str, Latency]:
        return {name: summarise(histogram) for name, histogram in self._histograms.items()}


def new_histogram() -> Histogram:
    return Histogram(_LONGEST)


def _encoded(counts: Counter[int]) -> str:
    histogram = new_histogram()
    for value, count in counts.items():
        histogram.record(value, count)
    return histogram.encode()


def summarise(histogram: Histogram) -> Latency:
    count = histogram.count
    curve = [share for share in _CURVE if count * (100 - share) >= 100]
    p50, p90, p99, p99_9, p99_99, most, *values = (
        value / TICKS_A_MS for value in histogram.percentiles(*_NAMED, 100, *curve)
    )
    return Latency(
        count=count,
        p50=p50,
        p90=p90,
        p99=p99,
        p99_9=p99_9,
        p99_99=p99_99,
        max=most,
        curve=[(round(share, 5), value) for share, value in zip(curve, values, strict=True)],
        hdr=histogram.encode(),
    )
