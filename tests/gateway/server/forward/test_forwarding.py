"""A forwarding site's process, between real clients and a real gateway."""

import json
import os
import sqlite3
import subprocess
import sys
import zipfile
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

from gateway.base.errors import GatewayError
from gateway.cli.main import main
from gateway.core.reference import Role
from gateway.server.forward.mode import Forwarding
from gateway.server.modes import StandAlone
from gateway.server.relay.upstream import Upstream as Relay
from gateway.site.folder import Site
from gateway.store import database
from tests.support import trace
from tests.support.clients import answered, queue_client
from tests.support.forwarding import ForwardProcess, to_gateway
from tests.support.participants import Participant, references
from tests.support.reports import PASSWORD
from tests.support.sites import (
    ACCOUNTS,
    DEALERS,
    FREE_PORTS,
    SECURITY,
    GatewayProcess,
    copy_site,
    gateway_command,
    make_site,
    settled,
    wait_for,
)
from tests.support.tampering import editing

pytestmark = pytest.mark.process

DOCS = Path(__file__).parents[4] / "docs"
FIRMS = dict.fromkeys(("XYZA", "ABCD", "CLRG"), (Role.FIRM, trace.PASSWORD))


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    records = (SECURITY, *DEALERS, *trace.TRACE_RECORDS)
    return make_site(tmp_path_factory.mktemp("model") / "site", ACCOUNTS | FIRMS, records)


@pytest.fixture(scope="module")
def upstream(model, tmp_path_factory):
    with GatewayProcess(copy_site(model, tmp_path_factory.mktemp("up") / "site")) as gateway:
        yield gateway


@pytest.fixture(scope="module")
def passwords(tmp_path_factory):
    return tmp_path_factory.mktemp("passwords")


@pytest.fixture(scope="module")
def site(model, upstream, passwords, tmp_path_factory):
    folder = copy_site(model, tmp_path_factory.mktemp("forward") / "site")
    with ForwardProcess(folder, *to_gateway(upstream), "--password-dir", passwords) as process:
        yield process
    assert process.faults() == []


def dealer_of(site, upstream):
    """An account that both have, added while they run."""
    return Participant(site, Participant(upstream).name)


def rows(path, query, *values):
    with closing(sqlite3.connect(settled(path))) as database:
        return [one for (one,) in database.execute(query, values)]


def decided(upstream, account):
    query = "SELECT payload FROM journal WHERE account = ? AND outcome != 'resend' ORDER BY id"
    return rows(upstream.site.store_file, query, account)


def written(upstream, account):
    query = "SELECT payload FROM replies WHERE account = ? ORDER BY id"
    return rows(upstream.site.store_file, query, account)


def blanked(payloads):
    return [b" " * 12 + one[12:] for one in payloads]


def command(*arguments):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    return result.exit_code, result.output


def status(site):
    code, text = command("status", site.site.folder, "--json")
    return code, json.loads(text)


def has_password(site, *passwords, backup=None):
    files = [site.log_file, *(one for one in site.site.folder.rglob("*") if one.is_file())]
    contents = [one.read_bytes() for one in files]
    if backup:
        with zipfile.ZipFile(backup) as archive:
            contents += map(archive.read, archive.namelist())
    return any(password.encode() in content for password in passwords for content in contents)


def submit(site, tmp_path, user, password, file, *more):
    words = ["submit", file, "--host", "localhost", "--port", site.ports["queue"], "--user", user]
    words += ["--ca", site.site.ca_file, "--spool", tmp_path / user, "--format", "json", *more]
    done = subprocess.run(
        [sys.executable, "-m", "gateway.dealer", *map(str, words)],
        env=os.environ | {"RTRS_PASSWORD": password},
        capture_output=True,
        timeout=60,
    )
    return done.returncode, [json.loads(line) for line in done.stdout.splitlines()]


def test_reports_go_up_in_order_and_as_they_came_and_replies_come_back_likewise(site, upstream):
    dealer = dealer_of(site, upstream)
    first, second, third = dealer.reports([1, 2, 3])
    sent = [
        first,
        b"not a message",
        second.replace(b"\r\n", b"\n"),
        first.replace(b"XREF00001", b"ANOTHER"),  # under a reference that is in use
        third + b" " * 20_000,  # too long for upstream
        *dealer.reports(range(4, 300)),
    ]
    client = dealer.connect(subscribe=1)
    client.put(*sent)
    replies = client.take(len(sent))
    assert replies == written(upstream, dealer.name)
    assert answered(replies[:5]) == ["MSG00001", "? F999", "MSG00002", "MSG00001", "MSG00003 F999"]
    assert answered(replies[5:]) == references(range(4, 300))
    assert decided(upstream, dealer.name)[2:4] == blanked(sent[2:4])
    wait_for(lambda: dealer.waiting() == 0, "the replies to be gone")
    assert status(site)[0] == 0


