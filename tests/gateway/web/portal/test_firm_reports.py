"""A firm reports to TRACE from the portal's forms and from a blotter. Today is Tuesday, 09:30."""

import csv
from concurrent.futures import ThreadPoolExecutor

import pytest

from gateway.core.reference import Role
from protocol import ctci
from tests.support.portal import PortalClient, browse, downloaded
from tests.support.sites import GatewayProcess, make_site
from tests.support.trace import PASSWORD, TRACE_RECORDS, entry, firm_client, floating, wrap

pytestmark = pytest.mark.process

FIRMS = ("XYZA", "ABCD", "CLRG", "BURO")
NEW, UPLOAD = "/portal/trace/new", "/portal/trace/new/blotter"
TYPED = {
    "rpid": "XYZA",
    "side": "S",
    "capacity": "P",
    "cpid": "ABCD",
    "symbol": "ACME.GB",
    "volume": "25",
    "price": "99.5",
    "trade_time": "09:25:00",
}


@pytest.fixture(scope="module")
def gateway(tmp_path_factory):
    accounts = dict.fromkeys(FIRMS, (Role.FIRM, PASSWORD))
    site = make_site(tmp_path_factory.mktemp("firms") / "site", accounts, TRACE_RECORDS)
    monday = [entry(**floating(100, reference=f"MON{number}")) for number in range(1, 4)]
    with GatewayProcess(site) as running:
        queue = firm_client(running, "XYZA", subscribe=False)
        queue.put(*(wrap(text, number) for number, text in enumerate(monday, 1)))
        running.move_clock("2026-03-03T09:30:00")
        yield running
    assert running.faults() == []


@pytest.fixture(scope="module")
def clients(gateway):
    return {name: PortalClient(gateway, name, PASSWORD) for name in FIRMS}


@pytest.fixture
def firm(clients):
    return clients["XYZA"]


@pytest.fixture
def page(gateway, tabs):
    tab, complaints = tabs
    page = tab(False)
    page.context.clear_cookies()
    page.set_viewport_size({"width": 1280, "height": 800})
    yield browse(page, gateway, "XYZA", PASSWORD)
    assert complaints == []


def stored(client, reference, *columns):
    """Return those columns of each trade with the reference, oldest first."""
    lines = client.get(f"/portal/trace.csv?find={reference}").html.splitlines()
    columns = columns or ("status", "price")
    return [tuple(row[name] for name in columns) for row in csv.DictReader(lines)][::-1]


def path_of(client, reference):
    return f"/portal/trace/{stored(client, reference, 'control_number')[-1][0]}"


def press(page, name, role="button"):
    page.get_by_role(role, name=name, exact=True).click()


def test_a_form_outlasts_its_login_and_is_sent_once(gateway):
    client = PortalClient(gateway, "XYZA", PASSWORD)
    fields = client.get(NEW).fields | TYPED | {"reference": "KEPT"}

    def after_a_new_login():
        client.post("/portal/logout")
        return client.log_in("XYZA", PASSWORD, client.post(NEW, fields).path)

    form = after_a_new_login()
    assert (form.status, form.fields["price"], stored(client, "KEPT")) == (200, "99.5", [])
    assert "TRACE has accepted the trade" in client.post(NEW, form.fields).text
    assert "was not sent again" in after_a_new_login().text
    assert len(stored(client, "KEPT")) == 1


def test_a_firm_enters_corrects_and_cancels_a_trade_in_the_browser(page, firm):
    press(page, "Report", "link")
    page.locator("[autofocus]").fill("WEB1")
    page.get_by_label("Side").select_option("Buy")
    page.get_by_label("Capacity", exact=True).select_option("Agent")
    typed = {"Contra party": "abcd", "Symbol": "ACME.GA", "Bonds": "25", "Price": "100"}
    for label, text in (typed | {"Time of execution": "9:25", "Yield, %": "6"}).items():
        page.get_by_label(label, exact=True).fill(text)
    press(page, "Report the trade")
    assert "YIELD DOES NOT MATCH CALC-YLD" in page.inner_text("#yield-about")
    page.get_by_label("Yield").fill("5")
    press(page, "Report the trade")
    assert page.inner_text(".note.good") == "TRACE has accepted the trade."
    press(page, "Correct", "link")
    page.get_by_label("Bonds").fill("30")
    press(page, "Send the correction")
    assert "Bonds: 25 → 30" in page.inner_text(".history")
    press(page, "Cancel", "link")
    press(page, "Cancel the trade")
    assert "Cancelled" in page.inner_text("h1")
    columns = ("status", "side", "volume", "yield", "buyer_capacity", "cpid", "executed", "as_of")
    assert stored(firm, "WEB1", *columns) == [
        ("replaced", "buy", "25", "5", "A", "ABCD", "2026-03-03 09:25:00", ""),
        ("cancelled", "buy", "30", "5", "A", "ABCD", "2026-03-03 09:25:00", ""),
    ]


