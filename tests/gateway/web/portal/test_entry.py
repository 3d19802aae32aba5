"""No form or blotter reports a trade that its user did not mean, or hides one that failed."""

import re

import pytest

from tests.gateway.dealer.samples import run
from tests.gateway.reporting.exports.samples import FIRM, fix
from tests.gateway.reporting.exports.test_to_the_feed import WORKBOOK
from tests.gateway.web.portal.trading import (
    CUSIP,
    TRADE,
    journaled,
    last_report,
    page_of,
    put_customer,
    put_street,
    rows,
)
from tests.support.clients import queue_client
from tests.support.inter_dealer import street
from tests.support.portal import PortalClient, downloaded

UPLOAD = "/portal/new/blotter"
OURS = {"capacity": "PRIN", "trade_time": "09:25:00"}
ROW = {
    "xref": "",
    "action": "New",
    "side": "Sell",
    "cusip": CUSIP,
    "par": "5000",
    "price": "100",
    "trade_date": "2026-03-02",
    "trade_time": "09:25:00",
    "settlement_date": "2026-03-03",
    "dealer": "ABCD",
    "participant": "1563",
    "capacity": "Principal",
    "previous_xref": "",
    "kind": "Customer",
    "contra_participant": "",
    "contra_dealer": "",
}
SETTLES_EARLY = {"settlement_date": "2026-02-27"}  # U231


@pytest.fixture(scope="module")
def gateway(serve_portal):
    return serve_portal()


def row(xref, action="New", **changes):
    return ROW | {"xref": xref, "action": action} | changes


def blotter(*trades):
    return "".join(",".join(one) + "\n" for one in (ROW, *map(dict.values, trades))).encode()


def preview(client, *trades):
    return client.upload(UPLOAD, blotter(*trades))


def send(client, page, **ticked):
    return client.post(f"{UPLOAD}/send", page.fields | ticked)


def answers(page):
    return [cells[-2] for cells in page.rows]


def published(gateway):
    return rows(gateway, "SELECT count(*) FROM feed_log")[0][0]


def answer_form(path):
    return f"/portal/new/inter-dealer?against={path.rpartition('/')[2]}"


def upload_in(page, data, name="day.csv"):
    page.get_by_role("link", name="Report", exact=True).click()
    page.get_by_role("link", name="Blotter", exact=True).click()
    page.get_by_label("Blotter").set_input_files(as_file(name, data))


def as_file(name, data):
    return {"name": name, "mimeType": "application/octet-stream", "buffer": data}


def test_an_alleged_reversal_is_answered_with_a_reversal(gateway, browser):
    sold = put_street(gateway, "SOLD", par="21000,")
    put_street(gateway, "BOT", "1511", par="21000,")
    undo = {"buse": "SELL", "tpro": "/RVSL/RCTLBOT", "par": "21000,"}
    put_street(gateway, "UNDO", "1511", **undo)
    page = browser(gateway, "1563", width=390)
    page.get_by_role("link", name="Alleged").click()
    page.get_by_role("row", name="UNDO Reversal").get_by_role("link", name="Report").click()
    page.get_by_label("X-REF").fill("UNDONE")
    page.get_by_label("Time of trade").fill("09:25:00")
    page.get_by_label("Capacity").select_option(label="Principal")
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    before = published(gateway)
    page.get_by_role("button", name="Report the reversal").click()
    assert "It has matched, and has reversed trade" in page.get_by_role("status").inner_text()
    ((line,),) = rows(
        gateway, "SELECT line FROM feed_log ORDER BY position LIMIT -1 OFFSET ?", before
    )
    assert b",6=C," in line and b",17=21000.00," in line
    assert rows(gateway, "SELECT cancelled FROM sides WHERE id = ?", sold[-16:]) == [(1,)]


