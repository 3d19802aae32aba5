"""A generated trade, the MT515 that reports it, and what the feed must then show.

Nothing here uses the gateway's rules, so that comparing `Shown` with the feed tests them.
"""

from datetime import date, datetime, time
from decimal import Decimal

from msgspec import Struct

from gateway.core.reference import Dealer, Security
from protocol.feed import Trade, TradeType, TransactionType
from protocol.iso15022 import (
    MT515,
    Party,
    encode_mt515,
    format_amount,
    format_date,
    format_datetime,
    format_money,
)

MASKED_OVER = 5_000_000

_RECORD_TYPES = {
    TransactionType.INSTRUCT: "INST",
    TransactionType.MODIFY: "MDFC",
    TransactionType.CANCEL: "CANC",
}
_CUSTOMER_BUYS = Party(side="BUYR", participant="CUST")
_CUSTOMER_SELLS = Party(side="SELL", participant="CUST")


class Shown(Struct, frozen=True, gc=False):
    """The fields of a feed line that a report decides. They have the names of `Trade`'s."""

    transaction_type: TransactionType
    trade_type: TradeType
    cusip: str
    trade_date: date
    trade_time: time
    par: Decimal | None  # None while masked
    price: Decimal | None  # net of commission

    @classmethod
    def of(cls, trade: Trade) -> "Shown":
        """Return the same fields of a line that was received, to compare with a report's."""
        return cls(*(getattr(trade, name) for name in cls.__struct_fields__))


class Report(Struct, frozen=True, gc=False):
    """One MT515. It earns one feed line, and AFFI unless it is `late`, which earns N913."""

    due: datetime
    participant: str
    message: MT515
    late: bool
    shown: Shown

    def payload(self, password: str) -> bytes:
        return encode_mt515(self.message, password)


class CustomerTrade(Struct, frozen=True, kw_only=True, gc=False):
    """A trade as its dealer's books now have it."""

    dealer: Dealer
    xref: str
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

    def report(self, action: TransactionType, reference: str, now: datetime) -> Report:
        late = self.late and action is not TransactionType.CANCEL
        message = self._message(action, reference, now)
        return Report(now, self.dealer.participant, message, late, self._shown(action))

    def _message(self, action: TransactionType, reference: str, now: datetime) -> MT515:
        """Fill in the customer column of the reporting specification v3.0, section 4.2.2."""
        dealer, agency = self.dealer, self.commission_rate is not None
        cancel = action is TransactionType.CANCEL
        own = Party(
            side="SELL" if self.sale else "BUYR",
            participant=dealer.participant,
            dealer=dealer.symbol,
            capacity="AGEN" if agency else "PRIN",
        )
        submitters = dealer.submitters or (dealer.participant,)
        condition = f"M0{2 * self.list_price}{2 * self.ntbc}"
        return MT515(
            sender=dealer.participant,
            receiver="NSCCREGO",
            reference=reference,
            function="CANC" if cancel else "NEWM",
            prepared=format_datetime(now),
            transaction_type="CASH",
            xref=self.xref,
            previous_xref="NOREF" if cancel else None,
            traded=format_datetime(self.traded),
            settlement_date=format_date(self.settlement),
            price=format_amount(Decimal(self.price_mils).scaleb(-3)),
            market="OTMU",
            buy_sell="SELL" if self.sale else "BUYI",
            price_type="WGTP" if self.weighted_price else None,
            record_type=_RECORD_TYPES[action],
            payment="APMT",
            parties=(_CUSTOMER_BUYS, own) if self.sale else (own, _CUSTOMER_SELLS),
            par=f"{self.par},",
            cusip=self.security.cusip,
            destinations=("02",),
            special_condition=None if condition == "M000" else condition,
            reporting_only="RPTO",
            commission=format_money(Decimal(self.commission_cents).scaleb(-2)) if agency else None,
            originator=dealer.participant if dealer.participant in submitters else submitters[0],
        )

    def _shown(self, action: TransactionType) -> Shown:
        # Section 4.3.2: a buying customer pays the commission, and a selling one gives it up.
        cents = self.commission_cents if self.sale else -self.commission_cents
        net_mils = self.price_mils + 1_000 * cents // self.par
        return Shown(
            action,
            TradeType.SALE if self.sale else TradeType.PURCHASE,
            self.security.cusip,
            self.traded.date(),
            self.traded.time(),
            None if self.par > MASKED_OVER else Decimal(self.par),
            Decimal(net_mils).scaleb(-3),
        )
