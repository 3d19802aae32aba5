"""Every route of the web port, against every role and against no login."""

import asyncio
import re
from contextlib import closing
from functools import cache

import pytest

from gateway.core.inputs import SetEntitlement
from gateway.core.reference import Role
from gateway.server.commands import commands_for
from gateway.server.service import run_gateway
from gateway.site.settings import load_settings
from protocol.feed.web import GET_FILE_PATH, GET_NEXT_PATHS
from tests.support.portal import ACCOUNTS, PortalClient
from tests.support.sites import copy_site

PUBLIC = None
NOBODY = set()  # the route has a login of its own, and a portal session is none
EVERYONE = {role.value for role in Role}
REPORTERS = {"dealer", "participant", "bureau"}

# Written apart from the access table, so that a change to who may see what is made twice.
EXPECTED = {
    "/healthz": PUBLIC,
    "/readyz": PUBLIC,
    "/metrics": NOBODY,
    **dict.fromkeys([*GET_NEXT_PATHS, GET_FILE_PATH], NOBODY),
    "/": PUBLIC,
    "/portal/{rest:path}": PUBLIC,
    "/portal/static/{name}": PUBLIC,
    "/portal/login": PUBLIC,
    "/portal/logout": EVERYONE,
    "/portal/password": EVERYONE,
    "/portal/": EVERYONE,
    # Dealers, participants and service bureaus
    "/portal/trades": REPORTERS,
    "/portal/trades.csv": REPORTERS,
    "/portal/trades/{side}": REPORTERS,
    "/portal/trades/{side}/correct": REPORTERS,
    "/portal/trades/{side}/cancel": REPORTERS,
    "/portal/trades/{side}/terms": {"participant"},
    "/portal/new": REPORTERS,
    "/portal/new/idro": REPORTERS,
    "/portal/new/inter-dealer": {"participant"},
    "/portal/new/blotter": REPORTERS,
    "/portal/new/blotter/send": REPORTERS,
    "/portal/alleged": {"participant"},
    "/portal/alleged.csv": {"participant"},
    "/portal/alleged/{side}/dk": {"participant"},
    "/portal/sent": REPORTERS,
    "/portal/sent.csv": REPORTERS,
    # Subscribers
    "/portal/security.csv": {"subscriber"},
    **{f"/portal/{name}": {"subscriber"} for name in ("tape", "tape/rows", "security", "files")},
    "/portal/files/{kind}/{day}": {"subscriber"},
    "/portal/files/RTRSReplay/{day}": {"subscriber"},
    "/portal/files/historical/{year}": {"subscriber"},
    # Regulators, and each dealer's own compliance
    **{f"/portal/{name}": {"regulator"} for name in ("audit", "changes", "prices", "history")},
    **{f"/portal/{name}.csv": {"regulator"} for name in ("audit", "changes", "prices")},
    "/portal/history/{year}": {"regulator"},
    "/portal/compliance": {"regulator", *REPORTERS},
    "/portal/compliance.csv": {"regulator", *REPORTERS},
    "/portal/corrections": {"regulator", *REPORTERS},
    "/portal/corrections.csv": {"regulator", *REPORTERS},
    # TRACE firms
    **{f"/portal/trace{rest}": {"firm", "regulator"} for rest in ("", ".csv", "/{number}")},
    **{f"/portal/trace/{{number}}/{verb}": {"firm"} for verb in ("correct", "cancel", "reverse")},
    **{f"/portal/trace/new{rest}": {"firm"} for rest in ("", "/blotter", "/blotter/send")},
    # Operators
    "/portal/site": {"operator"},
}
USERS = {role.value: name for name, (role, _) in ACCOUNTS.items()}


@pytest.fixture(scope="module")
def gateway(serve_portal):
    gateway = serve_portal("limits.upload_seconds=0.1")
    with commands_for(gateway.site) as run:
        run(SetEntitlement(USERS["subscriber"], True, True, True))
    return gateway


@pytest.fixture(scope="module")
def routes(portal_site, tmp_path_factory):
    """What a real gateway has registered."""
    site = copy_site(portal_site, tmp_path_factory.mktemp("routes") / "site")
    ports = [f"{name}.port=0" for name in ("feed", "queue", "web")]

    async def registered():
        async with run_gateway(site, load_settings(site.settings_file, ports)) as gateway:
            return gateway.web._app.routes

    found = asyncio.run(registered())
    return [(route.path, method) for route in found for method in route.methods - {"HEAD"}]


def example(path):
    return re.sub(r"\{.*?\}", "1", path)


def heads_of(client, routes):
    """Yield each route, with its status and headers. One connection spares the handshakes."""
    with closing(client.connect()) as connection:
        for path, method in sorted(routes, key=lambda route: route[0] == "/portal/logout"):
            if (path, method) != ("/portal/login", "POST"):
                body = f"csrf={client.csrf}" if method == "POST" else None
                connection.request(method, example(path), body, {"Cookie": client.cookie})
                response = connection.getresponse()
                response.read()
                yield path, method, response.status, response.headers


def test_every_route_has_a_rule(routes):
    assert {path for path, _ in routes} == set(EXPECTED)
    assert set(USERS) == EVERYONE


@pytest.mark.parametrize("role", [None, *sorted(EVERYONE)])
def test_a_role_reaches_its_own_routes_and_no_other(gateway, routes, role):
    client = PortalClient(gateway, USERS.get(role))
    for path, method, status, headers in heads_of(client, routes):
        to_login = (headers["location"] or "").startswith("/portal/login")
        allowed, case = EXPECTED[path], (method, path, status)
        if allowed is PUBLIC or role in allowed:
            assert status not in (401, 403) and status < 500, case
            assert to_login == (path == "/portal/logout"), case
        elif allowed == NOBODY:
            assert status == 401, case
        else:
            assert status == 403 if role else (status, to_login) == (303, True), case
        if path.startswith("/portal/"):
            policy = headers["content-security-policy"]
            assert "default-src 'none'" in policy and "unsafe" not in policy, case


def test_every_form_needs_the_token_of_its_own_session(gateway, routes):
    sessions_of = cache(lambda role: [PortalClient(gateway, USERS[role]) for _ in range(2)])
    forms = [path for path, method in routes if method == "POST"]
    for path in forms:
        client, another = sessions_of(min(EXPECTED[path] or EVERYONE))
        for answer in (
            client.post(example(path), {"csrf": ""}),
            client.post(example(path), {"csrf": another.csrf}),
            client.post(example(path), headers={"Sec-Fetch-Site": "same-site"}),
        ):
            assert (answer.status, "out of date" in answer.text) == (403, True), path
    assert gateway.refusals("csrf") == 3 * len(forms) > 0


def test_an_upload_that_outlasts_its_time_is_cut_off_and_frees_its_place(gateway):
    client = PortalClient(gateway, "ABCD")
    body, headers = client.multipart(b"rows")
    headers |= {"Cookie": client.cookie, "Content-Length": len(body)}
    for _ in range(3):  # one more than an account may have under way
        with closing(client.connect()) as connection:
            connection.request("POST", "/portal/new/blotter", body[:-20], headers)
            assert connection.getresponse().status == 408
    assert gateway.refusals("request_time") == 3
