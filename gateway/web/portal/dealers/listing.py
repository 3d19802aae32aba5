"""A list of trades, as a page and as a CSV. Each function runs in a worker."""

import re
from dataclasses import replace
from datetime import date, datetime
from decimal import Decimal
from sqlite3 import Connection
from typing import NamedTuple

from gateway.base.instants import wall_time
from gateway.core.policy import Policy
from gateway.core.records import Side, Stage
from gateway.core.reference import Account
from gateway.core.rtrs.conditions import deadline, read_condition
from gateway.core.rtrs.replies import format_tid
from gateway.core.rttm.keys import purged_key
from gateway.core.rttm.validation import extended, resubmit_by
from gateway.store.queries import public
from gateway.store.queries.links import Links, links_of
from gateway.store.queries.paging import Rows
from gateway.store.queries.sides import (
    Scope,
    SideSearch,
    find_alleged,
    find_ids,
    find_sides,
    scope_of,
)
from gateway.store.state import INDEXED, StoredState, counter
from gateway.web.portal.dealers.advice import reasons
from gateway.web.portal.dealers.messages import mirrored
from gateway.web.portal.dealers.reading import Receipt, SentSearch, list_sent
from gateway.web.portal.dealers.wording import STAGES
from gateway.web.portal.upload_rows import finding_cells
from protocol.business_days import CLOSE_TIME

_PURGED = SideSearch(purged=True, cancelled=False)


class TradeSearch(NamedTuple):
    account: Account
    policy: Policy
    sides: SideSearch
    sought: str  # a CUSIP, control number, X-REF or TID


class Listing(NamedTuple):
    page: Rows[tuple[Side, Links], int]
    dealers: list[str]
    pended: int  # of the account's reports from the portal
    refused: int
    has_purged: bool  # among the newest purged sides, one that has not been reported again


class TradeRow(NamedTuple):
    side_id: int
    control_number: int | None
    tid: str | None
    xref: str | None
    status: str
    kind: str
    dealer: str | None
    side: str
    capacity: str | None
    contra_dealer: str | None
    cusip: str | None
    traded: datetime | None
    settlement_date: date | None
    par: Decimal | None
    price: Decimal | None
    published_price: Decimal | None
    yield_: Decimal | None
    final_money: Decimal | None
    commission: Decimal | None
    special_condition: str | None
    received: datetime
    report_by: datetime | None
    late: str
    codes: str
    code_meanings: str
    rttm_stage: str | None
    dk_reason: str | None
    match_by: datetime | None
    resubmit_by: datetime | None
    reversal: str
    reverses: int | None
    reversed_by: int | None


class AllegedRow(NamedTuple):
    """The side that would match. It has none of the other party's regulatory data."""

    contra_xref: str | None
    contra_dealer: str | None
    contra_participant: str | None
    kind: str
    reversal: str
    dealer: str | None
    side: str
    cusip: str | None
    trade_date: date | None
    settlement_date: date | None
    par: Decimal | None
    price: Decimal | None
    yield_: Decimal | None
    concession: Decimal | None
    final_money: Decimal | None
    dk_reason: str | None
    match_by: datetime | None


class SentRow(NamedTuple):
    received: datetime
    xref: str | None
    record: str | None
    dealer: str | None
    cusip: str | None
    side_id: int | None
    answer: str
    codes: str
    reasons: str


def list_trades(store: Connection, search: TradeSearch, before: int | None, since: int) -> Listing:
    """Refusals are counted from `since`."""
    scope = scope_of(store, search.account)
    sides, older = find_sides(store, scope, _narrowed(store, scope, search), before)
    pended, refused = store.execute(
        "SELECT total(outcome = 'pended'), total(outcome IN ('rejected', 'not applied', 'failed'))"
        " FROM (SELECT * FROM journal WHERE account = ? AND form IS NOT NULL"
        " ORDER BY id DESC LIMIT 1000) WHERE received_at >= ?",
        (search.account.name, since),
    ).fetchone()
    # Sides are purged at Close, which also files them, so today's need no scan.
    purged = find_sides(store, scope, _PURGED, counter(store, INDEXED) + 1).sides
    # One that was sent to RTTM alone is now nowhere, and cannot be cancelled.
    purged = [side for side in purged if side.terms.street.reported]
    return Listing(
        Rows([(side, links_of(store, side)) for side in sides], older),
        sorted(scope.dealers),
        int(pended),
        int(refused),
        any(links_of(store, side).status == "purged" for side in purged),
    )


def trade_rows(
    store: Connection, search: TradeSearch, before: int | None, limit: int
) -> Rows[TradeRow, int]:
    scope, state = scope_of(store, search.account), StoredState(store)
    sides, older = find_sides(store, scope, _narrowed(store, scope, search), before, limit)
    return Rows([_row(store, state, search.policy, side) for side in sides], older)


