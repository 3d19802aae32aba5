"""`python -m tests.release.make_fixtures` has the real programs write this version's fixtures.

They are left as on a Tuesday morning. Monday is closed, and has its files. Each spool has a report
that never left and one that is only a receipt, and the participant's has one whose answer still
waits at the gateway. A second feed store has only Monday's T+1 file, and an accepted gap.
"""

import gzip
import io
import json
import os
import shutil
import socket
import sqlite3
import subprocess
import sys
import tempfile
import tomllib
from contextlib import closing
from pathlib import Path
from zipfile import ZipFile

from gateway.site.folder import Site
from tests.release.story import ACCOUNTS, FIXTURES, REFERENCE, write_blotter
from tests.support.sites import GatewayProcess, wait_for

ROOT = Path(__file__).parents[2]
KEPT = (
    "site/gateway.toml",
    "site/data/gateway.db",
    "site/data/files/*",
    "site.zip",
    "feed.db",
    "from-files.db",
    "spool-1563/spool.db",
    "spool-CLRG/spool.db",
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
    assert [log for log in folder.rglob("*-wal") if log.stat().st_size] == []
    local = [str(folder), str(ROOT), sys.prefix, socket.gethostname(), "PRIVATE KEY"]
    for path in (path for pattern in KEPT for path in folder.glob(pattern)):
        data = path.read_bytes()
        if path.suffix == ".zip":
            assert sorted(ZipFile(io.BytesIO(data)).namelist()) == BACKED_UP
        # A very short host name could be in any file by chance.
        found = [x for x in local if len(x) > 5 and x != "localhost" and x.encode() in data]
        assert found == [], path
        yield f"{path.relative_to(folder)}.gz", gzip.compress(data, mtime=0)


def main():
    target = FIXTURES / tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    if target.exists():
        raise SystemExit(f"{target} exists, and a release's fixtures stay: set the next version.")
    with tempfile.TemporaryDirectory() as scratch:
        trade(make_site(Path(scratch)))
        back_up_and_rebuild(Path(scratch))
        files = dict(packed_files(Path(scratch)))
    for name, data in files.items():
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        (target / name).write_bytes(data)


if __name__ == "__main__":
    main()
