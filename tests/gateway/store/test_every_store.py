"""What holds for every kind of store."""

import errno
import os
import sqlite3
import stat
from pathlib import Path

import pytest

from feedhandler.store.database import StoreError
from feedhandler.store.reader import StoreReader
from feedhandler.store.writer import FeedStore
from gateway.base.errors import GatewayError
from gateway.dealer import check
from gateway.dealer.spool_file import open_spool, temp_spool
from gateway.ops.verify import verify_site
from gateway.reference.temp_table import temp_table
from gateway.site.folder import Site
from gateway.store import database
from tests.gateway.dealer.samples import report

OPENERS = {
    "new site": lambda folder, site: Site.create(folder / "site"),
    "site": lambda folder, site: database.open_store(site.store_file),
    "verify": lambda folder, site: list(verify_site(site)),
    "feed store": lambda folder, site: FeedStore(folder / "feed.db"),
    "feed reader": lambda folder, site: StoreReader(site.store_file),
    "spool": lambda folder, site: open_spool(folder / "spool", "owner").__enter__(),
    "scratch spool": lambda folder, site: temp_spool().__enter__(),
    "scratch store": lambda folder, site: check([report()]),
    "scratch table": lambda folder, site: temp_table(folder, "key PRIMARY KEY").__enter__(),
}


@pytest.mark.parametrize("name", OPENERS)
def test_too_old_a_sqlite_is_refused_at_once(name, tmp_path, model_site, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 33, 0))
    monkeypatch.setattr(sqlite3, "sqlite_version", "3.33.0")
    with pytest.raises((GatewayError, StoreError), match=r"3\.33\.0, is too old.* 3\.34 or later"):
        OPENERS[name](tmp_path, model_site)
    assert list(tmp_path.iterdir()) == []


@pytest.fixture
def synced(monkeypatch):
    """What Python has synced. SQLite syncs a store, and the folder that holds it, by itself."""
    paths, fsync = set(), os.fsync

    def noting(descriptor):
        paths.add(Path(f"/proc/self/fd/{descriptor}").readlink())
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", noting)
    return paths


def test_the_folders_of_a_new_spool_are_on_disk(tmp_path, synced):
    with open_spool(tmp_path / "state/spool", "owner"):
        assert synced >= {tmp_path, tmp_path / "state"}


def test_all_of_a_new_site_is_on_disk(tmp_path, synced):
    site = Site.create(tmp_path / "sites/one")
    assert synced >= {tmp_path, site.folder.parent, site.folder, site.certs, site.settings_file}
    assert synced >= set(site.certs.iterdir())


def test_a_disk_may_lack_a_sync_for_folders_but_not_fail_one(tmp_path, monkeypatch):
    def failing(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", failing)
    code = errno.EIO
    with pytest.raises(GatewayError, match="Input/output"), open_spool(tmp_path, "owner"):
        pass
    code = errno.EINVAL
    with open_spool(tmp_path, "owner") as spool:
        assert spool.last_reply() == 0
