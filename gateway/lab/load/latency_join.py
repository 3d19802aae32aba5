"""Joins what the workers saw: each line to its report, and each delivery to when it was due.

A line can be heard of before the report that caused it, since they come from different processes.
So subscribers' stats wait until every dealer has reported all that it sent before them.
"""

import time
from collections import OrderedDict, deque
from collections.abc import Callable
from datetime import datetime

from gateway.lab.load.deliveries import Deliveries
from gateway.lab.load.figures import Bucket, Figures
from gateway.lab.load.messages import Faults, WorkerStats, line_key
from gateway.lab.load.plan import TICKS_A_SECOND, ReadMode, ticks
from gateway.lab.load.stream import DAY, MOST_LINES_KEPT, quote
from gateway.lab.reports import Shown
from protocol import feed
from protocol.business_days import EASTERN

_HALF_A_STATS_PERIOD = TICKS_A_SECOND // 20
_RECENT_LINES = 10_000  # a second publication is recognised within this many lines
_PLAUSIBLE_DELAY = range(600 * TICKS_A_SECOND)


class LatencyJoin:
    """`alone` says that nobody else reports to the site, so every line must be one of ours."""

    def __init__(
        self,
        figures: Figures,
        dealers: list[str],
        subscribers: list[str],
        *,
        alone: bool,
        feed_only: Deliveries | None = None,
    ) -> None:
        self._feed_only = feed_only
        self.figures = figures
        self.faults = Faults()
        self.latest = {name: WorkerStats() for name in (*dealers, *subscribers)}
        self.peak_bytes = dict.fromkeys(self.latest, 0)
        self.sending_ticks = 0
        self.stopped: set[str] = set()  # the dealers' processes that send no more
        self.progressed_at = 0
        self.done_at: dict[str, int] = {}  # when each latency had its last sample
        self.judged = True
        # Told each new line, when it first came, and when it was due if our dealers caused it.
        self.watch_line: Callable[[int, bytes, int, int | None], None] | None = None
        self._dealers = dealers
        self._subscribers = subscribers
        self._alone = alone
        self._waiting: deque[WorkerStats] = deque()
        self._expected: OrderedDict[str, tuple[int, str]] = OrderedDict()
        self._recent: OrderedDict[str, int] = OrderedDict()
        self._lines: OrderedDict[int, bytes] = OrderedDict()
        self._forgotten = -1
        self._due: dict[int, int] = {}  # with no dealers, when the line says it was published
        self._first_seen: dict[int, int] = {}
        self._epoch = ticks() - int(time.time() * TICKS_A_SECOND)

    def take(self, name: str, stats: WorkerStats) -> None:
        self.latest[name] = stats
        self.peak_bytes[name] = max(self.peak_bytes[name], stats.resident_bytes)
        self.faults.merge(stats.faults)
        if "sending_ticks" in stats.counts:
            self.stopped.add(name)
            self.sending_ticks = max(self.sending_ticks, stats.counts.pop("sending_ticks"))
        bucket = self.figures.bucket(stats.as_of - _HALF_A_STATS_PERIOD)
        bucket.counts.update(stats.counts)
        bucket.counts["answered"] += len(stats.latencies.get("reply", ()))
        bucket.resident_bytes[name] = stats.resident_bytes
        for measure, values in stats.latencies.items():
            bucket.latencies[measure].update(values)
        for measure, tally in stats.tallies.items():
            bucket.latencies[measure].update(tally)
        if (
            stats.arrivals
            or stats.tallies
            or "ack" in stats.latencies
            or "reply" in stats.latencies
        ):
            self.progressed_at = stats.as_of
        if "reply" in stats.latencies:
            self._done("reply", stats.as_of)
        if name in self._subscribers:
            self._waiting.append(stats)
        elif self._feed_only:
            self._feed_only.published(bucket, stats.batches)
        elif self._subscribers:
            self._expect(stats.expected)
        told = [self.latest[one].as_of for one in self._dealers if not self.latest[one].last]
        while self._waiting and all(self._waiting[0].as_of <= as_of for as_of in told):
            self._join(self._waiting.popleft())
        self._forget()
        heard = min(one.as_of for one in (*self.latest.values(), *self._waiting))
        self.figures.close_until(heard)

    def _done(self, name: str, at: int) -> None:
        self.done_at[name] = max(self.done_at.get(name, 0), at)

    def _expect(self, expected: list[tuple[str, int, str]]) -> None:
        for key, due, reference in expected:
            if key in self._expected:
                self._never_came(key)
            self._expected[key] = (due, reference)
        while len(self._expected) > MOST_LINES_KEPT:
            self._never_came(next(iter(self._expected)))

    def _never_came(self, key: str) -> None:
        _, reference = self._expected.pop(key)
        self.faults.add("no line", f"no subscriber got the line of report {reference} ({key})")

    def _join(self, stats: WorkerStats) -> None:
        bucket = self.figures.bucket(stats.as_of - _HALF_A_STATS_PERIOD)
        for position, line, seen_at in stats.lines:
            if (known := self._lines.get(position)) is None:
                if position > self._forgotten:
                    self._lines[position] = line
                    self._identify(position, line, seen_at, bucket)
                    if self.watch_line:
                        due = self._due.get(position) if self._dealers else None
                        self.watch_line(position, line, seen_at, due)
            elif known != line:
                copies = f"{quote(line)} and as {quote(known)}"
                self.faults.add("differing", f"subscribers got line {position % DAY} as {copies}")
        for read_mode, arrivals in stats.arrivals.items():
            if read_mode is not ReadMode.SITE:
                bucket.counts["deliveries"] += sum(arrivals[1::3])
            if self._feed_only:
                self._feed_only.arrived(bucket, read_mode, arrivals)
                self._done(read_mode.value, max(arrivals[2::3]))
            elif self._dealers:
                if _measure(bucket, read_mode.value, arrivals, self._due):
                    self._done(read_mode.value, stats.as_of)
            elif read_mode is ReadMode.PROMPT:
                _measure(bucket, "published", arrivals, self._due)
                _measure(bucket, "spread", arrivals, self._first_seen)

    def _identify(self, position: int, line: bytes, seen_at: int, bucket: Bucket) -> None:
        bucket.counts["lines"] += 1
        trade = feed.decode(line[:-2])
        if not isinstance(trade, feed.Trade):
            return
        if not self._dealers:
            self._first_seen[position] = seen_at
            stamp = datetime.combine(trade.publish_date, trade.publish_time, EASTERN).timestamp()
            published = self._epoch + int(stamp * TICKS_A_SECOND)
            if seen_at - published in _PLAUSIBLE_DELAY:
                self._due[position] = published
            else:
                bucket.counts["other_clock"] += 1
            return
        key = line_key(Shown.of(trade))
        if expected := self._expected.pop(key, None):
            self._due[position] = expected[0]
            self._recent[key] = position
            if len(self._recent) > _RECENT_LINES:
                self._recent.popitem(last=False)
        elif key in self._recent:
            lines = f"line {position} publishes the trade of line {self._recent[key]} again"
            self.faults.add("doubled", f"{lines} ({key})")
        elif self._alone:
            self.faults.add("unexplained", f"no report explains line {position}: {quote(line)}")
        else:
            bucket.counts["other_lines"] += 1

    def _forget(self) -> None:
        """Drop the lines that every subscriber has passed, and whose arrivals have been joined."""
        told = [*(self.latest[name] for name in self._subscribers), *self._waiting]
        marks = [stats.lowest_awaited or 0 for stats in told if stats.listening or not stats.as_of]
        marks += [min(each[::3]) for stats in self._waiting for each in stats.arrivals.values()]
        lowest_awaited = min(marks, default=0)
        if self._feed_only:
            self._feed_only.forget_before(lowest_awaited)
        while self._lines:
            position = next(iter(self._lines))
            if position >= lowest_awaited and len(self._lines) <= MOST_LINES_KEPT:
                break
            del self._lines[position]
            self._due.pop(position, None)
            self._first_seen.pop(position, None)
            self._forgotten = max(self._forgotten, position)

    def finish(self, *, judge: bool) -> None:
        self.judged = judge
        while judge and self._expected:
            self._never_came(next(iter(self._expected)))
        self.figures.close_all(max(stats.as_of for stats in self.latest.values()))


def _measure(bucket: Bucket, name: str, arrivals: list[int], since: dict[int, int]) -> bool:
    """Each delivery of each line is one sample. The loop over lines runs in C."""
    samples: list[int] = []
    numbers = iter(arrivals)
    for first, count, at in zip(numbers, numbers, numbers, strict=True):
        samples += map(at.__sub__, filter(None, map(since.get, range(first, first + count))))
    bucket.latencies[name].update(samples)
    return bool(samples)
