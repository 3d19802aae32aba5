"""The settings that decisions depend on."""

from dataclasses import dataclass, field
from decimal import Decimal
from functools import lru_cache
from typing import Annotated, Literal

from msgspec import Meta, Struct

from gateway.core.pricing import CALL_NOTICE_DAYS
from protocol.business_days import BusinessCalendar
from protocol.ctci import MAX_CHARACTERS

add_business_days = lru_cache(maxsize=256)(BusinessCalendar.add)


class RuleSettings(Struct, frozen=True):
    """The figures that the specification leaves to the MSRB."""

    deadline_minutes: Annotated[int, Meta(ge=1, le=1440)] = 15
    min_price: Decimal = Decimal(1)
    max_price: Decimal = Decimal(200)
    min_yield: Decimal = Decimal(-10)
    max_yield: Decimal = Decimal(50)
    accrued_interest_tolerance: Decimal = Decimal(1)  # dollars
    call_notice_days: Annotated[int, Meta(ge=1, le=366)] = CALL_NOTICE_DAYS
    codes: dict[str, str] = {}  # a provisional code, and the one to send in its place


class RttmSettings(Struct, frozen=True):
    money_tolerance: Decimal = Decimal(1)  # dollars
    notices: Literal["members", "all"] = "members"
    unilateral_submitters: tuple[str, ...] = ()  # of QSR trades and takedowns; empty for any
    simulated_contra: Literal["ignore", "match", "dk", "differ"] = "ignore"
    trade_date_tolerance: Annotated[int, Meta(ge=0, le=250)] = 20  # business days


class TraceSettings(Struct, frozen=True):
    late_minutes: Annotated[int, Meta(ge=1, le=1440)] = 15
    settlement_days: Annotated[int, Meta(ge=0, le=60)] = 3
    yield_tolerance: Decimal = Decimal("0.01")
    min_price: Decimal = Decimal(1)
    max_price: Decimal = Decimal(200)
    price_move_percent: Decimal = Decimal(20)
    max_override_price: Decimal = Decimal(2000)


@dataclass(frozen=True, slots=True)
class Policy:
    rules: RuleSettings = field(default_factory=RuleSettings)
    rttm: RttmSettings = field(default_factory=RttmSettings)
    trace: TraceSettings = field(default_factory=TraceSettings)
    calendar: BusinessCalendar = field(default_factory=BusinessCalendar)
    feed_version: str = "1.10"
    keep_days: int = 60
    max_payload_bytes: int = 16 * 1024
    max_ctci_characters: int = MAX_CHARACTERS
    max_block_depth: int = 8
    outbox_notices: int = 0  # the most that may wait for a dealer; 0 while mail is off
