"""Subscribers that do not keep up."""

from itertools import groupby

import pytest

from protocol.feed.web import GET_NEXT_PATHS
from tests.support.clients import QueueClient, Wire, sequences, subscriber
from tests.support.participants import Participant
from tests.support.sites import ACCOUNTS, gateway_command, wait_for

TRADES = 500
FLOOD = [f"1=S,300=1,301={TRADES}"] * 120  # 13 MB of answers: more than a socket holds


def busy_day(gateway):
    dealer = Participant(gateway)
    queue = dealer.connect()
    queue.put(*dealer.reports(range(TRADES)))
    return dealer, queue


def stop_reading(gateway):
    client = subscriber(gateway, receive_bytes=65536).send(*FLOOD)
    assert client.line().endswith("BEGIN SNAPSHOT")
    return client


@pytest.mark.parametrize("cut", [False, True], ids=["resumes", "is cut off"])
def test_one_of_twenty_stops_reading_and_the_others_do_not_notice(serve, cut):
    gateway = serve("feed.connections_per_user=20", *["limits.stalled_seconds=0.4"] * cut)
    dealer, queue = busy_day(gateway)
    others = [subscriber(gateway) for _ in range(19)]
    stopped = stop_reading(gateway)
    live = list(range(TRADES + 1, TRADES + 41))
    for number in live:
        queue.put(dealer.report(number))
        assert sequences(other.line() for other in others) == [number] * 19

    if cut:
        (refusal,) = wait_for(lambda: gateway.events("refused"), "the subscriber to be cut off")
        assert (refusal["reason"], refusal["user"]) == ("stalled", "vendor")
        assert refusal["unacknowledged_bytes"] < 300_000  # the kernel could have taken 4 MB
        assert gateway.refusals("stalled") == 1
        assert gateway.metric("rtrs_subscribers") == 19
        return

    # Live messages pause for each snapshot, and come between snapshots with none lost.
    first = stopped.lines(TRADES + 1)
    inside, between = [], []
    lines = iter(stopped.lines((len(FLOOD) - 1) * (TRADES + 2) + len(live)))
    for line in lines:
        if line.endswith("BEGIN SNAPSHOT"):
            inside.append([next(lines) for _ in range(TRADES)])
            assert "END SNAPSHOT" in next(lines)
        else:
            between.append(line)
    assert sequences(first) == list(range(1, TRADES + 1))
    assert [snapshot for snapshot, _ in groupby(inside)] == [first[:-1]]
    assert sequences(between) == live


def lag(gateway):
    return gateway.metric("rtrs_subscriber_lag_lines", user="vendor")


def test_lines_that_the_kernel_still_holds_count_as_lag(serve):
    gateway = serve()
    stopped = subscriber(gateway, receive_bytes=4096)  # room for about 30 lines
    dealer = Participant(gateway)
    dealer.connect().put(*dealer.reports(range(1500)))
    wait_for(lambda: 1400 < lag(gateway) <= 1500, "the lag to show")
    assert "1,000 lines behind: 1" in gateway_command("status", gateway.site.folder).stdout
    stopped.lines(1000)
    assert 300 < lag(gateway) <= 520
    assert sequences(stopped.lines(500))[-1] == 1500
    wait_for(lambda: lag(gateway) == 0, "the lag to go")


@pytest.mark.parametrize("port", ["feed", "queue", "web"])
def test_a_peer_that_stops_is_cut_though_the_kernel_takes_all_that_is_written(serve, port):
    gateway = serve("limits.stalled_seconds=1")
    dealer = Participant(gateway)
    dealer.connect().put(*dealer.reports(range(60)))
    if port == "feed":
        subscriber(gateway, receive_bytes=2048).send("1=S,300=1,301=60")
    elif port == "queue":
        client = QueueClient(gateway, receive_bytes=2048)
        client.log_in(dealer.name, dealer.password)
        client.subscribe()
    else:
        head = f"GET {GET_NEXT_PATHS[0]}?beginSequence=0 HTTP/1.1\r\nHost: localhost\r\n"
        head += f"credentials: vendor,{ACCOUNTS['vendor'][1]}\r\n\r\n"
        Wire(gateway, "web", receive_bytes=2048).write(head.encode())
    (refusal,) = wait_for(lambda: gateway.events("refused"), "the peer to be cut off")
    assert refusal["reason"] == "stalled"
    assert 5000 < refusal["unacknowledged_bytes"] < 64_000


def test_a_peer_that_is_idle_or_slow_is_not_cut(serve):
    gateway = serve("limits.stalled_seconds=1")
    _, idle = busy_day(gateway)
    slow = subscriber(gateway, receive_bytes=2048).send(*FLOOD)
    subscriber(gateway, "other", receive_bytes=2048).send(*FLOOD)  # its cut marks the limit
    wait_for(lambda: slow.lines(20) and gateway.events("refused"), "the other to be cut off")
    idle.ping()
    assert [one["user"] for one in gateway.events("refused")] == ["other"]
    assert gateway.metric("rtrs_subscribers") == 1
