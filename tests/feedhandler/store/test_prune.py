"""Pruning, judged by DuckDB's reading of the archive and by a twin store that is never pruned."""

import errno
import json
import os
import random
import shutil
import signal
import subprocess
import sys
from datetime import timedelta

import duckdb
import pyarrow.parquet
import pytest

import feedhandler
import protocol
from feedhandler.store import pruning
from feedhandler.store.archive import Archive
from feedhandler.store.database import StoreError
from feedhandler.store.loading import load_file
from feedhandler.store.writer import FeedStore
from feedhandler.support import disk
from tests.feedhandler.store.samples import MONDAY, TUESDAY, command, line, prices, replay, row, sql
from tests.feedhandler.store.test_past import DAYS, seeded_files, tape
from tests.support.seeds import more_seeds

WEDNESDAY = TUESDAY + timedelta(days=1)
KILLED_AT_STEP = """
import os, sys
from feedhandler.cli import main
from feedhandler.store import pruning
from feedhandler.support import disk
steps = iter(range(int(sys.argv[1]), -1, -1))
def fatal(step):
    return lambda *given: step(*given) if next(steps) else os.kill(os.getpid(), 9)
disk.move, pruning._Run._writing = fatal(disk.move), fatal(pruning._Run._writing)
main(sys.argv[2:])
"""


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "archive"


@pytest.fixture
def two_days(store, load):
    load(replay(line(1, 1), line(2, 2), line(3, 3), line(4, 3, "C")))
    load(replay(line(1, 4, day=TUESDAY, traded=TUESDAY)))


def prune(store, folder, before=TUESDAY, *flags):
    return command("prune", store.path, "--before", before, "--archive", folder, *flags)


def duck(columns, files):
    return duckdb.sql(f"SELECT {columns} FROM read_parquet('{files}') ORDER BY ALL").fetchall()


def archived(folder):
    return duck("control_number::INT, floor(price)::INT", f"{folder}/**/*.parquet")


def history(folder):
    return [text for (text,) in duck("line", f"{folder}/_history/*.pq")]


@pytest.mark.parametrize("seed", more_seeds(range(4)))
def test_the_archive_and_the_store_equal_an_unpruned_twin(seed, store, folder, saved, tmp_path):
    chance = random.Random(seed)
    files = seeded_files(chance)
    if seed % 2:
        chance.shuffle(files)
    columns = (
        "strftime(trade_date, '%Y%m%d'), control_number, cusip, coalesce(par::TEXT, 'MM+'),"
        " price::TEXT"
    )
    sink, cursor = {}, 0
    with FeedStore(tmp_path / "twin.db") as twin:
        for count, content in enumerate(files, 1):
            for each in (content, chance.choice(files[:count])):
                load_file(twin, saved(each))
                load_file(store, saved(each))
            for change in store.changes(cursor, limit=10**6):
                cursor, sink[change.trade.control_number] = change.cursor, change.trade
            standing = {key: one.price for key, one in sink.items() if one.transaction_type != "C"}
            assert standing == {trade.control_number: trade.price for trade in twin.trades()}
            if chance.random() < 0.5 and count < len(files):
                continue
            assert prune(store, folder, chance.choice(DAYS[1:])).exit_code == 0
            if pruned := store.pruned():
                recent = tape(twin, start=pruned.before)
                assert tape(store, start=pruned.before) == recent
                assert duck(columns, f"{folder}/**/*.parquet") + recent == tape(twin)
                for day in (day for day in DAYS if day >= pruned.before):
                    past = {"start": pruned.before, "as_of": day}
                    assert tape(store, **past) == tape(twin, **past)
        assert [store.day(day).lines for day in DAYS] == [twin.day(day).lines for day in DAYS]
    if not seed % 2:
        query = "SELECT line FROM lines WHERE fields IS NOT NULL"
        kept = history(folder) + [text for (text,) in sql(store.path, query)]
        assert sorted(kept) == sorted(text for (text,) in sql(twin.path, query))


