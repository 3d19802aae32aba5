"""Audit trails: the messages of some sides, and every later change with what it changed."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from sqlite3 import Connection
from typing import NamedTuple

from msgspec.structs import asdict, replace

from gateway.base.instants import SECOND, instant_of, wall_time
from gateway.core.parties import own_and_contra
from gateway.core.records import Outcome, Side, SideKind, Terms
from gateway.core.rtrs.replies import Rejection
from gateway.core.rtrs.terms import read_idro_terms, read_terms
from gateway.core.rttm.dk_reasons import DK_REASONS
from gateway.core.rttm.terms import kind_of, read_inter_dealer_terms
from gateway.store import audit
from gateway.store.journal import ids_between, ids_of, read_entry
from gateway.store.queries import public
from gateway.store.queries.links import links_of
from gateway.store.queries.paging import Rows
from gateway.store.queries.sides import EVERYTHING, SideSearch, find_sides
from gateway.store.search_index import Amending
from gateway.store.state import LAST_ID, read_side
from protocol.iso15022 import MT515, MessageError, decode_mt509, decode_mt515

PIECE_ROWS = 80  # of an export. Each has messages to decode, and a read should be short
_PAGE_SIDES = 40
_PAGE_AMENDMENTS = 40
_NAMES = {
    "xref": "X-REF",
    "cusip": "CUSIP",
    "traded": "time of trade",
    "yield_": "yield",
    "money": "final money",
    "reported": "sent to RTRS",
    "narrative_yield": "yield beside the price",
    "reversed_reference": "reverses",
    "malformed": "unreadable",
}


class Change(NamedTuple):
    name: str
    was: str
    now: str

    def __str__(self) -> str:
        return f"{self.name}: {self.was} to {self.now}"


class Meaning(NamedTuple):
    code: str
    text: str

    def __str__(self) -> str:
        return f"{self.code} {self.text}".rstrip()


class Version(NamedTuple):
    """What one message says of its side."""

    terms: Terms
    kind: SideKind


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
    published_price: Decimal | None  # as the feed now has it, beside the terms that stand
    changes: tuple[Change, ...]
    reverses: int | None  # control numbers
    reversed_by: int | None
    dk_reason: Meaning | None
    code_meanings: tuple[Meaning, ...]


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
    kind: str
    published_price: Decimal | None
    reverses: int | None
    reversed_by: int | None
    dk_reason: Meaning | None


class AmendmentSearch(NamedTuple):
    first: date | None = None  # of receipt
    last: date | None = None
    dealer: str | None = None
    cusip: str | None = None
    record: Amending | None = None  # None finds all but DKs, which change no trade


def trail(
    store: Connection, search: SideSearch, before: int | None = None, limit: int = _PAGE_SIDES
) -> Rows[Message, int]:
    """Return the messages of `limit` sides: the newest side first, and its messages in order."""
    sides, older = find_sides(store, EVERYTHING, search, before, limit)
    return Rows([message for side in sides for message in _messages(store, side)], older)


def _messages(store: Connection, side: Side) -> Iterator[Message]:
    links, earlier = links_of(store, side), None
    entries = list(audit.read_trail(store, audit.Search(side_id=side.id)))
    applied = [one.journal.id for one in entries if states_terms(one)]
    for entry in entries:
        journal, is_dk = entry.journal, entry.record == "dk"
        version = _version(journal.payload, journal.account, side, ("INST", "MDFC", "CANC"))
        given = version.terms if version else Terms()
        changes = tuple(_changes(earlier, version)) if entry.record == "modify" else ()
        if states_terms(entry):
            earlier = version
        yield Message(
            side.id,
            side.trade_id,
            side.kind.value,
            links.status,
            wall_time(journal.received_at),
            journal.account,
            "reversal" if entry.record == "instruct" and given.street.reversal else entry.record,
            journal.outcome.value,
            " ".join(entry.codes),
            entry.dealer if is_dk else given.dealer or side.terms.dealer,
            side.terms.xref if is_dk else entry.xref,
            ("sell" if given.dealer_sells else "buy") if version else None,
            given.capacity,
            side.terms.dealer if is_dk else given.street.contra_dealer,
            entry.cusip,
            given.traded,
            given.settlement_date,
            given.par,
            _price(given),
            given.narrative_yield if given.yield_ is None else given.yield_,
            given.street.money,
            given.commission,
            given.special_condition,
            public.price_shown(store, side) if [journal.id] == applied[-1:] else None,
            changes,
            links.reverses,
            links.reversed_by,
            _dk_reason(journal.payload) if is_dk else None,
            _meanings(entry.replies) if entry.codes else (),
        )


def states_terms(entry: audit.AuditEntry) -> bool:
    return entry.journal.outcome is Outcome.APPLIED and entry.record in ("instruct", "modify")


def _dk_reason(payload: bytes) -> Meaning:
    code = decode_mt515(payload).dk_reason or ""
    return Meaning(code, DK_REASONS.get(code, ""))


def _meanings(replies: tuple[bytes, ...]) -> tuple[Meaning, ...]:
    """Each code with the text that its sender was given."""
    texts: dict[str, str] = {}
    for reply in replies:
        with suppress(MessageError):  # an advice
            texts |= {one.code: one.text or "" for one in decode_mt509(reply).reasons if one.code}
    return tuple(map(Meaning._make, texts.items()))


def _price(terms: Terms) -> Decimal | None:
    """An inter-dealer side that gives final money has only its Regulatory Dollar Price."""
    return terms.price or terms.street.regulatory_price


def stated_by(report: MT515, account: str, side: Side) -> Version | None:
    """Read what a message says of its side. A change of sender is no change of its terms."""
    own, contra = own_and_contra(report)
    if own is None or contra is None:
        return None
    kind = side.kind
    if kind is SideKind.CUSTOMER:
        terms = read_terms(report, own, account)
    elif kind is SideKind.IDRO:
        terms = read_idro_terms(report, own, contra, account)
    else:
        terms, kind = read_inter_dealer_terms(report, own, contra, account), kind_of(report) or kind
    if terms.submitter == account:
        terms = replace(terms, submitter="the sender")
    return Version(terms, kind)


def _version(payload: bytes, account: str, side: Side, records: tuple[str, ...]) -> Version | None:
    try:
        report = decode_mt515(payload)
        return stated_by(report, account, side) if report.record_type in records else None
    except (MessageError, Rejection):
        return None


def amendments(
    store: Connection,
    search: AmendmentSearch,
    before: int | None = None,
    limit: int = _PAGE_AMENDMENTS,
) -> Rows[Amendment, int]:
    """Return the Modifies, Cancels and reversals that were applied, the newest first."""
    since = instant_of(search.first, time()) if search.first else None
    until = instant_of(search.last + timedelta(days=1), time()) if search.last else None
    ids = ids_between(store, since, until)
    values = search._asdict() | {"first": ids.start, "last": min(ids.stop, before or LAST_ID) - 1}
    tests = ["journal_id BETWEEN :first AND :last"]
    tests += [f"{one} = :{one}" for one in ("dealer", "cusip") if values[one] is not None]
    tests.append(f"cancels != {Amending.DK:d}" if search.record is None else "cancels = :record")
    rows = store.execute(
        f"SELECT journal_id, side_id, cancels, dealer FROM amendments WHERE {' AND '.join(tests)}"
        f" ORDER BY journal_id DESC LIMIT {limit + 1}",
        values,
    ).fetchall()
    found = [_amendment(store, *row) for row in rows[:limit]]
    return Rows(found, rows[limit - 1][0] if len(rows) > limit else None)


def _amendment(
    store: Connection, journal_id: int, side_id: int, kind: int, dealer: str | None
) -> Amendment:
    side, record = read_side(store, side_id), Amending(kind)
    assert side is not None
    entries = (read_entry(store, one) for one in ids_of(store, side_id) if one <= journal_id)
    applied = [entry for entry in entries if entry.outcome is Outcome.APPLIED]
    # A DK is its contra party's word, and a Cancel restates nothing.
    versions = (_version(one.payload, one.account, side, ("INST", "MDFC")) for one in applied[::-1])
    stated = filter(None, versions)
    latest = next(stated, Version(side.terms, side.kind))
    entry, first_at = applied[-1], applied[0].received_at
    now, links, is_modify = latest.terms, links_of(store, side), record is Amending.MODIFY
    query = "SELECT 1 FROM amendments WHERE side_id = ? AND cancels = 0 AND journal_id > ?"
    stands = is_modify and not store.execute(query, (side_id, journal_id)).fetchone()
    return Amendment(
        side.id,
        side.trade_id,
        wall_time(entry.received_at),
        record.name.lower(),
        entry.account,
        dealer,
        now.xref or side.terms.xref,
        now.cusip,
        now.traded,
        now.par,
        _price(now),
        (entry.received_at - _first_received(store, links.reverses, record, first_at)) // SECOND,
        tuple(_changes(next(stated, None), latest)) if is_modify else (),
        side.kind.value,
        public.price_shown(store, side) if stands else None,
        links.reverses,
        links.reversed_by,
        _dk_reason(entry.payload) if record is Amending.DK else None,
    )


def _first_received(store: Connection, reverses: int | None, record: Amending, own: int) -> int:
    """A reversal is timed from the trade that it undoes."""
    original = read_side(store, reverses) if record is Amending.REVERSAL else None
    return min(own, original.received_at) if original else own


def _changes(was: Version | None, now: Version | None) -> Iterator[Change]:
    if was is None or now is None:
        return
    earlier, later = (
        {"kind": one.kind} | asdict(one.terms) | asdict(one.terms.street) for one in (was, now)
    )
    for name, value in later.items():
        kept = name == "xref" and value is None  # a Modify may name its side by number alone
        if name != "street" and value != earlier[name] and not kept:
            label = _NAMES.get(name, name.replace("_", " "))
            yield Change(label, _text(earlier[name]), _text(value))


def _text(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Decimal):
        return f"{value:,f}"
    if isinstance(value, dict):
        return ", ".join(f"{name} {text}" for name, text in value.items()) or "none"
    return "none" if value is None else str(value)
