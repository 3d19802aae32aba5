"""The dealers' pages over plain HTTP, which is also how they work without JavaScript."""

import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from gateway.core.reference import Dealer
from gateway.server.commands import import_records
from tests.gateway.web.portal.trading import (
    CUSIP,
    ON_PRICE,
    TRADE,
    journaled,
    last_report,
    page_of,
    put_customer,
    put_street,
    rows,
    waiting,
)
from tests.support.clients import queue_client
from tests.support.inter_dealer import REGO, street
from tests.support.portal import PortalClient
from tests.support.rig import mt515
from tests.support.sites import DEALERS

HEADER = "xref,action,side,cusip,par,price,trade_date,trade_time,settlement_date,dealer,participant,capacity\n"  # noqa: E501


@pytest.fixture(scope="module")
def gateway(serve_portal):
    return serve_portal()


@pytest.fixture(scope="module")
def other(gateway):
    return PortalClient(gateway, "1511")


def blotter(*trades):
    """Each trade is its X-REF, action, dealer and participant."""
    line = "{},{},Sell," + CUSIP + ",5000,100,2026-03-02,09:25:00,2026-03-03,{},{},Principal\n"
    return (HEADER + "".join(line.format(*trade.split()) for trade in trades)).encode()


def test_a_dealer_enters_corrects_and_cancels_with_no_reply_left_waiting(gateway, dealer):
    page = dealer.submit("/portal/new", xref="LIFE", **TRADE)
    assert "LIFE is reported, and RTRS finds it satisfactory" in page.text
    assert "Published" in page.text
    page = dealer.submit(f"{page.path}/correct", price="99.75", xref="LIFE2")
    assert "Price: 99.500 → 99.750" in page.text and "X-REF: LIFE → LIFE2" in page.text
    page = dealer.submit(f"{page.path}/cancel")
    assert "LIFE2 is cancelled" in page.text and "Withdrawn" in page.text
    lines = rows(gateway, "SELECT line FROM feed_log ORDER BY position DESC LIMIT 3")
    assert [line.split(b",6=")[1][:1] for (line,) in lines] == [b"C", b"M", b"I"]
    assert dealer.get(f"{page.path}/correct").status == 409
    assert rows(gateway, "SELECT * FROM waiting WHERE account = 'ABCD'") == []


def test_commission_is_typed_as_a_rate_and_sent_in_dollars(gateway, dealer):
    """v3.0's example: .125 per 100 on 10,000 of par is USD12,5."""
    agency = TRADE | {"capacity": "AGEN", "commission": ".125"}
    page = dealer.submit("/portal/new", xref="RATE", **agency)
    assert ":19A::EXEC//USD12,5\r\n" in last_report(gateway)
    assert "Price on the feed 99.625" in page.text
    assert dealer.get(f"{page.path}/correct").fields["commission"] == "0.125"


def test_a_correction_keeps_what_it_does_not_touch(gateway, dealer):
    odd = {"capacity": "AGEN", "par": "999999000,", "commission": "USD10,", "pric": "WGTP"}
    path = put_customer(gateway, "KEPT", spxr="M130", tpro_yield="5,", **odd)
    page = dealer.submit(f"{path}/correct", trade_time="9:26 AM")
    assert page.html.count("<del>") == 1 and "09:25:00 → 09:26:00" in page.text


