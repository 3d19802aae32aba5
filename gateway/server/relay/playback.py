"""The run mode of `relay --file`: plays a recorded day into a temporary store, as a live feed.

Heartbeats show the played time. Snapshots and the web API are still served after Close. A loop
keeps `files.keep_days` of played days and their replay files, for clients that missed them.
"""

import asyncio
import math
import time
from bisect import bisect_left, bisect_right
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import date, datetime, timedelta

import structlog

from gateway.base.clock import Clock
from gateway.base.errors import GatewayError
from gateway.base.instants import SECOND, instant_of
from gateway.core.inputs import RelayLines, StartRelay
from gateway.engine.sequencer import NotStored
from gateway.feed.server import FeedServer
from gateway.server.background import in_background
from gateway.server.modes import ModeContext, RunMode, starting
from gateway.server.relay.recording import Recording
from gateway.server.relay.redating import Redating
from gateway.server.relay.temp_site import BorrowedAccounts
from gateway.site.folder import Site

log = structlog.get_logger()

_LINES_A_BATCH = 1000
_SHORTEST_NIGHT_SECONDS = 1.0  # or a short file, flat out, would outrun any client's look-back
_LOOK_SECONDS = 0.02  # at the number of subscribers
_LAST_YEAR = 9900  # a date has four digits for it, and settlement lies ahead

_Rewrite = Callable[[bytes], bytes] | None


@dataclass(frozen=True, slots=True, kw_only=True)
class PlaybackOptions:
    first_day: date
    speed: float = 1  # infinite for flat out
    loops: bool = False
    subscribers: int = 0  # to wait for
    max_quiet_seconds: float = math.inf
    from_second: int = 0  # of the first day. Its earlier lines are published before the ports open
    linger_seconds: float | None = None  # before it exits at Close; None to go on serving


class PlayedClock:
    """Runs from one line's time to the next's, and is never ahead of a line still to be sent."""

    held = False

    def __init__(self, start: int, speed: float) -> None:
        self._speed = speed
        self._left = self._bound = start
        self._left_at = self._due_at = time.monotonic()

    def now(self) -> int:
        run = (time.monotonic() - self._left_at) * self._speed * SECOND
        return self._left + int(min(run, self._bound - self._left)) if run > 0 else self._left

    def start(self) -> None:
        self._left_at = self._due_at = time.monotonic()

    async def run_to(self, instant: int, longest_seconds: float) -> None:
        """Each wait counts from when the last was due, so time spent sending does not add up."""
        self._left, self._left_at = self._bound, self._due_at
        self._bound = max(instant, self._bound)
        self._due_at += min((self._bound - self._left) / SECOND / self._speed, longest_seconds)
        await asyncio.sleep(max(self._due_at - time.monotonic(), 0))
        self._left = self._bound

    def overdue_until(self) -> float:
        """The instant that it would show if sending took no time."""
        if self._speed == math.inf:
            return math.inf
        return self._bound + max(time.monotonic() - self._due_at, 0) * self._speed * SECOND


