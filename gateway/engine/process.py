"""The sequencer as the event loop sees it: another process, at the far end of a socket pair."""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, cast

import structlog

from gateway.base.clock import Clock, SimulatedClock
from gateway.base.errors import GatewayError
from gateway.base.metrics import Metrics
from gateway.core.effects import Batch, Effect
from gateway.core.inputs import Input, MarkTime, Report, StartClock
from gateway.core.policy import Policy
from gateway.engine import wire
from gateway.engine.launch import Child
from gateway.engine.sequencer import InDoubt, NotStored, Source, Submission
from gateway.store.batch_log import Record
from gateway.store.writer import Checkpoint, decode_batch, record_of

log = structlog.get_logger()

_POLL_SECONDS = 0.1  # how late a tick can be while no input comes
_STORAGE_RETRY_SECONDS = 1.0
_SILENT_SECONDS = 30  # far longer than any batch
_STOPPING = "the gateway is stopping"


class Stored(NamedTuple):
    """What has just been made durable, and may now leave."""

    effects: list[Effect]
    queue_depths: dict[str, int]  # of the reply queues that it touched
    submissions: list[Submission]


class SequencerProcess(asyncio.Protocol):
    """Until `start_schedule`, as on an inactive site, inputs are taken but business time stands."""

    def __init__(
        self, clock: Clock, metrics: Metrics, max_waiting: int, announce: Callable[[Stored], None]
    ) -> None:
        self._clock = clock
        self._metrics = metrics
        self._max_waiting = max_waiting
        self._announce = announce
        self._loop = asyncio.get_running_loop()
        self._messages = wire.Messages()
        self._unsent: list[Submission] = []
        self._sent: deque[Submission] = deque()
        self._calls: deque[asyncio.Future[Any]] = deque()
        self._journal: Callable[[Record], Awaitable[int]] | None = None
        self._appending: asyncio.Task[None] | None = None
        self._waiting_for_room: deque[Callable[[], None]] = deque()
        self._busy_since: float | None = None
        self._announced = self._committed = 0  # numbers of batches
        self._tick_failure: str | None = None
        self._stopping = False
        self._failure: Exception | None = None
        self.runs_schedule = False
        self.storage_failed = False  # from a failed write until one succeeds
        self.finished: asyncio.Future[None] = self._loop.create_future()

    async def start(self, child: Child, store_file: Path, policy: Policy) -> None:
        self.child = child
        self._transport, _ = await self._loop.create_unix_connection(
            lambda: self, sock=child.socket
        )
        try:
            self._committed = await self._ask(wire.Start(store_file, policy))
        except NotStored:  # it has ended, and `finished` says how
            await self.finished
            raise
        except BaseException:
            self._stopping = True
            self._transport.abort()
            with suppress(GatewayError):
                await self.finished
            raise
        self._loop.call_later(_POLL_SECONDS, self._poll)

    async def stop(self) -> None:
        """Finish what has been submitted. Raises whatever ended the sequencer early."""
        self._flush()
        self._send(wire.Stop())
        self._stopping = True
        await self.finished

    @property
    def fault(self) -> str | None:
        """Why the site cannot do its work at present, if it cannot."""
        if self.storage_failed:
            return "the store cannot be written"
        if self.busy_seconds > _SILENT_SECONDS:
            return "the sequencer does not answer"
        if self._tick_failure:
            return "a scheduled step is failing"
        return "the host's clock jumped" if self.runs_schedule and self._clock.held else None

    @property
    def busy_seconds(self) -> float:
        """How long the present batch has taken so far."""
        return 0 if self._busy_since is None else time.monotonic() - self._busy_since

    @property
    def waiting(self) -> int:
        """How many inputs have been submitted, and are not yet on disk."""
        return len(self._unsent) + len(self._sent)

    @property
    def has_room(self) -> bool:
        return len(self._unsent) + len(self._sent) < self._max_waiting

    def when_room(self, callback: Callable[[], None]) -> None:
        """Call back when `has_room`. Senders take turns, in the order that they asked."""
        self._waiting_for_room.append(callback)

    def submit(
        self, given: Input, done: Callable[[Exception | None], None], source: Source | None = None
    ) -> None:
        """Stamp and queue an input. `done` gets None once it is on disk, and otherwise why not."""
        if not self._unsent:  # let the rest of what has just been read join it
            self._loop.call_soon(self._flush)
        is_timed = self.runs_schedule or isinstance(given, Report | StartClock)
        self._unsent.append(Submission(given, self._clock.now() if is_timed else 0, done, source))

    async def execute(self, given: Input) -> None:
        """Return once the input is on disk, and all that was due before it."""
        outcome: asyncio.Future[Exception | None] = self._loop.create_future()
        self.submit(given, outcome.set_result)
        either: list[asyncio.Future[Any]] = [outcome, self.finished]
        await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        if not outcome.done():
            raise InDoubt(_STOPPING) if self._failure else NotStored(_STOPPING)
        if error := outcome.result():
            raise error

    async def start_schedule(self) -> None:
        """Return once the ticks that are overdue have run."""
        await self.execute(StartClock(isinstance(self._clock, SimulatedClock)))
        self.runs_schedule = True
        await self.execute(MarkTime())

    async def use_journal(self, journal: Callable[[Record], Awaitable[int]]) -> None:
        """Have each batch wait for `journal`, which returns its position or raises `NotStored`."""
        self._journal = journal
        await self._ask(wire.Call("use_journal"))

    async def checkpoint(self) -> Checkpoint:
        return cast(Checkpoint, await self._ask(wire.Call("checkpoint")))

    async def commit(self) -> bool:
        """Return whether the store's readers can now see all that has been announced."""
        if self._committed < self._announced:
            try:
                self._note_commit(await self._ask(wire.Call("commit")))
            except NotStored:
                return False
        return True

    def _note_commit(self, number: int) -> None:
        if number > self._committed:
            self._committed, self.storage_failed = number, False

    async def follow(self, batches: list[tuple[Batch, int]]) -> Checkpoint:
        """Store and announce another site's batches, each with its position in the stream."""
        effects = [effect for batch, _ in batches for effect in batch.effects]

        def announce(answer: asyncio.Future[tuple[dict[str, int], Checkpoint]]) -> None:
            if not answer.exception():
                self._stored(batches[-1][0].number, Stored(effects, answer.result()[0], []))

        answer = self._ask(wire.Call("follow", ([record_of(*one) for one in batches],)))
        answer.add_done_callback(announce)  # even if the caller is cancelled
        return cast(Checkpoint, (await asyncio.shield(answer))[1])

    @property
    def _takes_more(self) -> bool:
        return not (self._stopping or self._transport.is_closing())

    def _ask(self, call: wire.Call | wire.Start) -> asyncio.Future[Any]:
        answer = self._loop.create_future()
        if not self._takes_more:
            answer.set_exception(NotStored(_STOPPING))
        else:
            self._calls.append(answer)
            self._send(call)
        return answer

    def _send(self, message: object) -> None:
        if not self._transport.is_closing():
            self._transport.write(wire.frame(message))

    def _poll(self) -> None:
        if self._takes_more:
            if self._busy_since is None:
                self._send_inputs()
            seconds = _STORAGE_RETRY_SECONDS if self.storage_failed else _POLL_SECONDS
            self._loop.call_later(seconds, self._poll)

    def _flush(self) -> None:
        if not self._takes_more:
            refused, self._unsent = self._unsent, []
            _fail(refused, NotStored(_STOPPING))
        elif self._unsent:
            self._send_inputs()

    def _send_inputs(self) -> None:
        new, self._unsent = self._unsent, []
        inputs = [(one.input, one.at, one.source.number if one.source else 0) for one in new]
        broken = {one.source.number for one in new if one.source and one.source.broken}
        now = self._clock.now() if self.runs_schedule else None
        self._send(wire.Inputs(inputs, None if self._clock.held else now, broken, not self._sent))
        self._sent += new
        self._busy_since = self._busy_since or time.monotonic()

    # What the child says

    def data_received(self, data: bytes) -> None:
        for message in self._messages.feed(data):
            if type(message) is wire.Round:
                self._round_ended(message)
            elif type(message) is wire.Append:
                self._appending = asyncio.create_task(self._append(message.record))
            elif type(message) is wire.Logged:
                getattr(log, message.level)(**message.event)
            elif not (call := self._calls.popleft()).cancelled():
                if message.error:
                    call.set_exception(message.error)
                else:
                    call.set_result(message.value)

    async def _append(self, record: Record) -> None:
        assert self._journal
        try:
            answer = wire.Answer(await self._journal(record))
        except NotStored as error:
            answer = wire.Answer(error=error)
        except Exception as error:
            log.exception("the cluster's journal failed")
            answer = wire.Answer(error=InDoubt(f"the cluster's journal failed ({error})"))
        self._send(answer)

    def _round_ended(self, ended: wire.Round) -> None:
        submissions = [self._sent.popleft() for _ in range(ended.inputs)]
        self._busy_since = time.monotonic() if self._sent or ended.more_is_due else None
        self._tick_failure = ended.tick_failure
        self._note_commit(ended.committed)
        self.storage_failed |= ended.storage_failed
        for place, error in ended.errors.items():
            submissions[place].fail(error)
        if ended.batch:
            batch = decode_batch(ended.batch)
            self._stored(batch.number, Stored(batch.effects, ended.queue_depths, submissions))
            # After the replies and lines have been written.
            self._loop.call_soon(self._metrics.batch_seconds.observe, ended.seconds)
        elif submissions:
            self._stored(self._announced, Stored([], {}, submissions))

    def _stored(self, number: int, stored: Stored) -> None:
        if self._failure:
            return
        self._announced = number
        try:
            for submission in stored.submissions:
                if submission.done:
                    submission.done(submission.error)
            if stored.effects:
                self.storage_failed = False
                self._announce(stored)
            self._give_room()
        except Exception as error:
            # The loop has missed part of a batch, so its feed log would serve the wrong lines.
            # Stop: a start reads the truth from the store.
            self._failure = error
            self._transport.abort()

    def _give_room(self) -> None:
        for _ in range(len(self._waiting_for_room)):
            if not self.has_room:
                break
            self._waiting_for_room.popleft()()

    def connection_lost(self, error: Exception | None) -> None:
        while self._calls:
            if not (call := self._calls.popleft()).cancelled():
                call.set_exception(NotStored(_STOPPING))
        ending = self._loop.run_in_executor(None, self.child.wait)
        ending.add_done_callback(lambda _: self._ended(ending.result()))
        unanswered, self._sent = self._sent, deque()
        _fail(unanswered, InDoubt(_STOPPING))  # it may have logged them
        self._give_room()

    def _ended(self, status: int) -> None:
        if self._failure:
            self.finished.set_exception(self._failure)
        elif status or not self._stopping:
            how = f"was killed by signal {-status}" if status < 0 else "failed"
            self.finished.set_exception(
                GatewayError(
                    f"The sequencer's process {how}: see the log and the host's memory, and start "
                    "the gateway again. All that it acknowledged is on disk."
                )
            )
        else:
            self.finished.set_result(None)


def _fail(submissions: Iterable[Submission], error: NotStored) -> None:
    for submission in submissions:
        submission.fail(error)
        if submission.done:
            submission.done(error)
