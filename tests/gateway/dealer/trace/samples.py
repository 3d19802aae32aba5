import csv
from pathlib import Path

from gateway.dealer import read_reports
from tests.support.trace import entry, floating, wrap

BLOTTER = Path(__file__).parents[4] / "docs/corporate-blotter.csv"
ROW = {
    "reference": "R1",
    "side": "Sell",
    "symbol": "ACME.GB",
    "volume": "100",
    "price": "99.5",
    "trade_date": "2026-03-02",
    "trade_time": "09:25:00",
    "rpid": "CLRG",
    "cpid": "DLRX",
    "capacity": "P",
}


def write_blotter(path, *changes):
    rows = [ROW | one for one in changes]
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list({name: None for row in rows for name in row}))
        writer.writeheader()
        writer.writerows(rows)
    return path


def blotter(folder, *changes, name="blotter.csv"):
    return read_reports(write_blotter(folder / name, *changes))


def message(sequence, **changes):
    return wrap(entry(**floating(99, rpid="CLRG", cpid="DLRX") | changes), sequence)


def reasons(outcomes):
    return [one.findings[0].code if one.findings else one.status.value for one in outcomes]
