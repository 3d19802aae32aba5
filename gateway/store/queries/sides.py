"""Finds sides, newest first, in a time that does not grow with the store.

`filed_sides` is an inverted index, with a list of ids for each term (such as a dealer) and each
combination of facets (status, kind and so on). A search takes the newest ids of every matching
list, so a rare value costs no more than a common one. Sides since the last Close are scanned.
"""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from datetime import date
from sqlite3 import Connection
from typing import NamedTuple

from gateway.core.context import NUMBERS_A_DAY, before_first_number
from gateway.core.records import Side, SideKind, Stage, Status
from gateway.core.reference import Account, Role
from gateway.core.state import Counter
from gateway.store import search_index
from gateway.store.search_index import Flag
from gateway.store.state import INDEXED, LAST_ID, counter, read_side

PAGE_SIDES = 50

# The index tells capitals from small letters. So under each scope, an X-REF is spelled out a letter
# at a time in both cases, and a spelling is dropped as soon as no X-REF begins with it.
_BY_XREF = """
WITH RECURSIVE scopes (name) AS (
    SELECT min(xref_scope) FROM sides UNION ALL
    SELECT (SELECT min(xref_scope) FROM sides WHERE xref_scope > name) FROM scopes
    WHERE name IS NOT NULL
), cases (spelled) AS (SELECT upper(?1) UNION SELECT lower(?1)
), starts (name, start) AS (
    SELECT name, '' FROM scopes UNION
    SELECT name, start || substr(spelled, length(start) + 1, 1) AS longer FROM starts, cases
    WHERE length(start) < length(?1) AND longer = (SELECT substr(min(xref), 1, length(start) + 1)
        FROM sides WHERE xref_scope = name
        AND xref >= start || substr(spelled, length(start) + 1, 1))
)
SELECT id FROM starts CROSS JOIN sides ON xref_scope = name AND xref = start
WHERE length(start) = length(?1)
"""


@dataclass(frozen=True, slots=True)
class Scope:
    """Whose sides may be seen: those of some dealers, and an account's own reports."""

    dealers: frozenset[str] = frozenset()
    account: str | None = None
    everything: bool = False

    def covers(self, side: Side) -> bool:
        return (
            self.everything
            or side.terms.dealer in self.dealers
            or self.account == side.account
            or (
                self.account is not None
                and self.account == search_index.index_entry_of(side).sender
            )
        )


EVERYTHING = Scope(everything=True)


@dataclass(frozen=True, slots=True, kw_only=True)
class SideSearch:
    """What a side must have. None, or an empty tuple, asks nothing."""

    status: Status | None = None
    cancelled: bool | None = None
    late: bool | None = None
    kinds: tuple[SideKind, ...] = ()
    stage: Stage | None = None  # MATCHED, DISPOSED and SETTLED each find all three
    other_stages: tuple[Stage, ...] = ()  # that will do as well
    purged: bool | None = None
    corrected: bool = False
    counted: bool = False  # by the compliance figures of the scope's dealers
    received_from: date | None = None  # the business day that took the Instruct
    received_to: date | None = None
    traded_from: date | None = None
    traded_to: date | None = None  # which counts
    dealer: str | None = None
    cusip: str | None = None
    condition: str | None = None
    xref: str | None = None  # in any case
    control_number: int | None = None  # a side's own id, or its trade's
    tid: int | None = None
    against: str | None = None  # the contra participant of an unmatched side


class SidePage(NamedTuple):
    sides: list[Side]
    older: int | None  # the next page's `before`, if there is one


def dealers_of(store: Connection, account: str) -> frozenset[str]:
    """Return the dealers that a participant clears for, or that list a bureau."""
    rows = store.execute(
        "SELECT key FROM (SELECT key, body, max(import_id) FROM reference WHERE kind = 'dealer'"
        " AND import_id <= ?2 GROUP BY key) WHERE json_extract(body, '$.participant') = ?1"
        " OR ?1 IN (SELECT value FROM json_each(body, '$.submitters'))",
        (account, counter(store, Counter.IMPORT_COMPLETE)),
    )
    return frozenset(symbol for (symbol,) in rows)


