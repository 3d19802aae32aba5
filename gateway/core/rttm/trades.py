"""What RTRS makes of a side and its partner: the checks across them, and the one public trade.

Every change to an inter-dealer side's terms or match ends here, so the feed cannot miss one.
"""

from collections.abc import Sequence
from datetime import datetime
from decimal import Decimal

from msgspec.structs import replace

from gateway.core import pricing
from gateway.core.context import DecisionContext
from gateway.core.effects import SideStored
from gateway.core.records import Side, SideKind, Status, Terms, Trade
from gateway.core.rtrs import dissemination
from gateway.core.rtrs.codes import worst_first
from gateway.core.rtrs.conditions import read_condition
from gateway.core.rtrs.replies import status_of
from gateway.core.rttm.matching import updated
from gateway.core.rttm.replies import ReplyWriter
from gateway.core.rttm.reversals import reversed_trade, unmatched_originals
from gateway.core.rttm.rules import BOTH_SIDES, own_codes
from gateway.core.rttm.terms import TARGETS
from gateway.core.rttm.validation import with_partner
from protocol.feed import TradeType


def conclude(writer: ReplyWriter, side: Side, partner: Side | None) -> Side:
    """Store the two, publish any difference, and return `side` with all its codes.

    The sender of a report is left for the caller to answer. Any other hears of new codes here.
    """
    sides = [side, partner] if partner else [side]
    if side.terms.street.reversal:
        return _conclude_reversal(writer, sides, ())[0]
    if side.trade_id is None:
        return _judge(writer, sides)[0]

    waiting = sorted({number for one in sides for number in one.rttm.awaited_by})
    if waiting:
        sides = [updated(one, awaited_by=()) for one in sides]
    sides = _judge(writer, sides)
    # A trade whose reversal matched first never reaches the feed.
    if not any(_reverses_now(writer, number, sides) for number in waiting):
        _disseminate(writer.context, side.trade_id, sides)
    return sides[0]


def repriced(context: DecisionContext, trade: Trade) -> Trade:
    """Work a price out again if it came from final money less interest by the security's terms."""
    security, settles = context.state.security(trade.cusip), trade.settlement_date
    if trade.trade_type is not TradeType.INTER_DEALER or not (security and settles):
        return trade
    if pricing.accrued_interest(security, settles, trade.par) is None:
        return trade  # an import that leaves terms out takes nothing from a public trade
    side = context.state.side(trade.control_number)
    assert side is not None
    sides = with_partner(context.state, side)
    live = [one for one in _binding(sides) if _is_live(one)]
    if not live:
        return trade
    return replace(trade, price=_trade_of(context, trade.control_number, sides, live).price)


def _judge(writer: ReplyWriter, sides: list[Side], *more: str) -> list[Side]:
    """Store each side with its own codes, those of the pair, and `more`."""
    compared = len(sides) > 1 and all(map(_is_reported, sides))
    judged = []
    for one, other in zip(sides, reversed(sides), strict=True):
        codes = set(own_codes(one.codes))
        if compared:
            codes |= {code for code, broken in BOTH_SIDES.items() if broken(one.terms, other.terms)}
        if one.terms.street.reported and "U06B" not in codes:
            codes.update(more)
        worst = worst_first(codes)
        now = replace(one, codes=worst, status=status_of(worst))
        writer.context.emit(SideStored(now))
        if now.codes != one.codes and one.id != writer.own_id and not one.cancelled:
            writer.send_regulatory_status(now)
        judged.append(now)
    return judged


def _binding(sides: list[Side]) -> list[Side]:
    """Leave out a matched target. It is optional, so no fault in it holds a trade back."""
    return [one for one in sides if one.kind not in TARGETS.values()] or sides


def _is_reported(side: Side) -> bool:
    return side.terms.street.reported and not side.cancelled


def _is_live(side: Side) -> bool:
    return _is_reported(side) and status_of(side.codes) is not Status.UNSATISFACTORY


def _conclude_reversal(writer: ReplyWriter, sides: list[Side], fresh: Sequence[Side]) -> list[Side]:
    """Apply a reversal once it is matched, has no U code, and names one live trade."""
    context, binding = writer.context, _binding(sides)
    if any(one.rttm.reverses for one in sides) or not all(map(_is_reported, binding)):
        return _judge(writer, sides)
    is_matched = sides[0].trade_id is not None
    originals = reversed_trade(context, binding, fresh)
    if not originals:
        if is_matched and not fresh:
            for one in unmatched_originals(context.state, binding):
                waiting = tuple(sorted({*one.rttm.awaited_by, binding[0].id}))
                context.emit(SideStored(updated(one, awaited_by=waiting)))
        return _judge(writer, sides, "Q06A")
    if is_matched and all(map(_is_live, binding)):
        control_number = originals[0].trade_id
        assert control_number is not None
        for one in originals:
            context.emit(SideStored(updated(replace(one, cancelled=True), key=None)))
        dissemination.withdraw(context, control_number)
        sides = [updated(one, reverses=control_number) for one in sides]
    return _judge(writer, sides)