@pytest.mark.parametrize(
    ("xref", "terms", "typed"),
    [
        ("ONPRICE", {"settlement_type": "CPRO"}, {}),
        (
            "ONMONEY",
            {"money": "USD22000,", "accrued": "USD0,", "price": "0,"},
            {"regulatory_price": "100"},
        ),
        ("ONYIELD", {"price": None, "deal_yield": "4,", "concession": "USD12,5", "rgdp": None}, {}),
        (
            "TAKEDOWN",
            {"buse": "SELL", "trtr": "TRDC", "tpro": "/ITYPSY", "contra_capacity": "PRIN"},
            {},
        ),
        ("TARGET", {"ttco": "TTQS"}, {"contra_capacity": "PRIN"}),
    ],
)
def test_an_answer_has_every_term_of_the_alleged_side(gateway, participant, xref, terms, typed):
    theirs = put_street(gateway, xref, "1511", par="22000,", **terms)
    form = participant.get(answer_form(theirs))
    page = participant.post(
        "/portal/new/inter-dealer", form.fields | OURS | typed | {"xref": f"R{xref}"}
    )
    if page.status == 422:  # the rules may doubt the terms, which are still the other side's
        page = participant.post("/portal/new/inter-dealer", page.fields)
    assert "It has matched." in page.text, page.text
    query = "SELECT DISTINCT trade_id FROM sides WHERE xref IN (?, ?)"
    assert len(rows(gateway, query, xref, f"R{xref}")) == 1
    assert ("CPRO" in last_report(gateway)) == (xref == "ONPRICE")


def test_an_answer_matches_the_row_that_was_clicked_and_no_other(gateway, participant):
    put_street(gateway, "OLDER", "1511", par="23000,", traded="20260302080000")
    form = answer_form(put_street(gateway, "NEWER", "1511", par="23000,"))
    second_tab = participant.get(form).fields
    assert (
        "finds it satisfactory. It has matched." in participant.submit(form, xref="R1", **OURS).text
    )
    alleged = participant.get("/portal/alleged").text
    assert "OLDER" in alleged and "NEWER" not in alleged
    before = journaled(gateway)
    page = participant.post("/portal/new/inter-dealer", second_tab | OURS | {"xref": "R2"})
    assert (page.status, journaled(gateway)) == (404, before) and "Nothing was sent" in page.text


def test_an_answer_is_not_sent_on_terms_that_its_user_has_not_seen(gateway, participant):
    fields = participant.get(answer_form(put_street(gateway, "MOVED", "1511", par="24000,"))).fields
    put_street(gateway, "MOVED", "1511", par="25000,", record="MDFC")
    page = participant.post("/portal/new/inter-dealer", fields | OURS | {"xref": "R3"})
    assert page.status == 409 and "Par 25,000" in page.text and page.fields["xref"] == "R3"


def test_a_reversal_cannot_lose_the_trade_that_it_names(gateway, participant):
    number = put_street(gateway, "KEEP", par="26000,").rpartition("/")[2]
    form = f"/portal/new/inter-dealer?reverse={number}"
    assert participant.get(form).status == 409
    put_street(gateway, "KEEP2", "1511", par="26000,")
    assert "Fill this in" in participant.submit(form, xref="R4", reverses="").errors["reverses"]
    page = participant.submit(form, xref="R4")
    assert "It has not matched" in page.text and "Until then the trade stands" in page.text


def test_a_form_warns_of_an_unlikely_price_each_time_that_it_is_typed(gateway, browser):
    page, before = browser(gateway, "ABCD"), journaled(gateway)
    page.get_by_role("link", name="Report a trade").click()
    for name, text in (TRADE | {"xref": "Slip-1"}).items():
        field = page.locator(f"#{name}")
        field.select_option(text) if name in ("side", "capacity") else field.fill(text)
    for price in ("10.125", "11.125"):
        page.locator("#price").fill(price)
        with page.expect_navigation():
            page.get_by_role("button", name="Report the trade").click()
        assert "far from a likely price" in page.locator("#price-about").inner_text()
    assert journaled(gateway) == before
    page.get_by_role("button", name="Report the trade anyway").click()
    assert "not capitals and digits" in page.locator(".note.warn[role=status]").inner_text()


def test_a_correction_is_warned_only_of_what_it_changes(gateway, dealer):
    path = put_customer(gateway, "LOW", price="10,125")
    assert dealer.submit(f"{path}/correct", trade_time="09:24:00").path == path
    assert dealer.submit(f"{path}/correct", par="25").errors.keys() == {"par"}


def test_a_wrong_cusip_is_said_to_need_a_cancel_and_may_keep_its_xref(gateway, dealer):
    path = put_customer(gateway, "CUSIP1", cusip="037833100", par="5000,")
    assert "wrong CUSIP, cancel it and report it again" in dealer.get(path).text
    assert "cancel the trade and report it again" in dealer.get(f"{path}/correct").text
    assert "if its CUSIP is wrong, cancel it first" in preview(dealer, row("CUSIP1")).text
    dealer.submit(f"{path}/cancel")
    assert answers(preview(dealer, row("CUSIP1"))) == ["Satisfactory"]


