"""A running gateway's answers to faults in itself."""

import asyncio
import os
import signal
from datetime import datetime

import pytest

from gateway.core.inputs import MarkTime
from gateway.engine import process
from gateway.engine.sequencer import NotStored
from gateway.server import modes
from gateway.server.modes import Simulation, StandAlone
from gateway.server.service import run_gateway
from tests.support.sites import failing_disk

FREE_PORTS = ("feed.port=0", "queue.port=0", "web.port=0")


@pytest.mark.asyncio
async def test_a_commit_that_cannot_be_announced_stops_the_gateway(new_site):
    def fail(line):
        raise LookupError("a mistake of ours")

    async def close_the_day():
        simulation = Simulation(datetime(2026, 3, 2, 9, 30), 0)
        async with run_gateway(
            new_site, new_site.settings(FREE_PORTS), StandAlone(simulation)
        ) as gateway:
            gateway.feed.log.append = fail
            gateway.clock.move_to(gateway.clock.now() + 12 * 3600 * 10**6)
            await asyncio.wait([gateway.sequencer.finished], timeout=20)
            assert gateway.sequencer.finished.done()

    with pytest.raises(LookupError, match="a mistake of ours"):
        await close_the_day()


@pytest.mark.asyncio
async def test_an_idle_site_is_ready_only_while_its_disk_and_sequencer_work(new_site, monkeypatch):
    monkeypatch.setattr(modes, "_MARK_TIME_SECONDS", 0.01)
    async with run_gateway(new_site, new_site.settings(FREE_PORTS)) as gateway:
        with failing_disk(gateway):
            with pytest.raises(NotStored):
                await gateway.sequencer.execute(MarkTime())
            assert gateway.sequencer.fault == "the store cannot be written"
        async with asyncio.timeout(20):
            while gateway.sequencer.fault:
                await asyncio.sleep(0.01)

        monkeypatch.setattr(process, "_SILENT_SECONDS", 0.05)
        os.kill(gateway.sequencer.child.pid, signal.SIGSTOP)
        try:
            async with asyncio.timeout(20):
                while gateway.status.why_not_ready() != "the sequencer does not answer":
                    await asyncio.sleep(0.01)
        finally:
            os.kill(gateway.sequencer.child.pid, signal.SIGCONT)
