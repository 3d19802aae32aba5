"""The order of a subscriber's lines, where a test must choose the moment of each commit."""

import asyncio
from datetime import date
from unittest.mock import AsyncMock, Mock

import pytest

from gateway.access.listener import Ticket
from gateway.clock import SimulatedClock
from gateway.core.records import Day
from gateway.core.reference import Account, Role
from gateway.metrics import Metrics
from gateway.outbound.feed_log import FeedLog
from gateway.outbound.feed_server import FeedServer
from gateway.site.settings import Settings
from gateway.standing import Standing


@pytest.mark.asyncio
async def test_a_snapshot_of_a_new_day_does_not_overtake_its_open():
    log = FeedLog(None, Day(date(2026, 3, 2), 1), 3, [b"Monday open\n", b"Monday 1\n"])
    logins = Mock(check=AsyncMock(return_value=Account("vendor", Role.SUBSCRIBER, "", 0)))
    standing = Standing()
    standing.activate()
    server = FeedServer(log, logins, standing, SimulatedClock(0, 0), Settings(), Metrics())
    written = asyncio.Queue()
    subscriber = server.connect(Ticket("127.0.0.1", {}, asyncio.get_running_loop().time()))
    subscriber.connection_made(Mock(write=written.put_nowait, is_closing=lambda: False))
    subscriber.data_received(b"1=L,200=vendor,201=secret\r\n")
    assert b"SUCCESSFUL" in await written.get()

    subscriber.data_received(b"1=S,300=1,301=1\r\n")
    for line in (b"Monday close\n", b"Tuesday open\n", b"Tuesday 1\n"):
        log.append(line)
    log.day = Day(date(2026, 3, 3), 4)
    server.lines_added()

    assert await written.get() == b"Monday close\nTuesday open\nTuesday 1\n"
    assert b"BEGIN SNAPSHOT" in await written.get()
    assert await written.get() == b"Tuesday 1\n"
