"""What the dealers' pages read. Each runs in a worker, and keeps to the account's scope."""

from dataclasses import replace
from datetime import date
from sqlite3 import Connection
from typing import NamedTuple

from gateway.core.records import Outcome, Side, SideKind, Stage
from gateway.core.reference import Account, Role
from gateway.core.rtrs.validation import clearing_broker
from gateway.core.rttm.terms import UNILATERAL
from gateway.reporting import outcomes
from gateway.reporting.reports import Report
from gateway.store import audit
from gateway.store.queries.sides import (
    PAGE_SIDES,
    find_alleged,
    scope_of,
)
from gateway.store.state import LAST_ID, read_side
from gateway.web.portal.dealers.advice import on_screen
from gateway.web.portal.dealers.messages import mirrored


class Receipt(NamedTuple):
    """A journal entry, and what its sender was told."""

    entry: audit.AuditEntry
    status: outcomes.Status
    findings: tuple[outcomes.Finding, ...]

    @property
    def answer(self) -> str:
        """A DK or a Cancel has no status of its own."""
        is_taken = self.status not in (outcomes.Status.REFUSED, outcomes.Status.PENDED)
        return "accepted" if is_taken and self.entry.record in ("dk", "cancel") else self.status


class SentSearch(NamedTuple):
    account: str
    unapplied: bool


def own_side(store: Connection, account: Account, side_id: int) -> Side | None:
    side = read_side(store, side_id)
    return side if side and scope_of(store, account).covers(side) else None


def alleged_side(store: Connection, account: Account, side_id: int) -> Side | None:
    side = read_side(store, side_id)
    if side is None or side.comparison is None or side.cancelled:
        return None
    named = (
        account.role is Role.PARTICIPANT and side.terms.street.contra_participant == account.name
    )
    return side if named and side.rttm.stage is Stage.UNMATCHED else None


def changes_allowed(account: Account, side: Side, today: date) -> set[str]:
    """Return the forms that an account may open on a side in its scope: v3.0 section 1.3.3."""
    is_dealers_idro = side.kind is SideKind.IDRO and account.role is Role.DEALER
    if side.cancelled or (is_dealers_idro and account.name != clearing_broker(side)):
        return set()
    if side.comparison is None:
        return {"correct", "cancel"}
    rttm, reported = side.rttm, side.terms.street.reported
    if account.role is not Role.PARTICIPANT:
        return {"correct"} if reported else set()
    if account.name != side.sender or not (reported or rttm.in_rttm):
        return set()
    unmatched = rttm.stage is Stage.UNMATCHED
    alone = side.kind in UNILATERAL and rttm.partner_id is None and rttm.reverses is None
    allowed = {
        "correct": True,
        "terms": unmatched and rttm.submitted_on == today,
        "cancel": unmatched or not rttm.in_rttm or (alone and rttm.stage is Stage.MATCHED),
        "reverse": side.trade_id is not None and not side.terms.street.reversal,
    }
    return {name for name, is_allowed in allowed.items() if is_allowed}


def list_alleged(
    store: Connection, account: Account, before: int | None
) -> tuple[list[tuple[Side, str | None]], int | None]:
    """Return for each the side that would match it, and the other party's X-REF."""
    sides, older = find_alleged(store, account.name, before)
    return [(mirrored(side), side.terms.xref) for side in sides], older


def list_sent(
    store: Connection, search: SentSearch, before: int | None, limit: int = PAGE_SIDES
) -> tuple[list[Receipt], int | None]:
    account, unapplied = search
    entries = audit.read_portal_reports(store, account, before or LAST_ID, limit + 1, unapplied)
    older = entries[limit - 1].journal.id if len(entries) > limit else None
    return [receipt_of(entry) for entry in entries[:limit]], older


def find_receipt(store: Connection, account: Account, reference: str) -> Receipt | None:
    entry = audit.read_portal_report(store, account.name, reference)
    return receipt_of(entry) if entry else None


def receipt_of(entry: audit.AuditEntry) -> Receipt:
    report = Report(entry.journal.payload, from_blotter=True)
    if entry.record == "dk":  # its side is the other party's
        entry = replace(entry, side=None, xref=report.shown_xref)
    if entry.journal.outcome is Outcome.PENDED:
        return Receipt(entry, outcomes.Status.PENDED, ())
    answers = [answer for reply in entry.replies if (answer := outcomes.read_answer(reply))]
    outcome = outcomes.judge(report, answers)
    return Receipt(entry, outcome.status, on_screen(outcome.findings))
