"""Customer trades and IDROs. The tests share a gateway, so each has X-REFs of its own."""

import csv
import io
import shutil
from datetime import date

import pytest

from feedhandler.store.writer import FeedStore
from gateway.dealer import Report, write_reports
from gateway.dealer.spool_file import open_spool, summary_of
from tests.gateway.dealer.desk.desks import Desk, picked, syncing
from tests.gateway.dealer.samples import PRINCIPAL, report, run
from tests.gateway.dealer.watch.test_command import watching
from tests.release.story import unpack
from tests.support.ports import free_port
from tests.support.sites import wait_for

IDRO = {"kind": "IDRO", "contra_dealer": "ABCD"}


@pytest.fixture(scope="module")
def gateway(serve_shared):
    return serve_shared()


@pytest.fixture(scope="module")
def synced(gateway, tmp_path_factory):
    with syncing(gateway, tmp_path_factory.mktemp("feed") / "trades.db") as level:
        yield level


@pytest.fixture
def desk(gateway, tmp_path):
    return Desk(gateway, tmp_path)


def test_amend_and_cancel_are_safe_twice_and_the_old_blotter_undoes_neither(desk):
    start = len(desk.feed())
    old = desk.blotter(
        {"xref": "A1"}, {"xref": "A2"}, {"xref": "A1", "action": "Modify", "par": 15000}
    )
    assert desk.send("submit", old).exit_code == 0
    for settings in (["Price=99.75"], ["price=99.750"], ["price=99.5"], ["price=99.75", "side=B"]):
        assert desk.amend("A1", *settings).exit_code == 0
    first, second = desk.send("cancel", "A2"), desk.send("cancel", "A2")
    assert (first.exit_code, second.exit_code, "nothing was sent" in second.stderr) == (0, 0, True)

    assert desk.send("submit", old).stdout.count("has had other reports since") == 3
    copied = desk.send("submit", shutil.copy(old, desk.folder / "copy.csv"))
    assert (copied.exit_code, "has since been changed (amend A1" in copied.stderr) == (1, True)
    assert picked(desk.feed()[start + 2 :], "6", "5", "17", "18") == [
        ("M", "S", "15000.00", "99.500"),
        ("M", "S", "15000.00", "99.750"),
        ("M", "S", "15000.00", "99.500"),
        ("M", "P", "15000.00", "99.750"),
        ("C", "S", "10000.00", "99.500"),
    ]
    assert desk.ask("status")[:2] == (0, [])


def test_no_later_row_undoes_an_amendment_in_silence(desk):
    rows = [{"xref": "H1"}, {"xref": "H1", "action": "Modify", "par": 15000, "participant": "1511"}]
    old = desk.blotter(*rows)
    assert "E016" in desk.send("submit", old).stdout  # which a rerun would ordinarily try again
    assert desk.amend("H1", "price=98").exit_code == 0
    tries = desk.sql("SELECT id FROM replies")
    desk.send("submit", old)
    assert desk.sql("SELECT id FROM replies") == tries
    newer = desk.submit({"xref": "H1", "action": "Modify", "par": 20000})
    assert "its terms replace those of amend H1" in newer.stderr


def test_a_change_made_elsewhere_is_not_undone_by_the_terms_in_the_spool(desk):
    desk.submit({"xref": "J1"})
    other = Desk(desk.gateway, desk.folder)
    other.spool = desk.folder / "other"
    other.submit({"xref": "J1", "action": "Modify", "commission": "5"})
    with open_spool(desk.spool, str(summary_of(desk.spool).owner)) as spool:
        spool.keep(one for (one,) in other.sql("SELECT payload FROM replies"))  # as from the portal
    assert picked(desk.ask("status")[1], "state", "codes") == [("to be mended", ["U15H"])]
    assert "changed outside this spool" in desk.amend("J1", "price=98").stderr
    assert desk.send("cancel", "J1").exit_code == desk.ask("status")[0] == 0