def test_a_resend_stays_here_and_brings_the_first_reply_again(site, upstream):
    dealer = dealer_of(site, upstream)
    client = dealer.connect(subscribe=1)
    client.put(dealer.report(1))
    [first] = client.take()
    client.put(dealer.report(1), dealer.report(2))
    again, second = client.take(2)
    assert (again, answered([second])) == (first, ["MSG00002"])
    query = "SELECT count(*) FROM journal WHERE account = ?"
    assert rows(upstream.site.store_file, query, dealer.name) == [2]


def test_a_file_has_the_upstream_password_and_no_password_is_kept(
    site, upstream, passwords, tmp_path
):
    dealer, theirs = dealer_of(site, upstream), "upstr3am-pw"
    (file := passwords / dealer.name).write_text("outd4ted-pw\n")
    (tmp_path / "new").write_text(theirs)
    changing = ("user", "passwd", upstream.site.folder, dealer.name)
    assert command(*changing, "--password-file", tmp_path / "new")[0] == 0
    client = dealer.connect(subscribe=1)
    client.put(dealer.report(1))
    problems = wait_for(lambda: status(site)[1]["problems"], "a problem")
    assert "was refused" in problems[0]

    file.write_text(f"{theirs}\n")
    mangled = [b"  " + dealer.report(3), b"\n".join([b"junk", PASSWORD.encode(), b"junk"])]
    client.put(theirs.encode() + dealer.report(2)[len(theirs) :], *mangled)
    assert answered(client.take(4)) == ["MSG00001", "MSG00002", "MSG00003 F999", "? F999"]
    wait_for(lambda: "header's password" in str(site.events("advice")), "advice")
    assert command("backup", site.site.folder, backup := tmp_path / "backup.zip")[0] == 0
    assert not has_password(site, PASSWORD, theirs, "outd4ted-pw", backup=backup)


def test_the_local_check_only_advises(site, upstream):
    dealer = dealer_of(site, upstream)
    client = dealer.connect(subscribe=1)
    client.put(dealer.report(7).replace(b"93974DUH9", b"93974DUH0"))
    assert client.take() == written(upstream, dealer.name)
    advice = f"{dealer.name}, report MSG00007: "
    wait_for(lambda: advice in command("status", site.site.folder)[1], "advice")
    assert status(site)[0] == 0


def test_what_the_spool_does_not_take_is_not_acknowledged(site, upstream):
    dealer = dealer_of(site, upstream)
    client = dealer.connect()
    spool = site.site.spools / dealer.name / "spool.db"
    rows(spool, "CREATE TRIGGER full BEFORE INSERT ON reports BEGIN SELECT raise(FAIL, 'x'); END")
    client.publish(*dealer.reports([1, 2]))
    assert client.rest() == []
    assert site.get("/readyz") == (503, "a spool cannot be written\n")

    rows(spool, "DROP TRIGGER full")
    client = dealer.connect(subscribe=1)
    client.put(*dealer.reports([1, 2]))
    assert answered(client.take(2)) == references([1, 2])
    assert site.is_ready()


def test_it_has_no_feed_and_no_portal(site):
    assert "feed_port" not in site.events("serving")[0]
    assert [site.get(path)[0] for path in ("/portal/login", "/healthz")] == [404, 200]


def test_a_firm_is_told_upstreams_date_and_its_contra_party_gets_the_advice(
    site, upstream, tmp_path
):
    contra = trace.firm_client(site, "ABCD")
    (file := tmp_path / "entry.ctci").write_bytes(trace.wrap(trace.entry(), 1))
    code, [outcome] = submit(site, tmp_path, "XYZA", trace.PASSWORD, file)
    assert (code, outcome["outcome"]) == (0, "satisfactory")
    assert decided(upstream, "XYZA") == [file.read_bytes()]
    assert contra.take() == written(upstream, "ABCD")
    assert contra.subscribe(0, "trace/ABCD/receipts") == 0
    assert contra.take(2)[1].startswith(b"time 2026-03-02T09:30")


