"""Each dealer's share of late, questionable and corrected reports, by `search_index.COUNTS`."""

import json
import sys
from collections.abc import Sequence
from datetime import date
from decimal import Decimal
from sqlite3 import Connection
from typing import Any, NamedTuple

from gateway.core.context import NUMBERS_A_DAY
from gateway.core.reference import Account
from gateway.core.state import Counter
from gateway.store.queries.paging import Rows
from gateway.store.queries.sides import day_number, scope_of
from gateway.store.search_index import COUNTS, FIGURES
from gateway.store.state import INDEXED, counter
from gateway.store.trace import VERSION_OF

PAGE_ROWS = 100
ORDERS = ("dealer", *FIGURES)


class ComplianceSearch(NamedTuple):
    account: Account  # which sees only its own dealers
    first: date  # of receipt
    last: date
    dealer: str | None = None
    order: str = "dealer"  # or a figure, whose highest share then comes first


class Tally(NamedTuple):
    dealer: str | None
    name: str | None
    day: date | None  # where one dealer is shown day by day
    reports: int
    late: int
    late_percent: Decimal
    questionable: int
    questionable_percent: Decimal
    unsatisfactory: int
    unsatisfactory_percent: Decimal
    corrected: int
    corrected_percent: Decimal
    cancelled: int
    cancelled_percent: Decimal


class Compliance(NamedTuple):
    total: Tally
    page: Rows[Tally, int]
    row_count: int  # on all pages
    dealer: str | None  # if the rows are one dealer's days


def compliance(
    store: Connection, search: ComplianceSearch, skip: int | None = None, limit: int = PAGE_ROWS
) -> Compliance:
    dealers = dealers_in(store, search)
    only = min(dealers) if dealers and len(dealers) == 1 else None
    counts = _counts(store, search, dealers, "day" if only else "dealer")
    if search.order in FIGURES:
        column = FIGURES.index(search.order) + 1
        counts.sort(key=lambda row: -row[column] / (row[1] if column > 1 else 1))

    def tally(key: Any, *figures: int) -> Tally:
        day = date.fromisoformat(str(key)) if only else None
        return _tally(only or key, name_of(store, only or key), day, figures)

    start = skip or 0
    rows = [tally(*row) for row in counts[start : start + limit]]
    sums = [sum(row[column] for row in counts) for column in range(1, len(FIGURES) + 1)]
    return Compliance(
        _tally(only, only and name_of(store, only), None, sums),
        Rows(rows, start + limit if start + limit < len(counts) else None),
        len(counts),
        only,
    )


def dealers_in(store: Connection, search: ComplianceSearch) -> frozenset[str] | None:
    """Return the dealers that are asked for and may be seen, or None for every one."""
    scope = scope_of(store, search.account)
    dealers = None if scope.everything else scope.dealers
    if search.dealer is None:
        return dealers
    return frozenset([search.dealer] if dealers is None or search.dealer in dealers else [])


def tallies(
    store: Connection, search: ComplianceSearch, skip: int | None, limit: int
) -> Rows[Tally, int]:
    """All in one piece, since rows that are ranked move between one read and the next."""
    return compliance(store, search, None, sys.maxsize).page


def _counts(
    store: Connection, search: ComplianceSearch, dealers: frozenset[str] | None, key: str
) -> list[Any]:
    first, last = day_number(search.first), day_number(search.last)
    chosen = "true" if dealers is None else "dealer IN (SELECT value FROM json_each(:dealers))"
    return store.execute(
        f"SELECT {key}, {', '.join(f'sum({name})' for name in FIGURES)} FROM"
        f" (SELECT * FROM dealer_days WHERE day BETWEEN {first} AND {last} AND {chosen}"
        f" UNION ALL {COUNTS} AND {chosen} GROUP BY 1, 2)"
        f" GROUP BY 1 HAVING sum(reports) ORDER BY 1 {'DESC' if key == 'day' else ''}",
        {
            "first": max(counter(store, INDEXED) + 1, first * NUMBERS_A_DAY),
            "last": (last + 1) * NUMBERS_A_DAY - 1,
            "dealers": json.dumps(list(dealers or ())),
        },
    ).fetchall()


def _tally(dealer: str | None, name: str | None, day: date | None, counts: Sequence[int]) -> Tally:
    reports, *parts = counts
    figures: list[Any] = []
    for part in parts:
        figures += [part, round(Decimal(100 * part) / (reports or 1), 2)]
    return Tally(dealer, name, day, reports, *figures)


def name_of(store: Connection, symbol: str) -> str | None:
    in_force = counter(store, Counter.IMPORT_COMPLETE)
    row = store.execute(VERSION_OF, ("dealer", symbol, in_force)).fetchone()
    return json.loads(row[0]).get("name") if row else None
