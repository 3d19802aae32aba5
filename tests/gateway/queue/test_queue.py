"""The queue endpoint's promises, a packet at a time."""

import pytest

from protocol import mqtt
from protocol.mqtt import ConnectCode
from tests.support.clients import QueueClient, answered, queue_client, sequences, subscriber
from tests.support.participants import Participant, references
from tests.support.sites import ACCOUNTS, gateway_command, wait_for


@pytest.fixture(scope="module")
def gateway(serve_shared):
    return serve_shared("limits.failed_logins_per_address=1000", "limits.reports_waiting=100")


@pytest.fixture
def dealer(gateway):
    yield Participant(gateway)
    gateway.close_sockets()


def test_a_qos_2_report_that_is_sent_twice_is_decided_once(gateway, dealer):
    feed, client = subscriber(gateway), dealer.connect()
    for dup in (False, True):
        client.send(mqtt.Publish(dealer.reports_topic, dealer.report(1), 2, 7, dup))
        assert client.answer() == mqtt.PubRec(7)
    assert client.send(mqtt.PubRel(7)).answer() == mqtt.PubComp(7)
    assert client.subscribe(2) == 1
    client.put(dealer.report(2))
    assert answered(client.take(2)) == references([1, 2])
    first, second = sequences(feed.lines(2))
    assert feed.snapshot(first, first + 9)[-1].endswith(f"601={second},602=0")


def test_packets_may_come_a_byte_at_a_time(gateway, dealer):
    client = QueueClient(gateway)
    packets = [
        mqtt.Connect("", user=dealer.name, password=dealer.password.encode()),
        mqtt.Subscribe(1, ((dealer.replies_topic, 1),)),
        mqtt.Publish(dealer.reports_topic, dealer.report(1), 1, 2),
    ]
    for byte in b"".join(map(mqtt.encode, packets)):
        client.write(bytes([byte]))
    assert answered(client.take()) == references([1])


def test_a_reply_waits_until_it_is_acknowledged_whatever_the_client_id(dealer):
    first = dealer.connect(subscribe=1, client_id="one")
    first.put(*dealer.reports(range(4)))
    first.take(1)
    unacknowledged = first.take(3, acknowledge=False)
    first.ping()
    first.close()
    assert dealer.connect(subscribe=1, client_id="two", clean_session=False).take(3) == (
        unacknowledged
    )
    wait_for(lambda: dealer.waiting() == 0, "an empty queue")


def test_replies_wait_in_order_across_restarts(serve):
    gateway = serve()
    dealer = Participant(gateway)
    client = dealer.connect(subscribe=1)
    client.put(*dealer.reports(range(5)))
    client.take(2)
    client.ping()
    client.close()
    assert gateway.stop() == 0
    gateway.start()
    assert dealer.waiting() == 3
    client = dealer.connect()
    client.put(dealer.report(5), dealer.report(4), dealer.report(0))
    client.subscribe()
    assert answered(client.take(5)) == references([2, 3, 4, 5, 0])


def test_a_backlog_of_thousands_comes_in_order_while_more_is_added(dealer):
    sender = dealer.connect()
    sender.put(*dealer.reports(range(3200)))
    assert dealer.waiting() == 3200
    consumer, replies = dealer.connect(subscribe=1), []
    for number in range(3200, 3600, 50):
        sender.publish(*dealer.reports(range(number, number + 50)))
        replies += consumer.take(450)
    assert answered(replies) == references(range(3600))
    wait_for(lambda: dealer.waiting() == 0, "an empty queue")


def test_the_newest_consumer_takes_over_with_what_the_old_one_left(dealer):
    old = dealer.connect(subscribe=1)
    old.put(*dealer.reports(range(3)))
    old.take(1)
    old.take(2, acknowledge=False)
    old.ping()
    new = dealer.connect(subscribe=1)
    assert old.rest() == []
    assert answered(new.take(2)) == references([1, 2])


def test_a_qos_0_subscription_browses_and_disturbs_nobody(dealer):
    consumer = dealer.connect(subscribe=1)
    consumer.put(dealer.report(1))
    browser = dealer.connect(subscribe=0)
    consumer.put(dealer.report(2))
    seen = browser.take(2)
    browser.ping()
    assert dealer.waiting() == 2
    assert consumer.take(2) == seen
    assert answered(seen) == references([1, 2])


def test_nothing_is_delivered_after_unsubscribing(dealer):
    client = dealer.connect(subscribe=1)
    assert client.send(mqtt.Unsubscribe(5, (dealer.replies_topic,))).answer() == mqtt.UnsubAck(5)
    client.put(dealer.report(1))
    assert client.send(mqtt.Disconnect()).rest() == []
    assert dealer.waiting() == 1


