"""What the dealers' pages read. Each runs in a worker, and keeps to the account's scope."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import date
from sqlite3 import Connection
from typing import NamedTuple

from gateway.core.parties import own_and_contra
from gateway.core.records import Outcome, Side, SideKind, Stage
from gateway.core.reference import Account, Role, Security
from gateway.core.rtrs.conditions import read_condition
from gateway.core.rtrs.terms import read_idro_terms, read_terms
from gateway.core.rtrs.validation import clearing_broker
from gateway.core.rttm.terms import TARGETS, UNILATERAL, read_inter_dealer_terms
from gateway.core.rttm.validation import partner_of
from gateway.reporting import outcomes
from gateway.reporting.reports import Report
from gateway.store import audit
from gateway.store.queries import public
from gateway.store.queries.sides import (
    PAGE_SIDES,
    SidePage,
    SideSearch,
    find_alleged,
    find_sides,
    scope_of,
)
from gateway.store.state import LAST_ID, StoredState, read_side
from gateway.web.portal.dealers.advice import on_screen
from gateway.web.portal.dealers.messages import mirrored
from gateway.web.portal.dealers.wording import describe
from protocol import feed
from protocol.iso15022 import MT515

_MATCHED = b"\n:25D::MTCH//MACH"


class Receipt(NamedTuple):
    """A journal entry, and what its sender was told."""

    entry: audit.AuditEntry
    status: outcomes.Status
    findings: tuple[outcomes.Finding, ...]


class Listing(NamedTuple):
    page: SidePage
    dealers: list[str]
    pended: int  # of the account's reports from the portal
    refused: int


@dataclass
class Event:
    receipt: Receipt
    changes: list[tuple[str, str, str]] = field(default_factory=list)  # label, before, after
    messages: list[str] = field(default_factory=list)


class Match(NamedTuple):
    matched_at: int


class Record(NamedTuple):
    side: Side
    security: Security | None
    is_public: bool | None  # None if it has never been on the feed
    on_feed: feed.Trade | None
    history: list[Event | Match]
    withheld: list[str]  # why an inter-dealer trade is not public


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


def list_trades(
    store: Connection,
    account: Account,
    search: SideSearch,
    sought: str,
    before: int | None,
    since: int,
) -> Listing:
    """`sought` is a CUSIP, control number, X-REF or TID. Refusals are counted from `since`."""
    scope, page = scope_of(store, account), SidePage([], None)
    for narrowed in _interpretations(search, sought):
        if (page := find_sides(store, scope, narrowed, before)).sides:
            break
    pended, refused = store.execute(
        "SELECT total(outcome = 'pended'), total(outcome IN ('rejected', 'not applied', 'failed'))"
        " FROM (SELECT * FROM journal WHERE account = ? AND form IS NOT NULL"
        " ORDER BY id DESC LIMIT 1000) WHERE received_at >= ?",
        (account.name, since),
    ).fetchone()
    return Listing(page, sorted(scope.dealers), int(pended), int(refused))


def _interpretations(search: SideSearch, sought: str) -> list[SideSearch]:
    if not sought:
        return [search]
    readings = [replace(search, xref=sought)]
    if len(sought) == 9:
        readings.insert(0, replace(search, cusip=sought.upper()))
    if re.fullmatch(r"[0-9]{16}", sought):
        readings.insert(0, replace(search, control_number=int(sought)))
    if re.fullmatch(r"[0-9]{1,10}", sought):
        readings.append(replace(search, tid=int(sought)))
    return readings


def list_alleged(
    store: Connection, account: Account, before: int | None
) -> tuple[list[tuple[Side, str | None]], int | None]:
    """Return for each the side that would match it, and the other party's X-REF."""
    sides, older = find_alleged(store, account.name, before)
    return [(mirrored(side), side.terms.xref) for side in sides], older


