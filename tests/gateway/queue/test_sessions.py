"""What MQTT has a server remember between connections: sections 3.1.2.4 and 4.3.3."""

import asyncio
import sqlite3
import subprocess
from contextlib import closing
from datetime import datetime

import paho.mqtt.client as paho
import pytest

from gateway.base.mqtt_client import MqttConnection
from gateway.core.inputs import AddAccount, KeepSession, PacketId, Report
from gateway.core.reference import Account, Role
from gateway.net.accounts import hash_password
from gateway.ops.verify import verify_site
from gateway.server.commands import commands_for, import_records
from gateway.server.modes import Simulation, StandAlone
from gateway.server.service import run_gateway
from protocol import mqtt
from tests.gateway.queue.test_stock_clients import mosquitto_command
from tests.gateway.server.cluster.conftest import FREE_PORTS, until
from tests.support.clients import QueueClient, answered
from tests.support.mosquitto import ShippedMosquitto
from tests.support.participants import Participant, references
from tests.support.rig import make_rig, rig
from tests.support.sites import copy_site, settled, wait_for
from tests.support.trace import PASSWORD, TRACE_RECORDS, entry, firm_client, wrap

__all__ = ["make_rig", "rig"]

REPORTS, REPLIES = "trace/XYZA/reports", "trace/XYZA/replies"
ENTRY = wrap(entry(), 1)


@pytest.fixture(scope="module")
def model_site(model_site, tmp_path_factory):
    site = copy_site(model_site, tmp_path_factory.mktemp("sessions") / "site")
    import_records(site, TRACE_RECORDS)
    with commands_for(site) as run:
        run(AddAccount(Account("XYZA", Role.FIRM, hash_password(PASSWORD, Role.FIRM), 2**32)))
    return site


def count(site, rows):
    with closing(sqlite3.connect(settled(site.store_file))) as store:
        return store.execute(f"SELECT count(*) FROM {rows}").fetchone()[0]


def connect(gateway, present, client_id="desk", clean=False):
    client = QueueClient(gateway)
    client.user, client.system = "XYZA", "trace"
    client.send(mqtt.Connect(client_id, clean, user="XYZA", password=PASSWORD.encode()))
    assert client.packet() == mqtt.ConnAck(present, mqtt.ConnectCode.ACCEPTED)
    return client


def send(client, payload=ENTRY, *, dup=False, release=False):
    assert client.send(mqtt.Publish(REPORTS, payload, 2, 7, dup)).answer() == mqtt.PubRec(7)
    assert not release or client.send(mqtt.PubRel(7)).answer() == mqtt.PubComp(7)


def paho_client(tls, port, *, clean):
    client = paho.Client(paho.CallbackAPIVersion.VERSION2, "desk", clean_session=clean)
    client.username_pw_set("XYZA", PASSWORD)
    client.tls_set_context(tls)
    client.connect("127.0.0.1", port)
    run_until(client, client.is_connected)
    return client


def run_until(client, condition):
    wait_for(lambda: (client.loop(0.01), condition())[1], "paho")


def restart(gateway, at=None):
    gateway.kill()
    gateway.start()
    if at:
        gateway.move_clock(at)


@pytest.mark.parametrize(("qos", "clean"), [(2, False), (2, True), (1, False), (1, True)])
def test_what_paho_sends_again_the_next_morning_is_one_trade(serve, qos, clean):
    gateway = serve()
    client = paho_client(gateway.tls, gateway.ports["queue"], clean=clean)
    sent = client.publish(REPORTS, ENTRY, qos)  # and it does not read the answer
    wait_for(lambda: count(gateway.site, "trace_trades"), "the trade")
    restart(gateway, "2026-03-03T09:30:00")
    client.reconnect()
    run_until(client, sent.is_published)
    assert count(gateway.site, "trace_trades") == 1
    assert count(gateway.site, "journal WHERE outcome = 'resend'") == 1

    # The same bytes, published anew on a later day, are a new report.
    run_until(client, client.publish(REPORTS, ENTRY, qos).is_published)
    client.disconnect()
    assert count(gateway.site, "trace_trades") == 2
    assert list(verify_site(gateway.site)) == []


