"""A firm's TRACE pages, of trades that went in through the real queue."""

import csv
import sqlite3
from contextlib import closing

import pytest

from gateway.core.reference import Account, Role
from gateway.core.trace_records import Status
from gateway.store.queries.trace_trades import TraceSearch, find_trades
from gateway.store.schema import MIGRATIONS
from tests.gateway.web.portal import trading
from tests.support.portal import PortalClient
from tests.support.sites import GatewayProcess, make_site
from tests.support.trace import (
    PASSWORD,
    TRACE_RECORDS,
    cancel,
    entry,
    firm_client,
    no_was,
    reversing,
    wrap,
)

pytestmark = pytest.mark.process

FIRST, CORRECTED, CANCELLED, PRIVATE, REVERSAL = (str(1_000_000_001 + n) for n in range(5))
FIRMS = ("XYZA", "ABCD", "CLRG", "BURO")


@pytest.fixture(scope="module")
def gateway(tmp_path_factory):
    accounts = dict.fromkeys(FIRMS, (Role.FIRM, PASSWORD))
    accounts["regulator"] = Role.REGULATOR, PASSWORD
    site = make_site(tmp_path_factory.mktemp("firms") / "site", accounts, TRACE_RECORDS)
    corrected = {"reference": "SECRET-2", "volume": "000020000000"}
    undone = reversing(CORRECTED)
    monday = [
        entry(reference="SECRET-1"),
        no_was(FIRST, "SECRET-1", memo="MEMO-2", **corrected),
        entry(reference="SECRET-3"),
        cancel(CANCELLED, "SECRET-3"),
        entry(reference="<b>4</b>", cpid="C", memo="=1+1"),
    ]
    tuesday = [entry(**corrected, **undone), *[entry(cpid="C")] * 50]
    with GatewayProcess(site) as running:
        queue = firm_client(running, "XYZA", subscribe=False)
        for texts, then in ((monday, "2026-03-03T09:30:00"), (tuesday, "2026-03-03T09:31:00")):
            queue.put(*(wrap(text, number) for number, text in enumerate(texts, 1)))
            running.move_clock(then)
        yield running
    assert running.faults() == []


@pytest.fixture(scope="module")
def clients(gateway):
    return {name: PortalClient(gateway, name, PASSWORD) for name in (*FIRMS, "regulator")}


def numbers(client, query=""):
    return [row[0].split()[0] for row in client.get(f"/portal/trace?{query}").rows]


def test_a_firm_pages_and_searches_its_trades(clients):
    own = clients["XYZA"]
    newest = numbers(own)
    assert (len(newest), newest[-1]) == (50, "1000000006")
    assert "before=1000000006" in own.get("/portal/trace").html
    assert numbers(own, "before=1000000006") == [REVERSAL, PRIVATE, CANCELLED, CORRECTED, FIRST]
    assert numbers(own, "find=secret-2") == [REVERSAL, CORRECTED]
    assert numbers(own, "find=ABCD&from=2026-03-03") == [REVERSAL]
    assert numbers(own, "find=acme.ga&to=2026-03-02&status=open") == [PRIVATE]
    assert numbers(own, "status=cancelled") == [CANCELLED]
    assert numbers(own, "find=secret-2&status=open") == numbers(own, "role=contra") == []
    assert own.get("/portal/trace?status=reversed").html.count('<tr class="void">') == 1
    assert own.get("/portal/trace?from=Monday").errors.keys() == {"from"}
    assert "<b>4</b>" not in own.get(f"/portal/trace/{PRIVATE}").html


def test_an_upgraded_stores_trades_are_found_however_far_back_they_are(gateway):
    """Each trade is given a number 10,000 after the last one's, so that it has its own block."""

    def spread(number):
        return 10**9 + (int(number) - 10**9) * 10_000

    with closing(sqlite3.connect(":memory:")) as store:
        store.executescript(MIGRATIONS[0])
        for number, *columns, body in trading.rows(gateway, "SELECT * FROM trace_trades"):
            row = (spread(number), *columns, body.replace(str(number), str(spread(number))))
            store.execute(f"INSERT INTO trace_trades VALUES ({','.join('?' * 9)})", row)
        symbols = trading.rows(gateway, "SELECT * FROM trace_symbols")
        store.executemany("INSERT INTO trace_symbols VALUES (?, ?)", symbols)
        store.executescript(MIGRATIONS[1])

        def found(name, before=None, count=50, **given):
            search = TraceSearch(Account(name, Role.FIRM, "", 0), **given)
            page = find_trades(store, search, before, count)
            return [one.control_number for one in page.trades], page.older

        alleged = [*map(spread, (REVERSAL, CANCELLED, CORRECTED, FIRST))]
        assert found("ABCD") == found("XYZA", find="abcd") == (alleged, None)
        assert found("ABCD", count=2) == (alleged[:2], alleged[1])
        assert found("ABCD", alleged[1], 2) == (alleged[2:], None)
        assert found("ABCD", status=Status.CANCELLED) == ([spread(CANCELLED)], None)
        assert found("ABCD", mark="correction", find="ACME.GA") == ([spread(CORRECTED)], None)
        assert found("ABCD", find=str(spread(FIRST))) == ([spread(FIRST)], None)
        assert found("ABCD", find=str(spread(PRIVATE))) == found("CLRG") == ([], None)


