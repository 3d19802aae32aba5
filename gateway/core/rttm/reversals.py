"""Finds the trade that a reversal undoes (v3.0 sections 1.3.3 and 4.3.2, RCTL).

RTTM takes a reversal for a new trade, and only RCTL links the two. A slip there must not cancel
another trade, so the one that it names must also be the one that the reversal offsets.

`fresh` holds the sides of a trade that this input has matched, which the store does not show yet.
"""

from collections.abc import Sequence

from gateway.core.context import DecisionContext
from gateway.core.records import Side, Stage, Terms
from gateway.core.rttm.terms import UNILATERAL
from gateway.core.rttm.validation import as_matched, by_match_number, by_tid, partner_of
from gateway.core.state import State


def reversed_trade(
    context: DecisionContext, reversals: list[Side], fresh: Sequence[Side]
) -> list[Side]:
    """Return the sides of the one live trade that every reversal names, if there is one."""
    found = [_original(context, one, fresh) for one in reversals]
    if all(found) and len({sides[0].trade_id for sides in found}) == 1:
        return found[0]
    return []


def unmatched_originals(state: State, reversals: list[Side]) -> list[Side]:
    """Return the named sides that may yet match, and so give the reversal its trade."""
    named = {one.id: one for reversal in reversals for one in _named(state, reversal, ())}
    return [
        one
        for one in named.values()
        if one.rttm.stage is Stage.UNMATCHED and _is_like(one, reversals[0])
    ]


def _named(state: State, reversal: Side, fresh: Sequence[Side]) -> list[Side]:
    """Return the sides that RCTL can mean, as an X-REF, match control number or TID."""
    terms, named = reversal.terms, reversal.terms.street.reversed_reference
    if named is None:
        return []
    own = (one for one in fresh if (one.xref_scope, one.terms.xref) == (reversal.xref_scope, named))
    by_xref = next(own, None) or state.side_by_xref(reversal.xref_scope, named)
    # An X-REF of digits must not pass for a like trade's TID once its own trade is reversed.
    if by_xref and (by_xref.terms.cusip, by_xref.terms.par) == (terms.cusip, terms.par):
        return [by_xref]
    just_matched = [one for one in fresh if named.lstrip("0") == str(one.rttm.tid)]
    stored = (*by_match_number(state, named), by_tid(state, named))
    return just_matched or [one for one in stored if one]


def _original(context: DecisionContext, reversal: Side, fresh: Sequence[Side]) -> list[Side]:
    for one in _named(context.state, reversal, fresh):
        if one.trade_id is None or not _is_like(one, reversal):
            continue
        if one in fresh:
            partner = next((other for other in fresh if other.id != one.id), None)
        else:
            partner = partner_of(context.state, one)
        sides = [one, partner] if partner else [one]
        # A report that needs no match can reverse only a trade that it could have made alone.
        allowed = reversal.kind not in UNILATERAL or any(
            _is_submitters(context.state, side, reversal) for side in sides
        )
        if allowed and _offsets(context, reversal.terms, as_matched(one, partner)):
            return sides
    return []


def _is_like(side: Side, reversal: Side) -> bool:
    def outline(terms: Terms) -> tuple[object, ...]:
        return {terms.participant, terms.street.contra_participant}, terms.cusip, terms.par

    live = not (side.cancelled or side.terms.street.reversal)
    return live and outline(side.terms) == outline(reversal.terms)


def _offsets(context: DecisionContext, reversal: Terms, trade: Terms) -> bool:
    """A reversal may bear the trade's date or a later one: DTCC's samples show both."""
    assert reversal.traded and trade.traded
    if reversal.traded.date() < trade.traded.date():
        return False
    if trade.settlement_date not in (None, reversal.settlement_date):
        return False
    money, original_money = reversal.street.money, trade.street.money
    if money and original_money:
        return abs(money - original_money) <= context.policy.rttm.money_tolerance
    if not (money or original_money):
        return _basis(reversal) == _basis(trade)
    # A new issue is reversed with the final money that it lacked when it was reported.
    prices = [one.price or one.street.regulatory_price for one in (reversal, trade)]
    return prices[0] == prices[1] if all(prices) else original_money is None


def _basis(terms: Terms) -> tuple[object, ...]:
    return terms.price, terms.yield_, terms.concession or None


def _is_submitters(state: State, side: Side, reversal: Side) -> bool:
    """One participant's bureaus must not undo each other's trades."""
    dealer = state.dealer(side.terms.dealer or "")
    accounts = (side.account, side.sender, *(dealer.submitters if dealer else ()))
    same = side.kind is reversal.kind and side.sender == reversal.sender
    return same and reversal.account in accounts
