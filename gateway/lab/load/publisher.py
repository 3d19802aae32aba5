"""The process of a --feed-only run that serves the feed, and adds each line when it is due.

It is a whole gateway, with its own ports, logins, limits and fan-out. Only the source differs.
Lines go straight to the feed log, as a commit hands them over, and an old one is made again where
the store would be read.
"""

import asyncio
from datetime import date, datetime
from heapq import nlargest
from multiprocessing.connection import Connection
from pathlib import Path

from gateway.base.clock import SimulatedClock
from gateway.base.errors import GatewayError
from gateway.base.instants import SECOND, instant_of
from gateway.feed.server import FeedServer
from gateway.lab.load import worker
from gateway.lab.load.messages import Allow, End, Go, PublisherConfig, WorkerStats
from gateway.lab.load.plan import OVERTIME, TICKS_A_SECOND, Plan, ticks
from gateway.lab.load.synthetic_feed import START_TIME, SyntheticFeed
from gateway.lab.market import Market
from gateway.lab.market_feed import MarketFeed
from gateway.server.modes import Simulation, StandAlone
from gateway.server.service import run_gateway
from gateway.site.folder import Site
from gateway.store.reader import StoreReader

_SAMPLE_TRADES = 2000
_OPEN_POSITION = 1  # in the feed log of a new site
_BATCH_SECONDS = 0.001  # of the schedule: the loop's timers are no finer
_LINES_A_TURN = 4096  # then the loop writes to the sockets
_WINDOW_LINES = 8192  # flat out, more are added once no prompt subscriber has this many waiting


class _Reader(StoreReader):
    def __init__(self, path: Path, synthetic: SyntheticFeed) -> None:
        super().__init__(path)
        self._synthetic = synthetic

    async def lines(self, start: int, stop: int) -> list[bytes]:
        first_trade = max(start, _OPEN_POSITION + 1)
        stored = await super().lines(start, min(stop, first_trade)) if start < first_trade else []
        return stored + self._synthetic.lines(first_trade - _OPEN_POSITION, stop - _OPEN_POSITION)


class _FeedOnly(StandAlone):
    """Its clock stands until the run starts, so that it agrees with the lines' times."""

    takes_reports = False

    def __init__(self, day: date, synthetic: SyntheticFeed) -> None:
        super().__init__(Simulation(datetime.combine(day, START_TIME)))
        self.start: int | None = None
        self._day = day
        self._synthetic = synthetic

    def make_clock(self, last: int) -> SimulatedClock:
        self._clock = SimulatedClock(instant_of(self._day, START_TIME), 1, self._elapsed)
        return self._clock

    def _elapsed(self) -> int:
        return 0 if self.start is None else max(ticks() - self.start, 0) * SECOND // TICKS_A_SECOND

    def open_reader(self, site: Site) -> StoreReader:
        return _Reader(site.store_file, self._synthetic)


class Publisher:
    lag_name = None  # each batch's own lateness is measured instead

    def __init__(
        self, plan: Plan, synthetic: SyntheticFeed, server: FeedServer, mode: _FeedOnly
    ) -> None:
        self._plan = plan
        self._schedule = plan.schedule()
        self._synthetic = synthetic
        self._server = server
        self._mode = mode
        self._stats = WorkerStats()
        self._start = self._published = 0
        self._allowed = 0 if plan.is_paced_downstream else synthetic.total
        self._task: asyncio.Task[None] | None = None
        self._stopped = False

    async def prepare(self) -> None:
        assert self._server.log.end == _OPEN_POSITION + 1

    def go(self, go: Go) -> None:
        self._start = self._mode.start = go.start
        self._task = asyncio.create_task(self._publish())

    async def _publish(self) -> None:
        ends = self._start + self._plan.seconds * TICKS_A_SECOND + OVERTIME * bool(self._schedule)
        await asyncio.sleep((self._start - ticks()) / TICKS_A_SECOND)
        while self._published < self._synthetic.total and ticks() < ends:
            await asyncio.sleep(self._add_what_is_due() if self._schedule else self._fill_window())
        if self._schedule:
            self._stats.counts["unsent"] += self._synthetic.total - self._published
        self.stop()

    def _add_what_is_due(self) -> float:
        """Return the seconds until there is more to add."""
        schedule, now = self._schedule, (ticks() - self._start) / TICKS_A_SECOND
        assert schedule
        due_now = min(schedule.due_by(now), self._synthetic.total)
        stop = min(due_now, self._published + _LINES_A_TURN)
        while self._published < stop:
            due = schedule.due_at(self._published)
            count = min(schedule.due_by(due + _BATCH_SECONDS), stop) - self._published
            due_tick = self._start + int(due * TICKS_A_SECOND)
            self._add(count, due_tick)
            self._stats.latencies.setdefault("generator_lag", []).append(ticks() - due_tick)
        if stop < due_now or stop == self._synthetic.total:
            return 0
        return max(schedule.due_at(stop) - (ticks() - self._start) / TICKS_A_SECOND, _BATCH_SECONDS)

    def allow(self, allow: Allow) -> None:
        self._allowed = min(allow.sequence, self._synthetic.total)

    def _fill_window(self) -> float:
        waiting = [one.unsent_lines for one in self._server.connections if one.user]
        # Those furthest behind are taken to be the slow ones, which must not set the pace.
        behind = nlargest(1 if self._plan.relays else self._plan.slow + 1, waiting)
        if behind and behind[-1] < _WINDOW_LINES and self._published < self._allowed:
            self._add(min(_LINES_A_TURN, self._allowed - self._published), ticks())
            return 0
        return _BATCH_SECONDS

    def _add(self, count: int, due: int) -> None:
        first, append = self._published + 1, self._server.log.append
        for line in self._synthetic.lines(first, first + count):
            append(line)
        self._server.fan_out.lines_added()
        self._published += count
        self._stats.batches.append((count, due))

    def stop(self) -> None:
        if self._task and not self._stopped:
            self._stopped = True
            self._task.cancel()
            # The last line has its share of time too.
            scheduled = self._schedule.due_at(self._published) if self._schedule else 0
            sending = max(ticks() - self._start, int(scheduled * TICKS_A_SECOND))
            self._stats.counts["sending_ticks"] = sending

    def stats(self) -> WorkerStats:
        if self._task and self._task.done() and not self._stopped:
            self._task.result()
        stats, self._stats = self._stats, WorkerStats()
        stats.settled = self._stopped
        return stats

    def end(self, end: End) -> None:
        """Each subscriber judges what it lacks."""


def sample_lines(seed: int, day: date, trades: int = _SAMPLE_TRADES) -> list[bytes]:
    """Return the trade lines that a gateway publishes on a short day, corrections included."""
    reports = Market.invented(seed, day).day(day, trades)
    return list(MarketFeed().day(day, reports))[1:-1]


async def _serve(pipe: Connection) -> None:
    """Answer the configuration with the sample once the site is served, or with why it is not."""
    config: PublisherConfig = pipe.recv()
    try:
        sample = sample_lines(config.plan.seed, config.day)
        synthetic = config.plan.synthetic_feed(sample)
        site, mode = Site.existing(config.folder), _FeedOnly(config.day, synthetic)
        async with run_gateway(site, site.settings(list(config.settings)), mode) as gateway:
            pipe.send(sample)
            publisher = Publisher(config.plan, synthetic, gateway.feed, mode)
            await worker.follow_orders(publisher, pipe, publisher.allow)
    except GatewayError as refusal:
        pipe.send(str(refusal))


def work() -> None:
    worker.work(_serve)
