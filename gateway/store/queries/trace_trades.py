"""TRACE trades, for a firm or a regulator. What a contra party may not see never leaves here."""

import sqlite3
from bisect import bisect_left
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from itertools import islice
from typing import NamedTuple

from msgspec.structs import replace

from feedhandler.support.sqlite_library import as_json
from gateway.base.instants import wall_time
from gateway.core.reference import Account, Role
from gateway.core.trace_records import AFTER_LAST_NUMBER, Status, TraceTrade
from gateway.store.journal import ids_of, read_entry
from gateway.store.queries.trace_keys import bodies, contra, has_key
from gateway.store.state import StoredState
from gateway.store.trace import TRADE, read_trade
from protocol.ctci.values import is_digits

PAGE_TRADES = 50
MOST_VERSIONS = 200

_REFERENCE = "json_extract(body, '$.text.reference')"
_STATUS = "coalesce(json_extract(body, '$.status'), 'open')"
# As `Viewer.is_reporter`.
_IS_REPORTER = (
    "(rpid IN (SELECT value FROM json_each(:firms))"
    " AND (cpid != :name OR :name IN (rpid, json_extract(body, '$.account'))))"
)
MARKS = ("late", "after hours", "as-of", "correction", "reversal", "override", "special price")


class Viewer(NamedTuple):
    name: str
    firms: tuple[str, ...]  # that it may report as: itself, and a service bureau's clients
    is_regulator: bool

    def is_reporter(self, trade: TraceTrade) -> bool:
        """To a client's own report of a trade with it, a bureau is only the contra party."""
        text = trade.text
        is_contra = text.cpid == self.name and self.name not in (text.rpid, trade.account)
        return text.rpid in self.firms and not is_contra

    def sees(self, trade: TraceTrade | None) -> TraceTrade | None:
        """Sections 2.4 and 3.1. A reversal's memo is the number that links it to its original."""
        if trade is None or self.is_regulator or self.is_reporter(trade):
            return trade
        if self.name != trade.text.cpid:
            return None
        return replace(
            trade,
            text=replace(trade.text, reference="", memo=""),
            account="",
            reverses=None,
            ended_by=None if trade.status is Status.REVERSED else trade.ended_by,
        )


def viewer_of(connection: sqlite3.Connection, account: Account) -> Viewer:
    if account.role is Role.REGULATOR:
        return Viewer(account.name, (), True)
    firm = StoredState(connection).trace.firm(account.name)
    return Viewer(account.name, (account.name, *(firm.bureau_for if firm else ())), False)


@dataclass(frozen=True)
class TraceSearch:
    account: Account
    find: str = ""  # a CUSIP, symbol, control number, MPID or reference, in full
    role: str = ""  # "reporting" or "contra"
    status: Status | None = None
    reported_from: date | None = None
    reported_to: date | None = None
    mark: str | None = None  # one of MARKS


class TracePage(NamedTuple):
    viewer: Viewer
    trades: list[TraceTrade]
    older: int | None  # the `before` of the next page


class Ending(NamedTuple):
    at: datetime
    account: str


class TraceHistory(NamedTuple):
    viewer: Viewer
    trade: TraceTrade
    versions: list[TraceTrade]  # oldest first, each replaced by the next
    ending: Ending | None  # the last one's cancel or reversal, if the viewer may know of it


def _first_number(connection: sqlite3.Connection, day: date) -> int:
    """Return where that day's control numbers start. They ascend with days, so no index is kept."""
    query = "SELECT day FROM trace_trades WHERE control_number >= ? ORDER BY control_number LIMIT 1"

    def is_reached(number: int) -> bool:
        row = connection.execute(query, (number,)).fetchone()
        return row is None or bool(row[0] >= day.isoformat())

    return bisect_left(range(AFTER_LAST_NUMBER), True, key=is_reached)


def _conditions(viewer: Viewer, search: TraceSearch) -> str:
    is_reporter, conditions = "TRUE", []
    if not viewer.is_regulator:
        is_reporter = _IS_REPORTER
        roles = {"reporting": is_reporter, "contra": f"cpid = :name AND NOT {is_reporter}"}
        conditions.append(roles.get(search.role, f"(cpid = :name OR {is_reporter})"))
    if search.status:
        conditions.append(f"{_STATUS} = :status")
    if search.status is Status.OPEN and search.mark != "reversal":  # one is no trade that stands
        conditions.append("json_extract(body, '$.text.reversal') IS NULL")
    if search.mark:
        conditions.append(has_key(":mark"))
    if search.find:
        conditions.append(
            "(upper(:find) IN (CAST(control_number AS TEXT), cusip, rpid, cpid,"
            " json_extract(body, '$.text.symbol'), json_extract(body, '$.text.rpgu'),"
            " json_extract(body, '$.text.cpgu'))"
            f" OR ({is_reporter} AND upper({_REFERENCE}) = upper(:find)))"
        )
    return "".join(f" AND {one}" for one in conditions)


