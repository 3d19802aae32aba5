"""Inter-dealer trades through RTTM (reporting specification v3.0, sections 1.3.3 to 1.6)."""

import re
from decimal import Decimal

import pytest

from gateway.core.policy import Policy, RttmSettings
from gateway.core.reference import Dealer
from tests.support.inter_dealer import (
    ON_PRICE,
    QSR,
    REGO,
    SYNDICATE,
    buy,
    deliver,
    matched,
    sell,
    shown,
    street,
    wait,
)
from tests.support.rig import NEW_ISSUE, RECORDS, UNLISTED_CUSIP, rsta

DK = {"record": "TDDK", "xref": "NONREF", "contra_xref": "X1", "tpro": "/DKRSE005"}


def test_two_sides_make_one_line_with_the_sellers_time(rig):
    mail = buy(rig, traded="20260302092000")
    assert (mail.kinds("1511"), mail.kinds("1563"), rig.tape()) == (["PACK"], ["CMPR"], [])
    mail = sell(rig)
    assert mail.kinds("1563") == ["PACK", "MACH", "CADV"]
    assert mail.kinds("1511") == ["CMPR", "MACH", "CADV"]
    match = mail.to("1563")[1]
    assert (match.tid, match.match_number, match.contra_xref) == ("0000000002", "0000000001", "Y1")
    assert shown(rig, 5, 6, 15, 18, 19) == [("D", "I", "092500", "100.000", "5.000")]


@pytest.mark.parametrize(
    "changes",
    [
        {"par": "11000,"},
        {"settles": "20260304"},
        {"cusip": "93974DUH9"},
        {"money": "USD10001,01"},
        {"money": "USD9998,99"},
        {"buse": "SELL"},
        {"contra": "1511"},
        {"tpro": "/RVSL/RCTLY0"},
        {"tpro": "/ITYPTS"},
        ON_PRICE,
    ],
)
def test_sides_that_disagree_do_not_match(rig, changes):
    sell(rig)
    kinds = buy(rig, **changes).kinds("1511")
    assert (kinds[0], "MACH" in kinds, rig.tape()) == ("PACK", False, [])


def test_the_oldest_side_within_tolerance_wins_with_the_sellers_money(rig):
    for xref, money in (("FAR", "USD10002,"), ("OLD", "USD10001,"), ("EXACT", "USD10000,")):
        sell(rig, xref=xref, money=money)
    mail = buy(rig)
    assert mail.to("1511")[1].contra_xref == "OLD"
    advice = mail.to("1511")[2]
    assert (advice.record_type, advice.message_reason) == ("CMPM", "GSAC")
    assert advice.settlement_amount == "USD10001,"
    for money, capacity in (("USD10001,", "AGEN"), ("USD10000,", "PRIN")):
        mail = buy(rig, record="MDFC", money=money, capacity=capacity)
        assert mail.kinds("1511") == ["MODA", "MODP"]
    assert buy(rig, xref="Y2").to("1511")[1].contra_xref == "EXACT"
    assert len({line[4] for line in rig.tape()}) == 2


def test_the_earlier_trade_date_is_published(rig):
    sell(rig)
    assert "CMPM" in buy(rig, traded="20260227100000").kinds("1563")
    assert shown(rig, 14, 15) == [("20260227", "092500")]


@pytest.mark.parametrize(
    ("days", "traded", "matches"),
    [
        (20, "20260130", True),  # Washington's Birthday lies between
        (20, "20260129", False),
        (20, "20250303", False),
        (0, "20260227", False),
        (1, "20260227", True),
    ],
)
@pytest.mark.parametrize(("first", "second"), [(sell, buy), (buy, sell)])
def test_trade_dates_must_be_near(make_rig, first, second, days, traded, matches):
    rig = make_rig(policy=Policy(rttm=RttmSettings(trade_date_tolerance=days)))
    first(rig, traded=traded + "092500")
    assert ("MACH" in second(rig).kinds("1511"), bool(rig.tape())) == (matches, matches)


def test_a_side_with_a_mistyped_year_does_not_hide_a_later_one(rig):
    for xref in ("X1", "X2"):
        sell(rig, xref=xref, traded="20250303092500")
    sell(rig, xref="X3")
    assert buy(rig).to("1511")[1].contra_xref == "X3"
    assert shown(rig, 14) == [("20260302",)]


