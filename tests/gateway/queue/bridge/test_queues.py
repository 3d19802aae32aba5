"""One gateway and one Mosquitto, which tests share by having an account each."""

from contextlib import closing
from types import SimpleNamespace

import pytest

from gateway.core.inputs import SetDisabled
from gateway.server.commands import commands_for
from gateway.store import database
from protocol import mqtt
from protocol.iso15022 import decode_mt509
from tests.support.clients import QueueClient, answered, queue_client
from tests.support.mosquitto import GATEWAY_PASSWORD, ShippedMosquitto
from tests.support.participants import Participant, references
from tests.support.reports import PASSWORD
from tests.support.sites import GatewayProcess, copy_site, wait_for

NAMES = [str(number) for number in range(7000, 7012)]
REPLIES_WAITING = 300


@pytest.fixture(scope="module")
def bridged(model_site, tmp_path_factory):
    folder = tmp_path_factory.mktemp("bridged")
    site = copy_site(model_site, folder / "site")
    broker = ShippedMosquitto(folder / "broker", site, dict.fromkeys(NAMES, PASSWORD))
    limits = (f"limits.replies_waiting={REPLIES_WAITING}", "limits.reports_waiting=50")
    gateway = GatewayProcess(site, *broker.settings(*NAMES), *limits)
    with broker, gateway:
        dealers = [Participant(gateway, name) for name in NAMES]  # added while it runs
        wait_for(lambda: gateway.metric("rtrs_bridge_connected"), "the bridge")
        yield SimpleNamespace(gateway=gateway, broker=broker, dealers=dealers)
    assert [fault for fault in gateway.faults() if "the broker refuses a topic" not in fault] == []


@pytest.fixture
def dealer(bridged):
    return bridged.dealers.pop()


@pytest.fixture
def gateway(bridged):
    return bridged.gateway


@pytest.fixture
def client(bridged, dealer):
    return queue_client(bridged.broker, dealer.name, PASSWORD)


def set_disabled(gateway, dealer, disabled):
    with commands_for(gateway.site) as run:
        run(SetDisabled(dealer.name, disabled))


def leave_broker(bridged, dealer):
    """Return once the broker has seen the gateway leave this account's session."""
    set_disabled(bridged.gateway, dealer, True)
    log, line = bridged.broker.folder / "mosquitto.log", f"rtrs-gateway-{dealer.name} disconnected"
    wait_for(lambda: line in log.read_text(), "the gateway to leave")


def test_a_report_is_answered_then_receipted_and_a_resend_is_not_decided_again(dealer, client):
    client.subscribe()
    client.subscribe(topic=f"rtrs/{dealer.name}/receipts")
    client.put(dealer.report(1))
    first = client.take(2)
    assert (answered(first[:1]), first[1]) == (["MSG00001"], b"stored MSG00001")
    client.put(dealer.report(1))
    assert client.take(2) == first


def test_a_bridged_account_cannot_connect_directly_and_others_still_can(gateway, dealer):
    assert QueueClient(gateway).log_in(dealer.name, PASSWORD) is mqtt.ConnectCode.NOT_AUTHORIZED
    assert gateway.refusals("bridged") == 1
    direct = queue_client(gateway)
    assert direct.subscribe(topic="rtrs/1563/receipts") == 0
    assert direct.take() == [b"direct"]


def test_replies_wait_for_a_subscriber_and_a_full_queue_holds_only_its_own_account(
    bridged, gateway, dealer, client
):
    numbers = range(REPLIES_WAITING + 250)
    client.put(*dealer.reports(numbers))
    wait_for(lambda: dealer.waiting() == REPLIES_WAITING, "the queue to fill")
    other = bridged.dealers.pop()
    neighbour = queue_client(bridged.broker, other.name, PASSWORD, subscribe=1)
    neighbour.put(other.report(1))
    assert answered(neighbour.take()) == ["MSG00001"]
    assert (dealer.waiting(), gateway.refusals("replies_waiting") > 0) == (REPLIES_WAITING, True)
    client.subscribe()
    assert answered(client.take(len(numbers))) == references(numbers)
    wait_for(lambda: dealer.waiting() == 0, "the replies to be consumed")


