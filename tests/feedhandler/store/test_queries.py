"""`feedhandler.Store`, as a desk calls it."""

import gzip
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal, localcontext
from itertools import count
from pathlib import Path

import pandas
import polars
import pyarrow.parquet
import pytest

import feedhandler
from feedhandler import FeedHandlerError, StoreError
from feedhandler.store.writer import FeedStore
from protocol.feed import decode
from tests.feedhandler.store.samples import MONDAY, TUESDAY, command, line

A, B, UNTRADED = "89007AA52", "73419ZKQ6", "037833100"


@pytest.fixture
def publish(store):
    """Commit a message. Tags are given as `t17="MM+"`, and None leaves one out."""
    sequences = count(1)

    def add(trade, action="I", cusip=A, time="100000", price="100.000", par="10000.00", **more):
        changed = {int(name[1:]): more.pop(name) for name in list(more) if name[1:].isdigit()}
        sequence = next(sequences)
        fields = (
            each.split("=") for each in line(sequence, trade, action, **more).decode().split(",")
        )
        tags = {int(tag): value for tag, value in fields}
        tags |= {7: cusip, 15: time, 17: par, 18: price} | changed
        text = ",".join(f"{tag}={value}" for tag, value in sorted(tags.items()) if value)
        with store.transaction():
            store.add(more.get("day", MONDAY), sequence, text.encode())

    return add


@pytest.fixture
def desk(store):
    with feedhandler.Store(store.path) as opened:
        yield opened


def numbers(trades):
    return [int(trade.control_number) for trade in trades]


def chosen(trades):
    """The control numbers, on which a loop and a frame must agree."""
    assert list(map(int, trades.to_arrow()["control_number"].to_pylist())) == numbers(trades)
    return numbers(trades)


def test_trades_are_chosen_by_cusips_and_dates_and_come_in_order_of_time(desk, publish):
    publish(1, time="110000")
    publish(2, cusip=B, time="103000")
    publish(3)
    publish(4)
    publish(4, "C")
    publish(5, time="090000", day=TUESDAY, traded=TUESDAY)
    assert chosen(desk.trades()) == [3, 2, 1, 5]
    assert chosen(desk.trades(f" {A.lower()} ")) == [3, 1, 5]
    assert chosen(desk.trades(pandas.Series([B, A, B.lower()]), end=MONDAY)) == [3, 2, 1]
    assert chosen(desk.trades([])) == chosen(desk.trades(UNTRADED)) == []
    for day in (TUESDAY, "2026-03-03", "20260303", pandas.Timestamp("2026-03-03")):
        assert chosen(desk.trades(start=day, end=day)) == [5]


def test_the_past_has_no_later_correction(desk, publish):
    publish(1, at="101500")
    publish(1, "M", price="99.000", at="140001")
    for at in ("2026-03-02T14:00:00", datetime(2026, 3, 2, 19, tzinfo=UTC)):
        assert desk.trades(as_of=at).to_pandas().price.tolist() == [100]
        assert desk.last(A, as_of=at).price == next(iter(desk.bars(as_of=at))).close == 100
    assert desk.last(A, as_of=MONDAY).price == 99
    assert chosen(desk.trades(received_by="2001-01-01")) == []


@pytest.mark.parametrize(
    ("method", "arguments", "kind", "said"),
    [
        ("trades", {"start": TUESDAY, "end": MONDAY}, ValueError, "is after end"),
        ("trades", {"start": "03/02/2026"}, ValueError, "start='03/02/2026' is not a trade date"),
        ("trades", {"end": datetime(2026, 3, 2, 14)}, ValueError, "no time of day"),
        ("trades", {"end": pandas.NaT}, ValueError, "end=NaT"),
        ("trades", {"start": 20260302}, TypeError, "start=20260302 is not a date"),
        ("trades", {"as_of": "2pm"}, ValueError, "as_of='2pm' is not a time"),
        ("trades", {"cusip": A[:8]}, ValueError, "all nine characters"),
        ("trades", {"cusip": ""}, ValueError, "all nine characters"),
        ("trades", {"cusip": [A, float("nan")]}, TypeError, "nan is not a CUSIP"),
        ("last", {"cusip": None}, TypeError, "None is not a CUSIP"),
        ("history", {"control_number": 1}, TypeError, "as a string"),
        *(
            ("bars", {"every": each}, ValueError, "divides a day")
            for each in ("7m", "1M", "0s", "2d", 5)
        ),
        ("changes", {"after": -1}, ValueError, "not a cursor"),
        ("changes", {"after": "1"}, TypeError, "not a cursor"),
        ("changes", {"after": 1}, StoreError, "another store"),
        ("changes", {"store_id": "other"}, StoreError, "another store"),
    ],
)
def test_a_bad_argument_is_refused_at_the_call(desk, method, arguments, kind, said):
    with pytest.raises(kind, match=said):
        getattr(desk, method)(**arguments)


