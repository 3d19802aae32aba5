"""What RTRS makes of a side and its partner: the checks across them, and the one public trade.

Every change to an inter-dealer side's terms or match ends here, so the feed cannot miss one.
"""

from decimal import Decimal

from msgspec.structs import replace

from gateway.core import pricing
from gateway.core.effects import SideStored, TradeStored
from gateway.core.records import Side, SideKind, Status, Terms, Trade
from gateway.core.rtrs import dissemination
from gateway.core.rtrs.codes import worst_first
from gateway.core.rtrs.conditions import read_condition
from gateway.core.rtrs.replies import status_of
from gateway.core.rttm.case import as_matched, by_match_number, by_tid, partner_of, xref_scope
from gateway.core.rttm.matching import updated
from gateway.core.rttm.post import Post
from gateway.core.rttm.rules import BOTH_SIDES, own_codes
from gateway.core.rttm.terms import UNILATERAL
from gateway.core.state import State
from gateway.core.turn import Turn
from protocol.feed import TradeType

_TARGETS = (SideKind.SYNDICATE_TARGET, SideKind.QSR_TARGET)


def conclude(post: Post, side: Side, partner: Side | None) -> Side:
    """Store the two, publish any difference, and return `side` with all its codes.

    The sender of a report is left for the caller to answer. Any other hears of new codes here.
    """
    turn = post.turn
    sides = [side, partner] if partner else [side]
    reported = all(one.terms.street.reported and not one.cancelled for one in sides)
    more: set[str] = set()
    if side.terms.street.reversal and all(
        one.terms.street.reported and not one.cancelled for one in _binding(sides)
    ):
        sides, identified = _reverse(turn, sides)
        more = set() if identified else {"Q06A"}

    judged = []
    for one, other in zip(sides, reversed(sides), strict=True):
        codes = set(own_codes(one.codes))
        if partner and reported:
            codes |= {code for code, broken in BOTH_SIDES.items() if broken(one.terms, other.terms)}
        if one.terms.street.reported and "U06B" not in codes:
            codes |= more
        worst = worst_first(codes)
        now = replace(one, codes=worst, status=status_of(worst))
        turn.emit(SideStored(now))
        if now.codes != one.codes and one.id != post.own_id and not one.cancelled:
            post.tell_standing(now)
        judged.append(now)

    if side.trade_id is not None and not side.terms.street.reversal:
        # A target is optional, so a faulty one cannot hide what its submitter has reported.
        counted = [one for one in judged if one.kind not in _TARGETS or _stands(one)]
        if all(map(_stands, counted)):
            _publish(turn, _trade_of(turn.state, side.trade_id, counted))
        else:
            _withdraw(turn, side.trade_id)
    return judged[0]


def _binding(sides: list[Side]) -> list[Side]:
    """Leave out a matched target: it is optional, so it cannot block its submitter's reversal."""
    return [one for one in sides if one.kind not in _TARGETS] or sides


def _stands(side: Side) -> bool:
    reported = side.terms.street.reported and not side.cancelled
    return reported and side.status is not Status.UNSATISFACTORY


def _publish(turn: Turn, trade: Trade) -> None:
    turn.emit(TradeStored(trade))
    dissemination.publish(turn, trade, turn.state.published(trade.control_number))


def _withdraw(turn: Turn, control_number: int) -> None:
    if earlier := turn.state.trade(control_number):
        _publish(turn, replace(earlier, publishable=False))


def _reverse(turn: Turn, sides: list[Side]) -> tuple[list[Side], bool]:
    """Apply a reversal once it is matched. Also tell whether its sides name one standing trade."""
    if any(one.rttm.reverses for one in sides):
        return sides, True
    originals = [_original(turn.state, one) for one in _binding(sides)]
    original = originals[0]
    if original is None or any(not one or one.trade_id != original.trade_id for one in originals):
        return sides, False
    if sides[0].trade_id is None:
        return sides, True
    assert original.trade_id is not None
    for one in (original, partner_of(turn.state, original)):
        if one:
            turn.emit(SideStored(updated(replace(one, cancelled=True), key=None)))
    _withdraw(turn, original.trade_id)
    return [updated(one, reverses=original.trade_id) for one in sides], True


