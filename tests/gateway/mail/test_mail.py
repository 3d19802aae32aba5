"""E-mail feedback, from a real gateway to a real SMTP server."""

import math
import re
import sqlite3
from contextlib import closing

import pytest
import trustme
from msgspec.structs import replace

from gateway.base.errors import GatewayError
from gateway.mail.send_schedule import SendSchedule
from gateway.mail.smtp import Bounced, Connection, MailServer, NotSent, Unreachable
from gateway.server.commands import import_records
from tests.support.clients import queue_client
from tests.support.rig import mt515
from tests.support.sites import DEALERS, SECURITY, settled, wait_for
from tests.support.smtp import ABCD, SMTP_PASSWORD, WXYZ, SmtpServer, give_addresses


@pytest.fixture
def smtp(tmp_path):
    with SmtpServer(tmp_path) as server:
        yield server


def report(gateway, *xrefs, account="1563"):
    payloads = (mt515(account, xref=xref, cusip=SECURITY.cusip) for xref in xrefs)
    queue_client(gateway, account).put(*payloads)


def xrefs(mails):
    return [xref for one in mails for xref in re.findall(r"X-REF +(\w+)", one.get_content())]


def drained(gateway):
    wait_for(lambda: gateway.metric("rtrs_mail_waiting") == 0, "an empty outbox")


def test_mail_outlasts_an_outage_and_a_kill_and_a_burst_is_a_few_digests(serve, new_site, smtp):
    give_addresses(new_site)
    gateway = serve(*smtp.settings)
    report(gateway, "FIRST")
    wait_for(lambda: gateway.events("the mail server cannot be used"), "a failed try")
    burst = [f"B{number}" for number in range(450)]
    report(gateway, *burst)
    assert gateway.metric("rtrs_mail_waiting") == 451
    assert gateway.metric("rtrs_mail_failures_total", cause="server") > 0

    smtp.silent.add(ABCD)
    unanswered = smtp.listen().wait_for(ABCD, "FIRST")
    report(gateway, "OTHER", account="1511")
    smtp.wait_for(WXYZ, "OTHER")
    wait_for(lambda: gateway.metric("rtrs_mail_waiting") == 451, "the other dealer's mail to go")
    gateway.kill()
    smtp.silent.clear()

    connections = smtp.connections
    drained(gateway.start())
    _, again, *digests = smtp.to(ABCD)
    assert again.as_bytes() == unanswered.as_bytes()
    assert again["Subject"] == "[TEST] ABCD: Trade reported, X-REF FIRST (satisfactory)"
    assert (again["To"], again["From"].addresses[0].addr_spec) == (ABCD, "rtrs@site.example")
    assert (xrefs(digests), len(digests), xrefs(smtp.to(WXYZ))) == (burst, 3, ["OTHER"])
    assert len({one["Message-ID"] for one in (again, *digests)}) == 4
    assert smtp.connections == connections + 1
    assert gateway.stop() == 0


