"""Decides who is owed e-mail feedback (v1.2.1 section 2.8 and Appendix A), and keeps the outbox.

It reads what an input has stored, so no rule needs to know of mail. Nothing here runs while mail is
off, and no text is written here.
"""

from collections import Counter as Tally

from msgspec.structs import replace

from gateway.core.context import DecisionContext
from gateway.core.effects import EmailFinished, EmailPrepared, NoticeDropped, NoticeQueued
from gateway.core.inputs import FinishEmail, PrepareEmail
from gateway.core.mail import Notice, NoticeKind, outboxes_of
from gateway.core.parties import own_and_contra
from gateway.core.records import JournalEntry, Outcome, Side, Stage
from gateway.core.rtrs.validation import acts_for
from gateway.core.state import Counter
from protocol.iso15022 import MT515

_NOTICE_KINDS = {
    "INST": NoticeKind.REPORTED,
    "MDFC": NoticeKind.MODIFIED,
    "CANC": NoticeKind.CANCELLED,
}


def after_report(
    context: DecisionContext,
    entry: JournalEntry,
    report: MT515,
    outcome: Outcome,
    side_id: int | None,
) -> None:
    """Tell the dealer of its report, and other dealers what the report did to their sides."""
    sides = context.stored_sides()
    own = None
    if report.record_type != "TDDK":  # a DK's side is the other party's
        side = None if side_id is None else sides.pop(side_id, None) or context.state.side(side_id)
        own = _of_report(context, entry, report, outcome, side)
    _queue(context, [own, *(_of_change(context, side) for side in sides.values())])


def after_step(context: DecisionContext) -> None:
    _queue(context, [_of_change(context, side) for side in context.stored_sides().values()])


def prepare(context: DecisionContext, given: PrepareEmail) -> None:
    state, email = context.state, given.letter
    if state.prepared_email(email.dealer) is None:
        context.emit(EmailPrepared(replace(email, missed=state.notices_missed(email.dealer))))


def finish(context: DecisionContext, given: FinishEmail) -> None:
    email = context.state.prepared_email(given.dealer)
    if email and email.message_id == given.message_id:
        context.emit(EmailFinished(email))


def _is_owed(context: DecisionContext, symbol: str, account: str) -> bool:
    """An unauthorized account's report may be another dealer's trade under a mistyped symbol."""
    dealer = context.state.dealer(symbol)
    if dealer is None or dealer.email is None:
        return False
    if context.is_dealer(account):  # it reports for another only in an IDRO
        return account == symbol or account in dealer.submitters
    return acts_for(account, dealer)


def _effecting_dealer(report: MT515) -> str | None:
    own, contra = own_and_contra(report)
    if own is None or contra is None or report.buy_sell not in ("BUYI", "SELL"):
        return None
    return contra.dealer if contra.participant == "IDRO" else own.dealer


def _of_report(
    context: DecisionContext,
    entry: JournalEntry,
    report: MT515,
    outcome: Outcome,
    side: Side | None,
) -> Notice | None:
    symbol = (side.terms.dealer if side else _effecting_dealer(report)) or ""
    if not _is_owed(context, symbol, entry.account) or (side and not side.terms.street.reported):
        return None
    applied = outcome is Outcome.APPLIED
    occasion = _NOTICE_KINDS[report.record_type or ""] if applied else NoticeKind.NOT_APPLIED
    codes = context.answered_codes
    if codes is None:  # RTRS sends no MT509 where RTTM has answered and it finds no fault
        codes = side.codes if side and not side.cancelled else ()
    return Notice(
        id=0,
        dealer=symbol,
        at=context.at,
        occasion=occasion,
        codes=tuple(codes),
        side=side,
        account=entry.account,
        reference=report.reference,
        xref=None if side else report.xref,
        cusip=None if side else report.cusip,
    )


def _of_change(context: DecisionContext, side: Side) -> Notice | None:
    symbol = side.terms.dealer or ""
    if not _is_owed(context, symbol, side.account) or not side.terms.street.reported:
        return None
    before = context.state.side(side.id) if side.comparison else None
    occasion = _change(before, side) if before and not before.cancelled else None
    if occasion is None:
        return None
    codes = () if side.cancelled else side.codes
    return Notice(id=0, dealer=symbol, at=context.at, occasion=occasion, codes=codes, side=side)


def _change(before: Side, side: Side) -> NoticeKind | None:
    if side.rttm.stage is Stage.PURGED and before.rttm.stage is not Stage.PURGED:
        return NoticeKind.PURGED
    if side.cancelled:
        return NoticeKind.REVERSED
    if side.trade_id != before.trade_id:
        return NoticeKind.MATCHED
    if side.rttm.dk_reason and side.rttm.dk_reason != before.rttm.dk_reason:
        return NoticeKind.DKED
    return NoticeKind.REVIEWED if side.codes != before.codes else None


def _queue(context: DecisionContext, notices: list[Notice | None]) -> None:
    added: Tally[str] = Tally()
    for notice in filter(None, notices):
        dealer = context.state.dealer(notice.dealer)
        assert dealer is not None
        for outbox, address in outboxes_of(dealer).items():
            added[outbox] += 1
            waiting = context.state.notices_waiting(outbox) + added[outbox]
            if waiting > context.policy.outbox_notices:
                context.emit(NoticeDropped(outbox))
            else:
                number = context.advance(Counter.MAIL)
                copy = replace(notice, id=number, dealer=outbox, address=address)
                context.emit(NoticeQueued(copy))