def _filters(
    connection: sqlite3.Connection, viewer: Viewer, search: TraceSearch
) -> list[Collection[str]]:
    """Return the keys that `_conditions` implies."""
    find, roles = search.find.upper(), {"reporting": viewer.firms, "contra": (contra(viewer.name),)}
    bonds = connection.execute("SELECT cusip FROM trace_symbols WHERE symbol = ?", (find,))
    named = [find, contra(find), *(cusip for (cusip,) in bonds)]
    filters: list[Collection[str]] = [named] if find else []
    if search.status and search.status is not Status.OPEN:
        filters.append([search.status.value])
    if search.mark:
        filters.append([search.mark])
    if not viewer.is_regulator:
        filters.append(roles.get(search.role, roles["reporting"] + roles["contra"]))
    return filters


def find_trades(
    connection: sqlite3.Connection,
    search: TraceSearch,
    before: int | None = None,
    count: int = PAGE_TRADES,
) -> TracePage:
    """Return the last reported first."""
    viewer = viewer_of(connection, search.account)
    first, end = 0, before or AFTER_LAST_NUMBER
    if search.reported_from:
        first = _first_number(connection, search.reported_from)
    if search.reported_to and search.reported_to < date.max:
        end = min(end, _first_number(connection, search.reported_to + timedelta(days=1)))
    given = {"name": viewer.name, "firms": as_json(viewer.firms), "find": search.find}
    values = {**given, "status": search.status, "mark": search.mark}

    def among(numbers: range, filters: list[Collection[str]]) -> list[TraceTrade]:
        found = bodies(connection, numbers, filters, _conditions(viewer, search), values)
        return [*map(TRADE.decode, islice(found, count + 1))]

    trades = among(range(first, end), _filters(connection, viewer, search))
    if is_digits(search.find, 10) and first <= (number := int(search.find)) < end:
        trades += among(range(number, number + 1), [])
        trades = sorted({*trades}, key=lambda one: -one.control_number)
    older = trades[count - 1].control_number if trades[count:] else None
    return TracePage(viewer, [seen for one in trades[:count] if (seen := viewer.sees(one))], older)


def trade_history(
    connection: sqlite3.Connection, account: Account, number: int
) -> TraceHistory | None:
    viewer = viewer_of(connection, account)

    def read(number: int | None) -> TraceTrade | None:
        return viewer.sees(read_trade(connection, number))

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
    last, ending = versions[-1], None
    if last.status is Status.CANCELLED:
        for journal_id in ids_of(connection, last.control_number)[-1:]:
            cancel = read_entry(connection, journal_id)
            ending = Ending(wall_time(cancel.received_at), cancel.account if last.account else "")
    elif last.status is Status.REVERSED and (reversal := read(last.ended_by)):
        ending = Ending(reversal.reported, reversal.account)
    return TraceHistory(viewer, trade, versions, ending)


def reported_trades(
    connection: sqlite3.Connection, mpid: str, references: Collection[str], days: Iterable[date]
) -> list[TraceTrade]:
    """Return the firm's trades with those references, executed or reported on those days."""
    named = f" AND rpid = :mpid AND {_REFERENCE} IN (SELECT value FROM json_each(:references))"
    given = {"mpid": mpid, "references": as_json(references)}
    filters: list[Collection[str]] = [[mpid], {one.upper() for one in references}]
    as_of = (
        "SELECT body FROM trace_trades"
        f" WHERE executed < day AND executed >= :day AND executed < :following{named}"
    )
    found: set[str] = set()
    for day in set(days) - {date.max}:
        following = day + timedelta(days=1)
        numbers = range(_first_number(connection, day), _first_number(connection, following))
        found.update(bodies(connection, numbers, filters, named, given))
        dates = {"day": day.isoformat(), "following": following.isoformat()}
        found.update(body for (body,) in connection.execute(as_of, given | dates))
    return sorted(map(TRADE.decode, found), key=lambda one: one.control_number)


def reported_after(
    connection: sqlite3.Connection, number: int, references: Collection[str]
) -> list[TraceTrade]:
    """Return any firm's trades with those references and a later control number."""
    rows = connection.execute(
        "SELECT body FROM trace_trades WHERE control_number > ?"
        f" AND {_REFERENCE} IN (SELECT value FROM json_each(?))",
        (number, as_json(references)),
    )
    return [TRADE.decode(body) for (body,) in rows]
