"""`WebClient` against scripted servers, over real TLS."""

import errno
import io
import socket
import traceback

import anyio
import pytest
import trio
import trio.testing

from feedhandler import LoginError
from feedhandler.transport import web_client
from feedhandler.transport.connection_settings import ConnectionSettings
from feedhandler.transport.web_client import (
    WebClient,
    WebGone,
    WebRefused,
    WebUnavailable,
    WebUntrusted,
)
from feedhandler.transport.web_route import Pace
from tests.feedhandler.loops import on_both_loops
from tests.feedhandler.recovery.model import FRIDAY, trade_line
from tests.feedhandler.server import PASSWORD
from tests.feedhandler.web_server import answer, answering, page

LINE = trade_line(1)
FILE = b"".join(trade_line(n) + b"\r\n" for n in range(1, 1000))
PRODUCTION = "/rtrssubscriptionwebservice/api/Subscription.GetNext"
PRINTED = "/rtrsubscriptionwebservice/api/Subscription.GetNext"
UNSIZED = b"HTTP/1.1 200 OK\r\n\r\n"
CHUNKED = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n" % (len(FILE), FILE)


@pytest.fixture
def addresses():
    return ["127.0.0.1"]


@pytest.fixture
def client_for(ca, addresses):
    async def resolve(host, port):
        if not addresses:
            raise socket.gaierror(socket.EAI_AGAIN, "Temporary failure")
        return list(addresses)

    def make(server, host="feed.test", **options):
        usual = {"user": "vendor", "password": PASSWORD, "pace_seconds": 0, "resolver": resolve}
        usual |= {"web_host": host, "file_host": host, "web_port": server.port, "ca": ca}
        return WebClient(ConnectionSettings(host=host, port=1, **usual | options))

    return make


async def download(web, sink=None):
    return await web.download("RTRSReplay", FRIDAY, sink or io.BytesIO())


@on_both_loops
async def test_requests_are_the_specifications_and_share_a_connection(serve, client_for):
    heard = []
    server = serve(answering(page(LINE), page(), heard=heard))
    async with client_for(server) as web:
        assert (await web.get_next(0)).records == [(1, LINE)]
        assert (await web.get_next(2, 2100)).records == []
        assert PASSWORD not in repr(web)
    assert [request.target for request in heard] == [
        f"{PRODUCTION}?beginSequence=0",
        f"{PRODUCTION}?beginSequence=2&endSequence=2100",
    ]
    assert heard[0].headers["credentials"] == f"vendor,{PASSWORD}"
    assert heard[0].headers["Accept"] == "application/json"
    assert heard[0].headers["Host"] == f"feed.test:{server.port}"


@pytest.mark.parametrize(
    ("reply", "then", "total"),
    [
        (answer(200, FILE), "cut", len(FILE)),
        (CHUNKED + b"0\r\n\r\n", "cut", None),
        (UNSIZED + FILE, "shut down", None),
    ],
    ids=["sized", "chunked", "unsized"],
)
@on_both_loops
async def test_a_file_is_streamed_from_the_file_host(serve, client_for, reply, then, total):
    heard, steps, sink = [], [], io.BytesIO()
    server = serve(answering(reply, heard=heard, then=then), names=["files.test"])
    async with client_for(server, file_host="files.test") as web:
        size = await web.download("RTRSReplay", FRIDAY, sink, lambda *step: steps.append(step))
    assert (size, sink.getvalue(), steps[-1]) == (len(FILE), FILE, (len(FILE), total))
    assert len(steps) > 1
    assert heard[0].target == (
        "/rtrssubscriptionfilewebservice/api/Subscription.GetFile?filetype=RTRSReplay&dt=2026-02-27"
    )


@pytest.mark.parametrize(
    "reply",
    [answer(200, FILE, length=len(FILE) + 1), CHUNKED, UNSIZED + FILE],
    ids=["sized", "chunked", "unsized"],
)
@on_both_loops
async def test_a_cut_file_is_an_error_and_is_not_written_twice(serve, client_for, addresses, reply):
    addresses.append("127.0.0.2")
    server = serve(answering(reply))
    serve(answering(answer(200, FILE)), address="127.0.0.2", port=server.port)
    cut, whole = io.BytesIO(), io.BytesIO()
    async with client_for(server) as web:
        with pytest.raises(WebUnavailable, match="cut short"):
            await download(web, cut)
        await download(web, whole)
    assert FILE.startswith(cut.getvalue())
    assert whole.getvalue() == FILE


