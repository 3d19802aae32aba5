"""What is taken from files as they are written, changed and moved."""

import gzip
import shutil
from pathlib import Path

import pytest

from gateway.dealer import as_messages, read_reports
from gateway.dealer.watch import splitting, watcher
from gateway.reporting.blotter import Blotter
from gateway.reporting.exports.map_file import read_map
from tests.gateway.dealer.watch.samples import HEADER, append, row
from tests.gateway.reporting.exports.samples import fix

ROOT = Path(__file__).parents[4]
CSV = HEADER + row("T1") + row("T2") + row("T1", "Modify", "99.75")
NOTED = HEADER.replace("\n", ",note\n") + "".join(
    line.replace("\n", f',"é, ""one""\n{row("NOT")}"\n') for line in CSV.splitlines(True)[1:]
)
FIX = [fix("571=T1"), fix("571=T2"), fix(kind="0"), fix("571=T1 487=2 31=99.75")]
CORPORATE = (
    "reference,side,symbol,volume,price,yield,trade_date,trade_time,rpid,cpid,capacity\n"
    + "".join(
        f"C{n},Buy,ABC.GA,{n}0,98,6.5,2026-03-02,09:25:00,CLRG,Customer,Principal\n"
        for n in range(1, 6)
    )
)


def read(tmp_path, content):
    path = tmp_path / "whole"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_reports(path, warn=lambda _: None)


def mt515s(tmp_path, between):
    more = CSV + row("T3") + row("T4")
    return between.join(one.wire() for one in read(tmp_path, more))


def ctci(tmp_path):
    reports = read(tmp_path, CORPORATE)
    messages = as_messages(reports, reports[0].content.traded_on, 1)
    return b"".join(one.payload.rstrip() + b"\r\n" for one in messages)


EXPORTS = {
    "csv": lambda _: CSV.encode(),
    "quoted lines": lambda _: NOTED.replace("\n", "\r\n").encode(),
    "utf-16": lambda _: NOTED.encode("utf-16"),
    "gzip": lambda _: gzip.compress(CSV.encode()),
    "workbook": lambda _: (ROOT / "tests/gateway/reference/workbooks/blotter.xlsx").read_bytes(),
    "fix log": lambda _: b"".join(b"09:25 in " + one + b"\n" for one in FIX),
    "fix with no line end": lambda _: b"".join(FIX),
    "mt515": lambda folder: mt515s(folder, b"\r\n"),
    "mt515 back to back": lambda folder: mt515s(folder, b""),
    "corporate": lambda _: CORPORATE.encode(),
    "ctci": ctci,
}


@pytest.mark.parametrize("kind", EXPORTS)
def test_a_file_written_in_pieces_gives_what_it_gives_whole(watch, tmp_path, kind):
    content = EXPORTS[kind](tmp_path)
    watch.start("CLRG" if kind in ("corporate", "ctci") else "1563", settle_seconds=0)
    expected = [(one.reference, one.line) for one in read(tmp_path, content)]
    step = len(content) // 20 | 1
    for at in range(0, len(content), step):
        append(watch.folder / "export", content[at : at + step])
        watch.wait(0.1)
        found = [(one.reference, one.line) for one in watch.reports()]
        assert found == expected[: len(found)]
    assert len(found) == len(expected) > 1
    assert not watch.told("Set aside")


def test_a_file_is_read_once_it_has_settled(watch):
    append(watch.folder / "a.csv", CSV)
    watch.wait(1.75)
    assert watch.spooled() == []
    watch.wait(0.25)
    assert watch.spooled() == ["T1", "T2", "T1 MDFC"]


def test_a_file_that_never_settles_is_still_read(watch):
    append(watch.folder / "a.csv", HEADER)
    for number in range(5):
        append(watch.folder / "a.csv", row(f"T{number}"))
        watch.wait(1)
    assert watch.spooled() == ["T0", "T1", "T2", "T3"]


def test_a_last_line_with_no_end_waits_thirty_seconds_even_across_a_restart(watch):
    watch.write("a.csv", HEADER + row("T1") + row("T2").rstrip())
    watch.start()
    watch.wait(29.5)
    assert watch.spooled() == ["T1"]
    watch.wait(0.5)
    assert watch.spooled() == ["T1", "T2"]
    watch.append("a.csv", "\n" + row("T3"))
    assert (watch.spooled(), watch.aside()) == (["T1", "T2", "T3"], [])
    assert watch.told("no line end") == 1


def test_a_file_that_changes_after_the_scan_is_not_taken_as_still(watch, monkeypatch):
    content = HEADER.replace("price,", "").replace("\n", ",price\n")
    content += row("T1").replace("99.5,", "").replace("\n", ",99.")
    watch.write("a.csv", content)
    read = watcher._read
    monkeypatch.setattr(watcher, "_read", lambda f, now: append(f.path, "5") or read(f, now))
    watch.wait(28)
    assert watch.spooled() == []


