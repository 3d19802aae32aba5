"""One trade's page: how it stands, and a page of its history. It is read in a worker."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from sqlite3 import Connection
from typing import NamedTuple

from gateway.base.instants import instant_of
from gateway.core.records import Side, Stage
from gateway.core.reference import Account, Security
from gateway.core.rtrs.conditions import read_condition
from gateway.core.rttm.terms import TARGETS
from gateway.core.rttm.validation import partner_of, with_partner
from gateway.reporting.reports import Report
from gateway.store import audit, journal
from gateway.store.archive_file import ArchiveUnreadable
from gateway.store.queries import public
from gateway.store.queries.links import (
    Links,
    Pended,
    links_of,
    pended_changes,
    reversals_of,
    waiting_reversal,
)
from gateway.store.queries.sides import scope_of
from gateway.store.queries.trails import stated_by, states_terms
from gateway.store.state import LAST_ID, StoredState
from gateway.web.portal.dealers.reading import Receipt, own_side, receipt_of
from gateway.web.portal.dealers.wording import KINDS, describe
from protocol import feed
from protocol.business_days import CLOSE_TIME

_PAGE_ENTRIES = 50
_MATCHED = b"\n:25D::MTCH//MACH"


@dataclass
class Event:
    """A report about the side."""

    at: int
    receipt: Receipt
    changes: list[tuple[str, str, str]] = field(default_factory=list)  # label, before, after
    messages: list[str] = field(default_factory=list)
    dk_reason: str | None = None


class Milestone(NamedTuple):
    """What became of the side without a report about it."""

    at: int
    name: str
    how: str


class Record(NamedTuple):
    side: Side
    links: Links
    linked: Side | None  # the account's side of its reversal, or of the trade that it reverses
    security: Security | None
    is_public: bool | None  # None if it has never been on the feed
    on_feed: feed.Trade | None
    withheld: list[str]  # why an inter-dealer trade is not public
    pended: list[Pended]
    history: list[Event | Milestone]  # the newest first
    older: int | None
    why_no_history: str | None


def read_record(
    store: Connection, account: Account, side_id: int, before: int | None = None
) -> Record | None:
    side = own_side(store, account, side_id)
    if side is None:
        return None
    state, links = StoredState(store), links_of(store, side)
    published = state.published(side.trade_id) if side.trade_id else None
    is_public = published.visible if published else None
    original = state.side(links.reverses) if links.reverses else None
    others = with_partner(state, original) if original else reversals_of(store, side)
    others += filter(None, [waiting_reversal(store, side)])
    others.sort(key=lambda one: one.terms.dealer != side.terms.dealer)
    try:
        history, older, why_no_history = *_history(store, side, before), None
    except ArchiveUnreadable as error:  # the trade can be corrected all the same
        history, older, why_no_history = [], None, error.without_folder
    return Record(
        side,
        links,
        next(filter(scope_of(store, account).covers, others), None),
        state.security(side.terms.cusip or ""),
        is_public,
        public.shown(store, side.trade_id) if side.trade_id else None,
        [] if is_public or not side.comparison else list(_withheld(state, side)),
        pended_changes(store, side, state.dealer(side.terms.dealer or "")),
        history,
        older,
        why_no_history,
    )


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


def _history(
    store: Connection, side: Side, before: int | None
) -> tuple[list[Event | Milestone], int | None]:
    entries = audit.read_entries_of(store, side.id, before or LAST_ID)
    page = list(islice(entries, _PAGE_ENTRIES))
    previous: dict[str, str] = {}
    older = None
    for entry in entries:  # as far back as the terms that the page starts from
        older = page[-1].journal.id
        if previous := _stated(entry, side):
            break
    history: list[Event | Milestone] = [_event(one, side, previous) for one in reversed(page)]
    since = page[-1].journal.received_at if older else 0
    is_paged = before in journal.ids_of(store, side.id)
    until = journal.read_entry(store, before).received_at if before and is_paged else LAST_ID
    history += [one for one in _milestones(store, side) if since <= one.at < until]
    return sorted(history, key=lambda one: one.at)[::-1], older


def _milestones(store: Connection, side: Side) -> Iterator[Milestone]:
    if (rttm := side.comparison) is None:
        return
    matched_at = _matched_at(store, side)
    if matched_at:
        yield Milestone(matched_at, "Matched", "by RTTM")
    if rttm.purged_on:
        why = "after a DK" if rttm.dk_reason else "as it was never matched"
        yield Milestone(instant_of(rttm.purged_on, CLOSE_TIME), "Purged", f"by RTTM, {why}")
    if reversals := reversals_of(store, side):
        at = max(matched_at or 0, *(one.received_at for one in reversals))
        yield Milestone(at, "Reversed", f"by reversal {reversals[0].trade_id}")


def _matched_at(store: Connection, side: Side) -> int | None:
    for journal_id in journal.ids_of(store, side.id, side.rttm.partner_id or side.id):
        if any(_MATCHED in reply.payload for reply in journal.replies_to(store, journal_id)):
            return journal.read_entry(store, journal_id).received_at
    return None


def _event(entry: audit.AuditEntry, side: Side, previous: dict[str, str]) -> Event:
    """`previous` has the terms before this entry, and is brought up to date."""
    event = Event(entry.journal.received_at, receipt_of(entry))
    if entry.record == "dk":  # the message has the contra party's regulatory data
        message = Report(entry.journal.payload).message
        event.dk_reason = message.dk_reason if message else None
        return event
    payloads = (entry.journal.payload, *entry.replies)
    event.messages = [payload.decode(errors="replace") for payload in payloads]
    if stated := _stated(entry, side):
        stated["X-REF"] = stated["X-REF"] or previous.get("X-REF", "")
        event.changes = [
            (label, before, stated[label])
            for label, before in previous.items()
            if before != stated[label]
        ]
        previous |= stated
    return event


def _stated(entry: audit.AuditEntry, side: Side) -> dict[str, str]:
    """Return every term that an entry gave the side, by its label, if it gave any."""
    if not (states_terms(entry) and (message := Report(entry.journal.payload).message)):
        return {}
    version = stated_by(message, entry.journal.account, side)
    assert version  # or it would not have been applied
    terms, kind = version
    return describe(terms) | {
        "Kind": KINDS[kind],
        "Transaction type": terms.transaction_type or "",
        "Sent to RTRS": "Yes" if terms.street.reported else "No",
        "Contra trader": terms.street.contra_trader or "",
    }
