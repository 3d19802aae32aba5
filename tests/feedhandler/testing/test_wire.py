"""A fake feed as a client in any language sees it. Lines are the subscription specification's."""

import http.client
import json
import socket
import ssl
from contextlib import closing, contextmanager

import pytest

from feedhandler.testing import FakeFeed, make_trade

NEXT = "/rtrsubscriptionwebservice/api/Subscription.GetNext?"
FILE = "/rtrssubscriptionfilewebservice/api/Subscription.GetFile?filetype=RTRSReplay&dt="


@contextmanager
def connected(feed, *, login=True):
    context = ssl.create_default_context(cafile=feed.ca)
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    plain = socket.create_connection((feed.host, feed.port), timeout=20)
    with context.wrap_socket(plain, server_hostname="localhost") as tls, tls.makefile("rb") as file:

        def talk(request=b"", answers=1):
            tls.sendall(request)
            return b"".join(file.readline() for _ in range(answers))

        if login:
            answer = talk(f"1=L,200={feed.user},201={feed.password}\r\n".encode())
            assert answer.endswith(b",500=AUTHENTICATION SUCCESSFUL\r\n")
        yield talk


def get(feed, target, password=None):
    context = ssl.create_default_context(cafile=feed.ca)
    web = http.client.HTTPSConnection(feed.host, feed.web_port, context=context, timeout=20)
    with closing(web):
        web.request("GET", target, headers={"credentials": f"vendor,{password or feed.password}"})
        answer = web.getresponse()
        return answer.status, answer.read()


def test_the_specifications_sample_trade():
    sample = make_trade(
        control_number="8338F97ECB951A9A",
        trade_type="D",
        transaction_type="M",
        cusip="411005TB4",
        description="SOMEWHERE CNTY REF-SER A",
        dated_date="2014-09-01",
        maturity_date="2033-10-01",
        trade_date="2016-04-07",
        trade_time="08:47:39",
        settlement_date="2016-04-12",
        par=6_155_000,
        price=120.569,
        yield_="2.311",
    )
    with FakeFeed(day="2016-04-14") as feed, connected(feed) as talk:
        for _ in range(30):
            feed.publish(publish_time="06:00:04")
        feed.publish(sample, publish_time="06:00:07")
        assert talk(answers=31).splitlines(keepends=True)[-1] == (
            b"1=T,2=31,4=8338F97ECB951A9A,5=D,6=M,7=411005TB4,"
            b"8=SOMEWHERE CNTY REF-SER A,9=20140901,10=5.000,11=20331001,"
            b"14=20160407,15=084739,16=20160412,17=6155000.00,18=120.569,19=2.311,"
            b"23=20160414,24=060007,25=1.10\r\n"
        )


def test_a_correction_and_a_cancel_carry_the_latest_version_across_days(rtrs_feed):
    with connected(rtrs_feed) as talk:
        trade = rtrs_feed.publish(par=None)
        rtrs_feed.close_day()
        rtrs_feed.open_day()
        rtrs_feed.correct(trade, par=6_000_000, transaction_type="R")
        rtrs_feed.correct(trade, price=99)
        rtrs_feed.cancel(trade)
        first, close, opened, *later = talk(answers=6).decode().splitlines()
    assert (close, opened) == ("1=C,2=2,3=210000", "1=O,2=0,3=060000")
    tags = [dict(field.split("=") for field in line.split(",")) for line in (first, *later)]
    assert [[one[tag] for tag in ("2", "6", "17", "18", "23")] for one in tags] == [
        ["1", "I", "MM+", "100.000", "20260302"],
        ["1", "R", "6000000.00", "100.000", "20260303"],
        ["2", "M", "6000000.00", "99.000", "20260303"],
        ["3", "C", "6000000.00", "99.000", "20260303"],
    ]
    assert len({(one["4"], one["14"], one["15"]) for one in tags}) == 1


