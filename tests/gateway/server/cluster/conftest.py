import asyncio
from contextlib import AsyncExitStack
from datetime import datetime
from functools import partial
from itertools import count

import pytest
import pytest_asyncio

from gateway.base.clock import RealClock
from gateway.server.cluster.link import Link
from gateway.server.cluster.member import Member
from gateway.server.cluster.stream import Stream
from gateway.server.modes import Simulation
from gateway.server.service import run_gateway
from tests.support.nats import Nats
from tests.support.sites import copy_site

FREE_PORTS = ("feed.port=0", "queue.port=0", "web.port=0")
_streams = count(1)


@pytest.fixture(scope="package")
def nats(tmp_path_factory):
    """One node, which tests share by having a stream each."""
    with Nats(tmp_path_factory.mktemp("nats"), count=1) as server:
        yield server


@pytest.fixture
def clustered(nats):
    """The settings of a site in a cluster of this test's own."""
    return [*nats.settings(), f"cluster.stream=S{next(_streams)}", "cluster.lease_seconds=30"]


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
def start(stack, model_site, tmp_path, clustered, monkeypatch):
    async def start(name, *more, host_time=None):
        """With `host_time`, the site runs on the real clock, and that is what its host says."""
        site = copy_site(model_site, tmp_path / name)
        settings = site.settings([*FREE_PORTS, *clustered, f"cluster.name={name}", *more])
        mode = Member(None if host_time else Simulation(datetime(2026, 3, 2, 9, 30), 0))
        monkeypatch.setattr(
            "gateway.server.modes.RealClock", partial(RealClock, host_time=host_time)
        )
        return await stack.enter_async_context(run_gateway(site, settings, mode))

    return start
