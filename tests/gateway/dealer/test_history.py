"""A report's identity, through `submit`'s run and the real core."""

import gzip
import sqlite3
from contextlib import closing
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import pytest

from gateway.dealer import (
    Action,
    GatewayError,
    as_messages,
    check,
    read_reports,
    reconcile,
    write_reports,
)
from gateway.dealer.machine.states import TRANSITIONS, State
from gateway.dealer.run import Run
from gateway.dealer.spool_file import open_spool
from tests.gateway.dealer.samples import AT, report, statuses
from tests.gateway.dealer.simulation import Corporate, Simulation

FIXTURES = Path(__file__).parents[2] / "release/fixtures/0.1.0"
NEW, UP, DOWN = ("A", "New", 10), ("A", "Modify", 20), ("A", "Modify", 10)
CANCEL = ("A", "Cancel", 10)


@pytest.fixture(params=[0, 1], ids=["RTRS", "TRACE"])
def office(request, tmp_path):
    with closing(Simulation(request.param, tmp_path)) as simulation:
        simulation.happens = lambda *_: False
        yield simulation


def files(office, *rows):
    return [office.write(f"{number}.csv", [row]) for number, row in enumerate(rows, 1)]


def sent(office):
    return office.seen["decided"] + office.seen["resent"]


def prune(office):
    office.spool.prune_reports(date.today() + timedelta(31))
    assert office.disk.execute("SELECT count(*) FROM reports").fetchall() == [(0,)]


def test_every_state_has_its_transitions():
    assert TRANSITIONS.keys() == set(State)


@pytest.mark.parametrize("is_pruned", [False, True])
def test_a_folder_that_goes_back_to_earlier_terms_is_sent_once(office, is_pruned):
    paths = files(office, NEW, UP, DOWN, UP)
    for count in (1, 2, 3, 4, 4, 2):
        if is_pruned:
            prune(office)
        assert statuses(office.submit(paths[:count])) == ["satisfactory"] * count
    office.submit(paths[1:2])
    assert (office.standing(), sent(office)) == ([("A", 20)], 4)


def test_check_agrees_with_submit(office):
    paths = files(office, NEW, UP, DOWN, UP)
    checked = check(office.read(paths), at=AT).outcomes
    assert [(one.status, one.note) for one in checked] == [("satisfactory", None)] * 4
    office.submit(paths)
    spooled = [one for (one,) in office.disk.execute("SELECT reference FROM reports ORDER BY id")]
    assert [one.report.reference for one in checked] == spooled


def test_a_return_to_earlier_terms_is_no_resend_on_a_firms_own_link(tmp_path):
    with closing(Simulation(0, tmp_path)) as office:
        rows = office.read(files(office, NEW, UP, DOWN, UP))
        assert [row.payload for row in rows] == [row.wire() for row in rows]
        *sent_first, last = map(read_reports, write_reports(rows, tmp_path / "out"))
        for [message] in sent_first:
            office.decide(message.wire())
        assert statuses(reconcile(rows, office.waiting).outcomes)[2:] == [
            "satisfactory",
            "unanswered",
        ]
        office.decide(last[0].wire())
        assert statuses(reconcile(rows, office.waiting).outcomes) == ["satisfactory"] * 4
        assert office.standing() == [("A", 20)]


def test_a_return_to_earlier_terms_is_a_message_of_its_own(tmp_path):
    header, rows = f"{Corporate.header},control_number", []
    for number, row in enumerate([UP, DOWN, UP]):
        path = tmp_path / f"{number}.csv"
        path.write_text(f"{header}\n{Corporate.line(*row, False)},1000000001\n")
        rows += read_reports(path)
    messages = as_messages(rows, AT.date(), 1)
    assert [int(one.trade.volume[:7]) for one in messages] == [20, 10, 20]


