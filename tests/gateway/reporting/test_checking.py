import json
import sqlite3
from contextlib import closing
from datetime import datetime
from decimal import Decimal

import pytest

from gateway.cli.dealer import main
from gateway.dealer import Action, Capacity, Report, Side, check, read_reports, reconcile
from protocol.iso15022 import MT509, Reason, encode_mt509
from tests.gateway.dealer.samples import AT, BLOTTER, STREET, codes, report, run, statuses
from tests.support.inter_dealer import street
from tests.support.reports import INSTRUCT, PASSWORD
from tests.support.sites import MONDAY


def test_a_finding_names_the_line_of_the_file_and_the_field(tmp_path):
    second = INSTRUCT.replace(b"0001", b"0002").replace(b"TRCA//AGEN", b"TRCA//BOTH")
    third = INSTRUCT.replace(b"0001", b"0003").replace(b":16S:AMT", b":16S:OOPS")
    path = tmp_path / "reports.txt"
    path.write_bytes(b"\r\n\r\n".join([INSTRUCT, second, third]))
    lines = path.read_text().splitlines()
    outcomes = check(read_reports(path), at=AT).outcomes
    assert statuses(outcomes) == ["satisfactory", "unsatisfactory", "refused"]
    (capacity,), (syntax,) = outcomes[1].findings, outcomes[2].findings
    assert (capacity.code, capacity.field) == ("U52B", "22F::TRCA")
    assert lines[capacity.line - 1] == ":22F::TRCA//BOTH"
    assert (syntax.code, lines[syntax.line - 1]) == ("F999", ":16S:OOPS")


def test_later_reports_see_earlier_ones():
    reports = [report(), report(par=5000), report(action=Action.CANCEL), report(par=6000), report()]
    outcomes = check(reports, at=AT).outcomes
    assert codes(outcomes) == [[], ["X01G"], [], [], []]
    assert "resend" in outcomes[-1].note


def test_a_correction_or_dk_is_checked_against_its_own_trade_in_the_files_and_no_other():
    buyer = {"side": Side.BUY, "participant": "1511", "dealer": "WXYZ", "dk_reason": "E005"}
    dk = STREET | buyer | {"contra_participant": "1563", "contra_dealer": "ABCD"}
    reports = [
        report(**STREET),
        report(action=Action.CANCEL),  # of a customer trade
        report(**dk, action=Action.DK, cusip="037833100"),
        report(**dk, action=Action.DK),
        report(**dk, action=Action.DK, xref="OTHER"),
    ]
    outcomes = check(reports, at=AT).outcomes
    assert codes(outcomes) == [[], [], ["E998"], [], []]
    unseen = ["not in these files" in (outcome.note or "") for outcome in outcomes]
    assert unseen == [False, True, False, False, True]


def test_it_warns_of_a_side_that_rtrs_will_never_see():
    buyer = {"buse": "BUYI", "contra": "1563", "contra_dealer": "ABCD"}
    payloads = [street(dest="/DEST01"), street("1511", **buyer), street(record="MDFC")]
    outcomes = check([Report(one) for one in payloads], at=datetime(2026, 3, 2, 9, 30)).outcomes
    assert statuses(outcomes) == ["satisfactory"] * 3
    assert "not reported to the MSRB" in outcomes[0].note
    assert "The contra party must add DEST02" in outcomes[1].note
    assert outcomes[2].note is None


@pytest.mark.parametrize("at", ["2026-03-02T23:30", "2026-03-03T03:00", "2026-03-07T12:00"])
def test_it_answers_at_any_hour(new_site, at):
    checked = check([report()], site=new_site.folder, at=datetime.fromisoformat(at))
    assert codes(checked.outcomes) == [["N913"]]


def test_without_a_site_it_raises_no_code_for_what_it_cannot_know(new_site):
    reports = [
        report(cusip="037833100", dealer="QQQQ"),
        report(xref="B", action=Action.MODIFY),
        report(xref="C", action=Action.CANCEL),
        report(xref="D", action=Action.MODIFY, capacity=Capacity.PRINCIPAL),
        report(xref="E", price=None, yield_=Decimal(3)),
    ]
    alone = check(reports, at=AT)
    assert codes(alone.outcomes) == [[], [], [], ["U15H"], []]
    assert any("CUSIP" in what for what in alone.unchecked)
    known = codes(check(reports, site=new_site.folder, at=AT).outcomes)
    assert known == [["U41D", "Q311"], ["X921"], ["X921"], ["X921", "U15H"], ["Q11B"]]


