"""`check`, `build` and `reconcile`, which need no gateway."""

from datetime import datetime, time

import pytest

from gateway.core.policy import Policy
from gateway.core.trace.rules import REASONS
from gateway.dealer import GatewayError, TraceReport, as_messages, check, read_reports
from gateway.dealer.systems.trace import TRACE
from gateway.dealer.trace.checking import check_trace
from gateway.reporting.trace.advice import ADVICE, Withheld
from protocol import ctci
from tests.gateway.dealer.samples import AT, report, run
from tests.gateway.dealer.trace.samples import BLOTTER, blotter, message, reasons, write_blotter
from tests.support.trace import Firms, cancel, entry, floating, no_was, reversing, wrap


def test_every_reason_has_a_cause_and_a_cure():
    assert {*REASONS, *Withheld} - ADVICE.keys() == set()


def test_the_sample_passes_with_a_site_and_without(firms_site):
    for site in (None, firms_site.folder):
        outcomes = check(read_reports(BLOTTER), site=site, at=AT).outcomes
        assert reasons(outcomes) == ["satisfactory"] * 7
        assert [one.sequence for one in outcomes] == [1, 2, 3, 4, 5, 6, 7]


def test_a_finding_names_line_field_reason_and_cure(tmp_path):
    path = tmp_path / "day.ctci"
    path.write_bytes(b"\r\n".join([message(1), message(2, modifier="S03"), message(1, side="B")]))
    result = run("check", path, "--at", AT.isoformat())
    assert result.exit_code == 1
    assert "INVALID TRADE MODIFIER at line 13, field modifier (1-3): " in result.stdout
    assert "Give C, ND, W, S02, S04 to S60, or nothing." in result.stdout
    assert "0001 ALREADY USED: NEXT IS 0003 at line 21, field trailer" in result.stdout


def test_rows_find_their_trades_among_the_rows_above(firms_site, tmp_path):
    rows = blotter(
        tmp_path,
        {},
        {"action": "Modify", "reference": "R2", "previous_reference": "R1"},
        {"action": "Cancel"},
        {"action": "Modify", "reference": "R2", "cpid": "C"},
        {"action": "Cancel", "reference": "R2"},
        {"reference": "R3", "symbol": "NONE.GA"},
        {"reference": "R3", "action": "Cancel"},
        {"reference": "R4", "trade_date": "2026-03-03"},
        {"reference": "R5", "rpid": "DLRX", "cpid": "C"},
    )
    outcomes = check(rows, site=firms_site.folder, at=AT).outcomes
    assert reasons(outcomes) == [
        *("satisfactory", "satisfactory", "NO SUCH TRADE", "CORRECTION MAY NOT CHANGE CONTRA MPID"),
        *("satisfactory", "BOND NOT FOUND", "NO SUCH TRADE", "TRADE DATE IN THE FUTURE"),
        "RPID NOT AUTHORIZED",
    ]
    assert (outcomes[3].findings[0].line, outcomes[3].findings[0].column) == (5, "cpid")


def test_without_a_site_a_correction_of_an_unseen_trade_is_checked_for_its_content(tmp_path):
    terms = floating(98, rpid="CLRG", cpid="DLRX")
    sent = [
        message(1),
        wrap(cancel("1000000001"), 2),
        wrap(no_was("1000000001", **terms), 3),
        wrap(no_was("1000000001", **terms, side="X"), 4),
        wrap(cancel("12"), 5),
    ]
    rows = blotter(
        tmp_path,
        {"action": "Modify"},
        {"action": "Cancel"},
        {"action": "Reversal", "reference": "OLD", "trade_date": "2026-02-27"},
    )
    outcomes = check([*map(TraceReport, sent), *rows], at=AT).outcomes
    good = ["satisfactory"] * 3
    assert reasons(outcomes) == [*good, "INVALID SIDE", "NO CONTROL NUMBER", *good]
    assert "Not checked against its trade" in outcomes[1].note


def test_a_date_that_is_recent_only_when_read_day_first_is_refused(tmp_path):
    plain = blotter(tmp_path, {"trade_date": "03/02/2026"}, {"trade_date": "2026-02-03"})
    assert reasons(check(plain, at=AT).outcomes) == ["satisfactory"] * 2
    with pytest.raises(GatewayError, match=r"row 2, column trade_date: .* day first"):
        check(blotter(tmp_path, {"trade_date": "02/03/2026"}), at=AT)


def test_hours_count_and_the_two_systems_do_not_mix():
    late = check([TraceReport(message(1))], at=datetime(2026, 3, 2, 18, 30, 1))
    assert reasons(late.outcomes) == ["NOT WITHIN ALLOWABLE TIME"]
    with pytest.raises(GatewayError, match="different accounts"):
        check([report(), TraceReport(message(1))], at=AT)


