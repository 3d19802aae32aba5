import re

import pytest

from tests.support.clients import Wire, queue_client, read_to_end, subscriber
from tests.support.reports import INSTRUCT
from tests.support.sites import basic_login


@pytest.fixture(scope="module")
def gateway(serve_shared):
    return serve_shared()


def statuses(gateway, data):
    answer = read_to_end(Wire(gateway, "web").write(data).socket)
    return [int(status) for status in re.findall(rb"HTTP/1.1 (\d+)", answer)]


def head(size, connection="close"):
    start = f"GET /healthz HTTP/1.1\r\nHost: localhost\r\nConnection: {connection}\r\nPad: "
    return start.encode().ljust(size - 4, b"x") + b"\r\n\r\n"


def test_health_and_readiness_need_no_login(gateway):
    assert gateway.get("/healthz") == (200, "ok\n")
    assert gateway.get("/readyz") == (200, "ready\n")
    assert gateway.get("/nothing")[0] == 404


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({}, 401),
        ({"Authorization": "Basic %%é"}, 401),
        ({"Authorization": "Bearer token"}, 401),
        (basic_login("operator", "wrong"), 401),
        (basic_login("vendor"), 403),
        (basic_login("operator"), 200),
    ],
)
def test_metrics_are_for_operators(gateway, headers, status):
    assert gateway.get("/metrics", headers)[0] == status


def test_a_setting_opens_the_metrics(serve):
    assert "rtrs_subscribers 0.0" in serve("web.open_metrics=true").get("/metrics")[1]


def test_metrics_count_the_work_done(gateway):
    subscriber(gateway)
    queue_client(gateway).put(INSTRUCT, INSTRUCT, b"garbage")
    for outcome in ("applied", "resend", "rejected"):
        assert gateway.metric("rtrs_reports_total", outcome=outcome) == 1
    assert gateway.metric("rtrs_feed_lines_total") == 2  # Open, and the trade
    assert gateway.metric("rtrs_replies_waiting", account="1563") == 2
    assert gateway.metric("rtrs_subscribers") == 1


def test_a_head_over_16_kib_is_refused_however_it_comes(gateway):
    assert statuses(gateway, head(16384)) == [200]
    assert statuses(gateway, head(16385)) == [431]
    assert statuses(gateway, head(100_000)[:-4]) == [431]
    assert statuses(gateway, head(100, "keep-alive") + head(16385)) == [200, 431]
    assert gateway.refusals("http_head") == 3


def test_what_is_not_http_is_refused_and_counted(gateway):
    assert statuses(gateway, b"1=L,200=vendor,201=secret\r\n\r\n") == [400]
    chunked = b"GET /healthz HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\nno size\r\n"
    assert statuses(gateway, chunked) in ([], [200], [400])
    assert gateway.refusals("http_protocol") == 2