@pytest.mark.parametrize(
    ("typed", "field", "said"),
    [
        ({"par": "25M"}, "par", "abbreviated"),
        ({"par": ""}, "par", "Fill this in"),
        ({"par": "9" * 39, "capacity": "AGEN", "commission": "999"}, "par", "does not fit"),
        ({"cusip": "93974DUH8"}, "cusip", "check digit"),
        ({"trade_time": "25:00"}, "trade_time", "not on the clock"),
        ({"price": ""}, "price", "missing"),
        ({"capacity": "AGEN"}, "commission", "even if 0"),
        ({"when_issued": "yes"}, "settlement_date", "clear one"),
        ({"dealer": "WXYZ"}, "dealer", "Choose"),
        ({"xref": "A\r\n:16S:LINK"}, "xref", "ASCII"),
        ({"capacity": "AGEN", "commission": "12.5"}, "commission", "rate per 100 of par"),
        ({"venue_condition": "1"}, "venue_condition", "QZ04"),
        ({"deadline_condition": "4"}, "deadline_condition", "U55F"),
        ({"capacity": "AGEN", "commission": "1", "venue_condition": "2"}, "venue_condition", "U55"),
        ({"trade_date": "2001-12-31", "settlement_date": "2002-01-04"}, "trade_date", "X911"),
    ],
)
def test_an_error_stands_beside_its_field_and_nothing_is_sent(gateway, dealer, typed, field, said):
    before = journaled(gateway)
    page = dealer.submit("/portal/new", **TRADE | {"xref": '"><b>&'} | typed)
    assert page.status == 422 and said in page.errors[field]
    assert (page.fields["side"], page.fields["cusip"]) == ("Sell", typed.get("cusip", CUSIP))
    assert page.fields["xref"] == typed.get("xref", '"><b>&')
    assert journaled(gateway) == before


def test_a_questionable_report_is_shown_first_and_may_be_sent_anyway(dealer):
    page = dealer.submit("/portal/new", xref="<i>ODD", **TRADE | {"trade_time": "05:00:00"})
    assert "Q22E" in page.errors["trade_time"]
    page = dealer.post("/portal/new", page.fields)
    assert "Time of trade before 0600 or after 2100" in page.text and "N913" in page.text
    listed = dealer.get("/portal/trades?status=questionable")
    assert "<i>ODD" in listed.text and "<i>" not in listed.html + page.html
    assert "ODD" not in dealer.get("/portal/trades?status=satisfactory").text


def test_a_double_click_and_a_reload_report_once(gateway, participant):
    def click_twice_and_reload(path, **typed):
        before, fields = journaled(gateway), participant.get(path).fields | typed
        with ThreadPoolExecutor() as clicks:
            pages = list(clicks.map(lambda _: participant.post(path, fields), range(2)))
        pages.append(participant.post(path, fields))
        assert {page.path for page in pages} == {page_of(gateway, "ONCE")}
        assert journaled(gateway) == before + 1
        return pages[0].path

    path = click_twice_and_reload("/portal/new", xref="ONCE", **TRADE)
    click_twice_and_reload(f"{path}/correct", price="98")
    click_twice_and_reload(f"{path}/cancel")
    assert waiting(gateway, "1563", "ONCE") == ["AFFM//AFFI"] * 3


def test_a_stale_form_overwrites_nothing(gateway, dealer, participant):
    path = put_customer(gateway, "STALE")
    opened, cancelling = (dealer.get(f"{path}/{form}").fields for form in ("correct", "cancel"))
    participant.submit(f"{path}/correct", price="101")
    before = journaled(gateway)
    page = dealer.post(f"{path}/correct", opened | {"par": "20000"})
    assert page.status == 409 and "Price went from 100 to 101" in page.text
    assert dealer.post(f"{path}/cancel", cancelling).status == 409
    assert journaled(gateway) == before
    page = dealer.post(f"{path}/correct", page.fields)
    assert "Par 20,000 Price 101.000" in page.text


def test_one_dealer_can_neither_read_nor_change_anothers_trade(gateway, dealer, other):
    paths = [put_customer(gateway, "MINE"), put_street(gateway, "MINE-ST", par="11000,")]
    before = journaled(gateway)
    for path in paths:
        fields = dealer.get(f"{path}/correct").fields | {"price": "1", "capacity": "AGEN"}
        number = path.rpartition("/")[2]
        for stranger in (PortalClient(gateway, "WXYZ"), other):
            assert stranger.get(path).status == 404
            for form in ("correct", "cancel"):
                assert stranger.get(f"{path}/{form}").status == 404
                assert (
                    stranger.post(f"{path}/{form}", fields | {"csrf": stranger.csrf}).status == 404
                )
            for query in (f"find={number}", "find=MINE", "dealer=ABCD", f"find={CUSIP}"):
                assert "MINE" not in str(stranger.get(f"/portal/trades?{query}").rows)
            assert stranger.get(f"/portal/new?like={number}").fields["cusip"] == ""
        assert other.get(f"{path}/terms").status == 404
    assert journaled(gateway) == before


