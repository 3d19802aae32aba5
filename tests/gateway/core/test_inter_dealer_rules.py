"""Each code of an inter-dealer or IDRO report: one report that earns it, and one near miss."""

from datetime import date
from decimal import Decimal

import pytest

from gateway.core.pricing import accrued_interest
from gateway.core.reference import CouponKind, Dealer, Security
from gateway.core.rtrs import rules
from gateway.core.rtrs.codes import CODES, CodeStatus
from gateway.core.rttm.rules import BOTH_SIDES, ONE_SIDE, REGULATORY_ONLY
from tests.support.inter_dealer import ON_PRICE, QSR, REGO, buy, matched, sell, wait
from tests.support.rig import DELETED, NEW_ISSUE, RECORDS, UNLISTED_CUSIP

# Six days of 5% on 10,000 are 8.33.
LATER = {"settles": "20260309", "money": "USD10008,33"}
ON_YIELD = ON_PRICE | {"price": None, "deal_yield": "5,", "rgdp": None}
NEW_ON_YIELD = ON_YIELD | {"cusip": NEW_ISSUE.cusip}
IDRO = REGO | ON_PRICE | {"rgdp": None, "trtr": "TRLK", "contra": "IDRO"}
IDRO |= {"dealer": "EFGH", "contra_dealer": "ABCD", "contra_capacity": "AGEN"}


ONE_SIDED = [
    ("Q11B", ON_YIELD, NEW_ON_YIELD),
    ("Q11E", {"money": "USD20000,01"}, {"money": "USD20000,"}),
    ("Q141", {"accrued": None}, {"accrued": None, "spxr": "M100"}),
    ("Q14F", LATER | {"accrued": "USD9,34"}, LATER | {"accrued": "USD9,33"}),
    ("Q14H", {"accrued": "USD0,01", "spxr": "M100"}, {"spxr": "M100"}),
    ("Q15H", {"commission": "USD1,"}, {"commission": "USD0,"}),
    ("Q311", {"cusip": UNLISTED_CUSIP}, {}),
    ("Q331", ON_PRICE | {"par": "1500,"}, ON_PRICE | {"par": "700,"}),
    ("Q44B", {"contra_dealer": None}, {}),
    ("Q44D", {"contra_dealer": "NONE"}, {}),
    ("Q492", {"contra_dealer": "EFGH"}, {"contra_dealer": "EFGH", "contra": "1563"}),
    ("Q492", {"contra": "1563"}, {}),
    ("Q55F", {"spxr": "M050"}, {"spxr": "M040"}),
    ("QZ01", {"rgdp": None}, NEW_ON_YIELD),
    ("U06B", {"tpro": "/RVSL"}, {"tpro": "/RCTLX0"}),
    ("U11C", {"rgdp": "100.0"}, {"rgdp": "100,0"}),
    ("U41B", {"dealer": None}, {}),
    ("U52B", QSR | {"contra_capacity": None}, QSR),
    ("U55F", {"spxr": "M002"}, {"spxr": "M001"}),
    ("N913", {"traded": "20260302091459"}, {"traded": "20260302091500"}),
    ("Q64D", IDRO | {"trtr": "CASH"}, IDRO),
    ("Q44B", IDRO | {"dealer": None}, IDRO),
    ("U52B", IDRO | {"contra_capacity": None}, IDRO | {"spxr": "M001"}),
    ("U52B", IDRO | {"capacity": None}, IDRO | {"contra_capacity": "PRIN"}),
    ("Q121", NEW_ON_YIELD | {"tpro_yield": "5,"}, NEW_ON_YIELD),
    ("Q12E", NEW_ON_YIELD | {"deal_yield": "50,0001"}, NEW_ON_YIELD | {"deal_yield": "50,"}),
    ("Q221", {"traded": "20260302093001"}, {"traded": "20260302093000"}),
    (
        "Q22E",
        {"traded": "20260302055959", "spxr": "M030"},
        {"traded": "20260302060000", "spxr": "M030"},
    ),
    ("Q31D", {"cusip": DELETED.cusip}, {}),
    ("Q491", {"meor": "1511"}, {"meor": "SB01"}),
    ("Q55D", {"spxr": "M010"}, {"spxr": "M000"}),
    ("U12C", {"tpro_yield": ",5"}, {"tpro_yield": "5,"}),
    ("U15C", {"commission": "0,"}, {"commission": "USD0,"}),
    ("U41D", {"dealer": "NONE"}, {"dealer": "EFGH"}),
    ("U43D", {"meor": "NONE"}, {"meor": None}),
]


