"""What regulators and dealers are shown of a trade's life, over one week of two firms."""

import re
import sqlite3
from contextlib import closing
from html import unescape

import pytest

from gateway.store.schema import MIGRATIONS
from tests.gateway.web.portal.trading import (
    CUSIP,
    ON_PRICE,
    page_of,
    put_customer,
    put_street,
    rows,
)
from tests.support.clients import queue_client
from tests.support.inter_dealer import street
from tests.support.portal import PortalClient, table
from tests.support.rig import mt515

pytestmark = pytest.mark.process

AGENT = {"capacity": "AGEN", "price": "99,5"}
THURSDAY = {"traded": "20260305092500", "settles": "20260306"}


@pytest.fixture(scope="module")
def gateway(serve_portal):
    gateway = serve_portal()
    ours, theirs = queue_client(gateway), queue_client(gateway, "1511")

    def customer(xref, **changes):
        return mt515(xref=xref, cusip=CUSIP, **changes)

    gateway.move_clock("2026-03-02T09:30:00")
    put_street(gateway, "SOLD")
    put_street(gateway, "BOUGHT", "1511")
    put_street(gateway, "UNDO", buse="BUYI", tpro="/RVSL/RCTLSOLD")
    put_street(gateway, "UNDO2", "1511", buse="SELL", tpro="/RVSL/RCTLBOUGHT")
    put_street(gateway, "KEPT", par="23000,")
    put_street(gateway, "KEPT2", "1511", par="23000,")
    put_street(gateway, "STEPOUT", par="24000,", dest="/DEST01")
    for xref, par in (("LOST", "21000,"), ("DOUBTED", "22000,"), ("TWIN", "21000,")):
        put_street(gateway, xref, par=par)
    theirs.put(
        street(
            "1511", record="TDDK", xref="NONREF", contra_xref="DOUBTED", buse="BUYI", par="22000,",
            contra="1563", contra_dealer="ABCD", tpro="/DKRSE008", **ON_PRICE,
        )
    )  # fmt: skip
    put_street(
        gateway, "CLEARED", contra="IDRO", contra_dealer="ABCD", contra_capacity="AGEN",
        receiver="NSCCREGO", dest="/DEST02", rgdp=None, trtr="TRLK",
    )  # fmt: skip
    ours.put(
        customer("Fee-a1", commission="USD10,", **AGENT),
        customer("Fee-a1", commission="USD25,", record="MDFC", **AGENT),
        *(customer(xref, capacity=None) for xref in ("QUICK", "SLOW", "NEVER", "DROPPED")),
        customer("OLD", traded="20260227092500", settles="20260302"),
        customer("BUSY", meor="ZZZZ"),
        *(customer("BUSY", par=f"{par}000,", record="MDFC") for par in range(11, 71)),
    )
    gateway.move_clock("2026-03-02T09:40:00")
    ours.put(customer("QUICK", record="MDFC"))
    gateway.move_clock("2026-03-02T10:30:00")
    ours.put(customer("DROPPED", record="CANC"))
    gateway.move_clock("2026-03-05T09:30:00")
    ours.put(customer("SLOW", record="MDFC"))
    put_customer(gateway, "TODAY", **THURSDAY)
    put_customer(gateway, "THEIRS", "1511", **THURSDAY)
    return gateway


def columns(found, *names, xref=None):
    return [tuple(row[name] for name in names) for row in found if xref in (None, row.get("xref"))]


def number(gateway, xref):
    return str(rows(gateway, "SELECT trade_id FROM sides WHERE xref = ?", xref)[0][0])


def visit(page, gateway, path):
    page.goto(f"https://{gateway.host}:{gateway.ports['web']}{path}")
    return page.locator("main").inner_text()


def test_a_reversal_and_its_trade_name_each_other(gateway, regulator, participant, browser):
    sold, undo = number(gateway, "SOLD"), number(gateway, "UNDO")
    page = browser(gateway, "regulator")
    assert "Reversed" in visit(page, gateway, f"/portal/audit?number={sold}")
    page.get_by_role("link", name=undo).first.click()
    assert "Reversal" in page.locator("tbody").first.inner_text()
    page.get_by_role("link", name=sold).first.click()
    assert page.url.endswith(sold)

    trail, names = table(regulator, "/portal/audit.csv"), ("reverses", "reversed_by")
    assert columns(trail, "status_now", *names, xref="SOLD") == [("reversed", "", undo)]
    assert columns(trail, "record", *names, xref="UNDO") == [("reversal", sold, "")]
    changes = table(regulator, "/portal/changes.csv?record=reversal")
    assert columns(changes, "dealer", "reverses") == [("WXYZ", sold), ("ABCD", sold)]
    assert len(table(regulator, "/portal/changes.csv?dealer=WXYZ")) == 1

    for xref, other, label in (("SOLD", "UNDO", "Reversed"), ("UNDO", "SOLD", "Reversal")):
        shown = participant.get(page_of(gateway, xref))
        assert f"Trade {xref} {label}" in shown.text and page_of(gateway, other) in shown.html
        assert "UNDO2" not in shown.text