@pytest.mark.parametrize("name", ["4.csv", "2.csv"])
def test_a_lone_row_that_may_be_old_stops_until_it_is_said_to_be_new(office, name):
    office.submit(files(office, NEW, UP))
    office.submit([office.write("2.csv" if name == "2.csv" else "3.csv", [DOWN])])
    with pytest.raises(GatewayError, match=r"2\.csv, row 2\), and the trade has since been chang"):
        office.submit([office.write(name, [UP])])
    assert office.standing() == [("A", 10)]
    office.submit([office.write("again.csv", [UP])], new_reference=True)
    assert (office.standing(), sent(office)) == ([("A", 20)], 4)


def test_another_batch_under_an_old_name_is_no_rerun(office):
    old = [("B", "New", 10), UP]
    for name, rows in (("0.csv", [NEW]), ("a.csv", old), ("b.csv", [DOWN])):
        office.submit([office.write(name, rows)])
    office.submit([office.write("a.csv", [*old, ("C", "New", 10)])])
    with pytest.raises(GatewayError, match=r"a\.csv, row 3 repeats an earlier report of A"):
        office.submit([office.write("a.csv", [("D", "New", 10), UP])])
    assert office.standing() == [("A", 10), ("B", 10), ("C", 10)]


def test_a_cancel_and_rebooking_that_may_be_old_stops(office):
    office.submit([office.write("a.csv", [NEW, CANCEL, NEW, UP])])
    with pytest.raises(GatewayError, match=r"b\.csv, row 3 repeats an earlier report of A"):
        office.submit([office.write("b.csv", [CANCEL, NEW])])


@pytest.mark.parametrize("name", ["a.csv", "b.csv"])
def test_a_batch_that_starts_with_earlier_terms_says_that_they_are_not_sent(office, name):
    for rows in ([NEW], [UP], [DOWN]):
        office.submit([office.write("a.csv", rows)])
    assert office.warnings == []
    office.submit([office.write(name, [UP, ("A", "Modify", 30)])])
    [warning] = office.warnings
    assert f"{name}, row 2 repeats an earlier report of A" in warning
    assert "not sent again" in warning
    assert (office.standing(), sent(office)) == ([("A", 30)], 4)


def test_a_reply_behind_the_final_one_counts(tmp_path):
    with closing(Simulation(0, tmp_path)) as office:
        run = Run(office.spool, office.read(files(office, NEW)), False, 0, print, lambda: AT)
        run.connected(0)
        [entry] = run.take_due(0, AT)
        office.decide(entry.wire(""))
        [first] = office.waiting
        later = first.replace(b"AFFM//AFFI", b"AFFM//NAFI")
        for reply, status in ((first, "satisfactory"), (later, "unsatisfactory")):
            office.spool.keep([reply])
            run.hear(0, True, [entry.id])
            assert run.outbox.finished and statuses(run.outcomes()) == [status]


def test_a_rerun_reads_a_folder_as_the_first_run_did(office):
    paths = [office.write("a.csv", [NEW, UP, CANCEL]), office.write("b.csv", [NEW, CANCEL, NEW])]
    office.submit(paths)
    office.rerun(paths)
    assert office.standing() == [("A", 10)]


def test_a_stale_copy_does_not_revive_a_cancelled_trade(office):
    paths = [office.write("a.csv", [NEW, CANCEL]), office.write("b.csv", [NEW])]
    for run in (office.submit, lambda paths: check(office.read(paths), at=AT)):
        with pytest.raises(GatewayError, match="has since been cancelled"):
            run(paths)
    assert sent(office) == 0


def test_a_file_that_is_given_twice_is_sent_once(office):
    paths = [office.write(name, [NEW, UP, DOWN, UP, CANCEL]) for name in ("a.csv", "b.csv")]
    for _ in range(2):
        assert statuses(office.submit([*paths, paths[0]])) == ["satisfactory"] * 15
    assert (office.standing(), sent(office)) == ([], 5)


def test_a_correction_that_was_refused_goes_again_behind_the_row_that_it_lacked(office):
    assert statuses(office.submit([office.write("a.csv", [UP])])) == ["refused"]
    for _ in range(2):
        assert statuses(office.submit([office.write("a.csv", [NEW, UP])])) == ["satisfactory"] * 2
    assert office.standing() == [("A", 20)]


