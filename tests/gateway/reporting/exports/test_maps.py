import tomllib

import pytest

from gateway.base.errors import GatewayError
from gateway.reference.raw import Notices
from tests.gateway.dealer.samples import run
from tests.gateway.reporting.exports.samples import CUSIP, FIRM, fix, read

ROW = {"xref": "T1", "side": "S", "cusip": CUSIP, "par": "25000", "capacity": "P"}
WHEN = {"trade_date": "2026-03-02", "trade_time": "09:25:00"}


def table(*rows):
    return "".join(",".join(cells) + "\n" for cells in (rows[0], *map(dict.values, rows)))


def one(folder, cells, toml, **options):
    return read(folder, table(ROW | cells), f"[columns]\n{FIRM}{toml}", **options)[0]


@pytest.mark.parametrize(
    ("text", "zone", "expected"),
    [
        ("2026-03-02 14:05:30", "UTC", "2026-03-02 09:05:30"),
        ("2026-07-01T14:05:30.999", "UTC", "2026-07-01 10:05:30"),
        ("20260303-00:30:00", "UTC", "2026-03-02 19:30:00"),
        ("3/2/2026 11:30 PM", "America/Chicago", "2026-03-03 00:30:00"),
        ("3/2/26 14:05", "UTC", "2026-03-02 09:05:00"),
        ("02-Mar-26 14:05:30", "UTC", "2026-03-02 09:05:30"),
        ("02-Mar-2026 13:05:30", "CT", "2026-03-02 14:05:30"),
        ("2026-03-02T14:05:30Z", "America/Chicago", "2026-03-02 09:05:30"),
        ("2026-03-02 14:05:30+01:00", "UTC", "2026-03-02 08:05:30"),
        ("2026-03-02 14:05:30 -0600", "UTC", "2026-03-02 15:05:30"),
        ("2026-11-01 01:30:00 CST", "CT", "2026-11-01 02:30:00"),
        ("2026-11-01 01:30:00", "CT", "came twice in America/Chicago"),
        ("2026-03-08 02:30:00", "CT", "never came in America/Chicago"),
        ("2026-07-01 10:00:00", "EST", "is given in EST, but that day had EDT"),
        ("2026-03-02 14:05:30 IST", "UTC", "is not a known time zone"),
        ("2026-03-02 14:05:30+99", "UTC", "impossible offset"),
        ("14:05:30", "UTC", "has no date"),
        ("2026-03-02", "UTC", "has no time of day"),
    ],
)
def test_a_time_becomes_eastern_or_is_refused_by_name(tmp_path, text, zone, expected):
    row = one(tmp_path, {"When": text}, f'traded = {{ from = "When", zone = "{zone}" }}')
    if expected[0].isdigit():
        assert f"{row['trade_date']} {row['trade_time']}" == expected
    else:
        assert f"column When: {text!r}" in row and expected in row and "\n" not in row


@pytest.mark.parametrize(
    "toml",
    [
        'trade_time = { from = "Time", zone = "UTC" }',
        'trade_date = { from = "Trade Date", zone = "UTC" }',
        'time_zone = "TZ"',
    ],
)
def test_the_date_moves_with_a_time_in_another_cell(tmp_path, toml):
    row = one(tmp_path, {"Trade Date": "3/3/26", "Time": "00:30:00", "TZ": "GMT"}, toml)
    assert (row["trade_date"], row["trade_time"]) == ("2026-03-02", "19:30:00")


def test_a_date_that_repeats_the_time_moves_too(tmp_path):
    cells = {"Trade Date": "2026-03-03 00:30:00", "Time": "00:30:00"}
    row = one(tmp_path, cells, 'trade_time = { from = "Time", zone = "UTC" }')
    assert (row["trade_date"], row["trade_time"]) == ("2026-03-02", "19:30:00")