@pytest.mark.parametrize(("code", "wrong", "near"), ONE_SIDED)
def test_one_side(rig, code, wrong, near):
    assert sell(rig, **wrong).codes() == [code]
    assert sell(rig, xref="X2", **near).codes() == []


@pytest.mark.parametrize(
    ("code", "wrong", "near"),
    [
        ("Q19F", {"accrued": "USD0,01"}, {"accrued": "USD0,00"}),
        ("Q22F", {"traded": "20260302090959"}, {"traded": "20260302091000"}),
        ("QZ02", {"rgdp": "100,001"}, {"rgdp": "100,000"}),
        ("QZ03", {"spxr": "M031"}, {}),
    ],
)
def test_both_sides_hear_of_a_difference(rig, code, wrong, near):
    for xref, changes, earned in (("1", wrong, [code]), ("2", near, [])):
        sell(rig, xref=xref)
        mail = buy(rig, xref=xref, **{"spxr": "M030"} | changes)
        assert mail.codes("1563") == mail.codes("1511") == earned


def test_a_dealer_that_clears_elsewhere(rig):
    assert sell(rig, dealer="WXYZ").codes() == ["Q491", "Q49D"]
    assert sell(rig, xref="X2", dealer="EFGH").codes() == []


def test_a_participant_that_clears_for_no_dealer(rig):
    assert sell(rig).codes() == []
    rig.load(Dealer("ABCD", "0777", submitters=("1563",)), Dealer("EFGH", "0777"))
    assert sell(rig, xref="X2").codes() == ["Q42D"]


@pytest.mark.parametrize(("day", "earned"), [("03", ["U212"]), ("02", [])])
def test_a_report_that_waited_for_the_open_may_not_bear_that_days_date(rig, day, earned):
    rig.move_to("2026-03-02T22:00")
    sell(rig, traded=f"202603{day}200000")
    assert wait(rig, "2026-03-03T06:00").codes() == earned


def test_a_modify_may_not_move_the_date_past_the_instructs_receipt(rig):
    rig.move_to("2026-03-02T22:00")
    sell(rig, traded="20260302200000")
    rig.move_to("2026-03-03T09:00")
    assert sell(rig, record="MDFC", traded="20260302200100").codes() == []
    assert sell(rig, record="MDFC", traded="20260303080000").codes() == ["U211"]


def test_each_rule_on_one_side_is_tested_here():
    own_tests = {"Q42D", "Q49D", "U01G", "U211", "U212", "U22E"}
    assert ONE_SIDE.keys() <= {code for code, _, _ in ONE_SIDED} | own_tests


def test_only_the_side_that_named_the_wrong_dealer_gets_q44f(rig):
    sell(rig)
    mail = buy(rig, contra_dealer="EFGH")
    assert (mail.codes("1511"), mail.codes("1563")) == (["Q44F"], [])
    assert matched(rig, xref="2").codes("1511") == []


def test_a_modify_may_not_move_the_time_past_the_instructs_receipt(rig):
    sell(rig)
    rig.move_to("2026-03-02T10:00")
    assert sell(rig, record="MDFC", traded="20260302093000").codes() == []
    assert sell(rig, record="MDFC", traded="20260302093001").codes() == ["U22E"]


def test_an_xref_that_rtrs_still_holds_must_be_changed(rig):
    matched(rig)
    rig.move_to("2026-03-04T09:30")
    again = {"traded": "20260304092500", "settles": "20260903"}
    assert sell(rig, **again).codes() == ["U01G"]
    assert sell(rig, record="MDFC", capacity="AGEN", **again).codes() == ["U01G"]
    mail = sell(rig, record="MDFC", xref="X2", tid="0000000003", **again)
    assert mail.kinds("1563") == ["MODA", "MODP", "AFFI"]


