"""What each version stored opens whole with today's code, and trading goes on from it.

Expected values follow from the blotters in `story`, and wire messages are read as plain text.
"""

import asyncio
import csv
import re
import sqlite3
from contextlib import closing
from datetime import datetime

import pytest
from click.testing import CliRunner

import feedhandler.store.schema
import gateway.dealer.spool_file
import gateway.store.schema
from feedhandler.cli import main as rtrs_feed
from feedhandler.cli import options
from feedhandler.store.database import StoreError
from feedhandler.store.reader import StoreReader
from feedhandler.store.writer import FeedStore
from feedhandler.support import authority, damage
from feedhandler.support.sqlite_library import connect
from gateway import dealer
from gateway.dealer.spool_file import open_spool
from gateway.ops.restore import restore_site
from gateway.ops.verify import verify_site
from gateway.reporting.overlay_state import RESEND
from gateway.site import certificates
from gateway.site.folder import Site
from gateway.store import database
from tests.release.pins import documented_metrics
from tests.release.story import ACCOUNTS, FIXTURES, unpack, write_blotter
from tests.support.clients import FeedClient, queue_client, subscriber, tags
from tests.support.portal import PortalClient
from tests.support.sites import GatewayProcess, gateway_command

VERSIONS = sorted(path.name for path in FIXTURES.iterdir())
REMAKE = "append a migration or, before a release, run `python -m tests.release.make_fixtures`"

# Sequence, control number, trade type, transaction type, par and price. Each side takes the
# next number of the day that it came, and a match has its later side's: W1 is 4, D1 5 and D2 6.
MONDAY = [
    "1 2026030200000001 S I 10000.00 101.500",
    "2 2026030200000002 P I MM+ 101.250",
    "3 2026030200000003 S I 25000.00 101.750",
    "4 2026030200000005 D I 90000.00 101.000",
    "5 2026030200000003 S C 25000.00 101.750",
]
TUESDAY = ["1 2026030200000007 S I 15000.00 101.375", "2 2026030300000001 S I 5000.00 101.125"]
TUESDAY_GOES_ON = [
    "3 2026030300000002 P I 20000.00 100.875",
    "4 2026030300000003 D I 180000.00 102.000",
    "5 2026030200000001 S M 10000.00 101.625",
]
STANDING = {
    "2026030200000001": ("10000.00", "101.500"),
    "2026030200000002": ("", "101.250"),
    "2026030200000005": ("90000.00", "101.000"),
    "2026030200000007": ("15000.00", "101.375"),
    "2026030300000001": ("5000.00", "101.125"),
}


@pytest.fixture(params=VERSIONS)
def folder(request, tmp_path):
    return unpack(request.param, tmp_path)


@pytest.fixture
def feed_command(monkeypatch):
    monkeypatch.setattr(options, "configure_logging", lambda *_: None)

    def run(*arguments):
        environment = {"RTRS_PASSWORD": ACCOUNTS["vendor"][1]}
        result = CliRunner(env=environment).invoke(rtrs_feed, list(map(str, arguments)))
        assert result.exit_code == 0, result.output
        return result.stdout

    return run


def sql(path, statement, *values):
    with closing(sqlite3.connect(path)) as connection, connection:
        return connection.execute(statement, values).fetchall()


def shown(lines):
    trades = (tags(line) for line in lines if line.startswith("1=T,"))
    return [" ".join(trade[tag] for tag in (2, 4, 5, 6, 17, 18)) for trade in trades]


def exported(text):
    rows = csv.DictReader(text.splitlines())
    return {row["control_number"]: (row["par"], row["price"]) for row in rows}


def open_site(path):
    database.open_for_writing(path).close()


def open_feed_store(path):
    with FeedStore(path):
        pass


def open_a_spool(path):
    owners = sql(path, "SELECT name FROM owner") if path.exists() else [("nobody",)]
    with open_spool(path.parent, owners[0][0]):
        pass


STORES = {
    "site/data/gateway.db": open_site,
    "feed.db": open_feed_store,
    "spool-1563/spool.db": open_a_spool,
}


@pytest.mark.parametrize("name", STORES)
def test_an_upgraded_store_has_the_tables_of_a_new_one(folder, name):
    old = folder / name
    new = folder / "new" / old.name
    new.parent.mkdir()
    if old.name == "gateway.db":
        database.create(new)
    for path in (old, new):
        STORES[name](path)
    schema = "SELECT name, sql FROM sqlite_master ORDER BY name"
    assert sql(old, schema) == sql(new, schema), f"A migration has been edited: {REMAKE}."


