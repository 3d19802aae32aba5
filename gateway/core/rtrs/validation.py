"""A report with everything looked up that the rules need to judge it."""

from datetime import date, datetime
from decimal import Decimal

from gateway.base.instants import wall_time
from gateway.core import pricing
from gateway.core.context import DecisionContext
from gateway.core.records import Comparison, JournalEntry, Side, SideKind, Terms
from gateway.core.reference import Dealer
from gateway.core.rtrs.conditions import deadline, read_condition
from gateway.core.rtrs.dissemination import cut_price, is_when_issued, pricing_date, round_yield
from gateway.core.rtrs.replies import status_of
from gateway.core.rtrs.terms import reference
from gateway.core.state import Counter
from protocol.cusip import is_valid_cusip
from protocol.iso15022 import MT515

EARLIEST_TRADE_DATE = date(2002, 1, 2)

_ZERO = Decimal(0)


def xref_scope(dealer: str | None) -> str:
    """A customer trade's X-REF is unique for its effecting dealer (v3.0 section 4.3.2)."""
    return f"dealer {dealer}"


def unauthorized_scope(account: str, dealer: str | None) -> str:
    """Ours: a report that the dealer has not authorized takes none of the dealer's X-REFs."""
    return f"account {account} for {dealer}"


def is_unauthorized(side: Side) -> bool:
    """Tell whether only accounts that do not act for its dealer have vouched for a side."""
    return side.xref_scope != xref_scope(side.terms.dealer)


def clearing_broker(side: Side) -> str | None:
    """Return the symbol of the dealer whose report an IDRO is (v3.0 section 1.3.3)."""
    return side.terms.street.contra_dealer if side.kind is SideKind.IDRO else None


def _more_than_years(years: int, since: date, until: date) -> bool:
    return (until.year - years, until.month, until.day) > (since.year, since.month, since.day)


def _commission_points(terms: Terms) -> Decimal:
    """In the units of a dollar price."""
    return terms.commission * 100 / terms.par if terms.commission and terms.par else _ZERO


def net_price(terms: Terms) -> Decimal | None:
    """The customer pays the commission either way (v3.0 section 4.3.2)."""
    if terms.price is None:
        return None
    points = _commission_points(terms)
    return cut_price(terms.price + (points if terms.dealer_sells else -points))


