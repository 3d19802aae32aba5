"""A worker process. It takes orders on a socket, and ends when that closes."""

import asyncio
import gc
import os
import resource
import sys
import time
from contextlib import suppress
from multiprocessing.connection import Connection

import uvloop

from feedhandler.support.console import configure_logging
from gateway.base.errors import GatewayError
from gateway.lab.load.dealers import Dealers
from gateway.lab.load.plan import TICKS_A_SECOND, DealerOrders, End, Go, Stop, resident_bytes, ticks
from gateway.lab.load.subscribers import Subscribers

STATS_TICKS = TICKS_A_SECOND // 10
_PULSE_TICKS = STATS_TICKS // 5


async def _work(pipe: Connection) -> None:
    orders = pipe.recv()
    side = Dealers(orders) if isinstance(orders, DealerOrders) else Subscribers(orders)
    inbox: asyncio.Queue[Go | Stop | End] = asyncio.Queue()

    def read_order() -> None:
        try:
            inbox.put_nowait(pipe.recv())
        except (EOFError, OSError):
            os._exit(0)

    asyncio.get_running_loop().add_reader(pipe.fileno(), read_order)
    refusal = None
    try:
        await side.prepare()
    except* GatewayError as refusals:
        refusal = str(refusals.exceptions[0])
    gc.freeze()
    gc.set_threshold(20_000)
    pipe.send(refusal)
    go = await inbox.get()
    assert isinstance(go, Go)
    side.go(go)
    cpu_before, told, last = time.process_time(), 0, False
    lags: list[int] = []
    while not last:
        # How late a timer fires is how long bytes may have waited here before they were stamped.
        wait = _PULSE_TICKS - (ticks() - go.start) % _PULSE_TICKS
        expected = ticks() + wait
        await asyncio.sleep(wait / TICKS_A_SECOND + 0.001)
        lags.append(max(ticks() - expected - TICKS_A_SECOND // 1000, 0))
        while not inbox.empty():
            if isinstance(order := inbox.get_nowait(), End):
                side.end(order)
                last = True
            else:
                side.stop()
        if last or (ticks() - go.start) // STATS_TICKS > told:
            news = side.news()
            news.as_of, news.last = ticks(), last
            news.cpu_seconds = time.process_time() - cpu_before
            news.resident_bytes = resident_bytes()
            if side.lag_name:
                news.latencies[side.lag_name] = lags
            told, lags = (news.as_of - go.start) // STATS_TICKS, []
            pipe.send(news)
    await inbox.get()


if __name__ == "__main__":
    configure_logging("critical")
    with suppress(ValueError, OSError):  # each subscriber is a descriptor
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    with suppress(EOFError, ConnectionError):
        uvloop.run(_work(Connection(int(sys.argv[1]))))