def test_the_files_have_only_types_and_names_that_spark_reads(two_days, store, folder):
    assert prune(store, folder).stdout == f"3 trades moved to {folder}, 1 trade dates written.\n"
    columns = "trade_date, trade_time, par::TEXT, yield::TEXT, epoch(traded_at)"
    assert set(duck(columns, f"{folder}/**/*.parquet")) == {
        (MONDAY, "07:45:00", "10000.00", "-0.250", 1772455500)
    }
    assert pyarrow.parquet.read_table(folder).num_rows == 2
    assert [each.name for each in folder.glob("[!_.]*")] == ["trade_date=2026-03-02"]
    for name in Archive(folder).names():
        for column in pyarrow.parquet.ParquetFile(folder / name).schema:
            kind = json.loads(column.logical_type.to_json())
            assert kind["Type"] in ("None", "String", "Date", "Decimal", "Timestamp")
            if kind["Type"] == "Timestamp":
                assert (kind["isAdjustedToUTC"], kind["timeUnit"]) == (True, "microseconds")


def test_late_news_is_kept_and_no_older_file_revives_a_trade(two_days, store, load, folder, caplog):
    prune(store, folder)
    cursor = store.last_cursor()
    with store.transaction():
        store.add(WEDNESDAY, 1, line(1, 1, "M", price=101, day=WEDNESDAY))
        store.add(WEDNESDAY, 2, line(2, 2, "C", day=WEDNESDAY))
    assert "not compared" in load(replay(line(1, 1), line(2, 2), line(3, 3))).summary
    load(row(3, day=MONDAY))
    assert "2 more are archived but stay" in prune(store, folder).stderr
    assert archived(folder) == [(1, 101)]
    assert [change.trade.transaction_type for change in store.changes(cursor)] == ["M", "C"]
    with store.transaction():
        store.void_from(WEDNESDAY, 1)
    assert caplog.text.count("stands as archived again") == 2
    prune(store, folder)
    assert archived(folder) == [(1, 100), (2, 100)]


def test_whatever_reaches_pruned_days_names_the_archive(two_days, store, folder):
    cursor = store.last_cursor()
    prune(store, folder)
    for arguments, status in [
        (["export"], 0),
        (["export", "--date", MONDAY], 1),
        (["export", "--from", MONDAY], 1),
        (["export", "--as-of", MONDAY], 1),
        (["changes"], 1),
        (["changes", "--after", 3], 1),
        (["status"], 0),
    ]:
        result = command(*arguments, store.path)
        assert (result.exit_code, result.output.count(str(folder))) == (status, 1), arguments
    assert command("export", store.path, "--from", TUESDAY).stderr == ""
    assert (len(store.changes(4)), store.last_cursor()) == (1, cursor)
    with feedhandler.Store(store.path) as queries:
        assert int(queries.last("012345AB1").control_number) == 4
        with pytest.raises(StoreError, match=str(folder)):
            queries.bars(start=MONDAY)
        with pytest.warns(UserWarning, match=str(folder)):
            assert queries.history(f"{1:016}") == []


def test_a_day_with_a_hole_stays(store, load, folder):
    load(replay(line(1, 1), b"", line(3, 3)))
    assert "messages of 2026-03-02 stay" in prune(store, folder).stderr
    load(replay(line(1, 1), line(2, 2), line(3, 3)))
    assert prune(store, folder, "2062-03-02").stdout.startswith("3 trades moved")
    assert store.pruned().before == TUESDAY


@pytest.mark.parametrize("harm", ["changed", "missing", "added", "foreign", "elsewhere", "copy"])
def test_a_wrong_archive_is_refused(harm, two_days, store, folder, tmp_path):
    sql(store.path, "VACUUM INTO ?", str(tmp_path / "copy.db"))
    prune(store, folder)
    file, path = folder / "_history/2026-03-02.pq", store.path
    match harm:
        case "changed":
            file.write_bytes(file.read_bytes().replace(b"PAR1", b"PAR2"))
        case "missing":
            file.unlink()
        case "added":
            shutil.copy(file, folder / "mine.parquet")
        case "foreign":
            (folder / "_store_id").write_text("another")
        case "elsewhere":
            folder = tmp_path / "empty"
        case "copy":
            path = tmp_path / "copy.db"
    before = sql(path, "SELECT * FROM lines")
    result = command("prune", path, "--before", WEDNESDAY, "--archive", folder)
    assert (result.exit_code, str(folder) in result.stderr) == (1, True)
    assert sql(path, "SELECT * FROM lines") == before


