"""Subscribers and reply queues that nobody reads."""

import json

from msgspec.structs import replace

from gateway.ops.spools import stopped_state
from gateway.ops.status import clients
from gateway.ops.status.collect import of_stopped
from gateway.ops.status.report import SubscriberState, UnreadState
from gateway.site.settings import Limits
from tests.gateway.cli.conftest import run  # noqa: F401
from tests.support.clients import subscriber
from tests.support.participants import Participant
from tests.support.sites import wait_for

# ruff: noqa: F811


def test_a_queue_is_unread_from_its_last_taking_and_across_a_restart(serve, run):
    gateway = serve("rttm.unilateral_submitters=1563")
    dealer = Participant(gateway)

    def unread():
        return gateway.metric("rtrs_replies_unread_seconds", account=dealer.name)

    def warnings():
        return json.loads(run("status", gateway.site.folder, "--json"))["warnings"]

    dealer.connect().put(*dealer.reports(range(2)))
    gateway.move_clock("2026-03-02T09:34:00")
    dealer.connect().put(dealer.report(2))
    assert (unread(), warnings()) == (240, [])
    gateway.move_clock("2026-03-02T09:50:00")
    dealer.connect().put(dealer.report(3))
    gateway.kill()
    gateway.start()
    (warning,) = warnings()
    assert f"queue of {dealer.name} for 0:20:00" in warning and "waiting: 4. No client" in warning
    client = dealer.connect(subscribe=1)
    assert "acknowledges nothing" in warnings()[0]
    client.take(1)
    wait_for(lambda: dealer.waiting() == 3, "the acknowledgement")
    assert (unread(), warnings()) == (0, [])


def test_a_subscriber_that_stalls_is_named_until_it_comes_back(serve, run):
    gateway = serve("limits.stalled_seconds=2")

    def status():
        return json.loads(run("status", gateway.site.folder, "--json"))

    stopped, reading = subscriber(gateway, receive_bytes=2048), subscriber(gateway, "other")
    dealer = Participant(gateway)
    dealer.connect().put(*dealer.reports(range(60)))
    reading.lines(60)

    def stalled():
        return [one["user"] for one in status()["subscribers"] if one["stalled_seconds"]]

    wait_for(lambda: stalled() == ["vendor"], "the stall to show")
    (cut,) = wait_for(lambda: status()["subscribers_cut_off"], "the cut")
    assert cut["user"] == "vendor"
    assert "vendor at 127.0.0.1 stalled, was cut off" in run("status", gateway.site.folder)
    stopped.socket.close()
    subscriber(gateway)
    assert status()["subscribers_cut_off"] == []


def test_the_worst_are_named_with_their_age_and_the_rest_are_counted(model_site):
    site = replace(
        of_stopped(model_site, stopped_state),
        subscribers=[
            SubscriberState(user="stuck", address="::1", lag_lines=5000, stalled_seconds=75),
            SubscriberState(user="busy", address="::1", lag_lines=3, stalled_seconds=9),
        ],
        replies_waiting=dict.fromkeys("ABCDE", 1),
        replies_unread=[UnreadState(account=one, seconds=300, subscribed=False) for one in "ABCDE"],
    )
    stalled, *named, rest = clients.warnings(site, Limits())
    assert "stuck at ::1 is stalled: it has read nothing for 0:01:15, and is 5,000" in stalled
    assert len(named) == 3 and "5 reply queues" in rest
