"""Where a site keeps what, and the lock that gives its store one writer."""

import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from feedhandler.support import disk
from feedhandler.support.locks import Lock
from feedhandler.support.sqlite_library import require_sqlite
from gateway.base.errors import GatewayError
from gateway.site.settings import Settings, load_settings
from gateway.store import database

T = TypeVar("T")

_FIRST_SETTINGS = """\
# Each value shown is the default. docs/operating/configuration.md has the other settings.

[listen]
# host = "127.0.0.1"  # "0.0.0.0" serves other machines too

[feed]
# port = 7001
# heartbeat_seconds = 60
# batch_size = 500
# login_interval_seconds = 30
# connections_per_user = 4

[web]
# port = 7443

[queue]
# port = 8883

[site]
# active = true
# beta = false
"""

_MAX_SOCKET_PATH_BYTES = 100


class SiteBusy(GatewayError):
    """Another process holds the site's lock."""


class Site:
    def __init__(self, folder: Path, data: Path | None = None) -> None:
        """A playback has a `data` folder of its own."""
        self.folder = folder
        self.settings_file = folder / "gateway.toml"
        self.certs = folder / "certs"
        self.ca_file = self.certs / "ca.pem"
        self.data = data or folder / "data"
        self.files = self.data / "files"
        self.file_checksums = self.data / "file-checksums"
        self.upstream_files = self.data / "upstream"
        self.spools = self.data / "spools"  # a forwarding site has a folder for each account
        self.unrouted = self.data / "unrouted"  # and a file for each reply that fits none
        self.store_file = self.data / "gateway.db"
        self.backup_mark = folder / "data" / "last-backup"  # empty: its time is that of the last

    @classmethod
    def existing(cls, folder: Path) -> "Site":
        site = cls(folder)
        if not site.settings_file.is_file():
            raise GatewayError(f"{folder} is not a site: make one with `rtrs-gateway init`.")
        return site

    @classmethod
    def create(cls, folder: Path, hosts: Iterable[str] = ()) -> "Site":
        from feedhandler.support import authority  # slow to import
        from gateway.site import certificates

        site = cls(folder)
        require_sqlite(GatewayError)
        names = certificates.subject_names(hosts)
        for path in (site.settings_file, site.certs, site.data):
            if path.exists():
                raise GatewayError(f"{path} exists already: give `init` a new folder.")
        try:
            site.certs.mkdir(parents=True)
            authority.issue(site.certs, names)
            site.data.mkdir(0o700)
            database.create(site.store_file)
            site.settings_file.write_text(_FIRST_SETTINGS)
            for path in (*site.certs.iterdir(), site.certs, site.settings_file):
                disk.sync(path)
            disk.sync_upwards(folder)
        except OSError as error:
            shutil.rmtree(site.certs, ignore_errors=True)
            shutil.rmtree(site.data, ignore_errors=True)
            with suppress(OSError):
                site.settings_file.unlink()
            raise GatewayError(f"Cannot make a site in {folder}: {error.strerror}.") from None
        return site

    def spool_files(self) -> dict[str, Path]:
        """By account. One that has been lost is known by the files that were beside it."""
        folders = sorted(path.parent for path in self.spools.glob("*/spool.db*"))
        return {folder.name: folder / "spool.db" for folder in folders}

    def settings(self, overrides: Iterable[str] = ()) -> Settings:
        return load_settings(self.settings_file, overrides)

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Be the store's only writer. The system lets go of the lock however the process ends."""
        with _opened(self.data / "lock", Lock) as lock:
            if not lock.take():
                raise SiteBusy(
                    f"Another rtrs-gateway is using {self.folder}: stop it, or wait for it to end."
                )
            yield

    @contextmanager
    def admin_address(self) -> Iterator[str]:
        """Yield a path to the admin socket that is short enough to bind or connect to."""
        descriptor = _opened(self.data, lambda path: os.open(path, os.O_RDONLY))
        try:
            path = str(self.data / "admin.sock")
            too_long = len(os.fsencode(path)) > _MAX_SOCKET_PATH_BYTES
            yield f"/proc/self/fd/{descriptor}/admin.sock" if too_long else path
        finally:
            os.close(descriptor)


def _opened(path: Path, opener: Callable[[Path], T]) -> T:
    try:
        return opener(path)
    except OSError as error:
        raise GatewayError(
            f"Cannot open {path} ({error.strerror}): check the folder, and run as its owner."
        ) from None
