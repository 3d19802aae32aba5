"""The process that times each hop: one subscriber at the site, and one at each relay.

A hop's latency is how much later a line reaches the subscriber of a relay than the one before it.
"""

from collections import Counter, deque
from dataclasses import dataclass
from itertools import pairwise

from gateway.lab.load.messages import End, Go, SubscriberConfig, WorkerStats
from gateway.lab.load.plan import ReadMode
from gateway.lab.load.subscribers import Subscribers

_MOST_WAITING = 500_000  # arrivals at one end of a hop, whose lines the other has not had


@dataclass(frozen=True, slots=True)
class HopsConfig:
    hops: list[SubscriberConfig]  # the site's first, each with one subscriber


class Hop:
    """An arrival is a first position, a count and a time."""

    def __init__(self) -> None:
        self._ends: tuple[deque[list[int]], ...] = (
            deque(maxlen=_MOST_WAITING),
            deque(maxlen=_MOST_WAITING),
        )

    def measure(self, before: list[int], after: list[int]) -> Counter[int]:
        """Take the new arrivals at each end, and count the lines that took each time."""
        for end, numbers in zip(self._ends, (before, after), strict=True):
            end.extend(numbers[index : index + 3] for index in range(0, len(numbers), 3))
        latencies: Counter[int] = Counter()
        near, far = self._ends
        while near and far:
            (near_first, near_count, left_at), (far_first, far_count, came_at) = near[0], far[0]
            near_stop, far_stop = near_first + near_count, far_first + far_count
            if (both := min(near_stop, far_stop) - max(near_first, far_first)) > 0:
                latencies[max(came_at - left_at, 0)] += both
            (near if near_stop <= far_stop else far).popleft()
        return latencies


class Hops:
    lag_name = Subscribers.lag_name

    def __init__(self, config: HopsConfig) -> None:
        self._subscribers = list(map(Subscribers, config.hops))
        self._hops = [Hop() for _ in config.hops[1:]]

    async def prepare(self) -> None:
        for one in self._subscribers:
            await one.prepare()

    def go(self, go: Go) -> None:
        for one in self._subscribers:
            one.go(go)

    def stop(self) -> None:
        for one in self._subscribers:
            one.stop()

    def end(self, end: End) -> None:
        for one in self._subscribers:
            one.end(end)

    def stats(self) -> WorkerStats:
        each = [one.stats() for one in self._subscribers]
        arrivals = [one.arrivals.get(ReadMode.PROMPT, []) for one in each]
        awaited = [one.lowest_awaited for one in each if one.lowest_awaited is not None]
        stats = WorkerStats(
            settled=all(one.settled for one in each),
            arrivals={ReadMode.SITE: arrivals[0]} if arrivals[0] else {},
            lowest_awaited=min(awaited, default=None),
            newest=each[0].newest,
            listening=sum(one.listening for one in each),
        )
        for one in each:
            stats.faults.merge(one.faults)
            stats.counts.update(one.counts)
            stats.lines += one.lines
        for number, (hop, ends) in enumerate(zip(self._hops, pairwise(arrivals), strict=True), 1):
            if tally := hop.measure(*ends):
                stats.tallies[f"hop_{number}"] = tally
        return stats
