"""Times the deliveries of a --feed-only run, whose lines are too many to join one by one.

They are timed by the batch. A batch counts as due with its first line, so no latency reads too low.
"""

from bisect import bisect_right
from collections import deque
from operator import add

from gateway.lab.load.figures import Bucket
from gateway.lab.load.messages import Allow
from gateway.lab.load.plan import TICKS_A_SECOND, Plan, ReadMode

FEED_SERVER = "feed server"  # the process's name in a result
_LEAST_AHEAD = 4096  # lines: more than a client's output buffer is likely to hold
_MOST_BATCHES = 500_000  # eight minutes or more. Then the older half are merged in pairs


def _readers(plan: Plan) -> dict[ReadMode, int]:
    return {
        ReadMode.PROMPT: plan.subscribers - plan.slow - plan.pollers,
        ReadMode.CLIENT: plan.client,
        ReadMode.POLLING: plan.pollers,
        ReadMode.SLOW: plan.slow,
    }


def headline_mode(plan: Plan) -> ReadMode:
    """The subscribers whose latency and rate are the run's: the quickest kind that it has."""
    return next((mode for mode, count in _readers(plan).items() if count), ReadMode.PROMPT)


class Deliveries:
    """A line that is published counts as answered as the headline's subscribers receive it."""

    def __init__(self, plan: Plan) -> None:
        self._headline = headline_mode(plan)
        self._readers = _readers(plan)[self._headline]
        self._uncounted = 0  # deliveries, fewer than one for each reader
        self._bounds = [1]  # each batch's first sequence number, and the one after the last batch
        self._dues: list[int] = []
        # The last line that each kind of reader has had, of those that set the pace from afar.
        self._reached: dict[ReadMode, int] = {}
        if plan.is_paced_downstream:
            pacing = (ReadMode.PROMPT, ReadMode.CLIENT)
            self._reached = {mode: 0 for mode in pacing if _readers(plan)[mode]}
        self._last_second: deque[tuple[int, int]] = deque()  # times, and what all had reached
        self._allowed = 0

    def allow_more(self, now: int) -> Allow | None:
        """Keep a second ahead of a relay or client. Its sockets' buffers could hold a minute."""
        if not self._reached:
            return None
        reached, history = min(self._reached.values()), self._last_second
        history.append((now, reached))
        while history[0][0] < now - TICKS_A_SECOND:
            history.popleft()
        allowed = reached + max(reached - history[0][1], _LEAST_AHEAD)
        if allowed <= self._allowed:
            return None
        self._allowed = allowed
        return Allow(allowed)

    def published(self, bucket: Bucket, batches: list[tuple[int, int]]) -> None:
        for count, due in batches:
            self._bounds.append(self._bounds[-1] + count)
            self._dues.append(due)
            bucket.counts.update(sent=count, lines=count)
        if len(self._dues) > _MOST_BATCHES:
            merged = slice(1, _MOST_BATCHES // 2, 2)
            del self._bounds[merged], self._dues[merged]

    def arrived(self, bucket: Bucket, read_mode: ReadMode, arrivals: list[int]) -> None:
        self.measure(bucket, read_mode.value, arrivals)
        if read_mode in self._reached:
            last = max(map(add, arrivals[::3], arrivals[1::3])) - 1
            self._reached[read_mode] = max(self._reached[read_mode], last)
        if read_mode is self._headline:
            lines, self._uncounted = divmod(self._uncounted + sum(arrivals[1::3]), self._readers)
            bucket.counts["answered"] += lines

    def measure(self, bucket: Bucket, name: str, arrivals: list[int]) -> None:
        """Each delivery of each line is one sample."""
        bounds, dues, latencies = self._bounds, self._dues, bucket.latencies[name]
        numbers, counted = iter(arrivals), latencies.get
        for first, count, at in zip(numbers, numbers, numbers, strict=True):
            first, stop = max(first, bounds[0]), min(first + count, bounds[-1])
            index = bisect_right(bounds, first)
            while first < stop:
                bound, latency = bounds[index], at - dues[index - 1]
                latencies[latency] = counted(latency, 0) + (bound if bound < stop else stop) - first
                first, index = bound, index + 1

    def forget_before(self, sequence: int) -> None:
        old = max(bisect_right(self._bounds, sequence) - 1, 0)
        del self._bounds[:old], self._dues[:old]
