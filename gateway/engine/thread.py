"""Runs the sequencer on its own thread, so that the event loop never waits on the disk."""

import asyncio
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import Any, TypeVar

from gateway.base.clock import Clock, SimulatedClock
from gateway.base.metrics import Metrics
from gateway.core.effects import Batch
from gateway.core.inputs import Input, MarkTime, Report, StartClock
from gateway.engine.sequencer import Journal, NotStored, Result, Sequencer, Source, Submission
from gateway.store.writer import Checkpoint

T = TypeVar("T")

_POLL_SECONDS = 0.1  # how late a tick can be while no input comes
_STORAGE_RETRY_SECONDS = 1.0

# Each TLS write and each query gives up the interpreter's lock. If the next batch were decided
# while the last one's lines are written, the threads would swap it hundreds of times.
# So the sequencer lets the loop go first: an iteration each to offer, write and send the lines.
_ANNOUNCING_ITERATIONS = 3
_ANNOUNCING_SECONDS = 0.03  # at most


class SequencerThread:
    """Every method, and every callback that it makes, belongs to the event loop's thread.

    Until `start_schedule`, as on an inactive site, inputs are taken but business time stands still.
    """

    def __init__(
        self,
        sequencer: Sequencer,
        clock: Clock,
        metrics: Metrics,
        max_waiting: int,
        on_commit: Callable[[Result], None],
    ) -> None:
        self._sequencer = sequencer
        self._clock = clock
        self._metrics = metrics
        self._max_waiting = max_waiting
        self._on_commit = on_commit
        self._loop = asyncio.get_running_loop()
        self._inbox: deque[Submission] = deque()
        self._calls: deque[tuple[Callable[[], Any], Future[Any]]] = deque()
        self._busy_since: float | None = None
        self._wake = threading.Event()
        self._announced = threading.Event()
        self._wake_is_scheduled = False
        self._stopping = False
        self.runs_schedule = False
        self.waiting = 0  # inputs that have been submitted, and are not yet on disk
        self._waiting_for_room: deque[Callable[[], None]] = deque()
        self.storage_failed = False  # from a failed commit until one succeeds
        self._failure: BaseException | None = None
        self.finished: asyncio.Future[None] = self._loop.create_future()
        threading.Thread(target=self._run, name="sequencer", daemon=True).start()

    @property
    def fault(self) -> str | None:
        """Why the site cannot do its work at present, if it cannot."""
        if self.storage_failed:
            return "the store cannot be written"
        if self._sequencer.tick_failure:
            return "a scheduled step is failing"
        return "the host's clock jumped" if self.runs_schedule and self._clock.held else None

    @property
    def busy_seconds(self) -> float:
        """How long the present batch has taken so far."""
        since = self._busy_since
        return 0 if since is None else time.monotonic() - since

    @property
    def has_room(self) -> bool:
        return self.waiting < self._max_waiting

    def when_room(self, callback: Callable[[], None]) -> None:
        """Call back when `has_room`. Senders take turns, in the order that they asked."""
        self._waiting_for_room.append(callback)

    def submit(
        self, given: Input, done: Callable[[Exception | None], None], source: Source | None = None
    ) -> None:
        """Stamp and queue an input. `done` gets None once it is on disk, and otherwise why not."""
        self.waiting += 1
        is_timed = self.runs_schedule or isinstance(given, Report | StartClock)
        self._inbox.append(Submission(given, self._clock.now() if is_timed else 0, done, source))
        if not self._wake_is_scheduled:
            # Let the rest of what has just been read join the batch.
            self._wake_is_scheduled = True
            self._loop.call_soon(self._wake_now)

    def _wake_now(self) -> None:
        self._wake_is_scheduled = False
        self._wake.set()

    async def execute(self, given: Input) -> None:
        """Return once the input is on disk, and all that was due before it."""
        outcome: asyncio.Future[Exception | None] = self._loop.create_future()
        self.submit(given, outcome.set_result)
        either: list[asyncio.Future[Any]] = [outcome, self.finished]
        await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        if not outcome.done():
            raise NotStored("the gateway is stopping")
        if error := outcome.result():
            raise error

    async def start_schedule(self) -> None:
        """Return once the ticks that are overdue have run."""
        await self.execute(StartClock(isinstance(self._clock, SimulatedClock)))
        self.runs_schedule = True
        await self.execute(MarkTime())

    def use_journal(self, journal: Journal) -> None:
        """Give each batch to `journal`, on the sequencer's thread, before it is committed."""
        self._sequencer.journal = journal

    async def checkpoint(self) -> Checkpoint:
        return await self._between_batches(self._sequencer.checkpoint)

    async def follow(self, batches: Iterable[Batch], stream_position: int) -> Checkpoint:
        """Commit and announce another site's batches, which are read on the sequencer's thread."""

        def call() -> Checkpoint:
            result = self._sequencer.follow(batches, stream_position)
            self._loop.call_soon_threadsafe(self._finish, result)
            return self._sequencer.checkpoint()

        return await self._between_batches(call)

    async def _between_batches(self, call: Callable[[], T]) -> T:
        outcome: Future[T] = Future()
        self._calls.append((call, outcome))
        self._wake.set()
        return await asyncio.wrap_future(outcome)

    def _run_calls(self) -> None:
        while self._calls:
            call, outcome = self._calls.popleft()
            if outcome.set_running_or_notify_cancel():
                try:
                    outcome.set_result(call())
                except Exception as error:
                    outcome.set_exception(error)

    async def stop(self) -> None:
        """Finish what has been submitted."""
        self._stopping = True
        self._wake.set()
        await self.finished

    def _run(self) -> None:
        try:
            while self._inbox or not self._stopping:
                self._wake.clear()
                self._run_calls()
                started = self._busy_since = time.monotonic()
                result = self._sequencer.run(self._inbox, self._schedule_time())
                self._busy_since = None
                if result.batch:
                    self._metrics.batch_seconds.observe(time.monotonic() - started)
                if result.batch or result.submissions or result.storage_failed:
                    self._announced.clear()
                    self._loop.call_soon_threadsafe(self._finish, result)
                    self._announced.wait(_ANNOUNCING_SECONDS)
                if not result.more_is_due and not self._inbox and not self._stopping:
                    failed = result.storage_failed
                    self._wake.wait(_STORAGE_RETRY_SECONDS if failed else _POLL_SECONDS)
        except BaseException as error:
            self._loop.call_soon_threadsafe(self._end, error)
        else:
            self._loop.call_soon_threadsafe(self._end, None)

    def _end(self, error: BaseException | None) -> None:
        self._failure = self._failure or error
        if self._failure:
            self.finished.set_exception(self._failure)
        else:
            self.finished.set_result(None)

    def _schedule_time(self) -> int | None:
        if not self.runs_schedule:
            return None
        now = self._clock.now()
        return None if self._clock.held else now

    def _finish(self, result: Result) -> None:
        if self._failure:
            return
        try:
            self._announce(result)
        except Exception as error:
            # The loop has missed part of a commit, so its feed log would serve the wrong lines.
            # Stop: a start reads the truth from the store.
            self._failure, self._stopping = error, True
            self._wake.set()
        self._release_after(_ANNOUNCING_ITERATIONS)

    def _release_after(self, iterations: int) -> None:
        if iterations:
            self._loop.call_soon(self._release_after, iterations - 1)
        else:
            self._announced.set()

    def _announce(self, result: Result) -> None:
        if result.storage_failed:
            self.storage_failed = True
        self.waiting -= len(result.submissions)
        for submission in result.submissions:
            if submission.done:
                submission.done(submission.error)
        if result.batch:
            self.storage_failed = False
            self._on_commit(result)
        for _ in range(len(self._waiting_for_room)):
            if not self.has_room:
                break
            self._waiting_for_room.popleft()()