@pytest.mark.asyncio
@pytest.mark.process
async def test_what_a_broker_delivers_again_the_next_morning_is_one_trade(
    new_site, tmp_path, monkeypatch
):
    def serving(day):
        settings = new_site.settings([*FREE_PORTS, *broker.settings("XYZA")])
        mode = StandAlone(Simulation(datetime(2026, 3, day, 9, 30), 0))
        return run_gateway(new_site, settings, mode)

    monkeypatch.setattr(MqttConnection, "acknowledge", lambda *_: None)  # each PUBACK is lost
    with ShippedMosquitto(tmp_path / "broker", new_site, {"XYZA": PASSWORD}) as broker:
        firm = firm_client(broker, "XYZA")
        firm.subscribe(topic="trace/XYZA/receipts")
        async with serving(2):
            await asyncio.to_thread(firm.take)  # the bridge has connected
            firm.put(ENTRY)
            await until(lambda: count(new_site, "journal") == 1)
        async with serving(3):
            await until(lambda: count(new_site, "journal") == 2)
    assert count(new_site, "trace_trades") == 1


def test_a_packet_id_is_held_until_its_release_however_long_and_no_longer(serve):
    gateway = serve()
    send(connect(gateway, present=False))
    restart(gateway, "2026-03-12T09:30:00")  # past the resend window
    send(connect(gateway, present=True), release=True)
    assert count(gateway.site, "trace_trades") == 1
    assert gateway.metric("rtrs_replies_waiting", account="XYZA") == 1

    send(connect(gateway, present=True), release=True)
    restart(gateway, "2026-03-13T09:30:00")
    send(connect(gateway, present=True), dup=True)  # whose first sending never arrived
    assert count(gateway.site, "trace_trades") == 3

    # A client that has lost its own state uses the id again, and its report must not be lost.
    send(connect(gateway, present=True), wrap(entry(reference="REF-2"), 2))
    assert count(gateway.site, "trace_trades") == 4


def test_paho_subscribes_once_and_has_its_replies_after_a_restart(serve):
    gateway, replies, granted = serve(), [], []
    client = paho_client(gateway.tls, gateway.ports["queue"], clean=False)
    client.on_message = lambda _, __, message: replies.append(message.payload)
    client.on_subscribe = lambda *_: granted.append(True)
    client.subscribe(REPLIES, 1)
    run_until(client, lambda: granted)
    restart(gateway)
    client.reconnect()
    client.publish(REPORTS, ENTRY, 1)
    run_until(client, lambda: replies)
    client.disconnect()
    assert b"REF-1" in replies[0]


def test_mosquitto_resumes_its_session_after_a_restart(serve):
    gateway = serve()
    dealer = Participant(gateway)
    session = ("-c", "-i", "desk", "-q", "2")
    first = mosquitto_command("mosquitto_sub", dealer, *session, "-t", dealer.replies_topic, "-E")
    subprocess.run(first, check=True, timeout=20)
    restart(gateway)
    publish = mosquitto_command("mosquitto_pub", dealer, "-c", "-i", "sender", "-q", "2", "-s")
    for report in dealer.reports(range(2)):  # each run uses packet id 1
        subprocess.run([*publish, "-t", dealer.reports_topic], input=report, check=True, timeout=20)
    # It asks only for the receipts, so the replies come by the subscription that was kept.
    receipts = ("-t", f"rtrs/{dealer.name}/receipts", "-C", "3", "-F", "%x")
    later = mosquitto_command("mosquitto_sub", dealer, *session, *receipts)
    lines = subprocess.run(later, capture_output=True, text=True, timeout=20).stdout.split()
    replies = [one for one in map(bytes.fromhex, lines) if one != b"direct"]
    assert answered(replies) == references(range(2))


def test_a_session_ends_with_a_clean_one_and_a_subscription_with_unsubscribe(serve):
    gateway = serve()
    client = connect(gateway, present=False)
    client.subscribe()
    send(client)
    assert client.send(mqtt.Unsubscribe(2, (REPLIES,))).answer() == mqtt.UnsubAck(2)
    client = connect(gateway, present=True)
    client.put(b"x")
    client.send(mqtt.Disconnect())
    assert client.rest() == []

    connect(gateway, present=False, client_id="another")
    connect(gateway, present=False, clean=True)
    connect(gateway, present=False)
    assert count(gateway.site, "unreleased_packets") == 0


def test_an_account_keeps_the_hundred_sessions_that_it_used_last(rig):
    rig.run(*(KeepSession("1563", name, {}) for name in ("old", "used")))
    rig.run(Report("1563", b"x", True, packet=PacketId("old", 1)), KeepSession("1511", "old", {}))
    rig.run(*(KeepSession("1563", str(number), {}) for number in range(98)))
    rig.run(KeepSession("1563", "used", {}), KeepSession("1563", "new", {}))
    kept = rig.rows("SELECT account, client_id FROM queue_sessions WHERE client_id > '99'")
    assert sorted(kept) == [("1511", "old"), ("1563", "new"), ("1563", "used")]
    assert rig.rows("SELECT * FROM unreleased_packets") == []
