import errno
import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from threading import Thread

import pytest

from feedhandler.store.database import StoreError
from feedhandler.store.reader import StoreReader
from feedhandler.store.writer import FeedStore
from feedhandler.support import damage
from feedhandler.support.checked_connection import CheckedConnection
from feedhandler.support.checksum_file import ChecksumFile
from feedhandler.support.sqlite_library import connect
from gateway.base.errors import GatewayError
from gateway.dealer.admission import admit
from gateway.dealer.spool_file import open_spool
from gateway.dealer.spool_reader import SpoolReader
from gateway.ops.spools import check_spools
from gateway.site.folder import Site
from gateway.store import database
from tests.damage import stores
from tests.damage.sweep import BLOCK, REFUSED, SAME, Fault, Sweep, copy
from tests.feedhandler.store.samples import MONDAY, line
from tests.gateway.dealer.desk.desks import Desk
from tests.gateway.dealer.samples import report
from tests.support.sites import wait_for

SAMPLE = 12


@pytest.fixture(scope="module")
def sweeps(tmp_path_factory):
    return {kind: Sweep(kind, tmp_path_factory.mktemp("sweep")) for kind in stores.KINDS}


@pytest.fixture
def feed(sweeps):
    return sweeps["feed store"]


def by_hand(path, script):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(script)


def change_a_price(path):
    """In another process, since closing the file here would drop its locks."""
    script = (
        "import sys; file = open(sys.argv[1], 'r+b');"
        "file.seek(file.read().index(b'100.500')); file.write(b'7')"
    )
    subprocess.run([sys.executable, "-S", "-c", script, path], check=True)


