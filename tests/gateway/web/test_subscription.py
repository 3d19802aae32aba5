"""The web API over real TLS, against the subscription specification's samples and codes."""

import http.client
import json
import sqlite3
import time
from contextlib import closing

import pytest

from gateway.core.inputs import SetPassword
from gateway.core.reference import Role
from gateway.net.accounts import hash_password
from gateway.server.commands import commands_for
from tests.support.clients import FeedClient, queue_client, subscriber
from tests.support.rig import mt515
from tests.support.sites import ACCOUNTS, gateway_command, settled, wait_for

NEXT = "/rtrssubscriptionwebservice/api/Subscription.GetNext"
FILE = "/rtrssubscriptionfilewebservice/api/Subscription.GetFile"
REPLAY = f"{FILE}?filetype=RTRSReplay&dt="
UNLIMITED = "web.request_interval_seconds=0"


def get(gateway, path, user="vendor", credentials=None):
    headers = {"credentials": credentials or f"{user},{ACCOUNTS[user][1]}"} if user else {}
    address = ("127.0.0.1", gateway.ports["web"])
    with closing(http.client.HTTPSConnection(*address, context=gateway.tls, timeout=30)) as client:
        client.request("GET", path, headers=headers)
        response = client.getresponse()
        response.body = response.read()
        return response


def page(gateway, query):
    return json.loads(get(gateway, f"{NEXT}?{query}").body)["Subscription"]


def ids(gateway, query):
    answer = page(gateway, query)
    return [one["SequenceId"] for one in answer["Records"]], answer["MoreRecordsAvailable"]


def trade(gateway, count):
    queue_client(gateway).put(*(mt515(xref=f"X{number}") for number in range(count)))


@pytest.fixture(scope="module")
def closed(serve_shared):
    """Monday, after Close, with four trades, three messages a batch."""
    gateway = serve_shared(UNLIMITED, "feed.batch_size=3")
    live = subscriber(gateway)
    trade(gateway, 4)
    gateway.move_clock("2026-03-02T23:00:00")
    gateway.seen = live.lines(5)
    return gateway


def test_the_current_day_lasts_until_the_next_open(serve):
    gateway = serve(UNLIMITED)
    trade(gateway, 1)
    gateway.move_clock("2026-03-03T05:59:00")
    assert ids(gateway, "beginSequence=0") == ([0, 1, 2], False)
    assert subscriber(gateway).snapshot(1, 1)[-1].endswith("601=1,602=0")
    gateway.move_clock("2026-03-03T06:00:00")
    assert ids(gateway, "beginSequence=0") == ([0], False)
    assert subscriber(gateway).snapshot(1, 1) == ["1=E,3=060000,600=INVALID SEQUENCE NUMBER"]


@pytest.mark.parametrize("accept", ["application/json", "*/*", "application/xml"])
def test_getnext_is_json_whatever_is_asked_for(closed, accept):
    headers = {"credentials": f"vendor,{ACCOUNTS['vendor'][1]}", "Accept": accept}
    status, text = closed.get(f"{NEXT}?beginSequence=0", headers)
    assert (status, json.loads(text)["ResponseStatusCode"]) == (200, 200)


def test_getnext_has_the_specifications_shape_and_the_sockets_bytes(closed):
    response = get(closed, f"{NEXT}?beginSequence=0&endSequence=1")
    assert response.status == 200
    assert response.headers["Content-Type"] == "application/json; charset=utf-8"
    first = closed.seen[0]
    assert json.loads(response.body) == {
        "ResponseStatusCode": 200,
        "ResponseMessage": "OK",
        "Subscription": {
            "RecordCount": 2,
            "MoreRecordsAvailable": False,
            "MaxBatchSize": 3,
            "RequestFrequencyIntervalSeconds": 0,
            "Records": [
                {"SequenceId": 0, "Message": "1=O,2=0,3=093000"},
                {"SequenceId": 1, "Message": first},
            ],
        },
    }
    assert page(closed, "beginSequence=5")["Records"][0]["Message"] == "1=C,2=5,3=210000"


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("beginSequence=0", ([0, 1, 2], True)),
        ("beginSequence=3", ([3, 4, 5], False)),
        ("beginSequence=1&endSequence=3", ([1, 2, 3], False)),
        ("beginSequence=1&endSequence=4", ([1, 2, 3], True)),
        ("BEGINSEQUENCE=4&endsequence=2100", ([4, 5], False)),
        ("beginSequence=6", ([], False)),
        ("beginSequence=9999999999999999", ([], False)),
    ],
)
def test_getnext_ranges(closed, query, expected):
    assert ids(closed, query) == expected


