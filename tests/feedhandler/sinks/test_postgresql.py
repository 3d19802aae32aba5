"""`publish` against a real PostgreSQL."""

import re
import signal
import sqlite3
import urllib.error
import urllib.request
from contextlib import closing
from datetime import date, time
from decimal import Decimal

import psutil
import psycopg
import pytest

from feedhandler.sinks.metrics import serving_lag
from feedhandler.sinks.postgresql import PostgresqlSink
from feedhandler.sinks.publisher import Publisher
from feedhandler.sinks.sink import Credentials, Overtaken, Position, Unreachable
from feedhandler.store.loading import load_file
from feedhandler.store.writer import FeedStore
from tests.feedhandler.store.samples import MONDAY, TUESDAY, command, line, prices, replay, row
from tests.support.postgresql import Postgresql
from tests.support.sites import wait_for

pytestmark = pytest.mark.process

# Records each write that commits, and holds up trade 7's while the test has lock 7.
AUDIT = """
CREATE TABLE audit (trade int, action text);
CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO audit VALUES (coalesce(NEW.control_number, OLD.control_number)::int, TG_OP);
    IF NEW.control_number::int = 7 THEN PERFORM pg_advisory_xact_lock(7); END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER audit AFTER INSERT OR UPDATE OR DELETE ON trades
    FOR EACH ROW EXECUTE FUNCTION audit()
"""


@pytest.fixture(scope="module")
def running():
    with Postgresql() as server:
        yield server