def test_the_contra_partys_regulatory_data_is_never_shown(gateway, participant):
    theirs = {"par": "12000,", "traded": "20260302092741", "spxr": "M030", "capacity": "AGEN"}
    number = put_street(gateway, "THEIRS", "1511", **theirs).rpartition("/")[2]
    against = f"/portal/new/inter-dealer?against={number}"
    pages = [*map(participant.get, ("/portal/alleged", f"/portal/alleged/{number}/dk", against))]
    assert "THEIRS" in pages[0].text and pages[2].fields["capacity"] == ""
    pages.append(participant.submit(against, xref="OURS", capacity="PRIN", trade_time="09:25:00"))
    assert "In RTTM Matched" in pages[-1].text and "Published" in pages[-1].text
    for page in pages:
        assert not any(text in page.html for text in ("09:27:41", "092741", "M030", "//AGEN"))
    assert "THEIRS" not in participant.get("/portal/alleged").text


def test_a_participant_enters_changes_and_cancels_what_the_other_dks(gateway, participant, other):
    typed = TRADE | {"xref": "STREET", "par": "13000", "contra_dealer": "WXYZ"}
    path = participant.submit("/portal/new/inter-dealer", **typed).path
    assert "Par: 13,000 → 14,000" in participant.submit(f"{path}/terms", par="14000").text
    dk = f"/portal/alleged/{path.rpartition('/')[2]}/dk"
    assert participant.get(dk).status == 404
    assert "You have DKed STREET" in other.submit(dk, dk_reason="E005").text
    assert "092500" not in last_report(gateway)
    assert "does not know this trade: bad quantity" in participant.get(path).text
    assert "STREET is cancelled" in participant.submit(f"{path}/cancel").text
    assert other.get(dk).status == 404


def test_both_dealers_are_told_why_a_trade_is_not_public(gateway, participant, other):
    ours = put_street(gateway, "UNSEEN", par="17000,", dest="/DEST01", trader="DESK7")
    theirs = put_street(gateway, "SEEN", "1511", par="17000,")
    assert "not public. Your side was sent to RTTM alone" in participant.get(ours).text
    assert "not public. The contra party's side was sent to RTTM alone" in other.get(theirs).text
    participant.submit(f"{ours}/correct", capacity="AGEN")
    assert "/TDIDDESK7" in last_report(gateway)
    queue_client(gateway, "1563").put(
        street(record="MDFC", xref="UNSEEN", par="17000,", **ON_PRICE)
    )
    for page in (participant.get(ours), other.get(theirs)):
        assert "not public" not in page.text and "Published" in page.text


def test_a_matched_trade_is_reversed_and_not_cancelled(gateway, participant, other):
    paths = (
        put_street(gateway, "SOLD", par="15000,"),
        put_street(gateway, "BOT", "1511", par="15000,"),
    )
    assert participant.get(f"{paths[0]}/cancel").status == 409
    for client, path in zip((participant, other), paths, strict=True):
        history = client.get(path).text.partition("History")[2]
        assert history.count("Matched by RTTM") == 1
        assert history.index("Matched by RTTM") < history.index("New trade")
        form = f"/portal/new/inter-dealer?reverse={path.rpartition('/')[2]}"
        assert "is reported" in client.submit(form, xref=f"UNDO{path[-3:]}").text
    assert "Withdrawn" in participant.get(paths[0]).text