def test_a_correction_shows_what_changed_and_the_published_price(regulator):
    """$25 on 10,000 of par is a quarter of a point, which a buying customer pays."""
    trail = table(regulator, "/portal/audit.csv")
    assert columns(trail, "changes", "price", "published_price", xref="Fee-a1") == [
        ("", "99.5", ""),
        ("commission: 10 to 25", "99.5", "99.750"),
    ]
    shown = regulator.get("/portal/audit").text
    assert columns(trail, "changes", xref="BUSY")[1] == (
        "submitter: ZZZZ to the sender; par: 10,000 to 11,000",
    )
    assert "commission 10 → 25" in shown and "99.750" in shown


def test_dks_idros_and_codes_are_explained(regulator):
    trail = table(regulator, "/portal/audit.csv")
    dks = [row for row in trail if row["record"] == "dk"]
    assert columns(dks, "dealer", "contra_dealer", "dk_reason") == [
        ("WXYZ", "ABCD", "E008 Bad price")
    ]
    assert len(table(regulator, "/portal/changes.csv?record=dk&dealer=WXYZ")) == 1
    assert table(regulator, "/portal/changes.csv?record=dk&dealer=ABCD") == []
    late = "N913 LATE Trade reported after deadline"
    assert columns(trail, "code_meanings", xref="OLD") == [(late,)]
    page = regulator.get("/portal/audit")
    assert late in page.text and "E008 Bad price" in page.text
    assert sum("IDRO" in " ".join(row) for row in page.rows) == 1


def test_any_list_of_trades_is_a_csv(participant):
    everything = table(participant, "/portal/trades.csv")
    assert "THEIRS" not in [row["xref"] for row in everything] and len(everything) == 16
    found = table(participant, "/portal/trades.csv?status=late&kind=customer&to=2026-03-01")
    assert columns(found, "xref", "codes", "report_by") == [("OLD", "N913", "2026-02-27 09:40:00")]
    assert "/portal/trades.csv?status=late" in participant.get("/portal/trades?status=late").html


@pytest.mark.parametrize(
    "query", ["from=2026-03-03&to=2026-03-02", "to=soon", "status=lat", "kind=x", "count=x"]
)
def test_a_filter_that_cannot_be_read_lists_nothing(participant, query):
    page = participant.get(f"/portal/trades?{query}")
    assert (page.status, page.rows) == (400, [])
    assert participant.get(f"/portal/trades.csv?{query}").status == 400


def test_an_xref_is_found_in_any_case(participant):
    for typed in ("Fee-a1", "FEE-A1", "fee-A1"):
        found = participant.get(f"/portal/trades?find={typed}").rows
        assert [row[0].split()[0] for row in found] == ["Fee-a1"]
    assert participant.get("/portal/trades?find=fee").rows == []


@pytest.mark.parametrize("user", ["regulator", "1563", "ABCD"])
def test_each_compliance_count_links_to_as_many_trades(gateway, user):
    client = PortalClient(gateway, user)
    links = re.findall(
        r'href="([^"]*count=[^"]*)"[^>]*>(\d+)<', client.get("/portal/compliance").html
    )
    assert len(links) >= 12
    for address, count in links:
        found = table(client, unescape(address).replace("?", ".csv?"))
        assert len({row["side_id"] for row in found}) == int(count), address


def test_compliance_keeps_its_dates_and_an_empty_from_has_no_start(gateway, regulator, browser):
    page = browser(gateway, "regulator")
    visit(page, gateway, "/portal/compliance?dealer=ABCD&from=2026-03-05&to=2026-03-05")
    page.locator(".actions").get_by_role("link", name="Audit trail").click()
    assert page.get_by_label("Received from").input_value() == "2026-03-05"
    assert page.locator("tbody").count() == 1
    found = table(regulator, "/portal/prices.csv?to=2026-03-01")
    assert columns(found, "trades") == [("1",)]  # that of February 27


def test_how_long_errors_take_to_correct(gateway, regulator, browser):
    """At once, then after ten minutes, an hour and three days. Monday's Close filed three."""
    names = ("dealer", "errors", "corrected", "not_corrected", "median_seconds", "longest_seconds")
    expected = [("ABCD", "5", "4", "1", "2100", "259200")]
    assert columns(table(regulator, "/portal/corrections.csv"), *names) == expected
    assert table(PortalClient(gateway, "WXYZ"), "/portal/corrections.csv?dealer=ABCD") == []
    assert table(PortalClient(gateway, "WXYZ"), "/portal/corrections.csv") == []
    page = browser(gateway, "ABCD", width=390)
    visit(page, gateway, "/portal/compliance")
    page.get_by_role("link", name="Time to correct").click()
    page.get_by_role("link", name="NEVER").click()
    assert "U52B" in page.locator("main").inner_text()


