"""The flows of Appendix A that use the web, with their mail, and the tape: all in a browser."""

import pytest

from protocol.iso15022 import decode_mt509
from tests.gateway.web.portal.trading import CUSIP, put_customer, put_street, rows, waiting
from tests.support.clients import queue_client, subscriber, tags
from tests.support.portal import PortalClient, downloaded
from tests.support.rig import mt515
from tests.support.sites import wait_for
from tests.support.smtp import ABCD, SmtpServer, give_addresses

WAITS = "It has not matched: it waits for the side of 1511."


@pytest.fixture(scope="module")
def smtp(tmp_path_factory):
    with SmtpServer(tmp_path_factory.mktemp("smtp")) as server:
        yield server


@pytest.fixture(scope="module")
def gateway(serve_portal, smtp):
    smtp.listen()
    started = serve_portal(*smtp.settings)
    give_addresses(started.site)
    return started


def notice(page):
    return page.get_by_role("status").inner_text()


def change_capacity(page, xref, link, capacity):
    page.get_by_role("link", name=xref).click()
    page.get_by_role("link", name=link, exact=True).click()
    page.get_by_label("Capacity", exact=True).select_option(label=capacity)
    page.get_by_role("button", name="Send the correction").click()


def test_c3_a_dealer_reports_a_customer_trade_with_only_a_keyboard(gateway, browser, smtp):
    tape = subscriber(gateway)
    page = browser(gateway, "ABCD", scripts=False)
    page.get_by_role("link", name="Report a trade").press("Enter")
    page.locator("#xref:focus").wait_for()
    page.keyboard.type("C3")
    for keys in ("S", "A", CUSIP, "10000", "99.5", "", ".125"):
        page.keyboard.press("Tab")
        page.keyboard.type(keys)
    page.get_by_label("Time of trade").fill("9:25 AM")
    page.keyboard.press("Enter")
    assert notice(page) == "C3 is reported, and RTRS finds it satisfactory."
    line = tags(tape.line())
    assert (line[6], line[7], line[17], line[18]) == ("I", CUSIP, "10000.00", "99.625")
    smtp.wait_for(ABCD, "C3")
    assert rows(gateway, "SELECT * FROM waiting") == []  # the flow has no MT509


def test_c5_a_bureau_hears_that_the_dealer_has_corrected_its_report(gateway, browser, smtp):
    bureau = queue_client(gateway, "SB01", subscribe=1)
    put_customer(gateway, "C5", "SB01", capacity=None)
    first = decode_mt509(bureau.take()[0])
    assert [reason.code for reason in first.reasons] == ["U52B"]
    smtp.wait_for(ABCD, "C5", "U52B")
    mails = len(smtp.to(ABCD))

    page = browser(gateway, "ABCD")
    page.get_by_role("link", name="Unsatisfactory").click()
    change_capacity(page, "C5", "Correct", "Principal")
    assert notice(page) == "C5 is corrected, and RTRS finds it satisfactory."
    second = decode_mt509(bureau.take()[0])
    assert (second.status, second.xref) == ("AFFM//AFFI", "C5")
    assert second.control_number == first.control_number
    assert "C5" in wait_for_mail(smtp, mails)


def test_s5_a_participants_correction_goes_through_rttm(gateway, browser, smtp):
    put_street(gateway, "S5")
    smtp.wait_for(ABCD, "S5")
    mails = len(smtp.to(ABCD))
    page = browser(gateway, "1563")
    change_capacity(page, "S5", "Correct regulatory data", "Agent")
    assert notice(page) == f"S5 is corrected, and RTRS finds it satisfactory. {WAITS}"
    assert waiting(gateway, "1563", "S5") == ["IPRC//PACK", "IPRC/GSCC/MODA", "IPRC/GSCC/MODP"]
    assert "S5" in wait_for_mail(smtp, mails)


def test_s6_a_dealers_correction_goes_to_rtrs_alone(gateway, browser, smtp):
    put_street(gateway, "S6")
    smtp.wait_for(ABCD, "S6")
    mails, queued = len(smtp.to(ABCD)), rows(gateway, "SELECT * FROM waiting")
    page = browser(gateway, "ABCD", width=390)
    change_capacity(page, "S6", "Correct regulatory data", "Agent")
    assert notice(page) == f"S6 is corrected, and RTRS finds it satisfactory. {WAITS}"
    assert "Capacity: Principal → Agent" in page.locator(".history").inner_text()
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    assert rows(gateway, "SELECT * FROM waiting") == queued
    assert "S6" in wait_for_mail(smtp, mails)


def cells(page, *names):
    return [tuple(row[name] for name in names) for row in downloaded(page)]


