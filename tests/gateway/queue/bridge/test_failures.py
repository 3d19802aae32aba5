"""Real processes that die, refuse or hand over, with `rtrs-dealer` on the far side."""

import asyncio
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from gateway.base.errors import GatewayError
from gateway.dealer import Action, Login, follow_replies, submit
from gateway.dealer.links import connect
from gateway.dealer.spool_file import open_spool
from gateway.queue.bridge.broker import Broker
from gateway.site.settings import load_settings
from protocol.iso15022 import decode_mt509
from tests.gateway.dealer.samples import AT, STREET, codes, report, statuses
from tests.gateway.dealer.test_sending import count, rows
from tests.support.clients import answered, queue_client, sequences, subscriber
from tests.support.mosquitto import GATEWAY_PASSWORD
from tests.support.nats import Nats
from tests.support.reports import INSTRUCT, PASSWORD
from tests.support.sites import GatewayProcess, copy_site, gateway_command, wait_for

TRADES = 400


def login_to(broker):
    return Login(broker.host, broker.port, "1563", PASSWORD, broker.ca_file)


def wait_for_bridge(gateway):
    wait_for(lambda: gateway.metric("rtrs_bridge_connected"), "the bridge")


def test_nothing_is_lost_doubled_or_revived_when_the_gateway_and_the_broker_are_killed(
    serve, broker, tmp_path
):
    gateway, path = serve(*broker.settings("1563")), tmp_path / "reports.txt"
    steps = ({}, {"action": Action.MODIFY, "par": 5000}, {"action": Action.CANCEL, "par": 5000})
    reports = [report(xref=f"T{n}", **step) for n in range(TRADES) for step in steps]
    path.write_bytes(b"\r\n".join(one.wire() for one in reports))
    command = [sys.executable, "-m", "gateway.dealer", "submit", path, "--format", "json"]
    command += ["--host", broker.host, "--port", str(broker.port), "--user", "1563"]
    command += ["--ca", broker.ca_file, "--spool", tmp_path / "spool"]

    def decided():
        return count(gateway, "journal WHERE outcome != 'resend'")

    def kill_after(reached, victim, forget=False):
        wait_for(lambda: decided() >= reached, f"{reached} reports")
        victim.kill()
        assert decided() < len(reports), "the kill came too late"
        if forget:
            broker.forget()
        victim.start()

    environment = os.environ | {"RTRS_PASSWORD": PASSWORD}
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as dealer:
        try:
            kill_after(1, gateway)
            kill_after(decided() + 1, broker)
            kill_after(decided() + 1, broker, forget=True)
            output = dealer.communicate(timeout=60)[0]
        finally:
            dealer.kill()

    outcomes = [json.loads(line)["outcome"] for line in output.splitlines()]
    assert (dealer.returncode, outcomes) == (0, ["satisfactory"] * len(reports))
    assert rows(gateway, "SELECT cancelled FROM sides") == [(1,)] * TRADES
    assert decided() == len(reports)
    assert count(gateway, "feed_log") == 1 + len(reports)


def test_a_report_is_acknowledged_to_the_broker_only_after_its_commit(serve, broker):
    """No dealer sends again here, so only the broker can bring back what a kill interrupts."""
    gateway = serve(*broker.settings("1563"))
    wait_for_bridge(gateway)
    client = queue_client(broker)
    client.put(*(report(xref=f"T{n}").wire(PASSWORD) for n in range(600)))
    wait_for(lambda: count(gateway, "sides"), "the first commit")
    gateway.kill()
    gateway.start()
    wait_for(lambda: count(gateway, "sides") == 600, "the rest")
    assert count(gateway, "journal WHERE outcome != 'resend'") == 600


