"""What the audit trail says of a CTCI message."""

import sqlite3
from contextlib import suppress

import msgspec

from gateway.core.records import JournalEntry
from gateway.core.reference import Account, Role
from gateway.store.trace_queries import read_trade
from protocol import ctci
from protocol.ctci.envelope import find_sequence, read_envelope
from protocol.ctci.messages import read_text

Facts = tuple[str | None, str | None, str | None, str | None, str | None, tuple[str, ...]]


def firm_accounts(connection: sqlite3.Connection) -> set[str]:
    rows = connection.execute("SELECT body FROM accounts")
    accounts = (msgspec.json.decode(body, type=Account) for (body,) in rows)
    return {account.name for account in accounts if account.role is Role.FIRM}


def related_numbers(connection: sqlite3.Connection, control_number: int) -> list[int]:
    """Return a trade's number, with those of its corrections, its reversal and its original."""
    found: set[int] = set()
    unread: list[int | None] = [control_number]
    while unread:
        number = unread.pop()
        if number not in found and (trade := read_trade(connection, number)):
            found.add(trade.control_number)
            unread += [trade.replaces, trade.reverses, trade.ended_by]
    return sorted(found)


def facts_of(
    connection: sqlite3.Connection, journal: JournalEntry, replies: tuple[bytes, ...]
) -> Facts:
    """Return its function, trailer number, firm, reference number, CUSIP and reject reason."""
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
    return (
        record,
        f"{sequence:04d}" if sequence else None,
        text.rpgu or text.rpid or None,
        text.reference or None,
        text.cusip or None,
        tuple(answer.reason for answer in answers if isinstance(answer, ctci.Reject)),
    )
