"""The recovery machine over the web API alone."""

import pytest

from feedhandler.recovery.events import Diverged, Position
from feedhandler.recovery.requests import GetNext, Refusal
from tests.feedhandler.recovery.model import FRIDAY, MONDAY, TUESDAY, Site, Subscriber


def poller(site, start="start", **options):
    return Subscriber(start, web=True, polling=True, **options).poll(site)


def run(client, seconds):
    for _ in range(seconds):
        client.now += 1
        client.follow_plans()
    return client


def polls(client):
    return sum(isinstance(request, GetNext) for request in client.web_requests)


@pytest.mark.parametrize("batch_size", [1, 2, 500])
def test_a_day_at_any_batch_size(batch_size):
    site = Site(4)
    site.batch_size = batch_size
    client = run(poller(site), 60)
    assert client.states[-1] == "live" or batch_size == 1
    site.publish(2)
    site.close()
    assert run(client, 60).stream == ["Open", 1, 2, 3, 4, 5, 6, "Close"]
    assert client.states[-1] == "day closed"


def test_the_states_in_order():
    site = Site(3)
    site.batch_size = 3
    client = run(poller(site), 10)
    site.web_failure = Refusal(430, "not active")
    run(client, 10)
    site.web_failure = None
    site.close()
    assert run(client, 60).states == [
        "connecting", "catching up", "live", "disconnected", "connecting", "day closed",
    ]  # fmt: skip


def test_it_keeps_to_the_stated_interval_and_slows_after_close():
    site = Site(1)
    site.interval_seconds = 10
    client = run(poller(site), 100)
    assert polls(client) == 11
    site.close()
    assert polls(run(client, 310)) == 11 + 11


@pytest.mark.parametrize("trades", [0, 1, 3, 4, 9])
@pytest.mark.parametrize("batch_size", [1, 500])
def test_a_new_day_is_noticed_below_or_above_the_old_number(trades, batch_size):
    site = Site(3)
    site.batch_size = batch_size
    client = run(poller(site), 60)
    site.publish()
    site.open(TUESDAY)
    site.publish(trades)
    site.close()
    assert run(client, 300).stream == [
        "Open", 1, 2, 3, 4, "Close", "Open", *range(1, trades + 1), "Close",
    ]  # fmt: skip


@pytest.mark.parametrize(("trades", "redelivered"), [(6, [3, 4, 5, 6]), (3, [3]), (2, [])])
def test_a_diverged_source_is_delivered_from_the_first_difference(trades, redelivered):
    client = poller(Site(5))
    other = Site(2)
    other.batch_size = 2
    other.publish(trades - 2, price="99.000")
    other.close()
    stream = run(client.poll(other), 120).stream
    assert stream == ["Open", 1, 2, 3, 4, 5, Diverged(MONDAY, 3), *redelivered, "Close"]


@pytest.mark.parametrize("behind", [Site(30), Site(90, FRIDAY), Site(0)])
def test_a_site_that_is_behind_repeats_nothing(behind):
    client = poller(Site(80))
    run(client.poll(behind), 60)
    assert run(client.poll(Site(85)), 60).stream == ["Open", *range(1, 86)]


@pytest.mark.parametrize("batch_size", [1, 2, 500])
@pytest.mark.parametrize("number", [1, 2, 3])
def test_an_undecodable_record_uses_up_its_number(number, batch_size):
    site = Site(3)
    site.batch_size = batch_size
    site.log[number - 1] = b"junk"
    site.close()
    stream = run(poller(site), 200).stream
    bad = stream[number]
    assert (bad.day, bad.sequence, bad.line) == (MONDAY, number, b"junk")
    assert stream == ["Open", *(bad if n == number else n for n in (1, 2, 3)), "Close"]


@pytest.mark.parametrize("trades", [0, 3, 700])
def test_now_and_a_position(trades):
    site = Site(trades)
    clients = [run(poller(site, start), 60) for start in ("now", Position(MONDAY, trades + 1))]
    site.publish(2)
    for client in clients:
        assert run(client, 20).stream == ["Open"] * (not trades) + [trades + 1, trades + 2]