def test_a_history_runs_from_the_entry_to_its_end(clients):
    text = clients["XYZA"].get(f"/portal/trace/{FIRST}").text
    assert f"Reversed by XYZA with {REVERSAL}" in text
    assert f"No/Was by XYZA, as {CORRECTED} Reference: SECRET-1 → SECRET-2 Bonds: 100 → 200" in text
    text = clients["ABCD"].get(f"/portal/trace/{CANCELLED}").text
    assert "Bought 100 ACME.GA" in text
    assert "2026-03-02 09:30:00 Cancelled by XYZA" in text


def test_the_contra_never_sees_a_reference_or_memo_and_an_outsider_sees_nothing(clients):
    contra, outsider = clients["ABCD"], clients["CLRG"]
    alleged = [REVERSAL, CANCELLED, CORRECTED, FIRST]
    assert (numbers(contra), numbers(contra, "find=SECRET-1")) == (alleged, [])
    for path in ("", *(f"/{number}" for number in alleged)):
        page = contra.get(f"/portal/trace{path}")
        assert (page.status, "SECRET" in page.html, "MEMO-" in page.html) == (200, False, False)
    assert CORRECTED not in contra.get(f"/portal/trace/{REVERSAL}").html
    assert contra.get(f"/portal/trace/{PRIVATE}").status == 404
    assert numbers(outsider) == numbers(outsider, f"find={FIRST}") == []
    assert {outsider.get(f"/portal/trace/{one}").status for one in (FIRST, "9" * 30, "x")} == {404}


def exported(client, query=""):
    lines = client.get(f"/portal/trace.csv?{query}").html.splitlines()
    return {row["control_number"]: row for row in csv.DictReader(lines)}


def test_a_regulator_sees_every_trade_with_a_reversal_and_its_original_linked(clients):
    regulator = clients["regulator"]
    assert numbers(regulator, "to=2026-03-02") == [PRIVATE, CANCELLED, CORRECTED, FIRST]
    assert numbers(regulator, "find=secret-3") == [CANCELLED]
    assert numbers(regulator, "mark=correction") == [CORRECTED]
    (reversal,) = regulator.get("/portal/trace?mark=reversal").rows
    assert (reversal[1].split()[0], reversal[4]) == ("Reversal", "XYZA sold")
    assert reversal[-1] == f"Reversal of {CORRECTED}"
    assert f"it undoes {CORRECTED}" in regulator.get(f"/portal/trace/{REVERSAL}").text
    page = regulator.get(f"/portal/trace/{CORRECTED}")
    assert f"2026-03-03 09:30:00 Reversed by XYZA with {REVERSAL}" in page.text
    assert "/portal/trace/new" not in page.html


def test_the_csv_has_every_page_of_a_search_and_only_what_its_reader_may_see(clients):
    rows = exported(clients["regulator"])
    assert len(rows) == 55
    columns = ("status", "reference", "volume", "price", "yield", "replaces", "reversed_by")
    expected = ["reversed", "SECRET-2", "200", "100", "5", FIRST, REVERSAL]
    assert [rows[CORRECTED][name] for name in columns] == expected
    assert (rows[REVERSAL]["status"], rows[REVERSAL]["reverses"]) == ("reversal", CORRECTED)
    assert rows[PRIVATE]["memo"] == "'=1+1"
    assert [*exported(clients["XYZA"], "status=cancelled")] == [CANCELLED]
    rows = exported(clients["ABCD"])
    assert [*rows] == [REVERSAL, CANCELLED, CORRECTED, FIRST]
    hidden = ("reference", "memo", "sent_by", "reverses", "reversed_by")
    assert {row[name] for row in rows.values() for name in hidden} == {""}
    assert exported(clients["CLRG"]) == {}


def test_a_search_that_cannot_be_read_shows_no_trades(clients):
    query = "from=2026-03-03&to=2026-03-02"
    page = clients["XYZA"].get(f"/portal/trace?{query}")
    assert (page.status, [*page.errors], page.rows) == (400, ["to"], [])
    assert clients["XYZA"].get(f"/portal/trace.csv?{query}").status == 400


def test_a_bureau_sees_what_its_client_reported(clients):
    assert numbers(clients["BURO"], "find=secret-2") == [REVERSAL, CORRECTED]
    assert numbers(clients["BURO"], "role=contra") == []