def test_the_sellers_interest_goes_with_its_money(rig):
    both = {"settles": "20260309", "rgdp": None}
    sell(rig, money="USD10008,89", accrued="USD8,89", **both)
    own = {"money": "USD10008,33", "accrued": "USD8,33"}
    advice = buy(rig, **own | both).to("1511")[2]
    assert (advice.settlement_amount, advice.accrued_interest) == ("USD10008,89", "USD8,89")
    assert shown(rig, 18) == [("100.000",)]
    for figures in ({"money": "USD10008,89", "accrued": "USD8,89"}, own):
        assert buy(rig, record="MDFC", **figures | both).kinds("1511")[:2] == ["MODA", "MODP"]
    assert wait(rig, "2026-03-02T21:00").to("1511")[1].accrued_interest == "USD8,89"


def test_a_side_that_is_turned_round_does_not_match_itself(rig):
    inside = {"contra": "1563", "contra_dealer": "EFGH"}
    sell(rig, **inside)
    assert "MACH" not in sell(rig, record="MDFC", buse="BUYI", **inside).kinds("1563")


def test_prices_that_differ_give_way_to_final_money_less_interest(rig):
    both = {"settles": "20260309", "money": "USD9958,33", "accrued": "USD8,33"}
    sell(rig, rgdp="99,4", **both)
    mail = buy(rig, rgdp="99,6", **both)
    assert mail.codes("1563") == mail.codes("1511") == ["QZ02"]
    assert shown(rig, 18) == [("99.500",)]
    mail = sell(rig, record="MDFC", rgdp="99,6", **both)
    assert (mail.kinds("1563"), mail.kinds("1511")) == (["MODA", "MODP", "AFFI"], ["AFFI"])
    assert shown(rig, 6, 18) == [("M", "99.600")]


@pytest.mark.parametrize(("concession", "price"), [(None, "100.000"), ("USD25,", "99.750")])
def test_a_new_issue_matches_on_yield(rig, concession, price):
    terms = {"cusip": NEW_ISSUE.cusip, "settles": None, "wiss": "WISS", "rgdp": None}
    terms |= ON_PRICE | {"price": None, "deal_yield": "5,", "concession": concession}
    assert matched(rig, **terms).codes("1511") == []
    assert shown(rig, 18) == [(price,)]


def test_a_brokers_broker_and_an_ats_are_shown(make_rig):
    rig = make_rig(records=(*RECORDS, Dealer("BBBB", "1511", brokers_broker=True)))
    sell(rig, contra_dealer="BBBB", spxr="M001")
    buy(rig, dealer="BBBB", spxr="M001")
    sell(rig, xref="X2", buse="BUYI", contra_dealer="BBBB")
    buy(rig, xref="Y2", buse="SELL", dealer="BBBB")
    assert shown(rig, 20, 27) == [("P", "Y"), ("S", None)]


@pytest.mark.parametrize("changes", [{"dest": "/DEST01"}, {"spxr": "M900"}, {"capacity": None}])
def test_a_match_is_not_published_if_one_side_may_not_be(rig, changes):
    sell(rig, **changes)
    assert ("MACH" in buy(rig).kinds("1511"), rig.tape()) == (True, [])
    sell(rig, record="MDFC")
    assert shown(rig, 6) == [("I",)]


def test_a_modify_can_bring_a_match_and_then_match_data_is_frozen(rig):
    sell(rig, par="20000,", money="USD20000,")
    buy(rig)
    assert sell(rig, record="MDFC").kinds("1511") == ["CRQM", "MACH", "CADV"]
    (refusal,) = sell(rig, record="MDFC", par="20000,").to("1563")
    assert (refusal.reasons[0].code, refusal.reasons[0].modify_rejected) == ("E030", True)
    (refusal,) = sell(rig, record="CANC").to("1563")
    assert (refusal.status, refusal.reasons[0].code) == ("CPRC//REJT", "E003")
    assert sell(rig, record="MDFC").codes() == ["S90A"]
    assert shown(rig, 6) == [("I",)]


@pytest.mark.parametrize("route", [{}, REGO])
def test_an_unchanged_modify_publishes_a_match_once_its_dealer_is_known(rig, route):
    sell(rig, dealer="LATE")
    buy(rig, contra_dealer="LATE")
    assert rig.tape() == []
    rig.load(Dealer("LATE", "1563"))
    assert sell(rig, record="MDFC", dealer="LATE", **route).kinds("1563")[-1] == "AFFI"
    assert shown(rig, 6) == [("I",)]


