"""Postfix holds every refusal back until RCPT TO, whoever's fault it is."""

import json
import socket

import pytest

from gateway.mail.smtp import Bounced, Connection, MailServer, NotSent
from tests.gateway.cli.conftest import run  # noqa: F401
from tests.gateway.mail.test_mail import drained, report
from tests.support.postfix import running_postfix
from tests.support.sites import wait_for
from tests.support.smtp import ABCD, give_addresses

# ruff: noqa: F811

MAIL = b"Subject: a\r\n\r\nb\r\n"
OUR_FAULTS = {
    "Relay access denied": (
        "smtpd_relay_restrictions = permit_sasl_authenticated, reject_unauth_destination"
    ),
    # Debian's submission port says this to a client that has not logged in.
    "Recipient address rejected: Access denied": (
        "smtpd_relay_restrictions = permit_sasl_authenticated, reject"
    ),
    "Client host rejected": "smtpd_client_restrictions = reject",
    "Helo command rejected": "smtpd_helo_restrictions = reject",
    "Sender address rejected: Access denied": "smtpd_sender_restrictions = reject",
    "Sender address rejected: unknown": (
        "smtpd_sender_restrictions = check_sender_access static:{550 5.1.1 unknown}"
    ),
    "Data command rejected": "smtpd_data_restrictions = reject",
}


@pytest.fixture(scope="module")
def postfix():
    others = {"open": "smtpd_helo_required = yes", "small": "message_size_limit = 10"}
    with running_postfix(OUR_FAULTS | others) as server:
        yield server


async def send(site, settings, recipient=ABCD):
    connection = Connection(MailServer(site.settings(settings).mail, site.folder))
    try:
        await connection.send(recipient, MAIL)
    finally:
        await connection.close()


@pytest.mark.asyncio
@pytest.mark.parametrize("answer", OUR_FAULTS)
async def test_a_refusal_of_the_site_is_no_bounce(postfix, model_site, answer):
    with pytest.raises(NotSent, match=f"^5.*{answer}") as refusal:
        await send(model_site, (*postfix.settings(answer), "mail.helo_name=rtrs.site.example"))
    assert not isinstance(refusal.value, Bounced)


@pytest.mark.asyncio
async def test_an_unknown_recipient_and_a_mail_too_large_bounce(postfix, model_site):
    with pytest.raises(Bounced, match=r"550 5\.1\.1 .*User unknown"):
        await send(model_site, postfix.settings("open"), "ops@gone.example")
    with pytest.raises(Bounced, match=r"552 5\.3\.4"):
        await send(model_site, postfix.settings("small"))


@pytest.mark.asyncio
@pytest.mark.parametrize(
    ("host", "setting", "greeting"),
    [
        ("east.site.example", "", "east.site.example"),
        ("east", "", "site.example"),
        ("east.site.example", "out.site.example", "out.site.example"),
    ],
)
async def test_the_helo_name_is_a_full_one(
    postfix, model_site, monkeypatch, host, setting, greeting
):
    monkeypatch.setattr(socket, "getfqdn", lambda: host)
    named = f"mail.helo_name={setting}"
    await send(model_site, (*postfix.settings("open"), named), "ops@helo.example")
    with pytest.raises(NotSent, match=f"<{greeting}>: Helo command rejected"):
        await send(model_site, (*postfix.settings("Helo command rejected"), named))


def test_refused_mail_waits_and_status_says_why(postfix, serve, new_site, run):
    give_addresses(new_site)
    gateway = serve(*postfix.settings("Relay access denied"))
    report(gateway, "KEPT")
    wait_for(lambda: gateway.events("mail deferred")[1:], "a second try")
    site = json.loads(run("status", new_site.folder, "--json"))
    assert site["mail"]["waiting"] == 1
    (warning,) = (one for one in site["warnings"] if "ABCD" in one)
    assert "554 5.7.1" in warning and "Relay access denied" in warning and "mail.user" in warning
    assert warning in run("status", new_site.folder)
    assert gateway.stop() == 0

    drained(serve(*postfix.settings("open")))
    wait_for(lambda: f"to=<{ABCD}>, relay=none" in postfix.log(), "Postfix to deliver it")
    site = json.loads(run("status", new_site.folder, "--json"))
    assert site["mail"] == {"waiting": 0, "failures": {}}