def test_a_dealer_or_bureau_changes_only_the_regulatory_data_of_a_side(gateway, dealer):
    money = {"money": "USD16137,78", "accrued": "USD137,78", "price": "0,", "par": "16000,"}
    path = put_street(gateway, "REG", settlement_type="CPRO", **money)
    for client, time in ((dealer, "09:21:00"), (PortalClient(gateway, "SB01"), "09:22:00")):
        page = client.submit(f"{path}/correct", trade_time=time, par="1000", price="50")
        assert f"→ {time}" in page.text and "Par 16,000 Final money 16,137.78" in page.text
        assert "NSCCREGO" in last_report(gateway)
        assert client.get(f"{path}/cancel").status == 409
    assert page.html.count("<del>") == 2


def test_an_idro_is_its_clearing_brokers_to_change(gateway, dealer, participant):
    typed = TRADE | {"xref": "IDRO1", "contra_dealer": "WXYZ", "contra_capacity": "PRIN"}
    page = participant.submit("/portal/new/idro", **typed | {"capacity": "AGEN"})
    page = participant.post("/portal/new/idro", page.fields)  # WXYZ clears elsewhere: Q492
    assert "SELL/GSCC/PARTIDRO\r\n:70E::DECL//GSCC/CORRABCD\r\n:22F::TRCA//AGEN" in last_report(
        gateway
    )
    assert "Dealer ABCD Side Sell Capacity Agent" in dealer.get(page.path).text
    assert dealer.get(f"{page.path}/correct").status == 409
    assert participant.submit(f"{page.path}/correct", price="99").html.count("<del>") == 1
    assert "IDRO1 is cancelled" in participant.submit(f"{page.path}/cancel").text


def test_a_dealer_reports_an_idro_as_the_clearing_broker(gateway, dealer, participant):
    import_records(gateway.site, [*DEALERS, Dealer("EFGH", "1563", submitters=("ABCD",))])
    typed = TRADE | {"xref": "IDRO2", "capacity": "AGEN", "contra_capacity": "PRIN"}
    assert "E016" in dealer.submit("/portal/new/idro", dealer="ABCD", **typed).text
    page = dealer.submit("/portal/new/idro", dealer="EFGH", contra_dealer="WXYZ", **typed)
    assert "IDRO2 is reported, and RTRS finds it satisfactory" in page.text
    assert "BUYR/GSCC/PART1563\r\n:70E::DECL//GSCC/CORRABCD" in last_report(gateway)
    assert dealer.get("/portal/trades?kind=idro").rows[0][3] == "EFGH"
    assert PortalClient(gateway, "WXYZ").get(page.path).status == 404
    assert participant.submit(f"{page.path}/correct", price="99").html.count("<del>") == 1
    assert dealer.submit(f"{page.path}/correct", price="98").html.count("<del>") == 2
    assert "IDRO2 is cancelled" in dealer.submit(f"{page.path}/cancel").text
    import_records(gateway.site, DEALERS)


@pytest.mark.parametrize(
    ("xref", "terms"),
    [
        ("TWOPRICES", {"rgdp": "100,125"}),
        ("ONMONEY", {"money": "USD17000,", "accrued": "USD0,", "price": "0,", "par": "17000,"}),
        ("ONYIELD", {"price": None, "deal_yield": "4,5", "settles": None, "wiss": "WISS"}),
        ("UNDOING", {"tpro": "/RVSL"}),
        ("TARGET", {"ttco": "TTQS", "pric": "WGTP", "spxr": "M130"}),
        ("CONCEDED", {"price": None, "deal_yield": "4,", "concession": "USDN12,5", "rgdp": None}),
    ],
)
def test_a_sides_forms_keep_what_they_do_not_show(gateway, participant, xref, terms):
    def stored():
        return json.loads(rows(gateway, "SELECT body FROM sides WHERE xref = ?", xref)[0][0])

    path = put_street(gateway, xref, **{"par": "18000,"} | terms)
    before = stored()["terms"]
    for form, time in (("correct", "09:23:00"), ("terms", "09:24:00")):
        page = participant.submit(f"{path}/{form}", trade_time=time)
        assert page.path == path, page.text
        assert stored()["terms"] == before | {"traded": f"2026-03-02T{time}"}


