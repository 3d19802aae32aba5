"""`BlockingFeed` over real TLS sockets."""

import inspect
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import pytest

from feedhandler import BlockingFeed, Close, Feed, LoginError, Position, Received, State
from feedhandler.blocking import READ_AHEAD_EVENTS
from tests.feedhandler.recovery.model import MONDAY, Site
from tests.feedhandler.server import PASSWORD, PATIENCE_SECONDS, refusing, serving, stalling
from tests.support.sites import wait_for


@pytest.fixture
def feed_for(ca):
    def make(server, **options):
        defaults = {"password": PASSWORD, "ca": ca, "retry_seconds": 0.02, "until_close": True}
        return BlockingFeed("127.0.0.1", server.port, user="vendor", **defaults | options)

    yield make
    assert "feedhandler" not in [thread.name for thread in threading.enumerate()]


def test_it_has_the_arguments_and_typed_properties_of_a_feed():
    def properties(kind):
        members = inspect.getmembers(kind, lambda member: isinstance(member, property))
        return {name: member.fget.__annotations__ for name, member in members if name[0] != "_"}

    assert inspect.signature(BlockingFeed) == inspect.signature(Feed)
    assert properties(BlockingFeed) == properties(Feed)


def test_reading_ahead_is_bounded_and_the_position_is_the_callers(serve, feed_for):
    count = 3 * READ_AHEAD_EVENTS
    with feed_for(serve(serving(Site(count)))) as feed:
        assert [trade.sequence for trade in islice(feed, 3)] == [1, 2, 3]
        wait_for(lambda: feed._room is not None, "the read-ahead to fill")
        assert len(feed._ahead) <= READ_AHEAD_EVENTS
        assert (feed.position, feed.state) == (Position(MONDAY, 4), State.CATCHING_UP)
        assert [trade.sequence for trade in feed] == list(range(4, count + 1))
        assert feed.position == Position(MONDAY, count + 1, closed=True)
        assert list(feed) == []


def test_closing_keeps_the_position_of_the_last_thing_read(serve, feed_for):
    site = Site(50)
    server = serve(serving(site), serving(site))
    with feed_for(server) as feed:
        next(feed)
        wait_for(lambda: feed._ending, "the whole day to be read ahead")
        assert feed.lag.messages >= 49
    assert (feed.state, list(feed)) == (State.DISCONNECTED, [])
    with feed_for(server, start=feed.position) as feed:
        assert [trade.sequence for trade in feed] == list(range(2, 51))


def test_events_are_the_same_stream(serve, feed_for):
    site = Site(3)
    with feed_for(serve(serving(site))) as feed:
        assert next(feed).sequence == 1
        *trades, close = [event for event in feed.events() if isinstance(event, Received)]
    assert [event.line for event in trades] == site.log[1:]
    assert isinstance(close.message, Close)


def test_a_failure_comes_after_what_preceded_it_and_stays(serve, feed_for):
    def two_trades(peer):
        site = Site(2)
        peer.login(site)
        peer.catch_up(site)

    server = serve(two_trades, refusing(b"1=E,3=073000,500=AUTHENTICATION FAILED"))
    with feed_for(server) as feed:
        wait_for(lambda: feed._ending, "the failure")
        assert [trade.sequence for trade in islice(feed, 2)] == [1, 2]
        for _ in range(2):
            with pytest.raises(LoginError):
                next(feed)


def test_another_thread_may_close_but_not_read(serve, feed_for):
    with ThreadPoolExecutor() as pool, feed_for(serve(stalling)) as feed:
        next(feed)
        reader = pool.submit(list, feed)
        wait_for(lambda: feed._reading, "the reader")
        with pytest.raises(RuntimeError, match="Another thread"):
            next(feed)
        feed.close()
        assert reader.result(PATIENCE_SECONDS) == []


def test_ctrl_c_interrupts_a_wait_and_loses_nothing(serve, feed_for):
    interrupted = threading.Event()

    def interrupt_then_publish(site):
        wait_for(lambda: feed._reading and feed.position == Position(MONDAY, 2), "the wait")
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        interrupted.wait(PATIENCE_SECONDS)
        return [*site.publish(2), site.close()]

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    feed = feed_for(serve(serving(Site(1), interrupt_then_publish)))
    sequences = []
    try:
        with feed:
            with pytest.raises(KeyboardInterrupt):
                for trade in feed:
                    sequences.append(trade.sequence)
            interrupted.set()
            sequences += [trade.sequence for trade in feed]
    finally:
        signal.signal(signal.SIGINT, previous)
    assert sequences == [1, 2, 3]


def test_it_is_read_inside_with_and_entered_once(serve, feed_for):
    feed = feed_for(serve())
    with pytest.raises(RuntimeError, match="inside `with`"):
        next(feed)
    feed.close()
    with feed, pytest.raises(RuntimeError, match="entered once"):
        feed.__enter__()
