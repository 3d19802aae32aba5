"""Audit trails: the messages of some sides, and every Modify and Cancel with what it changed."""

from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from sqlite3 import Connection
from typing import NamedTuple

from msgspec.structs import asdict

from gateway.base.instants import SECOND, instant_of, wall_time
from gateway.core.parties import own_and_contra
from gateway.core.records import Outcome, Side, SideKind, Terms
from gateway.core.rtrs.replies import Rejection
from gateway.core.rtrs.terms import read_idro_terms, read_terms
from gateway.core.rttm.terms import read_inter_dealer_terms
from gateway.store import audit
from gateway.store.queries.paging import Rows
from gateway.store.queries.sides import EVERYTHING, SideSearch, find_sides
from gateway.store.state import LAST_ID, read_side
from protocol.iso15022 import MessageError, decode_mt515

PIECE_ROWS = 80  # of an export. Each has messages to decode, and a read should be short
_PAGE_SIDES = 40
_PAGE_AMENDMENTS = 40
_NOT_COMPARED = ("street", "malformed", "submitter")
_NAMES = {
    "xref": "X-REF",
    "cusip": "CUSIP",
    "traded": "time of trade",
    "yield_": "yield",
    "money": "final money",
    "reported": "sent to RTRS",
}


class Message(NamedTuple):
    """One message about a side, with the terms that the message itself gave."""

    side_id: int
    control_number: int | None
    kind: str
    status_now: str
    received: datetime
    account: str
    record: str | None
    outcome: str
    codes: str
    dealer: str | None
    xref: str | None
    side: str | None
    capacity: str | None
    contra_dealer: str | None
    cusip: str | None
    traded: datetime | None
    settlement_date: date | None
    par: Decimal | None
    price: Decimal | None
    yield_: Decimal | None
    final_money: Decimal | None
    commission: Decimal | None
    special_condition: str | None


class Change(NamedTuple):
    name: str
    was: str
    now: str

    def __str__(self) -> str:
        return f"{self.name}: {self.was} to {self.now}"


class Amendment(NamedTuple):
    side_id: int
    control_number: int | None
    received: datetime
    record: str
    account: str
    dealer: str | None
    xref: str | None
    cusip: str | None
    traded: datetime | None
    par: Decimal | None
    price: Decimal | None
    seconds_after_report: int
    changes: tuple[Change, ...]


class AmendmentSearch(NamedTuple):
    first: date | None = None  # of receipt
    last: date | None = None
    dealer: str | None = None
    cusip: str | None = None
    cancels: bool | None = None


def trail(
    store: Connection, search: SideSearch, before: int | None = None, limit: int = _PAGE_SIDES
) -> Rows[Message, int]:
    """Return the messages of `limit` sides: the newest side first, and its messages in order."""
    sides, older = find_sides(store, EVERYTHING, search, before, limit)
    return Rows([message for side in sides for message in _messages(store, side)], older)


def _messages(store: Connection, side: Side) -> Iterator[Message]:
    for entry in audit.read_trail(store, audit.Search(side_id=side.id)):
        journal = entry.journal
        terms = _terms(journal.payload, journal.account, side, ("INST", "MDFC", "CANC"))
        given = terms or Terms()
        yield Message(
            side.id,
            side.trade_id,
            side.kind.value,
            "cancelled" if side.cancelled else side.status.name.lower(),
            wall_time(journal.received_at),
            journal.account,
            entry.record,
            journal.outcome.value,
            " ".join(entry.codes),
            given.dealer or side.terms.dealer,
            entry.xref,
            ("sell" if terms.dealer_sells else "buy") if terms else None,
            given.capacity,
            given.street.contra_dealer,
            entry.cusip,
            given.traded,
            given.settlement_date,
            given.par,
            _price(given),
            given.narrative_yield if given.yield_ is None else given.yield_,
            given.street.money,
            given.commission,
            given.special_condition,
        )


def _price(terms: Terms) -> Decimal | None:
    """An inter-dealer side that gives final money has only its Regulatory Dollar Price."""
    return terms.price or terms.street.regulatory_price


def _terms(payload: bytes, account: str, side: Side, records: tuple[str, ...]) -> Terms | None:
    try:
        report = decode_mt515(payload)
        own, contra = own_and_contra(report)
        if own is None or contra is None or report.record_type not in records:
            return None
        if side.kind is SideKind.CUSTOMER:
            return read_terms(report, own, account)
        read = read_idro_terms if side.kind is SideKind.IDRO else read_inter_dealer_terms
        return read(report, own, contra, account)
    except (MessageError, Rejection):
        return None


def amendments(
    store: Connection,
    search: AmendmentSearch,
    before: int | None = None,
    limit: int = _PAGE_AMENDMENTS,
) -> Rows[Amendment, int]:
    """Return the Modifies and Cancels that were applied, the newest first."""
    since = instant_of(search.first, time()) if search.first else None
    until = instant_of(search.last + timedelta(days=1), time()) if search.last else None
    first, end = audit.ids_between(store, audit.Search(since=since, before=until))
    values = search._asdict() | {"first": first, "last": min(end, before or LAST_ID) - 1}
    tests = ["journal_id BETWEEN :first AND :last"]
    tests += [
        f"{one} = :{one}" for one in ("dealer", "cusip", "cancels") if values[one] is not None
    ]
    rows = store.execute(
        f"SELECT journal_id, side_id, cancels FROM amendments WHERE {' AND '.join(tests)}"
        f" ORDER BY journal_id DESC LIMIT {limit + 1}",
        values,
    ).fetchall()
    found = [_amendment(store, *row) for row in rows[:limit]]
    return Rows(found, rows[limit - 1][0] if len(rows) > limit else None)


def _amendment(store: Connection, journal_id: int, side_id: int, cancels: bool) -> Amendment:
    side = read_side(store, side_id)
    assert side is not None
    applied = store.execute(
        "SELECT id, received_at, account, payload FROM journal"
        " WHERE side_id = ? AND id <= ? AND outcome = ? ORDER BY id",
        (side_id, journal_id, Outcome.APPLIED.value),
    ).fetchall()
    # A DK is its contra party's word, and a Cancel restates nothing.
    versions = [
        terms
        for *_, account, payload in applied
        if (terms := _terms(payload, account, side, ("INST", "MDFC")))
    ] or [side.terms]
    _, received_at, account, _ = applied[-1]
    now = versions[-1]
    changes = () if cancels or len(versions) < 2 else tuple(_changes(versions[-2], now))
    return Amendment(
        side.id,
        side.trade_id,
        wall_time(received_at),
        "cancel" if cancels else "modify",
        account,
        now.dealer,
        now.xref or side.terms.xref,
        now.cusip,
        now.traded,
        now.par,
        _price(now),
        (received_at - applied[0][1]) // SECOND,
        changes,
    )


def _changes(was: Terms, now: Terms) -> Iterator[Change]:
    earlier = asdict(was) | asdict(was.street)
    for name, value in (asdict(now) | asdict(now.street)).items():
        kept = name == "xref" and value is None  # a Modify may name its side by number alone
        if name not in _NOT_COMPARED and value != earlier[name] and not kept:
            label = _NAMES.get(name, name.replace("_", " "))
            yield Change(label, _text(earlier[name]), _text(value))


def _text(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Decimal):
        return f"{value:,f}"
    return "none" if value is None else str(value)
