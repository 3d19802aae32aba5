"""The manual's own recipe, against a real PostgreSQL."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import psycopg
import pytest

from tests.feedhandler.store.samples import TUESDAY, line, prices, replay, row

pytestmark = pytest.mark.process

TRADES = 600
# Counts inserts, announces commits, and kills the follower's session amid a transaction, once.
WATCH = """
CREATE TABLE inserts (control_number text);
CREATE SEQUENCE attempts;
CREATE FUNCTION inserted() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    IF nextval('attempts') = 400 THEN PERFORM pg_terminate_backend(pg_backend_pid()); END IF;
    INSERT INTO inserts VALUES (NEW.control_number);
    RETURN NEW;
END $$;
CREATE TRIGGER inserted AFTER INSERT ON trades FOR EACH ROW EXECUTE FUNCTION inserted();
CREATE FUNCTION moved() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    PERFORM pg_notify('moved', NEW.cursor::text);
    RETURN NEW;
END $$;
CREATE TRIGGER moved AFTER UPDATE ON trades_cursor FOR EACH ROW EXECUTE FUNCTION moved();
LISTEN moved
"""


@pytest.fixture
def postgresql():
    """A server of our own, which listens only on a socket in its folder."""
    initdb = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None
    )
    if initdb is None:
        pytest.skip("PostgreSQL's server is not installed: apt-get install postgresql")
    # Not under pytest's folder, which another user cannot enter.
    with tempfile.TemporaryDirectory() as folder:
        user = "nobody" if os.geteuid() == 0 else None  # it refuses to run as root
        if user:
            shutil.chown(folder, user)

        def run(program, *arguments):
            command = [Path(initdb).with_name(program), "-D", f"{folder}/data", *arguments]
            subprocess.run(command, user=user, cwd=folder, check=True)

        run("initdb", "--auth=trust", "--username=vendor", "--no-sync", "--no-locale", "-EUTF8")
        run("pg_ctl", "start", "-l", "log", "-o", f"-k {folder} -c listen_addresses=''")
        try:
            yield f"host={folder} user=vendor dbname=postgres"
        finally:
            run("pg_ctl", "stop", "--mode=immediate")


def test_the_recipe_resumes_exactly_after_a_crash(postgresql, store, load, pytestconfig):
    page = (pytestconfig.rootpath / "docs/feed-store.md").read_text()
    recipe = re.search(r"```python\n(import json.*?)```", page, re.DOTALL)[1]
    command = [sys.executable, "-c", recipe, store.path, postgresql]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {"env": os.environ | {"PATH": path}, "start_new_session": True}

    def catch_up():
        for notice in db.notifies(timeout=60):
            if int(notice.payload) == store.last_cursor():
                break
        held = db.execute("SELECT control_number::int, floor(price)::int FROM trades")
        assert dict(held.fetchall()) == prices(store)

    with psycopg.connect(postgresql, autocommit=True) as db:
        db.execute(re.search(r'TABLES = """(.*?)"""', recipe, re.DOTALL)[1])
        db.execute(WATCH)
        load(replay(*(line(n, n) for n in range(1, TRADES + 1))))
        assert subprocess.run(command, **options).returncode == 1
        (cursor,) = db.execute("SELECT cursor FROM trades_cursor").fetchone()
        assert 0 < cursor < 400
        assert db.execute("SELECT count(*) FROM trades").fetchone() == (cursor,)

        with subprocess.Popen(command, **options) as follower:
            try:
                catch_up()
                assert db.execute("SELECT count(*) FROM inserts").fetchone() == (TRADES,)
                load(replay(line(1, 1, "C", day=TUESDAY), line(2, 2, "M", price=90, day=TUESDAY)))
                load(row(1) + row(2) + row(3, price=80).replace(b"REV", b"REV\0"))
                catch_up()
                assert prices(store) == {2: 90, 3: 80}
            finally:
                os.killpg(follower.pid, 9)
