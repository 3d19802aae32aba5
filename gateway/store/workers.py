"""Runs queries and exports in other processes, so that a slow one never holds up the feed.

A thread would not do: a busy one keeps the interpreter's lock from the event loop. A job is any
importable function. It is called with a read-only connection, then its own arguments. Those, its
result and any `GatewayError` that it raises travel as pickles, on pipes that only we hold.

Pages and long jobs have workers of their own, so that no export keeps a page waiting.
"""

import asyncio
import pickle
import sqlite3
import sys
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar, cast

import structlog

from gateway.base.errors import GatewayError
from gateway.store.worker import LENGTH, Answer, frame

log = structlog.get_logger()

P = ParamSpec("P")
T = TypeVar("T")


class Unanswered(GatewayError):
    """A job was not done, through no fault in what was asked. The text can be shown to a user."""


class Bounds(NamedTuple):
    processes: int
    waiting: int  # jobs that may wait for a process; any more are refused
    seconds: float  # for a turn, and then for the result or for each piece of a stream
    idle_seconds: float = 120


PAGES = Bounds(processes=2, waiting=64, seconds=20)
LONG_JOBS = Bounds(processes=2, waiting=4, seconds=120)


class Load(NamedTuple):
    processes: int
    working: int
    waiting: int


class _Worker:
    def __init__(self, process: asyncio.subprocess.Process) -> None:
        assert process.stdin and process.stdout
        self.process, self._orders, self._answers = process, process.stdin, process.stdout
        self.retirement: asyncio.TimerHandle | None = None
        self.owes_answer = False

    def order(self, function: object, arguments: object, options: object, *, stream: bool) -> None:
        order = frame((function, arguments, options, stream))
        self.owes_answer = True
        with suppress(OSError, RuntimeError):  # it has died, as `answer` will find
            self._orders.write(order)

    async def answer(self, seconds: float) -> tuple[Answer, Any]:
        try:
            async with asyncio.timeout(seconds):
                (size,) = LENGTH.unpack(await self._answers.readexactly(LENGTH.size))
                kind, value = pickle.loads(await self._answers.readexactly(size))
        except TimeoutError:
            log.warning("a query was stopped", after_seconds=seconds)
            raise Unanswered("This took too long and was stopped: ask for less.") from None
        except (asyncio.IncompleteReadError, OSError):
            log.error("a query's worker died", pid=self.process.pid)
            raise Unanswered("The query was interrupted: try again.") from None
        self.owes_answer = kind is Answer.PIECE
        if kind is Answer.REFUSED:
            raise value
        if kind is Answer.FAILED:
            log.error("a query failed", error=value)
            raise Unanswered("The query failed: ask the operator to look in the gateway's log.")
        return kind, value

    async def end(self) -> None:
        with suppress(ProcessLookupError):
            self.process.kill()
        self._orders.close()
        with suppress(OSError):
            await self._answers.read()  # a pipe that is full would never be seen to close
        await self.process.wait()


