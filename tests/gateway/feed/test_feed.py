"""The subscription socket: logins, the day, snapshots and the seven error messages."""

import socket

import pytest

from protocol.mqtt import ConnectCode
from tests.support.clients import FeedClient, QueueClient, sequences, subscriber, tags
from tests.support.participants import Participant
from tests.support.sites import ACCOUNTS, gateway_command
from tests.support.tampering import editing

TRADES, BATCH = 12, 5
WELCOME = "1=L,3=093000,500=AUTHENTICATION SUCCESSFUL"
BEGIN = "1=S,3=093000,600=BEGIN SNAPSHOT"
FAILED = "1=E,3=093000,500=AUTHENTICATION FAILED"
NOT_AUTHENTICATED = "1=E,3=093000,500=NOT AUTHENTICATED"
TOO_FREQUENT = "1=E,3=093000,500=REQUEST FREQUENCY VIOLATION"
INVALID_SEQUENCE = "1=E,3=093000,600=INVALID SEQUENCE NUMBER"
INVALID_REQUEST = "1=E,3=093000,700=INVALID REQUEST"


def end_of_snapshot(last, more):
    return f"1=S,3=093000,600=END SNAPSHOT,601={last},602={more}"


def report(gateway, count):
    dealer = Participant(gateway)
    client = dealer.connect()
    client.put(*dealer.reports(range(count)))
    client.close()


@pytest.fixture(scope="module")
def day(serve_shared):
    """A gateway to which nothing more is reported, and its trade lines as they went out live."""
    gateway = serve_shared(
        f"feed.batch_size={BATCH}",
        "feed.connections_per_user=100",
        "limits.failed_logins_per_address=100",
    )
    live = subscriber(gateway)
    report(gateway, TRADES)
    return gateway, live.lines(TRADES)


@pytest.fixture
def gateway(day):
    return day[0]


@pytest.mark.parametrize("ending", [b"\r\n", b"\n"])
def test_a_login_may_come_in_pieces_and_its_password_may_hold_a_comma(gateway, ending):
    warning = "a login ends with LF, where the specification asks for CRLF"
    client, before = FeedClient(gateway), len(gateway.events(warning))
    for byte in b"1=L,200=vendor,201=v3ndor,secret" + ending:
        client.write(bytes([byte]))
    assert client.read() == WELCOME.encode() + b"\r\n"
    assert len(gateway.events(warning)) - before == (ending == b"\n")


@pytest.mark.parametrize(
    ("request_line", "answer"),
    [
        ("1=L,200=vendor,201=v3ndor", FAILED),
        ("1=L,200=nobody,201=v3ndor,secret", FAILED),
        ("1=L,200=1563,201=s3cret-1563", FAILED),
        ("1=L,200=operator,201=0perator-secret", FAILED),
        ("1=S,300=1,301=2", NOT_AUTHENTICATED),
        ("1=L,200=vendor", NOT_AUTHENTICATED),
        ("\x00\xff garbage", NOT_AUTHENTICATED),
    ],
)
def test_a_first_request_that_is_no_good_login_is_refused(gateway, request_line, answer):
    assert FeedClient(gateway).send(request_line, "1=S,300=1,301=2").rest() == [answer]


@pytest.mark.parametrize(
    ("start", "end", "first", "last", "more"),
    [
        (2, 4, 2, 4, 1),
        (3, 3, 3, 3, 1),
        (0, 2, 1, 2, 1),
        (1, 12, 1, BATCH, 1),
        (8, 12, 8, 12, 0),
        (11, 9999999999999999, 11, 12, 0),
    ],
)
def test_a_snapshot_repeats_the_live_lines(day, start, end, first, last, more):
    gateway, live = day
    expected = [BEGIN, *live[first - 1 : last], end_of_snapshot(last, more)]
    assert subscriber(gateway).snapshot(start, end) == expected


@pytest.mark.parametrize(
    ("request_line", "answer"),
    [
        ("1=S,300=13,301=20", INVALID_SEQUENCE),
        ("1=S,300=5,301=4", INVALID_SEQUENCE),
        ("1=S,300=0,301=0", INVALID_SEQUENCE),
        ("1=S,300=1", INVALID_REQUEST),
        ("1=S,300=one,301=2", INVALID_REQUEST),
        ("1=S,300=-1,301=2", INVALID_REQUEST),
        ("1=L,200=vendor,201=v3ndor,secret", INVALID_REQUEST),
        ("hello", INVALID_REQUEST),
    ],
)
def test_a_bad_request_is_answered_and_the_connection_stays(gateway, request_line, answer):
    client = subscriber(gateway)
    assert client.send(request_line).line() == answer
    assert sequences(client.snapshot(1, 1)) == [1]


def test_requests_sent_with_the_login_are_all_answered_in_order(gateway):
    numbers = [n % TRADES + 1 for n in range(300)]
    requests = [f"1=S,300={n},301={n}" for n in numbers]
    client = FeedClient(gateway).send("1=L,200=vendor,201=v3ndor,secret", "", *requests)
    assert client.line() == WELCOME
    assert sequences(client.lines(3 * len(numbers))) == numbers


