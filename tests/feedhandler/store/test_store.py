import sqlite3
from contextlib import closing
from datetime import date

import pytest

from feedhandler.store import database
from feedhandler.store.arrow import COLUMNS
from feedhandler.store.database import StoreError
from feedhandler.store.reader import StoreReader
from feedhandler.store.schema import pack, unpack
from feedhandler.store.writer import FeedStore
from protocol.feed import decode
from protocol.feed.files import Missing
from tests.feedhandler.store.samples import (
    MONDAY,
    TUESDAY,
    close,
    followed,
    line,
    prices,
    replay,
    row,
)


def sql(path, statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.row_factory = sqlite3.Row
        return [dict(each) for each in connection.execute(statement)]


def test_the_checkpoint_commits_with_the_data_or_neither_does(store):
    with StoreReader(store.path) as reader:
        with store.transaction():
            store.add(MONDAY, 1, line(1, 1))
            store.save_progress("next", "2")
            assert (prices(store), prices(reader)) == ({1: 100}, {})
        with pytest.raises(ZeroDivisionError), store.transaction():
            store.add(MONDAY, 2, line(2, 2))
            store.save_progress("next", "3")
            store.add(MONDAY, 3, line(3, 1 // 0))
        for view in (store, reader):
            assert (prices(view), view.progress("next")) == ({1: 100}, "2")


def test_a_day_knows_what_it_lacks_and_keeps_what_cannot_be_read(store):
    with store.transaction():
        store.add(MONDAY, 1, line(1, 1))
        store.add(MONDAY, 4, b"1=T,2=4,\xff")
        store.add(MONDAY, None, b"noise")
        store.accept_gap(MONDAY, 2, 3)
        assert store.day(MONDAY).missing == (Missing(0, 0), Missing(2, 3), Missing(5, None))
        store.add(MONDAY, 5, close(5))
    day = store.day(MONDAY)
    assert (day.close_sequence, day.verified, day.accepted) == (5, False, (Missing(2, 3),))
    kept = sql(store.path, "SELECT sequence, line FROM lines WHERE kind = 'undecodable' ORDER BY 1")
    assert [tuple(each.values()) for each in kept] == [(None, b"noise"), (4, b"1=T,2=4,\xff")]


def test_a_stored_trade_keeps_the_released_order_of_its_fields():
    released = """sequence control_number trade_type transaction_type cusip description dated_date
        coupon maturity_date when_issued assumed_settlement_date trade_date trade_time
        settlement_date par price yield_ brokers_broker weighted_price list_or_takedown
        publish_date publish_time version price_unverified ats ntbc unknown_tags"""
    trade = decode(line(1, 1))
    assert list(trade.__struct_fields__) == released.split(), "the store needs a migration"
    assert unpack(pack(trade)[0].encode(), pack(trade)[1]) == trade


def test_a_replay_file_corrects_a_diverged_day(store, load):
    load(replay(line(1, 1), line(2, 1, "C"), line(3, 2), line(4, 3)))
    right = replay(line(1, 1), line(2, 3, price=90)).splitlines()
    assert load(b"\n".join(right)).summary == f"0 new messages, 4 corrected on {MONDAY}"
    assert load(b"\n".join(right)).summary == "0 new messages"
    assert prices(store) == followed(store) == {1: 100, 3: 90}
    assert [text for _, text in store.lines(MONDAY)] == right
    assert (store.day(MONDAY).close_sequence, store.day(MONDAY).verified) == (3, True)


def test_only_a_whole_replay_file_overrules_a_verified_day(store, load):
    load(replay(line(1, 1)))
    other = replay(line(1, 1, price=90)).splitlines()
    assert "cut short" in load(b"\n".join([*other[:-1], b""])).problems[0]
    assert load(b"\n".join(other[1:])).problems
    with store.transaction():
        store.add(MONDAY, 1, other[1])
    assert prices(store) == {1: 100}


def test_a_comprehensive_file_replaces_its_date_and_the_weekend_before(store, load):
    friday, saturday = date(2026, 2, 27), date(2026, 2, 28)
    load(row(1, price=90))
    load(replay(line(1, 1), line(2, 2), line(3, 3, traded=saturday), line(4, 4, traded=friday)))
    assert prices(store) == followed(store) == {1: 90, 4: 100}
    load(replay(line(1, 2, "M", price=95, day=TUESDAY)))
    assert prices(store) == followed(store) == {1: 90, 2: 95, 4: 100}


def test_rows_with_their_own_stamps_are_one_edition_but_joined_editions_are_two(store, load):
    load(row(1, day=MONDAY) + row(2))
    assert prices(store) == {1: 100, 2: 100}
    assert "1 trades removed" in load(row(1) + row(2) + row(1, day=date(2026, 3, 10))).summary
    assert prices(store) == followed(store) == {1: 100}


def test_the_whole_file_restores_what_a_part_of_it_removed(store, load):
    load(replay(line(1, 1), line(2, 2)))
    load(row(1))
    load(row(1) + row(2))
    assert prices(store) == followed(store) == {1: 100, 2: 100}


def test_other_programs_read_the_views_while_it_writes(store, load):
    load(replay(line(1, 1), line(2, 1, "M", price=90), line(3, 2), line(4, 2, "C")))
    with store.transaction():
        store.void_from(MONDAY, 1)
        (trade,) = sql(store.path, "SELECT * FROM trades")
        history = sql(store.path, "SELECT * FROM history ORDER BY sequence")
    assert list(trade) == list(COLUMNS)
    assert (trade["price"], trade["cusip"], trade["ats"]) == ("90.500", "012345AB1", 1)
    assert [version["transaction_type"] for version in history] == list("IMIC")


def test_there_is_one_writer_at_a_time(store):
    with pytest.raises(StoreError, match="another writer"):
        FeedStore(store.path)
    store.close()
    FeedStore(store.path).close()


def test_a_writer_migrates_an_older_store(store, load, monkeypatch):
    load(replay(line(1, 1)))
    store.close()
    monkeypatch.setattr(database, "MIGRATIONS", (*database.MIGRATIONS, ("CREATE TABLE new (a)",)))
    with StoreReader(store.path) as reader:
        assert prices(reader) == {1: 100}
    with FeedStore(store.path) as migrated:
        assert (prices(migrated), sql(store.path, "SELECT * FROM new")) == ({1: 100}, [])


@pytest.mark.parametrize("opener", [FeedStore, StoreReader])
@pytest.mark.parametrize(
    ("harm", "complaint"),
    [
        (lambda path: sql(path, "PRAGMA user_version = 99"), "newer format"),
        (lambda path: sql(path, "PRAGMA application_id = 7"), "not a feed store"),
        (lambda path: path.write_bytes(replay(line(1, 1))), "not a feed store"),
        (lambda path: path.write_bytes(path.read_bytes()[:9000]), "is damaged"),
        (lambda path: path.write_bytes(path.read_bytes().replace(b"0.500", b"1.500")), "checksum"),
    ],
)
def test_damage_is_refused_by_name(store, load, opener, harm, complaint):
    load(replay(line(1, 1)))
    store.close()
    harm(store.path)
    with pytest.raises(StoreError, match=complaint), opener(store.path) as opened:
        prices(opened)


def test_a_full_disk_commits_nothing(store, load):
    store._database.execute("PRAGMA max_page_count = 30")
    with pytest.raises(StoreError, match="make room"):
        load(replay(*(line(n, n) for n in range(1, 500))))
    assert (prices(store), store.days(), store.last_cursor()) == ({}, [], 0)
