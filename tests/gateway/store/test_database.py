"""The store's file: how it is opened, upgraded, refused and searched."""

import asyncio
import re
import sqlite3
from contextlib import closing

import pytest

from gateway.base.errors import GatewayError
from gateway.core.effects import LinePublished
from gateway.store import database
from gateway.store.reader import StoreReader
from gateway.store.schema import MIGRATIONS
from tests.support.rig import PAR_BOND, contents, mt515

ADD_TABLE = "CREATE TABLE notes (text); INSERT INTO notes VALUES ('a') -- ends in a comment"
USE_TABLE = "UPDATE notes SET text = text || 'b';"


@pytest.fixture
def path(tmp_path):
    database.create(tmp_path / "store #1?.db")
    return tmp_path / "store #1?.db"


def migrate(path, *more):
    with closing(database.open_for_writing(path, (*MIGRATIONS, *more))) as connection:
        return connection.execute("PRAGMA user_version").fetchone()[0] - len(MIGRATIONS)


def test_every_commit_is_synced_to_files_that_only_their_owner_can_read(path):
    with closing(database.open_for_writing(path)) as connection:
        assert connection.execute("PRAGMA synchronous").fetchone() == (2,)  # FULL
        assert connection.execute("PRAGMA journal_mode").fetchone() == ("wal",)
        assert [file.stat().st_mode & 0o777 for file in path.parent.iterdir()] == [0o600] * 4


def test_a_store_is_never_created_over_another(path):
    with pytest.raises(FileExistsError):
        database.create(path)


def test_migrations_are_applied_in_order_and_once(path):
    assert migrate(path, ADD_TABLE, USE_TABLE) == migrate(path, ADD_TABLE, USE_TABLE) == 2
    assert migrate(path, ADD_TABLE, USE_TABLE, USE_TABLE) == 3
    assert contents(path)["notes"] == [("abb",)]


def test_a_failing_migration_leaves_the_store_as_it_was(path):
    before = contents(path)
    with pytest.raises(GatewayError, match="no such table: absent"):
        migrate(path, ADD_TABLE, "DROP TABLE journal; DROP TABLE absent")
    assert contents(path) == before
    assert migrate(path) == 0


@pytest.mark.parametrize("opener", [database.open_store, database.open_for_reading])
def test_a_newer_store_is_refused(path, opener):
    migrate(path, ADD_TABLE)
    with pytest.raises(GatewayError, match="upgrade rtrs-gateway"):
        opener(path)


def run_sql(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.execute(statement)


DAMAGE = {
    "emptied": lambda path: path.write_bytes(b""),
    "overwritten": lambda path: path.write_bytes(b"not a database\n" * 500),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:10_000]),
    "zeroed": lambda path: path.write_bytes(path.read_bytes()[:4096].ljust(10**5, b"\0")),
    "another program's": lambda path: run_sql(path, "PRAGMA application_id = 1"),
    "lacking a table": lambda path: run_sql(path, "DROP TABLE counters"),
    "with a bad record": lambda path: run_sql(path, "INSERT INTO accounts VALUES ('a', '{')"),
    "with a bad date": lambda path: run_sql(path, "INSERT INTO days VALUES ('20x6', 1, 2)"),
}


@pytest.mark.parametrize("how", DAMAGE)
def test_a_damaged_store_is_refused_by_name(path, how):
    DAMAGE[how](path)
    with pytest.raises(GatewayError, match=re.escape(f"{path} is damaged")):
        database.open_store(path)


def test_a_missing_store_is_not_made_afresh(tmp_path):
    with pytest.raises(GatewayError, match="check that it exists"):
        database.open_store(tmp_path / "absent.db")
    assert list(tmp_path.iterdir()) == []


def test_the_reader_sees_what_is_committed_and_notices_a_missing_line(rig):
    rig.send()
    rig.send(xref="X2")
    second = rig.queued[1]
    rig.store.begin()
    rig.store.apply([LinePublished(4, b"not committed")])
    with closing(StoreReader(rig.path)) as reader:
        assert asyncio.run(reader.lines(1, 4)) == rig.lines
        assert asyncio.run(reader.waiting_replies("1563", 1, 9)) == [(2, second.reply.payload)]
        assert asyncio.run(reader.waiting_replies("1511", 0, 9)) == []
        with pytest.raises(sqlite3.DatabaseError, match="lacks lines"):
            asyncio.run(reader.lines(1, 5))


def test_no_statement_on_a_reports_path_scans_a_table(make_rig):
    rig = make_rig("2026-03-02T05:00")
    pended = mt515(traded="20260227190000", spxr="M020", par="6000000,")
    rig.put(pended)
    statements = []
    rig.connection.set_trace_callback(statements.append)
    rig.move_to("2026-03-02T09:30")
    rig.consume()
    rig.put(pended)
    rig.cancel(trrf=rig.replies()[0].control_number)
    rig.load(PAR_BOND)
    with closing(StoreReader(rig.path)) as reader:
        reader._connection.set_trace_callback(statements.append)
        asyncio.run(reader.lines(1, 2))
        asyncio.run(reader.waiting_replies("1563", 0, 9))

    daily = "DELETE FROM remembered"
    searches = {one for one in statements if "WHERE" in one and not one.startswith(daily)}
    plans = {row[3] for one in searches for row in rig.rows(f"EXPLAIN QUERY PLAN {one}")}
    plans = {plan.replace("SCAN TABLE", "SCAN") for plan in plans}  # as SQLite 3.34 words it
    assert [plan for plan in plans if plan.startswith("SCAN") and "json_each" not in plan] == [
        "SCAN journal USING INDEX journal_pended"  # which holds the pended reports only
    ]
    text = "\n".join(plans)
    for index in ("sides_by_xref", "sides_by_cusip", "published_masked", "replies_by_report"):
        assert index in text
    assert "remembered USING PRIMARY KEY (account=? AND fingerprint=?)" in text
