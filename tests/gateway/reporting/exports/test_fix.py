"""Tags and codes are those of FIX 4.4, as QuickFIX's headers list them."""

import gzip

import pytest

from gateway.base.errors import GatewayError
from gateway.dealer import read_reports
from gateway.reference.raw import Notices
from tests.gateway.reporting.exports.samples import CUSIP, FIRM, OWN, fix, read

EXPECTED = {
    "xref": "A1", "action": "INST", "side": "SELL", "cusip": CUSIP, "par": "25000",
    "price": "99.5", "trade_date": "2026-03-02", "trade_time": "09:25:00", "kind": "customer",
    "settlement_date": "2026-03-03", "dealer": "ABCD", "participant": "1563", "capacity": "PRIN",
}  # fmt: skip
CONTRA = "54=1 453=2 448=WXYZ 452=1 448=1511 452=4 528=A 118=1"


@pytest.mark.parametrize(
    "saved",
    [
        b"".join,
        b"\r\n".join,
        lambda messages: b"\n".join(messages).replace(b"\x01", b"|"),
        lambda messages: b"".join(b"09:25:01 <in> " + one[:-1] + b"\n" for one in messages),
        lambda messages: b"\n".join(messages).decode().encode("utf-16"),
        lambda messages: gzip.compress(b"Session started\n" + b" ".join(messages)),
    ],
)
def test_however_a_log_was_kept(tmp_path, saved):
    messages = [fix(kind="0"), fix("58=a|b"), fix("58=a|b 43=Y 34=9"), fix(kind="8")]
    notices = Notices()
    assert read(tmp_path, saved(messages), notices=notices) == [EXPECTED]
    said = " ".join(notices.skipped)
    for part in ("2 other FIX messages (1 of 35=0, 1 of 35=8)", "1 resent", "not read: 37, 58."):
        assert part in said


@pytest.mark.parametrize(
    ("damaged", "expected"),
    [
        (fix().replace(b"99.5", b"99.6"), "checksum (10)"),
        (fix(kind="0").replace(b"99.5", b"99.6"), "checksum (10)"),
        (fix().replace(b"99.5", b"99.50"), "body length (9)"),
        (fix()[:-30], "stops before its checksum"),
        (fix()[30:], "has no start"),
        (fix("58=" + "x" * 16384), "over 16 KiB"),
        (fix("58=" + "x" * 70000), "over 16 KiB"),
    ],
    ids=range(7),
)
def test_a_damaged_message_is_a_fault_of_its_line_alone(tmp_path, damaged, expected):
    first, fault, last = read(tmp_path, b"\n".join((fix(), damaged, fix("571=A2"))))
    assert "row 2: " in fault and expected in fault
    assert (first, last) == (EXPECTED, EXPECTED | {"xref": "A2"})


@pytest.mark.parametrize(
    ("changes", "side", "expected"),
    [
        (f"48=US{CUSIP}5 22=4", "", {}),
        ("423=4 31=0.5", "", {}),
        ("423=6 31=45 669=99.5 236=0.035", "", {}),
        (
            "423=9 31=3.5 63=7 64=",
            "",
            {"price": None, "settlement_date": None, "yield": "3.5", "when_issued": "True"},
        ),
        ("31= 236=0.035", "", {"price": None, "yield": "3.5"}),
        ("60=20260303-00:30:00", "", {"trade_time": "19:30:00"}),
        ("768=1 769=20260302-14:20:00 770=1", "", {"trade_time": "09:20:00"}),
        ("828=6", "118=24900 159=25", {"weighted_price": "True"}),
        ("", "12=12.5 13=3", {"commission": "12.50"}),
        ("", "12=0.125 13=6", {"commission": "31.25"}),
        ("", "12=0.001 13=1", {"commission": "25.00"}),
        ("", "12=0.002 13=2", {"commission": "49.75"}),
        ("", "12=12.5", "tag 13"),
        ("", "12=0.5 13=2", "over 5% of par"),
        ("", "15=EUR", "tag 15"),
        ("423=6", "", "tag 423"),
        ("22=2", "", "tag 22"),
        ("854=1", "", "tag 854"),
        ("852=N", "", "tag 852"),
        ("487=4", "", "tag 487"),
        ("856=1", "", "tag 856"),
        ("487=2 150=H", "", "both replace and cancel"),
        ("572=A0", "", "names an earlier report"),
        ("75=20260227", "", "is on 20260302 in Eastern time"),
        ("", "448=EFGH 452=1", "several values"),
    ],
)
def test_the_built_in_map(tmp_path, changes, side, expected):
    [row] = read(tmp_path, fix(changes, [f"{OWN} {side}"]))
    if isinstance(expected, str):
        assert isinstance(row, str) and expected in row
    else:
        assert row == {name: text for name, text in (EXPECTED | expected).items() if text}