def test_the_desk_works_beside_a_running_watch(desk):
    desk.spool, export = desk.folder / "spool", desk.folder / "in/day.csv"
    export.parent.mkdir()
    desk.blotter({"xref": "W1"}, {"xref": "W2"}, {"xref": "W3", "par": "25M"}).rename(export)
    start = len(desk.feed())

    def outcomes(count):
        wait_for(lambda: (desk.folder / "out").read_text().count("satisfactory") == count, "watch")

    with watching(desk.gateway, desk.folder, "--settle-seconds", "0.05"):
        outcomes(2)
        assert desk.amend("W1", "price=98").exit_code == desk.send("cancel", "W2").exit_code == 0
        with export.open("a") as file:
            file.write(export.read_text().splitlines()[1].replace("W1", "W4") + "\n")
        outcomes(5)
        assert picked(desk.ask("status")[1], "state", "xref", "deadline") == [
            ("set aside", "W3", "2026-03-02T09:40:00")
        ]
        assert "Set aside by watch" in desk.ask("timeliness")[2]
    assert [one["6"] for one in desk.feed()[start:]] == ["I", "I", "M", "C", "I"]


def test_what_cannot_be_done_is_refused_and_nothing_is_spooled(desk):
    desk.submit(
        {"xref": "B1"},
        {"xref": "B2", **IDRO},
        {"xref": "B3"},
        {"xref": "B3", "action": "Cancel"},
        {"xref": "B4"},
        {"xref": "B4", "dealer": "QQQQ"},
    )
    for xref, setting, status, words in [
        ("B1", "cusip=037833100", 1, "does not let a Modify change the cusip"),
        ("B1", "dealer=WXYZ", 1, "does not let a Modify change the dealer"),
        ("B1", "participant=1511", 1, "does not let a Modify change the participant"),
        ("B2", "contra_dealer=WXYZ", 1, "does not let a Modify change the contra_dealer"),
        ("B1", "kind=IDRO", 1, "cannot change the kind"),
        ("B1", "action=Cancel", 1, "fills in action itself"),
        ("B1", "accrued_interest=5", 1, "has no accrued_interest"),
        ("B1", "commission=5", 1, "U15H"),
        ("B1", "settlement_date=2026-02-27", 1, "U231"),
        ("B1", "capacity=Agent", 1, "needs a commission"),
        ("B1", "price=", 1, "without a price"),
        ("B1", "yield=4.5", 1, "reports no yield"),
        ("B1", "price=123456", 1, "4 whole digits"),
        ("B1", "par=25M", 2, "--set par: '25M'"),
        ("B1", "par=", 2, "every report needs"),
        ("B1", "colour=red", 2, "names no column"),
        ("B1", "price", 2, "has no value"),
        ("b1", "price=99", 1, "no trade with the X-REF 'b1'"),
        ("B3", "price=99", 1, "has been cancelled"),
        ("B4", "price=99", 1, "2 trades have the X-REF B4"),
    ]:
        result = desk.amend(xref, setting)
        assert (result.exit_code, words in result.stderr) == (status, True), result.stderr
    assert desk.sql("SELECT count(*) FROM reports") == [(6,)]

    assert desk.send("cancel", "B4", "--dealer", "qqqq").exit_code == 0
    assert desk.amend("B2", "par=20000", "contra_dealer=ABCD").exit_code == 0
    assert desk.ask("status")[:2] == (0, [])


def test_a_renamed_trade_keeps_its_history_and_a_field_that_no_blotter_has(desk):
    payload = report(xref="C1", **PRINCIPAL).payload.replace(b"/DEST02", b"/DEST02/ORDT092000")
    write_reports([Report(payload)], desk.folder / "out")
    desk.send("submit", desk.folder / "out")
    assert [desk.amend("C1", "xref=C2").exit_code for _ in range(2)] == [0, 0]
    assert "renamed: give its X-REF C2" in desk.send("cancel", "C1").stderr
    assert desk.amend("C2", "ntbc=Y", "time=9:26:30 AM").exit_code == 0
    assert picked(desk.feed()[-1:], "6", "15", "28") == [("M", "092630", "Y")]
    assert [b"/ORDT092000" in one for (one,) in desk.sql("SELECT payload FROM reports")] == [
        True
    ] * 3


