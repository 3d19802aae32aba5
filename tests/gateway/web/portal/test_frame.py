"""Logins, sessions, passwords, the bounds on a form, and sites that take no reports."""

import time
from urllib.parse import quote

import pytest
from msgspec.structs import replace

from gateway.core.inputs import AddAccount, SetDisabled
from gateway.core.reference import Account, Role
from gateway.net.accounts import new_account
from gateway.server.commands import commands_for
from gateway.site.settings import Limits, PortalSettings
from gateway.web.portal.sessions import Sessions
from tests.gateway.server.relay.samples import FRIDAY, RelayProcess, content
from tests.support.clients import Wire, read_to_end, subscriber
from tests.support.portal import PortalClient
from tests.support.sites import copy_site

PASSWORD = "first-password"
UPLOAD = "/portal/new/blotter"
MOST_BYTES = 10 * 1024 * 1024


@pytest.fixture(scope="module")
def gateway(serve_portal):
    return serve_portal("limits.login_seconds=1.5")


def command(gateway, *given):
    with commands_for(gateway.site) as run:
        for one in given:
            run(one)


def add_subscriber(gateway, name, days_old=0):
    account = new_account(name, Role.SUBSCRIBER, PASSWORD)
    command(
        gateway, AddAccount(replace(account, password_set_at=int(time.time() - days_old * 86400)))
    )
    return PortalClient(gateway, name, PASSWORD)


def is_logged_in(client):
    return client.get("/portal/password", follow=False).status == 200


def change(client, current, new, again=None):
    return client.submit("/portal/password", current=current, new=new, again=again or new)


def test_a_login_replaces_the_cookie_and_a_logout_ends_it(gateway):
    client = PortalClient(gateway)
    assert client.get("/portal/trades?find=A").path.endswith("next=%2Fportal%2Ftrades%3Ffind%3DA")
    before_login = client.cookie
    refused = client.log_in("ABCD", "wrong")
    assert (refused.status, refused.fields["name"], refused.fields["password"]) == (403, "ABCD", "")
    cookie = client.log_in("ABCD", follow=False).headers["set-cookie"]
    assert cookie.startswith("__Host-") and not cookie.startswith(before_login)
    assert {"HttpOnly", "Secure", "SameSite=lax", "Path=/"} <= set(cookie.split("; "))
    assert client.get("/portal/password").headers["cache-control"] == "no-store"
    copied = client.cookie
    client.post("/portal/logout")
    client.cookie = copied
    assert not is_logged_in(client)


@pytest.mark.parametrize(
    "wanted",
    ["//a.example", "https://a.example/portal/", "/portal/../..//a", "/\\a", "/portal/\r\nA: b"],
)
def test_a_login_leads_only_into_the_portal(gateway, wanted):
    answer = PortalClient(gateway).log_in(
        "ABCD", path=f"/portal/login?next={quote(wanted)}", follow=False
    )
    assert answer.headers["location"] == "/portal/"


def test_a_changed_password_ends_the_other_sessions_and_serves_on_the_feed(gateway):
    client, elsewhere = add_subscriber(gateway, "mover"), PortalClient(gateway, "mover", PASSWORD)
    assert "expires" not in client.get("/portal/password").text
    assert list(change(client, "wrong", "second-password").errors) == ["current"]
    assert list(change(client, PASSWORD, "short").errors) == ["new"]
    assert list(change(client, PASSWORD, PASSWORD).errors) == ["new"]
    assert list(change(client, PASSWORD, "second-password", "typo").errors) == ["again"]
    assert "Your password is changed" in change(client, PASSWORD, "second-password").text
    assert (is_logged_in(client), is_logged_in(elsewhere)) == (True, False)
    subscriber(gateway, "mover", "second-password")
    too_long = change(PortalClient(gateway, "1563"), "s3cret-1563", "thirteen-long")
    assert "MT515 header" in too_long.errors["new"]


def test_disabling_an_account_ends_its_sessions_for_good(gateway):
    client = add_subscriber(gateway, "leaver")
    command(gateway, SetDisabled("leaver", True))
    assert PortalClient(gateway).log_in("leaver", PASSWORD).status == 403
    command(gateway, SetDisabled("leaver", False))
    assert not is_logged_in(client)


def test_a_password_warns_before_it_expires_and_then_opens_only_its_own_page(gateway):
    warned = add_subscriber(gateway, "ageing", days_old=362.5)
    assert "Your password expires in 3 days" in warned.get("/portal/password").text
    client = add_subscriber(gateway, "lapsed", days_old=366)
    page = client.get("/portal/")
    assert page.path == "/portal/password" and "has expired" in page.text
    assert PortalClient(gateway).log_in("lapsed", "wrong").status == 403
    assert change(client, PASSWORD, "second-password").path != "/portal/password"