class _Lane:
    def __init__(self, store_file: Path, bounds: Bounds) -> None:
        self.bounds = bounds
        self._store_file = store_file
        self._turns = asyncio.Semaphore(bounds.processes)
        self._jobs = 0
        self._all: set[_Worker] = set()
        self._idle: list[_Worker] = []
        self._ending: set[asyncio.Task[None]] = set()
        self._closed = False

    def load(self) -> Load:
        working = min(self._jobs, self.bounds.processes)
        return Load(len(self._all), working, self._jobs - working)

    @asynccontextmanager
    async def worker(self) -> AsyncIterator[_Worker]:
        busy = Unanswered("The gateway is busy with other queries: try again in a minute.")
        if self._jobs >= self.bounds.processes + self.bounds.waiting:
            raise busy
        self._jobs += 1
        try:
            try:
                async with asyncio.timeout(self.bounds.seconds):
                    await self._turns.acquire()
            except TimeoutError:
                raise busy from None
            worker = None
            try:
                worker = self._rested() or await self._start()
                yield worker
            finally:
                self._turns.release()
                if worker:
                    self._take_back(worker)
        finally:
            self._jobs -= 1

    def _rested(self) -> _Worker | None:
        while self._idle:
            worker = self._idle.pop()  # the last used, so that a spare one comes to its end
            assert worker.retirement
            worker.retirement.cancel()
            if worker.process.returncode is None:
                return worker
            self._end(worker)
        return None

    async def _start(self) -> _Worker:
        if self._closed:
            raise Unanswered("The gateway is stopping: try again when it is back.")
        try:
            process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-c", "from gateway.store.worker import work; work()"),
                self._store_file,
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
            )
        except OSError as error:
            log.error("a query's worker cannot start", error=str(error))
            raise Unanswered("The gateway cannot start a query now: try again.") from None
        worker = _Worker(process)
        self._all.add(worker)
        return worker

    def _take_back(self, worker: _Worker) -> None:
        if worker.owes_answer or self._closed:  # its answer would be taken for the next job's
            self._end(worker)
            return
        self._idle.append(worker)
        loop = asyncio.get_running_loop()
        worker.retirement = loop.call_later(self.bounds.idle_seconds, self._end, worker)

    def _end(self, worker: _Worker) -> None:
        if worker.retirement:
            worker.retirement.cancel()
        if worker in self._idle:
            self._idle.remove(worker)
        self._all.discard(worker)
        task = asyncio.create_task(worker.end())
        self._ending.add(task)
        task.add_done_callback(self._ending.discard)

    async def close(self) -> None:
        self._closed = True
        for worker in list(self._all):
            if worker in self._idle:
                self._end(worker)
            else:  # its job is reading from it, and will fail and end it
                with suppress(ProcessLookupError):
                    worker.process.kill()
        await asyncio.gather(*self._ending)


class Workers:
    """Processes start on first use, and end when idle. Every method may raise `Unanswered`."""

    def __init__(
        self, store_file: Path, pages: Bounds = PAGES, long_jobs: Bounds = LONG_JOBS
    ) -> None:
        self._pages = _Lane(store_file, pages)
        self._long_jobs = _Lane(store_file, long_jobs)

    async def run(
        self,
        function: Callable[Concatenate[sqlite3.Connection, P], T],
        *arguments: P.args,
        **options: P.kwargs,
    ) -> T:
        """Run a page's query. All that it reads is of one moment."""
        return cast(T, await _result(self._pages, function, arguments, options))

    async def run_long(
        self,
        function: Callable[Concatenate[sqlite3.Connection, P], T],
        *arguments: P.args,
        **options: P.kwargs,
    ) -> T:
        """Like `run`, for a job that may take many seconds."""
        return cast(T, await _result(self._long_jobs, function, arguments, options))

    async def stream(
        self,
        function: Callable[Concatenate[sqlite3.Connection, P], Iterable[bytes]],
        *arguments: P.args,
        **options: P.kwargs,
    ) -> AsyncGenerator[bytes, None]:
        """Yield what a generator yields. Close this if you leave it early.

        The worker gets no further ahead than its pipe holds. So the function must have no cursor
        open when it yields, or a slow reader would keep the write-ahead log from being reused.
        """
        async with self._long_jobs.worker() as worker:
            worker.order(function, arguments, options, stream=True)
            while True:
                kind, piece = await worker.answer(self._long_jobs.bounds.seconds)
                if kind is Answer.DONE:
                    return
                yield piece

    def load(self) -> dict[str, Load]:
        return {"pages": self._pages.load(), "exports": self._long_jobs.load()}

    async def close(self) -> None:
        await asyncio.gather(self._pages.close(), self._long_jobs.close())


async def _result(lane: _Lane, function: object, arguments: object, options: object) -> object:
    async with lane.worker() as worker:
        worker.order(function, arguments, options, stream=False)
        return (await worker.answer(lane.bounds.seconds))[1]
