"""Tells the kinds of report apart (v3.0 section 1.6), and hands each to its rules."""

from gateway.core.records import JournalEntry, Outcome
from gateway.core.rtrs import customer
from gateway.core.rtrs.replies import Rejection, answer
from gateway.core.turn import Turn
from protocol.iso15022 import MT515

_FUNCTIONS = {"INST": "NEWM", "MDFC": "NEWM", "TDDK": "NEWM", "CANC": "CANC"}


def route(turn: Turn, entry: JournalEntry, report: MT515) -> tuple[Outcome, int | None]:
    """Decide a report. Return its outcome and the side that it concerns, or raise `Rejection`."""
    buyer, seller = report.party("BUYR"), report.party("SELL")
    if (
        buyer is None
        or seller is None
        or report.buy_sell not in ("BUYI", "SELL")
        or report.function is None
        or _FUNCTIONS.get(report.record_type or "") != report.function
    ):
        return _not_applied(turn, entry, report, "X93A")

    own, contra = (seller, buyer) if report.buy_sell == "SELL" else (buyer, seller)
    if own.participant == "CUST":  # which way the trade went is in doubt
        return _not_applied(turn, entry, report, "X93A")
    if contra.participant == "CUST":
        if report.record_type == "TDDK":
            return _not_applied(turn, entry, report, "X93A")
        if report.reversal:  # v3.0 section 2.3. Taken for a trade, it would publish a second one
            raise Rejection("F001", "A customer trade cannot be reversed: cancel it", report)
        if "02" not in report.destinations:
            raise Rejection("E204", "A customer trade must be sent to DEST02", report)
        return customer.decide(turn, entry, report, own)

    idro = "IDRO" in (own.participant, contra.participant)
    if not idro and report.receiver == "NSCCREGO" and report.record_type == "INST":
        return _not_applied(turn, entry, report, "X62F")
    raise Rejection("F001", "This gateway takes customer trades only", report)


def _not_applied(turn: Turn, entry: JournalEntry, report: MT515, code: str) -> tuple[Outcome, None]:
    answer(turn, entry, report, [code], "NSTA")
    return Outcome.NOT_APPLIED, None
