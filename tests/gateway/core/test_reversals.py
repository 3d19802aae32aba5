"""A reversal cancels the trade that it names and offsets, once, and no other."""

from contextlib import closing
from datetime import date

import pytest

from gateway.core.reference import Account, Role
from gateway.store import database
from gateway.store.queries.compliance import ComplianceSearch, compliance
from tests.support.inter_dealer import ON_PRICE, QSR, REGO, buy, matched, sell, shown, wait

OURS = {"xref": "R1", "buse": "BUYI", "tpro": "/RVSL/RCTLX1"}


def reverse(rig, ours="X1", theirs="Y1", **changes):
    sell(rig, xref="R1", buse="BUYI", tpro=f"/RVSL/RCTL{ours}", **changes)
    return buy(rig, xref="R2", buse="SELL", tpro=f"/RVSL/RCTL{theirs}", **changes)


@pytest.mark.parametrize("named", [("X1", "Y1"), ("0000000001", "0000000002")])
def test_a_matched_reversal_cancels_the_trade_once(rig, named):
    matched(rig)
    assert reverse(rig, *named).codes("1511") == []
    sell(rig, record="MDFC", xref="R1", buse="BUYI", tpro="/RVSL/RCTLX1", capacity="AGEN")
    assert shown(rig, 4, 6) == [("2026030200000002", "I"), ("2026030200000002", "C")]
    assert sell(rig, record="MDFC", capacity="AGEN", **REGO).codes() == ["X922"]


def test_a_reversal_is_never_late(rig):
    matched(rig)
    wait(rig, "2026-03-02T11:30")
    assert sell(rig, **OURS).codes() == []
    mail = buy(rig, xref="R2", buse="SELL", tpro="/RVSL/RCTLY1")
    assert (mail.codes("1563"), mail.codes("1511"), shown(rig, 6)) == ([], [], [("I",), ("C",)])
    assert sell(rig, xref="X2").codes() == ["N913"]


def test_a_reversal_does_not_thin_a_dealers_late_share(rig):
    matched(rig, traded="20260302080000")
    reverse(rig, traded="20260302080000")
    search = ComplianceSearch(
        Account("R", Role.REGULATOR, "", 0), date(2026, 3, 2), date(2026, 3, 2)
    )
    for until in ("2026-03-02T10:00", "2026-03-03T10:00"):  # before and after the day is filed
        wait(rig, until)
        with closing(database.open_for_reading(rig.path)) as store:
            total = compliance(store, search).total
        assert (total.reports, total.late, total.late_percent, total.cancelled) == (2, 2, 100, 2)


def test_a_reversal_waits_until_both_sides_name_the_trade(rig):
    matched(rig)
    mail = reverse(rig, theirs="WRONG")
    assert mail.codes("1563") == mail.codes("1511") == ["Q06A"]
    assert shown(rig, 6) == [("I",)]
    buy(rig, record="MDFC", xref="R2", buse="SELL", tpro="/RVSL/RCTLY1")
    assert shown(rig, 6) == [("C",)]


@pytest.mark.parametrize(
    "target",
    [{"dest": "/DEST01", "tpro": "/RVSL/RCTL1"}, {"tpro": "/RVSL"}, {"tpro": "/RVSL/RCTLZ"}],
)
def test_a_faulty_target_cannot_block_a_locked_in_reversal(rig, target):
    sell(rig, **QSR)
    buy(rig, xref="R2", buse="SELL", ttco="TTQS", **target)
    mail = sell(rig, xref="R1", buse="BUYI", tpro="/RVSL/RCTLX1", **QSR)
    assert ("MACH" in mail.kinds("1511"), shown(rig, 6)) == (True, [("I",), ("C",)])
    assert "Q06A" not in mail.codes("1563")


