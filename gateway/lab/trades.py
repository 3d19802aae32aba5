"""Generated trades, the reports of them, and the answers and feed lines that each must earn."""

from datetime import date, datetime
from decimal import Decimal
from enum import Enum

from msgspec import Struct

from gateway.core.pricing import accrued_interest
from gateway.core.records import SideKind
from gateway.core.reference import CouponKind, Dealer, Security
from gateway.core.rttm.terms import UNILATERAL
from gateway.lab.reports import Answer, Report, Shown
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

_RECORD_TYPES = {INSTRUCT: "INST", MODIFY: "MDFC", CANCEL: "CANC"}
_CUSTOMER_BUYS = Party(side="BUYR", participant="CUST")
_CUSTOMER_SELLS = Party(side="SELL", participant="CUST")

_AFFIRMED, _LATE = (Answer("AFFM//AFFI"),), (Answer("AFFM//NAFI", ("N913",)),)
_FROM_RTTM = {
    INSTRUCT: (Answer("IPRC//PACK"),),
    MODIFY: (Answer("IPRC/GSCC/MODA"),),
    CANCEL: (Answer("CPRC//PACK"),),
}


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
    security: Security
    sale: bool
    traded: datetime
    settlement: date
    par: int
    price_mils: int
    commission_rate: float | None = None  # dollars for 100 of par; None for a principal trade
    weighted_price: bool = False
    list_price: bool = False
    ntbc: bool = False
    late: bool = False

    @property
    def commission_cents(self) -> int:
        return round((self.commission_rate or 0) * self.par)

    def report(
        self,
        action: TransactionType,
        reference: str,
        now: datetime,
        shown: Shown | None,
        waits_for: str | None = None,
    ) -> Report:
        late = _LATE if self.late and action is not CANCEL else ()
        # RTRS is silent after a clean inter-dealer report.
        answers = _FROM_RTTM[action] + late if self.contra else late or _AFFIRMED
        message = self._message(action, reference, now)
        return Report(now, self.dealer.participant, message, answers, shown, waits_for)

    def shown(self, action: TransactionType) -> Shown:
        # Section 4.3.2: a buying customer pays the commission, and a selling one gives it up.
        cents = self.commission_cents if self.sale else -self.commission_cents
        net_mils = self.price_mils + 1_000 * cents // self.par
        with_customer = TradeType.SALE if self.sale else TradeType.PURCHASE
        return Shown(
            action,
            TradeType.INTER_DEALER if self.contra else with_customer,
            self.security.cusip,
            self.traded.date(),
            self.traded.time(),
            None if self.par > MASKED_OVER else Decimal(self.par),
            Decimal(net_mils).scaleb(-3),
        )

    def _message(self, action: TransactionType, reference: str, now: datetime) -> MT515:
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