def test_a_mistyped_cusip_is_not_silently_empty(desk):
    with pytest.warns(
        UserWarning, match="89007AA53 has no trades, and a wrong check digit"
    ) as said:
        assert desk.last("89007AA53") is None
    assert said[0].filename == __file__


def test_a_missing_or_closed_store_says_so(desk, tmp_path):
    with pytest.raises(StoreError, match="There is no store"):
        feedhandler.Store(tmp_path / "absent.db")
    assert not (tmp_path / "absent.db").exists()
    trades = desk.trades()
    desk.close()
    with pytest.raises(StoreError, match="is closed"):
        trades.to_pandas()


def test_a_store_that_is_replaced_is_not_followed_in_silence(tmp_path):
    for name in ("old.db", "new.db"):
        FeedStore(tmp_path / name).close()
    with feedhandler.Store(tmp_path / "old.db") as desk:
        changes = desk.changes(follow=True)
        (tmp_path / "new.db").replace(tmp_path / "old.db")
        with pytest.raises(StoreError, match="removed or replaced"):
            next(changes)


def test_a_store_of_the_first_release_answers_all_but_the_past(tmp_path):
    fixture = Path(__file__).parents[2] / "release/fixtures/0.1.0/feed.db.gz"
    (path := tmp_path / "feed.db").write_bytes(gzip.decompress(fixture.read_bytes()))
    with feedhandler.Store(path) as desk, closing(sqlite3.connect(path)) as database:
        standing = database.execute("SELECT control_number, cusip FROM trades").fetchall()
        assert sorted(chosen(desk.trades())) == sorted(int(number) for number, _ in standing)
        assert desk.last(standing[0][1]).cusip == standing[0][1]
        assert desk.bars().to_pandas().trades.sum() == len(standing)
        with pytest.raises(StoreError, match="rtrs-feed upgrade"):
            desk.trades(as_of=MONDAY)


