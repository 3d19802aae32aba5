"""A process of dealers or of subscribers. It gets its configuration, then Go, Stop and End."""

import asyncio
import gc
import resource
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from multiprocessing.connection import Connection
from pkgutil import resolve_name
from typing import Any, Protocol

import uvloop

from feedhandler.support.console import configure_logging
from gateway.base.errors import GatewayError
from gateway.base.worker_process import pipe_to_parent
from gateway.lab.load.dealers import Dealers
from gateway.lab.load.hops import Hops, HopsConfig
from gateway.lab.load.messages import Allow, DealerConfig, End, Go, SubscriberConfig, WorkerStats
from gateway.lab.load.plan import TICKS_A_SECOND, resident_bytes, ticks
from gateway.lab.load.subscribers import Subscribers

STATS_TICKS = TICKS_A_SECOND // 10
_LAG_SAMPLE_TICKS = STATS_TICKS // 5


class Side(Protocol):
    @property
    def lag_name(self) -> str | None: ...

    async def prepare(self) -> None: ...

    def go(self, go: Go) -> None: ...

    def stop(self) -> None: ...

    def end(self, end: End) -> None: ...

    def stats(self) -> WorkerStats: ...


_SIDES: dict[type, Callable[[Any], Side]] = {
    DealerConfig: Dealers,
    SubscriberConfig: Subscribers,
    HopsConfig: Hops,
}


async def _work(pipe: Connection) -> None:
    config = pipe.recv()
    # The client's reader imports much that would slow the start of every other worker.
    side = _SIDES.get(type(config)) or resolve_name("gateway.lab.load.client_reader:ClientReader")
    await follow_orders(side(config), pipe)


async def follow_orders(
    side: Side, pipe: Connection, allow: Callable[[Allow], None] | None = None
) -> None:
    refusal = None
    try:
        await side.prepare()
    except* GatewayError as refusals:
        refusal = str(refusals.exceptions[0])
    gc.freeze()
    gc.set_threshold(20_000)
    pipe.send(refusal)
    # The connections must be served meanwhile. If uvloop watched the pipe it would make it
    # non-blocking, and stats that overfilled it would fail.
    go: Go = await asyncio.to_thread(pipe.recv)
    side.go(go)
    cpu_before, periods, last = time.process_time(), 0, False
    lags: list[int] = []
    while not last:
        # How late a timer fires is how long bytes may have waited here before they were stamped.
        wait = _LAG_SAMPLE_TICKS - (ticks() - go.start) % _LAG_SAMPLE_TICKS
        expected = ticks() + wait
        await asyncio.sleep(wait / TICKS_A_SECOND + 0.001)
        lags.append(max(ticks() - expected - TICKS_A_SECOND // 1000, 0))
        while pipe.poll():
            if isinstance(command := pipe.recv(), End):
                side.end(command)
                last = True
            elif allow and isinstance(command, Allow):
                allow(command)
            else:
                side.stop()
        if last or (ticks() - go.start) // STATS_TICKS > periods:
            stats = side.stats()
            stats.as_of, stats.last = ticks(), last
            stats.cpu_seconds = time.process_time() - cpu_before
            stats.resident_bytes = resident_bytes()
            if side.lag_name:
                stats.latencies[side.lag_name] = lags
            periods, lags = (stats.as_of - go.start) // STATS_TICKS, []
            pipe.send(stats)
    await asyncio.Event().wait()  # for the parent to end this process


def work(main: Callable[[Connection], Coroutine[Any, Any, None]] = _work) -> None:
    configure_logging("critical")
    with suppress(ValueError, OSError):  # each subscriber is a descriptor
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    with suppress(EOFError, ConnectionError):
        uvloop.run(main(pipe_to_parent()))
