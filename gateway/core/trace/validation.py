"""One entry, or the Was portion of a correction, with all that its rules need to know."""

from datetime import date
from decimal import Decimal

from gateway.core import pricing
from gateway.core.context import DecisionContext
from gateway.core.policy import add_business_days
from gateway.core.reference import CouponKind, Firm, Security
from gateway.core.state import State
from gateway.core.trace_records import TraceTrade
from protocol.ctci import TradeText, values

CUSTOMER = "C"
# Each entry modifier, and the business days to settlement that it means (section 2.4).
MODIFIERS: dict[str, int | None] = {"": None, "W": None, "C": 0, "ND": 1}
MODIFIERS |= {f"S{days:02d}": days for days in (2, *range(4, 61))}


def bonds_named(state: State, symbol: str, cusip: str) -> tuple[Security, ...]:
    """The CUSIP decides. A symbol may have passed from a deleted bond to another."""
    if cusip:
        bond = state.security(cusip)
        return (bond,) if bond else ()
    bonds = state.trace.bonds(symbol) if symbol else ()
    return tuple(bond for bond in bonds if not bond.deleted) or bonds[:1]


def trade_numbered(state: State, text: str) -> TraceTrade | None:
    return state.trace.trade(int(text)) if values.is_digits(text, 10) else None


class ValidationContext:
    """A value that is blank or malformed is None."""

    def __init__(
        self, context: DecisionContext, firm: Firm, text: TradeText, no: TraceTrade | None
    ) -> None:
        state = self.state = context.state
        self.now, self.today = context.now, context.now.date()
        self.settings, self.calendar = context.policy.trace, context.policy.calendar
        self.firm = firm  # for which the message is sent
        self.text = text
        self.no = no
        self.old = no.text if no else text  # what a correction may not stray from
        self.bonds = bonds_named(state, text.symbol, text.cusip)
        self.volume = values.VOLUME.read(text.volume)
        self.price = values.PRICE.read(text.price)
        self.yield_ = values.read_yield(text.yield_sign, text.yield_)
        self.time = values.read_time(text.execution_time)
        self.has_date = text.trade_date not in ("", "00000000")  # unused fields may be zero filled
        self.date = values.read_date(text.trade_date) if text.as_of else self.today
        self.contra = state.trace.firm(text.cpid)
        self.rp_give_up = state.trace.firm(text.rpgu)
        self.cp_give_up = state.trace.firm(text.cpgu)
        self.cp_clearing = text.cp_clearing or (self.contra and self.contra.clearing_number) or ""
        self.rp_clearing = text.rp_clearing or firm.clearing_number or ""
        self.is_with_itself = (text.rpgu or text.rpid) == (text.cpgu or text.cpid)
        self.original = trade_numbered(state, text.memo) if text.reversal else None

    # The rest is for rules that follow those on the bond and the date.

    @property
    def bond(self) -> Security:
        return self.bonds[0]

    @property
    def traded(self) -> date:
        assert self.date
        return self.date

    @property
    def when_issued(self) -> bool:
        first = self.bond.first_settlement_date
        return first is not None and self.traded < first

    @property
    def needs_yield(self) -> bool:
        """Section 2.4 excuses floating, defaulted and perpetual bonds, among others."""
        plain = self.bond.kind in (CouponKind.FIXED, CouponKind.ZERO)
        return plain and self.bond.maturity_date is not None and not self.when_issued

    def price_is_reasonable(self) -> bool:
        """Our choice: near the market if the bond has one today, and otherwise within a band."""
        settings, price = self.settings, self.price
        if not price:
            return True
        market = None
        if not self.text.as_of:
            other_than = self.no.control_number if self.no else None
            market = self.state.trace.market_price(self.bond.cusip, self.today, other_than)
        if market is None:
            return settings.min_price <= price <= settings.max_price
        return abs(price - market) * 100 <= market * settings.price_move_percent

    def yield_agrees(self) -> bool:
        """It does if the bond's terms give no yield to compare it with.

        Ours: it may be figured to regular settlement or to the modifier's, in business days.
        """
        if not self.price or self.yield_ is None:
            return True
        price, regular = self.price + self._commission(), self.settings.settlement_days
        for days in dict.fromkeys((MODIFIERS[self.text.modifier], regular)):
            if days is None:
                continue
            settles = add_business_days(self.calendar, self.traded, days)
            settles = max(settles, self.bond.first_settlement_date or settles)
            ours = pricing.yield_to_worst(self.bond, settles, price)
            if ours is None or abs(ours - self.yield_) <= self.settings.yield_tolerance:
                return True
            # Where a call on notice is the worst case, the yield depends on a period that we lack.
            noticed = pricing.with_call_on_notice(self.bond, self.traded, settles)
            if pricing.yield_to_worst(noticed, settles, price) != ours:
                return True
        return False

    def _commission(self) -> Decimal:
        """Section 3.1: subtract it on a buy report, and add it on a sell report."""
        text = self.text
        own, other = text.seller_commission, text.buyer_commission
        if text.side == "B":
            own, other = other, own
        points = values.COMMISSION.read(own) or Decimal(0)
        if text.cpid == CUSTOMER:  # a customer charges none, so either field is the firm's
            points += values.COMMISSION.read(other) or 0
        return -points if text.side == "B" else points