def test_each_sides_regulatory_data_is_its_own(rig):
    matched(rig)
    rig.tape()
    buy(rig, record="MDFC", xref=None, comm="0000000001", traded="20260302092000")
    assert rig.tape() == []
    assert buy(rig, record="MDFC", xref=None, tid="0000000001").codes("1511") == ["E998"]
    sell(rig, record="MDFC", xref=None, tid="0000000001", traded="20260302092100")
    assert shown(rig, 6, 15) == [("M", "092100")]


def test_a_cancelled_side_is_withdrawn_and_never_matches(rig):
    sell(rig)
    mail = sell(rig, record="CANC")
    assert (mail.kinds("1563"), mail.kinds("1511")) == (["PACK", "CAND"], ["CADV"])
    assert (buy(rig).kinds("1511"), rig.tape()) == (["PACK"], [])


def test_a_dk_reaches_the_submitter_until_the_match(rig):
    sell(rig)
    assert buy(rig, **DK | {"tpro": ""}).codes("1511") == ["E999"]
    assert buy(rig, **DK | {"contra_xref": "X2"}).codes("1511") == ["E998"]
    mail = buy(rig, **DK)
    assert (mail.kinds("1511"), mail.to("1563")[0].dk_reason) == (["PADK", "CADV", "DPPR"], "E005")
    buy(rig)
    (refusal,) = buy(rig, **DK).to("1511")
    assert (refusal.reasons[0].code, refusal.reasons[0].dk_rejected) == ("E030", True)


@pytest.mark.parametrize(
    ("code", "changes"),
    [
        ("E001", {"xref": None}),
        ("E001", {"xref": "TAKEN"}),
        ("E004", {"cusip": "78764HAD7"}),
        ("E005", {"par": "1000,5"}),
        ("E006", {"traded": "20260303090000"}),
        ("E006", {"traded": "20260228100000"}),
        ("E006", {"traded": "20260216100000"}),
        ("E006", {"record": "MDFC", "xref": "TAKEN", "traded": "20260301100000"}),
        ("E007", {"settles": "20260227"}),
        ("E008", {"money": None}),
        ("E009", {"money": "USD10000.00"}),
        ("E010", {"contra": "9999"}),
        ("E011", {"participant": "1511"}),
        ("E013", {"trtr": "TRLK"}),
        ("E014", {"price": "100,"}),
        ("E017", {"contra_dealer": "TOOLONG"}),
        ("E018", {"dealer": "TOOLONG"}),
        ("E202", {"market": "OTCP"}),
        ("E203", {"ttco": "TSQS"}),
        ("E204", {"record": "MDFC", "xref": "TAKEN", "dest": "/DEST01"}),
        ("E206", {"tpro": "/ITYPSY"}),
        ("E207", {"tpro": "/SDADX"}),
        ("E208", {"settlement_type": "NONE"}),
        ("E209", {"accrued": "USD1.5"}),
        ("E209", {"money": "USD10000,", "accrued": "USD10000,"}),
        ("E210", {"concession": "USD1,"}),
        ("E998", {"record": "MDFC"}),
    ],
)
def test_rttm_rejects_bad_match_data_and_tells_nobody_else(rig, code, changes):
    sell(rig, xref="TAKEN")
    mail = sell(rig, **changes)
    assert (mail.kinds("1563"), mail.codes(), mail.to("1511")) == (["REJT"], [code], [])
    assert len(rig.rows("SELECT * FROM sides")) == 1


@pytest.mark.parametrize(("code", "qualifier"), [("E009", b"SETT"), ("E209", b"ACRU")])
def test_an_amount_in_an_unknown_form_does_not_pass_for_an_absent_one(rig, code, qualifier):
    payload = street().replace(b":19A::" + qualifier, b":19B::" + qualifier)
    mail = deliver(rig, payload)
    assert (mail.kinds("1563"), mail.codes()) == (["REJT"], [code])


def test_only_a_report_to_rttm_may_leave_out_its_settlement_details(rig):
    def without_details(**changes):
        payload = street(**ON_PRICE | changes)
        return re.sub(rb"(?s):16R:SETDET.*:16S:SETDET\r\n", b"", payload)

    assert deliver(rig, without_details()).kinds("1563") == ["PACK"]
    assert deliver(rig, without_details(record="MDFC", **REGO)).codes() == ["E208"]
    undated = without_details(xref="X2", traded=None)
    assert "TRAD, the trade date" in deliver(rig, undated).to("1563")[0].reasons[0].text


