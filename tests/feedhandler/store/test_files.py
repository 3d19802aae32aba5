import codecs
import gzip
from datetime import date

import pytest

from feedhandler import FileError, read_file
from feedhandler.files import text
from protocol.feed import decode
from tests.feedhandler.store.samples import (
    HEADER,
    MONDAY,
    TUESDAY,
    command,
    line,
    prices,
    replay,
    row,
)

LINES = [line(n, n) for n in (1, 2, 3, 4)]
REPLAY, ROWS = replay(*LINES), b"".join(row(n) for n in (1, 2, 3, 4))
NEXT_DAY = replay(line(1, 5, day=TUESDAY))
KEPT = {
    "as published": bytes,
    "gzipped": gzip.compress,
    "LF": lambda data: data.replace(b"\r\n", b"\n"),
    "CR": lambda data: data.replace(b"\r\n", b"\r"),
    "marked": lambda data: codecs.BOM_UTF8 + data,
    "UTF-16": lambda data: data.decode().encode("utf-16"),
    "blank lines": lambda data: b"\n" + data.replace(b"\n", b"\n \r\n"),
    "no last ending": bytes.rstrip,
}


@pytest.mark.parametrize("chunk_bytes", [5, 65536])
@pytest.mark.parametrize("keep", KEPT)
def test_files_are_read_as_people_keep_them(saved, keep, chunk_bytes, monkeypatch):
    monkeypatch.setattr(text, "_CHUNK_BYTES", chunk_bytes)
    assert list(read_file(saved(KEPT[keep](REPLAY)))) == [decode(each) for each in LINES]
    rows = read_file(saved(KEPT[keep](ROWS)))
    assert [(int(t.control_number), t.ats) for t in rows] == [(n, True) for n in (1, 2, 3, 4)]


@pytest.mark.parametrize(
    "content",
    [
        HEADER + ROWS,
        b"Trades of 2 March\n" + HEADER + row(1) + HEADER + ROWS[len(row(1)) :],
        b"".join(b'"' + each.replace(b",", b'","') + b'"\n' for each in ROWS.splitlines()),
        b"sep=;\n" + ROWS.replace(b",", b";"),
        ROWS.replace(b"\r", b",\r"),
    ],
)
def test_a_comprehensive_file_may_have_been_saved_again(saved, content):
    assert list(read_file(saved(content))) == list(read_file(saved(ROWS)))


@pytest.mark.parametrize("first", [REPLAY, REPLAY.rstrip(), REPLAY + codecs.BOM_UTF8, REPLAY * 2])
def test_days_may_be_joined(store, load, saved, first):
    assert [trade.sequence for trade in read_file(saved(first + NEXT_DAY))] == [1, 2, 3, 4, 1]
    assert load(first + NEXT_DAY).problems == ()
    assert [store.day(day).verified for day in (MONDAY, TUESDAY)] == [True, True]


@pytest.mark.parametrize("after", [b"", NEXT_DAY])
def test_a_cut_at_any_byte_is_named_and_gives_no_wrong_trade(saved, after):
    whole = [decode(each) for each in (*LINES, line(1, 5, day=TUESDAY))]
    for end in range(REPLAY.index(LINES[3]), len(REPLAY) - 2):
        trades = []
        with pytest.raises(FileError, match=r"cut short: it lacks messages from [45] to the Close"):
            trades.extend(read_file(saved(REPLAY[:end] + after)))
        assert trades[:3] == whole[:3]
        assert all(trade in whole for trade in trades)


