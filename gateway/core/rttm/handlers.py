"""Applies an Instruct, Modify, Cancel or DK that is sent to RTTM, and answers it."""

from msgspec.structs import replace

from gateway.core.context import DecisionContext
from gateway.core.effects import SideStored
from gateway.core.records import Comparison, JournalEntry, Outcome, Side, Stage, Terms
from gateway.core.rtrs.portal import NO_LONGER_ALLEGED
from gateway.core.rtrs.replies import Rejection, answer
from gateway.core.rtrs.terms import reference
from gateway.core.rttm import day
from gateway.core.rttm.keys import dked, own_key
from gateway.core.rttm.matching import offer, updated, would_match
from gateway.core.rttm.replies import NOBODY, ReplyWriter, contra_accounts
from gateway.core.rttm.rules import changes_nothing, review
from gateway.core.rttm.terms import (
    UNILATERAL,
    check_trade_date,
    party_code,
    read_inter_dealer_terms,
    validate,
)
from gateway.core.rttm.trades import conclude
from gateway.core.rttm.validation import SideContext, partner_of, xref_scope
from gateway.core.state import Counter
from protocol.iso15022 import MT515, Party

# v1.2.1, Appendix B.4, less those for other clearing corporations' products.
_DK_REASONS = frozenset(
    f"E{number:03}"
    for number in (
        *(4, 5, 6, 7, 8, 9, 10, 11, 13, 14, 15, 17, 18, 100, 106, 107),
        *(201, 202, 203, 206, 207, 208, 209, 210, 211, 998, 999),
    )
)


def decide(
    context: DecisionContext, entry: JournalEntry, report: MT515, own: Party, contra: Party
) -> tuple[Outcome, int]:
    """Every `Rejection` is raised before anything is applied."""
    if entry.account != NOBODY:
        day.enrol(context, entry.account)
    writer = ReplyWriter(context, entry, report)
    try:
        if own.participant != report.sender:
            code = party_code(report.buy_sell == "SELL")
            raise Rejection(code, "The sender must be the participant on its own side", report)
        if report.record_type == "TDDK":
            return Outcome.APPLIED, _dk(writer, report, contra)
        terms = read_inter_dealer_terms(report, own, contra, entry.account)
        if report.record_type == "CANC":
            return Outcome.APPLIED, _cancel(writer, SideContext(context, entry, report, terms))
        case = SideContext(context, entry, report, terms, validate(context, report, terms))
        if case.is_instruct:
            return Outcome.APPLIED, _instruct(writer, case)
        return _modify(writer, case)
    except Rejection as rejection:
        rejection.by_rttm = True
        raise


def _instruct(writer: ReplyWriter, case: SideContext) -> int:
    context, entry, terms = case.context, case.entry, case.terms
    if terms.xref is None or case.xref_is_in_rttm():
        raise Rejection("E001", "The X-REF is missing, or is in use in RTTM", case.report)
    check_trade_date(context, case.report, terms)
    _check_approval(case)
    alleged = _alleged(case)
    comparison = Comparison(tid=context.advance(Counter.TID), submitted_on=context.today)
    side = case.new_side(xref_scope(terms.participant), review(case), comparison)
    writer.own_id = side.id
    writer.answer(side, "IPRC//PACK")
    side = _opened(context, side)
    writer.advise_contra(side, "CMPR")
    side = conclude(writer, *offer(writer, side, alleged))
    if side.codes and entry.account != NOBODY:  # RTRS is silent after a clean report
        answer(context, entry, case.report, side.codes, side.status, side)
    return side.id


def _alleged(case: SideContext) -> Side | None:
    """Ours: a side that answers an alleged one on the portal matches that one, or is refused."""
    form = case.entry.form
    if form is None or form.against is None:
        return None
    alleged = case.state.side(form.against)
    if alleged is None or not would_match(case.policy, case.kind, case.terms, alleged):
        raise Rejection("E030", NO_LONGER_ALLEGED, case.report)
    return alleged


def _check_approval(case: SideContext) -> None:
    """v3.0 section 2.3 takes locked-in and demand trades from approved submitters."""
    approved = case.policy.rttm.unilateral_submitters
    if case.kind in UNILATERAL and approved and case.report.sender not in approved:
        raise Rejection(
            "E013", "The sender is not approved for QSR trades or takedowns", case.report
        )


def _opened(context: DecisionContext, side: Side) -> Side:
    """Return the side, ready to be matched on its present terms."""
    advised = contra_accounts(context, side.terms)
    simulated = context.policy.rttm.simulated_contra != "ignore" and side.account != NOBODY
    return updated(
        side,
        key=own_key(side.kind, side.terms),
        due_on=day.unmatched_until(context, side),
        advised=advised,
        dk_reason=None,
        awaits_simulation=simulated and not advised,
    )


def _stored(case: SideContext) -> Side:
    side = case.stored
    if case.unidentifiable:
        raise Rejection("E001", "There is no reference, or they name two trades", case.report)
    if side is None or side.cancelled or not side.rttm.in_rttm:
        raise Rejection("E998", "RTTM holds no such trade", case.report)
    if case.changes("cusip"):
        raise Rejection("E004", "The CUSIP is not that of the trade", case.report)
    return side