@pytest.mark.parametrize("fault", ["room", "read back"])
def test_a_failing_disk_loses_nothing(fault, two_days, store, folder, monkeypatch):
    def sync(path):
        if path.is_file() and fault == "room":
            raise OSError(errno.ENOSPC, "No space left on device")
        if path.is_file() and path.is_relative_to(folder):
            os.truncate(path, 100)

    with monkeypatch.context() as patch:
        patch.setattr(disk, "sync", sync)
        result = prune(store, folder)
    assert (result.exit_code, fault in result.stderr) == (1, True)
    assert prices(store) == {1: 100, 2: 100, 4: 100}
    assert prune(store, folder).exit_code == 0


def test_a_value_that_would_be_rounded_names_its_trade(store, load, folder):
    load(replay(line(1, 1), line(2, 2).replace(b"100.500", b"100.50001")))
    result = prune(store, folder)
    assert (result.exit_code, f"trade {2:016}" in result.stderr) == (1, True)
    assert "--accept-unfit" in result.stderr
    assert prices(store) == {1: 100, 2: 100}
    result = prune(store, folder, TUESDAY, "--accept-unfit")
    assert (result.exit_code, result.stderr.count(f"trade {2:016}")) == (0, 1)
    assert archived(folder) == [(1, 100), (2, None)]
    assert b",18=100.50001," in history(folder)[1]


def test_a_newer_file_that_omits_a_pruned_trade_logs_its_removal(two_days, store, load, folder):
    prune(store, folder)
    cursor, away = store.last_cursor(), folder.with_name("away")
    folder.rename(away)
    with pytest.raises(feedhandler.FileError, match=f"pruned trade {2:016}"):
        load(row(1))
    away.rename(folder)
    assert load(row(1)).summary == "1 new rows, 1 trades removed"
    assert [(each.cause, each.trade) for each in store.changes(cursor)][1:] == [
        ("removed", protocol.decode_feed_line(line(2, 2, "C")))
    ]
    prune(store, folder)
    assert archived(folder) == [(1, 100)]
    assert len(history(folder)) == len(set(history(folder))) == 5


def test_last_is_never_an_older_trade_that_came_back(store, load, folder):
    load(replay(line(1, 1), line(2, 2)))
    prune(store, folder)
    load(replay(line(1, 1, "M", price=101, day=TUESDAY)))
    with feedhandler.Store(store.path) as queries, pytest.warns(UserWarning, match="012345AB1"):
        assert queries.last("012345AB1") is None


def test_a_trade_that_changes_during_a_prune_stays(two_days, store, folder):
    def correct(stage, done, total):
        if stage == "Deleting":
            with store.transaction():
                store.add(WEDNESDAY, 1, line(1, 1, "M", price=101, day=WEDNESDAY))

    assert pruning.prune(store, Archive(folder), TUESDAY, [MONDAY], correct).moved == 2
    prune(store, folder)
    assert archived(folder) == [(1, 101), (2, 100)]


@pytest.mark.process
@pytest.mark.parametrize("step", more_seeds([2, 3, 17]))
def test_a_kill_loses_and_doubles_nothing(step, two_days, store, load, folder):
    prune(store, folder)
    load(replay(line(1, 1, "M", price=101, day=WEDNESDAY)))
    arguments = ["prune", store.path, "--before", "2026-03-05", "--archive", folder]
    killed = subprocess.run([sys.executable, "-c", KILLED_AT_STEP, str(step), *arguments])
    assert killed.returncode == -signal.SIGKILL
    assert command(*arguments).exit_code == 0
    assert archived(folder) == [(1, 101), (2, 100), (4, 100)]
    assert len(history(folder)) == len(set(history(folder))) == 6
    assert sql(store.path, "SELECT count(*) FROM trades") == [(0,)]
