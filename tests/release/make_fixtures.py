"""`python -m tests.release.make_fixtures` has the real programs write this version's fixtures.

They are left as on a Tuesday morning. Monday is closed, and has its files. Each spool has a report
that never left and one that is only a receipt, and the participant's has one whose answer still
waits at the gateway. A second feed store has only Monday's T+1 file, and an accepted gap.

A site in `forwarding` holds a report for an upstream that has never answered.

Three copies go further. In `killed`, a site's last report is only in its batch log. In `later`,
a folder has been watched and Monday archived. In `pruned`, a feed store's Monday is in Parquet.
"""

import gzip
import io
import json
import multiprocessing
import os
import shutil
import signal
import socket
import sqlite3
import subprocess
import sys
import tomllib
from collections import deque
from contextlib import closing
from pathlib import Path
from zipfile import ZipFile

from gateway.core.policy import Policy
from gateway.dealer import read_reports
from gateway.engine.sequencer import Sequencer
from gateway.site.folder import Site
from gateway.store import database
from gateway.store.batch_log import read_head
from tests.release.story import ACCOUNTS, FIXTURES, REFERENCE, tuesdays_third_report, write_blotter
from tests.support.clients import queue_client
from tests.support.forwarding import ForwardProcess
from tests.support.ports import free_port
from tests.support.sites import GatewayProcess, wait_for

ROOT = Path(__file__).parents[2]
# An archive's and a watched file's full paths are stored, so these must be the same everywhere.
SCRATCH = Path("/tmp/rtrs-fixtures")
KEPT = (
    "**/site/gateway.toml",
    "**/site/data/gateway.db*",
    "site/data/file-checksums",
    "site/data/file-checksums/*",
    "site/data/files/*",
    "**/site.zip",
    "forwarding/site/data/spools/*/spool.db*",
    "**/feed.db*",
    "from-files.db*",
    "spool-1563/spool.db*",
    "spool-CLRG/spool.db*",
    "later/spool-1600/*.db*",
    "later/exports/**/*",
    "*/archive/**/*",
)
BACKED_UP = ["data/gateway.db", "gateway.toml", "rtrs-backup.json"]


