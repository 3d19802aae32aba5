"""Finds where TRACE's trades disagree with their columns, with each other or with the journal."""

import sqlite3
from collections.abc import Iterator

import msgspec

from gateway.core.trace_records import Status, TraceTrade
from gateway.store.trace import trade_row
from gateway.store.trace_queries import read_trade


def check_trace(store: sqlite3.Connection) -> Iterator[str]:
    for (number,) in store.execute("SELECT control_number FROM trace_trades"):
        try:
            trade = read_trade(store, number)
            assert trade
            yield from (f"TRACE trade {number}: {fault}" for fault in _faults(store, number, trade))
        except (msgspec.DecodeError, UnicodeError):
            continue  # the check of every record reports it


def _faults(store: sqlite3.Connection, number: int, trade: TraceTrade) -> Iterator[str]:
    query = (
        "SELECT control_number, day, cusip, rpid, cpid, executed, sale_price, at_market,"
        " EXISTS (SELECT 1 FROM journal WHERE side_id = ?1)"
        " FROM trace_trades WHERE control_number = ?1"
    )
    *columns, is_journaled = store.execute(query, (number,)).fetchone()
    if tuple(columns) != trade_row(trade):
        yield "its columns are not those of its record"
    if not is_journaled:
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
