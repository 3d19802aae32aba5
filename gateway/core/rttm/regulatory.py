"""A Modify or Cancel of an inter-dealer side that is sent to RTRS alone (v3.0 section 1.4.4)."""

from msgspec.structs import replace

from gateway.core.context import DecisionContext
from gateway.core.records import JournalEntry, Outcome, SideKind, Status
from gateway.core.rtrs.replies import answer, kept_status
from gateway.core.rttm.matching import updated
from gateway.core.rttm.replies import ReplyWriter
from gateway.core.rttm.rules import REGULATORY_ONLY, changes_nothing, review
from gateway.core.rttm.terms import kind_of, read_inter_dealer_terms
from gateway.core.rttm.trades import conclude
from gateway.core.rttm.validation import SideContext, partner_of
from protocol.iso15022 import MT515, Party


def decide(
    context: DecisionContext, entry: JournalEntry, report: MT515, own: Party, contra: Party
) -> tuple[Outcome, int | None]:
    terms = read_inter_dealer_terms(report, own, contra, entry.account)
    # No inter-dealer side is a customer's, so indicators that name no kind are changed match data.
    case = SideContext(context, entry, report, terms, kind_of(report) or SideKind.CUSTOMER)
    stored = case.stored
    if stored:
        case.restate()
    if refusal := next((code for code, broken in REGULATORY_ONLY.items() if broken(case)), None):
        known = None if refusal == "X921" else stored
        answer(context, entry, report, [refusal], kept_status(known), known)
        return Outcome.NOT_APPLIED, known.id if known else None

    assert stored is not None
    writer = ReplyWriter(context, entry, report, stored.id)
    partner = partner_of(context.state, stored)
    if case.is_cancel:
        side = conclude(writer, updated(replace(stored, cancelled=True), key=None), partner)
        answer(context, entry, report, (), Status.SATISFACTORY, side)
    elif changes_nothing(case, review(case)):
        answer(context, entry, report, (*stored.codes, "S90A"), stored.status, stored)
        return Outcome.NOT_APPLIED, stored.id
    else:
        side = conclude(writer, replace(stored, terms=case.terms, codes=review(case)), partner)
        renamed = stored.terms.xref if case.changes("xref") else None
        answer(context, entry, report, side.codes, side.status, side, renamed)
    return Outcome.APPLIED, side.id
