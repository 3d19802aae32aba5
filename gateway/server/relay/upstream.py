"""The run mode of `relay --upstream`: stores one subscription's lines, and so serves them again.

It drives the feed handler's recovery machine itself, as `rtrs-feed sync` does. `Feed` would hide
the notes that date a day without trades, and could not share its web client's pace with the files.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import structlog

from feedhandler.feed import log_event
from feedhandler.recovery.backfill import MAX_BACKOFF
from feedhandler.recovery.events import (
    Checked,
    Diverged,
    Event,
    Gap,
    Lag,
    Moved,
    Note,
    Position,
    Received,
    Start,
    State,
    StateChanged,
    Undecodable,
)
from feedhandler.recovery.machine import Recovery
from feedhandler.recovery.options import Options
from feedhandler.recovery.socket_reader import SocketReader
from feedhandler.transport.connection_settings import ConnectionSettings
from feedhandler.transport.subscription import Subscription, client_date
from feedhandler.transport.web_client import WebClient, WebError
from gateway.base.clock import Clock
from gateway.base.instants import SECOND, instant_of
from gateway.core.inputs import RelayInput, RetakeDay, StartRelay
from gateway.core.records import FileKind
from gateway.core.relay import UNDATED
from gateway.engine.sequencer import NotStored
from gateway.files.publisher import FilePublisher
from gateway.ops.status.report import RelayState
from gateway.server.background import in_background
from gateway.server.modes import ModeContext, RunMode, starting
from gateway.server.relay.file_mirror import FileMirror
from gateway.server.relay.freshness import Freshness, RelayMetrics
from gateway.server.relay.resumption import resume
from gateway.server.relay.transcript import OpenMissing, Transcript, UpstreamDiverged
from gateway.server.relay.upstream_clock import UpstreamClock
from protocol.business_days import OPEN_TIME
from protocol.feed import Close, FeedError, Open, Trade, decode, encode
from protocol.feed.reader import decode_numbered

log = structlog.get_logger()

_OPEN_ATTEMPTS = 2  # beyond the feed handler's own
_STORE_RETRY_SECONDS = 1


@dataclass(frozen=True, slots=True)
class Accepted:
    """The days on which the operator has said to go on."""

    gaps_to: date = date.min  # and on every day before
    divergence: date | None = None


class Upstream(RunMode):
    takes_reports = False

    def __init__(
        self,
        connection: ConnectionSettings,
        accepted: Accepted,
        host_seconds: Callable[[], float] = time.time,
    ) -> None:
        self._connection = connection
        self._accepted = accepted
        self._clock = UpstreamClock(connection.calendar, host_seconds)
        self._machine: Recovery | None = None
        self._transcript = Transcript()
        self._stored: Position | None = None
        self._state = StateChanged(State.DISCONNECTED)

    def make_clock(self, last: int) -> Clock:
        return self._clock

    @asynccontextmanager
    async def running(self, context: ModeContext) -> AsyncIterator[None]:
        with starting():
            await context.sequencer.execute(StartRelay())
        self._context, clock = context, self._clock
        self._freshness = freshness = Freshness(context.site_status, clock, context.settings)
        self._metrics = RelayMetrics(context.metrics, freshness, self._lag)
        async with WebClient(self._connection) as self._web:
            self.mirror = mirror = FileMirror(
                context.site.upstream_files,
                self._web,
                context.files,
                clock,
                self._connection.retry_seconds,
                differed=lambda: self._count("file_differs"),
            )
            jobs = self._follow(), freshness.watch(), mirror.keep(), mirror.look_ahead()
            async with in_background(context.end, *jobs):
                yield

    async def find_file(self, own: FilePublisher, kind: FileKind, day: date) -> Path | int:
        return await self.mirror.find(kind, day)

    async def _follow(self) -> None:
        """Each subscription starts from the store alone, as after a crash."""
        while True:
            subscription = Subscription(await self._resume(), self._connection, self._web)
            try:
                while True:
                    await subscription.step()
                    await self._take_events(subscription.machine)
                    self._note_state(subscription.machine)
            except UpstreamDiverged as diverged:
                intervals = await self._halt(diverged.cause)
            finally:
                await subscription.hang_up()
            await asyncio.sleep(intervals * self._connection.retry_seconds)

    async def _resume(self) -> Recovery:
        found = await asyncio.to_thread(resume, self._context.site.store_file, self._make_machine)
        transcript = self._transcript = found.transcript
        transcript.gaps_accepted_to = self._accepted.gaps_to
        if transcript.resume_on != date.min:
            self._clock.earliest_undated = transcript.resume_on
        if (dated := found.last_dated) and dated.business_date >= transcript.resume_on:
            self._clock.earliest_undated = self._connection.calendar.add(dated.business_date, 1)
            if dated.close_position:
                self.mirror.expect(dated.business_date)
        for line in (transcript.opening, found.last_line):
            if transcript.day and (message := decode_numbered(line)):
                self._saw(message, transcript.day)
        self._machine, self._state = found.machine, StateChanged(State.DISCONNECTED)
        self._note_stored(day_changed=True)
        return found.machine

    def _make_machine(self, start: Start, held: Iterator[Trade]) -> Recovery:
        connection = self._connection
        options = Options(
            retry_seconds=connection.retry_seconds,
            silence_seconds=connection.silence_seconds,
            calendar=connection.calendar,
            may_open=lambda: self._clock.may_open,
            without_file=self.mirror.without_file,
        )
        waived = self._accepted.gaps_to.__ge__
        return Recovery(start, options, held=held, waived=waived, date_hint=client_date())

    async def _take_events(self, machine: Recovery) -> None:
        """Store all that has come as one commit. The upstream is not read meanwhile."""
        if not machine.events:
            return
        transcript = self._transcript
        before = transcript.day, transcript.closed
        state, last = self._state, None
        try:
            while machine.events:
                event = machine.events.popleft()
                try:
                    transcript.take(event)
                except OpenMissing as missing:
                    transcript.supply_open(missing.day, await self._fetch_open(missing.day))
                    transcript.take(event)
                if type(event) is Received and type(event.message) is Trade:
                    last = event.message
                    continue
                if last:
                    self._saw(last, last.publish_date)
                    last = None
                self._note(event)
                state = event if isinstance(event, StateChanged) else state
        except UpstreamDiverged:
            await self._store_transcript()
            raise
        await self._store_transcript()
        if last:
            self._saw(last, last.publish_date)
        self._state = state
        self._note_state(machine)
        self._note_stored(day_changed=before != (transcript.day, transcript.closed))

    def _note_state(self, machine: Recovery) -> None:
        """A closed day goes on showing its last failure, even once a login has succeeded."""
        is_answering = self._state.state is State.DAY_CLOSED and machine.reader.settled
        self._freshness.upstream = StateChanged(State.DAY_CLOSED) if is_answering else self._state
        reader = machine.reader
        self._freshness.logged_in = isinstance(reader, SocketReader) and reader.logged_in

    def _note(self, event: Event | Note) -> None:
        match event:
            case Received(message, _, day):
                self._saw(message, day or UNDATED)
                if day and isinstance(message, Close):
                    self.mirror.expect(day)
            case Checked(day):
                self.mirror.forget(day)  # the lines are that file's
            case Moved(Position(day, 1, closed)):
                self._clock.earliest_undated = self._connection.calendar.add(day, closed)
            case Moved():
                pass
            case _:
                log_event(event)
                if isinstance(event, Gap | Undecodable):
                    self._count(type(event).__name__.lower())

    def _saw(self, message: Trade | Open | Close, day: date) -> None:
        self._clock.saw(message, day)
        if isinstance(message, Trade):
            published_at = instant_of(message.publish_date, message.publish_time)
            self._metrics.last_publish.set(published_at / SECOND)

    def _note_stored(self, *, day_changed: bool) -> None:
        transcript, freshness = self._transcript, self._freshness
        day = None if transcript.day == UNDATED else transcript.day
        if day:
            self._stored = Position(day, transcript.next)
        if day_changed:
            expected = self._clock.expected_day if transcript.day else None
            self.mirror.day_changed(None if transcript.closed else day or expected)
        source_day = self._machine and self._machine.reader.source_day
        skipped = source_day and source_day < transcript.resume_on and source_day != transcript.day
        freshness.hindrance = None
        if transcript.abandoned or skipped:
            freshness.hindrance = "the relay has given up its upstream's day, and awaits the next"
        freshness.day_closed = transcript.closed and not self._lag().days
        freshness.review()

    def _count(self, kind: str) -> None:
        self._metrics.irregularities.labels(kind).inc()

    def state(self) -> RelayState:
        lag = self._lag()
        return RelayState(
            upstream=f"{self._connection.host}:{self._connection.port}",
            state=str(self._freshness.upstream),
            lag_messages=lag.messages,
            lag_days=lag.days,
            behind_seconds=self._freshness.behind_seconds,
            halted=self._freshness.halted,
        )

    def _lag(self) -> Lag:
        return self._machine.lag_of(self._stored) if self._machine else Lag(0, 0)

    async def _store_transcript(self) -> None:
        inputs, self._transcript.inputs = self._transcript.inputs, []
        for given in inputs:
            await self._store(given)

    async def _store(self, given: RelayInput) -> None:
        while True:
            try:
                return await self._context.sequencer.execute(given)
            except NotStored:  # the sequencer has logged why
                self._freshness.hindrance = "the store cannot be written"
                await asyncio.sleep(_STORE_RETRY_SECONDS)

    async def _fetch_open(self, day: date) -> bytes:
        """Only GetNext repeats an Open. A day's trades do not wait long for a line without data."""
        for _ in range(_OPEN_ATTEMPTS):
            with suppress(WebError, FeedError):
                records = (await self._web.get_next(0, 1)).records
                messages = [decode(line) for _, line in records]
                dates = {one.publish_date for one in messages if isinstance(one, Trade)}
                if messages and isinstance(messages[0], Open) and dates <= {day}:
                    return records[0][1]
        line = encode(Open(0, OPEN_TIME)).rstrip()
        self._count("open_supplied")
        log.warning(
            "the upstream's web API did not give the day's Open, so the usual one is served: "
            "check --web-host and --web-port",
            line=line.decode(),
        )
        return line

    async def _halt(self, cause: Diverged | Gap) -> int:
        """Stop serving. Return how many retry intervals to wait before subscribing again."""
        day = cause.day
        self._count(type(cause).__name__.lower())
        if isinstance(cause, Gap):
            fault = f"{Gap(day, cause.first, cause.last)} upstream"
            cure = f"--accept-gap {day} to go on without the rest of that day"
        else:
            fault = f"its upstream differs from message {cause.sequence} of {day}"
            cure = f"--accept-divergence {day} to serve the upstream's lines instead"
        why = f"the relay is halted, as {fault}"
        self._freshness.halt(why)
        if isinstance(cause, Gap) or day != self._accepted.divergence:
            log.error(f"{why}: restart it with {cure}", reason=getattr(cause, "reason", None))
            return MAX_BACKOFF  # the upstream may be put right, or DNS may move to one that is
        log.warning(
            "the day is taken again from the upstream, as accepted",
            date=day.isoformat(),
            first_difference=cause.sequence,
        )
        await self.mirror.discard(day)  # first, so that no crash leaves the old day's files
        await self._store(RetakeDay(day, self._transcript.opening))
        await self.mirror.discard(day)  # and what a request in hand has made since
        return 1