def test_a_dealer_sees_nothing_of_a_contra_that_has_the_same_participant(gateway, dealer):
    both = {"par": "19000,", "contra": "1563"}
    theirs = {"buse": "BUYI", "dealer": "WXYZ", "contra_dealer": "ABCD", "spxr": "M030"}
    put_street(gateway, "NEXTDOOR", traded="20260302052741", capacity="AGEN", **both | theirs)
    page = dealer.get(put_street(gateway, "SAMEROOF", **both))
    assert "In RTTM Matched" in page.text
    assert not [text for text in ("052741", "M030", "//AGEN", "Q22E", "Q49D") if text in page.html]


def test_a_trade_too_wrong_to_correct_can_be_cancelled(gateway, dealer):
    path = put_customer(gateway, "WRONG", cusip="BAD", par="1.0.0", traded="soon", capacity=None)
    assert "U31D" in dealer.get(path).text
    assert "WRONG" in dealer.get("/portal/trades?status=unsatisfactory").text
    assert dealer.submit(f"{path}/correct").status == 422
    assert "WRONG is cancelled" in dealer.submit(f"{path}/cancel").text


def test_the_list_is_searched_and_paged(gateway, other):
    day = {"cusip": CUSIP, "traded": "20260226120000"}
    queue_client(gateway, "1511").put(*(mt515("1511", xref=f"P{n}", **day) for n in range(51)))
    first = other.get("/portal/trades?from=2026-02-26&to=2026-02-26&kind=customer&status=late")
    assert [row[0].split()[0] for row in first.rows] == [f"P{n}" for n in range(50, 0, -1)]
    older = first.html.split('rel="next" href="')[1].split('"')[0].replace("&amp;", "&")
    assert [row[0].split()[0] for row in other.get(older).rows] == ["P0"]
    for sought in ("P7", first.rows[43][-1]):
        assert other.get(f"/portal/trades?find={sought}").rows == [first.rows[43]]
    assert len(other.get(f"/portal/trades?find={CUSIP.lower()}").rows) == 50
    assert "No trade fits" in other.get("/portal/trades?find=%27%20OR%201--&before=x").text
    assert "from" in other.get("/portal/trades?from=soon").errors


def test_a_blotter_is_previewed_and_then_sent_once(gateway, dealer):
    before = journaled(gateway)
    data = blotter(
        "B1 New ABCD 1563", "B2 New WXYZ 1511", "B1 Cancel ABCD 1563", "B3 Cancel ABCD 1563"
    )
    preview = dealer.upload("/portal/new/blotter", data)
    answers = [(row[-2], row[-1][:4]) for row in preview.rows]
    fine = ("Satisfactory", "")
    assert answers == [fine, ("Refused", "E016"), fine, ("Refused", "X921")]
    assert journaled(gateway) == before
    for _ in range(2):
        assert "Sent 2 reports" in dealer.post("/portal/new/blotter/send", preview.fields).text
    assert journaled(gateway) == before + 2
    assert "Cancelled" in dealer.get(page_of(gateway, "B1")).text
    again = dealer.upload("/portal/new/blotter", data)
    assert [row[-2] for row in again.rows][::2] == ["Already sent"] * 2
    assert dealer.post("/portal/new/blotter/send", preview.fields).status == 409


def test_a_blotter_does_not_change_the_trade_whose_xref_it_collides_with(gateway, dealer):
    put_customer(gateway, "TAKEN")
    data = blotter("TAKEN New ABCD 1563", "TAKEN Cancel ABCD 1563")
    preview = dealer.upload("/portal/new/blotter", data)
    assert [row[-2] for row in preview.rows] == ["Refused"] * 2
    assert "row, 2, is refused" in preview.text and "token" not in preview.fields


