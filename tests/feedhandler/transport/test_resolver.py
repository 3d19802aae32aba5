"""`Nameserver` against a real DNS server, and failover through it."""

import socket

import pytest

from feedhandler import Feed, Received, State, StateChanged, Trade
from feedhandler.transport import resolver
from feedhandler.transport.resolver import Nameserver
from tests.feedhandler.dns_server import Zone
from tests.feedhandler.loops import on_both_loops
from tests.feedhandler.recovery.model import Site
from tests.feedhandler.server import PASSWORD, mute, refusing, serving

NOT_ACTIVE = b"1=X,3=095325,500=DATA CENTER NOT ACTIVE"


@pytest.fixture
def zone():
    zone = Zone("feed.test. 0 A 127.0.0.1")
    yield zone
    zone.stop()


@on_both_loops
async def test_every_address_of_both_families(zone):
    zone.text = "feed.test. 5 AAAA ::1\nfeed.test. 5 A 127.0.0.2\nfeed.test. 5 A 127.0.0.3"
    *first, last = await Nameserver(zone.address)("feed.test", 7001)
    assert (sorted(first), last) == (["127.0.0.2", "127.0.0.3"], "::1")


@pytest.mark.parametrize("follows_aliases", [True, False])
@pytest.mark.parametrize("ttls", [(5, 60, 60), (60, 5, 60), (60, 60, 5)])
@pytest.mark.trio
async def test_an_answer_lasts_for_the_shortest_ttl_of_its_chain(zone, ttls, follows_aliases):
    text = "feed.test. {} CNAME a.test.\na.test. {} CNAME b.test.\nb.test. {} A 127.0.0.2"
    zone.text, zone.follows_aliases = text.format(*ttls), follows_aliases
    now = 100
    resolve = Nameserver(zone.address, clock=lambda: now)
    assert await resolve("feed.test", 7001) == ["127.0.0.2"]
    zone.text = zone.text.replace("127.0.0.2", "127.0.0.3")
    now = 104.9
    assert await resolve("feed.test", 7001) == ["127.0.0.2"]
    now = 105
    assert await resolve("feed.test", 7001) == ["127.0.0.3"]


@pytest.mark.trio
async def test_neither_a_ttl_of_zero_nor_a_failure_is_kept(zone):
    resolve = Nameserver(zone.address, clock=lambda: 100)
    assert await resolve("feed.test", 7001) == ["127.0.0.1"]
    zone.text = ""
    with pytest.raises(socket.gaierror, match="does not know the name"):
        await resolve("feed.test", 7001)
    zone.text = "feed.test. 0 A 127.0.0.2"
    assert await resolve("feed.test", 7001) == ["127.0.0.2"]


@on_both_loops
async def test_a_truncated_answer_is_asked_again_over_tcp(zone):
    zone.truncates = True
    assert await Nameserver(zone.address)("feed.test", 7001) == ["127.0.0.1"]
    assert zone.questions[:2] == [("feed.test.", "A", "udp"), ("feed.test.", "A", "tcp")]


@on_both_loops
async def test_a_server_that_ignores_ipv6_still_serves(zone, monkeypatch):
    monkeypatch.setattr(resolver, "SECOND_FAMILY_SECONDS", 0.02)
    zone.ignores = {"AAAA"}
    assert await Nameserver(zone.address)("feed.test", 7001) == ["127.0.0.1"]


@on_both_loops
async def test_a_silent_server_is_named(zone, monkeypatch):
    monkeypatch.setattr(resolver, "TRY_SECONDS", 0.01)
    zone.ignores = {"A", "AAAA"}
    with pytest.raises(socket.gaierror, match=f"{zone.address} did not answer in time"):
        await Nameserver(zone.address)("feed.test", 7001)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("feed.test. 5 CNAME a.test.\na.test. 5 CNAME feed.test.", "without an end"),
        ('feed.test. 5 TXT "x"', "has no address"),
    ],
)
@pytest.mark.trio
async def test_a_name_that_leads_nowhere(zone, text, complaint):
    zone.text, zone.follows_aliases = text, False
    with pytest.raises(socket.gaierror, match=complaint):
        await Nameserver(zone.address)("feed.test", 7001)


@pytest.mark.trio
async def test_an_address_needs_no_lookup(zone):
    assert await Nameserver(zone.address)("127.0.0.9", 7001) == ["127.0.0.9"]
    assert zone.questions == []


def test_how_a_nameserver_is_written():
    written = [str(Nameserver(text)) for text in ("127.0.0.1", "::1", "[::1]:5353")]
    assert written == ["127.0.0.1:53", "[::1]:53", "[::1]:5353"]
    for text in ("", "localhost:53", "127.0.0.1:0", "127.0.0.1:65536", "127.0.0.1:"):
        with pytest.raises(ValueError, match="an IP address and a port"):
            Nameserver(text)


async def follow(zone, server, ca, **options):
    """Return the day's trades by number, and why each attempt ended."""
    options |= {"resolver": Nameserver(zone.address), "retry_seconds": 0.02, "until_close": True}
    feed = Feed("feed.test", server.port, user="vendor", password=PASSWORD, ca=ca, **options)
    async with feed:
        events = [event async for event in feed.events()]
    messages = [event.message for event in events if isinstance(event, Received)]
    changes = [event for event in events if isinstance(event, StateChanged)]
    return (
        [message.sequence for message in messages if isinstance(message, Trade)],
        [change.detail for change in changes if change.state is State.DISCONNECTED],
    )


@pytest.mark.parametrize(
    ("old_site", "options"),
    [(refusing(NOT_ACTIVE), {}), (mute, {"silence_seconds": 0.5})],
    ids=["not active", "silent"],
)
@on_both_loops
async def test_dns_moves_while_the_old_site_still_takes_calls(zone, serve, ca, old_site, options):
    def failing_over(peer):
        zone.text = "feed.test. 0 A 127.0.0.3"
        old_site(peer)

    zone.text = "feed.test. 0 A 127.0.0.2"
    old = serve(failing_over, old_site, address="127.0.0.2")
    serve(serving(Site(3)), address="127.0.0.3", port=old.port)
    trades, failures = await follow(zone, old, ca, **options)
    assert (trades, len(old.logins)) == ([1, 2, 3], 1)
    assert failures[0].startswith("127.0.0.2:")


@on_both_loops
async def test_each_of_three_failed_lookups_is_reported(zone, serve, ca):
    zone.failures_left = 3
    trades, failures = await follow(zone, serve(serving(Site(2))), ca)
    assert trades == [1, 2]
    assert ["cannot resolve feed.test" in why and "servfail" in why for why in failures] == [
        True
    ] * 3


@on_both_loops
async def test_the_second_address_is_tried_when_the_first_hangs_up(zone, serve, ca):
    called = []

    def whichever_is_first_hangs_up(peer):
        called.append(peer.connection.getsockname()[0])
        if peer.connection.getsockname()[0] == called[0]:
            peer.read_login()
        else:
            serving(Site(2))(peer)

    zone.text = "feed.test. 60 A 127.0.0.2\nfeed.test. 60 A 127.0.0.3"
    one = serve(whichever_is_first_hangs_up, address="127.0.0.2")
    serve(whichever_is_first_hangs_up, address="127.0.0.3", port=one.port)
    trades, failures = await follow(zone, one, ca)
    assert (trades, sorted(called), len(failures)) == ([1, 2], ["127.0.0.2", "127.0.0.3"], 1)
