"""Finds where a store is damaged, or disagrees with itself. Each finding names its place.

Rows are streamed, so memory does not grow with the store.
"""

import sqlite3
from collections.abc import Callable, Iterator
from typing import Any

import msgspec
from msgspec.json import Decoder

from gateway.core.mail import Email, Notice
from gateway.core.records import File, Outcome, Side, Trade
from gateway.core.reference import Account, Dealer, Firm, Security
from gateway.core.state import Counter
from gateway.core.trace_records import Status, TraceTrade
from gateway.store.journal import ids_of
from gateway.store.log_checks import check_log
from gateway.store.packed_sides import decode_side
from gateway.store.state import OUTBOX, REMOVED, REMOVED_OF_SIDES, WAITING, depths_in
from gateway.store.trace import read_trade, trade_row

# What a record is called, its key, where it is, its type, and the key that its body gives.
_RECORDS: tuple[tuple[str, str, str, type, Callable[[Any], object]], ...] = (
    ("account", "name", "accounts", Account, lambda one: one.name),
    ("security", "key", "reference WHERE kind = 'security'", Security, lambda one: one.cusip),
    ("dealer", "key", "reference WHERE kind = 'dealer'", Dealer, lambda one: one.symbol),
    ("firm", "key", "reference WHERE kind = 'firm'", Firm, lambda one: one.mpid),
    ("side", "id", "sides", Side, lambda one: one.id),
    ("trade", "control_number", "trades", Trade, lambda one: one.control_number),
    ("notice", "id", "notices", Notice, lambda one: one.id),
    ("letter", "dealer", "letters", Email, lambda one: one.dealer),
    ("TRACE trade", "control_number", "trace_trades", TraceTrade, lambda one: one.control_number),
    ("file", "kind || ' ' || day", "files", File, lambda one: f"{one.kind} {one.day}"),
)

_EQUAL = (
    (Counter.JOURNAL, "SELECT count(*) FROM journal"),
    (Counter.JOURNAL, "SELECT max(id) FROM journal"),
    (Counter.PENDED, "SELECT count(*) FROM journal WHERE outcome = 'pended'"),
)
_EQUAL_IF_ARCHIVED = (
    (
        Counter.JOURNAL,
        f"SELECT count(*) + (SELECT total(value) FROM counters WHERE name = '{REMOVED}')"
        " FROM journal",
    ),
    (
        Counter.JOURNAL,
        "SELECT max(coalesce(max(id), 0), (SELECT max(last_entry) FROM archive_files))"
        " FROM journal",
    ),
    (Counter.ARCHIVED_ENTRY, "SELECT sum(last_entry - first_entry + 1) FROM archive_files"),
    (Counter.ARCHIVED_ENTRY, "SELECT sum(last_entry - first_entry + 1) FROM archive_blocks"),
    (REMOVED_OF_SIDES, "SELECT count(*) FROM archived_entries"),
    *_EQUAL[2:],
)
_AT_LEAST = (
    (Counter.CONTROL_NUMBER, "SELECT max(id) FROM sides"),
    (Counter.CONTROL_NUMBER, "SELECT max(control_number) FROM trades"),
    (Counter.TRACE_NUMBER, "SELECT max(control_number) FROM trace_trades"),
    (Counter.TID, "SELECT max(tid) FROM comparisons"),
    (Counter.QUEUE_POSITION, "SELECT max(position) FROM replies"),
    (Counter.MAIL, "SELECT max(id) FROM notices"),
    (Counter.IMPORT_BEGUN, "SELECT max(import_id) FROM reference"),
)
# Each query selects rows that should not exist.
_STRAYS = (
    (
        "reply queue {}, position {}: its reply is missing",
        "SELECT account, position FROM waiting AS w WHERE NOT EXISTS"
        " (SELECT 1 FROM replies WHERE id = reply_id AND account = w.account)",
    ),
    (
        "journal entry {}: its side {} is missing",
        "SELECT id, side_id FROM journal WHERE side_id IS NOT NULL"
        " AND side_id NOT IN (SELECT id FROM sides)"
        " AND side_id NOT IN (SELECT control_number FROM trace_trades)",
    ),
    (
        "journal entry {}: {!r} is no outcome",
        "SELECT id, outcome FROM journal WHERE outcome NOT IN"
        f" ({', '.join(repr(one.value) for one in Outcome)})",
    ),
    (
        "letter {}: it does not have the notices that it was sealed with",
        "SELECT dealer FROM letters AS l WHERE json_valid(body)"
        " AND json_extract(body, '$.count') != (SELECT count(*) FROM notices"
        " WHERE dealer = l.dealer AND id <= json_extract(l.body, '$.last_id'))",
    ),
    (
        "side {}: RTTM has it, but it is missing",
        "SELECT side_id FROM comparisons WHERE side_id NOT IN (SELECT id FROM sides)",
    ),
    (
        "trade {}: it was published, but is missing",
        "SELECT control_number FROM published"
        " WHERE control_number NOT IN (SELECT control_number FROM trades)",
    ),
)


