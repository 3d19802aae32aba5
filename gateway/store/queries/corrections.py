"""How long each dealer takes to correct the errors in the reports that Compliance counts."""

from collections import defaultdict
from datetime import datetime
from sqlite3 import Connection
from statistics import median
from typing import NamedTuple

from feedhandler.support.sqlite_library import as_json
from gateway.base.instants import wall_time
from gateway.core.context import NUMBERS_A_DAY
from gateway.store import corrections
from gateway.store.corrections import ReportError
from gateway.store.queries.compliance import PAGE_ROWS, ComplianceSearch, dealers_in, name_of
from gateway.store.queries.paging import Rows
from gateway.store.queries.sides import day_number
from gateway.store.search_index import Flag
from gateway.store.state import ERRORS_READ, counter, read_side


class Times(NamedTuple):
    dealer: str
    name: str | None
    errors: int
    corrected: int
    not_corrected: int
    median_seconds: int | None
    longest_seconds: int | None


class ShownError(NamedTuple):
    side_id: int
    xref: str | None
    codes: str
    found: datetime
    seconds: int | None


class Corrections(NamedTuple):
    dealers: list[Times]
    errors: Rows[ShownError, int] | None  # where there is one dealer: the slowest first


def correction_times(
    store: Connection, search: ComplianceSearch, skip: int | None = None, limit: int = PAGE_ROWS
) -> Corrections:
    by_dealer = _errors(store, search)
    dealers = [_times(store, dealer, errors) for dealer, errors in sorted(by_dealer.items())]
    if len(dealers) != 1:
        return Corrections(dealers, None)
    (errors,) = by_dealer.values()
    errors.sort(key=lambda one: (one.seconds is not None, -(one.seconds or 0), one.reply_id))
    start = skip or 0
    shown = [_shown(store, one) for one in errors[start : start + limit]]
    return Corrections(dealers, Rows(shown, start + limit if start + limit < len(errors) else None))


def every_dealer(
    store: Connection, search: ComplianceSearch, skip: int | None, limit: int
) -> Rows[Times, int]:
    return Rows(correction_times(store, search).dealers, None)


def _errors(store: Connection, search: ComplianceSearch) -> dict[str, list[ReportError]]:
    dealers = dealers_in(store, search)
    recent = corrections.read(store, counter(store, ERRORS_READ))
    values = {
        "first": day_number(search.first) * NUMBERS_A_DAY,
        "last": (day_number(search.last) + 1) * NUMBERS_A_DAY - 1,
        "recent": as_json(one.side_id for one in recent),
        "dealers": as_json(dealers or ()),
    }
    chosen = "IS NOT NULL" if dealers is None else "IN (SELECT value FROM json_each(:dealers))"
    counted = f"dealer {chosen} AND NOT facets & {Flag.UNCOUNTED.value}"
    filed = store.execute(
        "SELECT dealer, report_errors.* FROM report_errors CROSS JOIN sides ON sides.id = side_id"
        f" WHERE side_id BETWEEN :first AND :last AND {counted}",
        values,
    )
    found = {row[2]: (row[0], ReportError(*row[1:])) for row in filed}
    query = (
        "SELECT sides.id, dealer FROM json_each(:recent) CROSS JOIN sides ON sides.id = value"
        f" WHERE value BETWEEN :first AND :last AND {counted}"
    )
    owners = dict(store.execute(query, values))
    found |= {one.reply_id: (owners[one.side_id], one) for one in recent if one.side_id in owners}
    by_dealer = defaultdict(list)
    for dealer, error in found.values():
        by_dealer[dealer].append(error)
    return by_dealer


def _times(store: Connection, dealer: str, errors: list[ReportError]) -> Times:
    taken = [one.seconds for one in errors if one.seconds is not None]
    return Times(
        dealer,
        name_of(store, dealer),
        len(errors),
        len(taken),
        len(errors) - len(taken),
        round(median(taken)) if taken else None,
        max(taken, default=None),
    )


def _shown(store: Connection, error: ReportError) -> ShownError:
    side = read_side(store, error.side_id)
    assert side is not None
    return ShownError(
        side.id, side.terms.xref, error.codes, wall_time(error.found_at), error.seconds
    )
