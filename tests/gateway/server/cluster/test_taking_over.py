"""Which site takes the lease and keeps it, when one of them is unfit."""

import asyncio
import time
from contextlib import closing

import pytest
from msgspec.structs import replace

from gateway.base.clock import RealClock
from gateway.base.instants import SECOND
from gateway.engine.process import SequencerProcess
from gateway.engine.sequencer import NotStored
from gateway.server.cluster.link import Unreachable
from gateway.server.cluster.records import Record
from gateway.server.cluster.stream import Stored, Stream
from gateway.server.cluster.timekeeping import Timekeeping
from gateway.store import database
from gateway.store.writer import Checkpoint
from tests.gateway.server.cluster.conftest import until

pytestmark = pytest.mark.asyncio

WEEK = 7 * 24 * 3600 * SECOND


class Host:
    def __init__(self, error=0):
        self.error = error

    def __call__(self):
        return time.time_ns() // 1000 + self.error


async def test_a_site_whose_clock_jumps_gives_way_until_it_is_corrected(start):
    host = Host()
    east, west = await start("east", host_time=host), await start("west", host_time=Host())
    host.error = WEEK
    await until(lambda: west.status.why_not_ready() is None)
    await until(lambda: "clock" in east.status.why_not_ready())
    host.error = 0
    await until(lambda: east.status.why_not_ready() == "the site is a standby")


async def test_a_standby_whose_clock_is_far_ahead_does_not_take_over(
    start, open_stream, new_site, monkeypatch
):
    async def write(**fields):
        last = (await stream.last()).sequence
        assert await stream.append(replace(held, time=Host()(), **fields), last)

    monkeypatch.setattr("gateway.server.cluster.timekeeping._PROOF", SECOND // 4)
    stream = await open_stream()
    with closing(database.open_store(new_site.store_file)) as store:
        held = Record(site="east", term="t", lease_seconds=600, stamp=store.checkpoint().stamp)
    await stream.append(held, 0)
    west = await start("west", host_time=Host(WEEK))
    async with asyncio.timeout(30):
        while "clock" not in west.status.why_not_ready():
            await write()
            await asyncio.sleep(0.1)
    await write(released=True)
    north = await start("north", host_time=Host())
    await until(lambda: north.site_status.active)
    assert (await north.sequencer.checkpoint()).time < Host(WEEK // 2)()


async def test_old_records_that_come_to_light_are_not_taken_for_skew():
    timekeeping = Timekeeping(RealClock(0))
    for number in range(1, 20):
        then = Host(-WEEK)() + number * SECOND
        record = Record(site="east", term="t", lease_seconds=6, stamp=0, time=then)
        timekeeping.about_to_read()
        timekeeping.has_read(Checkpoint(0, 0, 0, None), Stored(number, record))
    assert timekeeping.check() is None


async def test_a_site_that_cannot_start_its_schedule_does_not_keep_the_lease(start, monkeypatch):
    async def broken(_):
        raise NotStored("there was an internal error")

    with monkeypatch.context() as patch:
        patch.setattr(SequencerProcess, "start_schedule", broken)
        east = await start("east")
    west = await start("west")
    await until(lambda: west.site_status.active)
    assert not east.site_status.active


async def test_a_claim_that_is_lost_costs_no_wait_for_the_sites_own_lease(start, monkeypatch):
    append, calls = Stream.append, []

    async def unlucky(stream, record, after):
        calls.append(record)
        if len(calls) == 2:  # the term ends, as it does in a long election
            return False
        if len(calls) == 3:
            raise Unreachable("the next claim meets the same election")
        return await append(stream, record, after)

    monkeypatch.setattr(Stream, "append", unlucky)
    east = await start("east", "cluster.lease_seconds=600")
    await until(lambda: east.site_status.active)
    assert len({record.term for record in calls}) == 3
