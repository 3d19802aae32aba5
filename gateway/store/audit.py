"""Reads the journal as an audit trail: each message, what came of it, and what it was answered."""

import sqlite3
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass

import msgspec

from gateway.core.parties import own_and_contra
from gateway.core.records import JournalEntry, Outcome, Side, Terms
from gateway.core.reference import Account, Role
from gateway.core.trace_records import AFTER_LAST_NUMBER
from gateway.store.journal import archived_among, ids_between, ids_of, read_entry, replies_to
from gateway.store.state import JOURNAL_COLUMNS, journal_entry, read_side
from gateway.store.trace import read_trade
from protocol import ctci
from protocol.ctci.envelope import find_sequence, read_envelope
from protocol.ctci.messages import read_text
from protocol.iso15022 import MT515, MessageError, decode_mt509, decode_mt515, find_reference
from protocol.iso15022.mt515 import NO_REFERENCE

# Each page is a read of its own. A reader that a pager holds up then pins no write-ahead log.
_PAGE_ENTRIES = 500
LATEST_SEARCHED = 20_000
_NO_TERMS = Terms()
_RECORDS = {"INST": "instruct", "MDFC": "modify", "CANC": "cancel", "TDDK": "dk"}
_JOURNAL = f"SELECT {JOURNAL_COLUMNS} FROM journal"
_FROM_PORTAL = f"{_JOURNAL} WHERE account = ? AND form IS NOT NULL AND outcome != 'resend'"


@dataclass(frozen=True, slots=True)
class Search:
    """What an entry must have. `since` counts and `before` does not."""

    since: int | None = None
    before: int | None = None
    account: str | None = None
    outcome: Outcome | None = None
    dealer: str | None = None
    cusip: str | None = None
    xref: str | None = None
    control_number: int | None = None
    side_id: int | None = None


@dataclass(frozen=True, slots=True)
class AuditEntry:
    """The dealer, X-REF and CUSIP are the message's own, or its side's where it names none."""

    journal: JournalEntry
    replies: tuple[bytes, ...]  # to its sender
    side: Side | None  # as it stands now
    record: str | None
    reference: str | None
    dealer: str | None
    xref: str | None
    cusip: str | None
    codes: tuple[str, ...]
    trace_number: int | None = None

    @property
    def control_number(self) -> int | None:
        return self.side.trade_id if self.side else self.trace_number


def read_trail(connection: sqlite3.Connection, search: Search) -> Iterator[AuditEntry]:
    """Yield the entries that match, oldest first, of those that the journal holds at the call."""
    rows = connection.execute("SELECT body FROM accounts")
    accounts = (msgspec.json.decode(body, type=Account) for (body,) in rows)
    firms = {account.name for account in accounts if account.role is Role.FIRM}
    for journal in _candidates(connection, search):
        entry = (_trace_entry if journal.account in firms else _entry)(connection, journal)
        terms = entry.side.terms if entry.side else _NO_TERMS
        # A side may have been renamed or corrected, and is found by its present values too.
        if (
            search.dealer in (None, entry.dealer, terms.dealer)
            and search.cusip in (None, entry.cusip, terms.cusip)
            and search.xref in (None, entry.xref, terms.xref)
        ):
            yield entry


def read_portal_reports(
    connection: sqlite3.Connection, account: str, before: int, limit: int, unapplied: bool = False
) -> list[AuditEntry]:
    """Return what an account has sent from the portal with an id below `before`, newest first.

    With `unapplied`, return only those of its last `LATEST_SEARCHED` that changed nothing.
    """
    tests = "id < ?2"
    if unapplied:
        tests += (
            " AND outcome NOT IN ('applied', 'pended') AND id > coalesce((SELECT id FROM journal"
            " WHERE account = ?1 AND form IS NOT NULL ORDER BY id DESC"
            f" LIMIT 1 OFFSET {LATEST_SEARCHED}), 0)"
        )
    query = f"{_FROM_PORTAL} AND {tests} ORDER BY id DESC LIMIT ?3"
    rows = connection.execute(query, (account, before, limit)).fetchall()
    return [_entry(connection, journal_entry(row)) for row in rows]


def read_entries_of(
    connection: sqlite3.Connection, side_id: int, before: int
) -> Iterator[AuditEntry]:
    """Yield a side's entries with an id below `before`, newest first, reading only as asked."""
    for journal_id in reversed(ids_of(connection, side_id)):
        if journal_id < before:
            yield _entry(connection, read_entry(connection, journal_id))


def read_portal_report(
    connection: sqlite3.Connection, account: str, reference: str
) -> AuditEntry | None:
    query = f"{_FROM_PORTAL} AND json_extract(form, '$.reference') = ?"
    rows = connection.execute(query, (account, reference)).fetchall()
    return _entry(connection, journal_entry(max(rows))) if rows else None


def _candidates(connection: sqlite3.Connection, search: Search) -> Iterator[JournalEntry]:
    """Yield the entries that match in all but dealer, CUSIP and X-REF, less some that cannot."""
    if search.side_id is None and search.control_number is None:
        entries = _scan(connection, search)
    else:
        sides = _sides_of(connection, search.control_number) if search.control_number else None
        if search.side_id is not None:
            sides = [search.side_id] if sides is None or search.side_id in sides else []
        ids = ids_between(connection, search.since, search.before)
        entries = (
            read_entry(connection, one) for one in ids_of(connection, *sides or ()) if one in ids
        )
    for entry in entries:
        if search.account in (None, entry.account) and search.outcome in (None, entry.outcome):
            yield entry


