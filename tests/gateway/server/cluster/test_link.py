"""A request to NATS always ends: a term's lease and a site's shutdown both depend on that."""

import asyncio

import pytest

from gateway.server.cluster.link import Link, Unreachable
from tests.support.nats import own_address
from tests.support.ports import free_ports

pytestmark = pytest.mark.asyncio

SUBJECT = "rtrs.test.standbys"


@pytest.fixture
def link(stack, new_site, clustered):
    async def ignore(message):
        pass

    def link(*settings):
        cluster = new_site.settings([*clustered, *settings]).cluster
        link = Link(cluster, new_site.folder, SUBJECT, ignore)
        stack.push_async_callback(link.close)
        return link

    return link


async def test_a_cancellation_is_never_lost_while_connecting(link, nats):
    host = own_address()
    down = nats.settings([(host, *free_ports(1, host))])
    for settings in (down, []):
        for turns in range(1, 30):
            asking = asyncio.create_task(link(*settings).request("$JS.API.STREAM.INFO.X", b"", 30))
            for _ in range(turns):
                await asyncio.sleep(0)
            if asking.cancel():
                await asyncio.wait([asking])
                assert asking.cancelled(), f"after {turns} turns"
            else:
                asking.exception()


async def test_a_request_waits_only_while_others_are_being_answered(link):
    """A stream's leader that has died says nothing, over a connection that stays healthy."""
    asker, silent = link(), link()
    for one in (asker, silent):
        await one.request("$JS.API.STREAM.INFO.X", b"", 30)
    unanswered = asyncio.create_task(asker.request(SUBJECT, b"", 1))
    until = asyncio.get_running_loop().time() + 1.1
    while asyncio.get_running_loop().time() < until:
        await asker.request("$JS.API.STREAM.INFO.X", b"", 30)
    assert not unanswered.done()
    with pytest.raises(Unreachable, match="no JetStream that answers"):
        await unanswered
