"""Flags, ignored columns, warnings, faults, rejects and limits, through the commands."""

import csv
import gzip
import json

import pytest

from gateway.dealer import GatewayError, read_reports
from tests.gateway.dealer.samples import report, run
from tests.gateway.dealer.test_sending import options
from tests.gateway.dealer.trace.conftest import firms_site
from tests.gateway.dealer.trace.samples import ROW as CORPORATE

__all__ = ["firms_site"]

ROW = {
    "xref": "T1",
    "side": "Sell",
    "cusip": "93974DUH9",
    "par": "25000",
    "price": "99.5",
    "trade_date": "2026-03-02",
    "trade_time": "09:25:00",
    "settlement_date": "2026-03-03",
    "dealer": "ABCD",
    "participant": "1563",
    "capacity": "P",
}
STREET = {"kind": "Inter-dealer", "contra_dealer": "WXYZ", "contra_participant": "1511"}
AT = ("--at", "2026-03-02T09:30:00")


def write(path, *changes, base=ROW, separator=","):
    rows = [base | one for one in changes]
    with path.open("w", newline="") as file:
        names = list({name: None for row in rows for name in row})
        writer = csv.DictWriter(file, names, delimiter=separator)
        writer.writeheader()
        writer.writerows(rows)
    return path


def rows_of(path, separator=","):
    with path.open(newline="") as file:
        return list(csv.DictReader(file, delimiter=separator))


def checked(*arguments):
    result = run("check", *arguments, *AT, "--format", "json")
    outcomes = map(json.loads, result.stdout.splitlines())
    return result, [one.get("xref") or one["reference"] for one in outcomes]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "b.csv"


@pytest.fixture
def rejects(tmp_path):
    return tmp_path / "rejects.csv"


@pytest.mark.parametrize(
    ("cells", "indicator"),
    [
        ({"ATS": "N", "NTBC": "N", "List Price": "101.5", "Last Price": "3"}, None),
        ({"Last Price": "3", "Lats": "4"}, None),
        (STREET | {"ATS": "Y", "SPXR": "M130"}, "M131"),
        ({"NTBC": "Y", "List Offering Price": "Y"}, "M022"),
        ({"ntbc": "Y", "ats": "N", "special_condition": "M002"}, "M002"),
    ],
)
def test_flags_merge_with_the_special_condition(path, cells, indicator):
    assert read_reports(write(path, cells))[0].message.special_condition == indicator


@pytest.mark.parametrize(
    ("cells", "column"),
    [
        ({"ATS": "Y", "NTBC": "Y"}, "ats"),
        ({"ATS": "N", "SPXR": "M001"}, "ats"),
        ({"NTBC": "Y", "SPXR": "M001"}, "ntbc"),
        ({"LOP": "Y", "SPXR": "M030"}, "list_price"),
        ({"LOP": "Y", "SPXR": "M100"}, "list_price"),
    ],
)
def test_flags_that_contradict_are_a_fault(path, cells, column):
    with pytest.raises(GatewayError, match=f"row 2, column {column}: "):
        read_reports(write(path, cells))


@pytest.mark.parametrize(
    ("base", "heading", "stops", "harmless"),
    [
        (ROW, "Trade Status", "Cancelled", "Active"),
        (ROW, "TradeStatus", "Pending cancel", "Not cancelled"),
        (ROW, "Notes", "VOID", "may cancel later"),
        (ROW, "Comments", "Cancelled by client", "Rebill of cancelled T0"),
        (ROW, "reason", "Cancelled", "Rebalancing"),
        (ROW, "Active", "N", "Y"),
        (ROW | {"price": "3.5"}, "Price Type", "Yield", "Dollar"),
        (CORPORATE | {"price": "3.5"}, "Price Type", "YTW", "Dollar"),
        (ROW, "Weighted Avg", "Y", "N"),
        (ROW, "Cxl Flag", "Y", "N"),
        (ROW, "Amended", "Yes", ""),
        (ROW | {"action": "Modify"}, "Status", "Busted", "Amended"),
        (ROW, "Time Zone", "Chicago", "ET"),
        (ROW, "TZ", "-04:00", "-05:00"),
        (ROW, "Branch", "America/Chicago", "Chicago"),
        (ROW, "Type", "Inter-dealer", "Customer"),
        (ROW | STREET, "Type", "Customer", "Dealer"),
        (ROW, "Counterparty", "WXYZ", "Jane Smith"),
        (ROW, "Contra Broker", "Big Bank", "None"),
        (ROW | STREET, "ATS Name", "TMC", "No"),
        (ROW, "Compensation", "Fee-based", "Markup"),
        (ROW, "Takedown", "Y", "1"),
        (CORPORATE, "Trade Status", "Cancelled", "Active"),
        (CORPORATE, "Time Zone", "CT", "America/New_York"),
        (CORPORATE, "Type", "Customer", "Inter-dealer"),
    ],
)
def test_an_ignored_cell_stops_its_row_only_if_it_would_change_it(
    path, tmp_path, base, heading, stops, harmless
):
    said = []
    key = "xref" if "xref" in base else "reference"
    write(path, {heading: harmless}, {key: "T2", heading: stops}, base=base)
    with pytest.raises(GatewayError) as raised:
        read_reports(path, warn=said.append)
    assert str(raised.value).startswith(f"{path}, row 3, column {heading}: ")
    assert "".join(said).count(repr(heading)) == 1
    (tmp_path / "map").write_text(f'ignore = ["{heading}"]')
    said.clear()
    assert len(read_reports(path, map_file=tmp_path / "map", warn=said.append)) == 2
    assert heading not in "".join(said)


