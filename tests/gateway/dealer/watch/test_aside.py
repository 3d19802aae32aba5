"""Bad rows and files: what they hold up, and how they come back."""

from datetime import datetime
from pathlib import Path

import pytest

from gateway.dealer.watch.aside import waiting_in
from gateway.dealer.watch.ledger import Ledger
from tests.gateway.dealer.watch.samples import HEADER, row
from tests.gateway.dealer.watch.test_files import CORPORATE, mt515s
from tests.gateway.reporting.exports.samples import fix

BAD = HEADER + row("T1", price="oops") + row("T2")


def put_back(watch, path, old="oops", new="99.5", move=True):
    text = path.read_text().replace(f",{old},", f",{new},")
    if move:
        path.unlink()
    watch.write(path.name if move else "mended.csv", text)


@pytest.mark.parametrize("move", [True, False])
def test_a_bad_row_holds_only_its_own_trade_until_it_is_mended(watch, move):
    watch.write("a.csv", BAD + row("T1", "Modify", "99.6"))
    watch.start()
    watch.write("b.csv", HEADER + row("T1", "Modify", "99.7") + row("T3"))
    assert watch.spooled() == ["T2", "T3"]
    bad, *held = watch.rows_aside()
    assert bad["reason"].startswith("a.csv, row 2, column price: 'oops'")
    assert [(one["price"], "waits for" in one["reason"]) for one in held] == [
        ("99.6", True),
        ("99.7", True),
    ]
    watch.start()
    put_back(watch, watch.aside()[0], move=move)
    watch.append("a.csv", row("T1", "Cancel", "99.7"))
    assert watch.spooled()[2:] == ["T1", "T1 MDFC", "T1 MDFC", "T1 CANC"]
    assert watch.prices()[2:5] == ["99,5", "99,6", "99,7"]
    assert (watch.aside(), watch.told("Set aside")) == ([], 3)
    assert (watch.folder / "a.csv").read_text().startswith(BAD)


@pytest.mark.parametrize("name", ["a.csv", "fresh.csv"])
def test_a_row_may_be_mended_where_it_was_or_exported_again(watch, name):
    content = BAD + row("T1", "Modify", "99.6")
    watch.write("a.csv", content)
    watch.write("b.csv", HEADER + row("T1", "Cancel"))
    watch.write(name, content.replace("oops", "99.5"))
    assert (watch.spooled(), watch.aside()) == (["T2", "T1", "T1 MDFC", "T1 CANC"], [])


def test_a_bad_modify_is_not_overtaken_by_the_next(watch):
    watch.write("a.csv", HEADER + row("T1") + row("T1", "Modify", "oops"))
    watch.write("b.csv", HEADER + row("T1", "Modify", "99.7"))
    assert watch.spooled() == ["T1"]
    put_back(watch, watch.aside()[0], new="99.6")
    assert watch.prices() == ["99,5", "99,6", "99,7"]


def test_rows_put_back_out_of_order_or_still_bad_keep_their_order(watch):
    watch.write("a.csv", BAD)
    watch.append("a.csv", row("T1", "Modify", "99.6"))
    first, second = watch.aside()
    put_back(watch, second)
    put_back(watch, first, new="again")
    assert (watch.spooled(), [one["price"] for one in watch.rows_aside()]) == (
        ["T2"],
        ["again", "99.6"],
    )
    put_back(watch, watch.aside()[0], "again")
    assert (watch.spooled(), watch.aside()) == (["T2", "T1", "T1 MDFC"], [])


def test_a_held_row_is_sent_as_it_was_put_back_and_never_as_it_was_exported(watch):
    watch.write("a.csv", BAD + row("T1", "Modify", "99.6"))
    [file] = watch.aside()
    file.write_text(file.read_text().replace("99.6", "99.7"))
    put_back(watch, file)
    watch.append("a.csv", row("T1", "Modify", "99.8"))
    assert watch.prices()[1:] == ["99,5", "99,7", "99,8"]


def test_cumulative_exports_set_a_bad_row_aside_once(watch):
    watch.write("0900.csv", BAD)
    watch.write("0905.csv", HEADER + row("T3") + BAD[len(HEADER) :])
    [file] = watch.aside()
    put_back(watch, file)
    watch.write("0910.csv", BAD + row("T3") + row("T1", "Cancel"))
    assert (watch.spooled(), watch.aside()) == (["T2", "T3", "T1", "T1 CANC"], [])


def test_a_second_trade_under_one_xref_is_not_mended_by_a_copy_of_the_first(watch):
    watch.write("a.csv", HEADER + row("T1") + row("T1", price="98"))
    watch.write("b.csv", HEADER + row("T1"))
    assert (watch.prices(), [one["price"] for one in watch.rows_aside()]) == (["99,5"], ["98"])


def test_another_dealers_trade_of_that_xref_is_not_held(watch):
    watch.write("a.csv", BAD + row("T1", dealer="EFGH"))
    watch.append("a.csv", row("T1", "Cancel", dealer="EFGH"))
    assert (watch.spooled(), len(watch.rows_aside())) == (["T2", "T1", "T1 CANC"], 1)


