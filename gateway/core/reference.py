"""Reference data: securities, dealers, TRACE firms and accounts.

These records are stored and replicated by field name. Add fields with defaults; rename none.
"""

from datetime import date
from decimal import Decimal
from enum import StrEnum

from msgspec import Struct


class Record(Struct, frozen=True, omit_defaults=True, gc=False):
    """A value that is stored or replicated."""


class CouponKind(StrEnum):
    FIXED = "fixed"
    ZERO = "zero"
    VARIABLE = "variable"
    DEFAULTED = "defaulted"


class Market(StrEnum):
    MUNI = "muni"
    CORPORATE = "corporate"


class Call(Record, frozen=True):
    """The issuer may redeem on `day` at `price` per 100 of par."""

    day: date
    price: Decimal


class Security(Record, frozen=True):
    cusip: str
    description: str | None = None
    dated_date: date | None = None
    coupon: Decimal | None = None  # percent a year
    maturity_date: date | None = None
    first_coupon_date: date | None = None
    frequency: int = 2  # coupons a year
    calls: tuple[Call, ...] | None = None  # None is "unknown"; empty is "not callable"
    first_settlement_date: date | None = None
    kind: CouponKind = CouponKind.FIXED
    market: Market = Market.MUNI
    symbol: str | None = None  # TRACE only
    disseminated: bool = True  # TRACE only
    deleted: bool = False


class Dealer(Record, frozen=True):
    symbol: str
    participant: str  # the NSCC number that clears for it
    name: str | None = None
    submitters: tuple[str, ...] = ()  # MEOR ids that may report for it
    brokers_broker: bool = False
    email: str | None = None  # one address or several, separated by spaces


class Firm(Record, frozen=True):
    mpid: str
    name: str | None = None
    clearing_number: str | None = None
    give_ups: tuple[str, ...] = ()  # MPIDs that it may report for
    copies_of: tuple[str, ...] = ()  # its correspondents, whose messages it asks for
    bureau_for: tuple[str, ...] = ()  # MPIDs under whose own name it may send
    suspended: bool = False


class Role(StrEnum):
    SUBSCRIBER = "subscriber"
    PARTICIPANT = "participant"
    BUREAU = "bureau"
    DEALER = "dealer"
    FIRM = "firm"
    REGULATOR = "regulator"
    OPERATOR = "operator"


class Account(Record, frozen=True):
    name: str
    role: Role
    password_hash: str
    password_set_at: int  # Unix seconds of real time, even on a simulated clock
    disabled: bool = False
    real_time: bool = True  # a subscriber's entitlements
    comprehensive: bool = True
    historical: bool = False  # the yearly sets, which the facility notice makes a product apart

    def __repr__(self) -> str:
        return f"Account({self.name!r}, {self.role.value!r})"