def test_built_messages_are_reconciled_with_replies_in_any_order(tmp_path):
    at, out = ("--at", AT.isoformat()), tmp_path / "out"
    stopped = run("build", BLOTTER, "--output", out, *at)
    assert "row 6 needs the control number" in stopped.stderr
    assert not out.exists()
    path = write_blotter(tmp_path / "b.csv", {}, {"reference": "R2"}, {"reference": "R3"})
    assert run("build", path, "--output", out, "--sequence", 41, *at).exit_code == 0
    first, second, third = read_reports(out)
    assert [one.content.sequence for one in (first, second, third)] == [41, 42, 43]

    replies = [
        ctci.Reject("CLRG", "H", "BOND NOT FOUND", "", time(9, 30), second.payload),
        ctci.Accepted("BCAL", "CLRG", "1000000007", third.trade),
        *[ctci.Accepted("BCEN", "CLRG", "1000000009", first.trade)] * 2,
    ]
    (tmp_path / "in").write_bytes(b"".join(map(ctci.encode_reply, replies)))
    result = run("reconcile", out, tmp_path / "in")
    rows = [line.split()[:4] for line in result.stdout.splitlines()[1:] if line[0] != " "]
    assert rows[0] == ["satisfactory", "R1", "0041", "1000000009"]
    assert [row[0] for row in rows[1:]] == ["refused", "unanswered"]
    assert "answer none of these: 1." in result.stderr


def test_build_writes_a_row_that_two_files_share_once_under_the_number_shown(tmp_path):
    morning = write_blotter(tmp_path / "morning.csv", {})
    (tmp_path / "noon.ctci").write_bytes(message(7, reference="R2"))
    day = write_blotter(tmp_path / "day.csv", {}, {"reference": "R3"})
    files, out = (morning, tmp_path / "noon.ctci", day), tmp_path / "out"
    assert run("build", *files, "--output", out, "--at", AT.isoformat()).exit_code == 0
    built = [(one.shown_xref, one.content.sequence) for one in read_reports(out)]
    assert built == [("R1", 1), ("R2", 7), ("R3", 8)]
    numbered = as_messages(read_reports(morning, day), AT.date(), 1)
    assert [one.shown_xref for one in numbered] == ["R1", "R3"]


def test_a_bureaus_rows_are_numbered_on_from_its_clients_counts(make_rig, tmp_path):
    rig = make_rig()
    Firms(rig).put(wrap(entry(), 5, "XYZA"), "BURO")
    rows = blotter(tmp_path, {"rpid": "XYZA", "cpid": "C"})
    (outcome,) = check_trace(rig.connection, rig.policy, rows, AT, "BURO", None).outcomes
    assert (reasons([outcome]), outcome.sequence) == (["satisfactory"], 6)


def test_a_reversal_of_a_number_that_the_site_lacks_passes_with_a_warning(make_rig, tmp_path):
    rig = make_rig()
    number = Firms(rig).enter()
    rig.move_to("2026-03-03T09:30")
    sent = [
        TraceReport(wrap(entry(**reversing(memo, reference=f"R{sequence}")), sequence))
        for sequence, memo in enumerate((number, number, "1000000077"), 1)
    ]
    row = {"action": "Reversal", "reference": "R4", "rpid": "XYZA", "cpid": "C"}
    reports = [*sent, *blotter(tmp_path, row | {"reverses": "1000000078"})]
    at = datetime(2026, 3, 3, 9, 30)
    outcomes = check_trace(rig.connection, rig.policy, reports, at, None, None).outcomes
    assert reasons(outcomes) == ["satisfactory", "NOT AN OPEN TRADE", *["satisfactory"] * 2]
    assert [one.note for one in outcomes[:2]] == [None, None]
    assert "site has no trade 1000000077" in outcomes[2].note
    assert "site has no trade 1000000078" in outcomes[3].note
    assert "Not checked against its trade" in check(sent, at=at).outcomes[0].note


@pytest.mark.parametrize(
    ("day", "executed", "due"),
    [
        ("2026-03-02", "09:25:00", datetime(2026, 3, 2, 9, 40)),
        ("2026-03-02", "06:10:00", datetime(2026, 3, 2, 8, 15)),
        ("2026-02-27", "18:30:01", datetime(2026, 3, 2, 8, 15)),
        ("2026-02-27", "12:00:00", datetime(2026, 2, 27, 12, 15)),
    ],
)
def test_a_deadline_counts_from_the_opening_for_a_trade_before_it(tmp_path, day, executed, due):
    terms = {"trade_date": day, "trade_time": executed}
    new, reversal = blotter(tmp_path, terms, terms | {"action": "Reversal"})
    for form in (new, *as_messages([new], AT.date(), 1)):
        assert TRACE.deadline(form, Policy(), AT.date()) == due
    assert TRACE.deadline(reversal, Policy(), AT.date()) is None


def test_an_as_of_row_that_is_late_says_so(tmp_path):
    (outcome,) = check(blotter(tmp_path, {"trade_date": "2026-02-27"}), at=AT).outcomes
    assert "as-of" in outcome.note and "Marked SLD" in outcome.note