def test_a_refused_recipient_holds_up_nobody_else(serve, new_site, smtp):
    give_addresses(new_site)
    smtp.password_file.write_text("wrong-s3cret")
    gateway = serve(*smtp.listen().settings)
    report(gateway, "DEFERRED")
    failed = wait_for(lambda: gateway.events("the mail server cannot be used"), "a refused login")
    assert "refused with 535" in failed[0]["error"]

    smtp.refusals[ABCD] = "450 Try later"
    smtp.password_file.write_text(SMTP_PASSWORD)
    wait_for(lambda: smtp.tries.count(ABCD) > 1, "a second try")
    report(gateway, "BEHIND")
    report(gateway, "OTHER", account="1511")
    smtp.wait_for(WXYZ, "OTHER")
    assert smtp.to(ABCD) == []
    smtp.refusals.clear()
    drained(gateway)

    smtp.refusals[ABCD] = "550 5.1.1 No such user"
    report(gateway, "BOUNCED")
    drained(gateway)
    smtp.refusals.clear()
    report(gateway, "AFTER")
    drained(gateway)
    assert xrefs(smtp.to(ABCD)) == ["DEFERRED", "BEHIND", "AFTER"]

    smtp.refusals[ABCD] = "450 Try later"
    report(gateway, "CUT", "BINARY", "MISCODED", "WHOLE")
    with closing(sqlite3.connect(settled(new_site.store_file))) as store, store:
        for xref, damage in (
            ("CUT", "substr(body, 1, 40)"),
            ("BINARY", "CAST(x'ff00' AS TEXT)"),
            ("MISCODED", "json_set(body, '$.codes', json_array('?'))"),
        ):
            store.execute(f"UPDATE notices SET body = {damage} WHERE instr(body, '{xref}')")
    tries = smtp.tries.count(ABCD)
    wait_for(lambda: smtp.tries.count(ABCD) > tries + 1, "a try that began after the damage")
    smtp.refusals.clear()
    drained(gateway)
    assert xrefs(smtp.to(ABCD)[3:]) == ["WHOLE"]
    assert "could not read" in smtp.to(ABCD)[3].get_content()
    assert gateway.metric("rtrs_mail_lost_total", reason="damaged") == 3

    smtp.refusals[ABCD] = "450 Try later"
    report(gateway, "UNWANTED")
    import_records(new_site, DEALERS)  # without addresses
    drained(gateway)
    wait_for(lambda: gateway.events("mail given up")[1:], "the log, which follows the commit")
    given_up = [(one["reason"], one["error"][:3]) for one in gateway.events("mail given up")]
    assert given_up == [("bounced", "550"), ("no_address", "the")]
    assert gateway.metric("rtrs_mail_lost_total", reason="bounced") == 1
    assert gateway.metric("rtrs_mail_sent_total") == len(smtp.to(ABCD)) + 1
    assert "s3cret" not in gateway.log_file.read_text()


def test_each_of_a_dealers_addresses_gets_every_notice_in_its_own_time(serve, new_site, smtp):
    participant, bureau = "ops@clearing.example", "ops@bureau.example"
    import_records(new_site, [replace(DEALERS[0], email=f"{ABCD} {participant} {bureau}")])
    smtp.refusals = {participant: "450 Try later", bureau: "450 Try later"}
    gateway = serve(*smtp.listen().settings)
    for xref in ("FIRST", "SECOND"):
        report(gateway, xref)
        smtp.wait_for(ABCD, xref)
    wait_for(lambda: gateway.metric("rtrs_mail_waiting") == 4, "the dealer's own mail to be done")
    import_records(new_site, [replace(DEALERS[0], email=f"{ABCD} {participant}")])
    wait_for(lambda: gateway.metric("rtrs_mail_lost_total", reason="no_address") == 2, "the drop")
    gateway.kill()

    smtp.refusals.clear()
    drained(gateway.start())
    received = [xrefs(smtp.to(address)) for address in (ABCD, participant, bureau)]
    assert received == [["FIRST", "SECOND"], ["FIRST", "SECOND"], []]
    first = smtp.to(participant)[0]
    assert (first["To"], first["Subject"][:13]) == (participant, "[TEST] ABCD: ")


def test_waiting_mail_goes_once_to_its_own_address_however_they_are_reordered(
    serve, new_site, smtp
):
    bureau = "ops@bureau.example"
    smtp.refusals = dict.fromkeys((ABCD, bureau), "450 Try later")
    gateway = serve(*smtp.listen().settings)
    for xref, email in (("ONE", ABCD), ("TWO", f"{ABCD} {bureau}"), ("THREE", f"{bureau} {ABCD}")):
        import_records(new_site, [replace(DEALERS[0], email=email)])
        report(gateway, xref)
    smtp.refusals.clear()
    drained(gateway)
    assert sorted(xrefs(smtp.to(ABCD))) == ["ONE", "THREE", "TWO"]
    assert xrefs(smtp.to(bureau)) == ["TWO", "THREE"]


def test_a_mail_on_which_the_server_hangs_is_given_up_in_time(serve, new_site, tmp_path):
    give_addresses(new_site)
    with SmtpServer(tmp_path, "tls") as smtp:
        smtp.listen().silent.add(ABCD)
        gateway = serve(*smtp.settings, "mail.timeout_seconds=0.2", "mail.give_up_hours=1e-9")
        report(gateway, "X1")
        drained(gateway)
        assert gateway.metric("rtrs_mail_lost_total", reason="expired") == 1


def connection_to(smtp, site):
    return Connection(MailServer(site.settings(smtp.listen().settings).mail, site.folder))