def test_an_earlier_days_trade_is_reversed_and_entered_again_in_the_browser(page, firm):
    original = path_of(firm, "MON1")
    assert "Nothing was sent" in firm.get(f"{original}/cancel").text
    press(page, original[-10:], "link")
    press(page, "Reverse", "link")
    press(page, "Reverse the trade")
    reversal = path_of(firm, "MON1")
    press(page, "enter it again", "link")
    page.get_by_label("Price", exact=True).fill("101")
    press(page, "Report the trade")
    assert "reported late" in page.inner_text(".note.warn")
    assert page.locator(".good").count() == 0
    assert stored(firm, "MON1", "status", "price", "executed", "as_of") == [
        ("reversed", "100", "2026-03-02 09:25:00", ""),
        ("reversal", "100", "2026-03-02 09:25:00", "Y"),
        ("open", "101", "2026-03-02 09:25:00", "Y"),
    ]
    assert "it would stand twice" in firm.submit(f"{reversal}/cancel").text


def test_a_search_is_downloaded_in_the_browser(page):
    page.get_by_label("Bond, MPID").fill("mon3")
    page.keyboard.press("Enter")
    page.wait_for_url("**find=mon3*")
    assert [(row["reference"], row["price"]) for row in downloaded(page)] == [("MON3", "100")]


def test_a_phone_shows_which_trades_are_alleged(page, clients):
    clients["ABCD"].submit(NEW, **TYPED | {"rpid": "ABCD", "cpid": "XYZA", "reference": "THEIRS"})
    page.set_viewport_size({"width": 375, "height": 700})
    page.reload()
    assert "alleged by ABCD" in page.locator("tbody tr").first.inner_text()
    assert page.evaluate("document.querySelector('table').offsetWidth") <= 375


def test_clicks_and_logins_that_race_enter_one_trade(firm, clients):
    typed = TYPED | {"reference": "RACE"}
    senders = (firm, clients["BURO"])
    posts = [(client, client.get(NEW).fields | typed) for client in senders] * 3
    with ThreadPoolExecutor(len(posts)) as pool:
        answers = [*pool.map(lambda post: post[0].post(NEW, post[1]), posts)]
    assert stored(firm, "RACE") == [("open", "99.5")]
    assert sorted(answer.status for answer in answers) == [200] * 3 + [422] * 3
    assert "stands already" in firm.submit(NEW, **typed).errors["reference"]


def test_a_reload_does_not_enter_a_cancelled_trade_again_but_a_new_form_does(firm):
    fields = firm.get(NEW).fields | TYPED | {"reference": "AGAIN"}
    path = firm.post(NEW, fields).path
    firm.submit(f"{path}/cancel")
    assert "was not sent again" in firm.post(NEW, fields).text
    assert stored(firm, "AGAIN") == [("cancelled", "99.5")]
    firm.submit(NEW, **TYPED, reference="AGAIN")
    assert stored(firm, "AGAIN") == [("cancelled", "99.5"), ("open", "99.5")]


def test_a_stale_correction_changes_nothing(firm):
    path = firm.submit(NEW, **TYPED, reference="STALE").path + "/correct"
    stale = firm.get(path).fields
    assert "You have changed nothing" in firm.submit(path).text
    firm.submit(path, price="99.75")
    assert '"note bad"' in firm.post(path, stale | {"price": "99"}).html
    assert stored(firm, "STALE") == [("replaced", "99.5"), ("open", "99.75")]


def test_the_portal_takes_no_number_from_the_firms_link_and_keeps_its_terms(gateway, clients):
    firm, queue = clients["CLRG"], firm_client(gateway, "CLRG")
    firm.submit(NEW, **TYPED | {"rpid": "CLRG", "reference": "FORM"})
    # A form would take this reference for a spreadsheet's damage, and this commission for dollars.
    odd = floating(100, rpid="CLRG", reference="1E+10", seller_commission="06000000", rpgu="CORA")
    queue.put(wrap(entry(**odd), 1))
    replies = [*map(ctci.decode_reply, queue.take(2))]
    assert [one.trade.reference for one in replies] == ["FORM", "1E+10"]
    firm.submit(f"/portal/trace/{replies[1].control_number}/correct", volume="7")
    assert stored(firm, "CORA", "reference", "volume", "seller_commission", "memo")[-1] == (
        ("1E+10", "7", "6", "MEMO-1")
    )