def test_rows_that_the_first_release_pruned_are_not_sent_again(office):
    path = office.write("a.csv", [NEW, UP, DOWN, UP])
    office.submit([path])
    prune(office)
    office.disk.execute("UPDATE receipts SET reference = NULL, xref = NULL")
    office.disk.commit()
    assert statuses(office.submit([path])) == ["satisfactory"] * 4
    office.submit([office.write("a.csv", [NEW, UP, DOWN, UP, DOWN])])
    assert (office.standing(), sent(office)) == ([("A", 10)], 5)


@pytest.mark.parametrize("is_pruned", [False, True])
def test_a_row_that_the_first_release_passed_over_cannot_undo_a_later_one(office, is_pruned):
    paths = files(office, NEW, UP, DOWN, UP, ("A", "Modify", 30))
    without = [*paths[:3], paths[4]]
    office.submit(without)
    if is_pruned:
        prune(office)
        office.disk.execute("UPDATE receipts SET reference = NULL, xref = NULL")
        office.disk.commit()
    with pytest.raises(GatewayError, match=r"4\.csv, row 2 is new or changed.*leave the first out"):
        office.submit(paths)
    assert statuses(office.submit(without)) == ["satisfactory"] * 4
    assert (office.standing(), sent(office)) == ([("A", 30)], 4)


def test_trades_from_python_may_go_back_too(tmp_path):
    steps = [(Action.INSTRUCT, 10), *((Action.MODIFY, size) for size in (20, 10, 20))]
    reports = [report(action=action, par=1000 * size) for action, size in steps]
    with closing(Simulation(0, tmp_path)) as office:
        office.happens = lambda *_: False
        for _ in range(2):
            office.attempt(reports)
        assert (office.standing(), sent(office)) == ([("XREF0001", 20)], 4)


def test_the_spool_records_when_each_thing_happened(office):
    paths, start = files(office, NEW), datetime.now(UTC)
    Run(office.spool, office.read(paths), False, 0, print, lambda: AT)
    [entry] = office.spool.untold(but_for=())
    read, *rest = office.spool.times(entry)
    assert rest == [None] * 3
    office.submit(paths)
    times = office.spool.times(entry)
    assert start <= read == times.read < times.sent < times.acknowledged <= times.answered
    office.submit(paths)
    assert office.spool.times(entry) == times


def test_overdue_reports_are_summarised(office):
    path, warnings = office.write("a.csv", [(f"T{n}", "New", 10) for n in range(50)]), []
    times = [AT.replace(minute=36)]
    run = Run(office.spool, office.read([path]), False, 0, warnings.append, lambda: times[-1])
    run.warn_of_deadlines()
    times.append(AT.replace(minute=41))
    run.warn_of_overdue()
    assert [("row 2" in one, "49 more" in one) for one in warnings] == [(True, True)] * 2


@pytest.mark.parametrize("name", ["spool-1563", "spool-CLRG"])
def test_a_spool_of_the_first_release_migrates_whole(tmp_path, name):
    path = tmp_path / "spool.db"
    path.write_bytes(gzip.decompress((FIXTURES / name / "spool.db.gz").read_bytes()))

    def contents(columns):
        with closing(sqlite3.connect(path)) as db:
            query = "SELECT name FROM sqlite_master WHERE type = 'table'"
            for (table,) in () if columns else db.execute(query).fetchall():
                info = db.execute(f"PRAGMA table_info({table})")
                columns[table] = ", ".join(one[1] for one in info if one[1] != "stored")
            return {
                table: sorted(db.execute(f"SELECT {names} FROM {table}"), key=repr)
                for table, names in columns.items()
            }

    before = contents(columns := {})
    with open_spool(tmp_path, before["owner"][0][0]) as spool:
        untold = spool.untold(but_for=())
        assert State.QUEUED in [one.state for one in untold]
        assert {time for one in untold for time in spool.times(one)} == {None}
    assert contents(columns) == before