@pytest.mark.parametrize(
    ("base", "cells", "said"),
    [
        (ROW, {"par": "25"}, "column par: '25' is under"),
        (ROW, {"price": "10"}, "far from a likely price"),
        (ROW, {"price": "", "yield": "35"}, "far from a likely yield"),
        (ROW, {"settlement_date": "2026-03-07"}, "not a business day"),
        (ROW, {"settlement_date": "2090-03-07"}, "after the maturity"),
        (ROW, {"xref": "T-1"}, "capitals and digits"),
        (ROW, STREET, "no final money"),
        (ROW, {"SPXR": "M030"}, "short-term"),
        (CORPORATE, {"symbol": "ACME.GA", "volume": "0.025"}, "column volume: '0.025' is under"),
        (CORPORATE, {"symbol": "ACME.GA", "price": "9.95"}, "far from a likely price"),
    ],
)
def test_a_warning_is_a_fault_only_if_strict(path, model_site, firms_site, base, cells, said):
    site = model_site if base is ROW else firms_site
    arguments = (write(path, cells, base=base), "--site", site.folder)
    result, xrefs = checked(*arguments)
    assert (said in result.stderr, len(xrefs)) == (True, 1), result.stderr
    result, xrefs = checked(*arguments, "--strict")
    assert (result.exit_code, said in result.stderr.partition("Error")[2], xrefs) == (1, True, [])


def test_many_warnings_are_summed_up_and_leave_the_exit_status(path):
    result, xrefs = checked(write(path, *({"xref": f"T{n}", "par": "25"} for n in range(50))))
    assert (result.exit_code, len(xrefs), result.stderr.count("Warning")) == (0, 50, 6)
    assert "45 more" in result.stderr


def test_strict_spares_the_cancel_of_a_wrong_trade_but_not_a_cut_line_or_a_changed_case(path):
    assert read_reports(write(path, {"par": "25", "action": "Cancel"}), strict=True)
    path.write_bytes(path.read_bytes().rstrip())
    with pytest.raises(GatewayError, match="no line end"):
        read_reports(path, strict=True)
    with pytest.raises(GatewayError, match=r"row 3.* only in case"):
        read_reports(write(path, {}, {"xref": "t1", "action": "Cancel"}), strict=True)


def test_messages_are_warned_of_too(path):
    first = report(par=25)
    path.write_bytes(
        first.wire() + b"\r\n" + report(xref="B").with_reference(first.reference).wire()
    )
    said = []
    read_reports(path, warn=said.append)
    assert ["par is under" in said[0], "SEME is that of a different" in said[1]] == [True, True]


def test_every_bad_cell_of_every_file_is_named_up_to_a_hundred(path, tmp_path):
    write(path, {"side": "?", "cusip": "93974DUH8", "par": "-5", "xref": "X" * 17}, {})
    other = write(tmp_path / "other.csv", {"price": "x"})
    with pytest.raises(GatewayError) as raised:
        read_reports(path, other)
    columns = [line.split("column ")[1].split(":")[0] for line in str(raised.value).splitlines()]
    assert columns == ["side", "xref", "cusip", "par", "price"]
    with pytest.raises(GatewayError) as raised:
        read_reports(write(path, *[{"side": "?"}] * 300))
    assert str(raised.value).count("column side") == 100


def test_later_rows_of_a_rejected_trade_are_held_under_each_of_its_names(path, rejects, tmp_path):
    modify = {"action": "Modify", "xref": "T9", "previous_xref": "T1"}
    write(path, {"par": "25M"}, {"xref": "T2"}, modify, {"dealer": "WXYZ"})
    later = write(tmp_path / "later.csv", {"xref": "T9", "action": "Cancel"}, separator=";")
    result, xrefs = checked(path, later, "--rejects", rejects)
    assert (result.exit_code, xrefs) == (1, ["T2", "T1"])
    bad, held = rows_of(rejects)
    assert (bad["par"], "column par" in bad["reason"], held["xref"]) == ("25M", True, "T9")
    (cancel,) = rows_of(tmp_path / "rejects_02.csv", ";")
    assert "b.csv, row 2" in cancel["reason"]


def test_a_row_whose_reference_is_lost_still_holds_its_trade(path, rejects):
    write(path, {"xref": ""}, {"action": "Cancel"}, {"xref": "T2", "trade_time": "09:26"})
    assert checked(path, "--rejects", rejects)[1] == ["T2"]