def test_a_chain_names_each_trade_by_its_newest_report(tmp_path):
    chain = (
        "",
        "571=A2 572=A1 487=2",
        "571=A3 572=A1 856=5 60=20260302-15:00:00",
        "571=A4 572=A2 150=H",
    )
    rows = read(tmp_path, b"".join(map(fix, chain)), notices=(notices := Notices()))
    assert [(row["action"], row["xref"], row.get("previous_xref")) for row in rows] == [
        ("INST", "A1", None), ("MDFC", "A2", "A1"), ("MDFC", "A3", "A2"), ("CANC", "A3", None),
    ]  # fmt: skip
    assert ["moves the time of trade" in warning for warning in notices.warnings] == [True]


def test_a_chain_and_its_resends_are_followed_across_a_runs_files(tmp_path):
    replace = "571=A2 572=A1 487=2"
    (tmp_path / "1.log").write_bytes(fix() + fix(replace))
    (tmp_path / "2.log").write_bytes(fix(replace) + fix("571=A3 572=A1 487=1"))
    assert [set(one.xrefs) for one in read_reports(tmp_path)] == [{"A1"}, {"A1", "A2"}, {"A2"}]


def test_a_correction_under_one_id_may_restore_earlier_terms(tmp_path):
    prices = ("31=98", "31=97", "31=98", "31=97 43=Y")
    rows = read(tmp_path, b"".join(fix(f"487=2 {one}") for one in prices))
    assert [row["price"] for row in rows] == ["98", "97", "98"]


def test_which_of_two_sides_is_ours(tmp_path):
    between_dealers = fix(sides=[CONTRA, f"{OWN} 118=24900"])
    assert "which side" in read(tmp_path, between_dealers)[0]
    street = {"contra_dealer": "WXYZ", "contra_participant": "1511", "settlement_amount": "24900"}
    assert read(tmp_path, between_dealers, f"[columns]\n{FIRM}") == [
        EXPECTED | street | {"kind": "inter-dealer"}
    ]
    assert read(tmp_path, fix(sides=["54=1 453=1 448=FUND 452=3 12=5", OWN])) == [EXPECTED]
    theirs = fix(sides=[f"{CONTRA} 448=ABCD 452=17"])
    assert "the contra party's report" in read(tmp_path, theirs, f"[columns]\n{FIRM}")[0]


def test_a_map_overrides_by_tag(tmp_path):
    toml = 'ignore = [852]\n[columns]\nxref = { from = 880 }\npar = { from = "32", times = 1000 }'
    message = fix("880=M1 571=A2 572=A1 487=2 32=25 854=1 852=N")
    assert read(tmp_path, message, toml) == [EXPECTED | {"xref": "M1", "action": "MDFC"}]


def test_a_map_that_fits_no_message_is_named(tmp_path):
    read(tmp_path, fix(), "[columns]\ncommission = 9001", notices=(notices := Notices()))
    assert "takes commission from 9001, which is nowhere" in notices.warnings[0]
    with pytest.raises(GatewayError, match=r"names 'Px', but .* is FIX"):
        read(tmp_path, fix(), '[columns]\nprice = "Px"')


def test_a_corporate_report(tmp_path):
    message = fix("167=CORP 236=0.0512", [f"{OWN} 12=31.25 13=3"])
    row, municipal = read(tmp_path, message + fix("571=A2 167=MUNI"), corporate=True)
    expected = {"reference": "A1", "rpid": "ABCD", "cpid": "C", "yield": "5.12"}
    assert row.items() >= (expected | {"seller_commission": "00125000"}).items()
    assert "mixes municipal and corporate" in municipal


def test_a_blotter_that_quotes_fix_is_a_blotter(tmp_path):
    given = EXPECTED | {"raw": fix().decode().replace("\x01", "|")}
    assert read(tmp_path, f"{','.join(given)}\n{','.join(given.values())}\n") == [EXPECTED]