class ValidationContext:
    def __init__(
        self,
        context: DecisionContext,
        entry: JournalEntry,
        report: MT515,
        terms: Terms,
        kind: SideKind = SideKind.CUSTOMER,
    ) -> None:
        self.context = context
        self.entry = entry
        self.kind = kind
        self.state = state = context.state
        self.policy = context.policy
        self.limits = context.policy.rules
        self.account = entry.account
        self.report = report
        self.terms = terms
        self.is_instruct = report.record_type == "INST"
        self.is_cancel = report.record_type == "CANC"
        self.received = (
            context.now if entry.received_at == context.at else wall_time(entry.received_at)
        )
        self.condition = read_condition(terms.special_condition)
        self.dealer = state.dealer(terms.dealer) if terms.dealer else None
        self._is_dealer = context.is_dealer(self.account)
        self.authorized = self._acts_for(self.dealer)
        self.cusip_is_valid = is_valid_cusip(terms.cusip or "")
        self.security = state.security(terms.cusip or "") if self.cusip_is_valid else None

        self.xref_holder = self._by_xref(terms.xref)
        self.unidentifiable = False
        self.stored: Side | None = None if self.is_instruct else self._find_stored()
        self.first_received = wall_time(self.stored.received_at) if self.stored else self.received
        self.commission_points = _commission_points(terms)
        self.net_price = net_price(terms)
        self.price_difference = self._price_difference()

    def new_side(
        self, scope: str, codes: tuple[str, ...], comparison: Comparison | None = None
    ) -> Side:
        """Return an Instruct's side. One that needs no comparison is a trade at once."""
        number = self.context.dated_number(Counter.CONTROL_NUMBER, self.received.date())
        return Side(
            id=number,
            kind=self.kind,
            trade_id=None if comparison else number,
            xref_scope=scope,
            account=self.account,
            sender=self.report.sender,
            received_at=self.entry.received_at,
            terms=self.terms,
            status=status_of(codes),
            codes=codes,
            comparison=comparison,
        )

    def _by_xref(self, xref: str | None) -> Side | None:
        if xref is None or self.terms.dealer is None:
            return None
        # The account's own report comes first, or withdrawing it could cancel the dealer's.
        own = self.state.side_by_xref(unauthorized_scope(self.account, self.terms.dealer), xref)
        if own and not own.cancelled:
            return own
        side = self.state.side_by_xref(xref_scope(self.terms.dealer), xref)
        return (side if self.authorized else self._if_own(side)) or own

    def scope(self) -> str:
        """Return the scope of the side's X-REF, once this report is applied."""
        if self.authorized:
            return xref_scope(self.terms.dealer)
        if self.stored:
            return self.stored.xref_scope
        return unauthorized_scope(self.account, self.terms.dealer)

    def _find_stored(self) -> Side | None:
        """Find the side that a Modify or Cancel means: by a number, or else by X-REF.

        Ours: beside a number, an X-REF that names no trade is a Modify's new one, and a Cancel
        ignores it.
        """
        previous = reference(self.report.previous_xref)
        by_previous = self._if_own(self._by_xref(previous))
        by_current = self._if_own(self.xref_holder)
        side = self._choose(by_previous if previous else by_current, previous or self.terms.xref)
        # A Modify's X-REF may be a new one. No other reference may name a different trade.
        for named in (by_previous, by_current if self.is_cancel else None):
            if side and named and named.terms.xref != side.terms.xref:
                self.unidentifiable = True
        return None if self.unidentifiable else side

    def _choose(self, by_xref: Side | None, xref: str | None) -> Side | None:
        if (number := reference(self.report.control_number)) is not None:
            return self._if_own(self.state.side(int(number))) if number.isdigit() else None
        self.unidentifiable = xref is None
        return by_xref

    def _if_own(self, side: Side | None) -> Side | None:
        """Control numbers are public, so another's trade must look like no trade at all."""
        return side if side and side.kind is self.kind and self.may_change(side) else None

    def may_change(self, side: Side) -> bool:
        if self._is_dealer and side.kind is SideKind.IDRO:
            return self.account == clearing_broker(side)
        # On a customer trade the header's sender may be any participant (v3.0 section 4.3.2).
        if self.account == side.account or (side.comparison and self.account == side.sender):
            return True
        return self._acts_for(self.state.dealer(side.terms.dealer or ""))

    def _acts_for(self, dealer: Dealer | None) -> bool:
        if dealer is None:
            return False
        if not self._is_dealer:
            return acts_for(self.account, dealer)
        if self.kind is SideKind.IDRO:  # for which it speaks as the clearing broker
            return self.account in dealer.submitters
        return self.account == dealer.symbol

    def changes(self, name: str) -> bool:
        """Tell whether a Modify or Cancel gives a term another value than the stored one."""
        stored = self.stored
        return stored is not None and getattr(self.terms, name) != getattr(stored.terms, name)

    def xref_is_taken(self) -> bool:
        return self._keeps_its_xref(self.xref_holder)

    def modifies_into_a_taken_xref(self) -> bool:
        """Look where the side will stand, which the account's own lookup may not have reached."""
        stored = self.stored
        if stored is None or not (xref := self.terms.xref or stored.terms.xref):
            return False
        moves = (self.scope(), xref) != (stored.xref_scope, stored.terms.xref)
        return moves and self._keeps_its_xref(self.state.side_by_xref(self.scope(), xref))

    def _keeps_its_xref(self, holder: Side | None) -> bool:
        return (
            holder is not None
            and not holder.cancelled
            and (self.is_instruct or (self.stored is not None and holder.id != self.stored.id))
            and not _more_than_years(3, wall_time(holder.received_at).date(), self.received.date())
        )

    def too_old_to_change(self) -> bool:
        if self.stored is None:
            return False
        traded = self.stored.terms.traded or self.first_received
        return _more_than_years(2, traded.date(), self.received.date())

    def dated_after_receipt(self) -> bool:
        traded, received = self.terms.traded, self.first_received
        return traded is not None and traded > received and traded.date() != received.date()

    def timed_after_receipt(self) -> bool:
        traded, received = self.terms.traded, self.first_received
        return traded is not None and traded > received and traded.date() == received.date()

    def changes_trade_date(self) -> bool:
        return self.stored is not None and _date(self.stored.terms.traded) != _date(
            self.terms.traded
        )

    def is_late(self) -> bool:
        if self.stored and "N913" in self.stored.codes:  # v3.0 section 2.9: never made timely
            return True
        traded = self.terms.traded
        if traded is None or traded > self.first_received or traded.date() < EARLIEST_TRADE_DATE:
            return False
        return self.first_received > self.due(traded)

    def due(self, traded: datetime) -> datetime:
        return deadline(traded, self.condition, self.policy)

    def is_when_issued(self) -> bool:
        traded = _date(self.terms.traded) or self.first_received.date()
        return is_when_issued(traded, self.terms.settlement_date, self.security)

    def after_first_day_of_trading(self) -> bool:
        cusip, traded = self.terms.cusip, self.terms.traded
        if cusip is None or traded is None:
            return False
        first = self.security.first_settlement_date if self.security else None
        own = self.stored.id if self.stored else None
        return bool(first and traded.date() > first) or self.state.traded_before(
            cusip, traded.date(), own
        )

    def submitter_is_known(self) -> bool:
        submitter, state = self.terms.submitter or "", self.state
        return bool(
            state.participants_of(submitter)
            or state.is_participant(submitter)
            or state.dealer(submitter)
        )

    def submitter_is_unauthorized(self) -> bool:
        """MEOR is only a claim, so the account that logged in must act for the dealer too."""
        dealer, submitter = self.dealer, self.terms.submitter
        if dealer is None:
            return False
        named = acts_for(submitter, dealer) or submitter == dealer.symbol
        return not (named and self.authorized) and self.submitter_is_known()

    def _price_difference(self) -> Decimal:
        """How far the price is from that of the yield reported with it: zero if they agree."""
        terms, security, price = self.terms, self.security, self.net_price
        if terms.narrative_yield is None or not (price and security and terms.traded):
            return _ZERO
        settles = pricing_date(terms.traded.date(), terms.settlement_date, security)
        if settles is None or self.condition.flat:
            return _ZERO
        security = pricing.with_call_on_notice(
            security, terms.traded.date(), settles, self.limits.call_notice_days
        )
        # Whichever of the two the trade was done on, the other is a rounded figure.
        if pricing.yield_to_worst(security, settles, price) == round_yield(terms.narrative_yield):
            return _ZERO
        calculated = pricing.price_to_worst(security, settles, terms.narrative_yield)
        return _ZERO if calculated is None else abs(calculated - price)


def acts_for(name: str | None, dealer: Dealer) -> bool:
    return name == dealer.participant or name in dealer.submitters


def _date(moment: datetime | None) -> date | None:
    return moment.date() if moment else None