def test_an_outage_with_kills_loses_and_doubles_nothing(model, tmp_path):
    upstream = GatewayProcess(copy_site(model, tmp_path / "upstream"))
    with ForwardProcess(copy_site(model, tmp_path / "site"), *to_gateway(upstream)) as site:
        assert site.is_ready()
        code, outcomes = submit(
            site, tmp_path, "1563", PASSWORD, DOCS / "blotter.csv", "--timeout=.3"
        )
        assert (code, {one["outcome"] for one in outcomes}) == (1, {"unanswered"})
        assert "not reported until upstream answers" in outcomes[0]["note"]
        dealer = Participant(site)
        reports = dealer.reports(range(600))
        dealer.connect().put(*reports)
        site.kill()

        spool = site.site.spools / dealer.name / "spool.db"
        with editing(spool) as database:
            database.execute("UPDATE reports SET read_at = read_at - 86400")
        assert "600 waiting, " in command("status", site.site.folder)[1]
        site.start()
        code, text = command("status", site.site.folder)
        assert code == 1
        assert "the oldest for 1 day, 0:0" in text and "password for upstream is not known" in text
        assert site.get("/readyz")[0] == 503
        assert site.metric("rtrs_forward_oldest_seconds", account=dealer.name) > 86400

        with upstream:
            Participant(upstream, dealer.name)
            client = dealer.connect(subscribe=1)
            client.put(*reports[-50:])  # as if their acknowledgements had been lost
            replies = client.take(100)
            client.ping()
            site.kill()
            site.start()
            replies += (client := dealer.connect(subscribe=1)).take(500)
            assert decided(upstream, dealer.name) == blanked(reports)
            assert replies == written(upstream, dealer.name)

            code, outcomes = submit(site, tmp_path, "1563", PASSWORD, DOCS / "blotter.csv")
            assert "unanswered" not in {one["outcome"] for one in outcomes}
            assert len(decided(upstream, "1563")) == len(outcomes)
            assert (status(site)[0], site.is_ready(), dealer.waiting()) == (0, True, 0)
            assert site.stop() == 0
    assert site.faults() == []
    assert not has_password(site, PASSWORD)


def test_a_restore_sends_nothing_until_the_operator_has_chosen(model, upstream, tmp_path):
    (unreadable := tmp_path / "passwords").mkdir()
    backup, link = tmp_path / "backup.zip", to_gateway(upstream)
    with ForwardProcess(
        copy_site(model, tmp_path / "site"), *link, "--password-dir", unreadable
    ) as site:
        dealer = dealer_of(site, upstream)
        (unreadable / dealer.name).touch()
        dealer.connect().put(dealer.report(1))
        assert "Put the password on the first line" in status(site)[1]["problems"][0]
        site.site.unrouted.mkdir()
        (site.site.unrouted / "a.txt").write_text("a reply")
        assert "unanswered reports: 1." in command("backup", site.site.folder, backup)[1]
        dealer.connect().put(dealer.report(2))

    code, text = command("restore", site.site.folder, backup)
    assert code == 0 and "--after-restore" in text and "Nothing is sent from the spools" in text
    [kept] = site.site.data.glob(f"replaced-*/spools/{dealer.name}/spool.db")
    assert rows(kept, "SELECT count(*) FROM reports") == [2]
    refused = gateway_command(
        "forward", site.site.folder, *link, "--set=queue.port=0", "--set=web.port=0"
    )
    assert refused.returncode == 1 and "--after-restore" in refused.stderr

    with ForwardProcess(site.site, *link, "--after-restore=skip") as site:
        client = queue_client(site, dealer.name, PASSWORD, subscribe=1)
        client.put(dealer.report(3))
        assert answered(client.take()) == references([3])
        in_doubt, unrouted = status(site)[1]["problems"]
        assert "in doubt: 1." in in_doubt and "fit no account: 1." in unrouted

    assert command("restore", tmp_path / "new", backup)[0] == 0
    with ForwardProcess(Site(tmp_path / "new"), *link, "--after-restore=send") as site:
        client = queue_client(site, dealer.name, PASSWORD, subscribe=1)
        assert answered(client.take()) == references([1])
    assert decided(upstream, dealer.name) == blanked(dealer.reports([3, 1]))

    assert command("verify", site.site.folder)[0] == 0
    with closing(sqlite3.connect(site.site.spools / dealer.name / "spool.db")) as spool, spool:
        spool.execute("UPDATE replies SET payload = x'00'")
    code, text = command("verify", site.site.folder)
    assert code == 1 and f"spool {dealer.name}: reply 1: its bytes are not those that came" in text
    assert "No backup was made" in command("backup", site.site.folder, backup)[1]