def alleged_rows(
    store: Connection, account: Account, before: int | None, limit: int
) -> Rows[AllegedRow, int]:
    sides, older = find_alleged(store, account.name, before, limit)
    return Rows([_alleged_row(mirrored(side), side.terms.xref) for side in sides], older)


def sent_rows(
    store: Connection, search: SentSearch, before: int | None, limit: int
) -> Rows[SentRow, int]:
    receipts, older = list_sent(store, search, before, limit)
    return Rows([*map(_sent_row, receipts)], older)


def _sent_row(receipt: Receipt) -> SentRow:
    entry = receipt.entry
    return SentRow(
        wall_time(entry.journal.received_at),
        entry.xref,
        entry.record,
        entry.dealer,
        entry.cusip,
        entry.side.id if entry.side else None,
        receipt.answer,
        *finding_cells(receipt.findings),
    )


def _alleged_row(side: Side, contra_xref: str | None) -> AllegedRow:
    terms, street = side.terms, side.terms.street
    return AllegedRow(
        contra_xref,
        street.contra_dealer,
        street.contra_participant,
        side.kind.value,
        "yes" if street.reversal else "no",
        terms.dealer,
        "sell" if terms.dealer_sells else "buy",
        terms.cusip,
        terms.traded and terms.traded.date(),
        terms.settlement_date,
        terms.par,
        terms.price,
        terms.yield_,
        terms.concession,
        street.money,
        side.rttm.dk_reason,
        at_close(side.rttm.due_on),
    )


def _narrowed(store: Connection, scope: Scope, search: TradeSearch) -> SideSearch:
    """Take the first reading of what is sought that finds anything, the same for every page."""
    sides, sought = search.sides, search.sought
    if not sought:
        return sides
    readings = [replace(sides, xref=sought)]
    if len(sought) == 9:
        readings.insert(0, replace(sides, cusip=sought.upper()))
    if re.fullmatch(r"[0-9]{16}", sought):
        readings.insert(0, replace(sides, control_number=int(sought)))
    if re.fullmatch(r"[0-9]{1,10}", sought):
        readings.append(replace(sides, tid=int(sought)))
    found = (one for one in readings[:-1] if find_ids(store, scope, one, None, 1))
    return next(found, readings[-1])


def at_close(day: date | None) -> datetime | None:
    return datetime.combine(day, CLOSE_TIME) if day else None


def _report_by(state: StoredState, policy: Policy, side: Side) -> datetime | None:
    """A reversal has no deadline, nor has a side that RTRS is not sent."""
    terms, condition = side.terms, read_condition(side.terms.special_condition)
    if terms.traded is None or terms.street.reversal or not terms.street.reported:
        return None
    try:
        due = deadline(terms.traded, condition, policy)
    except (ValueError, OverflowError):  # an unsatisfactory side may bear any date
        return None
    if side.comparison is None:
        return due
    purged = None
    if condition.resubmitted:
        key, money = purged_key(side.kind, terms), terms.street.money or Decimal(0)
        purged = state.newest_with_key(key, money)
        if purged and purged.id >= side.id:  # purged in its turn, which hides the one before
            return None
    return extended(due, terms, purged, state.security(terms.cusip or ""), policy)


def _row(store: Connection, state: StoredState, policy: Policy, side: Side) -> TradeRow:
    terms, street, rttm = side.terms, side.terms.street, side.comparison
    links, codes = links_of(store, side), reasons(side, policy.rules.codes)
    is_waiting = rttm and rttm.stage is Stage.UNMATCHED and not side.cancelled
    return TradeRow(
        side.id,
        side.trade_id,
        format_tid(rttm.tid) if rttm else None,
        terms.xref,
        links.status,
        side.kind.value,
        terms.dealer,
        "sell" if terms.dealer_sells else "buy",
        terms.capacity,
        street.contra_dealer,
        terms.cusip,
        terms.traded,
        terms.settlement_date,
        terms.par,
        terms.price or street.regulatory_price,
        public.price_shown(store, side),
        terms.narrative_yield if terms.yield_ is None else terms.yield_,
        street.money,
        terms.commission,
        terms.special_condition,
        wall_time(side.received_at),
        _report_by(state, policy, side),
        "yes" if "N913" in side.codes else "no",
        " ".join(one.code for one in codes),
        "; ".join(f"{one.code} {one.text}" for one in codes),
        STAGES[rttm.stage].lower() if rttm else None,
        rttm.dk_reason if rttm else None,
        at_close(side.rttm.due_on) if is_waiting else None,
        resubmit_by(side, policy) if links.status == "purged" else None,
        "yes" if street.reversal else "no",
        links.reverses,
        links.reversed_by,
    )