@pytest.mark.parametrize("in_body", [False, True])
@pytest.mark.parametrize(
    ("status", "kind"),
    [(401, WebRefused), (402, WebGone), (403, WebRefused)]
    + [(status, WebUnavailable) for status in (302, 400, 404, 429, 430, 500, 550)],
)
@pytest.mark.trio
async def test_statuses_are_sorted_by_who_must_act(serve, client_for, status, kind, in_body):
    body = f'{{"ResponseStatusCode":{status},"ResponseMessage":"{PASSWORD}"}}'.encode()
    server = serve(*[answering(answer(200 if in_body else status, body))] * 3)
    async with client_for(server) as web:
        for request in (lambda: web.get_next(0), lambda: download(web)):
            with pytest.raises(kind) as caught:
                await request()
            assert caught.value.status == status
            assert PASSWORD not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize(
    ("reply", "complaint"),
    [
        (answer(200, b"<html>Down for maintenance</html>"), "its answer is"),
        (f"credentials: vendor,{PASSWORD}\r\n\r\n".encode(), "not HTTP"),
        (b"HTTP/1.1 200 OK\r\nX: " + b"x" * 100_000, "not HTTP"),
        (answer(200, FILE), "is over 5,000 bytes"),
        (b"", "closed the connection"),
    ],
    ids=["web page", "echo", "endless head", "too large", "nothing"],
)
@pytest.mark.trio
async def test_what_is_no_answer_is_not_data(serve, client_for, monkeypatch, reply, complaint):
    monkeypatch.setattr(web_client, "MAX_PAGE_BYTES", 5000)
    monkeypatch.setattr(web_client, "MAX_FILE_BYTES", 5000)
    sink = io.BytesIO()
    async with client_for(serve(answering(reply), answering(reply))) as web:
        for request in (lambda: web.get_next(0), lambda: download(web, sink)):
            with pytest.raises(WebUnavailable, match=complaint) as caught:
                await request()
            assert PASSWORD not in "".join(traceback.format_exception(caught.value))
    assert sink.getvalue() == b""


@pytest.mark.trio
async def test_a_full_disk_is_not_taken_for_a_bad_link(serve, client_for):
    class Full:
        def write(self, data):
            raise OSError(errno.ENOSPC, "No space left on device")

    async with client_for(serve(answering(answer(200, FILE)))) as web:
        with pytest.raises(OSError, match="No space"):
            await download(web, Full())


@pytest.mark.trio
async def test_the_printed_path_is_tried_on_a_404_and_remembered(serve, client_for):
    heard = []
    server = serve(answering(answer(404), heard=heard), answering(page(), page(), heard=heard))
    async with client_for(server) as web:
        await web.get_next(0)
        await web.get_next(0)
    assert [request.target.split("?")[0] for request in heard] == [PRODUCTION, PRINTED, PRINTED]


@on_both_loops
async def test_every_address_is_tried_and_the_good_one_kept(serve, client_for, addresses):
    addresses[:] = ["127.0.0.2", "127.0.0.1", "127.0.0.3", "127.0.0.4"]
    server = serve(answering(answer(430)))
    serve(answering(b""), address="127.0.0.3", port=server.port)
    serve(answering(page(LINE)), answering(page()), address="127.0.0.4", port=server.port)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.2", server.port))
        async with client_for(server) as web:
            assert (await web.get_next(1)).records == [(1, LINE)]
            # That connection has been closed while idle, which is no failure.
            assert (await web.get_next(2)).records == []


@on_both_loops
async def test_a_connection_outlives_dns_but_not_a_move(serve, client_for, addresses):
    old = serve(answering(*[page(b"old")] * 3))
    serve(answering(page(b"new")), address="127.0.0.2", port=old.port)
    answers = []
    async with client_for(old) as web:
        for addresses[:] in (["127.0.0.1"], [], ["127.0.0.2"]):
            answers += (await web.get_next(1)).records
        addresses.clear()
        with pytest.raises(WebUnavailable, match=r"Cannot resolve feed\.test"):
            await download(web)
    assert answers == [(1, b"old"), (1, b"old"), (1, b"new")]


@pytest.mark.trio
async def test_a_wrong_certificate_needs_a_person_only_at_first(serve, client_for, addresses):
    heard = []
    wrong = serve(*[answering(page(), heard=heard)] * 2, names=["other.test", "127.0.0.1"])
    serve(answering(page()), address="127.0.0.2", port=wrong.port)
    async with client_for(wrong) as web:
        with pytest.raises(WebUntrusted, match=r"Cannot verify feed\.test"):
            await web.get_next(0)
        addresses[:] = ["127.0.0.2"]
        await web.get_next(0)
        addresses[:] = ["127.0.0.1"]
        with pytest.raises(WebUnavailable, match="not trusted"):
            await web.get_next(0)
    assert heard == []