def test_over_a_thousand_reports_wait_for_an_absent_gateway_in_order(bridged, dealer, client):
    leave_broker(bridged, dealer)
    client.subscribe()
    client.publish(*dealer.reports(range(100)), qos=0)
    client.put(*dealer.reports(range(100, 1300)))
    set_disabled(bridged.gateway, dealer, False)
    # Mosquitto may overrun the bridge's window. The bridge then reconnects, and replies can repeat.
    replies = {}
    while len(replies) < 1300:
        replies |= dict.fromkeys(client.take())
    assert answered(replies) == references(range(1300))
    query = "SELECT outcome FROM journal WHERE account = ? AND outcome != 'resend'"
    with closing(database.open_for_reading(bridged.gateway.site.store_file)) as store:
        assert store.execute(query, (dealer.name,)).fetchall() == [("applied",)] * 1300


def test_a_retained_report_is_taken_once_and_not_with_each_subscription(bridged, dealer, client):
    gateway = bridged.gateway
    client.subscribe()
    packet = bytearray(mqtt.encode(mqtt.Publish(dealer.reports_topic, dealer.report(1))))
    packet[0] |= 1  # RETAIN
    client.write(packet)
    assert answered(client.take()) == ["MSG00001"]
    wait_for(lambda: dealer.waiting() == 0, "the reply to be consumed")
    leave_broker(bridged, dealer)
    set_disabled(gateway, dealer, False)
    wait_for(lambda: gateway.refusals("retained") == 1, "the retained copy")
    client.put(dealer.report(2))
    assert answered(client.take()) == ["MSG00002"]


def test_the_header_must_have_the_password_which_is_kept_nowhere(gateway, dealer, client):
    def with_password(number, password):
        return password.ljust(12) + dealer.report(number)[12:]

    secret, failures = PASSWORD.encode(), gateway.refusals("login_failed")
    client.subscribe()
    client.put(
        with_password(1, b"").replace(b"XREF00001", secret),  # before the right one is known
        b'{"password": "%s"}' % secret,
        *(with_password(number, b"wr0ng-one") for number in range(2, 42)),
        dealer.report(2),
        with_password(50, b"wr0ng-two"),
        dealer.report(51) + b"X" * 20_000,
        b"",
    )
    refused = [f"{reference} E016" for reference in references(range(2, 42))]
    assert answered(replies := client.take(46)) == [
        *("MSG00001 E016", "? F999", *refused),
        *("MSG00002", "MSG00050 E016", "MSG00051 F999", "? F999"),
    ]
    assert decode_mt509(replies[0]).receiver == dealer.name
    assert gateway.refusals("login_failed") - failures <= 3  # a hash for each password, at most
    files = [gateway.log_file, *gateway.site.folder.glob(f"{gateway.site.store_file.name}*")]
    kept = b"".join(path.read_bytes() for path in files)
    assert [one for one in (secret, b"wr0ng", GATEWAY_PASSWORD.encode()) if one in kept] == []


def test_the_access_list_keeps_a_dealer_to_its_own_topics(bridged, dealer, client):
    victim = bridged.dealers.pop()
    client.subscribe(topic="rtrs/#")
    for topic in (victim.reports_topic, dealer.replies_topic):
        mistaken = queue_client(bridged.broker, dealer.name, PASSWORD)
        assert mistaken.send(mqtt.Publish(topic, victim.report(1), 1, 1)).answer() == mqtt.PubAck(1)
    own = queue_client(bridged.broker, victim.name, PASSWORD, subscribe=1)
    own.put(victim.report(2))
    assert answered(own.take()) == ["MSG00002"]
    client.put(dealer.report(3))
    assert answered(client.take()) == ["MSG00003"]


def test_replies_that_the_access_list_refuses_are_kept_and_told_of(bridged, dealer, client):
    gateway, broker = bridged.gateway, bridged.broker
    shipped = broker.access_list.read_text()
    broker.access_list.write_text(shipped.replace("topic write rtrs/+/replies", ""))
    broker.reload()
    client.subscribe()  # the broker reloads between packets
    client.ping()
    client.put(*dealer.reports(range(3)))
    (told,) = wait_for(lambda: gateway.events("the broker refuses a topic"), "the log")
    assert told["topic"] == dealer.replies_topic
    wait_for(lambda: dealer.waiting() == 3, "the replies")
    assert gateway.metric("rtrs_bridge_connected") == 0
    broker.access_list.write_text(shipped)
    broker.reload()
    assert answered(client.take(3)) == references(range(3))
    wait_for(lambda: gateway.metric("rtrs_bridge_connected"), "the metric")