def test_a_line_over_1_kib_is_refused_before_and_after_login(gateway):
    before, client = gateway.refusals("request_line"), subscriber(gateway)
    assert client.send("1=S,300=1,301=1".ljust(1024)).lines(3)[0] == BEGIN
    assert client.send("1=S,300=1,301=1".ljust(1025)).rest() == [INVALID_REQUEST]
    assert FeedClient(gateway).write(b"x" * 200_000).rest() == [INVALID_REQUEST]
    assert gateway.refusals("request_line") == before + 2


def test_a_new_password_leaves_a_subscriber_connected_and_disabling_does_not(gateway):
    client, folder = subscriber(gateway, "other"), gateway.site.folder
    gateway_command("user", "passwd", folder, "other", "--password-stdin", input="nöw, 1=x\n")
    assert sequences(client.snapshot(1, 1)) == [1]
    assert FeedClient(gateway).log_in("other") == FAILED
    assert FeedClient(gateway).log_in("other", "nöw, 1=x") == WELCOME
    gateway_command("user", "disable", folder, "other")
    assert client.rest() == []
    assert FeedClient(gateway).log_in("other", "nöw, 1=x") == FAILED


def test_a_subscriber_gets_live_messages_only_as_the_days_go_by(serve):
    gateway = serve(clock="2026-05-21T05:00:00")
    early = subscriber(gateway)
    assert early.snapshot(1, 1) == ["1=E,3=050000,600=INVALID SEQUENCE NUMBER"]
    gateway.move_clock("2026-05-21T09:30:00")
    assert early.line() == "1=O,2=0,3=060000"
    report(gateway, 2)
    late = subscriber(gateway)
    report(gateway, 1)
    assert sequences(early.lines(3)) == [1, 2, 3]
    assert sequences(late.lines(1)) == [3]

    gateway.move_clock("2026-05-21T21:00:00")
    assert early.line() == late.line() == "1=C,2=4,3=210000"
    assert sequences(late.snapshot(1, 9)) == [1, 2, 3]

    gateway.move_clock("2026-05-26T06:05:00")  # past Friday, a weekend and Memorial Day
    assert late.lines(3) == ["1=O,2=0,3=060000", "1=C,2=1,3=210000", "1=O,2=0,3=060000"]
    assert late.snapshot(1, 9) == ["1=E,3=060500,600=INVALID SEQUENCE NUMBER"]
    report(gateway, 1)
    line = late.line()
    assert (tags(line)[2], tags(line)[23]) == ("1", "20260526")
    assert late.snapshot(1, 9)[1:-1] == [line]


def test_heartbeats_and_the_bounds_on_logins(serve):
    gateway = serve(
        "feed.heartbeat_seconds=0.05",
        "feed.login_interval_seconds=3600",
        "feed.connections_per_user=3",
    )
    first, _ = subscriber(gateway), subscriber(gateway)
    assert first.lines(3) == ["1=H,3=093000"] * 3

    third = FeedClient(gateway)
    assert [third.log_in(), *third.rest()] == [TOO_FREQUENT]
    assert gateway.refusals("login_frequency") == 1
    subscriber(gateway, "other")
    subscriber(gateway, source="127.0.0.2")

    assert FeedClient(gateway, source="127.0.0.3").log_in() == TOO_FREQUENT
    assert gateway.refusals("connections_per_user") == 1
    assert gateway.metric("rtrs_subscribers") == 4
    first.socket.shutdown(socket.SHUT_WR)
    while first.read():
        pass
    subscriber(gateway, source="127.0.0.3")


def test_after_a_restart_snapshots_come_from_the_disk_and_damage_is_never_served(serve):
    gateway = serve("feed.batch_size=5000", faults_expected=True)
    client = subscriber(gateway)
    report(gateway, 2100)
    live = client.lines(2100)
    gateway.kill()
    with editing(gateway.site.store_file) as store:
        store.execute("DELETE FROM feed_log WHERE position = 500")
    gateway.start()

    client = subscriber(gateway)
    assert client.snapshot(1024, 2100) == [BEGIN, *live[1023:], end_of_snapshot(2100, 0)]
    unlucky = subscriber(gateway).send("1=S,300=490,301=510")
    assert unlucky.rest() == [BEGIN, "1=E,3=093000,500=SYSTEM ERROR"]
    report(gateway, 1)
    assert sequences(client.lines(1)) == [2101]
    (fault,) = gateway.faults()
    assert "the feed log cannot be read" in fault


def test_an_inactive_site_says_so_on_every_port(serve):
    gateway = serve("site.active=false")
    client = FeedClient(gateway)
    assert [client.log_in(), *client.rest()] == ["1=X,3=093000,500=DATA CENTER NOT ACTIVE"]
    code = QueueClient(gateway).log_in("1563", ACCOUNTS["1563"][1])
    assert code is ConnectCode.SERVER_UNAVAILABLE
    assert gateway.get("/healthz") == (200, "ok\n")
    assert gateway.get("/readyz") == (503, "the site is not active\n")
    assert gateway.refusals("not_active") == 2
    assert gateway.events("day opened") == []
    result = gateway_command("clock", gateway.site.folder, "--to", "2026-03-03T10:00:00")
    assert (result.returncode, "site.active=true" in result.stderr) == (1, True)