def test_rejects_are_guarded_and_read_back_as_they_were(path, rejects):
    cells = {"price": "", "yield": "-0.5", "Note": "=1+1"}
    good = read_reports(write(path, cells))[0].payload
    checked(write(path, cells | {"side": "?"}), "--rejects", rejects)
    assert [rows_of(rejects)[0][name] for name in ("yield", "Note")] == ["'-0.5", "'=1+1"]
    rejects.write_text(rejects.read_text().replace("T1,?", "T1,Sell"))
    said = []
    assert read_reports(rejects, warn=said.append)[0].payload == good
    assert "reason" not in "".join(said)


def test_a_row_of_too_many_cells_stays_bad_until_it_is_mended(path, rejects):
    path.write_text(write(path, {}).read_text().replace("25000", "25,000"))
    for source in (path, rejects):
        assert checked(source, "--rejects", rejects)[1] == []
    rejects.write_text(rejects.read_text().replace("25,000", "25000"))
    assert checked(rejects)[1] == ["T1"]


def test_no_file_that_holds_an_unsent_row_is_overwritten(path, rejects, tmp_path):
    source = write(path, {"side": "?"}, {"xref": "T2", "par": "?"}).read_text()
    assert "left as it is" in checked(path, "--rejects", path)[0].stderr
    assert path.read_text() == source
    checked(path, "--rejects", rejects)
    rejects.write_text(mended := rejects.read_text().replace("T1,?", "T1,Sell"))
    assert checked(rejects, "--rejects", rejects)[1] == ["T1"]  # which is not sent by a check
    result, _ = checked(write(path, {"xref": "T3", "par": "?"}), "--rejects", rejects)
    assert (rejects.read_text(), "left as it is" in result.stderr) == (mended, True)
    assert [row["xref"] for row in rows_of(tmp_path / "rejects_02.csv")] == ["T3"]
    write(path, {"action": "Cancel"})
    assert "an older row of T1" in checked(path, "--rejects", rejects)[0].stderr
    assert run("check", tmp_path, "--rejects", rejects).exit_code == 2


def test_rejects_are_mended_in_place_and_lose_a_row_only_once_it_is_sent(serve, path, rejects):
    link = [*options(serve(), path.parent / "spool"), "--rejects", rejects]
    write(path, {"side": "?"}, {"xref": "T2", "par": "?"}, {"xref": "T3"})
    refused = run("submit", path, *link[:-2])
    assert (refused.exit_code, refused.stdout) == (1, "")
    assert (run("submit", path, *link).exit_code, len(rows_of(rejects))) == (1, 2)
    rejects.write_text(rejects.read_text().replace("T1,?", "T1,Sell"))
    assert run("submit", rejects, *link, password="wrong").exit_code == 1
    assert len(rows_of(rejects)) == 2
    result = run("submit", rejects, *link)
    assert (result.exit_code, "T1" in result.stdout, len(rows_of(rejects))) == (1, True, 1)
    rejects.write_text(rejects.read_text().replace(",?,", ",5000,"))
    assert (run("submit", rejects, *link).exit_code, rows_of(rejects)) == (0, [])


def test_build_writes_the_good_corporate_rows(path, rejects, tmp_path):
    write(path, {"price": "?"}, {"reference": "R2"}, {"action": "Cancel"}, base=CORPORATE)
    result = run("build", path, *AT, "--output", tmp_path / "out", "--rejects", rejects)
    assert [one.shown_xref for one in read_reports(tmp_path / "out")] == ["R2"]
    assert (result.exit_code, len(rows_of(rejects))) == (1, 2)


@pytest.mark.parametrize(
    ("header", "missing", "absent"),
    [("xref,action", "dealer", "rpid"), ("reference,mpid", "cpid", "participant")],
)
def test_a_short_header_is_told_what_its_own_system_lacks(path, header, missing, absent):
    path.write_text(f"{header}\nT1,Cancel\n")
    error = checked(path)[0].stderr
    assert (missing in error, absent in error) == (True, False)


def test_what_windows_leaves_in_a_folder_is_skipped_with_a_word(path, tmp_path):
    write(path, {})
    for name in ("desktop.ini", "Thumbs.db", "~$b.xlsx"):
        (tmp_path / name).write_bytes(b"\0\1")
    result, xrefs = checked(tmp_path)
    assert (result.exit_code, xrefs, result.stderr.count("Skipped")) == (0, ["T1"], 3)


def test_a_file_past_a_limit_is_refused_before_any_row_is_judged(path):
    path.write_bytes(gzip.compress(write(path, {}).read_bytes() + b"T2,Sell\n" * 250_000))
    assert "over 250,000 reports" in checked(path)[0].stderr
    with path.open("wb") as file:
        file.truncate(200_000_001)
    assert "over 200 MB" in checked(path)[0].stderr
    assert "200 MB" not in checked(path, "--max-reports", 300_000)[0].stderr
    reports = read_reports(write(path, {}, {"xref": "T2"}), max_reports=2)
    path.write_bytes(b"\r\n".join(one.wire() for one in reports))
    assert len(read_reports(path, max_reports=2)) == 2
    with pytest.raises(GatewayError, match="--max-reports"):
        read_reports(path, max_reports=1)
