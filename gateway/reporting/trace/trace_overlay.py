"""TRACE's part of a scratch state: what is laid over a site, and what stands in for one."""

from datetime import date
from decimal import Decimal
from typing import Self

from gateway.core.records import Reply
from gateway.core.reference import Account, CouponKind, Firm, Market, Role, Security
from gateway.core.trace.records import TraceState, TraceTrade
from protocol.ctci import TradeText


class AssumedFirms:
    """Stands in for a site, and knows whatever the report at hand says of its firms and bond."""

    def __init__(self) -> None:
        self.text = TradeText()
        self.bureau_for: tuple[str, ...] = ()
        self._cusips: dict[str, str] = {}  # by symbol

    @property
    def trace(self) -> Self:
        return self

    def account(self, name: str) -> Account:
        return Account(name, Role.FIRM, "", 0)

    def firm(self, mpid: str) -> Firm | None:
        if not (len(mpid) == 4 and mpid.isalnum() and mpid == mpid.upper()):
            return None
        return Firm(mpid, give_ups=(self.text.rpgu, self.text.cpgu), bureau_for=self.bureau_for)

    def copied_to(self, mpid: str) -> tuple[str, ...]:
        return ()

    def security(self, cusip: str) -> Security:
        text = self.text
        if text.symbol and text.cusip:
            self._cusips[text.symbol] = text.cusip
        return Security(
            cusip,
            symbol=text.symbol or None,
            market=Market.CORPORATE,
            kind=CouponKind.VARIABLE,  # which needs no yield
            first_settlement_date=None if text.price.strip("0") else date.max,
        )

    def bonds(self, symbol: str) -> tuple[Security, ...]:
        return (self.security(self._cusips.setdefault(symbol, f"{len(self._cusips):09}")),)


class Overlay:
    """Implements `TraceState`. Reference data is all below, and the scratch's trades come first."""

    def __init__(self, own: TraceState, below: TraceState | AssumedFirms) -> None:
        self.firm, self.copied_to, self.bonds = below.firm, below.copied_to, below.bonds
        self._layers = (own,) if isinstance(below, AssumedFirms) else (own, below)

    def trade(self, control_number: int) -> TraceTrade | None:
        return next(filter(None, (one.trade(control_number) for one in self._layers)), None)

    def market_price(self, cusip: str, day: date, other_than: int | None) -> Decimal | None:
        prices = (one.market_price(cusip, day, other_than) for one in self._layers)
        return next(filter(None, prices), None)

    def last_position(self, station: str, day: date) -> int:
        return max(one.last_position(station, day) for one in self._layers)

    def has_used(self, station: str, day: date, position: int) -> bool:
        return any(one.has_used(station, day, position) for one in self._layers)

    def sent(self, account: str, reply_ids: list[int]) -> list[Reply]:
        return []