def test_a_correction_that_cannot_leave_is_spooled_once_and_shows_in_status(desk):
    desk.submit({"xref": "D1"})
    down = free_port("127.0.0.1")
    desk.sql(f"UPDATE owner SET name = name || ',127.0.0.1:{down}'")
    offline = ["--port", down, "--timeout", 0.01]
    for words in (["amend", "D1", "--set", "par=5000"], ["amend", "D1", "--set", "price=98"]) * 2:
        assert run(*words, *desk.link(), *offline).exit_code == 1
    assert run("submit", desk.blotter({"xref": "D2"}), *desk.link(), *offline).exit_code == 1
    status, found, _ = desk.ask("status")
    assert status == 1
    assert picked(found, "state", "xref", "action", "deadline") == [
        ("unsent", "D1", "modify", None),
        ("unsent", "D1", "modify", None),
        ("unsent", "D2", "new", "2026-03-02T09:40:00"),
    ]
    assert picked(desk.ask("timeliness")[1][-1:], "outcome", "late", "late_by", "sent") == [
        ("unsent", "yes", "clock", None)
    ]
    assert desk.amend("D1", "price=98").exit_code == 0
    assert ("M", "5000.00", "98.000") in picked(desk.feed()[-2:], "6", "17", "18")


def test_errors_and_lateness_are_recorded_and_outlast_pruning(desk, synced):
    desk.submit(
        {"xref": "E1", "commission": "5"},
        {"xref": "E2", "trade_time": "09:14:59"},
        {"xref": "=E3", "trade_time": "09:15:00"},
        {"xref": "E4", "action": "Modify"},
    )
    assert picked(desk.ask("status")[1], "state", "xref", "codes") == [
        ("to be mended", "E4", ["X921"]),
        ("to be mended", "E1", ["U15H"]),
    ]
    before = desk.ask("timeliness"), desk.ask("status")[1]
    desk.prune()
    assert desk.sql("SELECT count(*) FROM reports") == [(0,)]
    assert desk.ask("timeliness") == before[0]
    assert sorted(desk.ask("status")[1], key=str) == sorted(before[1], key=str)

    desk.gateway.move_clock("2026-03-02T09:32:05")
    assert desk.amend("E1", "commission=").exit_code == desk.amend("E2", "par=5000").exit_code == 0
    status, found, totals = desk.ask("timeliness", "--from", "2026-03-02", "--to", "2026-03-02")
    assert picked(
        found, "xref", "deadline", "codes", "late", "corrected", "seconds_to_correct"
    ) == [
        ("E1", "2026-03-02T09:40:00", "U15H", "no", "yes", 125),
        ("E2", "2026-03-02T09:29:59", "N913", "yes", "", None),
        ("=E3", "2026-03-02T09:30:00", "", "no", "", None),
        ("E4", None, "X921", "", "no", None),
        ("E1", None, "", "", "", None),
        ("E2", None, "N913", "", "", None),
    ]
    assert all(x["read"] <= x["sent"] <= x["acknowledged"] <= x["answered"] for x in found)
    assert (status, "Late: 1 (33.33%)" in totals, "125 s at most" in totals) == (1, True, True)
    assert desk.ask("timeliness", "--from", "2026-03-03")[:2] == (0, [])
    text = run("timeliness", "--spool", desk.spool, "--format", "csv").stdout
    assert [row["xref"] for row in csv.DictReader(io.StringIO(text))][2] == "'=E3"
    found = desk.ask("prints", "--feed", synced(), "--date", "2026-03-02")[1]
    assert [one["result"] for one in found] == ["printed"] * 3 + ["not published"]

    desk.prune(800)
    status, found, told = desk.ask("timeliness")
    assert (status, found, "not the whole record" in told) == (1, [], True)


