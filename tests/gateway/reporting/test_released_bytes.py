"""A spool and a site know a report by its bytes, so a trade that gained new ones would go twice."""

from contextlib import suppress
from datetime import date, datetime
from decimal import Decimal
from hashlib import sha256
from itertools import product

from gateway.dealer import Action, Capacity, InvalidTrade, Kind, Side, Trade

PARTIES = [
    {},
    {"contra_dealer": "WXYZ"},
    {"contra_dealer": "WXYZ", "contra_participant": "1511"},
    {"contra_dealer": "WXYZ", "contra_participant": "1511", "contra_capacity": Capacity.AGENT},
]
TERMS = [
    {},
    {"commission": Decimal("12.50"), "capacity": Capacity.AGENT, "weighted_price": True},
    {"price": None, "yield_": Decimal("3.5"), "settlement_date": None, "when_issued": True},
    {"price": None, "yield_": Decimal("3.5"), "concession": Decimal(25)},
    {"settlement_amount": Decimal("10113.89"), "accrued_interest": Decimal("1.39")},
    {"reverses": "X0", "special_condition": "M020", "submitter": "SB01"},
]
CHANGES = [
    {},
    {"previous_xref": "X0"},
    {"control_number": "123"},
    {"regulatory_only": True},
    {"dk_reason": "E005"},
]
USUAL = {
    "xref": "X1",
    "cusip": "93974DUH9",
    "par": 10_000,
    "price": Decimal("101.125"),
    "traded": datetime(2026, 3, 2, 12),
    "settlement_date": date(2026, 3, 3),
    "dealer": "ABCD",
    "participant": "1563",
    "capacity": Capacity.PRINCIPAL,
}


def every_payload():
    for kind, action, side, *parts in product(Kind, Action, Side, PARTIES, TERMS, CHANGES):
        values = USUAL | parts[0] | parts[1] | parts[2]
        with suppress(InvalidTrade):
            yield Trade(kind=kind, action=action, side=side, **values).report().payload


def test_every_kind_of_report_has_the_bytes_that_release_0_1_0_gave_it():
    payloads = list(every_payload())
    digest = sha256(b"".join(payloads)).hexdigest()[:32]
    assert (len(payloads), digest) == (590, "326981cc6ce2b054bbf690aee3aa154d")