@pytest.mark.asyncio
@pytest.mark.parametrize("security", ["starttls", "tls"])
async def test_the_password_goes_only_to_a_server_that_is_verified(model_site, tmp_path, security):
    with SmtpServer(tmp_path, security) as smtp:
        connection = connection_to(smtp, model_site)
        await connection.send(ABCD, b"Subject: a\r\n\r\n.b\r\n")
        await connection.close()
        assert smtp.to(ABCD)[0].get_content() == ".b\r\n"
        trustme.CA().cert_pem.write_to_path(smtp.ca_file)
        with pytest.raises(Unreachable, match="certificate verify failed"):
            await connection.open()
        assert len(smtp.logins) == 1


@pytest.mark.asyncio
async def test_a_mail_bounces_only_on_a_code_that_blames_it(model_site, smtp):
    connection = connection_to(smtp, model_site)
    for answer, kind in (
        ("550 relay not permitted", NotSent),
        ("550 5.1.8 Bad sender's system", NotSent),
        ("550 5.1.11 Not 5.1.1", NotSent),
        ("452 4.2.2 Mailbox full", NotSent),
        ("550 \x1b[2J", NotSent),
        ("530 5.7.0 Log in", Unreachable),
        ("556 5.1.10 Null MX", Bounced),
        ("550 5.2.1 Mailbox disabled", Bounced),
    ):
        smtp.refusals[ABCD] = answer
        with pytest.raises(NotSent) as refusal:
            await connection.send(ABCD, b"")
        assert (refusal.type, str(refusal.value).isprintable()) == (kind, True), answer
    await connection.close()


@pytest.mark.asyncio
async def test_nothing_goes_to_a_server_without_tls(model_site, smtp):
    smtp.offers_tls = False
    with pytest.raises(Unreachable, match="STARTTLS"):
        await connection_to(smtp, model_site).send(ABCD, b"")
    assert smtp.logins == smtp.tries == []


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("mail.sender=", "needs mail.sender"),
        ("mail.sender=a@b.example\r\nBcc: c", "needs mail.sender"),
        ("mail.host=127.0.0.1:587", "the port as mail.port"),
        ("mail.security=none", "never goes in the clear"),
        ("mail.helo_name=east", "a full host name"),
        ("mail.user=", "go together"),
        ("mail.password_file=absent", "check mail.password_file"),
        ("mail.ca=absent", "In mail.ca"),
    ],
)
def test_bad_settings_are_refused_with_their_cause(model_site, smtp, setting, cause):
    with pytest.raises(GatewayError, match=cause):
        MailServer(model_site.settings([*smtp.settings, setting]).mail, model_site.folder)


def test_a_digest_waits_for_its_interval_unless_it_is_full():
    schedule = SendSchedule(digest_seconds=60, retry_seconds=10)
    schedule.add("ABCD", 199)
    assert schedule.next() == (-math.inf, "ABCD")
    schedule.finished("ABCD", 1000)
    assert schedule.next() == (1060, "ABCD")
    assert schedule.add("ABCD", 1)
    assert schedule.next() == (1000, "ABCD")


def test_dealers_that_fail_back_off_and_leave_connections_for_the_rest():
    schedule = SendSchedule(digest_seconds=60, retry_seconds=10)
    schedule.add("A", 1)
    waits = []
    for _ in range(8):
        schedule.deferred("A", 0)
        waits.append(schedule.next()[0])
    assert waits == [10, 20, 40, 80, 160, 320, 640, 640]
    for dealer in "BC":
        schedule.add(dealer, 1)
        schedule.deferred(dealer, 0)
        schedule.begin(dealer)
    assert schedule.next() == (math.inf, None)
    schedule.add("D", 1)
    assert schedule.next() == (-math.inf, "D")


def test_a_server_that_is_down_is_tried_by_one_connection():
    schedule = SendSchedule(digest_seconds=60, retry_seconds=10)
    for dealer in "ABC":
        schedule.add(dealer, 1)
    schedule.server_failed("A", 0)
    schedule.server_failed("B", 1)
    assert schedule.next() == (10, "C")
    schedule.begin("C")
    assert schedule.next() == (math.inf, None)
    schedule.connected()
    assert schedule.next() == (10, "A")
    schedule.server_failed("C", 10)  # it refuses the sender, say
    schedule.end("C")
    assert schedule.next() == (30, "A")
