"""`Feed` over real TLS sockets, under trio and asyncio."""

import asyncio
import signal
import socket
import threading
import traceback
from decimal import Decimal
from itertools import pairwise

import anyio
import pytest
import trio
import trio.testing
import trustme

import feedhandler
from feedhandler import (
    CertificateError,
    Feed,
    Gap,
    GapError,
    LoginError,
    Position,
    Received,
    State,
    StateChanged,
)
from feedhandler.recovery.machine import NO_WEB
from feedhandler.transport.connection import SHUTDOWN_SECONDS
from tests.feedhandler.loops import on_both_loops
from tests.feedhandler.recovery.model import FRIDAY, MONDAY, OPEN, Site, brief, trade_line
from tests.feedhandler.server import PASSWORD, PATIENCE_SECONDS, mute, refusing, serving, stalling

NOT_ACTIVE = b"1=X,3=095325,500=DATA CENTER NOT ACTIVE"


@pytest.fixture
def feed_for(ca):
    def make(server, host="127.0.0.1", **options):
        defaults = {"password": PASSWORD, "ca": ca, "retry_seconds": 0.02, "until_close": True}
        return Feed(host, server.port, user="vendor", **defaults | options)

    return make


async def sequences(feed):
    async with feed:
        return [trade.sequence async for trade in feed]


async def stream_and_failures(feed):
    async with feed:
        events = [event async for event in feed.events()]
    changes = [event for event in events if isinstance(event, StateChanged)]
    return (
        [brief(event) for event in events if not isinstance(event, StateChanged)],
        [change.detail for change in changes if change.state is State.DISCONNECTED],
    )


def answers(*results):
    """A resolver that gives each result in turn."""
    remaining = list(results)

    async def resolve(host, port):
        result = remaining.pop(0)
        if isinstance(result, Exception):
            raise result
        return result

    return resolve


@on_both_loops
async def test_a_day_with_a_gap(serve, feed_for):
    site = Site()
    server = serve(serving(site, lambda site: [OPEN, *site.publish(3)[::2], site.close()]))
    async with feed_for(server, "localhost") as feed:
        events = [event async for event in feed.events()]
    assert [str(e) if isinstance(e, StateChanged) else brief(e) for e in events] == [
        "connecting", "catching up", "live", "Open", 1, "filling a gap: 2 to 2", 2, 3, "Close",
    ]  # fmt: skip
    received = [event for event in events if isinstance(event, Received)]
    assert [event.line for event in received] == [OPEN, *site.log, site.close()]
    assert received[1].message.price == Decimal("101.250")
    assert feed.position == Position(MONDAY, 4, closed=True)


@on_both_loops
async def test_a_cut_inside_a_line_never_delivers_the_part(serve, feed_for):
    site = Site(3)
    site.log[1] += b",27=Y"

    def cut(peer):
        peer.login(site)
        begin, one, two, *_ = site.snapshot(*peer.read_request())
        peer.send(begin, one)
        peer.connection.sendall(two.removesuffix(b",27=Y"))

    async with feed_for(serve(cut, serving(site))) as feed:
        trades = [(trade.sequence, trade.ats) async for trade in feed]
    assert trades == [(1, False), (2, True), (3, False)]


@on_both_loops
async def test_each_attempt_resolves_again_and_reports_its_failure(serve, feed_for):
    old = serve(refusing(NOT_ACTIVE))
    serve(serving(Site(2)), address="127.0.0.2", port=old.port)
    failure = socket.gaierror(socket.EAI_AGAIN, "Temporary failure")
    resolver = answers(failure, failure, failure, ["127.0.0.1"], ["127.0.0.2"])
    stream, failures = await stream_and_failures(feed_for(old, "feed.test", resolver=resolver))
    assert stream == [1, 2, "Close"]
    assert (
        failures[:3] == ["cannot resolve feed.test: temporary failure; trying again in 0.02 s"] * 3
    )
    assert "DATA CENTER NOT ACTIVE" in failures[3]


@on_both_loops
async def test_every_address_is_tried(serve, feed_for):
    first = serve(lambda peer: peer.read_login())
    second = serve(serving(Site(1)), address="127.0.0.2", port=first.port)
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.3", first.port))
        resolver = answers(*[["127.0.0.3", "127.0.0.1", "127.0.0.2"]] * 2)
        feed = feed_for(first, "feed.test", resolver=resolver)
        assert await sequences(feed) == [1]
    assert (len(first.logins), len(second.logins)) == (1, 1)


@pytest.mark.trio
async def test_attempts_are_thirty_seconds_apart_by_default(autojump_clock):
    times = []

    async def resolve(host, port):
        times.append(trio.current_time())
        return []

    with trio.move_on_after(100):
        await sequences(Feed("feed.test", 7001, user="vendor", password="p", resolver=resolve))
    assert [later - earlier for earlier, later in pairwise(times)] == [30, 30, 30]


