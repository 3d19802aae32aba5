"""`backup` and `restore`: what is in the file, what is refused, and what a crash leaves."""

import hashlib
import json
import os
import shutil
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import count
from pathlib import Path

import pytest

from gateway.base.errors import GatewayError
from gateway.ops import backup_file
from gateway.site.folder import Site
from gateway.store import database
from tests.support.backups import SiteRig, alter
from tests.support.rig import RECORDS, contents
from tests.support.sites import MONDAY, copy_site, settled, wait_for


@pytest.fixture
def backup(run, new_site, tmp_path):
    """Of `new_site` after one trade. The site then goes on to the next day."""
    with SiteRig(new_site, MONDAY) as rig:
        rig.load(*RECORDS)
        rig.send()
        said = run("backup", new_site.folder, tmp_path / "backup.zip")
        assert said.endswith("the feed runs to message 1 of 2026-03-02.\n")
        rig.send(xref="LATER")
        rig.move_to("2026-03-03T09:30:00")
        rig.build_files()
    return tmp_path / "backup.zip"


def everything(folder):
    paths = (one for one in folder.rglob("*") if one.is_file() and one.name != "lock")
    return {path.relative_to(folder): path.read_bytes() for path in paths}


def line_count(store_file):
    return len(contents(settled(store_file))["feed_log"])


def rewrite(backup, change):
    with zipfile.ZipFile(backup) as old:
        members = {name: old.read(name) for name in old.namelist()}
    manifest = json.loads(members["rtrs-backup.json"])
    change(members, manifest)
    with zipfile.ZipFile(backup, "w", zipfile.ZIP_DEFLATED) as new:
        for name, data in (members | {"rtrs-backup.json": json.dumps(manifest)}).items():
            new.writestr(name, data)


def test_a_new_folder_gets_the_whole_site_and_its_stamp(run, new_site, tmp_path):
    new_site.settings_file.write_text('[cluster]\nname = "east"\npassword_file = "./nats.secret"\n')
    (new_site.folder / "nats.secret").write_text("secret")
    backup, restored = tmp_path / "backup.zip", Site(tmp_path / "far" / "away")
    run("backup", new_site.folder, backup)
    run("backup", new_site.folder, backup)
    said = run("restore", restored.folder, backup)
    assert "a cluster.name of its own" in said
    assert "starts as a new site" in said

    assert sorted(path.name for path in tmp_path.iterdir()) == ["backup.zip", "far", "site"]
    for secret in (backup, restored.data, restored.store_file, restored.certs / "server.key"):
        assert not secret.stat().st_mode & 0o077
    before, after = (
        {name: data for name, data in everything(site.folder).items() if name.parts[0] != "data"}
        for site in (new_site, restored)
    )
    assert before == after
    before, after = contents(settled(new_site.store_file)), contents(restored.store_file)
    assert set(before.pop("counters")) < set(after.pop("counters"))
    assert before == after


def test_a_site_keeps_its_settings_and_its_old_store_with_that_stores_log(
    run, backup, new_site, tmp_path
):
    with SiteRig(new_site, "2026-03-03T10:00:00") as rig:
        rig.send(xref="IN-THE-LOG")
        killed = copy_site(new_site, tmp_path / "killed")
    killed.settings_file.write_text("[feed]\nport = 9\n")
    killed.ca_file.write_text("its own")
    assert "keeps its own settings" in run("restore", killed.folder, backup)
    assert (killed.settings().feed.port, killed.ca_file.read_text()) == (9, "its own")
    assert (line_count(killed.store_file), list(killed.files.iterdir())) == (2, [])
    (kept,) = killed.data.glob("replaced-*/gateway.db")
    assert contents(kept) == contents(new_site.store_file)
    run("verify", killed.folder)


def test_format_1_is_read_as_documented_whatever_else_its_manifest_has(run, new_site, tmp_path):
    members = {"gateway.toml": b"", "data/gateway.db": new_site.store_file.read_bytes()}
    sums = {name: hashlib.sha256(data).hexdigest() for name, data in members.items()}
    manifest = {"format": 1, "taken_at": 1772461800_000000, "sha256": sums, "later": True}
    with zipfile.ZipFile(tmp_path / "backup", "w", zipfile.ZIP_DEFLATED) as backup:
        for name, data in (members | {"rtrs-backup.json": json.dumps(manifest)}).items():
            backup.writestr(name, data)
    assert "backup of 2026-03-02T09:30:00" in run("restore", tmp_path / "new", tmp_path / "backup")


def test_a_store_that_is_ruined_or_gone_is_restored(run, backup, new_site):
    new_site.store_file.write_bytes(b"ruined")
    run("restore", new_site.folder, backup)
    shutil.rmtree(new_site.data)
    run("restore", new_site.folder, backup)
    assert line_count(new_site.store_file) == 2


