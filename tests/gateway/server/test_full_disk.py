"""A real gateway and a real `rtrs-dealer submit`, on a disk that fills and then has room again."""

import ctypes
import errno
import os
import resource
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from gateway.ops.restore import restore_site
from gateway.site.folder import Site
from tests.support.reports import PASSWORD
from tests.support.rig import mt515
from tests.support.sites import SECURITY, GatewayProcess, gateway_command, limit_file_size, wait_for

REPORTS = 600
ROOM_BYTES = 600_000  # for some of them
UNSHARE = ["unshare", "--map-root-user", "--mount"]


class SmallDisk:
    """A tmpfs over the site's `data`, which only processes that call `enter` can see."""

    def __init__(self, holder, site):
        self._holder = holder
        self._setns = ctypes.CDLL(None).setns
        self.data = Path(f"/proc/{holder.pid}/root{site.data}")
        shutil.copy(site.store_file, self.data)

    def enter(self):
        for kind in ("user", "mnt"):
            assert self._setns(os.open(f"/proc/{self._holder.pid}/ns/{kind}", os.O_RDONLY), 0) == 0

    def fill(self, gateway):
        with (self.data / "filler").open("wb", 0) as filler, pytest.raises(OSError) as raised:
            while True:
                filler.write(bytes(2**20))
        assert raised.value.errno == errno.ENOSPC
        os.truncate(filler.name, Path(filler.name).stat().st_size - ROOM_BYTES)

    def free(self, gateway):
        (self.data / "filler").unlink()


class SizeLimit:
    """Stands in where a user may have no mount namespace."""

    def __init__(self, site):
        self.data = site.data
        self._limit = resource.RLIM_INFINITY

    def enter(self):
        resource.setrlimit(resource.RLIMIT_FSIZE, (self._limit, resource.RLIM_INFINITY))

    def fill(self, gateway, limit=ROOM_BYTES):
        self._limit = 40_000  # for later processes, which have no room either
        limit_file_size(gateway.process.pid, limit)

    def free(self, gateway):
        self.fill(gateway, resource.RLIM_INFINITY)
        self._limit = resource.RLIM_INFINITY


@contextmanager
def disk_of(site):
    script = 'mount -t tmpfs -o size=48m,mode=700 tmpfs "$0" && echo mounted && read _'
    command = [*UNSHARE, "sh", "-c", script, site.data]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        yield SmallDisk(holder, site) if holder.stdout.readline() else SizeLimit(site)


@contextmanager
def submitting(gateway, folder):
    reports = (mt515(xref=f"X{number}", cusip=SECURITY.cusip) for number in range(REPORTS))
    (folder / "reports").write_bytes(b"\r\n".join(reports))
    command = [sys.executable, "-m", "gateway.dealer", "submit", folder / "reports"]
    command += ["--host", "127.0.0.1", "--port", str(gateway.ports["queue"]), "--user", "1563"]
    command += ["--ca", gateway.site.ca_file, "--spool", folder / "spool"]
    environment = {**os.environ, "RTRS_PASSWORD": PASSWORD}
    with (
        (folder / "outcomes").open("w") as output,
        subprocess.Popen(command, stdout=output, env=environment) as submit,
    ):
        try:
            yield submit
        finally:
            submit.kill()


def xrefs(site):
    with closing(sqlite3.connect(site.store_file)) as store:
        return [xref for (xref,) in store.execute("SELECT xref FROM sides ORDER BY id")]


@pytest.mark.skipif(not shutil.which("unshare"), reason="it needs Linux, and util-linux")
@pytest.mark.process
def test_a_full_disk_loses_nothing_and_all_goes_on_when_there_is_room(new_site, tmp_path):
    def backup(path):
        return gateway_command("backup", new_site.folder, path, preexec_fn=disk.enter)

    gateway = GatewayProcess(new_site, "limits.reports_waiting=20")
    with disk_of(new_site) as disk:
        gateway.start(preexec_fn=disk.enter)
        try:
            disk.fill(gateway)
            with submitting(gateway, tmp_path) as submit:
                wait_for(
                    lambda: gateway.get("/readyz") == (503, "the store cannot be written\n"),
                    "/readyz to say why",
                )
                refused = backup(new_site.data / "backup.zip")
                assert (refused.returncode, refused.stderr.count("\n")) == (1, 1)
                assert "has room" in refused.stderr
                assert not [path for path in disk.data.iterdir() if "backup" in path.name]
                assert submit.poll() is None
                assert 1 < gateway.metric("rtrs_feed_lines_total") < REPORTS

                disk.free(gateway)
                assert submit.wait(60) == 0
            assert gateway.is_ready()
        finally:
            gateway.kill()
        assert backup(tmp_path / "backup.zip").returncode == 0  # which verifies the store, too
    restore_site(Site(tmp_path / "restored"), tmp_path / "backup.zip")
    assert xrefs(Site(tmp_path / "restored")) == [f"X{number}" for number in range(REPORTS)]
    assert not [event for event in gateway.events() if "exception" in event]