def test_prints_allows_for_what_the_feed_changes_or_leaves_out(desk, synced):
    desk.submit(
        {"xref": "F1", "capacity": "Agent", "commission": "12.50"},
        {"xref": "F2", "capacity": "Agent", "commission": "12.50", "side": "Buy"},
        {"xref": "F3", "par": "5005000"},
        {"xref": "F4", "price": "99.12345"},
        {"xref": "F5", "special_condition": "M900"},
        {"xref": "F6", **IDRO},
        {"xref": "F7"},
        {"xref": "F7", "action": "Cancel"},
    )
    status, found, _ = desk.ask("prints", "--feed", synced())
    assert picked(found, "result", "par", "price", "why") == [
        ("printed", "10000.00", "99.625", ""),
        ("printed", "10000.00", "99.375", ""),
        ("printed", "MM+", "99.500", ""),
        ("printed", "10000.00", "99.123", ""),
        ("not published", None, None, "A trade away from the market (M900) is never published"),
        ("not published", None, None, "An IDRO is never published"),
        ("not published", None, None, "It was cancelled"),
    ]
    assert status == 0

    elsewhere = Desk(desk.gateway, desk.folder / "elsewhere")
    elsewhere.folder.mkdir()
    elsewhere.submit(
        {"xref": "F4", "action": "Modify", "price": "98"}, {"xref": "F3", "action": "Cancel"}
    )
    status, found, _ = desk.ask("prints", "--feed", synced())
    assert (status, [one["result"] for one in found[2:4]]) == (1, ["missing", "differs"])
    assert found[3]["why"].startswith("On the feed, price is 98.000, not 99.123.")


def test_prints_says_what_a_store_lacks(desk, tmp_path):
    desk.submit({"xref": "G1"}, {"xref": "G2"}, {"xref": "G2", "action": "Cancel"})
    stale = ",".join(f"{tag}={value}" for tag, value in desk.feed()[-2].items()).encode()
    with FeedStore(path := tmp_path / "gaps.db") as store:
        status, found, _ = desk.ask("prints", "--feed", path)
        assert (status, found[0]["result"], found[0]["feed_complete"]) == (1, "missing", False)
        assert "has no messages of 2026-03-02, so it may have printed" in found[0]["why"]
        with store.transaction():
            store.add(date(2026, 3, 2), int(desk.feed()[-2]["2"]), stale)
    found = desk.ask("prints", "--feed", path)[1]
    assert picked(found, "result", "ambiguous") == [("missing", False), ("differs", False)]
    assert (
        "It was cancelled, but the feed shows it. The feed store lacks messages 0"
        in found[1]["why"]
    )
    assert (
        "no trades of 2026-03-03" in desk.ask("prints", "--feed", path, "--date", "2026-03-03")[2]
    )
    assert "There is no store" in desk.ask("prints", "--feed", tmp_path / "none.db")[2]


def test_a_spool_of_release_0_1_0_is_read_and_left_in_its_format(tmp_path):
    desk = Desk(None, unpack("0.1.0", tmp_path))
    _, found, told = desk.ask("timeliness")
    assert found and {(one["read"], one["sent"], one["answered"]) for one in found} == {(None,) * 3}
    assert "recorded no times" in told
    assert desk.ask("status")[0] == 1
    assert desk.sql("PRAGMA user_version") == [(1,)]


@pytest.mark.parametrize("command", ["status", "timeliness"])
def test_a_folder_that_is_no_spool_is_never_taken_for_an_empty_one(command, tmp_path):
    result = run(command, "--spool", tmp_path / "typo")
    assert (result.exit_code, "There is no spool" in result.stderr) == (1, True)
    (tmp_path / "spool.db").write_bytes(b"not a database" * 100)
    assert "Cannot use the spool" in run(command, "--spool", tmp_path).stderr