class Playback(RunMode):
    takes_reports = False

    def __init__(self, site: Site, recording: Recording, options: PlaybackOptions) -> None:
        """`site` is the one whose accounts may log in."""
        self._site = site
        self._recording = recording
        self._options = options
        second = max(recording.seconds[0], options.from_second)
        starts_at = _midnight_before(options.first_day) + second * SECOND
        self._clock = PlayedClock(starts_at, options.speed)

    def make_clock(self, last: int) -> Clock:
        return self._clock

    @asynccontextmanager
    async def running(self, context: ModeContext) -> AsyncIterator[None]:
        with starting():
            await context.sequencer.execute(StartRelay())
        accounts = BorrowedAccounts(self._site.store_file, context.account_changed)
        await accounts.load()
        for note in self._recording.notes:
            log.warning("the file is played with a change", change=note)
        if not context.settings.site.active:
            context.site_status.deactivate("the site is not active")
            yield
            return
        recording, options, redating = self._recording, self._options, None
        if options.first_day != recording.day or options.loops:
            redating = Redating(recording.day, recording.lines, context.settings.policy().calendar)
        rewrite = None
        if redating and options.first_day != recording.day:
            rewrite = redating.to(options.first_day, repeated=False)
        earlier = bisect_left(recording.seconds, options.from_second)
        for start in range(0, earlier, _LINES_A_BATCH):
            batch = range(start, min(start + _LINES_A_BATCH, earlier))
            await self._publish(context, options.first_day, rewrite, batch)
        if options.from_second:
            left = len(recording.lines) - earlier
            log.info("starting within the day", published=earlier, to_play=left)
        context.site_status.activate()
        playing = self._play(context, redating, rewrite, earlier)
        async with in_background(context.end, accounts.follow(), playing):
            yield

    async def _play(
        self, context: ModeContext, redating: Redating | None, rewrite: _Rewrite, start: int
    ) -> None:
        options, clock = self._options, self._clock
        calendar = context.settings.policy().calendar
        if options.subscribers:
            log.info("waiting for subscribers", count=options.subscribers)
        while len(context.feed.fan_out.subscribers) < options.subscribers:
            await asyncio.sleep(_LOOK_SECONDS)
        day = options.first_day
        while True:
            await self._play_day(context, day, rewrite, start)
            if not options.loops or day.year >= _LAST_YEAR:
                break
            day, closed_at = calendar.add(day, 1), time.monotonic()
            assert redating
            rewrite, start = redating.to(day, repeated=True), 0
            opens_at = _midnight_before(day) + self._recording.seconds[0] * SECOND
            await clock.run_to(opens_at, options.max_quiet_seconds)
            shortest = min(_SHORTEST_NIGHT_SECONDS, options.max_quiet_seconds)
            await asyncio.sleep(max(closed_at + shortest - time.monotonic(), 0))
        if options.linger_seconds is not None:
            await _deliver(context.feed, options.linger_seconds)
            context.end()
            return
        log.info("played to the end; still serving snapshots and the web API")
        # The day's replay file is served from midnight, and there the clock stops.
        midnight = instant_of(day + timedelta(days=1), datetime.min.time())
        await clock.run_to(midnight, options.max_quiet_seconds)

    async def _play_day(
        self, context: ModeContext, day: date, rewrite: _Rewrite, start: int
    ) -> None:
        lines, seconds, clock = self._recording.lines, self._recording.seconds, self._clock
        midnight, longest = _midnight_before(day), self._options.max_quiet_seconds
        clock.start()
        while start < len(lines):
            await clock.run_to(midnight + seconds[start] * SECOND, longest)
            due = (clock.overdue_until() - midnight) / SECOND
            stop = bisect_right(seconds, due, start + 1, min(start + _LINES_A_BATCH, len(lines)))
            await clock.run_to(midnight + seconds[stop - 1] * SECOND, math.inf)
            await self._publish(context, day, rewrite, range(start, stop))
            start = stop

    async def _publish(
        self, context: ModeContext, day: date, rewrite: _Rewrite, sequences: range
    ) -> None:
        lines = self._recording.lines[sequences.start : sequences.stop]
        lines = list(map(rewrite, lines)) if rewrite else lines
        closes = sequences.stop == len(self._recording.lines)
        try:
            await context.sequencer.execute(RelayLines(day, sequences.start, lines, closes))
        except NotStored as error:
            raise GatewayError(
                f"Cannot go on playing, because {error}: make room on the site's disk, or "
                "lower files.keep_days."
            ) from None


async def _deliver(feed: FeedServer, linger_seconds: float) -> None:
    """Wait for the subscribers to take the day. A script must hear of one that did not."""
    log.info("played to the end; exiting once the subscribers have it all")
    if not (feed.fan_out.subscribers or feed.log.web_pages_served):
        log.warning("nobody was reading the feed at Close: see --wait-for")
    await feed.wait_until_delivered(linger_seconds)
    if users := sorted(feed.fan_out.cut_off):
        raise GatewayError(
            f"The day was played, but not all of it reached {', '.join(users)}, who stopped "
            "reading and did not log in again."
        )


def _midnight_before(day: date) -> int:
    """The instant from which the day's hours count, even if the clocks changed that night."""
    return instant_of(day, datetime.min.time().replace(hour=12)) - 12 * 3600 * SECOND
