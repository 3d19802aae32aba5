"""The formats that came after release 0.1.0 open whole: see `make_fixtures` for their story."""

import gzip
import json
from contextlib import closing

import pytest
from click.testing import CliRunner
from pyarrow import parquet

from feedhandler.cli import main as rtrs_feed
from feedhandler.support import damage
from feedhandler.support.checksum_file import ENDING, ChecksumFile
from feedhandler.support.sqlite_library import connect
from gateway.cli.main import main as rtrs_gateway
from gateway.dealer.watch.aside import waiting_in
from gateway.dealer.watch.ledger import open_ledger, read_aside
from gateway.ops import spools
from gateway.ops.restore import restore_site
from gateway.ops.verify import verify_site
from gateway.site.folder import Site
from gateway.store import database
from gateway.store.batch_log import read_head
from tests.release.story import unpack
from tests.release.test_fixtures import MONDAY, STANDING, TUESDAY, VERSIONS, sql
from tests.release.test_killed_site import trades


@pytest.fixture(params=[version for version in VERSIONS if version != "0.1.0"])
def folder(request, tmp_path):
    return unpack(request.param, tmp_path)


def run(program, *arguments):
    result = CliRunner().invoke(program, list(map(str, arguments)))
    assert result.exit_code == 0, result.output
    return result.output


@pytest.mark.parametrize(
    "name", ["site/data/gateway.db", "feed.db", "spool-1563/spool.db", "later/spool-1600/watch.db"]
)
def test_the_checksums_pass_their_file_and_notice_a_changed_byte(folder, name):
    path = folder / name

    def check():
        with closing(connect(path, "ro")) as connection:
            damage.check(connection, path)

    assert ChecksumFile(path).last(), f"{name}{ENDING} was not understood"
    check()
    data = bytearray(path.read_bytes())
    data[-2048] ^= 1
    path.write_bytes(data)
    with pytest.raises(damage.Damaged, match="checksum"):
        check()


@pytest.mark.parametrize("open_it", [database.open_store, database.open_for_reading])
def test_a_report_in_the_batch_log_alone_is_recovered(folder, open_it):
    site = Site(folder / "killed/site")
    head = read_head(site.store_file)
    assert head.logged > head.committed
    open_it(site.store_file).close()
    assert trades(site) == [*MONDAY, *TUESDAY, "3 2026030300000002 S I 10000.00 100.000"]
    assert list(verify_site(site)) == []


def test_an_archive_and_its_compressed_sides_are_read_where_it_was_moved(folder):
    site, archive = Site(folder / "later/site"), folder / "later/archive"
    assert sql(site.store_file, "SELECT 1 FROM sides WHERE typeof(body) = 'blob'")
    [file] = archive.glob("journal-*.jsonl.gz")
    assert [json.loads(line) for line in gzip.decompress(file.read_bytes()).splitlines()]
    run(rtrs_gateway, "archive", site.folder, "--before", "2026-03-03", "--to", archive)
    unmasked = "1 2026030200000002 P R 6000000.00 101.250"  # a week after the trade
    assert (trades(site), list(verify_site(site))) == ([*MONDAY, *TUESDAY, unmasked], [])
    for xref, number in (("C1", "2026030200000001"), ("C3", "2026030200000003")):
        assert number in run(rtrs_gateway, "audit", site.folder, "--xref", xref)


def test_watch_knows_its_file_and_the_row_that_it_set_aside(folder):
    spool = folder / "later/spool-1600"
    [row] = read_aside(spool)
    [waiting] = waiting_in(spool)
    assert b"E2" in row and waiting.number == 3 and "par" in waiting.reason
    with open_ledger(spool, pytest.fail) as ledger:
        [(name, signature)] = ledger.signatures().items()
        assert name.endswith("exports/tuesday.csv") and signature
        assert [item for _, item in ledger.aside()] == [row]


def test_a_forwarding_site_and_its_backup_have_the_report_that_waits(folder):
    restore_site(restored := Site(folder / "restored"), folder / "forwarding/site.zip")
    for site in (Site(folder / "forwarding/site"), restored):
        assert list(verify_site(site)) == []
        assert {name: one.waiting for name, one in spools.backlogs(site).items()} == {"1563": 1}
        [(payload,)] = sql(site.spools / "1563/spool.db", "SELECT payload FROM reports")
        assert b"MAST//C1\r\n" in payload


def test_a_pruned_store_and_its_archive_have_every_trade(folder):
    store, archive = folder / "pruned/feed.db", folder / "pruned/archive"
    run(rtrs_feed, "prune", store, "--before", "2026-03-03", "--archive", archive)
    run(rtrs_feed, "verify", store)
    monday = parquet.read_table(archive / "trade_date=2026-03-02/trades.parquet").to_pylist()
    prices = {row["control_number"]: f"{row['price']:.3f}" for row in monday}
    assert prices == {number: STANDING[number][1] for number in list(STANDING)[:4]}
    assert "2026030300000001" in run(rtrs_feed, "export", store, "--date", "2026-03-03")