@pytest.mark.parametrize("ending", ["killed", "stopped"])
@pytest.mark.parametrize("kind", stores.KINDS)
def test_damage_changes_nothing_or_is_refused_by_name(sweeps, kind, ending):
    sweep = sweeps[kind]
    faults = list(sweep.faults(ending))
    assert sweep.outcome(ending, None) == SAME
    sample = faults[:: len(faults) // SAMPLE | 1]
    outcomes = {one: sweep.outcome(ending, one, writes_first=one.block % 2 == 0) for one in sample}
    assert REFUSED in outcomes.values()
    assert {one: said for one, said in outcomes.items() if said not in (SAME, REFUSED)} == {}


@pytest.mark.parametrize("harm", ["zero", "cut", "delete"])
def test_lost_commits_are_refused_even_after_another_program_has_removed_the_log(feed, harm):
    folder = feed.fresh("killed")
    last = ((folder / "trades.db-wal").stat().st_size - 1) // BLOCK
    Fault("trades.db-wal", harm, last - 1).inflict(folder)
    by_hand(folder / "trades.db", "SELECT count(*) FROM trades")
    with pytest.raises(StoreError, match=r"commits are lost .*trades\.db-wal"):
        FeedStore(folder / "trades.db")


@pytest.mark.parametrize("is_torn", [True, False])
@pytest.mark.parametrize("script", ["", "SELECT count(*) FROM trades"])
def test_a_kill_during_a_commit_is_no_damage(feed, tmp_path, is_torn, script):
    folder, killed = feed.fresh("killed"), tmp_path / "killed"
    with FeedStore(folder / "trades.db") as store:
        copy(folder, killed)
        with store.transaction():
            store.add(MONDAY, 200, line(200, 200))
        log = (folder / "trades.db-wal").read_bytes()
    (killed / "trades.db-wal").write_bytes(log[: -100 if is_torn else None])
    by_hand(killed / "trades.db", script)
    with FeedStore(killed / "trades.db") as store:
        assert store.count_trades() == 108 + (not is_torn)
        assert store.check()


@pytest.mark.parametrize("ending", ["killed", "stopped"])
@pytest.mark.parametrize(
    "script",
    [
        "PRAGMA wal_checkpoint(TRUNCATE)",
        "CREATE INDEX mine ON lines (as_of)",
        "ANALYZE",
        "VACUUM",
        "PRAGMA journal_mode = DELETE",
    ],
)
def test_what_other_programs_do_is_no_damage(feed, ending, script):
    folder = feed.fresh(ending)
    held = stores.query(folder)
    by_hand(folder / "trades.db", script)
    assert stores.query(folder) == held
    with FeedStore(folder / "trades.db") as store:
        by_hand(store.path, script.replace("mine", "too").replace("DELETE", "WAL"))
        with store.transaction():
            store.add(MONDAY, 200, line(200, 200))
    assert stores.verify_feed_store(folder)


def test_a_feed_store_with_a_table_of_its_users_is_not_judged_by_checksums(feed):
    folder = feed.fresh("stopped")
    by_hand(folder / "trades.db", "CREATE TABLE notes (note)")
    held = stores.add_a_line(folder)
    by_hand(folder / "trades.db", "INSERT INTO notes VALUES ('cheap')")
    assert stores.query(folder) == held
    with pytest.raises(stores.Refused, match="a table of your own"):
        stores.verify_feed_store(folder)
    with FeedStore(folder / "trades.db") as store:
        by_hand(store.path, "DROP TABLE notes")
    assert stores.verify_feed_store(folder)


def test_a_new_feed_store_does_not_inherit_the_damage_of_a_deleted_one(feed):
    path = feed.fresh("stopped") / "trades.db"
    damage.leave_finding(path, damage.Damaged("page 9 fails its checksum"))
    path.unlink()
    with FeedStore(path) as store:
        assert store.check()


@pytest.mark.parametrize(
    ("code", "said"), [(errno.EMFILE, "Cannot use the store"), (errno.EIO, "is damaged")]
)
def test_only_a_bad_block_makes_a_failed_read_damage(feed, monkeypatch, code, said):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    path = feed.fresh("stopped") / "trades.db"
    monkeypatch.setattr(ChecksumFile, "load", fail)
    with pytest.raises(StoreError, match=said):
        StoreReader(path)
    with pytest.raises(sqlite3.Error) as caught:
        damage.check_slowly(path, lambda _: False)
    assert damage.is_damage(caught.value) == (code == errno.EIO)


def test_a_store_is_verified_although_its_writer_compacts_the_checksums(feed, monkeypatch):
    load = ChecksumFile.load

    def overtaken(self, commits):
        monkeypatch.undo()
        with store.transaction():
            store.add(MONDAY, 200, line(200, 200))
        self.compact()
        return load(self, commits)

    with FeedStore(feed.fresh("stopped") / "trades.db") as store, StoreReader(store.path) as reader:
        monkeypatch.setattr(ChecksumFile, "load", overtaken)
        assert reader.check()


def test_a_forwarding_site_may_commit_while_its_spool_is_verified(tmp_path, monkeypatch):
    site, findings = Site(tmp_path), SpoolReader.findings

    def overtaken(self):
        yield from findings(self)
        admit(spool, [report(xref="LATER")], False, print)

    monkeypatch.setattr(SpoolReader, "findings", overtaken)
    with open_spool(site.spools / "1563", stores.OWNER) as spool:
        assert site.spool_files() and list(check_spools(site)) == []


def test_verify_says_when_a_sites_pages_were_not_compared(sweeps):
    site = Site(sweeps["site"].fresh("stopped"))
    assert "no checksums" not in stores.command(stores.gateway_main, "verify", site.folder)
    by_hand(site.store_file, "VACUUM")
    assert "no checksums" in stores.command(stores.gateway_main, "verify", site.folder)


def test_a_stopped_store_can_be_copied_alone_and_put_back(feed, tmp_path):
    folder = feed.fresh("stopped")
    held = stores.query(folder)
    shutil.copy(folder / "trades.db", tmp_path)
    assert stores.query(tmp_path) == held
    with pytest.raises(stores.Refused, match="no checksums"):
        stores.verify_feed_store(tmp_path)
    later = stores.add_a_line(folder)
    shutil.copy(tmp_path / "trades.db", folder)
    assert stores.query(folder) == held
    assert stores.add_a_line(folder) == later
    assert stores.verify_feed_store(folder)


def test_writers_readers_and_checkpoints_at_once_raise_no_alarm(feed):
    path = feed.fresh("stopped") / "trades.db"

    def write(name):
        with closing(connect(path, "rw", factory=CheckedConnection, timeout=30)) as writer:
            writer.executescript("PRAGMA synchronous = OFF; PRAGMA wal_autocheckpoint = 9")
            writer.keep_checksums(path)
            for number in range(100):
                writer.execute("REPLACE INTO progress VALUES (?, ?)", (name, "9" * 99 * number))

    threads = [Thread(target=write, args=(name,)) for name in "ab"]
    with StoreReader(path) as reader:
        for thread in threads:
            thread.start()
        while any(thread.is_alive() for thread in threads):
            reader.check()
            damage.check_slowly(path, lambda _: False)
        assert reader.check() and len(reader.progress("a") + reader.progress("b")) == 2 * 99 * 99


def test_checking_keeps_the_lock_that_stops_another_program_from_removing_the_log(feed):
    with FeedStore(feed.fresh("killed") / "trades.db") as store:
        assert store.check()
        script = "import sqlite3, sys; sqlite3.connect(sys.argv[1]).execute('PRAGMA page_count')"
        subprocess.run([sys.executable, "-S", "-c", script, store.path], check=True)
        assert os.path.getsize(f"{store.path}-wal")  # noqa: PTH202


def test_a_writer_finds_damage_as_it_runs_and_then_writes_no_more(feed, monkeypatch):
    monkeypatch.setattr(damage, "_BETWEEN_PASSES_SECONDS", 0.01)
    path = feed.fresh("stopped") / "trades.db"
    with FeedStore(path) as store:
        change_a_price(path)
        wait_for(lambda: damage.finding_in(path), "the damage to be found")
        with pytest.raises(StoreError, match=r"page \d+ of trades.db fails"), store.transaction():
            pass
    with pytest.raises(damage.Damaged):  # however large it is
        damage.check_before_writing(path, 1)
    shutil.copy(feed.models["stopped"] / "trades.db", path)
    assert stores.add_a_line(path.parent)


@pytest.mark.parametrize("place", [0, 0.5, 1])
def test_the_log_of_a_killed_site_with_no_checksums_is_checked_too(sweeps, place):
    """Release 0.1.0 leaves only SQLite's own three files."""

    def killed():
        site = Site(sweeps["site"].fresh("killed"))
        for path in site.data.glob("gateway.db-*"):
            if not path.name.endswith(("-wal", "-shm")):
                path.unlink()
        return site

    database.open_for_writing(killed().store_file).close()
    site = killed()
    blocks = (site.data / "gateway.db-wal").stat().st_size // BLOCK
    Fault("gateway.db-wal", "noise", int(place * (blocks - 1))).inflict(site.data)
    for opener in (database.open_for_reading, database.open_for_writing) * 2:
        with pytest.raises(GatewayError, match=r"commits are lost from gateway\.db-wal"):
            opener(site.store_file)


def test_the_way_back_from_a_damaged_spool_reports_no_trade_twice(serve, tmp_path):
    desk = Desk(serve(), tmp_path)
    blotter = desk.blotter({"xref": "A"}, {"xref": "B"})
    assert desk.send("submit", blotter).exit_code == 0
    Fault("spool.db", "digit", 1).inflict(desk.spool)
    refused = desk.send("submit", blotter)
    assert refused.exit_code == 1 and "move the folder away" in refused.stderr
    desk.spool.rename(tmp_path / "damaged")
    assert desk.send("submit", blotter, desk.blotter({"xref": "C"})).exit_code == 0
    assert desk.gateway.stop() == 0
    assert [one["6"] for one in desk.feed()] == ["I"] * 3


def test_damage_that_a_running_site_meets_is_named_by_readyz_and_stops_its_reports(serve, tmp_path):
    desk = Desk(gateway := serve(faults_expected=True), tmp_path)
    damage.leave_finding(gateway.site.store_file, damage.Damaged("page 9 fails its checksum"))
    status, text = gateway.get("/readyz")
    assert status == 503 and "gateway.db is damaged (page 9" in text and "restore" in text
    assert desk.send("submit", desk.blotter({"xref": "A"}), "--timeout", 0.3).exit_code == 1
    assert desk.feed() == []