def test_a_report_on_yield_alone_has_its_mandatory_price_field(rig):
    on_yield = ON_PRICE | {"price": None, "deal_yield": "5,", "rgdp": None}
    assert sell(rig, cusip=NEW_ISSUE.cusip, **on_yield).kinds("1563") == ["PACK"]


def test_a_resend_requeues_only_the_senders_replies(rig):
    buy(rig)
    payload = street()
    first = deliver(rig, payload)
    rig.consume("1563")
    rig.consume("1511")
    again = deliver(rig, payload)
    assert (again.to("1563"), again.to("1511")) == (first.to("1563")[:2], [])
    assert len(rig.tape()) == 1


def test_a_bureau_hears_of_its_own_sides_and_of_requests_to_its_dealers(rig):
    assert sell(rig, "SB01").kinds("SB01") == ["PACK"]
    mail = buy(rig)
    assert (mail.kinds("SB01"), mail.kinds("1563")) == (["CMPR", "MACH", "CADV"], ["CMPR", "CADV"])


def test_a_customer_report_cannot_reach_an_inter_dealer_side(rig):
    sell(rig)
    assert rsta(rig.cancel(xref=None, trrf="2026030200000001")) == "NSTA"


@pytest.mark.parametrize("target", [{}, {"dest": "/DEST01"}, {"capacity": None}])
def test_a_qsr_trade_is_published_at_once_and_its_target_adds_nothing(rig, target):
    mail = sell(rig, **QSR)
    assert (mail.kinds("1563"), mail.kinds("1511")) == (["PACK", "MACH"], ["CMPR", "LCTA", "CADV"])
    assert buy(rig, ttco="TTQS", **target).kinds("1511")[:2] == ["PACK", "MACH"]
    assert shown(rig, 5, 6) == [("D", "I")]


def test_a_target_may_come_first(rig):
    buy(rig, ttco="TTQS")
    assert ("MACH" in sell(rig, **QSR).kinds("1511"), shown(rig, 6)) == (True, [("I",)])


def test_an_untargeted_qsr_trade_can_be_cancelled(rig):
    sell(rig, **QSR)
    assert sell(rig, record="CANC", **QSR).kinds("1563") == ["PACK", "CAND"]
    assert shown(rig, 6) == [("I",), ("C",)]


def test_a_takedown_matches_when_targeted_or_at_the_end_of_the_day(rig):
    sell(rig, spxr="M020", **SYNDICATE)
    sell(rig, xref="X2", **SYNDICATE)
    assert rig.tape() == []
    buy(rig, tpro="/ITYPTS")
    assert shown(rig, 22, 24) == [("Y", "093000")]
    mail = wait(rig, "2026-03-02T21:00")
    assert mail.kinds("1563") == ["EDCS", "STLD", "MACH", "STLD", "EODC"]
    advice, withdrawal = (one for one in mail.to("1511")[1:-1] if one.record_type != "STLD")
    assert (advice.record_type, withdrawal.record_type) == ("LCTA", "CADV")
    assert [party.capacity for party in advice.parties] == ["PRIN", None]
    assert shown(rig, 6, 24) == [("I", "210000")]


def test_a_members_bilateral_side_becomes_the_target_at_the_end_of_the_day(rig):
    sell(rig, **SYNDICATE)
    assert "MACH" not in buy(rig).kinds("1511")
    mail = wait(rig, "2026-03-02T21:00")
    assert mail.kinds("1511") == ["EDCS", "MACH", "CMPM", "CADV", "STLD", "EODC"]
    assert mail.to("1511")[2].issue_type == "TS"
    wait(rig, "2026-03-03T09:00")
    for indicator, capacity in (("", "AGEN"), ("/ITYPTS", "PRIN")):
        mail = buy(rig, record="MDFC", tpro=indicator, capacity=capacity)
        assert mail.kinds("1511") == ["MODA", "MODP"]
    assert "DELE" not in wait(rig, "2026-03-06T09:00").kinds("1511")
    assert shown(rig, 6) == [("I",)]


@pytest.mark.parametrize("kind", [{}, SYNDICATE])
def test_a_side_that_is_still_dked_is_deleted_at_the_end_of_the_day(rig, kind):
    sell(rig, **kind)
    buy(rig, **DK)
    mail = wait(rig, "2026-03-02T21:00")
    assert mail.kinds("1563") == ["EDCS", "DEDK", "EODC"]
    assert (mail.kinds("1511"), rig.tape()) == (["EDCS", "EODC"], [])