def test_it_reads_a_site_whose_writer_is_busy(new_site):
    with closing(sqlite3.connect(new_site.store_file, isolation_level=None)) as writer:
        writer.execute("BEGIN IMMEDIATE")
        result = run("check", BLOTTER, "--site", new_site.folder, "--at", MONDAY)
    assert (result.exit_code, result.stdout.count("satisfactory")) == (0, 5)


def answer(to, status, *found, prepared="20260302093000"):
    reasons = tuple(Reason(kind="NAFI", code=code) for code in found)
    return encode_mt509(
        MT509(
            sender="MSRBRTRS",
            receiver="1563",
            prepared=prepared,
            related_reference=to.reference,
            status=status,
            reasons=reasons,
        )
    )


def test_reconcile_weighs_every_reply_to_a_report():
    reports = [report(xref=str(number)) for number in range(5)]
    match = answer(reports[4], "MTCH//MACH")
    replies = [
        answer(reports[0], "IPRC//PACK"),
        answer(reports[1], "IPRC//PACK"),
        answer(reports[1], "AFFM//NAFI", "U41D", "N913"),
        answer(reports[2], "AFFM//AFFI", prepared="20260302100000"),
        answer(reports[2], "AFFM//NAFI", "Q311"),
        answer(reports[3], "CPRC//REJT"),
        match,
    ]
    result = reconcile(reports, replies)
    expected = ["satisfactory", "unsatisfactory", "satisfactory", "refused", "unanswered"]
    assert (statuses(result.outcomes), result.other_replies) == (expected, [match])


@pytest.mark.parametrize("status", ["IPRC/GSCC/DELE", "IPRC/GSCC/DEDK"])
def test_a_purge_answers_no_report(status):
    result = reconcile([report()], [answer(report(), status)])
    assert (statuses(result.outcomes), len(result.other_replies)) == (["unanswered"], 1)


def test_build_then_reconcile(tmp_path):
    outgoing, incoming = tmp_path / "out", tmp_path / "in.txt"
    assert run("build", BLOTTER, "--output", outgoing, "--at", MONDAY).exit_code == 0
    files, reports = sorted(outgoing.iterdir()), read_reports(BLOTTER)
    assert [file.read_bytes() for file in files] == [one.wire(PASSWORD) for one in reports]
    assert {file.stat().st_mode & 0o777 for file in files} == {0o600}
    assert "is in use" in run("build", BLOTTER, "--output", outgoing, "--at", MONDAY).stderr

    incoming.write_bytes(b"".join(answer(one, "AFFM//AFFI") for one in reports[:4]))
    result = run("reconcile", outgoing, incoming, "--format", "json")
    shown = [json.loads(line)["outcome"] for line in result.stdout.splitlines()]
    assert (result.exit_code, shown) == (1, ["satisfactory"] * 4 + ["unanswered"])

    # Passed over, a damaged error would leave the report satisfactory.
    damaged = answer(reports[0], "AFFM//NAFI", "U41D").replace(b":16S:REAS", b":16S:RE")
    incoming.write_bytes(incoming.read_bytes() + damaged)
    assert "cannot be read" in run("reconcile", outgoing, incoming).stderr
    assert "holds no ISO 15022 message" in run("reconcile", outgoing, BLOTTER).stderr


def test_build_writes_nothing_if_any_report_is_unsatisfactory(tmp_path):
    path = tmp_path / "blotter.csv"
    path.write_text(BLOTTER.read_text().replace("Agent", "Principal"))
    result = run("build", path, "--output", tmp_path / "out", "--at", MONDAY)
    assert "U15H row 2, column commission" in result.stdout
    assert (result.exit_code, list(tmp_path.iterdir())) == (1, [path])


def test_reports_that_share_a_seme_cannot_be_reconciled(tmp_path):
    path = tmp_path / "reports.txt"
    path.write_bytes(INSTRUCT + Report(INSTRUCT.replace(b"XREF0001", b"XREF0002")).wire())
    result = run("reconcile", path, path)
    assert (result.exit_code, "the SEME of a different report" in result.stderr) == (1, True)


@pytest.mark.parametrize("command", [[], *([name] for name in main.commands)])
def test_each_command_has_an_example_and_a_version(command):
    assert "Example:" in run(*command, "--help").stdout
    assert run(*command, "--version").stdout.startswith("rtrs-dealer, version")
    assert run(*command, "--no-such-option").exit_code == 2
