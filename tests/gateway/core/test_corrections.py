"""Which trade a Modify or Cancel means, who may send one, and when a report is late."""

from itertools import product

import pytest
from msgspec.structs import replace

from gateway.core.policy import Policy, RuleSettings
from gateway.core.reference import Dealer
from tests.support.rig import codes, mt515, rsta

FIRST, SECOND, ABSENT = "2026030200000001", "2026030200000002", "2026030200000099"


@pytest.fixture
def two(rig):
    """Two trades that differ only in their references."""
    assert [rig.send(xref=xref).control_number for xref in ("X1", "X2")] == [FIRST, SECOND]
    rig.tape()
    return rig


@pytest.mark.parametrize(("record", "function"), [("MDFC", "INST"), ("CANC", "CAST")])
@pytest.mark.parametrize(
    "references",
    [
        {"xref": "X2", "prev": None},
        {"xref": "X2", "prev": "NONREF"},
        {"xref": "X2", "prev": "NOREF"},
        {"xref": "X2", "trrf": SECOND},
        {"xref": None, "trrf": SECOND},
        {"xref": "NONREF", "trrf": SECOND},
        {"xref": None, "prev": "X2"},
    ],
)
def test_a_trade_is_found_by_any_of_its_references(two, record, function, references):
    reply = two.send(record=record, par="20000,", seme="CHANGE", **references)
    assert (reply.status, reply.function) == ("AFFM//AFFI", function)
    assert (reply.xref, reply.previous_xref, reply.control_number) == ("X2", None, SECOND)
    assert reply.related_reference == "CHANGE"
    assert [(line[4], line[6]) for line in two.tape()] == [(SECOND, record[0])]


@pytest.mark.parametrize("by", [{"prev": "X1"}, {"trrf": FIRST}])
def test_a_modify_can_change_the_xref(two, by):
    assert codes(two.modify(xref="X2", **by)) == ["X01G"]
    reply = two.modify(xref="X3", **by)
    assert (codes(reply), reply.xref, reply.previous_xref) == ([], "X3", "X1")
    assert two.tape() == []
    assert codes(two.cancel(xref="X1")) == ["X921"]
    assert two.cancel(xref="X3").control_number == FIRST


@pytest.mark.parametrize("second_is_cancelled", [False, True])
@pytest.mark.parametrize(
    "report",
    [
        {"record": "CANC", "trrf": FIRST, "xref": "X2"},
        {"record": "CANC", "prev": "X1", "xref": "X2"},
        {"record": "CANC", "trrf": FIRST, "prev": "X1", "xref": "X2"},
        {"record": "MDFC", "trrf": FIRST, "prev": "X2", "xref": "X3", "par": "1,"},
    ],
)
def test_references_to_two_trades_change_neither(two, report, second_is_cancelled):
    if second_is_cancelled:
        two.cancel(xref="X2")
        two.tape()
    reply = two.send(**report)
    assert (codes(reply), rsta(reply), two.tape()) == (["X924"], "NSTA", [])


def test_a_cancelled_trades_xref_can_be_used_again(rig):
    rig.send()
    rig.cancel()
    assert rig.send().control_number == rig.modify(par="1,").control_number == SECOND
    assert codes(rig.cancel(trrf=FIRST)) == ["X922"]
    assert [line[6] for line in rig.tape()] == ["I", "C", "I", "M"]


def test_a_standing_trades_xref_can_be_used_again_after_three_years(rig):
    rig.send()
    rig.move_to("2029-03-02T09:30")
    assert codes(rig.send(traded="20290302092500", settles="20290305")) == ["X01G"]
    rig.move_to("2029-03-05T09:30")
    assert codes(rig.send(traded="20290305092500", settles="20290306")) == []


def test_a_modify_can_change_the_trade_date_and_the_direction(rig):
    rig.send()
    assert codes(rig.modify(traded="20260227092500", buse="BUYI")) == ["N913"]
    assert [(line[5], line[14]) for line in rig.tape()] == [("S", "20260302"), ("P", "20260227")]


@pytest.mark.parametrize("record", ["MDFC", "CANC"])
@pytest.mark.parametrize(
    "claims",
    [
        {"xref": None},
        {"xref": "MINE"},
        {"xref": None, "prev": "MINE"},
        {"dealer": "ABCD", "participant": "1563", "meor": "1563", "xref": "X1"},
        {"dealer": "ABCD", "participant": "1563", "meor": "1563", "xref": "X2", "prev": "X2"},
    ],
)
def test_anothers_control_number_is_answered_like_one_that_does_not_exist(two, record, claims):
    two.send("1511", xref="MINE")
    two.tape()
    real, absent = (
        two.send("1511", record=record, trrf=number, par="1,", seme=number, **claims)
        for number in (FIRST, ABSENT)
    )
    assert (codes(real)[0], rsta(real), real.control_number) == ("X921", "NSTA", None)
    assert real == replace(absent, reference=real.reference, related_reference=FIRST)
    assert two.tape() == []


