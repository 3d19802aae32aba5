from datetime import date, datetime
from decimal import Decimal
from pathlib import Path

from click.testing import CliRunner

from gateway.cli.dealer import main
from gateway.dealer import Capacity, Kind, Side, Trade
from tests.support.reports import PASSWORD

BLOTTER = Path(__file__).parents[3] / "docs/blotter.csv"
AT = datetime(2026, 3, 2, 9, 30)
PRINCIPAL = {"capacity": Capacity.PRINCIPAL, "commission": None}
STREET = PRINCIPAL | {
    "kind": Kind.INTER_DEALER,
    "contra_participant": "1511",
    "contra_dealer": "WXYZ",
    "settlement_amount": Decimal("10036.11"),
    "accrued_interest": Decimal("86.11"),
}


def trade(**changes):
    """The trade of the hand-written `INSTRUCT`."""
    values = {
        "xref": "XREF0001",
        "side": Side.SELL,
        "cusip": "93974DUH9",
        "par": 10_000,
        "price": Decimal("99.5"),
        "traded": datetime(2026, 3, 2, 9, 25),
        "settlement_date": date(2026, 3, 3),
        "dealer": "ABCD",
        "participant": "1563",
        "capacity": Capacity.AGENT,
        "commission": Decimal("12.50"),
    }
    return Trade(**values | changes)


def report(**changes):
    return trade(**changes).report()


def codes(outcomes):
    return [[finding.code for finding in outcome.findings] for outcome in outcomes]


def statuses(outcomes):
    return [outcome.status.value for outcome in outcomes]


def run(*arguments, password=PASSWORD):
    words = [str(argument) for argument in arguments]
    return CliRunner().invoke(main, words, env={"RTRS_PASSWORD": password}, catch_exceptions=False)