@pytest.mark.trio
async def test_a_changed_password_is_tried_before_giving_up(serve, client_for):
    heard, passwords = [], iter(["old", "new", "new"])
    server = serve(*[answering(answer(401), heard=heard)] * 2)
    async with client_for(server, password=lambda: next(passwords)) as web:
        with pytest.raises(WebUnavailable):
            await web.get_next(0)
        with pytest.raises(WebRefused):
            await web.get_next(0)
    assert [request.headers["credentials"] for request in heard] == ["vendor,old", "vendor,new"]


@pytest.mark.parametrize("ending", [" ", "\r\nX: y"])
@pytest.mark.trio
async def test_a_password_that_no_header_can_hold_is_not_shown(serve, client_for, ending):
    with pytest.raises(LoginError) as caught:
        await client_for(serve(), password=PASSWORD + ending).get_next(0)
    assert PASSWORD not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize(("stated", "expected"), [(2, 5), (8, 8)])
@pytest.mark.trio
async def test_a_call_waits_for_the_slower_pace(serve, client_for, mock_clock, stated, expected):
    heard = []
    pages = answering(*[page(interval=stated)] * 2, heard=heard)
    async with client_for(serve(pages, answering(answer(200, FILE))), pace_seconds=5) as web:
        await web.get_next(0)
        await download(web)  # which is another route, and does not wait
        assert web.next_page_at == expected
        async with trio.open_nursery() as nursery:
            nursery.start_soon(web.get_next, 0)
            mock_clock.jump(expected - 0.01)
            await trio.testing.wait_all_tasks_blocked(0.02)
            assert len(heard) == 1
            mock_clock.jump(0.02)
    assert len(heard) == 2


@pytest.mark.trio
async def test_a_cancelled_request_counts_and_its_answer_is_unused(serve, client_for, mock_clock):
    server = serve(answering(page(b"first")[:-5], then="stall"), answering(page(b"second")))
    async with client_for(server, pace_seconds=5) as web:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(web.get_next, 1)
            await anyio.to_thread.run_sync(server.login_read.wait)
            nursery.cancel_scope.cancel()
        assert web.next_page_at == 5
        mock_clock.jump(5)
        assert (await web.get_next(1)).records == [(1, b"second")]


@pytest.mark.parametrize("reply", [b"", answer(200, b"1=O", length=99)], ids=["head", "body"])
@pytest.mark.trio
async def test_silence_ends_a_request(serve, client_for, mock_clock, reply):
    server = serve(answering(reply, then="stall"))

    async def let_time_pass():
        await anyio.to_thread.run_sync(server.login_read.wait)
        mock_clock.autojump_threshold = 0.02

    async with trio.open_nursery() as nursery, client_for(server) as web:
        nursery.start_soon(let_time_pass)
        with pytest.raises(WebUnavailable, match=r"in time|stalled"):
            await download(web)
    assert trio.current_time() == 30


@pytest.mark.trio
async def test_closing_does_not_wait_for_a_peer_that_never_shuts_down(
    serve, client_for, mock_clock
):
    async with client_for(serve(answering(page(), then="stall"))) as web:
        await web.get_next(0)
        mock_clock.autojump_threshold = 0
    assert trio.current_time() == 1


@pytest.mark.trio
@pytest.mark.parametrize(
    ("retry_after", "sent_at", "seconds"),
    [
        ("90", "", 90),
        # The three forms of RFC 9110, 5.6.7.
        ("Sun, 06 Nov 1994 08:49:37 GMT", "Sun, 06 Nov 1994 08:48:07 GMT", 90),
        ("Sunday, 06-Nov-94 08:49:37 GMT", "Sun, 06 Nov 1994 08:48:07 GMT", 90),
        ("Sun Nov  6 08:49:37 1994", "Sun, 06 Nov 1994 08:48:07 GMT", 90),
        ("Sun, 06 Nov 1994 08:49:37 GMT", "", 1),
        ("Fri, 31 Dec 9999 23:59:59 GMT", "", 3600),
        ("soon", "", 1),
    ],
)
async def test_retry_after_is_honoured(
    serve, client_for, mock_clock, retry_after, sent_at, seconds
):
    headers = f"Retry-After: {retry_after}\r\n" + (f"Date: {sent_at}\r\n" if sent_at else "")
    async with client_for(serve(answering(answer(429, headers=headers)))) as web:
        with pytest.raises(WebUnavailable):
            await download(web)
        assert web.next_file_at == seconds


def test_a_429_doubles_the_wait_until_another_answer_comes():
    pace, waits = Pace(5), []
    for status in (200, 429, 429, None, 429, 429, 429, 200):
        pace.ended(0, status)
        waits.append(pace.next_at)
    assert waits == [5, 10, 20, 20, 40, 60, 60, 5]