def test_anothers_xref_gives_no_right_to_the_trade(two):
    reply = two.cancel("1511", dealer="ABCD", participant="1563", meor="1563")
    assert (codes(reply), reply.control_number, two.tape()) == (["X921"], None, [])


@pytest.mark.parametrize(("sends", "cancels"), [("SB01", "1563"), ("1563", "SB01")])
def test_a_bureau_and_its_participant_can_change_each_others_reports(rig, sends, cancels):
    reply = rig.send(sends)
    assert (codes(reply), reply.receiver) == ([], "1563")
    assert codes(rig.cancel(cancels)) == []


def test_a_bureau_acts_only_for_those_that_list_it(rig):
    assert codes(rig.send("SB01", sender="1511")) == ["E016"]
    number = rig.send(dealer="EFGH").control_number
    assert codes(rig.cancel("SB01", dealer="EFGH", trrf=number)) == ["X921"]
    rig.load(Dealer("ABCD", "1563"))
    assert codes(rig.send("SB01")) == ["E016"]


@pytest.mark.parametrize(
    ("traded", "indicator", "last_moment"),
    [
        ("20260302120000", None, "2026-03-02T12:15:00"),
        ("20260302120000", "M100", "2026-03-02T12:15:00"),
        ("20260302120000", "M010", "2026-03-02T12:15:00"),
        ("20260302060000", None, "2026-03-02T07:45:00"),
        ("20260302072959", None, "2026-03-02T07:45:00"),
        ("20260302073001", None, "2026-03-02T07:45:01"),
        ("20260302183000", None, "2026-03-02T18:45:00"),
        ("20260302183001", None, "2026-03-03T07:45:00"),
        ("20260306190000", None, "2026-03-09T07:45:00"),  # Friday, and the clocks go forward
        ("20260307120000", None, "2026-03-09T07:45:00"),  # Saturday
        ("20260522190000", None, "2026-05-26T07:45:00"),  # before Memorial Day
        ("20260302120000", "M020", "2026-03-02T21:00:00"),
        ("20260302120000", "M030", "2026-03-02T21:00:00"),
        ("20260302120000", "M900", "2026-03-02T21:00:00"),
        ("20260302190000", "M030", "2026-03-03T07:45:00"),
    ],
)
def test_the_deadline(make_rig, traded, indicator, last_moment):
    rig = make_rig(f"{last_moment}.999")
    trade = {"traded": traded, "spxr": indicator, "settles": "20260601"}
    rig.run(rig.report(mt515(xref="X1", **trade)))
    rig.now += 1000
    rig.run(rig.report(mt515(xref="X2", **trade)))
    rig.move_to("2026-05-27T06:00")
    assert ["N913" in codes(reply) for reply in rig.replies()] == [False, True]


def test_every_indicator_on_a_customer_trade_that_is_an_hour_old(rig):
    """v3.0 section 4.3.2, with the indicators that its revision history withdraws."""
    for number, digits in enumerate(product("0129", "0123456", "0123")):
        price, term, venue = digits
        valid = price != "2" and term not in "16" and venue != "3"
        valid = valid and price + term not in ("12", "92")
        expected = {"Q55D", "N913"}
        if valid:
            earned = {"N913": price != "9" and term not in "23", "U55F": term in "45"}
            expected = {code for code, due in (earned | {"QZ04": venue == "1"}).items() if due}
        reply = rig.send(xref=f"X{number}", spxr="M" + "".join(digits), traded="20260302083000")
        assert set(codes(reply)) == expected, digits
        assert len(rig.tape()) == (price not in "29" and "U55F" not in expected), digits


def test_the_deadline_is_a_setting(make_rig):
    rig = make_rig(policy=Policy(RuleSettings(deadline_minutes=1)))
    assert codes(rig.send(traded="20260302092859")) == ["N913"]
    assert codes(rig.send(traded="20260302092900", xref="X2")) == []


@pytest.mark.parametrize("cure", [{"traded": "20260302092500"}, {"spxr": "M030"}])
def test_a_modify_never_cures_lateness(rig, cure):
    late = {"traded": "20260302080000"}
    rig.send(**late)
    assert codes(rig.modify(**late | {"traded": "noon"})) == ["U21C", "N913"]
    assert codes(rig.modify(**late | cure)) == ["N913"]


def test_a_correction_days_later_is_not_late(rig):
    rig.send(capacity=None)
    rig.move_to("2026-03-05T12:00")
    assert codes(rig.modify()) == codes(rig.cancel()) == []