def test_both_spellings_any_case_and_both_forms_of_the_header_are_served(closed):
    paths = (NEXT.upper(), "/rtrsubscriptionwebservice/api/Subscription.GetNext")
    for path in paths:
        prefixed = f"credentials=vendor,{ACCOUNTS['vendor'][1]}"
        assert get(closed, f"{path}?beginSequence=0", credentials=prefixed).status == 200


@pytest.mark.parametrize(
    "query",
    ["", "beginSequence=x", "beginSequence=-1", "beginSequence=2&endSequence=1", "endSequence=1"],
)
def test_a_bad_getnext_is_400(closed, query):
    response = get(closed, f"{NEXT}?{query}")
    assert response.status == json.loads(response.body)["ResponseStatusCode"] == 400


@pytest.mark.parametrize("path", [f"{NEXT}?beginSequence=0", f"{REPLAY}2026-03-01"])
def test_wrong_credentials_are_401(closed, path):
    for options in ({"user": None}, {"credentials": "vendor,wrong"}, {"credentials": "vendor"}):
        response = get(closed, path, **options)
        assert (response.status, json.loads(response.body)) == (
            401,
            {
                "ResponseStatusCode": 401,
                "ResponseMessage": "Authentication Failed",
                "Subscription": None,
            },
        )


@pytest.mark.parametrize(
    ("query", "status"),
    [
        ("filetype=RTRSReplay&dt=03/02/2026", 400),
        ("filetype=RTRSReplay&dt=2026-02-30", 400),
        ("dt=2026-02-27", 400),
        ("filetype=Other&dt=2026-02-27", 404),
        ("filetype=RTRSReplay&dt=2026-03-02", 404),  # today, though it has closed
        ("filetype=T20&dt=9999-12-31", 404),
        ("filetype=RTRSReplay&dt=2026-03-01", 550),
        ("filetype=RTRSReplay&dt=2026-01-01", 550),  # 60 days back
        ("filetype=RTRSReplay&dt=2025-12-31", 402),
        ("filetype=T1&dt=0001-01-01", 402),
    ],
)
def test_getfile_refusals(closed, query, status):
    response = get(closed, f"{FILE}?{query}")
    assert response.status == status
    if status == 400:
        assert json.loads(response.body) == {"Message": "The request is invalid."}


def test_an_unknown_path_is_404(closed):
    response = get(closed, "/rtrssubscriptionwebservice/api/Subscription.GetPrevious")
    assert response.status == 404
    assert json.loads(response.body)["Error"].startswith("Not Found - StatusCode: 404")


def test_files_are_served_on_time_rebuilt_if_lost_and_removed_when_they_expire(serve):
    gateway = serve(UNLIMITED, "files.keep_days=2")
    trade(gateway, 2)
    gateway.move_clock("2026-03-02T21:00:00")
    day = "".join(one["Message"] + "\r\n" for one in page(gateway, "beginSequence=0")["Records"])
    gateway.move_clock("2026-03-03T00:00:00")
    response = get(gateway, f"{REPLAY}2026-03-02")
    assert (response.status, response.body) == (200, day.encode())
    assert response.headers["Content-Disposition"] == "attachment; filename=replay.2026-03-02.log"
    assert response.headers["Content-Type"] == "application/octet-stream"
    assert response.headers["Content-Length"] == str(len(day))
    assert response.headers["Cache-Control"] == response.headers["Pragma"] == "no-cache"

    assert get(gateway, f"{FILE}?filetype=T1&dt=2026-03-02").status == 550
    gateway.move_clock("2026-03-03T06:00:00")
    response = get(gateway, f"{FILE}?filetype=t1&dt=2026-03-02")
    assert response.headers["Content-Disposition"] == "attachment; filename=T1-02MAR2026.TXT"
    assert [len(row.split(b",")) for row in response.body.splitlines()] == [24, 24]

    replay = gateway.site.files / "replay.2026-03-02.log"
    replay.write_bytes(replay.read_bytes().replace(b"2=1,", b"2=7,"))
    assert get(gateway, f"{REPLAY}2026-03-02").body == day.encode()
    replay.unlink()
    assert get(gateway, f"{REPLAY}2026-03-02").body == day.encode()
    gateway.move_clock("2026-03-05T06:00:00")
    assert get(gateway, f"{REPLAY}2026-03-02").status == 402
    assert get(gateway, f"{FILE}?filetype=T1&dt=2026-03-02").status == 200
    wait_for(lambda: not replay.exists(), "the expired file to be removed")


