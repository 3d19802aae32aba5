"""What was given to the programs that wrote the fixtures. Older fixtures rely on it: only add."""

import gzip
from pathlib import Path

from gateway.engine.payloads import make_report
from gateway.engine.sequencer import Submission
from tests.support.rig import instant, mt515

FIXTURES = Path(__file__).with_name("fixtures")

# Each account's role, and a password that guards nothing.
ACCOUNTS = {
    "1563": ("participant", "fixture-1563"),
    "1511": ("participant", "fixture-1511"),
    "1600": ("participant", "fixture-1600"),
    "CLRG": ("firm", "fixture-clrg"),
    "DLRX": ("firm", "fixture-dlrx"),
    "vendor": ("subscriber", "fixture-vendor"),
    "former": ("subscriber", "fixture-former"),  # which is disabled
}

REFERENCE = {
    "securities": """\
cusip,description,dated_date,coupon,maturity_date,calls,kind,market,symbol
93974DUH9,WASHINGTON ST REF-SER R-2016B,2016-02-16,5,2029-07-01,2028-01-01@100,fixed,muni,
000000AA7,ACME CORP FLTG RATE NT,2020-06-01,,2035-06-01,,variable,corporate,ACME.GA
""",
    "dealers": "symbol,participant,submitters\nABCD,1563,1563\nWXYZ,1511,1511\nEFGH,1600,1600\n",
    "firms": "mpid,clearing_number\nCLRG,0100\nDLRX,0200\n",
}

_MUNICIPAL = (
    "xref,action,side,par,price,trade_date,trade_time,settlement_date,dealer,participant,kind,"
    "contra_dealer,contra_participant,settlement_amount,accrued_interest,cusip,capacity"
)
_CORPORATE = "reference,action,side,volume,price,trade_date,trade_time,cpid,rpid,symbol,capacity"

# Interest is 5% for the 62 days from January 1 to March 3, on a year of 360.
_MUNICIPAL_ROWS = {
    "C1": "C1,New,Sell,10000,101.5,2026-03-02,09:20:00,2026-03-03,ABCD,1563,Customer,,,,",
    "C2": "C2,New,Buy,6000000,101.25,2026-03-02,09:21:00,2026-03-03,ABCD,1563,Customer,,,,",
    "C3": "C3,New,Sell,25000,101.75,2026-03-02,09:22:00,2026-03-03,ABCD,1563,Customer,,,,",
    "C3 cancel": (
        "C3,Cancel,Sell,25000,101.75,2026-03-02,09:22:00,2026-03-03,ABCD,1563,Customer,,,,"
    ),
    "D1": (
        "D1,New,Sell,90000,101,2026-03-02,09:23:00,2026-03-03,ABCD,1563,"
        "Inter-dealer,WXYZ,1511,91675,775"
    ),
    "W1": (
        "W1,New,Buy,90000,101,2026-03-02,09:23:00,2026-03-03,WXYZ,1511,"
        "Inter-dealer,ABCD,1563,91675,775"
    ),
    "D2": (
        "D2,New,Sell,180000,102,2026-03-02,09:24:00,2026-03-03,ABCD,1563,"
        "Inter-dealer,WXYZ,1511,185150,1550"
    ),
    "C4": "C4,New,Sell,15000,101.375,2026-03-02,20:55:00,2026-03-03,ABCD,1563,Customer,,,,",
    "E1": "E1,New,Sell,5000,101.125,2026-03-03,09:24:00,2026-03-04,EFGH,1600,Customer,,,,",
    "C5": "C5,New,Buy,20000,100.875,2026-03-03,09:25:00,2026-03-04,ABCD,1563,Customer,,,,",
    "E2 without a par": "E2,New,Sell,,101,2026-03-03,09:24:00,2026-03-04,EFGH,1600,Customer,,,,",
    # These two are first sent by the tests.
    "W2": (
        "W2,New,Buy,180000,102,2026-03-02,09:24:00,2026-03-03,WXYZ,1511,"
        "Inter-dealer,ABCD,1563,185150,1550"
    ),
    "C1 modify": (
        "C1,Modify,Sell,10000,101.625,2026-03-02,09:20:00,2026-03-03,ABCD,1563,Customer,,,,"
    ),
}
_CORPORATE_ROWS = {
    "T1": "T1,New,Sell,100,98,2026-03-02,09:25:00,DLRX",
    "T2": "T2,New,Buy,250,98.25,2026-03-03,09:26:00,Customer",
    "T2 modify": "T2,Modify,Buy,250,98.375,2026-03-03,09:26:00,Customer",
}


def write_blotter(path, *names):
    if names[0] in _CORPORATE_ROWS:
        lines = [_CORPORATE, *(f"{_CORPORATE_ROWS[name]},CLRG,ACME.GA,Principal" for name in names)]
    else:
        lines = [_MUNICIPAL, *(f"{_MUNICIPAL_ROWS[name]},93974DUH9,Principal" for name in names)]
    path.write_text("\n".join([*lines, ""]))
    return path


def tuesdays_third_report():
    dates = {"traded": "20260303092500", "settles": "20260304"}
    payload = mt515(password="fixture-1563", xref="NEW", cusip="93974DUH9", **dates)
    report = make_report("1563", b"fixture-1563", payload, 9999)
    return Submission(report, instant("2026-03-03T09:30:00"))


def unpack(version, folder):
    for packed in (FIXTURES / version).rglob("*.gz"):
        path = folder / packed.relative_to(FIXTURES / version).with_suffix("")
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        path.write_bytes(gzip.decompress(packed.read_bytes()))
    return folder