@pytest.mark.parametrize(
    ("script", "reason"), [(mute, "the login had no answer"), (stalling, "nothing came")]
)
def test_a_link_that_swallows_bytes_is_left_at_the_silence_limit(script, reason, serve, feed_for):
    server = serve(script, serving(Site(2)))
    clock = trio.testing.MockClock()

    async def main():
        async with feed_for(server) as feed:
            events = []
            while feed.state is not State.DISCONNECTED or not events:
                # Time passes only once the server has fallen silent.
                if script is mute and feed.state is State.CONNECTING:
                    async with trio.open_nursery() as nursery:
                        nursery.start_soon(jump_after_login)
                        events.append(await anext(feed.events()))
                    continue
                if feed.state is State.LIVE:
                    clock.autojump_threshold = 0
                events.append(await anext(feed.events()))
            clock.autojump_threshold = float("inf")
            assert trio.current_time() == 120
            assert reason in events[-1].detail
            clock.jump(1)
            return [trade.sequence async for trade in feed]

    async def jump_after_login():
        await trio.to_thread.run_sync(server.login_read.wait, PATIENCE_SECONDS)
        clock.autojump_threshold = 0

    assert trio.run(main, clock=clock) == ([1, 2] if script is mute else [2])


def test_a_slow_consumer_holds_the_server_back_and_is_not_taken_for_silence(serve, feed_for):
    site = Site(1)
    blocked = threading.Event()

    def flood(peer):
        peer.login(site)
        peer.catch_up(site)
        peer.send(*site.publish(2))
        peer.connection.settimeout(0.1)
        try:
            for _ in range(2000):  # 300 MB, if the client would take it
                peer.send(*[trade_line(1)] * 1000)
        except TimeoutError:
            blocked.set()

    clock = trio.testing.MockClock()

    async def main():
        seen = []
        async with feed_for(serve(flood)) as feed:
            async for event in feed.events():
                clock.jump(1000)
                seen.append(brief(event))
                if feed.position == Position(MONDAY, 4):
                    assert await trio.to_thread.run_sync(blocked.wait, PATIENCE_SECONDS)
                    break
        return seen

    seen = trio.run(main, clock=clock)
    assert [str(item) for item in seen] == ["connecting", "catching up", "1", "live", "2", "3"]


@on_both_loops
async def test_leaving_the_loop_loses_nothing_and_leaving_the_block_disconnects(serve, feed_for):
    server = serve(serving(Site(4)))
    async with feed_for(server) as feed:
        async for _ in feed:
            break
        assert feed.position == Position(MONDAY, 2)
        with anyio.CancelScope() as scope:
            scope.cancel()
            await anext(feed)
        assert scope.cancelled_caught
        assert (await anext(feed)).sequence == 2
    assert await anyio.to_thread.run_sync(server.script_ended.wait, PATIENCE_SECONDS)
    assert [trade async for trade in feed] == []


def test_asyncio_cancellation_at_any_await_loses_nothing(serve, feed_for):
    site = Site(300)
    site.batch_size = 20

    def patient(peer):
        peer.login(site)
        peer.answer_until_gone(site)

    async def main():
        async with feed_for(serve(*[patient] * 400), retry_seconds=0.001) as feed:
            got = [(await anext(feed)).sequence]
            turns = cancelled = 0
            while len(got) < 300:
                read = asyncio.ensure_future(anext(feed))
                turns = (turns + 1) % 7
                for _ in range(turns):
                    await asyncio.sleep(0)
                if feed.state is State.CATCHING_UP:
                    read.cancel()
                try:
                    got.append((await read).sequence)
                except asyncio.CancelledError:
                    cancelled += 1
            return got, cancelled

    got, cancelled = asyncio.run(main())
    assert got == list(range(1, 301))
    assert cancelled > 30


@pytest.mark.trio
async def test_exit_is_bounded_when_the_peer_never_ends_the_shutdown(serve, feed_for, mock_clock):
    with pytest.raises(KeyError):  # plain, and not in a group
        async with feed_for(serve(stalling)) as feed:
            async for _ in feed.events():
                if feed.state is State.LIVE:
                    mock_clock.autojump_threshold = 0
                    raise KeyError
    assert trio.current_time() == SHUTDOWN_SECONDS


def test_ctrl_c_while_connecting_is_not_wrapped_in_a_group():
    async def interrupt():
        await trio.testing.wait_all_tasks_blocked()
        signal.raise_signal(signal.SIGINT)

    async def resolve(host, port):
        trio.lowlevel.spawn_system_task(interrupt)
        return ["127.0.0.1"]

    # A listener with a full backlog leaves the next caller waiting.
    with socket.create_server(("127.0.0.1", 0), backlog=0) as listener:
        address = listener.getsockname()
        feed = Feed(*address, user="vendor", password=PASSWORD, resolver=resolve)
        with socket.create_connection(address), pytest.raises(KeyboardInterrupt):
            trio.run(sequences, feed)