def test_faulty_rows_are_held_back_and_shown_first_and_then_mended(gateway, browser):
    good = [row(f"G{number}") for number in range(3)]
    faulty = [row("EARLY", **SETTLES_EARLY), row("NONE", "Cancel"), row("CHEAP", price="10.125")]
    page = browser(gateway, "ABCD", scripts=False)
    upload_in(page, blotter(*good, *faulty))
    page.get_by_role("button", name="Preview").click()
    assert not page.get_by_label("mark unsatisfactory").is_checked()
    assert "far from a likely price" in page.get_by_role("row", name="CHEAP").inner_text()
    page.get_by_label("with a warning").uncheck()
    page.get_by_role("button", name="Send 3 reports").click()
    said = page.locator(".note.bad").inner_text()
    assert said.startswith("Of 6 rows: 1 refused, 2 held back. Sent 3 reports")
    assert page.locator("tbody th .code").all_inner_texts()[:3] == ["NONE", "CHEAP", "EARLY"]
    page.get_by_role("link", name="1 refused").last.click()
    assert page.locator("tbody th .code").all_inner_texts() == ["NONE"]
    (refused,) = downloaded(page)
    assert (refused["row"], refused["reference"], refused["answer"]) == ("6", "NONE", "refused")

    upload_in(page, blotter(*good, row("EARLY"), row("CHEAP", price="101.25")))
    page.get_by_role("button", name="Preview").click()
    page.get_by_role("button", name="Send 2 reports", exact=True).click()
    assert page.locator(".note.good").inner_text().startswith("Sent 2 reports")


def test_a_row_that_is_sent_with_a_warning_is_not_shown_as_sound(dealer):
    late = row("TARDY", price="10.125", trade_time="08:00:00")
    page = send(dealer, preview(dealer, row("THIN", par="25"), late))
    assert answers(page) == ["To check"] * 2 and "note good" not in page.html
    assert "Sent 2 reports" in page.text and "under $1,000 of par" in page.text


def test_a_mended_row_corrects_its_trade(gateway, dealer, browser):
    sent = send(dealer, preview(dealer, row("MEND", **SETTLES_EARLY)), unsatisfactory="yes")
    assert answers(sent) == ["Unsatisfactory"] and 'class="note bad"' in sent.html
    page = browser(gateway, "ABCD", width=390)
    upload_in(page, blotter(row("MEND")))
    page.get_by_role("button", name="Preview").click()
    assert "Settlement date: 2026-02-27 → 2026-03-03" in page.locator("tbody").inner_text()
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    page.get_by_role("button", name="Send those ticked").click()
    page.locator(".note.good").wait_for()
    assert rows(gateway, "SELECT status FROM sides WHERE xref = 'MEND'") == [("SATI",)]
    for old in (row("MEND"), row("MEND", **SETTLES_EARLY)):
        assert answers(preview(dealer, old)) == ["Already sent"]


def test_a_changed_row_corrects_a_sound_trade_only_if_asked_and_if_it_is_unchanged(gateway, dealer):
    send(dealer, preview(dealer, row("SOUND")))
    offered = preview(dealer, row("SOUND", price="101"))
    assert answers(offered) == ["Held back"] and "no row was ticked" in send(dealer, offered).text
    dealer.submit(f"{page_of(gateway, 'SOUND')}/correct", par="6000")
    page = send(dealer, offered, changed="yes")
    assert page.status == 409 and "The trade of row 2 has been reported or changed" in page.text
    page = send(dealer, preview(dealer, row("SOUND", price="101")), changed="yes")
    assert "Par 5,000 Price 101.000" in dealer.get(page_of(gateway, "SOUND")).text


def test_a_preview_is_not_sent_once_another_account_has_sent_the_file(gateway, dealer, participant):
    pages = [preview(one, row("RACE"), row("RACE", "Cancel")) for one in (dealer, participant)]
    put_customer(gateway, "UNRELATED")
    assert "Sent 2 reports" in send(participant, pages[1]).text
    before = journaled(gateway)
    assert (send(dealer, pages[0]).status, journaled(gateway)) == (409, before)