def test_skipped_lines_come_only_by_snapshot_a_batch_at_a_time():
    with FakeFeed(batch_size=2) as feed, connected(feed) as talk:
        with feed.skipping():
            for _ in range(3):
                feed.publish(publish_time="13:00:00")
        feed.close_day()
        assert talk() == b"1=C,2=4,3=210000\r\n"
        begin, end = b"1=S,3=210000,600=BEGIN SNAPSHOT", b"1=S,3=210000,600=END SNAPSHOT,"
        answer = talk(b"1=S,300=1,301=9\r\n", 4).splitlines()
        assert answer == [begin, *feed.lines[1:3], end + b"601=2,602=1"]
        answer = talk(b"1=S,300=3,301=9\r\n", 3).splitlines()
        assert answer == [begin, feed.lines[3], end + b"601=3,602=0"]
        assert talk(b"1=S,300=4,301=4\r\n") == b"1=E,3=210000,600=INVALID SEQUENCE NUMBER\r\n"
        for bad in (b"hello\r\n", b"1=S,300=1,301=1\n", b"x" * 5000 + b"\r\n"):
            assert talk(bad) == b"1=E,3=210000,700=INVALID REQUEST\r\n"
        assert feed.snapshot_requests == [(1, 9), (3, 9), (4, 4)]


@pytest.mark.parametrize(
    ("line", "answer", "cause"),
    [
        ("1=L,200=vendor,201=wrong\r\n", "AUTHENTICATION FAILED", "wrong user name or password"),
        ("1=L,200=vendor,201={}\n", "NOT AUTHENTICATED", "CRLF"),
        ("1=S,300=1,301=1\r\n", "NOT AUTHENTICATED", "not a login"),
    ],
)
def test_a_refused_login_is_closed_and_a_wait_says_why(rtrs_feed, line, answer, cause):
    with connected(rtrs_feed, login=False) as talk:
        said = talk(line.format(rtrs_feed.password).encode(), 2)
    assert said == f"1=E,3=100000,500={answer}\r\n".encode()
    with pytest.raises(TimeoutError, match=f"0 of 1 .*{cause}"):
        rtrs_feed.wait_for_subscribers(timeout_seconds=0.001)


def test_heartbeats_fill_a_silence():
    with FakeFeed(heartbeat_seconds=0.01) as feed, connected(feed) as talk:
        assert talk(answers=2) == b"1=H,3=100000\r\n" * 2


def test_faults_reach_every_subscriber(rtrs_feed):
    with connected(rtrs_feed) as one, connected(rtrs_feed) as other:
        rtrs_feed.wait_for_subscribers(2)
        rtrs_feed.send(b"damaged")
        rtrs_feed.disconnect()
        assert one(answers=2) == other(answers=2) == b"damaged\r\n"
    with connected(rtrs_feed) as before, rtrs_feed.outage():
        assert before() == b""
        with connected(rtrs_feed, login=False) as talk:
            assert talk(b"1=L,200=a,201=b\r\n") == b"1=X,3=100000,500=DATA CENTER NOT ACTIVE\r\n"
        assert get(rtrs_feed, NEXT + "beginSequence=0")[0] == 430


def test_the_web_api_and_replay_files():
    with FakeFeed(day="2026-03-05", batch_size=2) as feed:
        feed.publish()
        feed.close_day()
        line = feed.lines[1]
        assert json.loads(get(feed, NEXT + "beginSequence=0")[1]) == {
            "ResponseStatusCode": 200,
            "ResponseMessage": "OK",
            "Subscription": {
                "RecordCount": 2,
                "MoreRecordsAvailable": True,
                "MaxBatchSize": 2,
                "RequestFrequencyIntervalSeconds": 0,
                "Records": [
                    {"SequenceId": 0, "Message": "1=O,2=0,3=060000"},
                    {"SequenceId": 1, "Message": line.decode()},
                ],
            },
        }
        feed.open_day("2026-03-09")
        whole = b"1=O,2=0,3=060000\r\n%b\r\n1=C,2=2,3=210000\r\n" % line
        assert get(feed, FILE + "2026-03-05") == (200, whole)
        assert get(feed, FILE + "2026-03-06") == (200, b"1=O,2=0,3=060000\r\n1=C,2=1,3=210000\r\n")
        refused = {
            NEXT + "beginSequence=2&endSequence=1": 400,
            FILE + "03/05/2026": 400,
            FILE + "2026-03-04": 402,
            FILE + "2026-03-09": 404,
            "/elsewhere": 404,
            FILE + "2026-03-07": 550,
        }
        assert {target: get(feed, target)[0] for target in refused} == refused
        assert get(feed, FILE + "2026-03-05", "wrong")[0] == 401


def test_it_stops_with_clients_at_every_stage_and_leaves_nothing():
    with FakeFeed() as feed:
        ca, subscriber = feed.ca, connected(feed)
        talk = subscriber.__enter__()
        silent = socket.create_connection((feed.host, feed.web_port), timeout=20)
    with silent:
        assert talk() == b""
    subscriber.__exit__(None, None, None)
    assert not ca.parent.exists()
