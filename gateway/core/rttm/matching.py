"""Finds a side's match, and tells both participants."""

from datetime import date
from decimal import Decimal

from msgspec.structs import replace

from gateway.core.context import DecisionContext
from gateway.core.policy import Policy
from gateway.core.records import Side, SideKind, Stage, Terms
from gateway.core.rttm.keys import dked, wanted_key
from gateway.core.rttm.replies import ReplyWriter
from gateway.core.rttm.terms import TARGETS
from gateway.core.rttm.validation import as_matched

_MATCHED = "MTCH//MACH"


def updated(side: Side, **changes: object) -> Side:
    """Return the side with changes to what RTTM knows of it."""
    return replace(side, comparison=replace(side.rttm, **changes))


def would_match(policy: Policy, kind: SideKind, terms: Terms, other: Side) -> bool:
    wanted = wanted_key(kind, terms)
    apart = abs((terms.street.money or Decimal(0)) - (other.terms.street.money or 0))
    return (
        other.comparison is not None
        and other.rttm.key in (wanted, dked(wanted))
        and apart <= policy.rttm.money_tolerance
        and _dates_agree(policy, terms, other.terms)
    )


def offer(writer: ReplyWriter, side: Side, chosen: Side | None = None) -> tuple[Side, Side | None]:
    """Match an unmatched side if it can be. Return it as it now stands, and any partner.

    `chosen`, which must be one that it would match, goes before any older side.
    """
    if partner := chosen or _candidate(writer.context, side, side.kind):
        return _match(writer, side, partner)
    return _lock_in(writer, side) if side.kind is SideKind.QSR else side, None


def close_takedown(writer: ReplyWriter, side: Side) -> tuple[Side, Side | None]:
    """Match a takedown that no target has matched by the end of its day.

    A member that reported the purchase as a bilateral one has that side made the target.
    """
    if member := _candidate(writer.context, side, SideKind.BILATERAL):
        return _match(writer, side, member)
    return _lock_in(writer, side), None


def close_qsr_trade(writer: ReplyWriter, side: Side) -> tuple[Side, Side] | None:
    """At the end of its day, make the contra party's bilateral side the target, if it sent one."""
    is_open = side.kind is SideKind.QSR and side.rttm.key is not None
    contra = _candidate(writer.context, side, SideKind.BILATERAL) if is_open else None
    return _match(writer, contra, side) if contra else None


def _candidate(context: DecisionContext, side: Side, kind: SideKind) -> Side | None:
    """Return the oldest side that would match this one, were it of that kind.

    One that this side's participant has DKed comes after all others.
    """
    wanted, money = wanted_key(kind, side.terms), side.terms.street.money or Decimal(0)
    tolerance = context.policy.rttm.money_tolerance
    for key in (wanted, dked(wanted)):
        after = 0
        # A Modify can turn a side round, and it must not match its own last version.
        while found := context.state.oldest_with_key(key, money, tolerance, side.id, after):
            if _dates_agree(context.policy, side.terms, found.terms):
                return found
            after = found.id
    return None


def _dates_agree(policy: Policy, one: Terms, other: Terms) -> bool:
    assert one.traded and other.traded
    earlier, later = sorted((one.traded.date(), other.traded.date()))
    days = policy.rttm.trade_date_tolerance
    return earlier == later or later <= policy.calendar.add(earlier, days)


def _lock_in(writer: ReplyWriter, side: Side) -> Side:
    """Match a side that needs no other. It keeps its key, so that a target can still join it."""
    side = _matched(side, side.id, side.rttm.tid, writer.context.today)
    writer.advise_untargeted(side, "LCTA")
    writer.tell(side, _MATCHED)
    writer.advise_contra(side, "CADV", "MACH")
    return side


def _match(writer: ReplyWriter, side: Side, partner: Side) -> tuple[Side, Side]:
    today = writer.context.today
    for one in (partner, side):
        if one.rttm.dk_reason:  # by sending its own side, the contra party takes its DK back
            writer.advise_owner(one, "DCCX", "COAC")
            writer.advise_contra(one, "CMPR", "DCTD")
    # A target that joins a locked-in trade must not make a second trade.
    joins = partner.trade_id is not None
    trade_id = partner.trade_id or side.id
    number = partner.rttm.tid if joins else min(side.rttm.tid, partner.rttm.tid)
    side = updated(_matched(side, trade_id, number, today), key=None, partner_id=partner.id)
    if not joins:
        partner = _matched(partner, trade_id, number, today)
    partner = updated(partner, key=None, partner_id=side.id)

    pairs = [(side, partner)] if joins else [(partner, side), (side, partner)]
    for one, other in pairs:
        writer.tell(one, _MATCHED, other)
    for one, other in pairs:
        advised = replace(_targeting(one, other), terms=as_matched(one, other))
        if advised != one:
            writer.advise_owner(advised, "CMPM", "GSAC", contra=other)
    for one, _ in pairs:
        writer.advise_contra(one, "CADV", "MACH")
    return _targeting(side, partner), _targeting(partner, side)


def _targeting(side: Side, partner: Side) -> Side:
    return replace(side, kind=TARGETS[partner.kind]) if partner.kind in TARGETS else side


def _matched(side: Side, trade_id: int, number: int, today: date) -> Side:
    return updated(
        replace(side, trade_id=trade_id),
        stage=Stage.MATCHED,
        match_number=number,
        due_on=today,
        dk_reason=None,
        awaits_simulation=False,
    )