@pytest.mark.parametrize(
    ("typed", "field", "words"),
    [
        ({"volume": "$25,000"}, "volume", "is in dollars"),
        ({"symbol": "NOPE"}, "symbol", "BOND NOT FOUND"),
        ({"price": "9.95"}, "price", "PRICE OUT OF RANGE"),
        ({"trade_time": "09:45"}, "trade_time", "has not yet come"),
        ({"trade_date": "2026-03-04"}, "trade_date", "in the future"),
        ({"rpid": "ABCD"}, "rpid", "Choose one of these"),
        ({"memo": "Zoë"}, "memo", "ASCII"),
        ({"rpgu": "CORA"}, "rpgu", "no give-up agreement"),
    ],
)
def test_a_fault_is_shown_beside_its_field_and_nothing_is_sent(firm, typed, field, words):
    firm.submit(NEW, **TYPED, reference="MARKET")
    answer = firm.submit(NEW, **TYPED | typed, reference="FAULT")
    assert (answer.status, [*answer.errors]) == (422, [field])
    assert words in answer.errors[field]
    assert stored(firm, "FAULT") == []


def test_a_likely_mistake_is_sent_only_when_confirmed(firm):
    warned = firm.submit(NEW, **TYPED | {"volume": "0.025"}, reference="odd-lot")
    assert ([*warned.errors], stored(firm, "odd-lot")) == (["volume"], [])
    again = firm.post(NEW, warned.fields | {"volume": "0.25"})
    assert ([*again.errors], stored(firm, "odd-lot")) == (["volume"], [])
    firm.post(NEW, again.fields)
    assert stored(firm, "odd-lot", "volume") == [("0.25",)]


def test_only_the_reporting_party_may_change_a_trade(firm, clients):
    path = firm.submit(NEW, **TYPED, reference="MINE").path
    for verb in ("correct", "cancel", "reverse"):
        assert "Nothing was sent" in clients["ABCD"].post(f"{path}/{verb}", TYPED).text
        assert clients["CLRG"].post(f"{path}/{verb}", TYPED).status == 404
    assert clients["CLRG"].get(f"{NEW}?like={path[-10:]}").fields["price"] == ""
    assert stored(firm, "MINE") == [("open", "99.5")]


def blotter(*rows, day="2026-03-03"):
    """Each row is an action, a reference, a price, and any previous reference and number."""
    head = "action,reference,price,previous_reference,control_number,side,symbol,volume,"
    lines = [head + "trade_date,trade_time,rpid,cpid,capacity"]
    for row in rows:
        cells = ",".join([*row.split(), "", ""][:5]).replace("-", "")
        lines.append(f"{cells},Sell,ACME.GB,100,{day},09:25:00,XYZA,ABCD,Principal")
    return "\n".join([*lines, ""]).encode()


def preview(client, *rows, **options):
    return client.upload(UPLOAD, blotter(*rows, **options))


def send(client, previewed):
    return client.post(f"{UPLOAD}/send", previewed.fields)


def answers(page):
    """Return each row's answer, in the file's order."""
    return [row[7] for row in sorted(page.rows, key=lambda row: int(row[0]))]


def test_a_blotter_is_sent_from_the_browser_and_its_failures_come_first(page, firm):
    rows = blotter("New B1 100", "New B2 10", "Modify B1 101", "Cancel B2 10", "Modify B1 102")
    press(page, "Report", "link")
    press(page, "Blotter", "link")
    page.set_input_files("#file", {"name": "day.csv", "mimeType": "text/csv", "buffer": rows})
    press(page, "Preview")
    assert stored(firm, "B1") == []
    press(page, "Send 3 reports")
    assert "2 refused" in page.inner_text(".note.bad")
    assert "PRICE OUT OF RANGE" in page.locator("tbody tr").first.inner_text()
    assert stored(firm, "B1") == [("replaced", "100"), ("replaced", "101"), ("open", "102")]
    assert stored(firm, "B2") == []


