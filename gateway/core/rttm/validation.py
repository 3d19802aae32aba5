"""An inter-dealer report, with the side that it means and all that RTRS needs to judge it."""

from datetime import datetime
from decimal import Decimal

from msgspec.structs import replace

from gateway.core import pricing
from gateway.core.policy import Policy
from gateway.core.records import Side, SideKind, Stage, Terms
from gateway.core.reference import CouponKind, Security
from gateway.core.rtrs.conditions import DAY_ENDS, read_condition
from gateway.core.rtrs.terms import reference
from gateway.core.rtrs.validation import ValidationContext
from gateway.core.rttm.keys import purged_key
from gateway.core.rttm.terms import TARGETS, UNILATERAL, match_data
from gateway.core.state import State
from protocol.business_days import CLOSE_TIME


def xref_scope(participant: str | None) -> str:
    """An inter-dealer X-REF is unique for its participant (v3.0 section 4.3.2)."""
    return f"participant {participant}"


def by_tid(state: State, text: str) -> Side | None:
    return state.side_by_tid(int(text)) if text.isdigit() and len(text) <= 10 else None


def partner_of(state: State, side: Side) -> Side | None:
    return None if side.rttm.partner_id is None else state.side(side.rttm.partner_id)


def with_partner(state: State, side: Side) -> list[Side]:
    return [one for one in (side, partner_of(state, side)) if one]


def by_match_number(state: State, text: str) -> list[Side]:
    first = by_tid(state, text)
    if first is None or first.rttm.match_number != first.rttm.tid:
        return []
    return with_partner(state, first)


def as_matched(side: Side, partner: Side | None) -> Terms:
    """Return a side's terms with the money, accrued interest and trade date of its match.

    Those of a QSR trade or takedown prevail. Otherwise the seller's money and the earlier date do.
    """
    terms = side.terms
    if partner is None or side.kind in UNILATERAL:
        return terms
    assert terms.traded and partner.terms.traded
    day, leading = partner.terms.traded.date(), partner.terms.street
    if partner.kind not in UNILATERAL:
        day = min(day, terms.traded.date())
        leading = terms.street if terms.dealer_sells else leading
    street = replace(terms.street, money=leading.money, accrued_interest=leading.accrued_interest)
    traded = datetime.combine(day, terms.traded.time())
    return replace(terms, traded=traded, street=street)


def extended(
    due: datetime, terms: Terms, purged: Side | None, security: Security | None, policy: Policy
) -> datetime:
    """Add the deadlines that only an inter-dealer trade can have (v3.0 section 4.3.2).

    `purged` is the side that it resubmits, if it says that it does.
    """
    later = resubmit_by(purged, policy) if purged else None
    variable = security is not None and security.kind is CouponKind.VARIABLE
    if variable and read_condition(terms.special_condition).ineligible and terms.settlement_date:
        # It is due on the day of the rate reset. We know only that this is by settlement.
        later = datetime.combine(terms.settlement_date, CLOSE_TIME)
    return max(due, later) if later else due


def resubmit_by(side: Side, policy: Policy) -> datetime | None:
    """The end of the next RTRS Business Day, which is earlier than an "end of day" deadline."""
    day = side.rttm.purged_on
    return datetime.combine(policy.calendar.add(day, 1), DAY_ENDS) if day else None


class SideContext(ValidationContext):
    def _by_xref(self, xref: str | None) -> Side | None:
        if xref is None:
            return None
        return self.state.side_by_xref(xref_scope(self.terms.participant), xref)

    def _if_own(self, side: Side | None) -> Side | None:
        if side and side.sender == self.report.sender and self.may_change(side):
            return side
        return None

    def _choose(self, by_xref: Side | None, xref: str | None) -> Side | None:
        """A TID leads, and then a match control number. They must not disagree."""
        tid, number = reference(self.report.tid), reference(self.report.match_number)
        if tid is not None:
            side = self._if_own(by_tid(self.state, tid))
            if side and number and number.lstrip("0") != str(side.rttm.match_number):
                self.unidentifiable = True
            return side
        if number is not None:
            own = [one for one in by_match_number(self.state, number) if self._if_own(one)]
            # One participant can clear for both dealers.
            own.sort(key=lambda one: one.terms.dealer_sells != self.terms.dealer_sells)
            return own[0] if own else None
        # Two sides share the X-REF, and RTRS holds both.
        shared = by_xref and "U01G" in by_xref.codes and "01" not in self.report.destinations
        self.unidentifiable = bool(shared) or xref is None
        return by_xref

    def restate(self) -> None:
        """Fill in a Modify's X-REF, and undo what the match itself changed in the side.

        A participant may send back its own figures, or those that RTTM advised it of.
        """
        stored, terms = self.stored, self.terms
        assert stored and stored.terms.traded
        matched = as_matched(stored, partner_of(self.state, stored))
        is_target = stored.rttm.partner_id and stored.kind in TARGETS.values()
        if is_target and self.kind is SideKind.BILATERAL:
            self.kind = stored.kind
        street, traded = terms.street, terms.traded
        if street.money == matched.street.money:
            street = replace(street, money=stored.terms.street.money)
        if street.accrued_interest == matched.street.accrued_interest:
            street = replace(street, accrued_interest=stored.terms.street.accrued_interest)
        if traded and matched.traded and traded.date() == matched.traded.date():
            traded = datetime.combine(stored.terms.traded.date(), traded.time())
        self.terms = replace(
            terms, xref=terms.xref or stored.terms.xref, traded=traded, street=street
        )
        if street.reported and not stored.terms.street.reported:
            self.first_received = self.received  # RTRS hears of it only now

    def changes_match_data(self) -> bool:
        stored = self.stored
        return stored is not None and (
            match_data(self.kind, self.terms) != match_data(stored.kind, stored.terms)
        )

    def xref_is_in_rttm(self) -> bool:
        holder = self.xref_holder
        is_new = self.is_instruct or self.changes("xref")
        return bool(is_new and holder and not holder.cancelled and holder.rttm.in_rttm)

    def xref_is_taken(self) -> bool:
        if self.stored and not self.changes("xref"):
            return "U01G" in self.stored.codes
        holder = self.xref_holder
        return bool(holder and holder.rttm.stage is not Stage.PURGED and super().xref_is_taken())

    def purged_original(self) -> Side | None:
        key = purged_key(self.kind, self.terms)
        return self.state.newest_with_key(key, self.terms.street.money or Decimal(0))

    def is_late(self) -> bool:
        """A reversal bears the date of the trade that it undoes, and has no deadline of its own."""
        return not self.terms.street.reversal and super().is_late()

    def due(self, traded: datetime) -> datetime:
        original = self.purged_original() if self.condition.resubmitted else None
        return extended(super().due(traded), self.terms, original, self.security, self.policy)

    def pays_interest(self) -> bool:
        return self.security is None or self.security.kind is not CouponKind.ZERO

    def accrued_interest_is_wrong(self) -> bool:
        terms, given = self.terms, self.terms.street.accrued_interest
        if given is None or not (self.security and terms.settlement_date and terms.par):
            return False
        due = pricing.accrued_interest(self.security, terms.settlement_date, terms.par)
        return due is not None and abs(due - given) > self.limits.accrued_interest_tolerance

    def prices(self) -> list[Decimal | None]:
        """Return each dollar price that the report gives or implies."""
        street, par = self.terms.street, self.terms.par
        implied = None
        if street.money and par:
            implied = (street.money - (street.accrued_interest or 0)) * 100 / par
        return [self.terms.price, street.regulatory_price, implied]