def test_a_dk_needs_no_destination(rig):
    sell(rig)
    assert buy(rig, dest="", **DK).kinds("1511") == ["PADK", "CADV", "DPPR"]


def test_a_dked_side_matches_last(rig):
    sell(rig)
    sell(rig, xref="X2")
    buy(rig, **DK)
    assert buy(rig).to("1511")[1].contra_xref == "X2"
    mail = buy(rig, xref="Y2")
    assert mail.kinds("1563") == ["CMPR", "DCCX", "MACH", "CADV"]
    assert mail.kinds("1511") == ["PACK", "CMPR", "MACH", "CADV"]
    assert (mail.to("1511")[1].message_reason, mail.to("1511")[2].contra_xref) == ("DCTD", "X1")


def test_a_request_that_a_dk_withdrew_is_not_withdrawn_again(rig):
    sell(rig)
    buy(rig, **DK)
    assert buy(rig, **DK).kinds("1511") == ["PADK", "DPPR"]
    assert sell(rig, record="CANC").to("1511") == []


def test_only_a_modify_that_changes_something_lifts_a_dk(rig):
    sell(rig)
    buy(rig, **DK)
    assert sell(rig, record="MDFC").to("1511") == []
    mail = sell(rig, record="MDFC", capacity="AGEN")
    assert (mail.kinds("1563"), mail.kinds("1511")) == (["MODA", "MODP", "DCCX"], ["CMPR"])
    assert "DEDK" not in wait(rig, "2026-03-02T21:00").kinds("1563")


def test_a_refusal_repeats_the_references_of_a_modify_or_dk(rig):
    matched(rig)
    names = {"xref": "X2", "prev": "X1", "tid": "0000000001", "comm": "0000000001"}
    (no,) = sell(rig, record="MDFC", par="20000,", **names).to("1563")
    assert [no.xref, no.previous_xref, no.tid, no.match_number] == list(names.values())
    (no,) = buy(rig, **DK).to("1511")
    assert (no.xref, no.contra_xref) == (None, "X1")


@pytest.mark.parametrize(
    ("changes", "kinds"),
    [
        *(({"traded": "20260302092600"}, ["CRQM"]), ({"rgdp": "100,001"}, ["CRQM"])),
        *(({"trader": "DESK7"}, ["CRQM"]), ({"spxr": "M001"}, []), ({"capacity": "AGEN"}, [])),
    ],
)
def test_the_contra_party_hears_of_what_its_match_request_shows(rig, changes, kinds):
    sell(rig)
    assert sell(rig, record="MDFC", **changes).kinds("1511") == kinds


def test_only_its_own_participant_is_shown_a_sides_regulatory_data(rig):
    own = {"spxr": "M001", "pric": "WGTP", "tpro_yield": "5,", "tpro": "/RVSL/RCTLX0"}
    (request,) = sell(rig, trader="T" * 25, **own).to("1511")
    (advice,) = buy(rig, **DK).to("1563")
    names = ("special_condition", "price_type", "narrative_yield", "reversed_reference")
    assert [getattr(request, name) for name in names] == [None] * 4
    assert [getattr(advice, name) for name in names] == ["M001", "WGTP", "5,", "X0"]
    assert request.party("BUYR").trader == advice.party("BUYR").trader == "T" * 20


def test_a_disposition_gives_a_date_and_never_wiss(rig):
    terms = ON_PRICE | {"settles": None, "wiss": "WISS"}
    matched(rig, cusip=NEW_ISSUE.cusip, tpro="/SDAD2", **terms)
    matched(rig, xref="NODATE", cusip=UNLISTED_CUSIP, **terms)
    _, advice, _ = wait(rig, "2026-03-02T21:00").to("1511")
    assert (advice.settlement_code, advice.settlement_date) == (None, "20260319")
    assert advice.delivery_date == "20260319"


def test_a_change_of_match_data_lifts_a_dk(rig):
    sell(rig, **SYNDICATE)
    buy(rig, **DK)
    sell(rig, record="MDFC", par="20000,", money="USD20000,", **SYNDICATE)
    assert "DEDK" not in wait(rig, "2026-03-02T21:00").kinds("1563")
    assert shown(rig, 17) == [("20000.00",)]


