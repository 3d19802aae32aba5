"""What one dealer's report can do to a published trade that the other's report stands behind."""

import pytest

from tests.support.inter_dealer import QSR, REGO, SYNDICATE, buy, matched, sell, shown, wait

LARGE = {"par": "6000000,", "money": "USD6000000,"}
LONG_AGO = {"traded": "20260205150000"}
TAKEDOWN_TARGET = {"tpro": "/ITYPTS"}
QSR_TARGET = {"ttco": "TTQS"}


@pytest.mark.parametrize(
    "target",
    [LONG_AGO, {"rgdp": "50,"}, {"money": "USD6000001,", "rgdp": None, "accrued": "USD90000,"}],
)
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (QSR, {"ttco": "TTQS"}),
        (QSR | {"buse": "BUYI"}, {"ttco": "TTQS", "buse": "SELL"}),
        (SYNDICATE, TAKEDOWN_TARGET),
    ],
)
def test_a_target_has_no_say_in_the_date_or_price(rig, ours, theirs, target):
    sell(rig, rgdp="100,001", **LARGE | ours)
    mail = buy(rig, **LARGE | theirs | target)
    assert ("MACH" in mail.kinds("1511"), "CMPM" in mail.kinds("1563")) == (True, False)
    (line,) = shown(rig, 14, 15, 17, 18, 19, 21, 22, 27)
    assert line == ("20260302", "092500", "MM+", "100.001", "5.000", None, None, None)


@pytest.mark.parametrize(
    ("marks", "line"),
    [
        ({"spxr": "M100"}, (None, None, None, None)),
        ({"pric": "WGTP"}, ("5.000", "Y", None, None)),
        ({"spxr": "M021"}, ("5.000", None, "Y", "Y")),
    ],
)
def test_a_syndicate_targets_indicators_count_and_a_qsr_targets_do_not(rig, marks, line):
    sell(rig, **SYNDICATE)
    buy(rig, **TAKEDOWN_TARGET | marks)
    sell(rig, xref="X2", **QSR)
    buy(rig, xref="Y2", **QSR_TARGET | marks)
    assert shown(rig, 19, 21, 22, 27) == [line, ("5.000", None, None, None)]


@pytest.mark.parametrize("special", ["M900", "M200"])
@pytest.mark.parametrize(
    ("ours", "theirs", "lines"),
    [
        ({}, {}, []),
        (SYNDICATE, TAKEDOWN_TARGET, []),
        (SYNDICATE, {}, []),
        (QSR, QSR_TARGET, [("I",), ("C",)]),
        (QSR, {}, [("I",), ("C",)]),
    ],
)
def test_either_side_can_mark_a_special_price(rig, ours, theirs, lines, special):
    sell(rig, **ours)
    buy(rig, spxr=special, **theirs)
    wait(rig, "2026-03-03T09:00")
    assert shown(rig, 6) == lines
    buy(rig, record="MDFC", **theirs)
    assert shown(rig, 6) == [("I",)]


def test_a_target_that_comes_first_keeps_a_special_price_off_the_feed(rig):
    buy(rig, spxr="M900", **QSR_TARGET)
    assert ("MACH" in sell(rig, **QSR).kinds("1511"), rig.tape()) == (True, [])


def test_a_target_is_advised_of_its_submitters_date_and_money(rig):
    sell(rig, buse="BUYI", **QSR)
    advice = buy(rig, buse="SELL", ttco="TTQS", money="USD10001,", **LONG_AGO).to("1511")[2]
    assert (advice.record_type, advice.traded[:8]) == ("CMPM", "20260302")
    assert advice.settlement_amount == "USD10000,"


@pytest.mark.parametrize(("seller", "buyer"), [(LONG_AGO, {}), ({}, LONG_AGO)])
def test_a_large_par_stays_masked_by_the_later_trade_date(rig, seller, buyer):
    sell(rig, **LARGE | seller)
    buy(rig, **LARGE | buyer)
    wait(rig, "2026-03-09T05:59")
    assert shown(rig, 14, 15, 17) == [("20260302", "092500", "MM+")]
    wait(rig, "2026-03-09T06:01")
    assert shown(rig, 6, 17) == [("R", "6000000.00")]


def test_a_public_trade_stays_while_one_side_stands(rig):
    matched(rig)
    assert buy(rig, record="MDFC", capacity=None).codes("1511") == ["U52B"]
    sell(rig, record="MDFC", traded="20260302092600")
    sell(rig, record="MDFC", capacity=None)
    sell(rig, record="MDFC")
    assert shown(rig, 6) == [("I",), ("M",), ("C",)]
    buy(rig, record="MDFC")
    assert shown(rig, 6) == [("I",)]


def test_either_bilateral_side_can_mark_the_price_as_away_from_the_market(rig):
    matched(rig)
    buy(rig, record="MDFC", spxr="M900", capacity=None)
    wait(rig, "2026-03-04T09:00")
    buy(rig, record="CANC", **REGO)
    sell(rig, record="MDFC", capacity="AGEN", **REGO)
    assert shown(rig, 6) == [("I",), ("C",)]


@pytest.mark.parametrize(
    ("seller", "buyer"), [("USD5000,", "USD8,33"), ("USD8,33", "USD5000,"), (None, "USD5000,")]
)
def test_one_sides_wrong_interest_does_not_move_the_price(rig, seller, buyer):
    both = {"settles": "20260309", "money": "USD10008,33", "rgdp": None}
    sell(rig, accrued=seller, **both)
    buy(rig, accrued=buyer, **both)
    assert shown(rig, 18) == [("100.000",)]