def test_a_long_history_is_paged(gateway, participant):
    first = participant.get(page_of(gateway, "BUSY"))
    assert first.html.count("<time>") == 50 and "Par: 20,000 → 21,000" in first.text
    second = participant.get(unescape(re.search(r'rel="next" href="([^"]+)"', first.html)[1]))
    assert second.html.count("<time>") == 11 and "Par: 19,000 → 20,000" in second.text
    assert "Submitter: ZZZZ → the sender" in second.text


def test_a_purged_side_stays_in_sight_until_it_is_cured(gateway, participant, browser):
    def tab(name):
        return [row["xref"] for row in table(participant, f"/portal/trades.csv?status={name}")]

    lost = page_of(gateway, "LOST")
    assert "Trade LOST Purged" in participant.get(lost).text
    assert tab("unmatched") == ["TWIN", "DOUBTED", "LOST", "STEPOUT"] and "LOST" not in tab(
        "satisfactory"
    )
    page = browser(gateway, "1563", width=390)
    page.get_by_role("link", name="See the purged").click()
    page.get_by_role("link", name="LOST").click()
    assert "2026-03-05 18:30:00" in page.locator(".note.bad").inner_text()
    assert "Purged by RTTM" in page.locator(".history").inner_text()
    page.get_by_role("link", name="Report it again").click()
    page.locator("form.sheet button.primary").click()
    assert "LOST is reported, and RTRS finds it satisfactory" in page.locator("main").inner_text()
    assert "It was reported again" in participant.get(lost).text
    again = table(participant, "/portal/trades.csv?find=LOST")[0]
    assert (again["report_by"], again["match_by"]) == ("2026-03-05 18:30:00", "2026-03-09 21:00:00")

    alleged = table(PortalClient(gateway, "1511"), "/portal/alleged.csv")
    assert columns(alleged, "contra_xref", "dealer", "side", "par", "match_by") == [
        ("LOST", "WXYZ", "buy", "21000", "2026-03-09 21:00:00")
    ]
    assert table(participant, "/portal/alleged.csv") == []

    corrected = participant.submit(page_of(gateway, "DOUBTED") + "/correct", capacity="AGEN").text
    assert "It was purged, and can no longer match" in corrected and "it waits" not in corrected
    participant.submit(page_of(gateway, "DOUBTED") + "/cancel")
    statuses = columns(table(participant, "/portal/trades.csv?status=purged"), "xref", "status")
    assert statuses[:2] == [("TWIN", "purged"), ("LOST", "resubmitted")]  # of the very same terms
    assert "must be cancelled" in participant.get(page_of(gateway, "TWIN")).text
    assert "must be cancelled" not in participant.get(page_of(gateway, "STEPOUT")).text


def test_an_upgraded_store_lists_the_reversals_and_dks_that_it_had(gateway):
    query = "SELECT * FROM amendments"
    with closing(sqlite3.connect(":memory:")) as old:
        old.executescript(MIGRATIONS[0])
        old.execute("ATTACH ? AS live", (str(gateway.site.store_file),))
        old.executescript(
            "INSERT INTO journal SELECT * FROM live.journal;"
            "INSERT INTO sides SELECT * FROM live.sides;"
            "INSERT INTO amendments SELECT * FROM live.amendments WHERE cancels < 2; DETACH live"
        )
        assert len(old.execute(query).fetchall()) == len(rows(gateway, query)) - 3
        old.executescript(MIGRATIONS[1])
        assert old.execute(query).fetchall() == rows(gateway, query)


def test_a_pended_change_shows_on_its_trade(gateway, regulator, participant, browser):
    """Last, since it closes the day."""
    before = table(regulator, "/portal/corrections.csv")
    gateway.move_clock("2026-03-05T22:00:00")
    assert table(regulator, "/portal/corrections.csv") == before
    page = browser(gateway, "1563")
    visit(page, gateway, page_of(gateway, "TODAY") + "/cancel")
    page.locator("main form button").first.click()
    assert "A cancellation is pended" in visit(page, gateway, page_of(gateway, "TODAY"))
    queue_client(gateway).put(mt515(xref="NEVER", cusip=CUSIP, record="MDFC"))
    queue_client(gateway, "1511").put(mt515("1511", xref="QUICK", cusip=CUSIP, record="CANC"))
    assert "A correction is pended" in participant.get(page_of(gateway, "NEVER")).text
    assert "is pended" not in participant.get(page_of(gateway, "QUICK")).text

    kept, twin = page_of(gateway, "KEPT"), page_of(gateway, "TWIN")
    for path, link, xref, change in (
        (kept, "Reverse", "BACK", "reversal"),
        (twin, "Report it again", "TWIN", "resubmission"),
    ):
        visit(page, gateway, path)
        page.get_by_role("link", name=link).click()
        page.locator("[name=xref]").fill(xref)
        page.locator("form.sheet button.primary").click()
        assert f"A {change} is pended" in visit(page, gateway, path)
    assert page.get_by_role("link", name="Report it again").count() == 0
    gateway.move_clock("2026-03-06T09:30:00")
    assert "is not matched yet. The trade stands" in participant.get(kept).text
    assert "See the purged" not in participant.get("/portal/trades").text
