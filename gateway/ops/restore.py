"""Puts a backup in a site's place.

Nothing of the site changes until the backup has been unpacked and checked. A crash then leaves the
old store, the new one or none, and never one with the other's log or files.
"""

import shutil
import sqlite3
import tempfile
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

from feedhandler.support import disk
from feedhandler.support.checksum_file import ENDING
from feedhandler.support.damage import FINDING
from feedhandler.support.wal import beside
from gateway.base.clock import read_host_time
from gateway.base.errors import GatewayError
from gateway.base.instants import wall_time
from gateway.core.state import Counter
from gateway.ops import backup_file, spools
from gateway.ops.resume import choices_for
from gateway.site.folder import Site
from gateway.site.settings import Settings
from gateway.store import database
from gateway.store.batch_log import HEAD, LOG
from gateway.store.checks import check_store
from gateway.store.state import SIMULATED
from gateway.store.summary import summarize


@dataclass(frozen=True, slots=True)
class Restored:
    taken_at: int
    summary: str
    is_new: bool  # it has the backup's settings and certificates
    settings: Settings
    kept: Path | None  # the store that it replaced
    is_in_cluster: bool
    is_unused: bool  # it was backed up before it ever served
    choices: str | None
    forwards: bool


def restore_site(site: Site, backup: Path) -> Restored:
    made = [folder for folder in (site.data, site.folder) if not folder.exists()]
    site.folder.mkdir(parents=True, exist_ok=True)
    site.data.mkdir(0o700, exist_ok=True)
    staged = Site(site.data / "restoring")
    with site.lock():
        try:
            shutil.rmtree(staged.folder, ignore_errors=True)
            return _restore(site, staged, backup)
        except (OSError, sqlite3.OperationalError) as error:
            cause = getattr(error, "strerror", None) or error
            raise GatewayError(
                f"Cannot restore {backup} to {site.folder} ({cause}): check that there is room "
                "for another store, and run this again."
            ) from None
        finally:
            shutil.rmtree(staged.folder, ignore_errors=True)
            if made and not site.store_file.exists():
                (site.data / "lock").unlink()
                with suppress(OSError):
                    for folder in made:
                        folder.rmdir()


def _restore(site: Site, staged: Site, backup: Path) -> Restored:
    manifest = backup_file.unpack(backup, staged.folder)
    is_new = not site.settings_file.exists()
    settings = (staged if is_new else site).settings()
    with closing(database.open_for_writing(staged.store_file)) as connection:  # which migrates it
        connection.executescript("PRAGMA temp_store = FILE; BEGIN")
        if finding := next(check_store(connection), None):
            raise GatewayError(f"The store in {backup} is damaged ({finding}): use another backup.")
    if finding := next(spools.check_spools(staged), None):
        raise GatewayError(f"A spool in {backup} is damaged ({finding}): use another backup.")
    with closing(database.open_store(staged.store_file)) as store:
        cut_at = store.counter(Counter.CUT_AT) or manifest.taken_at
        marks = {Counter.CUT_AT: cut_at, Counter.CHOSEN_DAY: 0}
        if store.clock_is_simulated() is None:
            marks |= _marks_of_replaced(site)
        store.mark(marks)
        summary, in_cluster = summarize(store), bool(store.counter(Counter.STREAM_POSITION))
        is_unused = store.clock_is_simulated() is None and not store.counter(Counter.RELAY)
        choices = choices_for(site, store, settings.policy())
        if forwards := bool(store.counter(Counter.FORWARDING)):
            summary, choices = spools.summarize_spools(staged), spools.choices_after_restore(staged)
    if beside(staged.store_file, "-wal").exists():  # SQLite hides a failed checkpoint
        raise sqlite3.OperationalError("the store's log could not be written back")
    disk.sync(staged.store_file)

    for cache in (site.files, site.upstream_files):
        _empty(cache)
    kept = _put_aside(site)
    for folder in (staged.spools, staged.unrouted):  # first, as no site starts without its store
        if folder.exists():
            for one in (*folder.glob("*/"), folder):
                disk.sync(one)
            disk.move(folder, site.data / folder.name)
    disk.move(staged.store_file, site.store_file)
    with suppress(FileNotFoundError):
        disk.move(beside(staged.store_file, ENDING), beside(site.store_file, ENDING))
    if is_new:
        # The settings come last, since they are what makes a folder a site.
        for name in sorted(manifest.sha256, key=lambda one: one == backup_file.SETTINGS):
            if not (site.folder / name).exists():
                _install(staged.folder / name, site.folder / name)
        disk.sync_upwards(site.folder)
    return Restored(
        manifest.taken_at, summary, is_new, settings, kept, in_cluster, is_unused, choices, forwards
    )


def _marks_of_replaced(site: Site) -> dict[Counter, int]:
    """A backup from before the first `serve` cannot tell that the site went on to serve."""
    if not site.store_file.exists():
        return {}
    try:
        with closing(database.open_as_committed(site.store_file)) as store:
            counters = dict(store.execute("SELECT name, value FROM counters"))
    except (GatewayError, sqlite3.DatabaseError):
        return {Counter.CUT_FROM_SERVED: 1}
    if SIMULATED in counters:
        return {Counter.CUT_FROM_SERVED: 1, Counter.CUT_FROM_REAL_CLOCK: 1 - counters[SIMULATED]}
    inherited = (Counter.CUT_FROM_SERVED, Counter.CUT_FROM_REAL_CLOCK)
    return {mark: 1 for mark in inherited if counters.get(mark)}


def _empty(cache: Path) -> None:
    """Its files are trusted by name. The folder itself may be a link, or a mount point."""
    if cache.exists():
        for path in cache.iterdir():
            if not path.is_dir():
                path.unlink()
        disk.sync(cache)


def _put_aside(site: Site) -> Path | None:
    """The store's last commits may be in its logs alone, so it is never without those."""
    folder, logs = None, ("-wal", LOG, HEAD)
    forwarded = [one for one in (site.spools, site.unrouted) if one.exists()]
    if site.store_file.exists() or forwarded:
        prefix = f"replaced-{wall_time(read_host_time()):%Y%m%dT%H%M%S}-"
        folder = site.data / Path(tempfile.mkdtemp(prefix=prefix, dir=site.data)).name
        for log in filter(Path.exists, (beside(site.store_file, one) for one in logs)):
            disk.sync(Path(shutil.copy(log, folder)))
        for one in filter(Path.exists, (site.store_file, *forwarded)):
            disk.move(one, folder / one.name)
        disk.sync(site.data)
    # If the store was a symbolic link, that has moved, and its target keeps its own files.
    for ending in (*logs, "-shm", "-journal", ENDING, FINDING):
        beside(site.store_file, ending).unlink(missing_ok=True)
    disk.sync(site.data)
    return folder


def _install(source: Path, target: Path) -> None:
    """`data` may be another file system than the rest of the site."""
    target.parent.mkdir(parents=True, exist_ok=True)
    mode = 0o644 if target.name == "ca.pem" else source.stat().st_mode  # clients read that one
    with disk.replacing(target, mode, through_link=False) as file, source.open("rb") as original:
        shutil.copyfileobj(original, file)
