"""The fence, and what a site does when it cannot tell whether a record was stored."""

import asyncio
import sqlite3
import zlib
from contextlib import AsyncExitStack
from datetime import datetime

import msgspec
import pytest
import pytest_asyncio
from msgspec.structs import replace

from gateway.cluster.link import Link
from gateway.cluster.member import Member
from gateway.cluster.records import Record, join, split
from gateway.cluster.stream import Stream
from gateway.cluster.term import Term
from gateway.core.effects import Batch, LinePublished
from gateway.core.inputs import SetDisabled
from gateway.duties import Simulation
from gateway.errors import GatewayError
from gateway.sequencer.batches import InDoubt, NotStored
from gateway.service import run_gateway
from tests.support.proxy import Proxy
from tests.support.rig import contents
from tests.support.sites import copy_site

pytestmark = pytest.mark.asyncio

FREE_PORTS = ("feed.port=0", "queue.port=0", "web.port=0")
BATCH = Batch(1, [LinePublished(1, b"line")], follows=0, stamp=1)


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.01)


@pytest_asyncio.fixture
async def stack():
    async with AsyncExitStack() as stack:
        yield stack


@pytest.fixture
def open_stream(stack, new_site, clustered):
    async def ignore(message):
        pass

    async def open_stream(*more):
        settings = new_site.settings([*clustered, *more]).cluster
        link = Link(settings, new_site.folder, "rtrs.test.standbys", ignore)
        stack.push_async_callback(link.close)
        stream = Stream(link, settings)
        if not await stream.find():
            await stream.create()
        return stream

    return open_stream


@pytest.fixture
def start(stack, model_site, tmp_path, clustered):
    async def start(name, *more):
        site = copy_site(model_site, tmp_path / name)
        settings = site.settings([*FREE_PORTS, *clustered, f"cluster.name={name}", *more])
        duty = Member(Simulation(datetime(2026, 3, 2, 9, 30), 0))
        return await stack.enter_async_context(run_gateway(site, settings, duty))

    return start


async def test_of_sites_that_claim_together_one_wins_and_the_last_is_fenced_off(open_stream):
    streams = [await open_stream() for _ in range(4)]
    holder = None
    for after in range(25):  # the first race is for an empty stream
        terms = [Term(stream, "site", 30, lambda why: None) for stream in streams]
        won = await asyncio.gather(*(term.claim(after, 0) for term in terms))
        assert sum(won) == 1
        if holder:
            with pytest.raises(NotStored, match="another site has taken over"):
                await holder.append(BATCH, split(BATCH))
        holder = terms[won.index(True)]
    assert await streams[0].next_part(0) is None


async def test_a_record_whose_answer_is_lost_is_stored_once(open_stream, nats, stack):
    proxy = Proxy(nats.nodes[0].address)
    stack.callback(proxy.close)
    direct = await open_stream()
    lossy = await open_stream(*nats.settings([("127.0.0.1", proxy.port), nats.nodes[0].address]))
    term = Term(lossy, "east", 30, pytest.fail)
    assert await term.claim(0, 0)
    proxy.drops_answers = True
    assert await term.append(BATCH, split(BATCH)) == 2
    last = await direct.last()
    assert (last.sequence, join([last.record.data])) == (2, BATCH)


async def test_a_batch_whose_writer_died_between_its_parts_never_counts(open_stream, start):
    east = await start("east", "cluster.lease_seconds=1")
    west = await start("west", "site.active=false")
    stream = await open_stream()
    while True:  # as a site would that took over, and died at once
        last = await stream.last()
        half = replace(last.record, term="dead", data=b"half", part=0, parts=2)
        if await stream.append(half, last.sequence):
            break
    await until(lambda: not east.standing.active)
    await until(lambda: east.standing.active)
    await east.sequencer.execute(SetDisabled("vendor", True))
    await until(lambda: contents(west.site.store_file) == contents(east.site.store_file))


async def test_a_site_whose_disk_fails_after_the_append_gives_way_and_catches_up(
    start, monkeypatch
):
    def full():
        raise sqlite3.OperationalError("database or disk is full")

    east, west = await start("east"), await start("west")
    with monkeypatch.context() as disk:
        disk.setattr(east.sequencer._sequencer._store, "commit", full)
        with pytest.raises(InDoubt):
            await east.sequencer.execute(SetDisabled("vendor", True))
        with pytest.raises(NotStored):
            await east.sequencer.execute(SetDisabled("other", True))
        await until(lambda: west.standing.active)
        await until(lambda: "cannot write" in east.standing.why_not)
    await until(lambda: contents(west.site.store_file) == contents(east.site.store_file))
    accounts = contents(west.site.store_file)["accounts"]
    assert [name for name, body in accounts if '"disabled":true' in body] == ["vendor"]


async def test_a_batch_from_a_later_release_stops_the_site_by_name(open_stream, start):
    data = zlib.compress(msgspec.msgpack.encode([1, [["future.1"]], 0, 1]))
    record = Record(site="new", term="t", lease_seconds=30, stamp=1, data=data, parts=1)
    await (await open_stream()).append(record, 0)
    with pytest.raises(GatewayError, match="upgrade rtrs-gateway"):
        await start("old")
