"""What the store keeps of TRACE, and what the rules may ask of it."""

from datetime import date, datetime
from decimal import Decimal
from enum import StrEnum
from typing import Protocol

from gateway.core.reference import Firm, Record, Security
from protocol.ctci import TradeText

BEFORE_FIRST_NUMBER = 10**9  # so that a spreadsheet has no leading zero to drop
AFTER_LAST_NUMBER = 10**10


class Status(StrEnum):
    OPEN = "open"
    CANCELLED = "cancelled"
    REPLACED = "replaced"  # the "No" of a No/Was
    REVERSED = "reversed"


class TraceTrade(Record, frozen=True, kw_only=True):
    control_number: int
    account: str  # that sent it: the reporting party, or its service bureau
    reported: datetime
    executed: datetime
    text: TradeText  # as acknowledged: with its symbol, CUSIP and clearing numbers filled in
    when_issued: bool = False
    append_modifier: str = ""
    is_sale: bool = False  # it counts for the day's last sale, high and low
    status: Status = Status.OPEN
    replaces: int | None = None
    reverses: int | None = None  # None too if the original is not in this store
    ended_by: int | None = None  # the trade that replaced or reversed it


class TraceState(Protocol):
    def firm(self, mpid: str) -> Firm | None: ...

    def copied_to(self, mpid: str) -> tuple[str, ...]:
        """The firms that ask for copies of this one's messages."""

    def bonds(self, symbol: str) -> tuple[Security, ...]: ...

    def trade(self, control_number: int) -> TraceTrade | None: ...

    def market_price(self, cusip: str, day: date, other_than: int | None) -> Decimal | None:
        """The day's last sale that is neither a special price nor overridden."""

    def last_position(self, station: str, day: date) -> int:
        """The station's highest sequence number of the day, counted on past 9999; or 0."""

    def has_used(self, station: str, day: date, position: int) -> bool: ...