@pytest.mark.parametrize(
    ("code", "changes"),
    [
        ("X901", {"par": "20000,"}),
        ("X901", {"traded": "20260227092500"}),
        ("X311", {"cusip": "93974DUH9"}),
        ("X411", {"dealer": "EFGH"}),
        ("X421", {"participant": "1511", "tid": "0000000001"}),
        ("X51E", {"market": "OTCP"}),
        ("X921", {"xref": "X2"}),
        ("X924", {"xref": None}),
        ("X62F", {"record": "CANC"}),
    ],
)
def test_a_regulatory_only_change(rig, code, changes):
    matched(rig)
    assert sell(rig, **REGO | {"record": "MDFC"} | changes).codes() == [code]
    assert sell(rig, record="MDFC", capacity="AGEN", **REGO).kinds("1563") == ["AFFI"]
    assert len(rig.tape()) == 1


def test_a_regulatory_only_change_cannot_take_an_xref_that_is_in_rttm(rig):
    matched(rig)
    sell(rig, xref="X2")
    renamed = REGO | {"record": "MDFC", "tid": "0000000001"}
    assert sell(rig, xref="X2", **renamed).codes() == ["X01G"]
    assert sell(rig, xref="X3", **renamed).kinds("1563") == ["AFFI"]


@pytest.mark.parametrize(("day", "earned", "lines"), [("02", [], 1), ("03", ["X925"], 0)])
def test_a_regulatory_only_change_is_taken_for_two_years(make_rig, day, earned, lines):
    rig = make_rig(simulated=False)
    matched(rig)
    rig.restart(f"2028-03-{day}T10:00")
    rig.tape()
    assert sell(rig, record="CANC", **REGO).codes() == earned
    assert buy(rig, record="CANC", **REGO).codes("1511") == earned
    assert len(rig.tape()) == lines


@pytest.mark.parametrize(
    ("at", "earned"), [("05T18:30", []), ("05T18:31", ["N913"]), ("06T06:00", ["N913"])]
)
def test_a_purged_side_may_be_resubmitted_through_the_next_business_day(rig, at, earned):
    """The RTRS Business Day ends at 18:30: v3.0 section 4.3.2, and the facility notice."""
    sell(rig)
    wait(rig, f"2026-03-{at}")
    assert sell(rig, spxr="M050").codes() == earned


def test_a_variable_rate_trade_may_wait_for_its_reset(make_rig):
    variable = Security(UNLISTED_CUSIP, kind=CouponKind.VARIABLE)
    rig = make_rig("2026-03-03T15:00", records=(*RECORDS, variable))
    assert sell(rig, cusip=UNLISTED_CUSIP, spxr="M040").codes() == []
    assert sell(rig, xref="X2", cusip=UNLISTED_CUSIP).codes() == ["N913"]
    assert sell(rig, xref="X3", spxr="M040").codes() == ["N913"]


def test_an_idro_is_affirmed_and_corrected_but_never_published(rig):
    for changes in ({}, {"record": "MDFC", "par": "826186,23"}, {"record": "CANC"}):
        assert sell(rig, **IDRO | changes).kinds("1563") == ["AFFI"]
    assert rig.tape() == []


def test_an_idro_shares_its_dealers_xrefs_but_is_no_customer_trade(rig):
    sell(rig, **IDRO)
    assert [rig.send().reasons[0].code, rig.modify().reasons[0].code] == ["X01G", "X921"]


@pytest.mark.parametrize(
    ("dated", "first_coupon", "dollars"),
    [
        (date(2020, 1, 1), None, Decimal("86.11")),  # 62 days from 1 January
        (date(2026, 2, 3), None, Decimal("41.67")),  # 30 days
        (date(2025, 12, 3), date(2026, 7, 1), Decimal(125)),  # 90 days of a long first period
        (date(2025, 12, 3), None, None),
    ],
)
def test_interest_runs_from_the_last_coupon_or_the_dated_date(dated, first_coupon, dollars):
    bond = Security("X", None, dated, Decimal(5), date(2036, 7, 1), first_coupon)
    assert accrued_interest(bond, date(2026, 3, 3), Decimal(10_000)) == dollars


def test_every_code_that_is_not_retired_has_a_rule():
    tables = (rules.IDENTITY, rules.CONTENT, rules.IDRO, ONE_SIDE, BOTH_SIDES, REGULATORY_ONLY)
    ruled = {"Q06A", "S90A", "X93A"}.union(*tables)
    live = {code for code, row in CODES.items() if row.status is not CodeStatus.RETIRED}
    assert ruled == live - {"S99A"}  # an affirmation has no reason block to carry it