def start(folder, program, *arguments, user="vendor"):
    return subprocess.Popen(
        [Path(sys.executable).with_name(program), *map(str, arguments)],
        cwd=folder,  # so that no path of this machine is stored
        env=os.environ | {"RTRS_PASSWORD": ACCOUNTS[user][1]},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def run(folder, *arguments, program="rtrs-gateway"):
    process = start(folder, program, *arguments)
    output = process.communicate()
    assert process.returncode == 0, output


def make_site(folder):
    run(folder, "init", "site")
    for kind, text in REFERENCE.items():
        (folder / f"{kind}.csv").write_text(text)
        run(folder, "import", "site", kind, f"{kind}.csv")
    for name, (role, password) in ACCOUNTS.items():
        (folder / "password").write_text(password)
        run(folder, "user", "add", "site", name, "--role", role, "--password-file", "password")
    run(folder, "user", "disable", "site", "former")
    return Site(folder / "site")


def connection(gateway, port, user):
    address = ("--host", "localhost", "--port", gateway.ports[port])
    return (*address, "--user", user, "--ca", "site/certs/ca.pem")


def submit(gateway, user, *rows, expected=None):
    folder = gateway.site.folder.parent
    blotter = write_blotter(folder / f"{rows[0].replace(' ', '-')}.csv", *rows)
    options = ("--spool", f"spool-{user}", "--format", "json", "--quiet-seconds", 1)
    options += ("--timeout", 3 if expected else 30, *connection(gateway, "queue", user))
    process = start(folder, "rtrs-dealer", "submit", blotter.name, *options, user=user)
    output, errors = process.communicate()
    outcomes = [json.loads(line)["outcome"] for line in output.splitlines()]
    assert outcomes == (expected or ["satisfactory"] * len(rows)), output + errors


def age(folder, user, xref):
    """Make a report's outcome old enough for the spool's next run to prune it."""
    change = "UPDATE reports SET told_on = date(told_on, '-40 days') WHERE xref = ?"
    with closing(sqlite3.connect(folder / f"spool-{user}/spool.db")) as spool, spool:
        assert spool.execute(change, (xref,)).rowcount == 1
    (folder / f"spool-{user}/spool.db-checksums").unlink()  # which that run makes anew


def sync(gateway):
    folder = gateway.site.folder.parent
    options = ("--since", "2026-03-02", "--web-port", gateway.ports["web"], "--pace-seconds", 0)
    options += connection(gateway, "feed", "vendor")
    process = start(folder, "rtrs-feed", "sync", "feed.db", *options)

    def has_tuesdays_trades():
        try:
            with closing(sqlite3.connect(f"file:{folder}/feed.db?mode=ro", uri=True)) as store:
                query = "SELECT 1 FROM history WHERE business_date = '2026-03-03' AND sequence = 2"
                return store.execute(query).fetchall()
        except sqlite3.OperationalError:
            return False

    try:
        wait_for(has_tuesdays_trades, "the feed store to catch up")
    finally:
        process.terminate()
        output = process.communicate()
    assert process.returncode == 0, output


def trade(site):
    with GatewayProcess(site, "web.request_interval_seconds=0") as gateway:
        submit(gateway, "1563", "C1", "C2", "C3")
        submit(gateway, "1511", "W1")
        submit(gateway, "1563", "D1")
        submit(gateway, "1563", "D2")
        submit(gateway, "1563", "C3 cancel")
        submit(gateway, "CLRG", "T1")
        age(site.folder.parent, "1563", "C1")
        age(site.folder.parent, "CLRG", "T1")
        gateway.move_clock("2026-03-02T21:30:00")
        submit(gateway, "1563", "C4", expected=["pended"])
        gateway.move_clock("2026-03-03T09:30:00")
        submit(gateway, "1600", "E1")
        submit(gateway, "CLRG", "T2")
        sync(gateway)
        assert (gateway.stop(), gateway.faults()) == (0, [])
    submit(gateway, "1563", "C5", expected=["pended", "unanswered"])
    submit(gateway, "CLRG", "T2 modify", expected=["unanswered"])
    run(site.folder.parent, "verify", "site")


def copy_site(folder, name):
    return Site(shutil.copytree(folder / "site", folder / name / "site"))


def report_and_die(site):
    sequencer = Sequencer(database.open_store(site.store_file), Policy(), seconds=lambda: 0)
    sequencer.run(deque([tuesdays_third_report()]), None)
    os.kill(os.getpid(), signal.SIGKILL)


def kill_before_a_commit(site):
    """A served site commits within 50 ms, so this sequencer has a timer that stands still."""
    process = multiprocessing.get_context("fork").Process(target=report_and_die, args=(site,))
    process.start()
    process.join()
    head = read_head(site.store_file)
    assert process.exitcode == -signal.SIGKILL and head.logged > head.committed, head


def watch(gateway):
    folder = gateway.site.folder.parent
    (folder / "exports").mkdir()
    write_blotter(folder / "exports/tuesday.csv", "E1", "E2 without a par")
    options = ("--spool", "spool-1600", "--format", "json", *connection(gateway, "queue", "1600"))
    process = start(folder, "rtrs-dealer", "watch", "exports", *options, user="1600")
    try:
        line = process.stdout.readline()
    finally:
        process.terminate()
        output = process.communicate()
    assert process.returncode == 0 and json.loads(line)["outcome"] == "satisfactory", output


def watch_and_archive(site):
    with GatewayProcess(site, clock="2026-03-03T09:30:00") as gateway:
        watch(gateway)
        gateway.move_clock("2026-03-11T09:30:00")  # a report stays for seven days
        assert (gateway.stop(), gateway.faults()) == (0, [])
    run(site.folder.parent, "archive", "site", "--before", "2026-03-03", "--to", "archive")
    run(site.folder.parent, "verify", "site")


def prune(folder):
    (folder / "pruned").mkdir()
    for path in folder.glob("feed.db*"):
        shutil.copy(path, folder / "pruned")
    options = ("--before", "2026-03-03", "--archive", "archive")
    run(folder / "pruned", "prune", "feed.db", *options, program="rtrs-feed")


def forward(folder):
    folder.mkdir()
    run(folder, "init", "site")
    (folder / "password").write_text(password := ACCOUNTS["1563"][1])
    run(folder, "user", "add", "site", 1563, "--role", "participant", "--password-file", "password")
    link = ("--upstream", "localhost", "--port", free_port(), "--ca", folder / "site/certs/ca.pem")
    with ForwardProcess(Site(folder / "site"), *link) as site:
        [report] = read_reports(write_blotter(folder / "C1.csv", "C1"))
        queue_client(site, "1563", password).put(report.wire(password))
        assert site.stop() == 0
    shutil.rmtree(folder / "site/certs")
    run(folder, "backup", "site", "site.zip")


def back_up_and_rebuild(folder):
    shutil.rmtree(folder / "site/certs")  # so that the backup has no key
    run(folder, "backup", "site", "site.zip")
    for arguments in (
        ("rebuild", "from-files.db", "site/data/files/T1-02MAR2026.TXT"),
        ("accept-gap", "from-files.db", "2026-02-27", "--note", "before the subscription"),
    ):
        run(folder, *arguments, program="rtrs-feed")


def packed_files(folder):
    """Leave out the certificates, the locks, and the spools that have nothing left to do."""
    local = [str(Path.home()), str(ROOT), sys.prefix, socket.gethostname(), "PRIVATE KEY"]
    for path in (path for pattern in KEPT for path in folder.glob(pattern)):
        if path.is_dir() or path.name.endswith(("lock", "-shm")):
            continue
        data = path.read_bytes()
        if path.name.endswith("-wal") and not path.is_relative_to(folder / "killed"):
            assert data == b"", path
            continue
        if path.suffix == ".zip":
            spools = ["data/spools/1563/spool.db"] if path.parent.name == "forwarding" else []
            assert sorted(ZipFile(io.BytesIO(data)).namelist()) == sorted(BACKED_UP + spools)
        # A very short host name could be in any file by chance.
        found = [x for x in local if len(x) > 5 and x != "localhost" and x.encode() in data]
        assert found == [], path
        yield f"{path.relative_to(folder)}.gz", gzip.compress(data, mtime=0)


def main():
    target = FIXTURES / tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    if target.exists():
        raise SystemExit(f"{target} exists, and a release's fixtures stay: set the next version.")
    SCRATCH.mkdir(0o700)
    try:
        trade(make_site(SCRATCH))
        kill_before_a_commit(copy_site(SCRATCH, "killed"))
        watch_and_archive(copy_site(SCRATCH, "later"))
        prune(SCRATCH)
        forward(SCRATCH / "forwarding")
        back_up_and_rebuild(SCRATCH)
        files = dict(packed_files(SCRATCH))
    finally:
        shutil.rmtree(SCRATCH)
    for name, data in files.items():
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        (target / name).write_bytes(data)


if __name__ == "__main__":
    main()