@pytest.fixture
def server(running):
    running.ask("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
    return running


@pytest.fixture
def publish(server, store, load):
    load(replay(line(1, 1), line(2, 2), line(3, 3), line(4, 3, "C")))
    return lambda *flags, path=store.path: command(
        "publish", path, "--once", "--to", server.url(), *flags
    )


def held(server, table="trades"):
    return dict(server.ask(f"SELECT control_number::int, floor(price)::int FROM {table}"))


def waiting(server, count=1):
    query = "SELECT count(*) FROM pg_locks WHERE NOT granted"
    wait_for(lambda: server.ask(query) == [(count,)], "a publisher to wait for the lock")


def refused(result, said):
    assert (result.exit_code, result.stdout) == (1, "")
    assert said in result.stderr


def test_a_snapshot_and_then_the_changes_in_typed_columns(server, publish, load):
    assert "2 trades in a snapshot and 0 changes" in publish().stdout
    masked = line(3, 4, day=TUESDAY).replace(b"10000.00", b"MM+")
    load(replay(line(1, 1, "C", day=TUESDAY), line(2, 2, "M", price=90, day=TUESDAY), masked))
    assert "0 trades in a snapshot and 3 changes" in publish().stdout
    columns = "cusip, trade_date, trade_time, par, par_masked, price, yield, ats, ntbc"
    same, rest = ("012345AB1", date(2026, 3, 2), time(7, 45)), (Decimal("-0.25"), True, False)
    assert publish("--table", "fresh").exit_code == 0
    for table in ("trades", "fresh"):
        assert server.ask(f"SELECT {columns} FROM {table} ORDER BY control_number") == [
            (*same, 10_000, False, Decimal("90.5"), *rest),
            (*same, None, True, Decimal("100.5"), *rest),
        ]
    assert server.ask("TABLE trades EXCEPT TABLE fresh") == []


def test_names_and_text_stay_text(server, publish, load, caplog):
    name, quoted = 'public.My "100%s"; $1 {x}', '"My ""100%s""; $1 {x}"'
    assert publish("--table", name).exit_code == 0
    odd = line(1, 5, day=TUESDAY).replace(b"WTR REV", b"A\\N \"'\\u0000")
    load(replay(odd, line(2, 6, day=TUESDAY).replace(b"WTR REV", b"A\0B")))
    assert publish("--table", name).exit_code == publish().exit_code == 0
    for table in (quoted, "trades"):
        query = f"SELECT description FROM {table} ORDER BY control_number OFFSET 2"
        assert server.ask(query) == [("A\\N \"'\\u0000",), ("A B",)]
    assert "trade 0000000000000006 has a NUL" in caplog.text


@pytest.mark.parametrize(
    ("meddling", "said"),
    [
        ("ALTER TABLE trades RENAME TO t; CREATE TABLE trades AS TABLE t", "did not make"),
        ("DROP TABLE rtrs_positions", "did not make"),
        ("ALTER TABLE trades ALTER price TYPE numeric(9,1)", "it has price numeric(9,1)"),
        ("ALTER TABLE trades DROP ats", "it lacks ats boolean"),
    ],
)
def test_a_wrong_table_is_untouched_even_by_a_resync(server, publish, load, meddling, said):
    publish()
    server.ask(meddling)
    load(replay(line(1, 1, "C", day=TUESDAY)))
    refused(publish(), said)
    refused(publish("--resync"), said)
    assert held(server) == {1: 100, 2: 100}


def test_an_emptied_table_is_noticed_and_a_dropped_one_made_again(server, publish):
    publish()
    server.ask("TRUNCATE trades")
    refused(publish(), "emptied")
    assert publish("--resync").exit_code == 0
    assert held(server) == {1: 100, 2: 100}
    server.ask("DROP TABLE trades")
    assert publish().exit_code == 0
    assert held(server) == {1: 100, 2: 100}


def test_another_store_or_a_copy_that_diverged_needs_a_resync(
    server, publish, store, load, saved, tmp_path
):
    copy, other = tmp_path / "copy.db", tmp_path / "other.db"
    with closing(sqlite3.connect(store.path)) as source, closing(sqlite3.connect(copy)) as backup:
        source.backup(backup)
    publish()
    assert publish(path=copy).exit_code == 0
    load(replay(line(1, 9, day=TUESDAY)))
    publish()
    refused(publish(path=copy), "restored backup")
    for path in (copy, other):
        with FeedStore(path) as writer:
            load_file(writer, saved(replay(*(line(n, n + 1, day=TUESDAY) for n in range(1, 8)))))
    refused(publish(path=copy), "restored backup")
    refused(publish(path=other), "add --resync")
    assert held(server) == {1: 100, 2: 100, 9: 100}

    server.ask(f"{AUDIT}; CREATE VIEW theirs AS TABLE trades")
    with psycopg.connect(server.url()) as reader:
        reader.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ
        reader.execute("TABLE theirs")
        assert publish("--resync", path=other).exit_code == 0
        assert reader.execute("SELECT count(*) FROM trades").fetchone() == (3,)
    assert held(server, "theirs") == dict.fromkeys(range(2, 9), 100)
    refused(publish(), "follows store")


def test_a_value_that_does_not_fit_names_its_trade(server, publish, store, load):
    publish()
    server.ask("ALTER TABLE trades ADD CONSTRAINT cheap CHECK (price < 200)")
    load(row(1) + row(5, price=250) + row(6).replace(b"WTR", "Ω".encode()))
    for flags in ([], ["--resync"]):
        refused(publish(*flags), "Trade 0000000000000005 does not fit")
    assert held(server) == {1: 100, 2: 100}
    server.ask("CREATE DATABASE latin ENCODING 'LATIN1' TEMPLATE template0")
    result = command("publish", store.path, "--once", "--to", server.url("latin"))
    refused(result, "Trade 0000000000000006 does not fit")
    server.ask("ALTER TABLE trades DROP CONSTRAINT cheap")
    assert publish().exit_code == 0
    assert held(server) == prices(store)


def test_tls_and_a_password_from_a_file_or_the_environment(
    server, store, saved, monkeypatch, closed_port
):
    def publish(port, *flags):
        url = f"postgresql://vendor@127.0.0.1:{port}/postgres"
        return command("publish", store.path, "--once", "--to", url, "--ca", server.ca_file, *flags)

    refused(publish(closed_port), "Connection refused")
    monkeypatch.setenv("PGPASSWORD", "hunter2")
    refused(result := publish(server.port), "password authentication failed")
    assert "hunter2" not in result.output
    assert publish(server.port, "--password-file", saved(server.password.encode())).exit_code == 0
    monkeypatch.setenv("PGPASSWORD", server.password)
    assert publish(server.port).exit_code == 0


def test_a_publisher_that_was_overtaken_writes_nothing(server, publish, store, load):
    with closing(PostgresqlSink(server.url(), "trades", Credentials())) as slow:
        assert slow.position(False) is None
        publish()
        with pytest.raises(Overtaken):
            slow.load(Position("x", 0, "x"), [])
        at = slow.position(False)
        load(replay(line(1, 1, "M", price=90, day=TUESDAY), line(2, 1, "C", day=TUESDAY)))
        publish()
        with pytest.raises(Overtaken):
            slow.apply([(store.changes(at.cursor)[0], at)])
    assert held(server) == {2: 100}


def test_readyz_waits_for_the_snapshot(server, store):
    publisher = Publisher(store.path, PostgresqlSink(server.url(), "trades", Credentials()))
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with serving_lag(publisher, "127.0.0.1", 0) as port:
        with pytest.raises(urllib.error.HTTPError, match="503") as refusal:
            opener.open(url := f"http://127.0.0.1:{port}/readyz")
        refusal.value.close()
        publisher.run(once=True)
        with opener.open(url) as page:
            assert page.read() == b"ready\n"


def test_a_held_lock_is_told(server, publish, load):
    publish()
    load(replay(line(1, 1, "C", day=TUESDAY)))
    with psycopg.connect(server.url()) as holder:
        holder.execute("LOCK trades IN SHARE MODE")
        refused(publish("--timeout", 1), "holds a lock")
    assert publish().exit_code == 0
    assert held(server) == {2: 100}


def test_a_frozen_server_is_given_up(server, publish, store, load):
    publish()
    load(replay(line(1, 1, "C", day=TUESDAY)))
    url = f"{server.url()}&application_name=frozen"
    with closing(PostgresqlSink(url, "trades", Credentials(), 1)) as sink:
        at = sink.position(False)
        ((pid,),) = server.ask("SELECT pid FROM pg_stat_activity WHERE application_name = 'frozen'")
        (backend := psutil.Process(pid)).suspend()
        try:
            with pytest.raises(Unreachable, match="no answer in 1 s"):
                sink.apply([(store.changes(at.cursor)[0], at)])
        finally:
            backend.resume()
    assert publish().exit_code == 0
    assert held(server) == {2: 100}


def test_pruning_takes_no_row_from_the_table(server, publish, store, load, tmp_path, caplog):
    publish()
    publish("--table", "behind")
    load(replay(line(1, 1, "M", price=90, day=TUESDAY), line(2, 4, day=TUESDAY, traded=TUESDAY)))
    load(replay(line(1, 5, day=(third := MONDAY.replace(day=4)), traded=third)))
    publish()
    assert (
        command("prune", store.path, "--before", third, "--archive", tmp_path / "a").exit_code == 0
    )
    refused(publish("--table", "behind"), "lacks changes past cursor 4")
    refused(publish("--resync"), "would delete the trades before 2026-03-04")
    assert publish().exit_code == 0
    assert held(server) == {1: 90, 2: 100, 4: 100, 5: 100}
    load(row(1, price=80, day=MONDAY.replace(day=9)))
    assert publish().exit_code == publish("--table", "fresh").exit_code == 0
    assert held(server) == {1: 80, 4: 100, 5: 100}
    assert held(server, "fresh") == {1: 80, 5: 100}
    assert "the snapshot lacks the trades that have been pruned" in caplog.text


def test_exactly_once_through_kills_of_both_ends(server, publish, store, load, spawn):
    def lag():
        port = re.findall(r"served on port (\d+)", spawn.log.read_text())[-1]
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://127.0.0.1:{port}/metrics") as page:
            return float(re.search(rb"\nrtrs_publish_lag_changes (.*)", page.read())[1])

    publish()
    server.ask(AUDIT)
    flags = ("--to", server.url(), "--metrics-port", 0)
    with closing(psycopg.connect(server.url(), autocommit=True)) as holder:
        holder.execute("SELECT pg_advisory_lock(7)")
        load(replay(*(line(n, n + 4, day=TUESDAY) for n in range(1, 6))))
        killed = spawn(*flags)
        waiting(server)
        assert lag() == 5
        survivors = spawn(*flags), spawn(*flags)
        waiting(server, 3)
        killed.kill()
        assert held(server) == {1: 100, 2: 100}
        server.kill()
    wait_for(lambda: "trying again" in spawn.log.read_text(), "the failure to be told")
    server.start()
    load(replay(line(1, 5, "C", day=MONDAY.replace(day=4))))
    wait_for(lambda: held(server) == prices(store), "the table to be current")
    for process in survivors:
        process.send_signal(signal.SIGTERM)
        assert process.wait() == 0
    writes = server.ask("SELECT * FROM audit WHERE trade != 5 ORDER BY 1")
    assert writes == [(n, "INSERT") for n in range(6, 10)]
    assert server.ask("SELECT cursor FROM rtrs_positions") == [(10,)]
    assert "Traceback" not in spawn.log.read_text()


def test_a_position_as_release_0_2_0_kept_it_is_gone_on_from(server, publish, load):
    assert publish().exit_code == 0
    server.ask(
        """ALTER TABLE rtrs_positions RENAME TO todays;
        CREATE TABLE rtrs_positions (
            published regclass PRIMARY KEY, store_id text NOT NULL, cursor bigint NOT NULL,
            stamp text NOT NULL, has_rows boolean NOT NULL, updated_at timestamptz NOT NULL);
        INSERT INTO rtrs_positions SELECT published, store_id, cursor, stamp, true, now()
        FROM todays"""
    )
    server.ask(AUDIT)
    load(replay(line(1, 4, day=TUESDAY)))
    assert publish().exit_code == 0
    assert server.ask("SELECT * FROM audit") == [(4, "INSERT")]
