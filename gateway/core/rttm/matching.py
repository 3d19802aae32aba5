"""Finds a side's match, and tells both participants."""

from datetime import date
from decimal import Decimal

from msgspec.structs import replace

from gateway.core.records import Side, SideKind, Stage
from gateway.core.rttm.case import as_matched
from gateway.core.rttm.keys import wanted_key
from gateway.core.rttm.post import Post

_MATCHED = "MTCH//MACH"


def updated(side: Side, **changes: object) -> Side:
    """Return the side with changes to what RTTM knows of it."""
    return replace(side, comparison=replace(side.rttm, **changes))


def offer(
    post: Post, side: Side, request: str, previous_xref: str | None = None
) -> tuple[Side, Side | None]:
    """Advise the contra party of an unmatched side, and match it if it can be.

    Return the side as it now stands, and its partner if it has one.
    """
    partner = _candidate(post, side, side.kind)
    if side.kind is SideKind.QSR and partner is None:
        side = _lock_in(post, side)
        post.advise_contra(side, "LCTA")
        return side, None
    post.advise_contra(side, "LCTA" if side.kind is SideKind.QSR else request, None, previous_xref)
    return (side, None) if partner is None else _match(post, side, partner)


def close_takedown(post: Post, side: Side) -> tuple[Side, Side | None]:
    """Match a takedown that no target has matched by the end of its day.

    A member that reported the purchase as a bilateral one has that side made the target.
    """
    if member := _candidate(post, side, SideKind.BILATERAL):
        return _match(post, side, member)
    side = _lock_in(post, side)
    post.advise_contra(side, "LCTA")
    post.advise_contra(side, "CADV", "MACH")
    return side, None


def _candidate(post: Post, side: Side, kind: SideKind) -> Side | None:
    """Return the oldest side that would match this one, were it of that kind."""
    turn = post.turn
    key, money = wanted_key(kind, side.terms), side.terms.street.money or Decimal(0)
    # A Modify can turn a side round, and it must not match its own last version.
    return turn.state.oldest_with_key(key, money, turn.policy.rttm.money_tolerance, side.id)


def _lock_in(post: Post, side: Side) -> Side:
    """Match a side that needs no other. It keeps its key, so that a target can still join it."""
    side = _matched(side, side.id, side.rttm.tid, post.turn.now.date())
    post.tell(side, _MATCHED)
    return side


def _match(post: Post, side: Side, partner: Side) -> tuple[Side, Side]:
    today = post.turn.now.date()
    # A target that joins a locked-in trade must not make a second trade.
    joins = partner.trade_id is not None
    trade_id, number = partner.trade_id or side.id, partner.rttm.tid
    side = updated(_matched(side, trade_id, number, today), key=None, partner_id=partner.id)
    if not joins:
        partner = _matched(partner, trade_id, number, today)
    partner = updated(partner, key=None, partner_id=side.id)

    pairs = [(side, partner)] if joins else [(partner, side), (side, partner)]
    for one, other in pairs:
        post.tell(one, _MATCHED, other)
    for one, other in pairs:
        if one.kind is not SideKind.QSR:  # a locked-in advice is no request
            post.advise_contra(one, "CADV", "MACH")
        advised = replace(one, kind=_kind(one, other), terms=as_matched(one, other))
        if advised != one:
            post.advise_owner(advised, "CMPM", "GSAC")
    return side, replace(partner, kind=_kind(partner, side))


def _kind(side: Side, partner: Side) -> SideKind:
    return SideKind.SYNDICATE_TARGET if partner.kind is SideKind.SYNDICATE else side.kind


def _matched(side: Side, trade_id: int, number: int, today: date) -> Side:
    return updated(
        replace(side, trade_id=trade_id),
        stage=Stage.MATCHED,
        match_number=number,
        due_on=today,
        dk_reason=None,
        awaits_simulation=False,
    )
