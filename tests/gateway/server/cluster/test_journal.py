"""The fence, and what a site does when it cannot tell whether a record was stored."""

import asyncio
import zlib
from types import SimpleNamespace

import msgspec
import pytest
from msgspec.structs import replace

from gateway.base.clock import SimulatedClock
from gateway.base.errors import GatewayError
from gateway.core.effects import Batch, LinePublished
from gateway.core.inputs import SetDisabled
from gateway.engine.sequencer import InDoubt, NotStored
from gateway.server.cluster.follower import Follower
from gateway.server.cluster.link import Link, Unreachable
from gateway.server.cluster.records import Record, join, split
from gateway.server.cluster.stream import Stream
from gateway.server.cluster.term import Term
from gateway.store.writer import Checkpoint, record_of
from tests.gateway.server.cluster.conftest import until
from tests.support.nats import Nats
from tests.support.proxy import Proxy
from tests.support.rig import contents
from tests.support.sites import failing_disk

pytestmark = pytest.mark.asyncio

CLOCK = SimulatedClock(0, speed=0)
BATCH = Batch(1, [LinePublished(1, b"line")], follows=0, stamp=1)


async def test_of_sites_that_claim_together_one_wins_and_the_last_is_fenced_off(open_stream):
    streams = [await open_stream() for _ in range(4)]
    holder = None
    for after in range(25):  # the first race is for an empty stream
        terms = [Term(stream, CLOCK, "site", 30, lambda why: None) for stream in streams]
        won = await asyncio.gather(*(term.claim(after, 0) for term in terms))
        assert sum(won) == 1
        if holder:
            with pytest.raises(NotStored, match="another site has taken over"):
                await holder.append(BATCH, split(record_of(BATCH).batch))
        holder = terms[won.index(True)]
    assert await streams[0].next_part(0) is None


async def test_a_record_whose_answer_is_lost_is_stored_once(open_stream, nats, stack):
    proxy = Proxy(nats.nodes[0].address)
    stack.callback(proxy.close)
    direct = await open_stream()
    lossy = await open_stream(*nats.settings([("127.0.0.1", proxy.port), nats.nodes[0].address]))
    term = Term(lossy, CLOCK, "east", 30, pytest.fail)
    assert await term.claim(0, 0)
    proxy.drops_answers = True
    assert await term.append(BATCH, split(record_of(BATCH).batch)) == 2
    last = await direct.last()
    assert (last.sequence, join([last.record.data])) == (2, BATCH)


@pytest.mark.parametrize(
    ("term", "sent", "has_run_out"), [("t", 1, True), ("t", 5, False), ("new", 1, False)]
)
async def test_a_lease_runs_while_an_election_hides_its_last_record(
    open_stream, monkeypatch, term, sent, has_run_out
):
    clock = SimpleNamespace(monotonic=lambda: 100)
    monkeypatch.setattr("gateway.server.cluster.follower.time", clock)
    stream = await open_stream()
    follower = Follower(stream, None, Checkpoint(0, 0, 0, None))
    first = Record(site="east", term="t", lease_seconds=6, stamp=0)
    await stream.append(first, 0)
    await follower.catch_up()
    await stream.append(replace(first, term=term, sent=sent), 1)
    clock.monotonic = lambda: 109
    await follower.catch_up()
    assert follower.lease_has_run_out is has_run_out


async def is_stored(gateway, command):
    try:
        await gateway.sequencer.execute(command)
    except NotStored:
        return False
    return True


async def test_a_batch_whose_writer_died_between_its_parts_never_counts(open_stream, start):
    east = await start("east", "cluster.lease_seconds=1")
    west = await start("west", "site.active=false")
    stream = await open_stream()
    while True:  # as a site would that took over, and died at once
        last = await stream.last()
        half = replace(last.record, term="dead", data=b"half", part=0, parts=2)
        if await stream.append(half, last.sequence):
            break
    async with asyncio.timeout(30):
        while not await is_stored(east, SetDisabled("vendor", True)):
            await asyncio.sleep(0.1)
    assert await east.sequencer.commit()
    await until(lambda: contents(west.site.store_file) == contents(east.site.store_file))


async def test_a_site_whose_disk_fails_after_the_append_gives_way_and_catches_up(start):
    east, west = await start("east"), await start("west")
    await east.sequencer.commit()
    with failing_disk(east):
        with pytest.raises(InDoubt):
            await east.sequencer.execute(SetDisabled("vendor", True))
        with pytest.raises(NotStored):
            await east.sequencer.execute(SetDisabled("other", True))
        await until(lambda: west.site_status.active)
        await until(lambda: "cannot write" in east.site_status.why_not)
    assert await west.sequencer.commit()
    await until(lambda: contents(west.site.store_file) == contents(east.site.store_file))
    accounts = contents(west.site.store_file)["accounts"]
    assert [name for name, body in accounts if '"disabled":true' in body] == ["vendor"]


async def test_a_batch_from_a_later_release_stops_the_site_by_name(open_stream, start):
    data = zlib.compress(msgspec.msgpack.encode([1, [["future.1"]], 0, 1]))
    record = Record(site="new", term="t", lease_seconds=30, stamp=1, data=data, parts=1)
    await (await open_stream()).append(record, 0)
    with pytest.raises(GatewayError, match="upgrade rtrs-gateway"):
        await start("old")


@pytest.mark.process
async def test_a_stream_that_lacks_its_third_node_waits_and_names_the_cure(
    tmp_path, new_site, stack
):
    nats = Nats(tmp_path / "nats")
    two = nats.nodes[:2]
    for node in two:
        node.start()
        stack.callback(node.kill)
    await until(lambda: any(node.followers() for node in two))
    settings = new_site.settings(nats.settings([node.address for node in two])).cluster
    link = Link(settings, new_site.folder, "rtrs.test.standbys", asyncio.Queue().put)
    stack.push_async_callback(link.close)
    causes = [""]
    async with asyncio.timeout(30):
        while "restart them all" not in causes[-1]:
            with pytest.raises(Unreachable) as caught:
                await Stream(link, settings).create()
            causes.append(str(caught.value))
    assert "no suitable peers" in causes[-1]
