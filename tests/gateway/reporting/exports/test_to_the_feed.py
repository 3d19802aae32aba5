"""From an export to a real gateway's feed, by the commands alone."""

import csv
from pathlib import Path

from tests.gateway.dealer.samples import run
from tests.gateway.dealer.test_sending import options
from tests.gateway.reporting.exports.samples import FIRM, fix
from tests.support.clients import subscriber, tags

WORKBOOK = Path(__file__).parents[2] / "reference/workbooks/order-system.xlsx"


def feed(gateway):
    """Return each trade message's kind, side, time, par and price, and its control number."""
    lines = subscriber(gateway).snapshot(1, 99)
    trades = [tags(line) for line in lines if line.startswith("1=T,")]
    return [(t[6], t[5], t[15], t[17], t[18]) for t in trades], [t[4] for t in trades]


def mend(path, *cells):
    with path.open(newline="", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert all(row["reason"] for row in rows)
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(row | mended for row, mended in zip(rows, cells, strict=True))


def test_a_workbook_with_three_bad_rows_is_published_once_and_rightly(serve, tmp_path):
    gateway, firm_map, rejects = serve(), tmp_path / "map.toml", tmp_path / "rejects.csv"
    firm_map.write_text(run("map", WORKBOOK).stdout + FIRM)
    link = [*options(gateway, tmp_path / "spool"), "--map", firm_map]
    first = run("submit", WORKBOOK, *link, "--rejects", rejects)
    assert (first.exit_code, first.stdout.count("satisfactory")) == (1, 2)

    mend(rejects, {"B/S": "BOT"}, {"CUSIP": "93974DUH9"}, {"Px": "100.25"})
    assert run("submit", rejects, *link).exit_code == 0
    run("submit", WORKBOOK, *link, "--rejects", tmp_path / "again.csv")
    trades, numbers = feed(gateway)
    assert trades == [
        ("I", "S", "092105", "25000.00", "99.500"),
        ("I", "P", "092405", "100000.00", "99.125"),
        ("I", "P", "092205", "10000.00", "99.250"),
        ("I", "S", "092305", "15000.00", "99.750"),
        ("I", "S", "092505", "5000.00", "100.250"),
    ]
    assert len(set(numbers)) == 5


def test_fix_is_mended_and_corrected_across_files(serve, tmp_path):
    gateway, log, rejects = serve(), tmp_path / "fix.log", tmp_path / "rejects.csv"
    link = options(gateway, tmp_path / "spool")
    damaged = fix("571=A2 572=A1 487=2 31=99.6").replace(b"99.6", b"99.8")
    log.write_bytes(b"\n".join((fix(), damaged, fix("571=A3 572=A2 487=2 31=99.7"))))
    assert run("submit", log, *link, "--rejects", rejects).exit_code == 1
    assert "write AE" in run("submit", rejects, *link).stderr

    mend(rejects, {"35": "AE", "31": "99.6"}, {})
    assert run("submit", rejects, *link).exit_code == 0
    log.write_bytes(fix("43=Y") + fix("571=A4 572=A3 487=1 31=99.7 60=20260302-14:29:00"))
    assert run("submit", log, *link).exit_code == 0
    trades, numbers = feed(gateway)
    prices = [("I", "99.500"), ("M", "99.600"), ("M", "99.700"), ("C", "99.700")]
    assert ([(trade[0], trade[4]) for trade in trades], len(set(numbers))) == (prices, 1)
