"""Runs queries and exports in other processes, so that a slow one never holds up the feed.

A thread would not do: a busy one keeps the interpreter's lock from the event loop. A job is any
importable function. It is called with a read-only connection, then its own arguments. Those, its
result and any `GatewayError` that it raises travel as pickles, on pipes that only we hold.

Pages and long jobs have workers of their own, so that no export keeps a page waiting.
"""

import asyncio
import pickle
import sqlite3
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar, cast

import structlog

from gateway.base.errors import GatewayError
from gateway.base.worker_process import WorkerProcess
from gateway.store.archive_file import ArchiveUnreadable
from gateway.store.worker import Answer

log = structlog.get_logger()

_STDERR = 2

P = ParamSpec("P")
T = TypeVar("T")


# Has SQLite commit all that has been acknowledged, and says whether it could.
Commit = Callable[[], Awaitable[bool]]


async def nothing_to_commit() -> bool:
    return True


class Unanswered(GatewayError):
    """A job was not done, through no fault in what was asked. The text can be shown to a user."""


class Bounds(NamedTuple):
    processes: int
    waiting: int  # jobs that may wait for a process; any more are refused
    seconds: float | None  # to get a process, and then for the result or for each piece of a stream
    idle_seconds: float = 120


PAGES = Bounds(processes=2, waiting=64, seconds=20)
LONG_JOBS = Bounds(processes=2, waiting=4, seconds=120)


class Load(NamedTuple):
    processes: int
    working: int
    waiting: int


class _Worker(WorkerProcess):
    """Its pipe blocks, so only a thread of its own uses it."""

    def __init__(self, store_file: Path) -> None:
        super().__init__("gateway.store.worker:work", store_file, stdout=_STDERR)
        self.thread = ThreadPoolExecutor(1, "worker-pipe")
        self.owes_answer = False


class Pool:
    """Processes start on first use, and end when idle. `noun` is what a message calls a job."""

    def __init__(
        self,
        store_file: Path,
        bounds: Bounds,
        noun: str = "query",
        commit: Commit = nothing_to_commit,
    ) -> None:
        self._commit = commit
        self._store_file = store_file
        self._bounds = bounds
        self._noun = noun
        self._free = asyncio.Semaphore(bounds.processes)
        self._jobs = 0
        self._all: set[_Worker] = set()
        self._idle: dict[_Worker, asyncio.TimerHandle] = {}  # with the timer that will end it
        self._ending: set[asyncio.Future[None]] = set()
        self._closed = False

    async def run(
        self,
        function: Callable[Concatenate[sqlite3.Connection, P], T],
        *arguments: P.args,
        **options: P.kwargs,
    ) -> T:
        """Run a job in one read transaction, so that all it reads is of one moment."""
        async with self._submit(function, arguments, options, stream=False) as worker:
            return cast(T, await self._answer(worker))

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
        async with self._submit(function, arguments, options, stream=True) as worker:
            piece = await self._answer(worker)
            while worker.owes_answer:
                yield piece
                piece = await self._answer(worker)

    def load(self) -> Load:
        working = min(self._jobs, self._bounds.processes)
        return Load(len(self._all), working, self._jobs - working)

    async def close(self) -> None:
        self._closed = True
        for worker in list(self._all):
            self._end(worker)
        await asyncio.gather(*self._ending)

    @asynccontextmanager
    async def _submit(self, *call: object, stream: bool) -> AsyncIterator[_Worker]:
        busy = Unanswered("The gateway is busy with other queries: try again in a minute.")
        if self._jobs >= self._bounds.processes + self._bounds.waiting:
            raise busy
        self._jobs += 1
        try:
            try:
                async with asyncio.timeout(self._bounds.seconds):
                    if not await self._commit():
                        raise Unanswered("The gateway cannot write its store: tell the operator.")
                    await self._free.acquire()
            except TimeoutError:
                raise busy from None
            worker = None
            try:
                job = pickle.dumps((*call, stream))
                worker = self._idle_worker() or self._start()
                worker.owes_answer = True
                worker.thread.submit(worker.pipe.send_bytes, job)  # `_answer` finds any failure
                yield worker
            finally:
                self._free.release()
                if worker:
                    self._take_back(worker)
        finally:
            self._jobs -= 1

    async def _answer(self, worker: _Worker) -> Any:
        noun = self._noun
        try:
            async with asyncio.timeout(self._bounds.seconds):
                kind, value = await asyncio.wrap_future(worker.thread.submit(worker.pipe.recv))
        except TimeoutError:
            log.warning(f"a {noun} was stopped", after_seconds=self._bounds.seconds)
            raise Unanswered("This took too long and was stopped: ask for less.") from None
        except (EOFError, OSError):
            log.error(f"a {noun}'s worker died", pid=worker.process.pid)
            raise Unanswered(f"The {noun} was interrupted: try again.") from None
        worker.owes_answer = kind is Answer.PIECE
        if kind is Answer.REFUSED:
            if isinstance(value, ArchiveUnreadable):
                log.warning(
                    f"a {noun} needs an archive file", path=str(value.path), fault=value.fault
                )
                raise Unanswered(value.without_folder)
            raise value
        if kind is Answer.FAILED:
            log.error(f"a {noun} failed", error=value)
            raise Unanswered(f"The {noun} failed: ask the operator to look in the gateway's log.")
        return value

    def _idle_worker(self) -> _Worker | None:
        while self._idle:
            worker, timer = self._idle.popitem()  # the last used, so that a spare one times out
            timer.cancel()
            if worker.process.poll() is None:
                return worker
            self._end(worker)
        return None

    def _start(self) -> _Worker:
        if self._closed:
            raise Unanswered("The gateway is stopping: try again when it is back.")
        try:
            worker = _Worker(self._store_file)
        except OSError as error:
            log.error(f"a {self._noun}'s worker cannot start", error=str(error))
            raise Unanswered(f"The gateway cannot start a {self._noun} now: try again.") from None
        self._all.add(worker)
        return worker

    def _take_back(self, worker: _Worker) -> None:
        if worker.owes_answer:  # its answer would be taken for the next job's
            self._end(worker)
        elif not self._closed:
            loop = asyncio.get_running_loop()
            self._idle[worker] = loop.call_later(self._bounds.idle_seconds, self._end, worker)

    def _end(self, worker: _Worker) -> None:
        if timer := self._idle.pop(worker, None):
            timer.cancel()
        self._all.discard(worker)
        worker.process.kill()  # which frees its thread
        ending = asyncio.wrap_future(worker.thread.submit(worker.close))
        self._ending.add(ending)
        ending.add_done_callback(self._ending.discard)


class Workers:
    """The portal's pools. `run` is for a page's query, and `run_long` and `stream` for the rest.

    Each may raise `Unanswered`.
    """

    def __init__(
        self,
        store_file: Path,
        pages: Bounds = PAGES,
        long_jobs: Bounds = LONG_JOBS,
        commit: Commit = nothing_to_commit,
    ) -> None:
        self._pages = Pool(store_file, pages, commit=commit)
        self._long_jobs = Pool(store_file, long_jobs, commit=commit)
        self.run = self._pages.run
        self.run_long = self._long_jobs.run
        self.stream = self._long_jobs.stream

    def load(self) -> dict[str, Load]:
        return {"pages": self._pages.load(), "exports": self._long_jobs.load()}

    async def close(self) -> None:
        await asyncio.gather(self._pages.close(), self._long_jobs.close())