def test_a_client_id_is_taken_over_only_within_its_account(gateway, dealer):
    old = dealer.connect(client_id="desk")
    elsewhere = Participant(gateway).connect(client_id="desk")
    old.ping()
    dealer.connect(client_id="desk")
    assert old.rest() == []
    elsewhere.ping()


def test_a_resend_gets_its_first_reply_again_unless_that_still_waits(gateway, dealer):
    lines_before = gateway.metric("rtrs_feed_lines_total")
    client = dealer.connect()
    client.put(dealer.report(1), dealer.report(1))
    assert dealer.waiting() == 1
    client.subscribe()
    first = client.take()
    client.put(dealer.report(1))
    assert client.take() == first
    assert gateway.metric("rtrs_feed_lines_total") == lines_before + 1


def test_a_wrong_password_in_the_header_is_rejected_and_not_remembered(dealer):
    client = dealer.connect(subscribe=1)
    client.put(b"not-the-one" + dealer.report(1)[11:], dealer.report(1))
    assert answered(client.take(2)) == ["MSG00001 E016", "MSG00001"]


@pytest.mark.parametrize("payload", [b"", b"hello", bytes(range(256))], ids=len)
def test_a_payload_that_is_no_mt515_is_acknowledged_and_rejected(dealer, payload):
    client = dealer.connect(subscribe=1)
    client.put(payload, dealer.report(1)[:200], dealer.report(2))
    assert answered(client.take(3)) == ["? F999", "MSG00001 F999", "MSG00002"]


def test_a_report_after_close_is_acknowledged_at_once_and_answered_after_open(serve):
    gateway = serve(clock="2026-03-02T21:30:00")
    dealer = Participant(gateway)
    client = dealer.connect(subscribe=1)
    client.put(dealer.report(1))
    assert dealer.waiting() == 0
    gateway.move_clock("2026-03-03T06:00:00")
    assert answered(client.take()) == ["MSG00001 N913"]


def test_only_the_accounts_own_reply_topic_can_be_subscribed_to(dealer):
    client = dealer.connect()
    own = dealer.name
    for topic in ("rtrs/1511/replies", "#", "rtrs/+/replies", f"rtrs/{own}/#", "$SYS/#",
                  dealer.reports_topic, f"trace/{own}/replies"):  # fmt: skip
        assert client.subscribe(1, topic) == mqtt.SUBSCRIPTION_REFUSED
    client.send(mqtt.Subscribe(2, (("#", 1), (dealer.replies_topic, 1))))
    assert client.answer() == mqtt.SubAck(2, (mqtt.SUBSCRIPTION_REFUSED, 1))


@pytest.mark.parametrize(
    ("misdeed", "reason"),
    [
        (mqtt.encode(mqtt.Publish("rtrs/1511/reports", b"x", 1, 9)), "topic"),
        (mqtt.encode(mqtt.Publish("rtrs/1511/replies", b"x")), "topic"),
        (mqtt.encode(mqtt.Connect("again")), "mqtt_protocol"),
        (mqtt.encode(mqtt.PingResp()), "mqtt_protocol"),
        (b"\xff\xfe garbage", "mqtt_protocol"),
        (b"\x30\xff\xff\xff\xff\x01", "mqtt_protocol"),
    ],
)
def test_a_misdeed_closes_the_connection_after_what_came_before(gateway, dealer, misdeed, reason):
    before, bystander = gateway.refusals(reason), dealer.connect(subscribe=1)
    first, second = (
        mqtt.encode(mqtt.Publish(dealer.reports_topic, dealer.report(n), 1, n)) for n in (1, 2)
    )
    assert dealer.connect().write(first + misdeed + second).rest() == [mqtt.PubAck(1)]
    bystander.put(dealer.report(3))
    assert answered(bystander.take(2)) == references([1, 3])
    assert gateway.refusals(reason) == before + 1
    assert gateway.metric("rtrs_replies_waiting", account="1511") == 0


def test_a_truncated_packet_is_no_report(dealer):
    client = dealer.connect()
    client.write(mqtt.encode(mqtt.Publish(dealer.reports_topic, dealer.report(1), 1, 1))[:-1])
    client.close()
    client = dealer.connect(subscribe=1)
    client.put(dealer.report(2))
    assert answered(client.take()) == references([2])