def _modify(writer: ReplyWriter, case: SideContext) -> tuple[Outcome, int]:
    context, entry, report, stored = case.context, case.entry, case.report, _stored(case)
    case.restate()
    terms, rematch = case.terms, case.changes_match_data()
    if case.xref_is_in_rttm():
        raise Rejection("E001", "The new X-REF is in use in RTTM", report)
    if stored.terms.street.reported and not terms.street.reported:
        raise Rejection("E204", "RTRS holds this trade, so a Modify needs DEST02 too", report)
    if rematch and stored.rttm.stage is not Stage.UNMATCHED:
        raise Rejection("E030", "Match data cannot change after a match: reverse it", report)
    if rematch and stored.rttm.submitted_on != context.today:
        raise Rejection("E030", "Match data can change only on the day of submission", report)
    if rematch:
        check_trade_date(context, report, terms)
    if case.kind is not stored.kind:
        _check_approval(case)

    renamed = stored.terms.xref if case.changes("xref") else None
    side = replace(stored, kind=case.kind, terms=terms)
    writer.own_id = side.id
    writer.answer(side, "IPRC/GSCC/MODA", renamed)
    writer.answer(side, "IPRC/GSCC/MODP", renamed)
    codes = review(case)
    if changes_nothing(case, codes):
        if terms.street.reported:
            answer(context, entry, report, (*side.codes, "S90A"), side.status, side)
        return Outcome.NOT_APPLIED, side.id

    side = replace(side, codes=codes)
    if terms.street.reported and not stored.terms.street.reported:
        side = replace(side, received_at=entry.received_at)
    partner = partner_of(context.state, side)
    if rematch or stored.rttm.dk_reason:
        side = _opened(context, side)
        _request_again(writer, stored, side, renamed)
        side, partner = offer(writer, side)
    elif side.rttm.stage is Stage.UNMATCHED:
        if _beside_match_data(terms) != _beside_match_data(stored.terms):
            writer.advise_contra(side, "CRQM", "COAC", renamed)
    elif renamed:
        writer.advise_contra(side, "CMDA", "COAC", renamed)
    side = conclude(writer, side, partner)
    if side.codes or stored.codes:  # Appendix B.3: RTRS also affirms the cure of an error
        answer(context, entry, report, side.codes, side.status, side, renamed)
    return Outcome.APPLIED, side.id


def _request_again(writer: ReplyWriter, stored: Side, side: Side, renamed: str | None) -> None:
    if stored.rttm.dk_reason:
        writer.advise_owner(side, "DCCX", "DCTD")
        writer.advise_contra(side, "CMPR", "COAC")
    elif _addressee(side) != _addressee(stored):
        writer.withdraw_request(stored, "COAC")
        writer.advise_contra(side, "CMPR")
    else:
        writer.advise_contra(side, "CRQM", "COAC", renamed)


def _addressee(side: Side) -> tuple[object, ...]:
    return side.terms.street.contra_participant, side.rttm.advised


def _beside_match_data(terms: Terms) -> tuple[object, ...]:
    """Return what else a match request shows."""
    street = terms.street
    shown = street.regulatory_price, street.contra_capacity, street.contra_trader
    return terms.xref, terms.traded, *shown


def _cancel(writer: ReplyWriter, case: SideContext) -> int:
    side = _stored(case)
    rttm = side.rttm
    # v3.0 section 2.3: a trade that stands on one submitter's word can be cancelled by it.
    alone = side.kind in UNILATERAL and rttm.partner_id is None and rttm.reverses is None
    if not (rttm.stage is Stage.UNMATCHED or (alone and rttm.stage is Stage.MATCHED)):
        raise Rejection("E003", "A matched trade cannot be cancelled: reverse it", case.report)
    writer.own_id = side.id
    writer.answer(side, "CPRC//PACK")
    writer.answer(side, "CPRC//CAND")
    writer.withdraw_request(side, "COAC")
    side = updated(side, stage=Stage.CANCELLED, key=None, due_on=None, awaits_simulation=False)
    return conclude(writer, replace(side, cancelled=True), None).id


def _dk(writer: ReplyWriter, report: MT515, contra: Party) -> int:
    xref = reference(contra.xref)
    side = writer.context.state.side_by_xref(xref_scope(contra.participant), xref) if xref else None
    if (
        side is None
        or side.cancelled
        or not side.rttm.in_rttm
        or side.terms.street.contra_participant != report.sender
        or side.terms.cusip != report.cusip
    ):
        raise Rejection("E998", "No trade against the sender has this PROC and CUSIP", report)
    if side.rttm.stage is not Stage.UNMATCHED:
        raise Rejection("E030", "A matched trade cannot be DKed", report)
    if report.dk_reason not in _DK_REASONS:  # CMU115 requires one, though its sample 1p has none
        raise Rejection("E999", "DKRS must give one of the DK reason codes", report)
    writer.answer(side, "IPRC/GSCC/PADK")
    writer.withdraw_request(side, "DKTD")
    side = updated(
        side,
        dk_reason=report.dk_reason,
        key=dked(own_key(side.kind, side.terms)),
        due_on=writer.context.today,  # unless it matches or is modified, it goes at Close
        awaits_simulation=False,
    )
    writer.advise_owner(side, "NAFI", None)
    writer.answer(side, "IPRC/GSCC/DPPR")
    writer.context.emit(SideStored(side))
    return side.id