def follow(page, *links):
    for name in links:
        page.get_by_role("link", name=name, exact=True).first.click()


def test_a_dk_is_sent_and_shown_under_its_sender_with_its_reason(gateway, browser):
    put_street(gateway, "DOUBTED", par="31000,")
    page = browser(gateway, "1511")
    follow(page, "Alleged")
    assert ("DOUBTED", "buy", "31000") in cells(page, "contra_xref", "side", "par")
    follow(page, "DK DOUBTED")
    page.get_by_label("Reason").select_option("E008")
    page.get_by_role("main").get_by_role("button").click()
    assert notice(page).startswith("You have DKed DOUBTED")
    follow(page, "Sent")
    assert cells(page, "xref", "record", "answer") == [("DOUBTED", "dk", "accepted")]

    page = browser(gateway, "regulator")
    follow(page, "Changes")
    page.locator("select[name=record]").select_option("dk")
    page.get_by_label("Dealer").fill("WXYZ")
    with page.expect_navigation():
        page.keyboard.press("Enter")
    assert "E008 Bad price" in page.locator("tbody").inner_text()
    assert cells(page, "dealer", "record") == [("WXYZ", "dk")]


def test_a_corrected_commission_reaches_every_list_and_its_csv(gateway, browser):
    """A quarter of a point on 33,000 of par is $82.50, which a buying customer pays."""
    put_customer(gateway, "Fee", par="33000,", price="99,5", capacity="AGEN", commission="USD33,")
    page = browser(gateway, "ABCD")
    page.locator("#find").fill("FEE")
    with page.expect_navigation():
        page.keyboard.press("Enter")
    assert cells(page, "xref", "report_by") == [("Fee", "2026-03-02 09:40:00")]
    follow(page, "Fee", "Correct")
    page.get_by_label("Commission").fill("0.25")
    page.get_by_role("button", name="Send the correction").click()
    assert notice(page).startswith("Fee is corrected")

    page = browser(gateway, "regulator")
    shown = page.locator("tbody", has_text="33,000").inner_text()
    assert "commission 33 → 82.5" in shown and "99.750" in shown
    assert ("Fee", "99.5", "99.750") in cells(page, "xref", "price", "published_price")
    page = browser(gateway, "vendor")
    follow(page, CUSIP)
    assert ("33000.00", "99.750") in cells(page, "par", "price")


def test_no_report_is_too_wide_for_a_phone(gateway, browser):
    put_customer(gateway, "WIDE", par="4999000,", spxr="M020")
    put_customer(gateway, "WIDE", par="4998000,", spxr="M020", record="MDFC")
    hidden = "table => table.parentNode.scrollWidth - table.parentNode.clientWidth"
    for user, paths in (
        ("vendor", ("tape", f"security?cusip={CUSIP}")),
        ("regulator", ("audit", "changes", "prices", "compliance")),
    ):
        page = browser(gateway, user, width=390)
        for path in paths:
            page.goto(f"https://{gateway.host}:{gateway.ports['web']}/portal/{path}")
            assert page.locator("table").evaluate(hidden) == 0, path


def test_the_tape_follows_the_feed_in_a_browser(gateway, browser):
    """Last, since it moves the clock."""

    def trade(xref, **changes):
        return mt515(xref=xref, cusip=CUSIP, traded="20260303092500", settles="20260304", **changes)

    gateway.move_clock("2026-03-03T09:30:00")
    page = browser(gateway, "vendor")
    page.get_by_text("No trades yet today").wait_for()
    queue_client(gateway).put(
        trade("A", price="120,"),
        trade("A", price="99,5", record="MDFC"),
        trade("B"),
        trade("B", record="CANC"),
    )
    rows = page.locator("#tape tr")
    rows.nth(3).wait_for()
    assert rows.evaluate_all(
        "rows => rows.map(row => [row.cells[2].innerText, row.classList.contains('void')])"
    ) == [[f"{CUSIP} Cancel", True], [CUSIP, True], [f"{CUSIP} Correction", False], [CUSIP, True]]

    client, cursor = PortalClient(gateway, "vendor"), page.get_attribute("#tape", "data-next")
    assert client.get(f"/portal/tape/rows?from={cursor}").body == b""
    assert page.inner_text("#day") == "2026-03-03"
    gateway.move_clock("2026-03-04T07:00:00")
    page.get_by_text("No trades yet today").wait_for()
    page.get_by_text("As of 2026-03-04 07:00:00").wait_for()
    assert page.inner_text("#day") == "2026-03-04"


def wait_for_mail(smtp, after):
    return wait_for(lambda: smtp.to(ABCD)[after:], "another mail")[0].get_content()