@pytest.mark.parametrize(
    ("user", "password", "options", "code"),
    [
        ("1563", "wrong", {}, ConnectCode.BAD_CREDENTIALS),
        ("1563", "", {}, ConnectCode.BAD_CREDENTIALS),
        ("nobody", ACCOUNTS["1563"][1], {}, ConnectCode.BAD_CREDENTIALS),
        ("vendor", ACCOUNTS["vendor"][1], {}, ConnectCode.NOT_AUTHORIZED),
        ("operator", ACCOUNTS["operator"][1], {}, ConnectCode.NOT_AUTHORIZED),
        ("1563", ACCOUNTS["1563"][1], {"clean_session": False}, ConnectCode.IDENTIFIER_REJECTED),
    ],
)
def test_a_refused_login_gets_its_code_and_a_close(gateway, user, password, options, code):
    client = QueueClient(gateway)
    assert client.log_in(user, password, **options) is code
    assert client.rest() == []


def test_reports_behind_a_refused_login_are_not_taken(gateway, dealer):
    client = QueueClient(gateway).send(
        mqtt.Connect("", user=dealer.name, password=b"wrong"),
        mqtt.Publish(dealer.reports_topic, dealer.report(1), 1, 1),
    )
    assert client.rest() == [mqtt.ConnAck(False, ConnectCode.BAD_CREDENTIALS)]
    assert dealer.waiting() == 0


@pytest.mark.parametrize(
    ("opening", "answers"),
    [
        (mqtt.encode(mqtt.Connect("anonymous")), [ConnectCode.BAD_CREDENTIALS]),
        (b"\x10\x0d\x00\x04MQTT\x05\x02\x00\x3c\x00\x00\x00", [ConnectCode.UNACCEPTABLE_PROTOCOL]),
        (mqtt.encode(mqtt.Publish("rtrs/1563/reports", b"x", 1, 1)), []),
        (b"GET / HTTP/1.1\r\n\r\n", []),
        (b"\x10\xff\xff\x03", []),
    ],
    ids=["no name", "MQTT 5", "no CONNECT", "HTTP", "a huge CONNECT"],
)
def test_a_bad_opening_ends_the_connection(gateway, opening, answers):
    assert [packet.code for packet in QueueClient(gateway).write(opening).rest()] == answers


def test_a_client_that_falls_silent_is_cut_off_unless_it_has_no_keep_alive(gateway, dealer):
    before = gateway.refusals("keep_alive")
    patient, silent = dealer.connect(), dealer.connect(keep_alive_seconds=1)
    lively = dealer.connect(keep_alive_seconds=1)
    wait_for(lambda: lively.ping() or gateway.refusals("keep_alive") > before, "the keep-alive")
    assert silent.rest() == []
    patient.ping()
    lively.ping()


@pytest.mark.parametrize("farewell", ["DISCONNECT", "close_notify", "none"])
def test_a_qos_0_burst_and_an_immediate_disconnect_lose_nothing(dealer, farewell):
    client = dealer.connect()
    client.publish(*dealer.reports(range(800)), qos=0)
    if farewell == "DISCONNECT":
        client.send(mqtt.Disconnect())
    elif farewell == "close_notify":
        client.socket.unwrap()
    client.close()
    assert answered(dealer.connect(subscribe=1).take(800)) == references(range(800))


def test_reports_count_from_a_client_that_leaves_before_its_connack(gateway, dealer):
    client = QueueClient(gateway).send(
        mqtt.Connect("", user=dealer.name, password=dealer.password.encode()),
        *(mqtt.Publish(dealer.reports_topic, report) for report in dealer.reports(range(3))),
        mqtt.Disconnect(),
    )
    client.close()
    assert answered(dealer.connect(subscribe=1).take(3)) == references(range(3))


def test_a_new_password_ends_the_accounts_sessions_and_keeps_its_replies(gateway, dealer):
    client = dealer.connect()
    client.put(dealer.report(1))
    arguments = ("user", "passwd", gateway.site.folder, dealer.name, "--password-stdin")
    assert gateway_command(*arguments, input="replacement\n").returncode == 0
    assert client.rest() == []
    assert QueueClient(gateway).log_in(dealer.name, dealer.password) is ConnectCode.BAD_CREDENTIALS
    client = queue_client(gateway, dealer.name, "replacement", subscribe=1)
    client.put(dealer.report(2), b"replacement" + dealer.report(2)[11:])
    assert answered(client.take(3)) == ["MSG00001", "MSG00002 E016", "MSG00002"]


def test_a_disabled_account_is_put_out_and_finds_its_replies_when_enabled(gateway, dealer):
    client = dealer.connect()
    client.put(dealer.report(1))
    assert gateway_command("user", "disable", gateway.site.folder, dealer.name).returncode == 0
    assert client.rest() == []
    assert QueueClient(gateway).log_in(dealer.name, dealer.password) is ConnectCode.BAD_CREDENTIALS
    assert gateway_command("user", "enable", gateway.site.folder, dealer.name).returncode == 0
    assert answered(dealer.connect(subscribe=1).take()) == references([1])
