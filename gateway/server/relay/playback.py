"""The run mode of `relay --file`: plays a recorded day into a temporary store, as a live feed."""

import asyncio
import math
import time
from bisect import bisect_right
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


@dataclass(frozen=True, slots=True, kw_only=True)
class PlaybackOptions:
    first_day: date
    speed: float = 1  # infinite for flat out
    loops: bool = False
    subscribers: int = 0  # to wait for
    max_quiet_seconds: float = math.inf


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
        opens_at = _midnight_before(options.first_day) + recording.seconds[0] * SECOND
        self._clock = PlayedClock(opens_at, options.speed)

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
        context.site_status.activate()
        async with in_background(context.end, accounts.follow(), self._play(context, redating)):
            yield

    async def _play(self, context: ModeContext, redating: Redating | None) -> None:
        options, clock = self._options, self._clock
        calendar = context.settings.policy().calendar
        if options.subscribers:
            log.info("waiting for subscribers", count=options.subscribers)
        while context.count_subscribers() < options.subscribers:
            await asyncio.sleep(_LOOK_SECONDS)
        day = options.first_day
        while True:
            repeated = day != options.first_day
            as_recorded = redating is None or (day == self._recording.day and not repeated)
            rewrite = redating.to(day, repeated=repeated) if redating and not as_recorded else None
            await self._play_day(context, day, rewrite)
            if not options.loops or day.year >= _LAST_YEAR:
                break
            day = calendar.add(day, 1)
            closed_at = time.monotonic()
            opens_at = _midnight_before(day) + self._recording.seconds[0] * SECOND
            await clock.run_to(opens_at, options.max_quiet_seconds)
            shortest = min(_SHORTEST_NIGHT_SECONDS, options.max_quiet_seconds)
            await asyncio.sleep(max(closed_at + shortest - time.monotonic(), 0))
        log.info("played to the end; still serving snapshots and the web API")
        # The day's replay file is served from midnight, and there the clock stops.
        midnight = instant_of(day + timedelta(days=1), datetime.min.time())
        await clock.run_to(midnight, options.max_quiet_seconds)

    async def _play_day(
        self, context: ModeContext, day: date, rewrite: Callable[[bytes], bytes] | None
    ) -> None:
        lines, seconds, clock = self._recording.lines, self._recording.seconds, self._clock
        midnight, longest = _midnight_before(day), self._options.max_quiet_seconds
        clock.start()
        start = 0
        while start < len(lines):
            await clock.run_to(midnight + seconds[start] * SECOND, longest)
            due = (clock.overdue_until() - midnight) / SECOND
            stop = bisect_right(seconds, due, start + 1, min(start + _LINES_A_BATCH, len(lines)))
            await clock.run_to(midnight + seconds[stop - 1] * SECOND, math.inf)
            batch = list(map(rewrite, lines[start:stop])) if rewrite else lines[start:stop]
            try:
                await context.sequencer.execute(RelayLines(day, start, batch, stop == len(lines)))
            except NotStored as error:
                raise GatewayError(
                    f"Cannot go on playing, because {error}: make room on the site's disk, or "
                    "lower files.keep_days."
                ) from None
            start = stop


def _midnight_before(day: date) -> int:
    """The instant from which the day's hours count, even if the clocks changed that night."""
    return instant_of(day, datetime.min.time().replace(hour=12)) - 12 * 3600 * SECOND