def test_a_quote_that_is_never_closed_holds_a_busy_file_for_thirty_seconds(watch):
    watch.write("a.csv", HEADER + row("T1") + row("T2", price='"99.5'))
    for number in range(3, 17):
        watch.append("a.csv", row(f"T{number}"))
    assert watch.spooled() == ["T1"]
    watch.append("a.csv", row("T17"))
    assert watch.spooled() == ["T1", *(f"T{number}" for number in range(3, 18))]
    [bad] = watch.rows_aside()
    assert (bad["xref"], "close the quote" in bad["reason"]) == ("T2", True)


def test_a_stray_quote_within_a_line_holds_up_nothing(watch):
    watch.write("a.csv", HEADER + row("T1", price='"99"5') + row("T2"))
    assert (watch.spooled(), len(watch.rows_aside())) == (["T2"], 1)


@pytest.mark.parametrize("kind", ["workbook", "fix with no line end", "mt515"])
def test_what_is_left_half_written_goes_aside(watch, tmp_path, kind):
    watch.write("export", EXPORTS[kind](tmp_path)[:-25])
    count = len(watch.reports())
    watch.wait(27)
    assert watch.aside() == []
    watch.wait(1)
    assert (len(watch.reports()), len(watch.watcher.aside.queue)) == (count, 1)
    watch.append("export", EXPORTS[kind](tmp_path)[-25:])
    assert len(watch.reports()) == len(read(tmp_path, EXPORTS[kind](tmp_path)))
    assert watch.aside() == []


def test_temporary_files_are_named_once_and_a_renamed_one_is_sent(watch):
    names = [
        "~$a.xlsx",
        ".~lock.a.csv#",
        ".a.csv.swp",
        "a.csv~",
        "a.TMP",
        "Thumbs.db",
        "a.csv.part",
    ]
    for name in names:
        watch.write(name, CSV)
    (watch.folder / "archive").mkdir()
    watch.start()
    watch.append("a.TMP", row("T3"))
    assert (watch.spooled(), watch.told("Skipped")) == ([], len(names) + 1)
    (watch.folder / "a.csv.part").rename(watch.folder / "a.csv")
    watch.wait()
    assert watch.spooled() == ["T1", "T2", "T1 MDFC"]


def test_an_old_file_copied_or_renamed_sends_nothing(watch):
    watch.write("a.csv", CSV)
    watch.write("b.csv", HEADER + row("T1", "Modify", "99.8") + row("T2", "Cancel"))
    shutil.copy(watch.folder / "a.csv", watch.folder / "copy.csv")
    (watch.folder / "a.csv").rename(watch.folder / "a.1.csv")
    watch.start()
    watch.wait()
    assert (len(watch.spooled()), watch.aside(), watch.told("not sent again")) == (5, [], 2)


def test_a_file_truncated_replaced_or_sorted_sends_only_what_is_new(watch):
    watch.write("a.csv", CSV)
    watch.write("a.csv", "")
    watch.write("a.csv", HEADER + row("T3") + row("T2") + CSV.replace(row("T2"), "")[len(HEADER) :])
    watch.write("a.csv", HEADER + row("T4"))
    assert (watch.spooled(), watch.aside()) == (["T1", "T2", "T1 MDFC", "T3", "T4"], [])


def test_an_edited_row_is_a_new_report(watch):
    watch.write("a.csv", CSV)
    watch.write("a.csv", CSV.replace("99.75", "99.25"))
    assert watch.prices() == ["99,5", "99,5", "99,75", "99,25"]


def test_an_appended_return_to_earlier_terms_is_sent(watch):
    watch.write("a.csv", CSV)
    for price in ("99.25", "99.75"):
        watch.start()
        watch.append("a.csv", row("T1", "Modify", price))
    assert watch.prices() == ["99,5", "99,5", "99,75", "99,25", "99,75"]


def test_a_row_that_may_be_old_or_a_return_goes_aside_and_holds_nothing(watch):
    watch.write("a.csv", CSV + row("T1", "Modify", "99.25"))
    watch.write("b.csv", HEADER + row("T3") + row("T1", "Modify", "99.75") + row("T4"))
    watch.write("c.csv", HEADER + row("T1", "Cancel"))
    assert watch.spooled()[4:] == ["T3", "T4", "T1 CANC"]
    [doubt] = watch.rows_aside()
    assert "may be an old row" in doubt["reason"]


def test_an_append_builds_only_its_own_trades_rows(watch, monkeypatch):
    watch.write("a.csv", HEADER + "".join(row(f"T{number}") for number in range(120)))
    built, build = [], Blotter.build
    monkeypatch.setattr(Blotter, "build", lambda s, r: built.append(r.number) or build(s, r))
    watch.start()
    watch.append("a.csv", row("T50", "Cancel"))
    assert (built, watch.spooled()[120:]) == ([2, 52, 122], ["T50 CANC"])