def test_the_dealer_believes_the_gateway_and_not_the_broker(serve, broker, tmp_path):
    login, spool = login_to(broker), tmp_path / "spool"
    faulty = report(xref="STREET", **STREET | {"contra_dealer": "NONE"})

    def send(*reports, seconds=30):
        options = {"timeout_seconds": seconds, "quiet_seconds": 0, "clock": lambda: AT}
        return asyncio.run(submit(reports, login, spool=spool, **options)).outcomes

    # No gateway has ever subscribed, so the broker acknowledges these and throws them away.
    assert statuses(send(report(), faulty, seconds=0.2)) == ["unanswered"] * 2

    gateway = serve(*broker.settings("1563"), clock="2026-03-02T21:30:00")
    wait_for_bridge(gateway)
    wait_for(lambda: statuses(send(seconds=0.3)) == ["pended"] * 2, "the receipts")

    # The dealer is away at Open. RTTM's accept reaches its spool, and the error dies in the broker.
    gateway.move_clock("2026-03-03T06:05:00")

    async def take_until_the_accept():
        async with connect(login) as link:
            payloads = []
            while not any(b"IPRC//PACK" in one for one in payloads):
                events = await link.events(1)
                payloads += [one.payload for one in events if hasattr(one, "payload")]
        with open_spool(spool, str(login)) as kept:
            kept.keep(one for one in payloads if b"IPRC//PACK" in one)

    asyncio.run(take_until_the_accept())
    wait_for(lambda: not gateway.metric("rtrs_replies_waiting", account="1563"), "consumption")
    broker.kill()
    broker.forget()
    broker.start()
    customer, street = codes(send())
    assert (customer, "Q44D" in street) == (["N913"], True)
    assert count(gateway, "sides") == 2

    # What the broker takes between two runs waits there for the next.
    queue_client(broker).put(INSTRUCT.replace(b"XREF0001", b"ELSEWHERE"))
    wait_for(lambda: count(gateway, "sides") == 3, "the report")
    wait_for(lambda: not gateway.metric("rtrs_replies_waiting", account="1563"), "consumption")

    async def follow():
        async for reply in follow_replies(login, spool=spool, idle_seconds=20):
            if b"ELSEWHERE" in reply:
                return decode_mt509(reply).related_reference
        return None

    assert asyncio.run(follow()) == "MSG0001"


def test_a_broker_that_is_down_or_refuses_us_is_told_of_and_stops_nothing_else(serve, broker):
    def logged(words):
        events = gateway.events("no link to the broker")
        return next((one for one in events if words in one["error"]), None)

    broker.password_file.write_text("mistyped")
    gateway = serve(*broker.settings("1563"))
    assert "bridge.password_file" in wait_for(lambda: logged("login was refused"), "it")["cure"]
    broker.kill()
    wait_for(lambda: logged("Connection refused"), "the log")
    assert (gateway.metric("rtrs_bridge_connected"), gateway.is_ready()) == (0, True)
    feed, direct = subscriber(gateway), queue_client(gateway, "SB01")
    direct.put(report(submitter="SB01").wire("s3cret-sb01"))
    assert sequences([feed.line()]) == [1]

    broker.password_file.write_text(GATEWAY_PASSWORD)
    broker.start()
    wait_for_bridge(gateway)
    gateway.close_sockets()
    assert gateway.stop() == 0


def test_a_handover_moves_the_bridge_with_its_session(model_site, broker, tmp_path):
    def site(name):
        settings = (*nats.settings(), f"cluster.name={name}", "cluster.lease_seconds=30")
        folder = copy_site(model_site, tmp_path / name)
        return GatewayProcess(folder, *settings, *broker.settings("1563"))

    reports = [report(xref=f"T{n}") for n in range(400)]
    with Nats(tmp_path / "nats", count=1) as nats, site("east") as east, site("west") as west:
        wait_for_bridge(east)
        wait_for(lambda: east.metric("rtrs_cluster_standbys") == 1, "west to be ready")
        assert (west.metric("rtrs_bridge_connected"), west.events("bridge connected")) == (0, [])
        client, sent = queue_client(broker, subscribe=1), 0
        with ThreadPoolExecutor(1) as operator:
            moving = operator.submit(gateway_command, "handover", east.site.folder)
            while not moving.done() and sent < len(reports) - 1:  # each is sent once only
                client.put(reports[sent].wire(PASSWORD))
                sent += 1
                wait([moving], 0.005)
        assert moving.result().returncode == 0
        client.put(*(one.wire(PASSWORD) for one in reports[sent:]))
        replies = {}
        while len(replies) < len(reports):
            replies |= dict.fromkeys(client.take())
        assert answered(replies) == [one.reference for one in reports]
        wait_for_bridge(west)
        assert (count(west, "sides"), east.metric("rtrs_bridge_connected")) == (len(reports), 0)
    assert east.faults() + west.faults() == []


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        (["bridge.accounts="], "go together"),
        (["bridge.host=mqtts://broker:8884"], "a name or address alone"),
        (["bridge.accounts=1563,+"], "names of accounts"),
        (["bridge.ca=missing.pem"], "Cannot read the CA file"),
        (["bridge.certificate=missing.pem"], "Cannot use the client certificate"),
        (["bridge.password_file=missing"], "check bridge.password_file"),
    ],
)
def test_a_wrong_setting_is_refused_at_the_start(model_site, settings, complaint):
    given = ["bridge.host=127.0.0.1", "bridge.accounts=1563", *settings]
    with pytest.raises(GatewayError, match=complaint):
        Broker(load_settings(model_site.folder / "gateway.toml", given), model_site.folder)