@pytest.mark.parametrize(
    ("content", "complaint", "held"),
    [
        (REPLAY.replace(LINES[1], b"").replace(LINES[2], b""), "lacks messages 2 to 3", [1, 4]),
        (REPLAY[18:], "lacks the Open", [1, 2, 3, 4]),
        (gzip.compress(REPLAY, 0)[:450], "cut short: it lacks messages from 3", [1, 2]),
        (gzip.compress(REPLAY)[:-4], "gzip that is cut short", [1, 2, 3, 4]),
        (REPLAY.replace(LINES[1], b"1=T,2=2,x"), "cannot be decoded (line 3", [1, 3, 4]),
        (REPLAY + line(2, 9) + b"\n", "two different messages numbered 2", [1, 2, 3, 4]),
    ],
)
def test_the_good_lines_of_a_faulty_replay_file_are_loaded(store, load, content, complaint, held):
    (problem,) = load(content).problems
    assert complaint in problem
    assert list(prices(store)) == held


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (ROWS[:-30], "line 4: the file is cut short"),
        (gzip.compress(ROWS)[:-4], "cut short"),
        (gzip.compress(REPLAY, 0).replace(b"100.5", b"200.5"), "damaged gzip"),
        *(
            (ROWS.replace(b"0000000000000002", shown), "line 2: A spreadsheet")
            for shown in (b"2.02603E+15", b"2.03e+15", b"2E+15", b"2.02603E15", b"2.00", b"####")
        ),
        (ROWS.replace(b"012345AB1", b"1.235E+17"), "line 1: A spreadsheet has turned the CUSIP"),
        (ROWS + row(2, price=99), "lines 2 and 5: different trades share"),
        (ROWS + row(2, price=99, at="050001"), "lines 2 and 5: different trades share"),
        (ROWS + row(2, day=MONDAY).replace(b"012345AB1", b"999999999"), "different trades share"),
        (HEADER.replace(b"Dollar Price, Yield", b"Yield, Dollar Price") + ROWS, "'Yield' is not"),
        (HEADER.replace(b"Trade Type, CUSIP", b"CUSIP, Trade Type") + ROWS, "'CUSIP' is not"),
        (b"cusip,price\n", "not a replay or comprehensive file"),
        (b"", "is empty"),
    ],
)
def test_nothing_is_loaded_from_a_file_that_cannot_be_trusted(store, load, content, complaint):
    with pytest.raises(FileError, match=complaint):
        load(content)
    assert store.last_cursor() == 0


def test_read_file_refuses_different_trades_under_one_number(saved):
    with pytest.raises(FileError, match="share the control number 0000000000000001"):
        list(read_file(saved(row(1) + row(1, price=99))))


def test_a_trade_may_recur_unchanged_or_in_a_later_file(store, load):
    load(ROWS + ROWS + row(1, price=99, day=date(2026, 3, 10)))
    assert prices(store) == {1: 99}


@pytest.mark.parametrize(
    ("number", "damaged"), [(2026030200000017, b"2026030200000010"), (17, b"17")]
)
def test_a_damaged_number_that_clashes_with_no_other_removes_no_trade(store, load, number, damaged):
    load(replay(line(1, number)))
    with pytest.raises(FileError, match=f"has the control number {damaged.decode()} here"):
        load(damaged + row(number)[16:])
    assert prices(store) == {number: 100}


def test_a_cancelled_trade_may_have_a_twin_whose_number_ends_in_zero(store, load):
    load(replay(line(1, 2026030200000010), line(2, 2026030200000011)))
    load(row(2026030200000010))
    assert prices(store) == {2026030200000010: 100}


@pytest.mark.parametrize("flags", [b"", b",,,"], ids=["21 columns", "24 columns"])
def test_an_archive_masks_par_over_one_million(store, load, flags):
    old = (
        b"2012110200000100,S,012345AB1,WTR REV,20100401,5.000,20400401,,,20121102,074500,"
        b"20121107,1MM+,100.500,4.250,,,,20121105,050000,1.10"
    )
    load(old + flags + b"\n")
    (trade,) = store.trades()
    assert (trade.par, trade.par_masked, trade.ats) == (None, True, False)
    exported = command("export", store.path, "--format", "comprehensive")
    assert exported.stdout_bytes == old + b",,,\r\n"


def test_a_day_without_trades_is_dated_by_its_name_but_empties_no_other(store, load):
    load(REPLAY)
    assert load(b"", "T1-02MAR2026.TXT").problems == ()
    for day in (MONDAY, TUESDAY):
        assert load(replay(), f"replay.{day}.log").problems == ()
    assert (len(prices(store)), store.day(TUESDAY).close_sequence) == (4, 1)
