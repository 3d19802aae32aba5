"""The settings that decisions depend on. `make docs` puts each one's sentence in the manual."""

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
    """The reporting deadline."""
    min_price: Decimal = Decimal(1)
    """A lower price gets Q11E."""
    max_price: Decimal = Decimal(200)
    """A higher price gets Q11E."""
    min_yield: Decimal = Decimal(-10)
    """A lower reported yield gets Q12E."""
    max_yield: Decimal = Decimal(50)
    """A higher reported yield gets Q12E."""
    accrued_interest_tolerance: Decimal = Decimal(1)
    """Dollars by which accrued interest may be off before Q14F, up to 1,000."""
    call_notice_days: Annotated[int, Meta(ge=1, le=366)] = CALL_NOTICE_DAYS
    """A bond that is callable now is priced to a call this many calendar days after the trade."""
    codes: dict[str, str] = {}
    """Replaces provisional reason codes: `{ QZ04 = "Q55H" }`, or `QZ04:Q55H` in `--set`."""


class RttmSettings(Struct, frozen=True):
    money_tolerance: Decimal = Decimal(1)
    """Dollars by which two sides' final money may differ and still match, up to 1,000."""
    notices: Literal["members", "all"] = "members"
    """Who gets MT599s: `members`, who have sent an inter-dealer report, or `all` participants and
    bureaus."""
    unilateral_submitters: tuple[str, ...] = ()
    """If set, the only participants that may submit QSR trades and takedowns."""
    simulated_contra: Literal["ignore", "match", "dk", "differ"] = "ignore"
    """How a participant with no account answers: `match`, `dk`, `differ` or `ignore`."""
    trade_date_tolerance: Annotated[int, Meta(ge=0, le=250)] = 20
    """Business days by which two sides' trade dates may differ and still match, up to 250."""


class TraceSettings(Struct, frozen=True):
    late_minutes: Annotated[int, Meta(ge=1, le=1440)] = 15
    """A later report is marked `SLD`."""
    settlement_days: Annotated[int, Meta(ge=0, le=60)] = 3
    """Days to regular settlement."""
    yield_tolerance: Decimal = Decimal("0.01")
    """How far a reported yield may be from the gateway's."""
    min_price: Decimal = Decimal(1)
    """The lowest price for a bond with no sale that day."""
    max_price: Decimal = Decimal(200)
    """The highest price for such a bond."""
    price_move_percent: Decimal = Decimal(20)
    """How far a price may be from the day's last sale."""
    max_override_price: Decimal = Decimal(2000)
    """The highest price that an override allows."""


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