def scope_of(store: Connection, account: Account) -> Scope:
    """Return what an account may see. For most roles, that is nothing."""
    if account.role is Role.REGULATOR:
        return EVERYTHING
    if account.role is Role.DEALER:
        return Scope(frozenset([account.name]), search_index.as_broker(account.name))
    if account.role in (Role.PARTICIPANT, Role.BUREAU):
        return Scope(dealers_of(store, account.name), account.name)
    return Scope()


def find_sides(
    store: Connection,
    scope: Scope,
    search: SideSearch,
    before: int | None = None,
    limit: int = PAGE_SIDES,
) -> SidePage:
    """Return a page of the sides whose id is below `before`."""
    ids = find_ids(store, scope, search, before, limit + 1)
    sides = [side for number in ids[:limit] if (side := read_side(store, number))]
    return SidePage(sides, ids[limit - 1] if len(ids) > limit else None)


def find_ids(
    store: Connection, scope: Scope, search: SideSearch, before: int | None, limit: int
) -> list[int]:
    return _Search(store, scope, search).ids(before, limit)


def find_alleged(
    store: Connection, participant: str, before: int | None = None, limit: int = PAGE_SIDES
) -> SidePage:
    """Return a page of the unmatched sides that name a participant as their contra party."""
    return find_sides(store, EVERYTHING, SideSearch(against=participant), before, limit)


def day_number(day: date) -> int:
    return before_first_number(day) // NUMBERS_A_DAY