@pytest.mark.parametrize(
    ("name", "open_it"),
    [
        *STORES.items(),
        ("site/data/gateway.db", database.open_for_reading),
        ("feed.db", lambda path: StoreReader(path).__enter__()),
    ],
)
def test_a_newer_format_is_refused_and_left_as_it_was(folder, name, open_it):
    path = folder / name
    assert sql(path, "PRAGMA user_version")[0][0] >= 1
    sql(path, "PRAGMA user_version = 99")
    before = path.read_bytes()
    with pytest.raises((dealer.GatewayError, StoreError), match=r"format \(?99.*upgrade rtrs-"):
        open_it(path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("name", STORES)
def test_a_store_that_was_put_back_after_an_upgrade_is_upgraded_again(folder, name):
    path = folder / name
    before = path.read_bytes()
    STORES[name](path)
    path.write_bytes(before)
    STORES[name](path)
    with closing(connect(path, "ro")) as connection:
        assert damage.check(connection, path)


def test_the_docs_give_each_format(pytestconfig):
    page = (pytestconfig.rootpath / "docs/compatibility.md").read_text()
    for row, module in (
        ("A site's store, `data/gateway.db`", gateway.store.schema),
        ("A feed store", feedhandler.store.schema),
        ("A spool, `spool.db`", gateway.dealer.spool_file),
    ):
        assert f"| {row} | {len(module.MIGRATIONS)} |" in page


def test_the_feed_store_opens_whole(folder, feed_command):
    store = folder / "feed.db"
    open_feed_store(store)
    assert exported(feed_command("export", store)) == STANDING
    assert len(feed_command("changes", store).splitlines()) == len(MONDAY + TUESDAY)
    lines = sql(store, "SELECT line FROM lines ORDER BY day, sequence")
    assert shown(line.decode().strip() for (line,) in lines) == MONDAY + TUESDAY
    days = sql(store, "SELECT day, close_sequence FROM days ORDER BY day")
    assert days == [("2026-03-02", 6), ("2026-03-03", None)]


def test_a_store_of_files_opens_whole(folder, feed_command):
    store = folder / "from-files.db"
    mondays = {number: STANDING[number] for number in list(STANDING)[:3]}
    assert exported(feed_command("export", store)) == mondays
    gaps = sql(store, "SELECT day, note FROM accepted_gaps")
    assert gaps == [("2026-02-27", "before the subscription")]

    # The file is newer than this Instruct, and lacks its trade, so the trade stays cancelled.
    lines = (folder / "site/data/files/replay.2026-03-02.log").read_bytes().splitlines(True)
    (folder / "early.log").write_bytes(b"".join([*lines[:4], b"1=C,2=4,3=210000\r\n"]))
    feed_command("rebuild", store, folder / "early.log")
    assert exported(feed_command("export", store)) == mondays


def test_the_backup_restores_whole(folder):
    site = Site(folder / "restored")
    restore_site(site, folder / "site.zip")
    assert list(verify_site(site)) == []
    assert site.settings_file.read_bytes() == (folder / "site/gateway.toml").read_bytes()
    lines = sql(site.store_file, "SELECT line FROM feed_log ORDER BY position")
    assert shown(line.decode().strip() for (line,) in lines) == MONDAY + TUESDAY


@pytest.mark.process
def test_a_site_is_read_as_it_is_before_it_is_served(folder):
    site = Site(folder / "site")
    before = sql(site.store_file, "PRAGMA user_version")
    for row, user in (("C1", "1563"), ("T1", "CLRG")):
        reports = dealer.read_reports(write_blotter(folder / "again.csv", row))
        at = datetime(2026, 3, 3, 9, 30)
        (outcome,) = dealer.check(reports, site=site.folder, user=user, at=at).outcomes
        assert (outcome.status, outcome.note) == ("satisfactory", RESEND)
    for shows, *command in (
        ("C1", "audit", site.folder, "--xref", "C1"),
        ("1000000001", "audit", site.folder, "--control-number", "1000000001"),
        ("ACME.GA", "trace", "prices", site.folder, "--date", "2026-03-02"),
        ("vendor", "user", "list", site.folder),
        ("sound", "verify", site.folder),
    ):
        done = gateway_command(*command)
        assert done.returncode == 0 and shows in done.stdout, (command, done.stdout, done.stderr)
    assert sql(site.store_file, "PRAGMA user_version") == before


def log_in(gateway, user):
    port, password = gateway.ports["queue"], ACCOUNTS[user][1]
    return dealer.Login("localhost", port, user, password, gateway.site.ca_file)


def submit(gateway, user, spool, *rows):
    folder = gateway.site.folder.parent
    reports = dealer.read_reports(write_blotter(folder / "more.csv", *rows)) if rows else []
    sending = dealer.submit(
        reports,
        log_in(gateway, user),
        spool=folder / spool,
        quiet_seconds=0,
        clock=lambda: datetime(2026, 3, 3, 9, 30),
    )
    return [(one.status, one.control_number) for one in asyncio.run(sending).outcomes]


def unread(gateway, user, system, count):
    client = queue_client(gateway, user, ACCOUNTS[user][1])
    client.system = system
    client.subscribe()
    replies = [reply.decode() for reply in client.take(count)]
    client.ping()
    client.close()
    return replies


def has_its_accounts(gateway):
    for user, password, answer in (
        ("vendor", "fixture-vendor", "SUCCESSFUL"),
        ("vendor", "fixture-former", "FAILED"),
        ("former", "fixture-former", "FAILED"),
    ):
        assert FeedClient(gateway).log_in(user, password).endswith(f"AUTHENTICATION {answer}")


def serves_mondays_file(gateway, replay):
    path = "/rtrssubscriptionfilewebservice/api/Subscription.GetFile"
    login = {"credentials": "vendor,fixture-vendor"}
    assert gateway.get(f"{path}?filetype=RTRSReplay&dt=2026-03-02", login) == (200, replay)
    lines = replay.split("\r\n")
    assert (lines[0][:7], shown(lines), lines[-2][:7]) == ("1=O,2=0", MONDAY, "1=C,2=6")
    status, comprehensive = gateway.get(f"{path}?filetype=T1&dt=2026-03-02", login)
    assert status == 200 and "2026030200000001" in comprehensive
    portal = PortalClient(gateway, "vendor", "fixture-vendor")
    for kind, text in (("T1", comprehensive), ("RTRSReplay", replay)):
        link = f"/portal/files/{kind}/2026-03-02"
        assert link in portal.get("/portal/files").html and portal.get(link).html == text


def delivers_the_unread_replies(gateway):
    marks = ["/CMPR", "/MACH", "/CADV", "/CMPR", "/EDCS/", "/STLD", "/EODC/", "/GSOD/"]
    replies = unread(gateway, "1511", "rtrs", len(marks))
    assert [re.search("|".join(marks), reply)[0] for reply in replies] == marks
    assert "FAMT/180000," in replies[3]
    [alleged] = unread(gateway, "DLRX", "trace", 1)
    assert "BCAL" in alleged and "1000000001" in alleged


def takes_what_the_spools_hold(gateway):
    for spool in gateway.site.folder.parent.glob("spool-*/spool.db"):  # only the port is new
        move = "UPDATE owner SET name = substr(name, 1, instr(name, ':')) || ?"
        sql(spool, move, gateway.ports["queue"])
        spool.with_name("spool.db-checksums").unlink(missing_ok=True)  # or that edit is damage
    assert submit(gateway, "1563", "spool-1563", "C1", "C2") == [
        ("satisfactory", "2026030200000007"),  # C4, whose answer was waiting
        ("satisfactory", "2026030300000002"),  # C5, which had never left
        ("satisfactory", "2026030200000001"),  # C1, from its receipt
        ("satisfactory", "2026030200000002"),  # C2, from the spool's memory
    ]
    assert submit(gateway, "CLRG", "spool-CLRG", "T1") == [
        ("satisfactory", "1000000003"),  # T2's Modify, which had never left
        ("satisfactory", "1000000001"),  # T1, from its receipt
    ]
    resends = "SELECT count(*) FROM journal WHERE outcome = 'resend'"
    assert sql(gateway.site.store_file, resends) == [(0,)]


def knows_mondays_trades(gateway):
    submit(gateway, "1511", "another", "W2")  # a day late, but the feed must show that it met D2
    resent, modified = submit(gateway, "1563", "a-third", "C1", "C1 modify")
    assert resent == modified == ("satisfactory", "2026030200000001")


def has_the_documented_metrics(gateway):
    served = re.findall(r"^# TYPE (\w+)", gateway.get("/metrics")[1], re.MULTILINE)
    assert set(documented_metrics()) - set(served) == {"rtrs_bridge_connected"}  # it has no bridge


@pytest.mark.process
def test_trading_goes_on(folder, feed_command):
    site = Site(folder / "site")
    site.certs.mkdir()
    authority.issue(site.certs, certificates.subject_names([]))
    open_site(site.store_file)
    assert list(verify_site(site)) == []
    replay = site.files / "replay.2026-03-02.log"
    replay_text = replay.read_bytes().decode()
    replay.unlink()  # so that it has to come from the store

    settings = ("accounts.password_days=0", "web.request_interval_seconds=0")
    with GatewayProcess(site, *settings, "web.open_metrics=true") as live:
        has_the_documented_metrics(live)
        has_its_accounts(live)
        serves_mondays_file(live, replay_text)
        feed = subscriber(live, "vendor", "fixture-vendor")
        assert shown(feed.snapshot(1, 99)) == TUESDAY
        delivers_the_unread_replies(live)
        takes_what_the_spools_hold(live)
        knows_mondays_trades(live)
        live.move_clock("2026-03-03T21:01:00")
        *lines, close = feed.lines(len(TUESDAY_GOES_ON) + 1)
        assert (shown(lines), close[:7]) == (TUESDAY_GOES_ON, "1=C,2=6")

        address = ("--host", "localhost", "--user", "vendor", "--ca", site.ca_file)
        ports = ("--port", live.ports["feed"], "--web-port", live.ports["web"])
        feed_command(
            "sync", folder / "feed.db", *address, *ports, "--pace-seconds=0", "--until-close"
        )
        assert exported(feed_command("export", folder / "feed.db")) == STANDING | {
            "2026030200000001": ("10000.00", "101.625"),
            "2026030300000002": ("20000.00", "100.875"),
            "2026030300000003": ("180000.00", "102.000"),
        }
        assert (list(verify_site(site)), live.faults()) == ([], [])
