"""What a peer can do before it has logged in. Each test has a loopback address of its own."""

import resource
import ssl

import pytest

from protocol import mqtt
from tests.support.clients import (
    FeedClient,
    QueueClient,
    Wire,
    plain_socket,
    queue_client,
    read_to_end,
    subscriber,
)
from tests.support.reports import INSTRUCT, PASSWORD
from tests.support.sites import ACCOUNTS, basic_login, wait_for

PORTS = ("feed", "queue", "web")
PENDING = 30


@pytest.fixture(scope="module")
def gateway(serve_shared):
    return serve_shared(
        f"limits.pending_per_address={PENDING}",
        "limits.failed_logins_per_address=2",
        "limits.login_seconds=60",
        "feed.connections_per_user=100",
    )


def client_context(gateway, version):
    context = ssl.create_default_context(cafile=gateway.site.ca_file)
    context.set_ciphers("ALL:@SECLEVEL=0")
    context.minimum_version = context.maximum_version = version
    return context


@pytest.mark.filterwarnings("ignore:ssl.TLSVersion:DeprecationWarning")
@pytest.mark.parametrize("port", PORTS)
def test_tls_must_be_1_2_or_later(gateway, port):
    def handshake(version):
        with client_context(gateway, version).wrap_socket(
            plain_socket(gateway, port), server_hostname="localhost"
        ) as secure:
            return secure.version()

    def refusals():
        return [one["error"] for one in gateway.events("refused") if one.get("port") == port]

    assert handshake(ssl.TLSVersion.TLSv1_2) == "TLSv1.2"
    assert handshake(ssl.TLSVersion.TLSv1_3) == "TLSv1.3"
    with pytest.raises((ssl.SSLError, ConnectionError)):
        handshake(ssl.TLSVersion.TLSv1_1)
    assert wait_for(refusals, "the refusal in the log") == ["UNSUPPORTED_PROTOCOL"]


def test_a_client_without_tls_is_turned_away(gateway):
    before, plain = gateway.refusals("tls"), plain_socket(gateway, "feed")
    plain.sendall(b"1=L,200=vendor,201=v3ndor,secret\r\n")
    assert b"1=" not in read_to_end(plain)
    assert gateway.refusals("tls") == before + 1


def test_idle_connections_are_bounded_and_give_way_to_a_user(gateway):
    source = "127.0.0.2"
    idle = [plain_socket(gateway, "feed", source) for _ in range(PENDING)]
    subscriber(gateway, source="127.0.0.3")

    def log_in():
        try:
            return subscriber(gateway, source=source)
        except OSError:
            return None  # the idle ones have not yet had their fair chance

    wait_for(log_in, "the oldest connection to give way")
    assert read_to_end(idle[0]) == b""
    assert gateway.refusals("pending_connections") >= 1


def test_a_burst_of_guesses_does_not_keep_the_right_password_out(gateway):
    source = "127.0.0.4"
    guessers = [FeedClient(gateway, source=source) for _ in range(PENDING - 1)]
    owner = FeedClient(gateway, source=source)
    for number, guesser in enumerate(guessers):
        guesser.send(f"1=L,200=other,201=guess{number}")
    answers = {guesser.line().rpartition("=")[2] for guesser in guessers[:3]}
    subscriber(gateway, "other", source="127.0.0.5")
    assert owner.log_in("other").endswith("SUCCESSFUL")
    answers |= {guesser.line().rpartition("=")[2] for guesser in guessers[3:]}
    assert answers == {"AUTHENTICATION FAILED", "REQUEST FREQUENCY VIOLATION"}
    assert gateway.refusals("failed_logins") + gateway.refusals("login_failed") == len(guessers)


def test_there_is_a_time_limit_at_each_step_before_login(serve):
    gateway = serve("limits.login_seconds=1")
    feed, queue = subscriber(gateway), queue_client(gateway)
    no_handshake = [plain_socket(gateway, port) for port in PORTS]
    half_login = FeedClient(gateway).write(b"1=L,200=ven")
    half_connect = QueueClient(gateway).write(b"\x10\x20\x00\x04MQ")
    half_request = Wire(gateway, "web").write(b"GET /healthz HTTP/1.1\r\nHost: local")
    assert [read_to_end(plain) for plain in no_handshake] == [b""] * 3
    assert half_login.rest() == ["1=E,3=093000,500=NOT AUTHENTICATED"]
    assert half_connect.rest() == []
    assert read_to_end(half_request.socket).startswith(b"HTTP/1.1 408 ")
    assert (gateway.refusals("login_time"), gateway.refusals("request_time")) == (5, 1)
    queue.put(INSTRUCT)
    assert feed.line().startswith("1=T,2=1,")


def test_no_password_reaches_the_log_or_the_site(serve):
    gateway = serve("limits.failed_logins_per_address=100")
    vendor, operator, wrong = ACCOUNTS["vendor"][1], ACCOUNTS["operator"][1], "wr0ng-guess"
    for line in (f"1=L,200=other,201={wrong}", f"1=L,200={operator},201=operator", vendor):
        assert FeedClient(gateway).send(line).line().startswith("1=E")
    assert subscriber(gateway).send(f"1=L,200=vendor,201={vendor}").line().startswith("1=E")
    assert QueueClient(gateway).log_in(PASSWORD, "1563", client_id=PASSWORD)
    assert gateway.get(f"/metrics?password={wrong}", basic_login("operator", wrong))[0] == 401
    Wire(gateway, "web").write(f"{operator}\r\n\r\n".encode()).read()

    client = queue_client(gateway, client_id=PASSWORD)
    mistyped = INSTRUCT.replace(PASSWORD.encode(), wrong.encode())
    client.put(INSTRUCT, mistyped, INSTRUCT[:40], b"\n x" + INSTRUCT, INSTRUCT * 40)
    for topic in (INSTRUCT.decode(), mistyped.decode(), f"rtrs/{PASSWORD}/replies"):
        assert client.subscribe(1, topic) == mqtt.SUBSCRIPTION_REFUSED
        assert queue_client(gateway).send(mqtt.Publish(topic, b"")).rest() == []
    assert client.subscribe(1, "rtrs/1563/reply") == mqtt.SUBSCRIPTION_REFUSED
    assert gateway.events("refused")[-1]["topic"] == "rtrs/1563/reply"

    files = [gateway.log_file, *(one for one in gateway.site.folder.rglob("*") if one.is_file())]
    secrets = [wrong, *(password for _, password in ACCOUNTS.values())]
    found = [(one.name, s) for one in files for s in secrets if s.encode() in one.read_bytes()]
    assert found == []


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_at_the_limit_of_open_files_the_log_says_so_and_new_clients_wait(serve):
    gateway = serve()
    pid = gateway.process.pid
    usual = resource.prlimit(pid, resource.RLIMIT_NOFILE)
    assert usual[0] == usual[1]
    resource.prlimit(pid, resource.RLIMIT_NOFILE, (3, usual[1]))
    waiting = plain_socket(gateway, "feed")
    refusal, *_ = wait_for(lambda: gateway.events("refused"), "the refusal in the log")
    assert refusal["reason"] == "cannot_accept"
    assert refusal["error"].endswith("raise the hard `ulimit -n`, or LimitNOFILE, above 3")
    resource.prlimit(pid, resource.RLIMIT_NOFILE, usual)
    with gateway.tls.wrap_socket(waiting, server_hostname="localhost") as secure:
        secure.sendall(b"1=S,300=1,301=1\r\n")
        assert b"NOT AUTHENTICATED" in secure.recv(100)