def test_what_is_skipped_in_a_growing_file_is_said_once(watch):
    for count in (1, 2, 3):
        rows = "".join(row(f"T{number}").replace("\n", ",Al\n") for number in range(count))
        watch.start()
        watch.write("a.csv", f"{HEADER[:-1]},Trader\n{rows}Total,,,,{count * 25000}\n")
        watch.append("a.log", fix(f"571=F{count}") + fix(kind="0") * count)
    assert len(watch.spooled()) == 6
    assert [watch.told(text) for text in ("row of totals", "'Trader'", "35=0")] == [1, 1, 1]


def test_a_fix_log_that_grows_remembers_its_chains_and_resends(watch):
    watch.write("a.log", fix("571=A1") + fix("571=A2 572=A1 487=2 31=99.6"))
    watch.append("a.log", fix("571=A1 43=Y") + fix("571=A3 572=A1 487=1"))
    assert [one.xrefs for one in watch.reports()] == [{"A1"}, {"A1", "A2"}, {"A2"}]


def test_a_map_and_strict_apply(watch, tmp_path):
    (tmp_path / "map.toml").write_text('[columns]\npar = { from = "Qty (M)", times = 1000 }\n')
    watch.start(firm_map=read_map(tmp_path / "map.toml"), strict=True)
    rows = row("T1").replace("25000", "25") + row("T2").replace("25000", "0.5")
    watch.write("a.csv", HEADER.replace(",par,", ",Qty (M),") + rows)
    assert [one.message.par for one in watch.reports()] == ["25000,"]
    [bad] = watch.rows_aside()
    assert (bad["Qty (M)"], "under $1,000" in bad["reason"]) == ("0.5", True)


def test_a_folder_that_goes_away_is_said_once_and_read_when_it_returns(watch, tmp_path):
    watch.write("a.csv", CSV)
    watch.folder.rename(tmp_path / "away")
    watch.wait(100)
    append(tmp_path / "away/a.csv", row("T3"))
    (tmp_path / "away").rename(watch.folder)
    watch.wait()
    assert (watch.told("Cannot read"), watch.spooled()[3:]) == (1, ["T3"])


def test_a_file_that_cannot_be_opened_is_tried_again(watch, tmp_path):
    (watch.folder / "a.csv").symlink_to(tmp_path / "later")
    watch.write("b\udcff.csv", HEADER + row("T0"))
    watch.wait()
    assert (watch.told("Cannot read"), watch.spooled()) == (1, ["T0"])
    (tmp_path / "later").write_text(CSV)
    watch.wait()
    assert len(watch.spooled()) == 4


def test_a_file_past_a_limit_is_refused(watch, monkeypatch):
    monkeypatch.setattr(splitting, "MAX_REPORTS", 2)
    watch.write("many.csv", CSV)
    with (watch.folder / "huge.csv").open("wb") as file:
        file.truncate(10**9)
    watch.wait()
    assert (watch.told("over 2 reports"), watch.told("200 MB"), watch.spooled()) == (1, 1, [])


@pytest.mark.parametrize("odd", [b"\0\0", b"\x81\x8d"])
def test_bytes_that_are_not_text_are_a_fault_of_their_row(watch, odd):
    watch.write("a.csv", CSV.encode().replace(b"T2", b"T2" + odd))
    assert (watch.spooled(), [one["xref"] for one in watch.rows_aside()]) == (
        ["T1", "T1 MDFC"],
        ["T2?"],
    )


def test_an_empty_file_is_named_once_and_raises_no_alarm(watch):
    watch.write("a.done", "")
    watch.start()
    watch.wait(60)
    assert (watch.told("is empty"), watch.aside()) == (1, [])


@pytest.mark.parametrize("change", ["replaced", "removed", "renamed"])
def test_an_unended_line_is_not_lost_with_its_file(watch, change):
    watch.write("a.csv", HEADER + row("T1") + row("T2").rstrip())
    (watch.folder / "a.csv").rename(watch.folder / ("b.csv" if change == "renamed" else "../x"))
    if change == "replaced":
        append(watch.folder / "a.csv", HEADER)
    watch.wait()
    assert watch.told("before its last line") == (change != "renamed")
    assert watch.told("taken before, and must not go another way: 1.") == (change != "renamed")
    for copy in watch.rejects.glob("*.csv"):
        copy.rename(watch.folder / copy.name)
    watch.wait(30)
    assert (watch.spooled(), watch.aside()) == (["T1", "T2"], [])


def test_a_file_that_goes_before_it_settles_is_named(watch):
    append(watch.folder / "a.csv", CSV)
    watch.wait(1)
    (watch.folder / "a.csv").unlink()
    watch.wait()
    assert watch.told("a.csv went before it had settled") == 1