def test_an_old_blotter_brings_no_trade_back_whoever_uploads_it(firm, clients):
    rows = (
        "New OLD1 100",
        "New OLD2 100",
        "Modify OLD3 101 OLD2",
        "New OLD4 100",
        "Cancel OLD4 99",
    )
    previewed = preview(firm, *rows)
    assert answers(send(firm, previewed)) == answers(send(firm, previewed)) == ["Accepted"] * 5
    firm.submit(path_of(firm, "OLD1") + "/cancel")
    firm.submit(NEW, **TYPED, reference="OLD4")
    again = preview(clients["BURO"], *rows)
    assert (answers(again), "token" in again.fields) == (["Already sent"] * 5, False)
    assert "since been cancelled" in again.text and "since been entered again" in again.text
    edited = preview(firm, "New OLD1 100.5", "New OLD2 100.5", "New OLD3 100.5", "Cancel OLD3 100")
    assert answers(edited) == ["Refused"] * 4
    assert answers(preview(firm, "New OLD3 101")) == ["Already sent"]


def test_a_cancel_and_the_same_trade_again_leave_it_standing(firm):
    send(firm, preview(firm, "New BACK 100"))
    firm.submit(path_of(firm, "BACK") + "/cancel")  # as if the file below had been interrupted
    rows = ("Cancel BACK 100", "New BACK 100")
    assert answers(send(firm, preview(firm, *rows))) == ["Already sent", "Accepted"]
    assert answers(preview(firm, *rows)) == ["Already sent"] * 2
    assert stored(firm, "BACK") == [("cancelled", "100"), ("open", "100")]


def test_a_blotter_reverses_an_earlier_days_trade_once_and_its_late_entry_is_not_green(firm):
    rows = ("Reversal MON2 100", "New MON2 101")
    sent = send(firm, preview(firm, *rows, day="2026-03-02"))
    assert (answers(sent), '"note good"' in sent.html) == (["Accepted", "Late"], False)
    assert answers(preview(firm, *rows, day="2026-03-02")) == ["Already sent"] * 2
    assert stored(firm, "MON2") == [("reversed", "100"), ("reversal", "100"), ("open", "101")]
    assert "ENTERED ON AN EARLIER DAY" in preview(firm, "Cancel MON3 100", day="2026-03-02").text


def test_rows_that_are_overtaken_after_their_preview_are_refused(firm, clients):
    send(firm, preview(firm, "New SLOW3 100"))
    rows = ("New SLOW1 100", "Modify SLOW2 101 SLOW1", "Cancel SLOW3 100", "New SLOW3 101")
    bureau = clients["BURO"]
    slower = preview(bureau, *rows)
    send(firm, preview(firm, *rows))
    sent = send(bureau, slower)
    assert (answers(sent), '"note bad"' in sent.html) == (["Refused"] * 4, True)
    assert "Sent 1 report " in sent.text and "TRADE ALREADY CANCELED" in sent.text
    assert stored(firm, "SLOW1") + stored(firm, "SLOW2") == [("replaced", "100"), ("open", "101")]
    assert stored(firm, "SLOW3") == [("cancelled", "100"), ("open", "101")]


def test_a_row_cannot_change_a_trade_that_it_does_not_name(firm, clients):
    send(firm, preview(firm, "New N1 100", "New N2 100"))
    other = path_of(firm, "N2")[-10:]
    assert "another reference's" in preview(firm, f"Cancel N1 100 - {other}").text
    assert "has the new reference" in preview(firm, "Modify N2 101 N1").text
    outsider = preview(clients["CLRG"], "New N1 100")
    assert (answers(outsider), "RPID NOT AUTHORIZED" in outsider.text) == (["Refused"], True)


def test_once_trace_has_closed_nothing_is_shown_as_accepted(gateway, firm):
    """This and the next move the clock, so they come last."""
    previewed = preview(firm, "New SHUT 100", "Modify SHUT 101")
    gateway.move_clock("2026-03-03T18:31:00")
    assert answers(send(firm, previewed)) == ["Refused"] * 2
    assert "TRACE is closed" in firm.get(NEW).text
    assert "NOT WITHIN ALLOWABLE TIME" in firm.submit(NEW, **TYPED, reference="SHUT").text
    assert stored(firm, "SHUT") == []


def test_a_trade_that_went_in_as_of_is_recognised_weeks_later(gateway, firm):
    gateway.move_clock("2026-03-04T09:30:00")
    send(firm, preview(firm, "New ASOF 100", day="2026-03-02"))
    gateway.move_clock("2026-03-17T09:30:00")
    assert answers(preview(firm, "New ASOF 100", day="2026-03-02")) == ["Already sent"]
    again = firm.submit(NEW, **TYPED, reference="ASOF", trade_date="2026-03-02")
    assert "stands already" in again.errors["reference"]