@pytest.mark.parametrize(
    ("cells", "toml", "expected"),
    [
        ({"Time UTC": "14:05:30"}, 'trade_time = "Time UTC"', "is in UTC, by its heading"),
        ({"Day UTC": "2026-03-02"}, 'trade_date = "Day UTC"', "is in UTC, by its heading"),
        ({"At": "2026-03-04 14:05:30"}, 'trade_time = "At"', "is not on the trade date"),
        (
            {"BS": "SHT"},
            'side = { from = "BS", values = { BOT = "Buy" } }',
            "BS: 'SHT' is not among",
        ),
        (
            {"BS": "Buy"},
            'side = { from = "BS", values = { B = "Sell" } }',
            "BS: 'Buy' is not among",
        ),
        ({"Q": "25M"}, 'par = { from = "Q", times = 1000 }', "Q: '25M' is abbreviated"),
    ],
)
def test_a_doubtful_cell_is_named_in_the_firms_words(tmp_path, cells, toml, expected):
    assert expected in one(tmp_path, WHEN | cells, toml)


def test_codes_units_and_what_is_left_over(tmp_path):
    cells = WHEN | {"BS": "bot", "Q": "2.125", "Y": "0.001", "Cap": "Agent", "Desk": "N", "Z": "1"}
    toml = f"""ignore = ["desk", "Absent"]\n[columns]\n{FIRM}
        side = {{ from = "bs", values = {{ BOT = "Buy" }} }}
        capacity = {{ from = "Cap", values = {{ PR = "Principal" }} }}
        par = {{ from = "Q", times = 1000 }}
        yield = {{ from = "Y", times = 100 }}"""
    [row] = read(tmp_path, table(ROW | cells), toml, notices=(notices := Notices()))
    expected = {"side": "BUYI", "capacity": "AGEN", "par": "2125", "yield": "0.1"}
    assert row.items() >= expected.items()
    [ignored] = notices.ignored.values()
    assert ignored == ["side (not mapped)", "par (not mapped)", "capacity (not mapped)", "Z"]


def test_a_customer_row_drops_what_only_dealers_report(tmp_path):
    rows = [
        ROW | WHEN | {"Type": kind, "Who": who, "Net": "9"}
        for kind, who in (("Cust", "A Fund"), ("Dealer", "WXYZ"))
    ]
    toml = f'[columns]\n{FIRM}kind = "Type"\ncontra_dealer = "Who"\nsettlement_amount = "Net"'
    found = [
        (r.get("contra_dealer"), r.get("settlement_amount"))
        for r in read(tmp_path, table(*rows), toml)
    ]
    assert found == [(None, None), ("WXYZ", "9")]


@pytest.mark.parametrize(
    ("toml", "expected"),
    [
        ("[colums]", "'colums' is not a key of a map; write columns"),
        ("[columns]\nprize = 'a'", "'prize' is not a column of a blotter; write price"),
        ("[columns]\npar = { form = 'a' }", "'form' is not a key of par; write from"),
        ("[columns]\nignore = []", "move it above"),
        ("ignore = 'Desk'", "write ignore as a list"),
        ("[columns]\nprice = 'Px'", "takes price from 'Px', but row 1 of .* has no such heading"),
        ("[columns]\npar = { from = 'par', times = 0 }", "not a usable factor"),
        ("[columns]\npar = { from = 'par', times = nan }", "not a usable factor"),
        ("[columns]\npar = { from = 'par', value = 1 }", "both a constant value and from"),
        ("[columns]\nside = { from = 'side', times = 2 }", "side is not an amount"),
        ("[columns]\nside = { from = 'side', values = { X = 'By' } }", "'By' is not understood"),
        ("[columns]\ntraded = { from = 'a', zone = '../x' }", "is not a known time zone"),
        ("[columns]\ntraded = 'a'\ntrade_time = 'b'", "give the same thing"),
        ("[columns]\ndealer = 'a'\nrpid = 'b'", "dealer is for municipal trades and rpid for"),
        ("[columns]\nxref = 'xref'", "gives dealer or participant; add to the map"),
        ("[columns]\nxref = Ticket", r"is not TOML \(.*line 2"),
        pytest.param("#" * 65537, "64 KiB", id="large"),
        pytest.param("a = " + "[" * 9000, "is not TOML", id="deep"),
    ],
)
def test_a_mistake_in_a_map_is_one_sentence(tmp_path, toml, expected):
    with pytest.raises(GatewayError, match=expected) as caught:
        read(tmp_path, table(ROW | WHEN), toml)
    assert "map.toml" in str(caught.value) and "\n" not in str(caught.value)


