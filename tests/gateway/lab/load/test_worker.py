"""A load worker's side of its pipe, on the event loop that it really uses."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from multiprocessing import Pipe
from unittest.mock import AsyncMock, Mock

import pytest
import uvloop

from gateway.lab.load import worker
from gateway.lab.load.messages import Go, WorkerStats
from gateway.lab.load.plan import ticks


def test_stats_that_overfill_the_pipe_arrive_whole(monkeypatch):
    lines = [(1, bytes(8 * 2**20), 0)]
    side = Mock(prepare=AsyncMock(), stats=lambda: WorkerStats(lines=lines), lag_name=None)
    monkeypatch.setitem(worker._SIDES, str, lambda _: side)
    monkeypatch.setattr(worker, "gc", Mock())
    ours, theirs = Pipe()

    def work():
        with closing(theirs):
            uvloop.run(worker._work(theirs))

    with ThreadPoolExecutor() as threads, closing(ours):
        working = threads.submit(work)
        ours.send("its configuration")
        assert ours.recv() is None
        ours.send(Go(ticks()))
        assert ours.recv().lines == lines
    with pytest.raises((EOFError, ConnectionError)):
        working.result()
