import csv
import json
import sys
from datetime import time
from decimal import Decimal

import pyarrow.parquet
import pytest

from tests.feedhandler.store.samples import MONDAY, TUESDAY, command, line, replay, row


def test_rebuild_loads_oldest_first_and_names_a_hole(tmp_path, saved):
    holed = saved(replay(line(1, 1), b"", line(3, 3)), "holed")
    later = saved(replay(line(1, 1, "C", day=TUESDAY)), "later")
    result = command("rebuild", tmp_path / "s.db", later, holed)
    assert result.exit_code == 1
    assert result.stderr == (
        f"Error: {holed} (2026-03-02) has a hole: it lacks message 2; fetch it again.\n"
    )
    changes = map(json.loads, command("changes", tmp_path / "s.db").stdout.splitlines())
    assert [(c["cursor"], c["transaction_type"]) for c in changes] == [(1, "I"), (2, "I"), (3, "C")]


def test_a_wildcard_may_take_in_the_store(tmp_path, saved):
    file = saved(replay(line(1, 1)))
    for count in (3, 0):
        result = command("rebuild", tmp_path / "s.db", *tmp_path.iterdir())
        assert (result.exit_code, result.stdout) == (0, f"{file}: {count} new messages\n")


def test_csv_is_exact(store, load):
    load(replay(line(1, 1).replace(b"10000.00", b"MM+"), line(2, 2), line(3, 2, "C")))
    assert command("export", store.path).stdout.splitlines() == [
        "control_number,trade_type,cusip,description,dated_date,coupon,maturity_date,when_issued,"
        "assumed_settlement_date,trade_date,trade_time,settlement_date,par,par_masked,price,yield,"
        "brokers_broker,weighted_price,list_or_takedown,publish_date,publish_time,version,"
        "price_unverified,ats,ntbc",
        "0000000000000001,S,012345AB1,WTR REV,2020-04-01,5.000,2040-04-01,false,,2026-03-02,"
        "07:45:00,2026-03-04,,true,100.500,-0.250,,false,false,2026-03-02,10:15:00,1.10,"
        "false,true,false",
    ]


@pytest.mark.parametrize("start", "=+-@")
def test_a_formula_stays_text_in_csv_and_is_unchanged_in_json(store, load, start):
    load(replay(line(1, 1).replace(b"WTR REV", f"{start}SUM(A1, B1)".encode())))
    (trade,) = csv.DictReader(command("export", store.path).stdout.splitlines())
    assert trade["description"] == f"'{start}SUM(A1, B1)"
    trade = json.loads(command("export", store.path, "--format", "jsonl").stdout)
    assert (trade["description"], trade["par"]) == (f"{start}SUM(A1, B1)", "10000.00")


def test_parquet_has_real_types(store, load, tmp_path):
    load(replay(line(1, 1)))
    assert command("export", store.path, "--output", tmp_path / "t.parquet").exit_code == 0
    (trade,) = pyarrow.parquet.read_table(tmp_path / "t.parquet").to_pylist()
    names = ("cusip", "yield", "trade_date", "trade_time", "ats")
    assert [trade[name] for name in names] == [
        "012345AB1",
        Decimal("-0.25"),
        MONDAY,
        time(7, 45),
        True,
    ]


def test_a_failed_export_leaves_the_old_file(store, load, saved, monkeypatch):
    load(replay(line(1, 1).replace(b"100.500", b"100.5001")))
    old = saved(b"old", "t.parquet")
    assert "without rounding" in command("export", store.path, "--output", old).stderr
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    result = command("export", store.path, "--output", old)
    assert (result.exit_code, "rtrs-gateway[parquet]" in result.stderr) == (1, True)
    assert (old.read_bytes(), list(old.parent.glob("*.part"))) == (b"old", [])


def test_a_comprehensive_file_comes_out_as_it_went_in(store, load):
    load(row(1) + row(2, traded=TUESDAY))
    export = ("export", store.path, "--format", "comprehensive")
    assert command(*export, "--date", MONDAY, "--cusip", "012345ab1").stdout_bytes == row(1)
    assert command(*export, "--cusip", "999999999").stdout_bytes == b""


def test_a_late_message_is_followed_by_what_overtook_it(store, load):
    load(replay(line(1, 1, "M", price=90, day=TUESDAY)))
    load(replay(line(1, 1)))
    changes = map(json.loads, command("changes", store.path, "--after", 1).stdout.splitlines())
    assert [(c["cursor"], c["cause"], c["stale"], c["price"]) for c in changes] == [
        (2, "message", True, "100.500"),
        (3, "restated", False, "90.500"),
    ]


def test_wrong_calls_are_sentences(store, tmp_path):
    for arguments, code, complaint in [
        (("export", tmp_path / "absent.db"), 1, "There is no store"),
        (("export", store.path, "--output", store.path), 2, "overwrite the store"),
        (("export", store.path, "--output", tmp_path / "no" / "x"), 1, "Cannot write"),
        (("changes", store.path, "--after", 9), 1, "another store"),
        (("rebuild", store.path, __file__), 1, "another writer"),
    ]:
        result = command(*arguments)
        assert (result.exit_code, complaint in result.stderr) == (code, True), result.stderr
