"""Takes a backup, whether or not the site's gateway is running."""

import os
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import msgspec

from feedhandler.support import disk
from feedhandler.support.locks import FOLDER, Lock
from feedhandler.support.sqlite_library import connect
from gateway.base.clock import read_host_time
from gateway.base.errors import GatewayError
from gateway.core.state import Counter
from gateway.ops import backup_file, spools
from gateway.ops.archive import archive_needed
from gateway.site.folder import Site
from gateway.store import database, recovery
from gateway.store.batch_log import Tail
from gateway.store.checks import check_store
from gateway.store.state import BATCH, StoredState, counter
from gateway.store.summary import summarize
from gateway.store.writer import Store


class Taken(NamedTuple):
    summary: str
    archive_needed: str | None = None


def back_up(site: Site, path: Path) -> Taken:
    """Return what the backup holds. An earlier one at `path` stays until this is whole."""
    if path.exists() and not (path.is_file() and backup_file.is_backup(path)):
        raise GatewayError(f"{path} exists and is not a backup: give another name.")
    path = path.resolve()
    members = _configuration(site)
    try:
        with _work_folder(path) as work:
            copy, packed, taken_at = work / "gateway.db", work / "backup", read_host_time()
            copied = Site(work)
            members |= _copy_spools(site, copied)
            taken = _copy_store(site, copy) or Taken(spools.summarize_spools(copied))
            backup_file.pack(packed, {**members, backup_file.STORE: copy}, taken_at)
            backup_file.unpack(packed, None)
            disk.move(packed, path)
    except (OSError, sqlite3.OperationalError) as error:
        cause = getattr(error, "strerror", None) or error
        raise GatewayError(
            f"Cannot back {site.folder} up to {path} ({cause}): check that its folder can be "
            "written, and has room for twice the store."
        ) from None
    with suppress(OSError):  # a site whose disk is full or read-only has still been backed up
        site.backup_mark.unlink(missing_ok=True)  # it may be root's
        site.backup_mark.touch()
    return taken


def _configuration(site: Site) -> dict[str, Path]:
    """The settings, the certificates, and any other file in the site that a setting names."""
    values = (
        value
        for section in msgspec.structs.astuple(site.settings())
        for value in msgspec.structs.astuple(section)
    )
    named = [Path(os.path.normpath(value)) for value in values if isinstance(value, str)]
    certificates = [path.relative_to(site.folder) for path in sorted(site.certs.rglob("*"))]
    members = {
        name.as_posix(): site.folder / name
        for name in (Path(backup_file.SETTINGS), *certificates, *named)
        if name.parts and name.parts[0] not in ("/", "..", "data")
        if os.path.isfile(site.folder / name)  # noqa: PTH113  (which allows a name too long)
    }
    for path in members.values():
        path.open("rb").close()  # so that a failure names this file, and not the backup
    return members


@contextmanager
def _work_folder(path: Path) -> Iterator[Path]:
    """It has a fixed name, so the next backup clears what a killed one left."""
    folder = path.with_name(f".{path.name}.partial")
    folder.mkdir(0o700, exist_ok=True)
    with Lock(folder, FOLDER | os.O_NOFOLLOW) as lock:
        if not lock.take():
            raise GatewayError(f"Another backup is writing {path}: wait for it to end.")
        try:
            os.fchmod(lock.descriptor, 0o700)
            for left in folder.iterdir():
                if left.is_dir() and not left.is_symlink():
                    shutil.rmtree(left)
                else:
                    left.unlink()
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def _copy_spools(site: Site, copied: Site) -> dict[str, Path]:
    """Each spool is whole in itself, so they need not be of one moment."""
    members = {}
    _refuse(spools.check_spools(site))  # the copies have no checksums to be compared with
    for account, path in site.spool_files().items():
        (folder := copied.spools / account).mkdir(parents=True)
        target = members[path.relative_to(site.folder).as_posix()] = folder / path.name
        with closing(connect(path, "ro")) as spool, closing(connect(target, "rwc")) as copy:
            spool.backup(copy)
    _refuse(spools.check_spools(copied))
    unrouted = spools.unrouted_replies(site)
    return members | {path.relative_to(site.folder).as_posix(): path for path in unrouted}


@contextmanager
def _checking() -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError:  # a full or failing disk, which says nothing of the store
        raise
    except (sqlite3.DatabaseError, msgspec.DecodeError, ValueError) as error:
        raise _damaged(str(error)) from None


def _refuse(findings: Iterator[str]) -> None:
    if finding := next(findings, None):
        raise _damaged(finding)


def _damaged(finding: str) -> GatewayError:
    return GatewayError(
        f"No backup was made, because the store is damaged ({finding}): keep your earlier "
        "backups, and run `rtrs-gateway verify`."
    )


def _copy_store(site: Site, path: Path) -> Taken | None:
    """Return how far its feed runs, unless it is a forwarding site's."""
    path.touch(0o600)
    with closing(sqlite3.connect(path, isolation_level=None)) as copy:
        copy.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")
        tail = Tail.read(site.store_file)  # first, so that the snapshot is no older
        with closing(database.open_as_committed(site.store_file)) as store:
            with _checking():
                database.check_pages(store, site.store_file)
            # In one step, which is one snapshot. In several, each commit would start it again.
            store.backup(copy)
        if tail.last:  # to the copy, since the site's own disk may be full
            with _checking():
                recovery.check_write_ahead_log(site.store_file, counter(copy, BATCH), tail)
                recovery.apply_tail(Store(copy), site.store_file, tail)
        copy.execute("BEGIN")
        _refuse(check_store(copy))
        state = StoredState(copy)
        if state.counter(Counter.FORWARDING):
            return None
        return Taken(summarize(state), archive_needed(copy))