def _original(state: State, reversal: Side) -> Side | None:
    """Return a side of the trade that RCTL names, as an X-REF, match control number or TID."""
    terms, named = reversal.terms, reversal.terms.street.reversed_reference
    if named is None:
        return None
    parties = {terms.participant, terms.street.contra_participant}
    by_xref = state.side_by_xref(xref_scope(terms.participant), named)
    candidates = [by_xref]
    # An X-REF of digits must not pass for a like trade's TID once its own trade is reversed.
    if not by_xref or (by_xref.terms.cusip, by_xref.terms.par) != (terms.cusip, terms.par):
        candidates = [*by_match_number(state, named), by_tid(state, named)]
    for one in candidates:
        if (
            one
            and one.trade_id is not None
            and not (one.cancelled or one.terms.street.reversal)
            and {one.terms.participant, one.terms.street.contra_participant} == parties
            and (one.terms.cusip, one.terms.par) == (terms.cusip, terms.par)
            # A report that needs no match can reverse only a trade that it could have made alone.
            and (reversal.kind not in UNILATERAL or _made_alone_by(state, one, reversal))
        ):
            return one
    return None


def _made_alone_by(state: State, side: Side, reversal: Side) -> bool:
    return any(
        one and one.kind is reversal.kind and one.sender == reversal.sender
        for one in (side, partner_of(state, side))
    )


def _trade_of(state: State, control_number: int, sides: list[Side]) -> Trade:
    # The seller's side leads. A QSR purchase with no target has only the buyer's.
    lead, *rest = sorted(sides, key=lambda one: not one.terms.dealer_sells)
    terms = as_matched(lead, rest[0] if rest else None)
    assert terms.cusip and terms.traded and terms.par  # or RTTM would have refused it
    conditions = [read_condition(one.terms.special_condition) for one in sides]
    flat = any(condition.flat for condition in conditions)
    price = _price(state, terms, [one.terms for one in rest], flat)
    concession = terms.concession if price is None else None

    symbols = (terms.dealer, rest[0].terms.dealer if rest else terms.street.contra_dealer)
    dealers = [state.dealer(symbol or "") for symbol in symbols]
    seller, buyer = dealers if terms.dealer_sells else dealers[::-1]
    brokers_broker = None
    if seller and seller.brokers_broker:
        brokers_broker = "S"
    elif buyer and buyer.brokers_broker:
        brokers_broker = "P"
    return Trade(
        control_number=control_number,
        trade_type=TradeType.INTER_DEALER,
        cusip=terms.cusip,
        traded=terms.traded,
        settlement_date=terms.settlement_date,
        par=terms.par,
        price=None if price is None else dissemination.cut_price(price),
        reported_yield=terms.yield_ if price is None else None,
        concession_points=concession * 100 / terms.par if concession else None,
        flat=flat,
        weighted_price=any(one.terms.weighted_price for one in sides),
        list_or_takedown=any(condition.list_or_takedown for condition in conditions),
        ats=any(condition.ats for condition in conditions),
        brokers_broker=brokers_broker,
        publishable=not any(condition.away_from_market for condition in conditions),
    )


def _price(state: State, terms: Terms, others: list[Terms], flat: bool) -> Decimal | None:
    street = terms.street
    agreed = all(other.street.regulatory_price == street.regulatory_price for other in others)
    if street.regulatory_price and agreed:
        return street.regulatory_price
    if street.money is None:
        return terms.price
    assert terms.par and terms.settlement_date
    given = (one.street.accrued_interest for one in (terms, *others))
    accrued = next((amount for amount in given if amount is not None), None)
    if accrued is None and not flat and (security := state.security(terms.cusip or "")):
        accrued = pricing.accrued_interest(security, terms.settlement_date, terms.par)
    return (street.money - (accrued or 0)) * 100 / terms.par