@pytest.mark.parametrize("days_on", [0, 1])
def test_a_restore_sends_a_trace_report_again_only_on_its_own_day(model, tmp_path, days_on):
    (passwords := tmp_path / "passwords").mkdir()
    (passwords / "XYZA").write_text(trace.PASSWORD)
    first, backup = trace.wrap(trace.entry(), 1), tmp_path / "backup.zip"
    as_of = trace.wrap(trace.entry(reference="REF-2", as_of="Y", trade_date="02272026"), 2)
    with GatewayProcess(copy_site(model, tmp_path / "upstream")) as upstream:
        link = (*to_gateway(upstream), "--password-dir", passwords)
        with ForwardProcess(copy_site(model, tmp_path / "site"), *link) as site:
            (firm := trace.firm_client(site, "XYZA")).put(first)  # so it learns upstream's date
            firm.take()
            upstream.kill()
            wait_for(lambda: not site.metric("rtrs_forward_connected", account="XYZA"), "its fall")
            firm.put(as_of)
            assert command("backup", site.site.folder, backup)[0] == 0
            upstream.start()
            assert b"REF-2" in firm.take()[0]
        upstream.move_clock(f"2026-03-0{2 + days_on}T10:00:00")
        assert command("restore", site.site.folder, backup)[0] == 0
        with ForwardProcess(site.site, *link, "--after-restore=send") as site:
            if days_on:
                wait_for(lambda: "in doubt: 1." in str(status(site)[1]["problems"]), "the doubt")
            else:
                assert b"REF-2" in trace.firm_client(site, "XYZA").take()[0]
            assert command("verify", site.site.folder)[0] == 0
        assert decided(upstream, "XYZA") == [first, as_of]


def test_each_mode_refuses_the_store_of_another(site, upstream, tmp_path):
    dealer = dealer_of(site, upstream)
    (client := dealer.connect(subscribe=1)).put(dealer.report(1))
    client.take()

    def copy_of(process):
        folder = tmp_path / str(process.process.pid)
        assert command("backup", process.site.folder, tmp_path / "backup")[0] == 0
        assert command("restore", folder, tmp_path / "backup")[0] == 0
        return Site(folder)

    served, forwarded = copy_of(upstream), copy_of(site)
    for mode, other, cause in (
        (Forwarding(None, None), served, "has served as a gateway"),
        (StandAlone(), forwarded, "forwards its reports"),
        (
            Relay(SimpleNamespace(calendar=None), None),
            forwarded,
            "forwards its",
        ),
    ):
        with (
            closing(database.open_store(other.store_file)) as store,
            pytest.raises(GatewayError) as error,
        ):
            mode.claim(other, store)
        assert cause in str(error.value)

    elsewhere = ("--upstream=127.0.0.1", f"--port={upstream.ports['queue']}", *FREE_PORTS)
    done = gateway_command("forward", forwarded.folder, *elsewhere)
    assert done.returncode == 1 and "`rtrs-dealer move --spool`" in done.stderr
    assert "is sent no load" in command("load", "--site", site.site.folder)[1]


@pytest.mark.parametrize(
    ("arguments", "code", "cause"),
    [
        ((), 2, "Give either --upstream"),
        (("--upstream=localhost", "--amqp=amqps://a@localhost"), 2, "Give either --upstream"),
        (("--upstream=localhost", "--send-to=Q"), 2, "need --amqp too"),
        (("--amqp=amqps://a@localhost", "--port=1"), 2, "--port is a gateway's"),
        (("--upstream=localhost", "--password-dir=nowhere"), 2, "does not exist"),
        (("--upstream=localhost", "--set=cluster.servers=tls://localhost:1"), 1, "no cluster"),
    ],
)
def test_a_wrong_call_is_explained(model, arguments, code, cause):
    result = command("forward", model.folder, *arguments)
    assert result[0] == code and cause in result[1]
