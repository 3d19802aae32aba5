"""An invented corporate bond market: TRACE firms and their bonds."""

from datetime import date
from decimal import Decimal
from random import Random
from string import ascii_uppercase

from gateway.core.reference import CouponKind, Firm, Market, Security
from protocol import cusip_check_digit

# A clearing firm, the two correspondents that it may give up, and a firm apart.
FIRMS = (
    Firm("CLRG", "Sample Clearing", "0100", give_ups=("CORA", "CORB")),
    Firm("CORA", "Sample Correspondent A", "0100"),
    Firm("CORB", "Sample Correspondent B", "0100"),
    Firm("DLRX", "Sample Corporate Dealer", "0200"),
)
# It floats, so a report needs no yield, and the manual's example holds on any day.
EXAMPLE_BOND = Security(
    "00000ZAA" + cusip_check_digit("00000ZAA"),
    "ACME CORP FLTG RATE NT",
    kind=CouponKind.VARIABLE,
    market=Market.CORPORATE,
    symbol="ACME.GA",
)
MAX_BONDS = 26**3


def invent_bonds(seed: int, day: date, count: int) -> list[Security]:
    """Their CUSIPs have an I, which no real or invented muni's has."""
    random, bonds = Random(f"bonds {seed}"), []
    for code in random.sample(range(MAX_BONDS), count):
        ticker = "Z" + "".join(ascii_uppercase[code // 26**place % 26] for place in range(3))
        base = f"{code:05}IAA"
        bonds.append(
            Security(
                base + cusip_check_digit(base),
                f"{ticker} CORP SR NT",
                coupon=Decimal(random.randint(24, 56)) / 8,
                maturity_date=date(day.year + random.randint(4, 30), random.randint(1, 12), 15),
                calls=(),
                market=Market.CORPORATE,
                symbol=f"{ticker}.GA",
                disseminated=random.random() < 0.9,
            )
        )
    return bonds
