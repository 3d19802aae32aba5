"""Files whose shape could lose a trade or change it, and what is said of each."""

import pytest

from gateway.dealer import GatewayError, read_reports
from tests.gateway.dealer.samples import run
from tests.gateway.reporting.exports.samples import FIRM, OWN, fix
from tests.gateway.reporting.test_reading import CORPORATE, ROW, checked, write


@pytest.fixture
def path(tmp_path):
    return tmp_path / "b.csv"


def map_of(path, toml):
    (firm_map := path.with_name("map.toml")).write_text(toml, "utf-8")
    return firm_map


@pytest.mark.parametrize("toml", [None, f'[columns]\n{FIRM}cusip = "cusip"'])
def test_a_trade_above_the_header_is_not_taken_for_a_title(path, toml):
    header, first, second = write(path, {}, {"xref": "Z1"}).read_text().splitlines(True)
    firm_map = toml and map_of(path, toml)
    path.write_text(f"Trades,in,93974DUH9,2026-03-02\n{header}{first}")
    assert len(read_reports(path, map_file=firm_map)) == 1
    path.write_text(first + header + second)
    with pytest.raises(GatewayError, match=r"row 1: this looks like data, but is above .* row 2"):
        read_reports(path, map_file=firm_map)


def test_rows_below_a_different_header_are_not_read_by_the_first(path, tmp_path):
    first = write(path, {"yield": "3.5"}).read_text()
    second = first.replace("price", "p").replace("yield", "price").replace(",p,", ",yield,")
    path.write_text(first + second.replace("T1", "T2"))
    result, sent = checked(path, "--rejects", tmp_path / "rejects.csv")
    assert (result.exit_code, sent) == (1, []) and "row 3: this is a second header" in result.stderr


@pytest.mark.parametrize("text", ["xref,action\nT1,Cancel\n", "Tkt,Qty\nT1,5\n", "xref,Prise\n"])
def test_a_header_that_will_not_do_points_to_a_map(path, text):
    path.write_text(text)
    result, _ = checked(path)
    assert f"`rtrs-dealer map {path}`" in result.stderr and "rpid" not in result.stderr


def test_a_map_that_lacks_columns_is_not_told_to_add_traces(path):
    path.write_text("xref,side,cusip\nT1,B,93974DUH9\n")
    with pytest.raises(GatewayError, match="dealer or participant"):
        read_reports(path, map_file=map_of(path, ""))


def test_a_commission_in_percent_is_not_read_as_dollars(path):
    write(path, {"Comm %": ""}, {"xref": "T2", "capacity": "A", "Comm %": "0.25"})
    with pytest.raises(GatewayError, match=r"^[^\n]*row 3, column commission: '0.25' is a percent"):
        read_reports(path)
    assert 'Not mapped: "Comm %"' in run("map", path).stderr


@pytest.mark.parametrize("base", [ROW, CORPORATE])
def test_a_status_of_active_is_a_new_trade(path, base):
    [plain] = read_reports(write(path, {}, base=base))
    [active] = read_reports(write(path, {"Status": "Active"}, base=base))
    assert active.payload == plain.payload


def test_a_zone_in_the_title_is_drafted_or_else_warned_of(path):
    rows = write(path, {"trade_time": "14:25:00"}).read_text()
    path.write_text(f"Pacific Securities\nRun at 2026-03-02 15:00 CT\n{rows}")
    read_reports(path, warn=pytest.fail)
    path.write_text(f"Pacific Securities\nAll times are UTC\n{rows}")
    assert "a title says that times are in UTC" in checked(path)[0].stderr
    firm_map = map_of(path, run("map", path).stdout)
    [report] = read_reports(path, map_file=firm_map, warn=pytest.fail)
    assert report.message.traded == "20260302092500"


def test_a_map_reads_nulls_and_pasted_spaces_as_a_blotter_does(path):
    [plain] = read_reports(write(path, {}))
    write(path, {"Fee": "NULL", "State": "N/A"})
    toml = '[columns]\rcommission =\xa0{ from = "Fee", times = 10 }\r'
    toml += 'action = { from = "State", values = { X = "Cancel" } }'
    assert read_reports(path, map_file=map_of(path, toml))[0].payload == plain.payload


def test_what_a_customer_trade_leaves_out_is_said(path):
    names = ("A Fund", "WXYZ", "")
    write(path, *({"xref": f"T{n}", "Type": "Cust", "Who": who} for n, who in enumerate(names)))
    firm_map = map_of(path, '[columns]\nkind = "Type"\ncontra_dealer = "Who"')
    result, sent = checked(path, "--map", firm_map)
    assert sent == ["T0", "T1", "T2"] and "left out 'Who' from 2 of its customer" in result.stderr
    assert "row 3: the contra party 'WXYZ' looks like a dealer" in result.stderr
    rejects = ("--rejects", path.with_name("rejects.csv"))
    assert checked(path, "--map", firm_map, "--strict", *rejects)[1] == ["T0", "T2"]
    path.write_bytes(fix(sides=[f"{OWN} 118=24900 159=25"]))
    assert "left out '118', '159' from 1 of its customer" in checked(path)[0].stderr