def test_an_inter_dealer_row_is_recognised_and_corrected(gateway, participant):
    terms = {"kind": "Inter-dealer", "contra_participant": "1511", "contra_dealer": "WXYZ"}
    put_street(gateway, "DESK", par="5000,")
    assert answers(preview(participant, row("DESK", **terms))) == ["Already sent"]
    page = send(participant, preview(participant, row("DESK", par="7000", **terms)), changed="yes")
    assert answers(page) == ["Satisfactory"]
    assert "Par 7,000" in participant.get(page_of(gateway, "DESK")).text


def test_the_rows_after_one_that_is_held_back_wait_with_it(gateway, dealer):
    renamed = row("WAIT2", "Modify", previous_xref="WAIT")
    page = preview(dealer, row("WAIT", **SETTLES_EARLY), renamed, row("WAIT2", "Cancel"), row("GO"))
    assert answers(page) == ["Unsatisfactory", "Held back", "Held back", "Satisfactory"]
    before = journaled(gateway)
    assert "3 held back" in send(dealer, page).text and journaled(gateway) == before + 1


def test_a_correction_back_to_earlier_terms_is_new(gateway, dealer):
    trades = [row("BACK")]
    send(dealer, preview(dealer, *trades))
    for price in ("101", "100", "101"):
        trades.append(row("BACK", "Modify", price=price))
        page = preview(dealer, *trades)
        assert answers(page) == ["Already sent"] * (len(trades) - 1) + ["Satisfactory"]
        send(dealer, page)
    assert "Price 101.000" in dealer.get(page_of(gateway, "BACK")).text
    page = preview(dealer, row("BACK", price="99"), *trades[1:])
    assert answers(page) == ["Already sent"] * 4 and "would undo row 3" in page.text


def test_a_trade_that_the_file_cancels_and_reports_again_stands(gateway, dealer):
    send(dealer, preview(dealer, row("REDO")))
    for _ in range(2):
        send(dealer, preview(dealer, row("REDO", "Cancel"), row("REDO")))
        query = "SELECT cancelled FROM sides WHERE xref = 'REDO' ORDER BY id"
        assert rows(gateway, query) == [(1,), (0,)]
    assert "A later trade has this X-REF" in preview(dealer, row("REDO", "Cancel")).text


def test_a_growing_file_may_use_an_xref_again_once_it_has_renamed_its_trade(gateway, dealer):
    trades = [row("USED"), row("USED2", "Modify", previous_xref="USED"), row("USED")]
    trades += [row("USED", "Cancel"), row("USED", "Modify", previous_xref="USED2", price="101")]
    for sent in range(len(trades)):
        page = preview(dealer, *trades[: sent + 1])
        assert answers(page) == ["Already sent"] * sent + ["Satisfactory"]
        send(dealer, page)
    assert rows(gateway, "SELECT cancelled FROM sides WHERE xref LIKE 'USED%' ORDER BY id") == [
        (0,),
        (1,),
    ]


def test_an_old_row_does_not_change_the_trade_that_has_taken_its_xref(gateway, dealer):
    send(dealer, preview(dealer, row("NAME")))
    dealer.submit(f"{page_of(gateway, 'NAME')}/correct", xref="NAME2")
    put_customer(gateway, "NAME", par="9000,")
    page = preview(dealer, row("NAME"), row("NAME", "Cancel"))
    assert answers(page) == ["Already sent", "Refused"] and "token" not in page.fields


def test_nothing_is_told_of_another_dealers_trade(gateway):
    put_customer(gateway, "SECRET", par="5000,", price="97,531")
    page = preview(PortalClient(gateway, "WXYZ"), row("SECRET"))
    assert (
        answers(page) == ["Refused"] and "97.531" not in page.text and "/trades/2" not in page.html
    )


