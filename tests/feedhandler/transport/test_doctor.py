"""`rtrs-feed doctor` against servers that each have one thing wrong."""

import socket
import ssl
from datetime import UTC, datetime, timedelta

import pytest
import trustme
from click.testing import CliRunner

from feedhandler.cli import main
from tests.feedhandler.dns_server import Zone
from tests.feedhandler.recovery.model import Site, trade_line
from tests.feedhandler.server import PASSWORD, Server, refusing
from tests.feedhandler.web_server import answer, answering, page

NOT_ACTIVE = b"1=X,3=095325,500=DATA CENTER NOT ACTIVE"
PAGE = page(trade_line(1), interval=5)
FILE = answer(200, b"1=O,2=0,3=060000\r\n1=C,2=1,3=210000\r\n")


def accepting(peer):
    peer.login(Site())


@pytest.fixture
def zone():
    zone = Zone("feed.test. 0 A 127.0.0.1")
    yield zone
    zone.stop()


@pytest.fixture
def doctor(serve, ca, zone):
    def run(feed=None, *options, answers=(PAGE, FILE), password=PASSWORD):
        """Return the exit code, and each line as its verdict, its layer and its sentence."""
        scripts = [answering(reply, heard=run.heard) for reply in answers]
        web = serve(answering(), *scripts)  # the first connection only looks at TLS
        call = ["doctor", "--host", "feed.test", "--user", "vendor", "--ca", ca]
        call += ["--port", (feed or serve(accepting)).port, "--web-port", web.port]
        call += ["--nameserver", zone.address, "--retry-seconds", 0.01, *options]
        result = CliRunner().invoke(main, list(map(str, call)), env={"RTRS_PASSWORD": password})
        assert password not in result.output
        lines = result.stdout.splitlines()
        return result.exit_code, [(x[:9].strip(), x[9:18].strip(), x[18:]) for x in lines]

    run.heard = []
    return run


def not_ok(checks):
    return [check[:2] for check in checks if check[0] != "ok"]


def sentence(checks):
    return next(check[2] for check in checks if check[0] != "ok")


def test_a_healthy_source_sees_one_login_and_one_request_a_route(doctor, serve):
    feed = serve(accepting, accepting)
    code, checks = doctor(feed)
    assert (code, not_ok(checks), len(feed.logins)) == (0, [], 1)
    layers = [check[1] for check in checks]
    assert layers == ["DNS", "TCP", "TLS", "login", "TCP", "TLS", "web API", "files"]
    queries = [request.target.split("?")[1] for request in doctor.heard]
    assert queries == ["beginSequence=1&endSequence=1", "filetype=RTRSReplay&dt=2026-02-27"]


def test_an_unknown_name_stops_everything_behind_it(doctor, zone):
    zone.text = ""
    code, checks = doctor()
    assert (code, [check[0] for check in checks]) == (1, ["FAILED", *["skipped"] * 3])
    assert "does not know the name" in sentence(checks)


def test_a_closed_port_is_named_and_the_web_is_still_checked(doctor):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        code, checks = doctor(None, "--port", deaf.getsockname()[1])
    assert (code, not_ok(checks)) == (1, [("FAILED", "TCP"), ("skipped", "login")])
    assert "(connection refused): check --port" in sentence(checks)


@pytest.mark.parametrize(
    ("name", "days_left", "trusted", "verdict", "cure"),
    [
        ("other.test", 90, True, "FAILED", "give the host name that is on the certificate"),
        ("feed.test", 90, False, "FAILED", "give --ca"),
        ("feed.test", -1, True, "FAILED", "has expired"),
        ("feed.test", 3, True, "warning", "renew"),
    ],
)
def test_each_fault_of_a_certificate(doctor, authority, name, days_left, trusted, verdict, cure):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    expiry = datetime.now(UTC) + timedelta(days=days_left)
    issuer = authority if trusted else trustme.CA()
    issuer.issue_cert(name, not_after=expiry).configure_cert(context)
    feed = Server(context, [accepting], "127.0.0.1", 0)
    try:
        code, checks = doctor(feed)
    finally:
        feed.stop()
    assert not_ok(checks)[0] == (verdict, "TLS")
    assert cure in sentence(checks)
    assert (code, len(feed.logins)) == ((1, 0) if verdict == "FAILED" else (0, 1))


def test_a_refused_password_is_sent_once(doctor):
    code, checks = doctor(password="not-this-one")
    assert not_ok(checks) == [("FAILED", "login"), ("skipped", "web API"), ("skipped", "files")]
    assert (code, doctor.heard) == (1, [])
    assert "may have expired" in sentence(checks)


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        (NOT_ACTIVE, "DATA CENTER NOT ACTIVE"),
        (b"1=E,3=073000,500=REQUEST FREQUENCY VIOLATION", "stop other programs"),
        (b"HTTP/1.1 400 Bad Request", "check that --port is the feed's"),
    ],
)
def test_other_answers_to_the_login(doctor, serve, reply, words):
    code, checks = doctor(serve(refusing(reply)))
    assert (code, not_ok(checks)) == (1, [("FAILED", "login")])
    assert words in sentence(checks)


def test_a_standby_address_is_only_a_warning(doctor, serve, zone):
    replies = iter([refusing(NOT_ACTIVE), accepting])
    zone.text += "\nfeed.test. 0 A 127.0.0.2"
    feed = serve(lambda peer: next(replies)(peer))
    serve(lambda peer: next(replies)(peer), address="127.0.0.2", port=feed.port)
    code, checks = doctor(feed, "--web-host", "127.0.0.1")
    assert (code, not_ok(checks)) == (0, [("warning", "login")])


@pytest.mark.parametrize(
    ("answers", "code", "expected"),
    [
        ((answer(430), FILE), 1, [("FAILED", "web API")]),
        ((answer(401), FILE), 1, [("FAILED", "web API"), ("skipped", "files")]),
        ((PAGE, answer(403)), 1, [("FAILED", "files")]),
        ((PAGE, answer(404)), 1, [("FAILED", "files")]),
        ((page(), answer(404)), 0, [("warning", "files")]),
        ((PAGE, answer(550)), 0, [("warning", "files")]),
    ],
)
def test_each_answer_of_the_web(doctor, answers, code, expected):
    exit_code, checks = doctor(answers=answers)
    assert (exit_code, not_ok(checks)) == (code, expected)
