"""Every code that can be sent has a report that earns it, and a near miss that does not.

Most pairs are rows in the tests of the rules. Those here need a history first.
"""

import pytest

from gateway.core.rtrs.codes import CODES, CodeStatus
from tests.gateway.core import test_inter_dealer_rules, test_rules
from tests.support.inter_dealer import QSR, REGO, buy, matched, sell
from tests.support.rig import codes


def reversing(rig, named):
    sell(rig, **QSR)
    return sell(rig, xref="R1", buse="BUYI", tpro=f"/RVSL/RCTL{named}", **QSR).codes()


def naming_the_contra(rig, dealer):
    sell(rig)
    return buy(rig, contra_dealer=dealer).codes("1511")


def after_settlement(rig, xref):
    matched(rig)
    rig.move_to("2026-03-04T09:30")
    return sell(rig, xref=xref, traded="20260304092500", settles="20260903").codes()


def moving_the_time(rig, traded):
    sell(rig)
    return sell(rig, record="MDFC", traded=traded).codes()


def to_rtrs_alone(rig, changes):
    matched(rig)
    return sell(rig, record="MDFC", **REGO | changes).codes()


def traded_on(rig, day):
    return codes(rig.send(traded=f"{day}120000"))


def after_a(rig, record):
    rig.send()
    rig.send(record=record, par="20000,")
    return codes(rig.modify(par="1,"))


def cancelling_one_of(rig, day):
    traded_on(rig, day)
    return codes(rig.cancel())


HISTORIES = [
    ("Q06A", reversing, "X9", "X1"),
    ("Q44F", naming_the_contra, "EFGH", "ABCD"),
    ("U01G", after_settlement, "X1", "X2"),
    ("U22E", moving_the_time, "20260302093001", "20260302093000"),
    ("X901", to_rtrs_alone, {"par": "20000,"}, {"capacity": "AGEN"}),
    ("X911", traded_on, "20020101", "20020102"),
    ("X922", after_a, "CANC", "MDFC"),
    ("X925", cancelling_one_of, "20240301", "20240302"),
]


@pytest.mark.parametrize(("code", "play", "wrong", "near"), HISTORIES)
def test_a_code_that_needs_a_history(make_rig, code, play, wrong, near):
    assert play(make_rig(), wrong) == [code]
    assert play(make_rig(), near) == (["N913"] if code == "X911" else [])


def test_no_code_lacks_its_report_or_its_near_miss():
    paired = {row[0] for row in HISTORIES}
    for test in (
        test_rules.test_an_instruct,
        test_rules.test_a_second_report,
        test_inter_dealer_rules.test_one_side,
        test_inter_dealer_rules.test_both_sides_hear_of_a_difference,
    ):
        (mark,) = test.pytestmark  # so only rows that are run count, and none is skipped
        paired |= {code for code, wrong, near in mark.args[1] if wrong != near}
    sent = {code for code, row in CODES.items() if row.status is not CodeStatus.RETIRED}
    assert paired == sent - {"S99A"}  # an affirmation has no reason block to carry it