def test_a_half_read_loop_keeps_its_moment_while_other_queries_advance(desk, publish, store):
    with store.transaction():
        for number in range(1, 2501):
            day = MONDAY - timedelta(days=number // 100)
            store.add(TUESDAY, number, line(number, number + 1, day=TUESDAY, traded=day))
    trades = desk.trades()
    loop = iter(trades)
    next(loop)
    publish(1)
    assert numbers([desk.last(A)]) == [1]
    assert len(list(loop)) == 2499
    with ThreadPoolExecutor(3) as threads:
        assert list(threads.map(len, threads.map(list, [trades] * 3))) == [2501] * 3


def test_last_is_by_time_of_trade_and_passes_over_cancels(desk, publish):
    assert desk.last(A) is None
    publish(2, time="120000", price=None)
    publish(1, time="120000")
    publish(3, time="130000")
    publish(4, time="090000")  # reported late
    assert numbers([desk.last(A.lower())]) == [3]
    publish(3, "C", time="130000")
    assert (numbers([desk.last(A)]), desk.last(A).price) == ([2], None)


def test_history_and_changes_show_a_cancel_as_a_cancel(desk, publish):
    for action in "IMC":
        publish(1, action)
    history = desk.history(f"{1:016}")
    assert [trade.transaction_type for trade in history] == ["I", "M", "C"]
    assert history.to_pandas().transaction_type.tolist() == ["I", "M", "C"]
    assert desk.history("unknown") == []
    changes = desk.changes(1, store_id=desk.store_id)
    assert [(each.cursor, each.trade.transaction_type) for each in changes] == [(2, "M"), (3, "C")]
    assert changes.to_polars().select("cursor", "transaction_type", "price").rows() == [
        (2, "M", 100),
        (3, "C", 100),
    ]


def test_following_waits_for_changes_until_the_store_is_closed(desk, publish):
    changes = desk.changes(follow=True)
    with pytest.raises(ValueError, match="no end"):
        changes.to_pandas()
    with ThreadPoolExecutor(1) as thread:
        first = thread.submit(next, changes)
        publish(1)
        assert first.result().cursor == 1
        rest = thread.submit(list, changes)
        desk.close()
        assert rest.result() == []


def test_frames_are_ready_for_arithmetic(desk, publish):
    publish(1, price="100.007", par="25000.00")
    publish(2, price=None, par="MM+")
    frame = desk.trades().to_pandas()
    assert frame.price[0] == 100.007 and frame["yield"][0] == -0.25
    assert frame.par.isna().tolist() == frame.par_masked.tolist() == [False, True]
    assert (frame.par * frame.price / 100).sum() == pytest.approx(25_001.75)
    assert (frame.settlement_date - frame.trade_date).dt.days.tolist() == [2, 2]
    assert frame.traded_at[0] == datetime(2026, 3, 2, 15, tzinfo=UTC)
    assert (frame.published_at - frame.traded_at)[0] == timedelta(minutes=15)
    assert desk.trades().to_pandas(exact=True).price.tolist() == [Decimal("100.007"), None]
    assert desk.trades().to_polars().select(polars.col("par") * 2).rows() == [(50_000,), (None,)]
    assert desk.trades().to_polars(exact=True)["price"][0] == Decimal("100.007")


@pytest.mark.parametrize("exact", [False, True])
def test_an_empty_frame_has_the_same_columns_and_types(desk, publish, exact):
    def types():
        return [
            (
                each.to_arrow(exact=exact).schema,
                each.to_pandas(exact=exact).dtypes.to_dict(),
                each.to_polars(exact=exact).schema,
            )
            for each in (desk.trades(), desk.bars(), desk.history(f"{1:016}"), desk.changes())
        ]

    empty = types()
    publish(1)
    assert types() == empty
    publish(2, par="MM+", price=None, t99="new")
    assert types() == empty


@pytest.mark.parametrize(
    "tags",
    [
        {},
        {"t8": None, "t9": None, "t10": None, "t20": "S", "t12": "Y"},
        *(
            {"t8": text}
            for text in ("null", "NA", 'THE "A" BONDS', "A\\B", "A\\", '\\""', "A\tB", " [É] ")
        ),
        {"t99": "new"},
    ],
)
def test_a_frame_equals_the_trades_and_the_parquet_export(desk, publish, store, tmp_path, tags):
    publish(1, **tags)
    publish(2, par="MM+")
    table = desk.trades().to_arrow()
    assert table.num_rows == 2
    for row, trade in zip(table.to_pylist(), desk.trades(), strict=True):
        fields = trade.to_dict() | {
            "traded_at": trade.traded_at,
            "published_at": trade.published_at,
        }
        assert row == {name: fields[name] for name in row}
    command("export", store.path, "--output", tmp_path / "trades.parquet")
    exported = pyarrow.parquet.read_table(tmp_path / "trades.parquet")
    assert table.drop_columns(["traded_at", "published_at"]).equals(exported)


@pytest.mark.parametrize("price", ["100.0005", "1234567.1"])
def test_a_value_that_does_not_fit_names_its_trade(desk, publish, store, tmp_path, price):
    publish(1)
    publish(2, price=price)
    said = f"The price of trade {2:016}, {price}, does not fit"
    with pytest.raises(FeedHandlerError, match=said):
        desk.trades().to_arrow()
    assert said in command("export", store.path, "--output", tmp_path / "t.parquet").stderr
    with pytest.raises(FeedHandlerError, match=f"The high of the bar of {A} at 2026-03-02"):
        desk.bars().to_arrow()
    assert desk.trades().to_pandas().price.tolist() == [100, float(price)]


@pytest.mark.parametrize(
    "damage",
    ["UPDATE lines SET fields = replace(fields, '100.000', '900.000')", "DELETE FROM lines"],
)
def test_damage_does_not_reach_a_frame(desk, publish, store, damage):
    publish(1)
    with closing(sqlite3.connect(store.path)) as database, database:
        database.execute(damage)
    with pytest.raises(StoreError, match="damaged"):
        desk.trades().to_pandas()


@pytest.mark.parametrize(
    ("missing", "method", "cure"),
    [
        ("pandas", "to_pandas", "pip install pandas"),
        ("polars", "to_polars", "pip install polars"),
        ("pyarrow", "to_pandas", r"pip install 'rtrs-gateway\[parquet\]'"),
    ],
)
def test_a_missing_library_names_its_cure(desk, monkeypatch, missing, method, cure):
    monkeypatch.setitem(sys.modules, missing, None)
    with pytest.raises(ImportError, match=f"{method} needs {missing}.*{cure}"):
        getattr(desk.trades(), method)()


def test_bars(desk, publish):
    publish(1, time="100459", price="103.000", par="30000.00")
    publish(3, price="99.000")
    publish(2, price="101.000")  # of one second, the lower control number is the earlier
    publish(4, time="100459", price=None, par="5000.00")
    publish(5, price="50.000")
    publish(5, "C", price="50.000")
    publish(6, time="100500", price="102.000", par="MM+")
    publish(7, cusip=B, price=None)

    def figures(bar):
        return bar.cusip, bar.start.time(), bar.open, bar.high, bar.low, bar.close, bar.vwap

    with localcontext(prec=3):
        bars = list(desk.bars(every="5min"))
    assert list(map(figures, bars)) == [
        (B, time(10), None, None, None, None, None),
        (A, time(10), 101, 103, 99, 103, Decimal("101.8")),
        (A, time(10, 5), 102, 102, 102, 102, None),
    ]
    assert [(bar.volume, bar.volume_is_lower_bound, bar.trades) for bar in bars] == [
        (10_000, False, 1),
        (55_000, False, 4),
        (0, True, 1),
    ]
    (day,) = desk.bars(A).to_pandas().itertuples()
    assert (day.close, day.volume, day.volume_is_lower_bound, day.masked_trades) == (
        102,
        55_000,
        True,
        1,
    )
    assert day.start == datetime(2026, 3, 2, 5, tzinfo=UTC)
    publish(6, "R", time="100500", price="102.000", par="6000000.00")
    (day,) = desk.bars(A, every=timedelta(days=1))
    assert (day.volume, day.volume_is_lower_bound, day.vwap) == (
        6_055_000,
        False,
        Decimal("101.998"),
    )


@pytest.mark.parametrize(
    ("day", "at", "utc", "midnight"),
    [
        (date(2026, 3, 8), "013000", time(6, 30), 5),
        (date(2026, 3, 8), "023000", time(7, 30), 5),  # the clock skipped it
        (date(2026, 3, 8), "233000", time(3, 30), 5),
        (date(2026, 11, 1), "013000", time(5, 30), 4),  # the clock showed it twice
        (date(2026, 11, 1), "233000", time(4, 30), 4),
    ],
)
def test_days_on_which_the_clocks_change(desk, publish, day, at, utc, midnight):
    publish(1, time=at, traded=day, day=day + timedelta(days=1))
    assert desk.last(A).traded_at.astimezone(UTC).time() == utc
    assert desk.trades().to_pandas().traded_at[0].tz_convert(UTC).time() == utc
    assert desk.bars(every="30m").to_pandas().start[0].tz_convert(UTC).time() == utc
    assert desk.bars().to_pandas().start[0] == datetime.combine(day, time(midnight), UTC)


def test_a_trade_as_a_dict():
    fields = decode(line(7, 1) + b",99=new").to_dict()
    assert (fields["sequence"], fields["yield"]) == (7, Decimal("-0.250"))
    assert (fields["par_masked"], fields["unknown_tags"]) == (False, {99: "new"})


@pytest.mark.process
def test_nothing_is_imported_before_it_is_needed():
    program = """
import sys, feedhandler
assert "feedhandler.store" not in sys.modules
feedhandler.Store
assert not {"pyarrow", "pandas", "polars", "numpy", "trio"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