def _reverses_now(writer: ReplyWriter, reversal_id: int, trade: list[Side]) -> bool:
    state = writer.context.state
    reversal = state.side(reversal_id)
    assert reversal is not None
    sides = with_partner(state, reversal)
    return _conclude_reversal(writer, sides, trade)[0].rttm.reverses == trade[0].trade_id


def _disseminate(context: DecisionContext, control_number: int, sides: list[Side]) -> None:
    """It takes every binding side to publish a trade. Then one that stands keeps it public."""
    binding = _binding(sides)
    live = [one for one in binding if _is_live(one)]
    if live and len(live) < len(binding):
        earlier = context.state.trade(control_number)
        if not (earlier and earlier.publishable):
            return
    if live:
        dissemination.store(context, _trade_of(context, control_number, sides, live))
    else:
        dissemination.withdraw(context, control_number)


def _traded(sides: list[Side], live: list[Side]) -> datetime:
    """Return the earlier trade date with the seller's time, unless the par is one to mask.

    The mask and the files run from the published date, so there the earlier of two dates would let
    one dealer reveal a par that the other's report still hides.
    """
    days = [one.terms.traded.date() for one in sides if one.terms.traded]
    times = [one.terms.traded for one in live if one.terms.traded]
    if (sides[0].terms.par or 0) <= dissemination.MASK_ABOVE:
        return datetime.combine(min(days), times[0].time())
    on_the_day = (moment for moment in times if moment.date() == max(days))
    return next(on_the_day, datetime.combine(max(days), times[0].time()))


def _trade_of(
    context: DecisionContext, control_number: int, sides: list[Side], live: list[Side]
) -> Trade:
    # The seller's side leads, if it has a say.
    live = sorted(live, key=lambda one: not one.terms.dealer_sells)
    lead, *rest = live
    terms = lead.terms
    assert terms.cusip and terms.par  # or RTTM would have refused it
    # A syndicate target may correct its manager's regulatory data: v3.0 section 4.3.2, ITYP.
    members = [one for one in sides if one.kind is SideKind.SYNDICATE_TARGET and _is_live(one)]
    marking = [one.terms for one in (*live, *members)]
    conditions = [read_condition(one.special_condition) for one in marking]
    flat = any(condition.flat for condition in conditions)
    price = _price(context, terms, [one.terms for one in rest], flat)
    concession = terms.concession if price is None else None
    # Either dealer's word makes it a special price: facility notice, footnote 15.
    away = any(read_condition(one.terms.special_condition).away_from_market for one in sides)

    symbols = (terms.dealer, rest[0].terms.dealer if rest else terms.street.contra_dealer)
    dealers = [context.state.dealer(symbol or "") for symbol in symbols]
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
        traded=_traded(_binding(sides), live),
        settlement_date=terms.settlement_date,
        par=terms.par,
        price=None if price is None else dissemination.cut_price(price),
        reported_yield=terms.yield_ if price is None else None,
        concession_points=concession * 100 / terms.par if concession else None,
        flat=flat,
        weighted_price=any(one.weighted_price for one in marking),
        list_or_takedown=any(condition.list_or_takedown for condition in conditions),
        ats=any(condition.ats for condition in conditions),
        brokers_broker=brokers_broker,
        publishable=not away,
    )


def _price(
    context: DecisionContext, terms: Terms, others: list[Terms], flat: bool
) -> Decimal | None:
    street = terms.street
    agreed = all(other.street.regulatory_price == street.regulatory_price for other in others)
    if street.regulatory_price and agreed:
        return street.regulatory_price
    if street.money is None:
        return terms.price
    assert terms.par
    given = [one.street.accrued_interest for one in (terms, *others)]
    return (street.money - _accrued_interest(context, terms, given, flat)) * 100 / terms.par


def _accrued_interest(
    context: DecisionContext, terms: Terms, given: list[Decimal | None], flat: bool
) -> Decimal:
    """The seller's goes with its money, unless the security's terms show it to be wrong."""
    assert terms.par and terms.settlement_date
    if given[0] is not None and len(set(given)) == 1:
        return given[0]
    due = Decimal(0) if flat else None
    if not flat and (security := context.state.security(terms.cusip or "")):
        due = pricing.accrued_interest(security, terms.settlement_date, terms.par)
    if due is None:
        return next((amount for amount in given if amount is not None), Decimal(0))
    amounts = [due if amount is None else amount for amount in given]
    if abs(amounts[0] - due) <= context.policy.rules.accrued_interest_tolerance:
        return amounts[0]
    return min(amounts, key=lambda amount: abs(amount - due))