def list_sent(
    store: Connection, account: Account, before: int | None
) -> tuple[list[Receipt], int | None]:
    entries = audit.read_portal_reports(store, account.name, before or LAST_ID, PAGE_SIDES + 1)
    older = entries[PAGE_SIDES - 1].journal.id if len(entries) > PAGE_SIDES else None
    return [_receipt(entry) for entry in entries[:PAGE_SIDES]], older


def find_receipt(store: Connection, account: Account, reference: str) -> Receipt | None:
    entry = audit.read_portal_report(store, account.name, reference)
    return _receipt(entry) if entry else None


def _receipt(entry: audit.AuditEntry) -> Receipt:
    report = Report(entry.journal.payload, from_blotter=True)
    if entry.record == "dk":  # its side is the other party's
        entry = replace(entry, side=None, xref=report.shown_xref)
    if entry.journal.outcome is Outcome.PENDED:
        return Receipt(entry, outcomes.Status.PENDED, ())
    answers = [answer for reply in entry.replies if (answer := outcomes.read_answer(reply))]
    outcome = outcomes.judge(report, answers)
    return Receipt(entry, outcome.status, on_screen(outcome.findings))


def read_record(store: Connection, account: Account, side_id: int) -> Record | None:
    side = own_side(store, account, side_id)
    if side is None:
        return None
    state = StoredState(store)
    published = state.published(side.trade_id) if side.trade_id else None
    security = state.security(side.terms.cusip or "")
    is_public = published.visible if published else None
    on_feed = public.shown(store, side.trade_id) if side.trade_id else None
    withheld = [] if is_public or not side.comparison else list(_withheld(state, side))
    return Record(side, security, is_public, on_feed, list(_history(store, side)), withheld)


def _withheld(state: StoredState, side: Side) -> Iterator[str]:
    """Give the reasons that no code of the dealer's own gives."""
    if side.cancelled or side.terms.street.reversal or side.rttm.stage is Stage.PURGED:
        return
    partner = partner_of(state, side)
    for one, whose, who in ((side, "Your", "you"), (partner, "The contra party's", "it")):
        if one is None:
            continue
        if not one.terms.street.reported and one.kind not in TARGETS.values():
            yield (
                f"{whose} side was sent to RTTM alone (DEST01), so RTRS does not have it. "
                f"If this is a trade, {who} must send a Modify with DEST02 too."
            )
        if read_condition(one.terms.special_condition).away_from_market:
            yield f"{whose} side marks the price as away from the market."


def _history(store: Connection, side: Side) -> Iterator[Event | Match]:
    previous: dict[str, str] = {}
    is_matched = False
    for entry in audit.read_trail(store, audit.Search(control_number=side.id)):
        if entry.journal.side_id == side.id:  # the contra party's have its regulatory data
            yield _event(entry, side, previous)
        if not is_matched and any(_MATCHED in reply for reply in entry.replies):
            is_matched = True
            yield Match(entry.journal.received_at)


def _event(entry: audit.AuditEntry, side: Side, previous: dict[str, str]) -> Event:
    """`previous` has the terms before this entry, and is brought up to date."""
    event = Event(_receipt(entry))
    if entry.record == "dk":
        return event
    payloads = (entry.journal.payload, *entry.replies)
    event.messages = [payload.decode(errors="replace") for payload in payloads]
    message = Report(entry.journal.payload).message
    if message and entry.journal.outcome is Outcome.APPLIED and entry.record != "cancel":
        stated = _stated(message, side, entry.journal.account)
        stated["X-REF"] = stated["X-REF"] or previous.get("X-REF", "")
        event.changes = [
            (label, before, stated[label])
            for label, before in previous.items()
            if before != stated[label] and label != "Submitter"
        ]
        previous |= stated
    return event


def _stated(message: MT515, side: Side, account: str) -> dict[str, str]:
    own, contra = own_and_contra(message)
    assert own and contra  # or it would not have been applied
    if side.comparison:
        return describe(read_inter_dealer_terms(message, own, contra, account))
    if side.kind is SideKind.IDRO:
        return describe(read_idro_terms(message, own, contra, account))
    return describe(read_terms(message, own, account))