def _scan(connection: sqlite3.Connection, search: Search) -> Iterator[JournalEntry]:
    tests = ["id >= :first AND id < :end"]
    values = asdict(search)
    tests += [f"{name} = :{name}" for name in ("account", "outcome") if values[name] is not None]
    named = {name: values[name] for name in ("xref", "cusip") if values[name] is not None}
    tests += (  # these spare decoding what cannot match
        f"(instr(payload, CAST(:{name} AS BLOB)) OR side_id < {AFTER_LAST_NUMBER}"
        f" OR (SELECT {name} FROM sides WHERE sides.id = side_id) = :{name})"
        for name in named
    )

    def may_have(entry: JournalEntry, name: str) -> bool:
        if named[name].encode() in entry.payload or 0 < (entry.side_id or 0) < AFTER_LAST_NUMBER:
            return True
        query = f"SELECT 1 FROM sides WHERE id = ? AND {name} = ?"
        return bool(connection.execute(query, (entry.side_id, named[name])).fetchall())

    query = f"{_JOURNAL} WHERE {' AND '.join(tests)} ORDER BY id"
    ids = ids_between(connection, search.since, search.before)
    for start in ids[::_PAGE_ENTRIES]:
        page = range(start, min(start + _PAGE_ENTRIES, ids.stop))
        rows = connection.execute(query, values | {"first": start, "end": page.stop}).fetchall()
        archived = [one.entry for one in archived_among(connection, page)]
        yield from (one for one in archived if all(may_have(one, name) for name in named))
        yield from (journal_entry(row) for row in rows if row[0] >= start + len(archived))


def _sides_of(connection: sqlite3.Connection, control_number: int) -> list[int]:
    """A trade bears the number of one of its sides, and that side knows the other."""
    side = read_side(connection, control_number)
    if side is None:
        return _related_numbers(connection, control_number)
    partner_id = side.comparison.partner_id if side.comparison else None
    return [side.id, partner_id] if partner_id else [side.id]


def _entry(connection: sqlite3.Connection, journal: JournalEntry) -> AuditEntry:
    replies = tuple(one.payload for one in replies_to(connection, journal.id))
    side = read_side(connection, journal.side_id)
    terms = side.terms if side else _NO_TERMS
    try:
        report = decode_mt515(journal.payload)
    except MessageError:
        report = MT515(sender="", receiver="", reference=find_reference(journal.payload))
    own, _ = own_and_contra(report)
    dealer = terms.street.contra_dealer if report.record_type == "TDDK" else terms.dealer
    return AuditEntry(
        journal,
        replies,
        side,
        record=_RECORDS.get(report.record_type or ""),
        reference=report.reference,
        dealer=own.dealer if own and own.dealer else dealer,
        xref=terms.xref if report.xref in NO_REFERENCE else report.xref,
        cusip=report.cusip or terms.cusip,
        codes=_codes(replies),
    )


def _related_numbers(connection: sqlite3.Connection, control_number: int) -> list[int]:
    """Return a trade's number, with those of its corrections, its reversal and its original."""
    found: set[int] = set()
    unread: list[int | None] = [control_number]
    while unread:
        number = unread.pop()
        if number not in found and (trade := read_trade(connection, number)):
            found.add(trade.control_number)
            unread += [trade.replaces, trade.reverses, trade.ended_by]
    return sorted(found)


def _trace_entry(connection: sqlite3.Connection, journal: JournalEntry) -> AuditEntry:
    sent_out = replies_to(connection, journal.id)
    replies = tuple(one.payload for one in sent_out if one.account == journal.account)
    record, text = None, ctci.TradeText()
    with suppress(ctci.CtciError):
        sent = read_text(read_envelope(journal.payload, len(journal.payload)))
        if isinstance(sent, ctci.Cancel):
            record, text = "cancel", ctci.TradeText(reference=sent.reference)
        else:
            text = sent.trade
            record = "no/was" if isinstance(sent, ctci.NoWas) else "entry"
            record = "reversal" if record == "entry" and text.reversal == "R" else record
    if trade := read_trade(connection, journal.side_id):
        text = trade.text
    sequence = find_sequence(journal.payload)
    answers = map(ctci.decode_reply, replies)
    return AuditEntry(
        journal,
        replies,
        side=None,
        record=record,
        reference=f"{sequence:04d}" if sequence else None,
        dealer=text.rpgu or text.rpid or None,
        xref=text.reference or None,
        cusip=text.cusip or None,
        codes=tuple(answer.reason for answer in answers if isinstance(answer, ctci.Reject)),
        trace_number=journal.side_id,
    )


def _codes(replies: tuple[bytes, ...]) -> tuple[str, ...]:
    codes: list[str] = []
    for reply in replies:
        with suppress(MessageError):  # an advice
            codes += [reason.code for reason in decode_mt509(reply).reasons if reason.code]
    return tuple(dict.fromkeys(codes))
