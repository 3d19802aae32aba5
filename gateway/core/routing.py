"""Tells the kinds of report apart (v3.0 section 1.6), and hands each to its rules."""

from gateway.core.context import DecisionContext
from gateway.core.parties import own_and_contra
from gateway.core.records import JournalEntry, Outcome, SideKind
from gateway.core.rtrs import customer
from gateway.core.rtrs.replies import Rejection, answer
from gateway.core.rtrs.terms import read_idro_terms, read_terms
from gateway.core.rttm import handlers, regulatory
from protocol.iso15022 import MT515

_FUNCTIONS = {"INST": "NEWM", "MDFC": "NEWM", "TDDK": "NEWM", "CANC": "CANC"}
_NOT_PARTICIPANTS: dict[str | None, str] = {"CUST": "A customer trade", "IDRO": "An IDRO"}


def route(
    context: DecisionContext, entry: JournalEntry, report: MT515
) -> tuple[Outcome, int | None]:
    """Decide a report. Return its outcome and the side that it concerns, or raise `Rejection`."""
    own, contra = own_and_contra(report)
    if (
        own is None
        or contra is None
        or report.buy_sell not in ("BUYI", "SELL")
        or report.function is None
        or _FUNCTIONS.get(report.record_type or "") != report.function
        or own.participant in _NOT_PARTICIPANTS  # which way the trade went is in doubt
        or (contra.participant in _NOT_PARTICIPANTS and report.record_type == "TDDK")
    ):
        return _not_applied(context, entry, report, "X93A")
    if contra.participant in _NOT_PARTICIPANTS:
        name = _NOT_PARTICIPANTS[contra.participant]
        if report.reversal:  # v3.0 section 2.3. Taken for a trade, it would publish a second one
            raise Rejection("F001", f"{name} cannot be reversed: cancel it", report)
        if "02" not in report.destinations:
            raise Rejection("E204", f"{name} must be sent to DEST02", report)
        if contra.participant == "IDRO":
            terms = read_idro_terms(report, own, contra, entry.account)
            return customer.decide(context, entry, report, terms, SideKind.IDRO)
        terms = read_terms(report, own, entry.account)
        return customer.decide(context, entry, report, terms, SideKind.CUSTOMER)

    if report.receiver == "NSCCTRRS":
        return handlers.decide(context, entry, report, own, contra)
    if report.record_type in ("INST", "TDDK"):
        return _not_applied(context, entry, report, "X62F")
    return regulatory.decide(context, entry, report, own, contra)


def _not_applied(
    context: DecisionContext, entry: JournalEntry, report: MT515, code: str
) -> tuple[Outcome, None]:
    answer(context, entry, report, [code], "NSTA")
    return Outcome.NOT_APPLIED, None
