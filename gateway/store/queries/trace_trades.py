"""A firm's TRACE trades. What a contra party may not see never leaves this module."""

import sqlite3
from bisect import bisect_left
from collections.abc import Collection
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import NamedTuple

from msgspec import json
from msgspec.structs import replace

from gateway.base.instants import wall_time
from gateway.core.trace_records import Status, TraceTrade
from gateway.store.trace import TRADE, read_trade
from protocol.ctci.values import is_digits

PAGE_TRADES = 50
MOST_VERSIONS = 200
SEARCHED_AT_ONCE = 100_000  # of all firms' trades: an index by firm would slow every entry

_REFERENCE = "json_extract(body, '$.text.reference')"
_STATUS = "coalesce(json_extract(body, '$.status'), 'open')"


@dataclass(frozen=True)
class TraceSearch:
    find: str = ""  # a CUSIP, symbol, control number, MPID or own reference, in full
    role: str = ""  # "reporting" or "contra"
    status: Status | None = None
    reported_from: date | None = None
    reported_to: date | None = None


class TracePage(NamedTuple):
    trades: list[TraceTrade]
    older: int | None  # the `before` of the next page
    searched_to: datetime | None = None  # if the search stopped there, before the page was full


class TraceHistory(NamedTuple):
    trade: TraceTrade
    versions: list[TraceTrade]  # oldest first, each replaced by the next
    cancelled_at: datetime | None


def _as_seen_by(mpid: str, trade: TraceTrade | None) -> TraceTrade | None:
    """Sections 2.4 and 3.1. A reversal's memo is the number that links it to its original."""
    if trade is None or mpid == trade.text.rpid:
        return trade
    if mpid != trade.text.cpid:
        return None
    return replace(
        trade,
        text=replace(trade.text, reference="", memo=""),
        account="",
        reverses=None,
        ended_by=None if trade.status is Status.REVERSED else trade.ended_by,
    )


def _first_number(connection: sqlite3.Connection, day: date) -> int:
    """Return where that day's control numbers start. They ascend with days, so no index is kept."""
    query = "SELECT day FROM trace_trades WHERE control_number >= ? ORDER BY control_number LIMIT 1"

    def is_reached(number: int) -> bool:
        row = connection.execute(query, (number,)).fetchone()
        return row is None or bool(row[0] >= day.isoformat())

    return bisect_left(range(10**10), True, key=is_reached)


def find_trades(
    connection: sqlite3.Connection, mpid: str, search: TraceSearch, before: int | None = None
) -> TracePage:
    """Return the last reported first. A search that reaches its bound goes on in the next page."""
    roles = {"reporting": "rpid = :mpid", "contra": "cpid = :mpid AND rpid != :mpid"}
    conditions = [roles.get(search.role, ":mpid IN (rpid, cpid)")]
    first, end = 0, before or 10**10
    if search.reported_from:
        first = _first_number(connection, search.reported_from)
    if search.reported_to and search.reported_to < date.max:
        end = min(end, _first_number(connection, search.reported_to + timedelta(days=1)))
    if search.status:
        conditions.append(f"{_STATUS} = :status")
    if search.find:
        conditions.append(
            "(upper(:find) IN (CAST(control_number AS TEXT), cusip, rpid, cpid,"
            " json_extract(body, '$.text.symbol'), json_extract(body, '$.text.rpgu'),"
            " json_extract(body, '$.text.cpgu'))"
            f" OR (rpid = :mpid AND upper({_REFERENCE}) = upper(:find)))"
        )

    def between(low: int, high: int) -> list[TraceTrade]:
        rows = connection.execute(
            "SELECT body FROM trace_trades WHERE control_number >= :low AND control_number < :high"
            f" AND {' AND '.join(conditions)} ORDER BY control_number DESC LIMIT {PAGE_TRADES + 1}",
            {"mpid": mpid, "low": low, "high": high, "status": search.status, "find": search.find},
        )
        return [seen for (body,) in rows if (seen := _as_seen_by(mpid, TRADE.decode(body)))]

    newest = _last_between(connection, first, end) or first
    floor = max(first, newest + 1 - SEARCHED_AT_ONCE)
    trades = between(floor, end)
    if trades[PAGE_TRADES:]:
        return TracePage(trades[:PAGE_TRADES], trades[PAGE_TRADES - 1].control_number)
    unsearched = read_trade(connection, _last_between(connection, first, floor))
    if unsearched is None:
        return TracePage(trades, None)
    number = int(search.find) if is_digits(search.find, 10) else -1
    if not trades and first <= number < floor and (numbered := between(number, number + 1)):
        return TracePage(numbered, None)
    return TracePage(trades, floor, unsearched.reported)


def _last_between(connection: sqlite3.Connection, first: int, end: int) -> int | None:
    query = (
        "SELECT max(control_number) FROM trace_trades"
        " WHERE control_number >= ? AND control_number < ?"
    )
    number: int | None = connection.execute(query, (first, end)).fetchone()[0]
    return number


def trade_history(connection: sqlite3.Connection, mpid: str, number: int) -> TraceHistory | None:
    def read(number: int | None) -> TraceTrade | None:
        return _as_seen_by(mpid, read_trade(connection, number))

    trade = read(number)
    if trade is None:
        return None
    versions = [trade]
    while len(versions) < MOST_VERSIONS and (earlier := read(versions[0].replaces)):
        versions.insert(0, earlier)
    while versions[-1].status is Status.REPLACED and len(versions) < 2 * MOST_VERSIONS:
        later = read(versions[-1].ended_by)
        if later is None:
            break
        versions.append(later)
    cancelled_at = None
    if versions[-1].status is Status.CANCELLED:
        query = "SELECT received_at FROM journal WHERE side_id = ? ORDER BY id DESC LIMIT 1"
        row = connection.execute(query, (versions[-1].control_number,)).fetchone()
        cancelled_at = wall_time(row[0]) if row else None
    return TraceHistory(trade, versions, cancelled_at)


def reported_trades(
    connection: sqlite3.Connection, mpid: str, references: Collection[str], since: date
) -> list[TraceTrade]:
    """Return the trades, ended or not, that the firm has reported under those references."""
    rows = connection.execute(
        "SELECT body FROM trace_trades WHERE control_number >= ? AND rpid = ?"
        f" AND {_REFERENCE} IN (SELECT value FROM json_each(?)) ORDER BY control_number",
        (_first_number(connection, since), mpid, json.encode([*references]).decode()),
    )
    return [TRADE.decode(body) for (body,) in rows]