def test_a_site_restarts_and_serves_today_after_its_log_is_pruned(serve):
    gateway = serve(UNLIMITED, "files.keep_days=1")
    gateway.move_clock("2026-04-20T09:30:00")
    assert gateway.stop() == 0
    gateway.start()
    trade(gateway, 2)
    assert ids(gateway, "beginSequence=0") == ([0, 1, 2], False)
    assert len(subscriber(gateway).snapshot(1, 2)) == 4  # with its BEGIN and END


def test_the_interval_is_kept_for_each_user_and_route(serve):
    gateway = serve("web.request_interval_seconds=600")
    assert page(gateway, "beginSequence=0")["RequestFrequencyIntervalSeconds"] == 600
    again = get(gateway, "/rtrsubscriptionwebservice/api/Subscription.GetNext?beginSequence=0")
    assert (again.status, json.loads(again.body)["ResponseMessage"]) == (
        429,
        "Request frequency violation",
    )
    assert get(gateway, f"{NEXT}?beginSequence=0", "other").status == 200
    assert [get(gateway, f"{REPLAY}2026-03-01").status for _ in range(2)] == [550, 429]
    assert gateway.refusals("request_frequency") == 2


def test_an_inactive_site_is_430(serve):
    gateway = serve("site.active=false")
    for path in (f"{NEXT}?beginSequence=0", f"{REPLAY}2026-03-01"):
        response = get(gateway, path)
        assert response.status == json.loads(response.body)["ResponseStatusCode"] == 430


def test_a_damaged_log_is_500_and_never_a_short_answer(serve):
    gateway = serve(UNLIMITED, faults_expected=True)
    trade(gateway, 3)
    with closing(sqlite3.connect(settled(gateway.site.store_file))) as store, store:
        store.execute("DELETE FROM feed_log WHERE position = 3")
    assert get(gateway, f"{NEXT}?beginSequence=0").status == 500
    gateway.move_clock("2026-03-03T09:30:00")
    assert get(gateway, f"{REPLAY}2026-03-02").status == 500
    assert get(gateway, f"{FILE}?filetype=T1&dt=2026-03-02").status == 500
    assert not list(gateway.site.files.glob("[rT]*"))


def test_entitlements_are_enforced_on_every_way_in(serve):
    gateway = serve(UNLIMITED)
    gateway.move_clock("2026-03-03T09:30:00")
    paths = (f"{NEXT}?beginSequence=0", f"{REPLAY}2026-03-02", f"{FILE}?filetype=T1&dt=2026-03-02")

    def statuses(user="vendor"):
        return [get(gateway, path, user).status for path in paths]

    def entitle(data):
        result = gateway_command("user", "entitle", gateway.site.folder, "vendor", data)
        assert result.returncode == 0, result.stderr

    live = subscriber(gateway)
    assert statuses() == [200, 200, 200]
    assert statuses("1563") == statuses("operator") == [401, 403, 403]
    entitle("real-time")
    assert statuses() == [200, 200, 403]
    entitle("comprehensive")
    assert statuses() == [401, 403, 200]
    assert live.rest() == []
    assert "AUTHENTICATION FAILED" in FeedClient(gateway).log_in()


def test_a_password_expires_in_real_time_and_a_new_one_cures_it(serve):
    gateway, path = serve(UNLIMITED), f"{NEXT}?beginSequence=0"
    password_hash = hash_password(ACCOUNTS["vendor"][1], Role.SUBSCRIBER)

    def set_days_ago(days):
        with commands_for(gateway.site) as run:
            run(SetPassword("vendor", password_hash, int(time.time()) - days * 86_400))

    set_days_ago(365)
    assert get(gateway, path).status == 401
    assert "AUTHENTICATION FAILED" in FeedClient(gateway).log_in()
    assert gateway.refusals("password_expired") == 2
    listing = gateway_command("user", "list", gateway.site.folder).stdout
    assert listing.splitlines()[-1].split()[:3] == ["vendor", "subscriber", "expired"]
    set_days_ago(364)
    assert get(gateway, path).status == 200


def test_an_import_into_a_running_gateway_republishes_on_the_socket(serve, tmp_path):
    gateway = serve()
    live = subscriber(gateway)
    trade(gateway, 1)
    assert ",8=" not in live.line()
    master = tmp_path / "master.csv"
    master.write_text("cusip,description,coupon,maturity_date\n78764HAD6,PAR BOND,5,2036-03-03\n")
    assert gateway_command("import", gateway.site.folder, "securities", master).returncode == 0
    assert ",6=R,7=78764HAD6,8=PAR BOND,10=5.000,11=20360303," in live.line()
