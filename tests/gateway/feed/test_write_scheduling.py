"""The order of a subscriber's lines, where a test must choose the moment of each commit."""

import asyncio
from datetime import date
from itertools import count
from types import SimpleNamespace
from unittest.mock import AsyncMock, Mock

import pytest

from gateway.base.clock import SimulatedClock
from gateway.base.metrics import Metrics
from gateway.base.site_status import SiteStatus
from gateway.core.records import Day
from gateway.core.reference import Account, Role
from gateway.feed import fan_out
from gateway.feed.log import FeedLog
from gateway.feed.server import FeedServer
from gateway.net.context import PortContext
from gateway.net.listener import PreLoginSlot
from gateway.site.settings import Feed, Settings


def serving(log):
    logins = Mock(check=AsyncMock(return_value=Account("vendor", Role.SUBSCRIBER, "", 0)))
    site_status = SiteStatus()
    site_status.activate()
    settings = Settings(feed=Feed(login_interval_seconds=0))
    return FeedServer(
        log, PortContext(settings, Metrics(), logins, site_status, SimulatedClock(0, 0))
    )


async def logged_in(server):
    written = asyncio.Queue()
    subscriber = server.connect(PreLoginSlot("127.0.0.1", {}, asyncio.get_running_loop().time()))
    transport = Mock(write=written.put_nowait, is_closing=lambda: False, get_extra_info={}.get)
    subscriber.connection_made(transport)
    subscriber.data_received(b"1=L,200=vendor,201=secret\r\n")
    assert b"SUCCESSFUL" in await written.get()
    return subscriber, written


def publish(server, line):
    server.log.append(line)
    server.fan_out.lines_added()


async def taken(written):
    """Let the loop do all that is ready, and return the writes."""
    for _ in range(50):
        await asyncio.sleep(0)
    return [written.get_nowait() for _ in range(written.qsize())]


@pytest.fixture
def clock(monkeypatch):
    """`stop` holds the running loop's time at `now`, for the test to move."""
    clock = SimpleNamespace(now=1000.0)
    clock.stop = lambda: monkeypatch.setattr(asyncio.get_running_loop(), "time", lambda: clock.now)
    return clock


@pytest.mark.asyncio
async def test_a_snapshot_of_a_new_day_does_not_overtake_its_open():
    log = FeedLog(None, Day(date(2026, 3, 2), 1), 3, [b"Monday open\n", b"Monday 1\n"])
    server = serving(log)
    subscriber, written = await logged_in(server)

    subscriber.data_received(b"1=S,300=1,301=1\r\n")
    for line in (b"Monday close\n", b"Tuesday open\n", b"Tuesday 1\n"):
        log.append(line)
    log.day = Day(date(2026, 3, 3), 4)
    server.fan_out.lines_added()

    assert await written.get() == b"Monday close\nTuesday open\nTuesday 1\n"
    assert b"BEGIN SNAPSHOT" in await written.get()
    assert await written.get() == b"Tuesday 1\n"


@pytest.mark.asyncio
async def test_lines_that_follow_closely_go_out_together_and_a_lone_one_at_once(clock, monkeypatch):
    monkeypatch.setattr(fan_out, "_GATHER_SECONDS_A_SUBSCRIBER", 0.1)
    clock.stop()
    server = serving(FeedLog(None, Day(date(2026, 3, 2), 1), 2, [b"open\n"]))
    subscriber, written = await logged_in(server)
    publish(server, b"1\n")
    assert await taken(written) == [b"1\n"]
    for line in (b"2\n", b"3\n"):
        publish(server, line)
        assert await taken(written) == []
    clock.now += 0.11
    assert await taken(written) == [b"2\n3\n"]

    publish(server, b"4\n")
    server.finish()
    assert await taken(written) == [b"4\n"] and subscriber.closed


@pytest.mark.asyncio
async def test_snapshots_give_way_to_a_busy_feed_but_have_all_of_a_quiet_one(clock, monkeypatch):
    # Each slice seems to take 10 ms, so it earns a rest of 90.
    monkeypatch.setattr(fan_out, "thread_time", count(0, 0.01).__next__)
    clock.stop()
    server = serving(FeedLog(None, Day(date(2026, 3, 2), 1), 3, [b"open\n", b"1\n"]))
    (greedy, snapshots), (_, live) = await logged_in(server), await logged_in(server)
    three_requests = b"1=S,300=1,301=1\r\n" * 3

    async def answered():
        return sum(b"END SNAPSHOT" in data for data in await taken(snapshots))

    greedy.data_received(three_requests)
    assert await answered() == 3

    publish(server, b"2\n")
    greedy.data_received(three_requests)
    assert await answered() == 1
    clock.now += 0.08
    publish(server, b"3\n")
    assert await taken(live) == [b"2\n", b"3\n"] and await answered() == 0
    clock.now += 0.011
    assert await answered() == 1
    clock.now += 1
    assert await answered() == 1


@pytest.mark.asyncio
async def test_time_spent_waiting_for_a_core_does_not_shorten_a_round(clock, monkeypatch):
    monkeypatch.setattr(fan_out, "thread_time", lambda: 0)
    clock.stop()
    server = serving(FeedLog(None, Day(date(2026, 3, 2), 1), 2, [b"open\n"]))
    queues = [(await logged_in(server))[1] for _ in range(3)]
    monkeypatch.setattr(asyncio.get_running_loop(), "time", count(clock.now, 0.02).__next__)
    publish(server, b"1\n")
    assert await queues[0].get() == b"1\n"
    assert [written.qsize() for written in queues[1:]] == [1, 1]