@pytest.mark.parametrize(("is_matched", "record_type"), [(False, "CRQM"), (True, "CMDA")])
@pytest.mark.parametrize(("old", "told"), [("X1", "X1"), ("X/1", None)])
def test_the_contra_party_hears_of_a_new_xref(rig, is_matched, record_type, old, told):
    sell(rig, xref=old)
    if is_matched:
        buy(rig)
    (advice,) = sell(rig, record="MDFC", xref="X2", prev=old).to("1511")
    seller = advice.party("SELL")
    assert (advice.record_type, seller.xref, seller.previous_xref) == (record_type, "X2", told)


@pytest.mark.parametrize("kind", [QSR, SYNDICATE])
def test_a_site_can_name_who_may_report_for_both_dealers(make_rig, kind):
    rig = make_rig(policy=Policy(rttm=RttmSettings(unilateral_submitters=("1511",))))
    assert sell(rig, **kind).codes() == ["E013"]
    assert sell(rig).codes() == []
    assert sell(rig, record="MDFC", **kind).codes() == ["E013"]
    assert buy(rig, buse="SELL", **kind).kinds("1511")[0] == "PACK"


def test_a_takedown_that_a_stopped_site_missed_is_not_backdated(make_rig):
    rig = make_rig(simulated=False)
    sell(rig, **SYNDICATE)
    rig.restart("2026-03-04T10:00")
    assert shown(rig, 14, 23, 24) == [("20260302", "20260304", "100000")]


def test_a_matched_trade_leaves_rttm_after_its_delivery_date(rig):
    matched(rig)
    cutoff, disposition, end = wait(rig, "2026-03-02T21:00").to("1511")
    assert (cutoff.event, end.event, end.next_business_date) == ("EDCS", "EODC", "20260303")
    assert (disposition.disposition, disposition.delivery_date) == ("TFTD", "20260303")
    assert wait(rig, "2026-03-03T20:00").kinds("1563") == ["GSOD"]
    assert sell(rig, record="MDFC", capacity="AGEN").kinds("1563") == ["MODA", "MODP"]
    wait(rig, "2026-03-04T09:00")
    assert sell(rig, record="MDFC").codes() == ["E998"]
    assert sell(rig, record="MDFC", **REGO).kinds("1563") == ["AFFI"]
    assert sell(rig, record="CANC", **REGO).kinds("1563") == ["AFFI"]
    assert shown(rig, 6) == [("I",)]
    assert buy(rig, record="CANC", **REGO).kinds("1511") == ["AFFI"]
    assert shown(rig, 6) == [("C",)]


def test_an_unmatched_side_is_purged_two_business_days_on(rig):
    sell(rig)
    assert "DELE" not in wait(rig, "2026-03-04T20:59").kinds("1563")
    assert sell(rig, record="MDFC", par="20000,").codes() == ["E030"]
    mail = wait(rig, "2026-03-05T06:00")
    assert (mail.kinds("1563"), mail.kinds("1511")) == (["EDCS", "DELE", "EODC", "GSOD"], ["CADV"])
    assert "MACH" not in buy(rig).kinds("1511")


@pytest.mark.parametrize(("notices", "kinds"), [("members", []), ("all", ["EDCS", "EODC", "GSOD"])])
def test_notices_go_to_customer_only_accounts_only_by_a_setting(make_rig, notices, kinds):
    rig = make_rig(policy=Policy(rttm=RttmSettings(notices=notices)))
    mail = wait(rig, "2026-03-03T06:00")
    assert (mail.kinds("SB01"), mail.kinds("operator")) == (kinds, [])


@pytest.mark.parametrize(
    ("mode", "kinds", "lines"),
    [
        ("match", ["PACK", "CMPR", "MACH", "CADV"], 1),
        ("dk", ["PACK", "NAFI"], 0),
        ("differ", ["PACK", "CMPR"], 0),
        ("ignore", ["PACK"], 0),
    ],
)
def test_the_simulated_contra_party_stands_in_only_for_the_absent(make_rig, mode, kinds, lines):
    policy = Policy(rttm=RttmSettings(Decimal(1), simulated_contra=mode))
    rig = make_rig(policy=policy, records=(*RECORDS, Dealer("AWAY", "0777")))
    assert sell(rig, xref="X0").kinds("1563") == ["PACK"]
    mail = sell(rig, contra="0777", contra_dealer="AWAY")
    assert (mail.kinds("1563"), len(mail.all), len(rig.tape())) == (kinds, len(kinds), lines)
