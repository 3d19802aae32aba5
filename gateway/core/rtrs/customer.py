"""Applies an Instruct, Modify or Cancel of a customer trade or an IDRO, and answers it."""

from msgspec.structs import replace

from gateway.core.context import DecisionContext
from gateway.core.effects import SideStored
from gateway.core.records import JournalEntry, Outcome, SideKind, Status, Terms, Trade
from gateway.core.rtrs import dissemination
from gateway.core.rtrs.replies import answer, kept_status, status_of
from gateway.core.rtrs.rules import review
from gateway.core.rtrs.validation import ValidationContext, is_unauthorized
from protocol.feed import TradeType
from protocol.iso15022 import MT515

_PRICE_TOLERANCE = 1  # dollar: subscription specification, Appendix A, field 26


def decide(
    context: DecisionContext, entry: JournalEntry, report: MT515, terms: Terms, kind: SideKind
) -> tuple[Outcome, int | None]:
    case = ValidationContext(context, entry, report, terms, kind)
    codes = review(case)
    stored = case.stored
    if codes and codes[0].startswith("X"):
        # RTRS treats the report as never made, so it was not late either.
        codes = tuple(code for code in codes if code != "N913")
        answer(context, entry, report, codes, kept_status(stored), stored)
        return Outcome.NOT_APPLIED, stored.id if stored else None

    status = status_of(codes)
    if stored is None:
        side = case.new_side(case.scope(), codes)
    elif case.is_cancel:
        side = replace(stored, cancelled=True, status=status)
    else:
        terms = replace(case.terms, xref=case.terms.xref or stored.terms.xref)
        side = replace(stored, terms=terms, status=status, codes=codes)
        if case.authorized and is_unauthorized(stored):  # its first sender loses its say
            side = replace(
                side, xref_scope=case.scope(), account=entry.account, sender=report.sender
            )

    renamed = stored.terms.xref if stored and stored.terms.xref != side.terms.xref else None
    if side == stored:
        answer(context, entry, report, (*codes, "S90A"), status, side)
        return Outcome.NOT_APPLIED, side.id
    context.emit(SideStored(side))
    if kind is SideKind.CUSTOMER:  # an IDRO is never disseminated
        if not side.cancelled and side.status is not Status.UNSATISFACTORY:
            dissemination.store(context, _trade_of(case, side.id))
        elif stored:
            dissemination.withdraw(context, side.id)
    # Appendix A, C-5: whoever sent the trade hears of a change that was made on the web.
    answer(context, entry, report, codes, status, side, renamed, tell_submitter=bool(entry.form))
    return Outcome.APPLIED, side.id


def _trade_of(case: ValidationContext, control_number: int) -> Trade:
    terms, condition = case.terms, case.condition
    assert terms.cusip and terms.traded and terms.par  # or it would be unsatisfactory
    reported_yield = terms.narrative_yield if terms.yield_ is None else terms.yield_
    return Trade(
        control_number=control_number,
        trade_type=TradeType.SALE if terms.dealer_sells else TradeType.PURCHASE,
        cusip=terms.cusip,
        traded=terms.traded,
        settlement_date=terms.settlement_date,
        par=terms.par,
        price=case.net_price,
        reported_yield=reported_yield if terms.price is None else None,
        flat=condition.flat,
        weighted_price=terms.weighted_price,
        list_or_takedown=condition.list_or_takedown,
        price_unverified=case.price_difference > 0,
        ntbc=condition.ntbc,
        publishable=not condition.away_from_market and case.price_difference <= _PRICE_TOLERANCE,
    )