@on_both_loops
async def test_closing_from_another_task_ends_the_loop(serve, feed_for):
    got = []

    async def read():
        got.extend([trade.sequence async for trade in feed])

    async with feed_for(serve(serving(Site(1), lambda site: []))) as feed:
        while feed.state is not State.LIVE:
            await anext(feed.events())
        async with anyio.create_task_group() as group:
            group.start_soon(read)
            await anyio.wait_all_tasks_blocked()
            with pytest.raises(RuntimeError, match="Another task"):
                await anext(feed)
            await feed.aclose()
    assert (got, feed.state) == ([], State.DISCONNECTED)


@on_both_loops
async def test_a_refused_password_is_fatal_and_never_shown(serve, feed_for, caplog):
    caplog.set_level("DEBUG")
    server = serve(serving(Site()))
    wrong = "hunter" + "2"
    feed = feed_for(server, password=wrong)
    with pytest.raises(LoginError, match="refused the login of vendor") as caught:
        await sequences(feed)
    shown = [caplog.text, repr(vars(feed)), *traceback.format_exception(caught.value)]
    assert wrong not in "".join(shown)
    assert len(server.logins) == 1


@on_both_loops
async def test_a_changed_password_is_tried(serve, feed_for):
    server = serve(serving(Site()), serving(Site(1)))
    assert await sequences(feed_for(server, password=iter(["old", PASSWORD]).__next__)) == [1]


@on_both_loops
async def test_refusals_that_time_can_cure_are_retried(serve, feed_for):
    lines = [
        b"1=E,3=073000,500=SYSTEM ERROR",
        b"1=E,3=073000,500=NOT AUTHENTICATED",
        b"1=E,3=073000,500=REQUEST FREQUENCY VIOLATION",
        b"1=E,3=073000,500=SOMETHING NEW",
        b"HTTP/1.1 400 Bad Request",
    ]
    server = serve(*map(refusing, lines), serving(Site(1)))
    stream, failures = await stream_and_failures(feed_for(server))
    assert (stream, len(failures)) == ([1, "Close"], 5)
    assert "SOMETHING NEW" in failures[3]
    assert "not an RTRS message" in failures[4]


@on_both_loops
async def test_no_login_goes_to_a_server_that_is_not_verified(serve, feed_for, tmp_path):
    trustme.CA().cert_pem.write_to_path(tmp_path / "other.pem")
    for server, options in (
        (serve(mute), {"ca": tmp_path / "other.pem"}),
        (serve(mute), {"ca": None}),
        (serve(mute, names=["elsewhere.test"]), {}),
    ):
        with pytest.raises(CertificateError, match=r"Cannot verify 127\.0\.0\.1"):
            await sequences(feed_for(server, **options))
        assert server.logins == []


@on_both_loops
async def test_a_gap_stops_the_feed_unless_it_is_accepted(serve, feed_for, caplog):
    server = serve(serving(Site(1), lambda site: []), serving(Site(1)))
    async with feed_for(server, start=Position(FRIDAY, 7)) as feed:
        for _ in range(2):
            with pytest.raises(GapError, match="2026-02-27 ended unseen") as caught:
                await anext(feed)
    assert caught.value.gap == Gap(FRIDAY, 7, None, NO_WEB)
    assert await sequences(feed_for(server, start=feed.position, accept_gaps=True)) == [1]
    assert "from 7 on are missing" in caplog.text


@on_both_loops
async def test_without_a_web_port_a_close_that_has_gone_by_is_a_gap(serve, feed_for):
    site = Site(2)
    site.close()

    def after_hours(peer):
        peer.login(site)
        while request := peer.read_request():
            peer.send(*site.snapshot(*request), site.heartbeat())

    feed = feed_for(serve(after_hours))
    with pytest.raises(GapError, match=r"2026-03-02 ended unseen.* from 3 on .*no web port"):
        await sequences(feed)
    assert feed.position == Position(MONDAY, 3)


@pytest.mark.parametrize(
    "wrong",
    [
        {"host": "localhost:port"},
        {"host": "east,,west"},
        {"proxy": "ftp://localhost:21"},
        {"cusips": []},
        {"host": ""},
        {"port": 0},
        {"start": "yesterday"},
        {"transport": "pigeon"},
        {"nameserver": "dns.example.com"},
        {"last_line": trade_line(1)},
        {"pace_seconds": -1, "web_port": 1},
        {"retry_seconds": 0},
        {"silence_seconds": float("nan")},
    ],
)
def test_a_wrong_argument_is_refused_at_once(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        Feed(**{"host": "localhost", "port": 7001, "user": "u", "password": "p"} | wrong)


def test_the_public_names():
    assert set(feedhandler.__all__) == {
        *("Feed", "Position", "State", "Trade", "TradeType", "TransactionType", "Open", "Close"),
        *("Event", "Received", "StateChanged", "Gap", "Diverged", "Undecodable", "Unchecked"),
        *("FeedHandlerError", "LoginError", "CertificateError", "GapError", "Lag"),
        *("BlockingFeed", "FileError", "read_file", "Mismatch"),
        *("Store", "StoreError", "Bar", "Change"),
    }
    assert all(hasattr(feedhandler, name) for name in feedhandler.__all__)
