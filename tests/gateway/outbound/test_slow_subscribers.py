"""Subscribers that do not keep up. They fill their sockets by asking for large snapshots."""

from itertools import groupby

import pytest

from tests.support.clients import sequences, subscriber
from tests.support.participants import Participant
from tests.support.sites import wait_for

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
