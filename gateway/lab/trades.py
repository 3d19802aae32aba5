"""A generated trade as one dealer records it, and the MT515 that reports it."""

from datetime import date, datetime
from decimal import Decimal
from enum import Enum
from typing import Self

from msgspec import Struct
from msgspec.structs import replace

from gateway.core.pricing import accrued_interest
from gateway.core.records import SideKind
from gateway.core.reference import CouponKind, Dealer, Security
from gateway.core.rttm.terms import UNILATERAL
from gateway.reporting.mt515 import build_mt515
from protocol.feed import TradeType, TransactionType
from protocol.iso15022 import (
    MT515,
    Party,
    format_amount,
    format_datetime,
    format_money,
)

MASKED_OVER = 5_000_000
INSTRUCT, MODIFY, CANCEL = TransactionType.INSTRUCT, TransactionType.MODIFY, TransactionType.CANCEL

_INTER_DEALER, _SALE, _PURCHASE = TradeType.INTER_DEALER, TradeType.SALE, TradeType.PURCHASE
_RECORD_TYPES = {INSTRUCT: "INST", MODIFY: "MDFC", CANCEL: "CANC"}
_CUSTOMER_BUYS = Party(side="BUYR", participant="CUST")
_CUSTOMER_SELLS = Party(side="SELL", participant="CUST")


class Comparison(Enum):
    """How RTTM compares a trade: the kind of the seller's side, then the buyer's."""

    BILATERAL = (SideKind.BILATERAL, SideKind.BILATERAL)
    SYNDICATE = (SideKind.SYNDICATE, SideKind.SYNDICATE_TARGET)
    QSR = (SideKind.QSR, SideKind.QSR_TARGET)


class Side(Struct, frozen=True, kw_only=True, gc=False):
    """A trade as one dealer now records it."""

    dealer: Dealer
    contra: Dealer | None = None  # None for a customer
    comparison: Comparison | None = None
    xref: str = ""
    number: int = 0  # of its Instruct among the day's, from 1
    security: Security
    sale: bool
    traded: datetime
    settlement: date
    par: int
    price_mils: int
    yield_mils: int | None = None  # of that price, if it came without solving for it
    commission_rate: float | None = None  # dollars for 100 of par; None for a principal trade
    weighted_price: bool = False
    list_price: bool = False
    ntbc: bool = False
    late: bool = False

    @property
    def commission_cents(self) -> int:
        return round((self.commission_rate or 0) * self.par)

    @property
    def net_mils(self) -> int:
        """Section 4.3.2: a buying customer pays the commission, and a selling one gives it up."""
        if self.commission_rate is None:
            return self.price_mils
        cents = self.commission_cents if self.sale else -self.commission_cents
        return self.price_mils + 1_000 * cents // self.par

    @property
    def trade_type(self) -> TradeType:
        return _INTER_DEALER if self.contra else _SALE if self.sale else _PURCHASE

    def moved(self, mils: int) -> Self:
        return replace(self, price_mils=self.price_mils + mils, yield_mils=None)

    def message(self, action: TransactionType, reference: str, now: datetime) -> MT515:
        dealer, contra, agency = self.dealer, self.contra, self.commission_rate is not None
        kind = self.comparison.value[not self.sale] if self.comparison else SideKind.CUSTOMER
        price = format_amount(Decimal(self.price_mils).scaleb(-3))
        money, accrued = self._final_money() if contra else (None, None)
        submitters = dealer.submitters or (dealer.participant,)
        submitter = dealer.participant if dealer.participant in submitters else submitters[0]
        condition = f"M0{2 * self.list_price}{2 * self.ntbc}"
        return build_mt515(
            kind,
            _RECORD_TYPES[action],
            *self._parties(agency, speaks_for_both=kind in UNILATERAL),
            to_rttm=contra is not None,
            xref=self.xref,
            settlement_date=self.settlement,
            weighted_price=self.weighted_price,
            sender=dealer.participant,
            reference=reference,
            prepared=format_datetime(now),
            traded=format_datetime(self.traded),
            price="0," if money else price,
            settlement_amount=money,
            par=f"{self.par},",
            cusip=self.security.cusip,
            special_condition=None if condition == "M000" else condition,
            regulatory_price=price if contra else None,
            commission=format_money(Decimal(self.commission_cents).scaleb(-2)) if agency else None,
            accrued_interest=accrued,
            originator=submitter,
        )

    def _parties(self, agency: bool, *, speaks_for_both: bool) -> tuple[Party, Party]:
        own = Party(
            side="SELL" if self.sale else "BUYR",
            participant=self.dealer.participant,
            dealer=self.dealer.symbol,
            capacity="AGEN" if agency else "PRIN",
        )
        other = _CUSTOMER_BUYS if self.sale else _CUSTOMER_SELLS
        if self.contra:
            other = Party(
                side=other.side,
                participant=self.contra.participant,
                dealer=self.contra.symbol,
                capacity="PRIN" if speaks_for_both else None,
            )
        return own, other

    def _final_money(self) -> tuple[str | None, str | None]:
        """Return the settlement amount and accrued interest, or neither for a trade on price."""
        accrued = accrued_interest(self.security, self.settlement, Decimal(self.par))
        if accrued is None:
            return None, None
        money = Decimal(self.par * self.price_mils // 1_000).scaleb(-2) + accrued
        pays = self.security.kind is not CouponKind.ZERO
        return format_money(money), format_money(accrued) if pays else None
