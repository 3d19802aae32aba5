"""What format 2 adds: the numeric views, the indexes, the store's id, and the upgrade to it."""

import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest

from feedhandler.store import database
from feedhandler.store.loading import load_file
from feedhandler.store.reader import StoreReader
from feedhandler.store.selection import Selection
from feedhandler.store.writer import FeedStore
from tests.feedhandler.store.samples import (
    MONDAY,
    TUESDAY,
    command,
    followed,
    in_format_1,
    line,
    prices,
    replay,
    row,
    sql,
)

CUSIP = "012345AB1"


@pytest.mark.parametrize("view", ["trades_numeric", "history_numeric"])
def test_numbers_compare_as_numbers_and_times_as_they_are_written(tmp_path, saved, view):
    received = datetime(2026, 3, 2, 21, 0, 1, 250_000, UTC)
    lines = [
        line(1, 1, price=99, at="135959").replace(b"10000.00", b"25000.00"),
        line(2, 2, at="140000").replace(b"10000.00", b"1000000.00"),
        line(3, 3, at="140001").replace(b"10000.00", b"MM+"),
    ]
    with FeedStore(tmp_path / "s.db", clock=lambda: received) as store:
        load_file(store, saved(replay(*lines)))
    for condition, trades in {
        "par >= 1000000": [2],
        "par >= '1000000'": [2],
        "par IS NULL AND par_masked": [3],
        "price < 100 AND yield = -0.25 AND coupon = 5": [1],
        "as_of <= '2026-03-02T14:00:00'": [1, 2],
        "traded_at = '2026-03-02T07:45:00'": [1, 2, 3],
        "received_at_utc = '2026-03-02T21:00:01.250'": [1, 2, 3],
    }.items():
        found = sql(store.path, f"SELECT control_number FROM {view} WHERE {condition} ORDER BY 1")
        assert [int(key) for (key,) in found] == trades, condition


def test_the_last_trade_is_the_last_that_was_made_and_still_stands(store, load):
    late = line(1, 1).replace(b"074500", b"090000")
    moved = line(6, 5, "M", traded=TUESDAY).replace(CUSIP.encode(), b"999999ZZ9")
    cancelled = line(3, 4, traded=TUESDAY), line(4, 4, "C", traded=TUESDAY)
    load(replay(late, line(2, 2), *cancelled, line(5, 5, traded=TUESDAY), moved))
    assert int(store.last(CUSIP).control_number) == 1
    assert store.last("000000AA0") is None


def test_a_search_does_no_more_work_in_a_larger_store(store, load):
    def steps():
        searches = [
            lambda view=view: list(store.batches((f"SELECT * FROM {view} WHERE {where}", ())))
            for view in ("trades", "history", "trades_numeric", "history_numeric")
        ]
        for chosen in (
            {"cusips": [CUSIP], "end": TUESDAY},
            {"cusips": [CUSIP, "000000AA0"]},
            {"cusips": [CUSIP, "000000AA0"], "dates": [MONDAY, TUESDAY]},
            {"dates": [MONDAY]},
        ):
            for as_of in (None, TUESDAY):
                selection = Selection(**chosen, as_of=as_of)
                searches.append(lambda selection=selection: list(store.selected(selection)))
        counted = []
        store._database.set_progress_handler(lambda: counted.append(1), 1)
        assert all(search() for search in (*searches, lambda: store.last(CUSIP)))
        store._database.set_progress_handler(None, 0)
        return len(counted)

    where = f"cusip = '{CUSIP}' AND trade_date BETWEEN '2026-03-01' AND '2026-03-31'"
    load(replay(line(1, 1), line(2, 2)))
    steps()  # which prepares the statements
    before = steps()
    others = (line(n, n + 2, day=TUESDAY, traded=TUESDAY) for n in range(1, 500))
    load(replay(*others).replace(CUSIP.encode(), b"999999ZZ9"))
    assert steps() < before + 100


def test_the_index_of_a_stopped_bulk_load_is_made_by_the_next_writer(store, load):
    indexes = "SELECT 1 FROM sqlite_master WHERE name = 'lines_by_cusip'"
    with pytest.raises(KeyboardInterrupt), store.bulk_load():
        load(replay(line(1, 1)))
        raise KeyboardInterrupt
    assert store.last(CUSIP) and not sql(store.path, indexes)
    store.close()
    assert command("upgrade", store.path).exit_code == 0
    assert sql(store.path, indexes)


def test_a_restored_copy_has_the_same_id_but_other_stamps(store, load, saved, tmp_path):
    load(replay(line(1, 1)))
    with closing(sqlite3.connect(tmp_path / "copy.db")) as backup:
        store._database.backup(backup)
    load(replay(line(1, 2, day=TUESDAY)))
    with FeedStore(tmp_path / "copy.db") as copy, FeedStore(tmp_path / "anew.db") as anew:
        assert copy.stamp(2) is None
        for each in (copy, anew):
            load_file(each, saved(replay(line(1, 3, day=TUESDAY))))
        assert copy.store_id() == store.store_id() != anew.store_id()
        assert copy.stamp(1) == store.stamp(1) != anew.stamp(1)
        assert copy.stamp(2) not in (store.stamp(2), None)


@pytest.fixture
def old(store, load):
    load(replay(line(1, 1), line(2, 2)))
    load(row(1, price=99))
    return in_format_1(store.path)


def test_an_old_store_is_read_as_it_is_and_names_the_cure_for_the_rest(old, store):
    before = old.read_bytes()
    for flags in ([], ["--cusip", CUSIP, "--from", MONDAY]):
        assert command("export", old, *flags).stdout == command("export", store.path).stdout
    assert len(command("changes", old).stdout.splitlines()) == store.last_cursor()
    for flag in ("--as-of", "--received-by"):
        result = command("export", old, flag, TUESDAY)
        assert (result.exit_code, result.stdout) == (1, "")
        assert f"rtrs-feed upgrade {old}" in result.stderr
    assert old.read_bytes() == before


def test_an_upgrade_keeps_everything_but_cannot_know_times_of_receipt(old):
    kept = [f"SELECT * FROM {name}" for name in ("trades", "history", "change_log", "days")]
    before = [sql(old, query) for query in kept]
    with StoreReader(old) as reader:
        assert command("upgrade", old).stderr.startswith("Upgrading")
        tomorrow = datetime.now(UTC) + timedelta(days=1)
        assert reader.count(Selection(received_by=tomorrow)) == 1
    assert command("upgrade", old).stderr == ""
    assert [sql(old, query) for query in kept] == before
    assert sql(old, "SELECT DISTINCT received_at_utc FROM history_numeric") == [(None,)]
    result = command("export", old, "--received-by", TUESDAY)
    assert (result.exit_code, result.stdout) == (1, "")
    assert "times of receipt" in result.stderr


def test_an_upgrade_may_be_stopped(old, monkeypatch):
    monkeypatch.setattr(database, "_STEPS_A_REPORT", 10)
    shares = []

    def stop_partway(share):
        shares.append(share)
        if len(shares) == 20:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        FeedStore(old, on_upgrade=stop_partway)
    assert shares == sorted(shares) and shares[0] == 0 < shares[-1] < 1
    assert sql(old, "PRAGMA user_version") == [(1,)]
    with FeedStore(old) as upgraded:
        assert prices(upgraded) == followed(upgraded) == {1: 99}


def test_upgrade_makes_no_store(tmp_path):
    assert command("upgrade", tmp_path / "typo.db").exit_code == 1
    assert not list(tmp_path.iterdir())