def check_store(store: sqlite3.Connection) -> Iterator[str]:
    """The caller begins a transaction first, if the store can change meanwhile."""
    for part, check in (
        ("pages", _check_pages),
        ("records", _check_records),
        ("counters", _check_counters),
        ("links between rows", _check_links),
        ("TRACE trades", _check_trace),
        ("feed log", check_log),
    ):
        try:
            yield from check(store)
        except (sqlite3.DatabaseError, TypeError, ValueError) as error:  # a value of a wrong type
            if getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_FULL:
                raise  # our scratch space, and no fault of the store's
            yield f"store: its {part} cannot be read to the end ({error})"


def _check_pages(store: sqlite3.Connection) -> Iterator[str]:
    for (text,) in store.execute("PRAGMA integrity_check"):
        if text != "ok":
            yield from (f"store: {line}" for line in text.splitlines() if line[:3] != "***")


def _check_records(store: sqlite3.Connection) -> Iterator[str]:
    for name, column, rows, kind, key_of in _RECORDS:
        decode: Callable[[bytes], Any] = decode_side if kind is Side else Decoder(kind).decode
        for key, body in store.execute(f"SELECT {column}, CAST(body AS BLOB) FROM {rows}"):
            try:
                if (found := key_of(decode(body))) != key:
                    yield f"{name} {key}: its record is that of {found}"
            except (msgspec.DecodeError, UnicodeError) as error:
                yield f"{name} {key}: its record cannot be read ({error})"


def _check_counters(store: sqlite3.Connection) -> Iterator[str]:
    counters = dict(store.execute("SELECT name, value FROM counters"))
    equal = _EQUAL_IF_ARCHIVED if counters.get(Counter.ARCHIVED_ENTRY) else _EQUAL
    for name, query in (*equal, *_AT_LEAST):
        value, found = counters.get(name, 0), store.execute(query).fetchone()[0] or 0
        if value < found or (value > found and (name, query) in equal):
            yield f"counter {name}: it is {value}, but `{query}` gives {found}"
    for queue, prefix, query in (
        ("reply queue", WAITING, "SELECT account, count(*) FROM waiting GROUP BY account"),
        ("outbox", OUTBOX, "SELECT dealer, count(*) FROM notices GROUP BY dealer"),
    ):
        depths, rows = depths_in(counters, prefix), dict(store.execute(query))
        for owner in sorted(depths.keys() | rows.keys()):
            depth, found = depths.get(owner, 0), rows.get(owner, 0)
            if depth != found:
                yield f"{queue} {owner}: its depth is {depth}, but it holds {found}"


def _check_links(store: sqlite3.Connection) -> Iterator[str]:
    for finding, query in _STRAYS:
        yield from (finding.format(*row) for row in store.execute(query))


def _check_trace(store: sqlite3.Connection) -> Iterator[str]:
    for (number,) in store.execute("SELECT control_number FROM trace_trades"):
        try:
            trade = read_trade(store, number)
            assert trade
            for fault in _trace_faults(store, number, trade):
                yield f"TRACE trade {number}: {fault}"
        except (msgspec.DecodeError, UnicodeError):
            continue  # the check of every record reports it


def _trace_faults(store: sqlite3.Connection, number: int, trade: TraceTrade) -> Iterator[str]:
    query = (
        "SELECT control_number, day, cusip, rpid, cpid, executed, sale_price, at_market"
        " FROM trace_trades WHERE control_number = ?1"
    )
    if store.execute(query, (number,)).fetchone() != trade_row(trade):
        yield "its columns are not those of its record"
    if not ids_of(store, number):
        yield "no journal entry made it"
    if trade.status in (Status.REPLACED, Status.REVERSED):
        later = read_trade(store, trade.ended_by)
        if later is None or number not in (later.replaces, later.reverses):
            yield f"it is {trade.status}, but not by trade {trade.ended_by}"
    for ended in (trade.replaces, trade.reverses if trade.status is Status.OPEN else None):
        if ended is not None:
            earlier = read_trade(store, ended)
            if earlier is None or earlier.ended_by != number or earlier.status is Status.OPEN:
                yield f"it ends trade {ended}, which does not say so"