def test_what_restore_refuses_changes_nothing(fails, backup, new_site, tmp_path):
    def refusal():
        assert fails("restore", tmp_path / "new", backup) and not (tmp_path / "new").exists()
        sentence = fails("restore", new_site.folder, backup)
        assert everything(new_site.folder) == before
        backup.write_bytes(whole)
        return sentence

    before, whole = everything(new_site.folder), backup.read_bytes()
    with new_site.lock():
        assert "stop it" in fails("restore", new_site.folder, backup)
    for data in (b"", whole[:-30], whole[:4000], whole[4000:], new_site.store_file.read_bytes()):
        backup.write_bytes(data)
        assert "damaged, cut short or not a backup" in refusal()
    for change, cause in (
        (lambda members, _: members.update({"gateway.toml": b""}), "does not match its checksum"),
        (lambda _, manifest: manifest.update(format=2, sha256=0), "upgrade rtrs-gateway"),
        (lambda _, manifest: manifest["sha256"].update({"../x": ""}), "outside the site"),
        (lambda _, manifest: manifest["sha256"].pop("data/gateway.db"), "lacks the store"),
    ):
        rewrite(backup, change)
        assert cause in refusal()
    newer = copy_site(new_site, tmp_path / "newer")
    for script, cause in (
        ("DELETE FROM feed_log WHERE position = 2", "message 1: it is missing"),
        ("PRAGMA user_version = 999", "upgrade rtrs-gateway"),
    ):
        alter(newer, script)
        backup.unlink()
        members = {"gateway.toml": newer.settings_file, "data/gateway.db": newer.store_file}
        backup_file.pack(backup, members, 1)
        assert cause in refusal()


def test_no_changed_byte_gives_other_contents(tmp_path):
    source, path = tmp_path / "source", tmp_path / "backup"
    source.write_text("contents")
    backup_file.pack(path, {"gateway.toml": source, "data/gateway.db": source}, 1)
    whole, manifest = path.read_bytes(), backup_file.unpack(path, None)
    for place in range(len(whole)):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x81]) + whole[place + 1 :])
        with suppress(GatewayError):
            assert backup_file.unpack(path, None) == manifest


def test_a_backup_replaces_only_a_backup_and_only_with_a_sound_one(
    run, fails, backup, new_site, tmp_path
):
    assert "is not a backup" in fails("backup", new_site.folder, new_site.store_file)
    assert "No such file" in fails("backup", new_site.folder, tmp_path / "absent" / "backup")
    left = tmp_path / ".backup.zip.partial"  # by one that was killed
    left.mkdir()
    (left / "gateway.db").write_text("half")
    run("backup", new_site.folder, backup)
    whole = backup.read_bytes()
    alter(new_site, "DELETE FROM feed_log WHERE position = 2")
    assert "message 1: it is missing" in fails("backup", new_site.folder, backup)
    assert (backup.read_bytes(), left.exists()) == (whole, False)


def test_a_restore_that_ends_at_any_step_leaves_no_mixture_and_can_be_run_again(
    run, backup, new_site, tmp_path, monkeypatch
):
    def sync(_):
        if Path(site.data / "restoring").exists():
            images.append(Site(shutil.copytree(site.folder, tmp_path / f"image{next(numbers)}")))

    images, numbers = [], count()
    with SiteRig(new_site, "2026-03-03T10:00:00") as rig:
        rig.send(xref="IN-THE-LOG")
        site = copy_site(new_site, tmp_path / "killed")
    old = line_count(new_site.store_file)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", sync)
        run("restore", site.folder, backup)
    seen = []
    for image in images[5:]:  # the first ones only unpack
        seen.append(line_count(image.store_file) if image.store_file.exists() else None)
        if seen[-1]:
            run("verify", image.folder)
        run("restore", image.folder, backup)
        with closing(database.open_store(image.store_file)) as store:
            assert store.counter("feed_position") == 2
        assert old in map(line_count, image.data.glob("replaced-*/gateway.db"))
    assert list(dict.fromkeys(seen)) == [old, None, 2]


def test_backup_and_verify_finish_under_continuous_writes(run, new_site, tmp_path):
    def write():
        while not finished.is_set():
            rig.send(xref=f"X{len(rig.lines)}")

    finished = threading.Event()
    with SiteRig(new_site, MONDAY) as rig, ThreadPoolExecutor() as pool:
        rig.load(*RECORDS)
        writing = pool.submit(write)
        try:
            wait_for(lambda: len(rig.lines) > 20, "the first trades")
            before = len(rig.lines)
            run("backup", new_site.folder, tmp_path / "backup")
            run("verify", new_site.folder)
        finally:
            finished.set()
        writing.result()
    run("restore", tmp_path / "new", tmp_path / "backup")
    lines = [line for _, line in contents(Site(tmp_path / "new").store_file)["feed_log"]]
    assert before <= len(lines) < len(rig.lines)
    assert lines == rig.lines[: len(lines)]