def test_a_form_sent_with_an_expired_password_is_said_to_be_unsent(gateway):
    account = new_account("EFGH", Role.DEALER, PASSWORD)
    command(gateway, AddAccount(replace(account, password_set_at=0)))
    page = PortalClient(gateway, "EFGH", PASSWORD).post("/portal/new")
    assert page.path == "/portal/password" and "That form was not taken" in page.text


def test_sessions_end_when_idle_old_or_too_many():
    now = 0
    sessions = Sessions(PortalSettings(10, 25, 2), lambda: now)
    one, other = (Account(name, Role.DEALER, "hash", 0) for name in ("ABCD", "WXYZ"))
    first, second, others = sessions.begin(one), sessions.begin(one), sessions.begin(other)
    now = 9
    assert sessions.resume(first.token) is first
    third = sessions.begin(one)
    assert [*map(sessions.is_live, (first, second, third, others))] == [True, False, True, True]
    now = 18
    assert (sessions.resume(first.token), sessions.resume(others.token)) == (first, None)
    now = 25
    assert sessions.resume(first.token) is None


def start_post(client, path, headers):
    head = {"Host": "localhost", "Cookie": client.cookie, "Connection": "close", **headers}
    lines = [f"POST {path} HTTP/1.1", *(f"{name}: {value}" for name, value in head.items())]
    return Wire(client.gateway, "web").write("\r\n".join([*lines, "", ""]).encode())


def status_on(wire):
    return int(read_to_end(wire.socket).split()[1])


def test_a_form_or_upload_has_a_greatest_size(gateway):
    assert Limits().form_bytes == MOST_BYTES
    client = PortalClient(gateway, "ABCD")
    frame, headers = client.multipart(b"", "")
    assert client.upload(UPLOAD, b"x" * (MOST_BYTES - len(frame)), "").status == 422
    assert (
        status_on(start_post(client, UPLOAD, headers | {"Content-Length": MOST_BYTES + 1})) == 413
    )
    undeclared = iter([client.multipart(b"x" * MOST_BYTES)[0]])
    assert client.request("POST", UPLOAD, undeclared, headers).status == 413
    assert PortalClient(gateway).post("/portal/login", {"name": "x" * 66_000}).status == 413
    assert gateway.refusals("form_size") == 3
    assert client.request("POST", UPLOAD, b"no parts", headers).status in (400, 403)


def test_only_an_upload_may_outlast_the_time_for_a_request(gateway):
    client = PortalClient(gateway, "WXYZ")
    body, headers = client.multipart(b"", "")
    headers["Content-Length"] = len(body)
    uploads = [start_post(client, UPLOAD, headers).write(body[:9]) for _ in range(3)]
    login = start_post(client, "/portal/login", {"Content-Length": 99})
    assert status_on(login) == 408  # so the uploads have had as long
    statuses = [status_on(upload.write(body[9:])) for upload in uploads[:2]]
    assert (statuses, status_on(uploads[2])) == ([422, 422], 429)


def test_guessing_is_throttled(gateway):
    """Last on this gateway, since it slows every login from this address."""
    client = PortalClient(gateway)
    client.get("/portal/login")
    guess = f"csrf={client.csrf}&name=1563&password=guess".encode()
    headers = {"Content-Length": len(guess)}
    wires = [start_post(client, "/portal/login", headers).write(guess) for _ in range(40)]
    assert 429 in map(status_on, wires)


def test_a_site_that_is_not_active_takes_no_report(serve_portal):
    client = PortalClient(serve_portal("site.active=false"), "1563")
    page = client.get("/portal/sent")
    assert "This site is not active" in page.text and 'href="/portal/new' not in page.html
    assert client.post("/portal/new").status == 503


@pytest.mark.process
def test_a_relay_has_no_pages_of_reports(portal_site, tmp_path):
    site = copy_site(portal_site, tmp_path / "site")
    (replay := tmp_path / "replay.2026-03-06.log").write_bytes(content(FRIDAY).encode())
    with RelayProcess(site, "--file", replay) as relay:
        client = PortalClient(relay, "1563")
        assert "It is a relay" in client.get("/portal/").text
        assert client.get("/portal/trades").status == client.post("/portal/new").status == 404
        files = PortalClient(relay, "vendor").get("/portal/files").text
        assert "Replay files" in files and "Yearly" not in files and "comprehensive" not in files