class _Search:
    def __init__(self, store: Connection, scope: Scope, search: SideSearch) -> None:
        if search.counted and not scope.everything:
            scope = Scope(scope.dealers)
        self._store, self._scope, self._search = store, scope, search
        self._values = asdict(search)
        self._values.update(dealers=json.dumps(list(scope.dealers)), account=scope.account)
        self._first_day = day_number(search.traded_from or date.min)
        self._last_day = day_number(search.traded_to or date.max)
        self._facet_tests = list(_facet_tests(search))

        # These columns are in both tables.
        self._shared = ["id > :floor AND id < :before"]
        if search.traded_from or search.traded_to:
            self._shared.append(f"traded_on BETWEEN {self._first_day} AND {self._last_day}")
        if search.dealer is not None:
            self._shared.append("dealer = :dealer")
        if search.counted:
            self._shared.append("dealer IS NOT NULL")
        if search.corrected:
            self._shared.append(
                "EXISTS (SELECT 1 FROM amendments WHERE side_id = id AND NOT cancels)"
            )
        self._owned = "true"
        if not scope.everything:
            self._owned = (
                "(account = :account OR sender = :account"
                " OR dealer IN (SELECT value FROM json_each(:dealers)))"
            )
        names = ("cusip", "condition", "against")
        own = [f"{name} = :{name}" for name in names if self._values[name] is not None]
        if search.xref is not None:
            own.append("xref = :xref COLLATE NOCASE")
        self._all_tests = " AND ".join([*own, *self._facet_tests, *self._shared, self._owned])

    def ids(self, before: int | None, wanted: int) -> list[int]:
        before = LAST_ID if before is None else max(0, min(before, LAST_ID))
        named = self._named()
        if named is not None:
            self._values["named"] = json.dumps(named)
            tests = f"id IN (SELECT value FROM json_each(:named)) AND {self._all_tests}"
            return self._select("sides NOT INDEXED", tests, 0, before, wanted)

        filed = counter(self._store, INDEXED)
        found = self._select("sides NOT INDEXED", self._all_tests, filed, before, wanted)
        if len(found) == wanted:
            return found
        before = min(before, filed + 1)
        terms, tests = self._plan()
        for term in terms:
            for facets in self._runs(term):
                floor, below = found[-1] if len(found) == wanted else 0, before
                if not facets & Flag.OTHER_DAY:  # its id starts with its trade date
                    floor = max(floor, self._first_day * NUMBERS_A_DAY)
                    below = min(below, (self._last_day + 1) * NUMBERS_A_DAY)
                self._values.update(term=term, facets=facets)
                if more := self._select("filed_sides AS filed", tests, floor, below, wanted):
                    found = sorted({*found, *more}, reverse=True)[:wanted]
        return found

    def _select(self, table: str, tests: str, floor: int, before: int, wanted: int) -> list[int]:
        if first := self._search.received_from:
            floor = max(floor, day_number(first) * NUMBERS_A_DAY - 1)
        if last := self._search.received_to:
            before = min(before, (day_number(last) + 1) * NUMBERS_A_DAY)
        self._values.update(floor=floor, before=before, wanted=wanted)
        query = f"SELECT id FROM {table} WHERE {tests} ORDER BY id DESC LIMIT :wanted"
        return [number for (number,) in self._store.execute(query, self._values)]

    def _plan(self) -> tuple[list[str], str]:
        """Choose the terms whose runs hold every answer, and what is left to test of an entry."""
        scope, search = self._scope, self._search
        tests = ["term = :term AND facets = :facets", *self._shared]
        if search.against is not None:
            terms = [search_index.AGAINST + search.against]
        elif search.cusip is not None:
            terms = [search_index.CUSIP + search.cusip]
        elif search.condition is not None:
            terms = [search_index.CONDITION + search.condition]
        elif search.dealer is not None:
            terms = [search_index.DEALER + search.dealer]
        elif scope.everything:
            terms = [search_index.EVERY]
        else:  # the account's own come first, since they are the most and raise the floor
            terms = [] if scope.account is None else [search_index.ACCOUNT + scope.account]
            return terms + [search_index.DEALER + one for one in scope.dealers], " AND ".join(tests)
        tests.append(self._owned)
        if search.cusip is not None and search.condition is not None:
            tests.append("(SELECT condition FROM sides WHERE id = filed.id) = :condition")
        return terms, " AND ".join(tests)

    def _runs(self, term: str) -> list[int]:
        """Return the facets under a term that fit the search, with one seek for each."""
        rows = self._store.execute(
            "WITH RECURSIVE runs (facets) AS (SELECT min(facets) FROM filed_sides WHERE term = ?1"
            " UNION ALL SELECT (SELECT min(facets) FROM filed_sides WHERE term = ?1"
            " AND facets > runs.facets) FROM runs WHERE facets IS NOT NULL) SELECT facets FROM runs"
            f" WHERE {' AND '.join(['facets IS NOT NULL', *self._facet_tests])}",
            (term,),
        )
        return [facets for (facets,) in rows]

    def _named(self) -> list[int] | None:
        """Return the few sides that the search's references could mean, if it has any."""
        store, search = self._store, self._search
        named: list[set[int]] = []
        if search.control_number is not None:
            side = read_side(store, search.control_number)
            ids = {side.id} if side else set()
            if side and side.trade_id == side.id and side.comparison and side.rttm.partner_id:
                ids.add(side.rttm.partner_id)
            named.append(ids)
        if search.tid is not None:
            tid = search.tid if 0 <= search.tid <= LAST_ID else None
            rows = store.execute("SELECT side_id FROM comparisons WHERE tid = ?", (tid,))
            named.append({number for (number,) in rows})
        if search.xref is not None and not named:
            rows = store.execute(_BY_XREF, (search.xref,))
            named.append({number for (number,) in rows})
        return list(set.intersection(*named)) if named else None


def _facet_tests(search: SideSearch) -> Iterator[str]:
    for flag, wanted in ((Flag.CANCELLED, search.cancelled), (Flag.LATE, search.late)):
        if wanted is not None:
            yield f"facets & {flag.value} = {flag.value if wanted else 0}"
    if search.status is not None:
        yield f"facets & {search_index.STATUS_MASK} = {search_index.STATUSES[search.status]}"
    if search.stage is not None:
        stages = (search_index.STAGES[one] for one in (search.stage, *search.other_stages))
        yield f"facets & {search_index.STAGE_MASK} IN ({', '.join(map(str, stages))})"
    if search.purged is not None:
        is_purged = f"facets & {search_index.STAGE_MASK} = {search_index.STAGES[Stage.PURGED]}"
        yield is_purged if search.purged else f"NOT {is_purged}"
    if search.counted:
        yield f"NOT facets & {Flag.UNCOUNTED.value}"
    if search.kinds:
        kinds = ", ".join(str(search_index.KINDS[kind]) for kind in search.kinds)
        yield f"facets & {search_index.KIND_MASK} IN ({kinds})"
