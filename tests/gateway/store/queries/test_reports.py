"""Reports over a generated market, against a plain reading of its feed and its messages."""

import sqlite3
from collections import Counter, defaultdict
from contextlib import closing
from datetime import date

import msgspec
import pytest

from gateway.core import inputs, state
from gateway.core.records import Side, Status
from gateway.core.reference import Account, Role
from gateway.store.queries import compliance, paging, prices, public, trails
from protocol import feed

MARCH = (date(2026, 3, 1), date(2026, 3, 31))


@pytest.fixture(scope="module")
def standing(traded):
    """What a subscriber that applied every line would hold."""
    trades = (feed.decode(line) for line in traded.lines if line.startswith(b"1=T"))
    latest = {one.control_number: one for one in trades}
    return [one for one in latest.values() if one.transaction_type != "C"]


def every_row(store, report, search):
    rows, cursor = [], None
    while True:
        page = report(store, search, cursor, 7)
        rows, cursor = rows + page.rows, page.next
        if cursor is None:
            return rows


def by_number(trades):
    return sorted(trades, key=lambda one: one.control_number)


def test_a_securitys_pages_hold_what_the_feed_left_standing(store, standing, monkeypatch):
    monkeypatch.setattr(public, "PAGE_TRADES", 3)
    for cusip in {one.cusip for one in standing}:
        found, older = public.trades_of(store, cusip)
        while older:
            more, older = public.trades_of(store, cusip, older)
            found += more
        assert by_number(found) == by_number(one for one in standing if one.cusip == cusip)


def test_a_relay_finds_the_same_in_its_log_alone(store, standing):
    with closing(sqlite3.connect(":memory:")) as relay:
        store.backup(relay)
        relay.executescript("DELETE FROM published; DELETE FROM sides")
        relay.execute("INSERT INTO counters VALUES (?, 1)", (state.Counter.RELAY.value,))
        for cusip, _ in Counter(one.cusip for one in standing).most_common()[5:15]:
            expected = by_number(one for one in standing if one.cusip == cusip)
            assert by_number(public.trades_of(relay, cusip).trades) == expected


@pytest.mark.parametrize("period", [MARCH, (date(2026, 3, 3),) * 2, (date(2026, 3, 4),) * 2])
def test_highs_and_lows(store, standing, period):
    seen = defaultdict(list)
    for one in standing:
        if period[0] <= one.trade_date <= period[1]:
            seen[one.cusip].append(one.price)
    rows = every_row(store, prices.ranges, prices.RangeSearch(*period))
    assert len(rows) > 20
    assert [(one.cusip, one.trades, one.low_price, one.high_price) for one in rows] == [
        (cusip, len(some), min(some), max(some)) for cusip, some in sorted(seen.items())
    ]


def test_every_applied_modify_and_cancel_is_listed_and_counted(store):
    query = "SELECT side_id FROM journal WHERE outcome = 'applied' AND instr(payload, ?)"
    modified, cancelled = (
        [number for (number,) in store.execute(query, (mark,))] for mark in (b"/MDFC", b"/CANC")
    )
    rows = every_row(store, trails.amendments, trails.AmendmentSearch())
    assert len(modified) > 7 and sorted(one.side_id for one in rows) == sorted(modified + cancelled)

    expected = defaultdict(Counter)
    for (body,) in store.execute("SELECT body FROM sides WHERE xref != 'STRANGER'"):
        side = msgspec.json.decode(body, type=Side)
        expected[side.terms.dealer].update(
            reports=1,
            late=int("N913" in side.codes),
            questionable=int(side.status is Status.QUESTIONABLE and not side.cancelled),
            unsatisfactory=int(side.status is Status.UNSATISFACTORY and not side.cancelled),
            corrected=int(side.id in modified),
            cancelled=int(side.cancelled),
        )
    search = compliance.ComplianceSearch(Account("sec", Role.REGULATOR, "", 0), *MARCH)
    assert {
        one.dealer: {name: getattr(one, name) for name in expected[one.dealer]}
        for one in compliance.compliance(store, search).page.rows
    } == expected


def test_an_export_of_many_pieces_has_one_heading_and_holds_no_read_open(traded, store):
    search, lines = prices.RangeSearch(*MARCH), []
    for piece in paging.as_csv(store, prices.ranges, search, prices.Range._fields, piece_rows=20):
        traded.run(inputs.MarkTime())
        assert traded.rows("PRAGMA wal_checkpoint(TRUNCATE)") == [(0, 0, 0)]
        lines += piece.decode().splitlines()
    cusips = [one.cusip for one in every_row(store, prices.ranges, search)]
    assert len(cusips) > 40 and [line.split(",")[0] for line in lines] == ["cusip", *cusips]