def test_an_export_is_read_by_its_map_and_every_bad_cell_is_listed(gateway, browser):
    def preview_in_browser(name, data, firm_map):
        upload_in(page, data, name)
        page.get_by_label("Map").set_input_files(as_file("firm.toml", firm_map.encode()))
        page.get_by_role("button", name="Preview").click()

    page = browser(gateway, "ABCD")
    preview_in_browser("day.xlsx", WORKBOOK.read_bytes(), run("map", WORKBOOK).stdout + FIRM)
    faults = re.findall(r"^day.xlsx, row \d+, column (.+?):", page.inner_text(".error"), re.M)
    assert faults == ["B/S", "CUSIP", "Px"]

    export = blotter(row("MAPPED", par="15")).replace(b",par,", b",Qty (M),")
    preview_in_browser("day.csv", export, "[columns")
    assert page.inner_text(".error").startswith("firm.toml is not TOML")
    preview_in_browser("day.csv", export, '[columns]\npar = { from = "Qty (M)", times = 1000 }')
    page.get_by_role("button", name="Send 1 report").click()
    page.locator(".note.good").wait_for()
    assert "15,000" in page.get_by_role("row", name="MAPPED").inner_text()


def test_a_workbook_and_a_fix_drop_copy_need_no_map(dealer):
    book = dealer.upload(UPLOAD, WORKBOOK.with_name("blotter.xlsx").read_bytes(), "day.xlsx")
    assert book.status == 200 and book.rows, book.errors
    assert answers(dealer.upload(UPLOAD, fix(), "fix.log")) == ["Satisfactory"]


def test_a_long_blotter_is_paged_with_its_faults_first(dealer):
    page = preview(dealer, *(row(f"L{number}") for number in range(230)), row("LAST", "Cancel"))
    assert (len(page.rows), answers(page)[-1]) == (200, "Refused")
    more = dealer.get(f"{page.path}&answer=satisfactory&after=200")
    assert [cells[0] for cells in more.rows] == [str(number) for number in range(202, 232)]


def test_a_pended_answer_matches_nothing_else_if_its_trade_is_withdrawn(gateway, participant):
    """This and the next move the clock."""
    put_street(gateway, "TWIN", "1511", par="27000,")
    form = answer_form(put_street(gateway, "GOES", "1511", par="27000,"))
    gateway.move_clock("2026-03-02T22:00:00")
    theirs = {"buse": "BUYI", "contra": "1563", "contra_dealer": "ABCD", "cusip": CUSIP}
    queue_client(gateway, "1511").put(street("1511", xref="GOES", record="CANC", **theirs))
    assert "R5 is pended" in participant.submit(form, xref="R5", **OURS).text
    night = send(participant, preview(participant, row("NIGHT")))
    assert answers(night) == ["Pended"] and "note good" not in night.html
    assert answers(preview(PortalClient(gateway, "1563"), row("NIGHT"))) == ["Already sent"]
    gateway.move_clock("2026-03-03T06:05:00")
    (refused,) = participant.get("/portal/sent?show=unapplied").rows
    assert "matched, changed or withdrawn" in refused[-1]
    assert answers(participant.get(night.path)) == ["Questionable"]  # it was late
    assert "TWIN" in participant.get("/portal/alleged").text


def test_an_old_blotter_is_recognised_from_any_account_at_any_time(
    gateway, dealer, participant, browser
):
    day = {"trade_date": "2026-03-02"}
    old = [row(xref, **day) for xref in ("STANDS", "GONE", "RENAMED", "FIXED")]
    old += [row("FIXED", "Modify", price="101"), row("BRIEF"), row("BRIEF", "Cancel")]
    send(dealer, preview(dealer, *old))
    dealer.submit(f"{page_of(gateway, 'GONE')}/cancel")
    dealer.submit(f"{page_of(gateway, 'RENAMED')}/correct", xref="OTHER")
    dealer.submit(f"{page_of(gateway, 'FIXED')}/correct", price="102")
    for client, moment in ((participant, None), (dealer, "2026-03-12T10:00:00")):
        if moment:
            gateway.move_clock(moment)
        page = preview(client, *old)
        assert answers(page) == ["Already sent"] * 7 and "token" not in page.fields
        fates = [cells[-1].partition("since been ")[2] for cells in page.rows[:5]]
        assert fates == ["", "cancelled.", "renamed OTHER.", "corrected.", "corrected."]
    page = browser(gateway, "1563")
    upload_in(page, blotter(row("STANDS"), row("GONE", price="99"), row("RENAMED", price="99")))
    page.get_by_role("button", name="Preview").click()
    page.get_by_label("Send 2 rows as new trades").check()
    assert page.locator("td .badge").all_inner_texts() == ["Already sent", "Held back", "Held back"]
    page.get_by_role("button", name="Send those ticked").click()
    assert "Sent 2 reports" in page.get_by_role("status").inner_text()