def test_a_customer_trade_does_not_free_the_xref_of_an_inter_dealer_one(gateway, participant):
    put_street(gateway, "BOTH")
    header, *lines = blotter(
        "BOTH New ABCD 1563", "BOTH New ABCD 1563", "BOTH Cancel ABCD 1563"
    ).splitlines()
    street = b"Inter-dealer,1511,WXYZ"
    kinds = (b"kind,contra_participant,contra_dealer", street, b"Customer,,", street)
    data = b"".join(b"%s,%s\n" % row for row in zip((header, *lines), kinds, strict=True))
    preview = participant.upload("/portal/new/blotter", data)
    assert [row[-2] for row in preview.rows] == ["Refused", "Satisfactory", "Refused"]
    assert "row, 2, is refused" in preview.rows[2][-1]


def test_a_blotter_does_not_change_the_trade_whose_xref_it_fails_to_take(gateway, dealer):
    for xref in ("OLDNAME", "INUSE"):
        put_customer(gateway, xref)
    header, *lines = blotter(
        "INUSE Modify ABCD 1563", "INUSE Cancel ABCD 1563", "OLDNAME Cancel ABCD 1563"
    ).splitlines()
    data = b"%s,previous_xref\n%s,OLDNAME\n%s,\n%s,\n" % (header, *lines)
    preview = dealer.upload("/portal/new/blotter", data)
    assert [row[-2] for row in preview.rows] == ["Refused", "Refused", "Satisfactory"]
    assert "row, 2, is refused" in preview.rows[1][-1]


def test_a_form_sent_after_its_session_has_ended_is_said_to_be_unsent(gateway):
    client, before = PortalClient(gateway, "ABCD"), journaled(gateway)
    fields = client.get("/portal/new").fields | TRADE | {"xref": "IDLE"}
    assert "not taken" not in client.post("/portal/logout").text
    login = client.post("/portal/new", fields)
    assert "Your last form was not taken" in login.text
    page = client.log_in("ABCD", path=login.path)
    assert page.path.startswith("/portal/new?") and "Your last form was not taken" in page.text
    assert page.fields["xref"] == "IDLE"
    assert journaled(gateway) == before


@pytest.mark.parametrize(
    ("data", "said"),
    [
        (blotter("B9 Maybe ABCD 1563"), "<b>.csv, row 2, column action"),
        (
            blotter("B9 New ABCD 1563").replace(b"\n", b",State\n", 1)[:-1] + b",Cancelled\n",
            "<b>.csv, row 2, column State",
        ),
        (blotter(), "<b>.csv has"),
        (b"\n" * 20_002, "over 20,000 rows"),
        (Path("/bin/sh").read_bytes()[:999], "<b>.csv"),
    ],
    ids=["cell", "ignored", "empty", "long", "binary"],
)
def test_a_file_that_is_no_blotter_is_named_as_its_user_knows_it(dealer, data, said):
    page = dealer.upload("/portal/new/blotter", data, "<b>.csv")
    assert page.status == 422 and said in page.errors["file"]


def test_outside_hours_a_report_is_pended_and_a_stale_one_is_refused_at_open(gateway, dealer):
    """Last, since it moves the clock."""
    path = put_customer(gateway, "NIGHT")
    idro = {"contra": "IDRO", "trtr": "TRLK", "contra_capacity": "AGEN", "rgdp": None}
    put_street(gateway, "FILED", **idro | REGO)
    gateway.move_clock("2026-03-02T22:00:00")
    assert "FILED" in dealer.get("/portal/trades").rows[0][0]  # Close files it under its broker
    assert "RTRS is closed" in dealer.get("/portal/new").text
    for price in ("97", "96"):
        page = dealer.submit(f"{path}/correct", price=price)
        assert "NIGHT is pended" in page.text and page.rows[0][5] == "Pended"
    assert "pended until the next Open" in dealer.get("/portal/trades").text
    gateway.move_clock("2026-03-03T06:05:00")
    assert [row[5] for row in dealer.get("/portal/sent").rows[:2]] == [
        "Refused E030",
        "Satisfactory",
    ]
    assert "make the change again" in dealer.get("/portal/sent").rows[0][6]
    page = dealer.get(path)
    assert "Price 97.000" in page.text and "changed after the form was opened" in page.text
    assert "was not applied" in dealer.get("/portal/trades").text