def test_a_row_with_no_xref_holds_the_trade_of_its_time(watch):
    watch.write("a.csv", HEADER + row("", at="09:20:00") + row("T2"))
    watch.append("a.csv", row("T1", "Cancel", at="09:20:00"))
    file = watch.aside()[0]
    watch.write("b.csv", file.read_text().replace("\n,", "\nT1,"))
    assert (watch.spooled(), watch.aside()) == (["T2", "T1", "T1 CANC"], [])


def test_deleting_what_is_aside_gives_it_up(watch):
    watch.write("a.csv", HEADER + row("T1") + row("T1", "Modify", "oops"))
    watch.aside()[0].unlink()
    watch.wait(1)
    watch.wait(40)
    watch.append("a.csv", row("T1", "Cancel"))
    assert (watch.spooled(), watch.told("has gone")) == (["T1", "T1 CANC"], 1)


def test_a_bad_file_is_copied_with_its_reason_and_left_as_it_is(watch):
    content = HEADER.replace("cusip", "bond") + row("T1")
    watch.write("a.csv", content)
    watch.write("b.csv", HEADER + row("T3"))
    watch.start()
    watch.append("a.csv", row("T2"))
    copy, reason = sorted(watch.aside())
    assert copy.read_text() == (watch.folder / "a.csv").read_text() == content + row("T2")
    assert ("no cusip column" in reason.read_text(), watch.told("Set aside")) == (True, 1)
    watch.write(copy.name, copy.read_text().replace("bond", "cusip"))
    assert (watch.spooled(), watch.aside()) == (["T3", "T1", "T2"], [])


def test_a_bad_batch_is_kept_when_the_next_is_saved_over_it(watch):
    watch.write("a.csv", HEADER.replace("cusip", "bond") + row("T1"))
    watch.write("a.csv", HEADER + row("T2"))
    assert (watch.spooled(), len(watch.aside())) == (["T2"], 2)


def test_the_other_systems_rows_go_aside(watch):
    watch.write("corporate.csv", CORPORATE)
    watch.write("a.csv", HEADER + row("T1"))
    assert (watch.spooled(), len(watch.rows_aside())) == (["T1"], 5)


def test_a_bad_fix_report_comes_back_as_csv(watch):
    watch.write("a.log", fix("571=A1 31=oops") + fix("571=B1") + fix("571=A2 572=A1 487=1"))
    assert watch.spooled() == ["B1"]
    put_back(watch, watch.aside()[0])
    assert (watch.spooled(), watch.aside()) == (["B1", "A1", "A1 CANC"], [])


def test_a_bad_mt515_holds_its_trade_and_leaves_its_password_behind(watch, tmp_path):
    good = mt515s(tmp_path, b"\r\n").replace(b" " * 12 + b"1563", b"hunter2     1563")
    watch.write("a.txt", good.replace(b":16S:GENL", b":16S:OOPS", 1))
    assert watch.spooled() == ["T2", "T3", "T4"]
    messages, reason = sorted(watch.aside())
    assert "a.txt, line 1: the message cannot be read" in reason.read_text()
    assert (b"hunter2" in good, b"hunter2" in messages.read_bytes()) == (True, False)
    watch.write("b.txt", messages.read_bytes().replace(b"OOPS", b"GENL"))
    assert (watch.spooled()[3:], watch.aside()) == (["T1", "T1 MDFC"], [])


def test_a_row_that_is_aside_is_warned_of_before_its_deadline_and_after(watch):
    watch.write("a.csv", BAD)
    counts = []
    for at in ("09:34:59", "09:35:00", "09:39:00", "09:40:01", "10:00:00"):
        watch.eastern = datetime.fromisoformat(f"2026-03-02 {at}")
        watch.start()
        watch.watcher.aside.warn_of_deadlines()
        counts.append(watch.told("due by 2026-03-02 09:40:00"))
    assert counts == [0, 1, 1, 2, 2]


def test_a_crash_between_the_spool_and_the_ledger_doubles_nothing(watch, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Ledger, "save_file", lambda *_: 1 / 0)
        watch.write("a.csv", BAD + row("T2", "Modify", "99.6"))
    watch.start()
    watch.wait()
    assert (watch.spooled(), len(watch.rows_aside())) == (["T2", "T2 MDFC"], 1)


def test_rows_that_cannot_be_written_aside_still_hold_their_trade(watch):
    watch.rejects.touch()
    watch.write("a.csv", BAD + row("T1", "Cancel"))
    assert (watch.spooled(), watch.told("Cannot write")) == (["T2"], 1)
    watch.rejects.unlink()
    watch.write("a.csv", BAD.replace("oops", "99.5") + row("T1", "Cancel"))
    assert watch.spooled() == ["T2", "T1", "T1 CANC"]


def test_a_mended_modify_message_is_known_by_its_seme(watch, tmp_path):
    good = mt515s(tmp_path, b"\r\n")
    watch.write("a.txt", good.replace(b"MDFC\r\n", b"MDFC\r\n:16S:OOPS\r\n"))
    [item] = waiting_in(watch.sender.folder)
    watch.write("b.txt", Path(item.file).read_bytes().replace(b":16S:OOPS\r\n", b""))
    assert (watch.spooled()[4:], waiting_in(watch.sender.folder)) == (["T1 MDFC"], [])
