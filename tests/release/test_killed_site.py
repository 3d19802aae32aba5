"""A site that release 0.1.0 was serving when it was killed, with its trades in SQLite's log alone.

That release's `make_fixtures` wrote it, with a kill in place of the gateway's stop.
"""

import gzip
import shutil
from collections import deque
from contextlib import closing
from pathlib import Path

import pytest

from feedhandler.support.wal import beside
from gateway.base.errors import GatewayError
from gateway.core.effects import LinePublished
from gateway.core.policy import Policy
from gateway.engine.sequencer import Sequencer
from gateway.ops.backup import back_up
from gateway.ops.restore import restore_site
from gateway.ops.verify import verify_site
from gateway.site.folder import Site
from gateway.store import database
from tests.release.story import tuesdays_third_report, unpack
from tests.release.test_fixtures import MONDAY, TUESDAY, shown
from tests.support.rig import contents

KILLED = Path(__file__).with_name("killed") / "0.1.0"
BLOCK = 4096


@pytest.fixture
def site(tmp_path):
    site = Site(unpack("0.1.0", tmp_path) / "site")
    shutil.rmtree(site.files)
    for packed in KILLED.iterdir():
        (site.data / packed.stem).write_bytes(gzip.decompress(packed.read_bytes()))
    return site


def trades(site):
    with closing(database.open_for_reading(site.store_file)) as store:
        lines = store.execute("SELECT line FROM feed_log ORDER BY position")
        return shown(line.decode().strip() for (line,) in lines)


@pytest.mark.parametrize("has_index", [True, False])
def test_it_migrates_whole_and_its_numbers_go_on(site, tmp_path, has_index):
    if not has_index:
        beside(site.store_file, "-shm").unlink()
    before = contents(shutil.copytree(site.data, tmp_path / "copy") / site.store_file.name)
    database.open_store(site.store_file).close()
    after = contents(site.store_file)
    for table in ("accounts", "journal", "replies", "waiting", "remembered", "feed_log", "files"):
        assert after[table] == before[table] != [], table
    assert (trades(site), list(verify_site(site))) == (MONDAY + TUESDAY, [])

    inbox = deque([tuesdays_third_report()])
    with closing(database.open_store(site.store_file)) as store:
        effects = Sequencer(store, Policy()).run(inbox, None).batch.effects
    lines = [one.line.decode().strip() for one in effects if type(one) is LinePublished]
    assert shown(lines) == ["3 2026030300000002 S I 10000.00 100.000"]


def test_it_is_read_and_backed_up_whole_before_it_is_served(site, tmp_path):
    assert (trades(site), list(verify_site(site))) == (MONDAY + TUESDAY, [])
    back_up(site, tmp_path / "killed.zip")
    restore_site(restored := Site(tmp_path / "restored"), tmp_path / "killed.zip")
    assert (trades(restored), list(verify_site(restored))) == (MONDAY + TUESDAY, [])


@pytest.mark.parametrize("share", [0, 0.5, 0.99])
def test_a_zeroed_block_of_its_log_is_refused_by_name_each_time(site, share):
    log = beside(site.store_file, "-wal")
    with log.open("r+b") as file:
        file.seek(int(log.stat().st_size * share) // BLOCK * BLOCK)
        file.write(bytes(BLOCK))
    for open_it in (database.open_for_reading, database.open_store, database.open_store):
        with pytest.raises(GatewayError, match=r"gateway\.db-wal.*restore it from a backup"):
            open_it(site.store_file)
