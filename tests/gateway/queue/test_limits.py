"""Each bound on the queue: its refusal, its metric, and that nothing is lost."""

import pytest

from protocol import mqtt
from protocol.iso15022 import decode_mt509
from protocol.mqtt import ConnectCode
from tests.support.clients import QueueClient, answered
from tests.support.participants import Participant, references

REPLIES, CONNECTIONS = 5, 3


@pytest.fixture(scope="module")
def gateway(serve_shared):
    return serve_shared(
        f"limits.replies_waiting={REPLIES}", f"queue.connections_per_user={CONNECTIONS}"
    )


@pytest.fixture
def dealer(gateway):
    return Participant(gateway)


def leave(client):
    assert client.send(mqtt.Disconnect()).rest() == []


def test_a_payload_over_16_kib_is_acknowledged_and_rejected_up_to_1_mib(gateway, dealer):
    client = dealer.connect(subscribe=1)
    client.put(*(dealer.report(n).ljust(size) for n, size in enumerate([16384, 16385, 1 << 20])))
    replies = client.take(3)
    assert answered(replies) == ["MSG00000", "MSG00001 F999", "MSG00002 F999"]
    assert "longer than 16384 bytes" in decode_mt509(replies[1]).reasons[0].text
    assert gateway.refusals("payload_size") == 2


def test_a_payload_over_1_mib_closes_the_connection(gateway, dealer):
    client = dealer.connect()
    client.publish(dealer.report(1), dealer.report(2).ljust((1 << 20) + 1))
    assert client.rest() == [mqtt.PubAck(1)]
    assert dealer.connect().write(b"\x32\xff\xff\xff\x7f").rest() == []
    assert gateway.refusals("packet_size") == 2
    assert dealer.waiting() == 1


def test_blocks_nest_eight_deep_and_no_more(gateway, dealer):
    def nested(number, depth):
        blocks = b":16R:DEEP\r\n" * depth + b":16S:DEEP\r\n" * depth
        return dealer.report(number).removesuffix(b"-") + blocks + b"-"

    before = gateway.refusals("block_depth")
    client = dealer.connect(subscribe=1)
    client.put(nested(1, 8), nested(2, 9))
    replies = client.take(2)
    assert answered(replies) == ["MSG00001", "MSG00002 F999"]
    assert "8" in decode_mt509(replies[1]).reasons[0].text
    assert gateway.refusals("block_depth") == before + 1


def test_an_account_with_too_many_replies_is_not_read_until_it_consumes(gateway, dealer):
    before, client = gateway.refusals("replies_waiting"), dealer.connect()
    ids = client.publish(*dealer.reports(range(300)))
    assert [client.answer().packet_id for _ in range(REPLIES)] == ids[:REPLIES]
    other = Participant(gateway)
    other.connect().put(other.report(1))
    assert dealer.waiting() == REPLIES
    assert gateway.refusals("replies_waiting") == before + 1
    assert answered(dealer.connect(subscribe=1).take(300)) == references(range(300))
    assert [client.answer().packet_id for _ in ids[REPLIES:]] == ids[REPLIES:]


def test_one_connection_can_consume_its_way_out_of_a_full_queue(dealer):
    client = dealer.connect(subscribe=1)
    client.publish(*dealer.reports(range(40)))
    assert answered(client.take(40)) == references(range(40))


def test_reports_held_by_a_full_queue_outlast_their_connections(dealer):
    for numbers in (range(8), range(8, 10), range(10, 12)):
        client = dealer.connect()
        client.publish(*dealer.reports(numbers), qos=0)
        leave(client)
    assert answered(dealer.connect(subscribe=1).take(12)) == references(range(12))


def test_only_so_many_closed_connections_keep_reports_for_a_full_queue(gateway, dealer):
    client = dealer.connect()
    client.put(*dealer.reports(range(REPLIES)))
    leave(client)
    kept = REPLIES + CONNECTIONS
    for number in range(REPLIES, kept + 1):
        client = dealer.connect()
        client.publish(dealer.report(number), qos=0)
        leave(client)
    assert gateway.refusals("reports_dropped") == 1
    assert answered(dealer.connect(subscribe=1).take(kept)) == references(range(kept))


def test_an_account_has_only_so_many_connections(gateway, dealer):
    clients = [dealer.connect(client_id=f"desk{n}") for n in range(CONNECTIONS)]
    code = QueueClient(gateway).log_in(dealer.name, dealer.password)
    assert code is ConnectCode.SERVER_UNAVAILABLE
    assert gateway.refusals("connections_per_user") == 1
    dealer.connect(client_id="desk0").ping()
    leave(clients[1])
    dealer.connect().ping()


def test_senders_wait_their_turn_for_the_sequencer_and_lose_nothing(serve):
    gateway = serve("limits.reports_waiting=20")
    patient, hasty = Participant(gateway), Participant(gateway)
    client, leaver = patient.connect(), hasty.connect()
    ids = client.publish(*patient.reports(range(600)))
    leaver.publish(*hasty.reports(range(1200)), qos=0)
    leaver.close()
    assert [client.answer().packet_id for _ in ids] == ids
    for dealer, count in ((patient, 600), (hasty, 1200)):
        assert answered(dealer.connect(subscribe=1).take(count)) == references(range(count))
    assert gateway.refusals("reports_waiting") > 0
