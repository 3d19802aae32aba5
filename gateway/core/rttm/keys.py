"""The keys by which one side finds another, so that matching is a seek and never a scan.

A key holds all that two sides must agree on exactly. Final money has a tolerance, so it is the
index's second column.
"""

from decimal import Decimal
from functools import lru_cache

from gateway.core.records import SideKind, Terms
from gateway.core.rttm.terms import TARGETS

PURGED = "purged|"  # it sorts after every key that can be matched
MATCHES = {SideKind.BILATERAL: SideKind.BILATERAL, **TARGETS}
MATCHES |= {target: kind for kind, target in TARGETS.items()}


def own_key(kind: SideKind, terms: Terms) -> str:
    return _key(kind, terms.dealer_sells, terms)


def wanted_key(kind: SideKind, terms: Terms) -> str:
    """Return the key of the sides that would match this one."""
    return _key(MATCHES[kind], not terms.dealer_sells, terms)


def dked(key: str) -> str:
    """Return the key of a side once it is DKed, which is sought only if no other side matches."""
    return f"dked|{key}"


def purged_key(kind: SideKind, terms: Terms) -> str:
    """Return the key by which an identical resubmission (Mc5c) finds a purged side."""
    return f"{PURGED}{own_key(kind, terms)}|{terms.traded}"


def _key(kind: SideKind, sells: bool, terms: Terms) -> str:
    street = terms.street
    parties = (terms.participant, street.contra_participant)
    seller, buyer = parties if terms.dealer_sells else parties[::-1]
    if street.money:
        basis = "money"
    elif terms.yield_ is None:
        basis = f"price {_number(terms.price)}"
    else:
        basis = f"yield {_number(terms.yield_)} less {_number(terms.concession)}"
    return (
        f"{_day(terms.settlement_date)}|{terms.cusip}|{seller}|{buyer}|{_number(terms.par)}|{basis}"
        f"|{kind!s}|{int(sells)}|{int(street.reversal)}"
    )


_day = lru_cache(maxsize=64)(str)


@lru_cache(maxsize=1024)
def _number(value: Decimal | None) -> str:
    return f"{(value or Decimal(0)).normalize():f}"