def draft(folder, content):
    (path := folder / "draft-of").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    result = run("map", path)
    assert result.exit_code == 0
    assert all(f"# {line}\n" in result.stdout for line in result.stderr.splitlines())
    return result.stdout, tomllib.loads(result.stdout), result.stderr


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("Ticket #,B/S,CUSIP,Qty (M),Px,Exec Time (UTC),S/D,Cap,Trade Status",
         "T1,SLD,{},25,99.5,2026-03-02 14:25:00,3/3/26,PRIN,Active"),
        ("TradeID,Action,Security ID,Quantity,ExecPrice,TradeDate,ExecTimeCT,SettleDate,P/A",
         "T1,SELL,{},25000,99.5,20260302,08:25:00,20260303,P"),
        ("Ref No,Client Side,Cusip,Face (MM),Price,Timestamp,Value Date,Capacity,Accrued Interest",
         "T1,B,{},0.025,99.5,2026-03-02T14:25:00Z,2026-03-03,Riskless,12.50"),
        ("Deal Number,Trans Type,CUSIP #,Qty,Price,Principal,Date,Time,Time Zone,Settles,Capacity",
         "T1,Sold,{},25,99.5,24875,3/2/2026,6:25 AM,Pacific,3/3/2026,P"),
    ],
)  # fmt: skip
def test_a_draft_reads_an_ordinary_export(tmp_path, headings, cells):
    export = f"Daily trades\n{headings}\n{cells.format(CUSIP)}\n"
    text, _, remarks = draft(tmp_path, export)
    assert [line.split()[1] for line in remarks.splitlines() if "Missing" in line] == [
        "dealer",
        "participant",
    ]
    [row] = read(tmp_path, export, text + FIRM)
    expected = WHEN | {"xref": "T1", "side": "SELL", "par": "25000", "price": "99.5"}
    assert row.items() >= (expected | {"capacity": "PRIN", "settlement_date": "2026-03-03"}).items()
    assert "accrued_interest" not in row


def test_a_draft_of_a_corporate_export(tmp_path):
    export = "Ticket #,B/S,CUSIP,Qty (M),Px,Exec Time,RPID,Contra,P/A\n"
    export += f"T1,BOT,{CUSIP},25,99.5,2026-03-02 09:25:00,CLRG,DLRX,P\n"
    [row] = read(tmp_path, export, draft(tmp_path, export)[0], corporate=True)
    assert (row["reference"], row["rpid"], row["cpid"], int(row["par"])) == (
        "T1",
        "CLRG",
        "DLRX",
        25_00000,
    )


def test_a_draft_leaves_doubts_open_and_is_toml_whatever_the_headings(tmp_path):
    export = 'Qty,Status,Time,Desk,Book,ATS,Counterparty,"a""\\\n[x]\x7fé",Px,Px\n'
    export += "25,C,14:05:30,NY,Cancelled,Y,WXYZ,1,1,2\n"
    _, found, remarks = draft(tmp_path, export)
    columns = {"action": "Status", "trade_time": "Time", "ats": "ATS"}
    assert found == {"ignore": ["Desk"], "columns": columns}
    for part in (
        'unit of "Qty"',
        '"C" in "Status"',
        '"Time" is Eastern',
        '"Counterparty"',
        '"Px" heads',
    ):
        assert part in remarks


def test_a_draft_for_fix_names_what_no_message_has(tmp_path):
    messages = fix(sides=["54=2 528=P"])
    assert "give dealer in a map" in read(tmp_path, messages)[0]
    text, _, remarks = draft(tmp_path, messages)
    assert "Missing: dealer" in remarks and "Missing: participant" in remarks
    assert read(tmp_path, messages, text + FIRM)[0]["dealer"] == "ABCD"
