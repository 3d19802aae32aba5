"""Every search gives what a plain reading of every side gives."""

from datetime import date
from random import Random

import msgspec
import pytest

from gateway.core.records import Side, SideKind, Stage, Status
from gateway.core.reference import Account, Role
from gateway.store.queries.sides import (
    EVERYTHING,
    Scope,
    SideSearch,
    find_alleged,
    find_sides,
    scope_of,
)

MATCHED = (Stage.MATCHED, Stage.DISPOSED, Stage.SETTLED)


@pytest.fixture(scope="module")
def sides(store):
    rows = store.execute("SELECT body FROM sides ORDER BY id DESC")
    return [msgspec.json.decode(body, type=Side) for (body,) in rows]


def fits(side, search):
    terms, rttm = side.terms, side.comparison
    day, stage = terms.traded and terms.traded.date(), rttm and rttm.stage
    return (
        search.status in (None, side.status)
        and search.cancelled in (None, side.cancelled)
        and search.late in (None, "N913" in side.codes)
        and (not search.kinds or side.kind in search.kinds)
        and (search.stage in (None, stage) or (search.stage in MATCHED and stage in MATCHED))
        and (search.traded_from is None or (day and day >= search.traded_from))
        and (search.traded_to is None or (day and day <= search.traded_to))
        and search.dealer in (None, terms.dealer)
        and search.cusip in (None, terms.cusip)
        and search.condition in (None, terms.special_condition)
        and search.xref in (None, terms.xref)
        and search.control_number in (None, side.id, side.trade_id)
        and search.tid in (None, rttm and rttm.tid)
    )


def every_page(find, limit):
    found, before = [], None
    while True:
        page, before = find(before, limit)
        found += page
        if before is None:
            return found
        assert len(page) == limit


def test_searches_at_random(store, sides):
    random, answered = Random(1), 0
    unusual = [one for one in sides if one.account in ("1563", "1511", "SB01")]
    for _ in range(200):
        like, other = (random.choice(random.choice([sides, sides, unusual])) for _ in range(2))
        terms, rttm = like.terms, like.comparison
        day = terms.traded.date() if terms.traded else date(2026, 3, 3)
        values = {
            "status": like.status,
            "cancelled": like.cancelled,
            "late": "N913" in like.codes,
            "kinds": (like.kind, SideKind.IDRO),
            "stage": rttm.stage if rttm else Stage.UNMATCHED,
            "traded_from": day,
            "traded_to": day,
            "dealer": terms.dealer,
            "cusip": terms.cusip,
            "condition": terms.special_condition,
            "xref": terms.xref,
            "control_number": like.trade_id or like.id,
            "tid": rttm and rttm.tid,
        }
        search = SideSearch(**dict(random.sample(list(values.items()), random.randrange(4))))
        scope = random.choice(
            [
                EVERYTHING,
                Scope(frozenset([terms.dealer])),
                Scope(frozenset([other.terms.dealer]), like.account),
                Scope(frozenset([other.terms.dealer]), other.account),
            ]
        )
        expected = [one for one in sides if scope.covers(one) and fits(one, search)]
        found = every_page(lambda *page: find_sides(store, scope, search, *page), 37)  # noqa: B023
        assert found == expected, (scope, search)
        answered += bool(expected)
    assert answered > 120


def test_a_side_that_changes_after_its_close_is_found_as_it_now_stands(store):
    def xrefs(**search):
        found = find_sides(store, Scope(frozenset(["ABCD"])), SideSearch(**search))
        return {one.terms.xref for one in found.sides}

    assert "CURED" in xrefs(status=Status.SATISFACTORY)
    assert "CURED" not in xrefs(status=Status.QUESTIONABLE) | xrefs(status=Status.UNSATISFACTORY)
    assert xrefs(cancelled=True) == {"GONE"}
    assert xrefs(traded_to=date(2026, 2, 26)) == xrefs(condition="M900") == {"MOVED"}


def test_alleged_sides_are_the_unmatched_ones_that_name_the_participant(store, sides):
    waiting = [one for one in sides if one.comparison and one.rttm.stage is Stage.UNMATCHED]
    assert "ALLEGED" in [one.terms.xref for one in waiting]
    for number in {one.terms.street.contra_participant for one in sides if one.comparison}:
        expected = [one for one in waiting if one.terms.street.contra_participant == number]
        assert every_page(lambda *page: find_alleged(store, number, *page), 2) == expected  # noqa: B023


@pytest.mark.parametrize(
    ("name", "role", "expected"),
    [
        ("1511", Role.PARTICIPANT, Scope(frozenset(["WXYZ"]), "1511")),
        ("SB01", Role.BUREAU, Scope(frozenset(["ABCD"]), "SB01")),
        ("ABCD", Role.DEALER, Scope(frozenset(["ABCD"]), "broker ABCD")),
        ("sec", Role.REGULATOR, EVERYTHING),
        ("1563", Role.SUBSCRIBER, Scope()),
        ("ABCD", Role.OPERATOR, Scope()),
    ],
)
def test_each_role_has_its_scope(store, name, role, expected):
    assert scope_of(store, Account(name, role, "", 0)) == expected


def test_an_empty_scope_and_numbers_out_of_range_find_nothing(store):
    assert find_sides(store, Scope(), SideSearch()) == ([], None)
    for search in (SideSearch(control_number=10**30), SideSearch(tid=10**30)):
        assert find_sides(store, EVERYTHING, search) == ([], None)
    assert find_sides(store, EVERYTHING, SideSearch(), -(10**30)) == ([], None)