def test_a_repeated_reversal_does_not_take_its_xref_for_another_trades_tid(rig):
    sell(rig, xref="2", **QSR)
    sell(rig, xref="OTHER", **QSR)
    reversal = QSR | {"buse": "BUYI", "tpro": "/RVSL/RCTL2"}
    assert sell(rig, xref="R1", **reversal).codes() == []
    assert sell(rig, xref="R2", **reversal).codes() == ["Q06A"]
    assert shown(rig, 6) == [("I",), ("I",), ("C",)]


def test_a_locked_in_reversal_cannot_undo_a_bilateral_trade(rig):
    matched(rig)
    assert sell(rig, xref="R1", buse="BUYI", tpro="/RVSL/RCTLX1", **QSR).codes() == ["Q06A"]
    assert shown(rig, 6) == [("I",)]


ON_YIELD = ON_PRICE | {"price": None, "deal_yield": "5,", "rgdp": None}
WHEN_ISSUED = ON_PRICE | {"settles": None, "wiss": "WISS"}


@pytest.mark.parametrize(
    ("trade", "reversal", "offsets"),
    [
        ({}, {"money": "USD10001,01"}, False),
        ({}, {"money": "USD10001,"}, True),
        ({}, {"settles": "20260903"}, False),
        ({}, {"traded": "20260227092500"}, False),
        ({"traded": "20260227092500"}, {}, True),
        (ON_PRICE, ON_PRICE | {"price": "99,"}, False),
        (ON_YIELD, ON_YIELD | {"deal_yield": "5,1"}, False),
        (ON_YIELD, ON_YIELD, True),
        ({}, ON_YIELD, False),
        (WHEN_ISSUED, {"money": "USD9900,", "rgdp": "99,"}, False),
        (WHEN_ISSUED, {}, True),
    ],
)
def test_a_reversal_must_offset_the_trade_that_it_names(rig, trade, reversal, offsets):
    matched(rig, **trade)
    assert ("Q06A" not in reverse(rig, **reversal).codes("1511")) == offsets
    assert shown(rig, 6)[1:] == [("C",)] * offsets


def test_a_reversal_with_a_u_code_waits_for_its_cure(rig):
    sell(rig, **QSR)
    assert sell(rig, capacity=None, **OURS | QSR).codes() == ["U52B"]
    assert shown(rig, 6) == [("I",)]
    sell(rig, record="MDFC", **OURS | QSR)
    assert shown(rig, 6) == [("C",)]


@pytest.mark.parametrize("named", [("X1", "Y1"), ("0000000001", "0000000001")])
def test_a_trade_whose_reversal_matched_first_is_never_published(rig, named):
    sell(rig)
    assert reverse(rig, *named).codes("1511") == ["Q06A"]
    mail = buy(rig)
    assert mail.kinds("1563")[-1] == mail.kinds("1511")[-1] == "AFFI"
    assert sell(rig, record="MDFC", capacity="AGEN", **REGO).codes() == ["X922"]
    assert rig.tape() == []


def test_a_waiting_reversal_leaves_a_trade_that_changed_before_its_match(rig):
    sell(rig)
    reverse(rig)
    sell(rig, record="MDFC", money="USD9900,", rgdp="99,")
    buy(rig, money="USD9900,", rgdp="99,")
    assert shown(rig, 6, 18) == [("I", "99.000")]


@pytest.mark.parametrize("route", [{}, REGO])
def test_a_reversal_that_named_nothing_looks_again_only_on_a_modify(rig, route):
    assert sell(rig, **OURS | QSR).codes() == ["Q06A"]
    sell(rig, **QSR)
    assert shown(rig, 6) == [("I",)]
    assert sell(rig, record="MDFC", **OURS | QSR | route).kinds("1563")[-1] == "AFFI"
    assert shown(rig, 6) == [("C",)]


@pytest.mark.parametrize(("dealer", "lines"), [("EFGH", 1), ("ABCD", 2)])
def test_a_bureau_reverses_only_its_own_dealers_locked_in_trades(rig, dealer, lines):
    sell(rig, dealer=dealer, **QSR)
    sell(rig, "SB01", **OURS | QSR)
    assert len(rig.tape()) == lines
