"""New and corrected security data reaches public trades, as type R."""

from collections import deque
from datetime import date
from decimal import Decimal

import pytest
from msgspec.structs import replace

from gateway.core import inputs
from gateway.core.reference import Call, CouponKind, Security
from gateway.engine.sequencer import Submission
from tests.support.inter_dealer import matched
from tests.support.rig import PAR_BOND, UNLISTED_CUSIP, mt515

LISTED = replace(PAR_BOND, cusip=UNLISTED_CUSIP, dated_date=date(2026, 1, 1))


def test_only_live_trades_that_lacked_the_data_are_republished_and_only_once(rig):
    lacking = rig.send(cusip=UNLISTED_CUSIP, par="6000000,").control_number
    rig.send(xref="GONE", cusip=UNLISTED_CUSIP)
    rig.cancel(xref="GONE", cusip=UNLISTED_CUSIP)
    rig.send(xref="AWAY", cusip=UNLISTED_CUSIP, spxr="M900")
    rig.send(xref="OTHER")
    assert {8, 10, 11, 19}.isdisjoint(rig.tape()[0])

    rig.load(LISTED)
    (trade,) = rig.tape()
    assert [trade[tag] for tag in (4, 6, 8, 17, 19)] == [lacking, "R", "PAR BOND", "MM+", "5.000"]
    rig.load(LISTED)
    assert rig.tape() == []


def shown(rig, *wanted):
    return [tuple(line.get(tag) for tag in wanted) for line in rig.tape()]


@pytest.mark.parametrize(
    ("wrong", "was"),
    [
        ({"description": "WRONG"}, ("WRONG", "20260101", "5.000", "20360303", "4.000")),
        ({"dated_date": date(2025, 1, 1)}, ("PAR BOND", "20250101", "5.000", "20360303", "4.000")),
        ({"coupon": Decimal(6)}, ("PAR BOND", "20260101", "6.000", "20360303", "4.953")),
        (
            {"maturity_date": date(2026, 9, 3)},
            ("PAR BOND", "20260101", "5.000", "20260903", "-10.492"),
        ),
    ],
)
def test_a_corrected_term_is_republished_with_the_yield_that_follows(rig, wrong, was):
    rig.load(replace(LISTED, **wrong))
    rig.send(cusip=UNLISTED_CUSIP, price="108,175")  # ten years of 5% at a yield of 4%
    rig.send(xref="OTHER")
    assert shown(rig, 8, 9, 10, 11, 19)[0] == was
    rig.load(LISTED)
    assert shown(rig, 6, 8, 9, 10, 11, 19) == [
        ("R", "PAR BOND", "20260101", "5.000", "20360303", "4.000")
    ]


@pytest.mark.parametrize(("coupon", "was"), [(None, "101.250"), (Decimal(6), "99.750")])
def test_a_price_from_final_money_follows_the_interest_of_a_corrected_coupon(rig, coupon, was):
    seasoned = replace(LISTED, dated_date=date(2020, 3, 3))
    rig.load(replace(seasoned, coupon=coupon))
    # At par, with 90 days of 5% that neither side states.
    terms = {"settles": "20260603", "money": "USD6075000,", "par": "6000000,"}
    matched(rig, cusip=UNLISTED_CUSIP, rgdp=None, accrued=None, **terms)
    assert shown(rig, 18) == [(was,)]
    rig.load(seasoned)
    rig.load(Security(UNLISTED_CUSIP))
    rig.move_to("2026-03-09T09:30")
    assert shown(rig, 6, 17, 18, 19) == [
        ("R", "MM+", "100.000", "4.999"),
        ("R", "6000000.00", "100.000", "4.999"),
    ]


def test_every_trade_of_a_corrected_security_is_republished_once_in_order(rig):
    rig.load(LISTED)
    cusips = [UNLISTED_CUSIP, PAR_BOND.cusip] * 130
    rig.run(*(rig.report(mt515(xref=f"X{n}", cusip=one)) for n, one in enumerate(cusips)))
    numbers = [line[4] for line in rig.tape() if line[7] == UNLISTED_CUSIP]
    rig.load(replace(LISTED, description="RENAMED"))
    assert shown(rig, 4, 6, 8) == [(number, "R", "RENAMED") for number in numbers]


# The T+20 file of Monday 2 March is cut at 05:30 on the 21st weekday after it, 31 March.
@pytest.mark.parametrize(("at", "expected"), [("05:00", ["X1", "X2"]), ("05:45", ["X2"])])
def test_a_trade_that_is_in_a_t20_file_is_left_as_it_was(rig, at, expected):
    rig.load(LISTED)
    xrefs = {rig.send(cusip=UNLISTED_CUSIP).control_number: "X1"}
    rig.move_to("2026-03-03T09:30")
    second = rig.send(xref="X2", cusip=UNLISTED_CUSIP, traded="20260303092500")
    xrefs[second.control_number] = "X2"
    rig.move_to(f"2026-03-31T{at}")
    rig.tape()
    rig.load(replace(LISTED, description="RENAMED"))
    rig.move_to("2026-03-31T06:01")
    assert [xrefs[line[4]] for line in rig.tape()] == expected


def test_a_trade_that_lacked_data_is_republished_however_old(rig):
    rig.send(cusip=UNLISTED_CUSIP)
    rig.move_to("2026-04-06T09:30")
    rig.load(LISTED)
    assert shown(rig, 6, 8) == [("I", None), ("R", "PAR BOND")]


def test_new_calls_reprice_no_past_trade_even_in_its_later_messages(rig):
    terms = {"cusip": UNLISTED_CUSIP, "price": "108,175", "par": "6000000,"}
    called = replace(LISTED, calls=(Call(date(2026, 9, 3), Decimal(100)),))
    rig.load(LISTED)
    rig.send(**terms)
    rig.load(called)
    rig.modify(**terms, traded="20260302092600")
    rig.load(replace(called, description="RENAMED"))
    rig.move_to("2026-03-09T09:30")
    assert shown(rig, 6, 19) == [(kind, "4.000") for kind in "IMRR"]
    rig.modify(**terms | {"price": "102,5"}, traded="20260302092600")
    assert shown(rig, 6, 19) == [("M", "0.000")]


def test_a_past_trade_keeps_the_variable_rate_of_its_day(rig):
    variable = replace(LISTED, kind=CouponKind.VARIABLE)
    rig.load(variable)
    rig.send(cusip=UNLISTED_CUSIP, par="6000000,")
    rig.load(replace(variable, coupon=Decimal(3)))
    rig.send(xref="X2", cusip=UNLISTED_CUSIP)
    rig.move_to("2026-03-09T09:30")
    assert shown(rig, 6, 10) == [("I", "5.000"), ("I", "3.000"), ("R", "5.000")]


def test_an_import_that_leaves_terms_out_takes_none_from_a_public_trade(rig):
    rig.load(LISTED)
    rig.send(cusip=UNLISTED_CUSIP)
    rig.load(Security(UNLISTED_CUSIP))
    assert shown(rig, 6) == [("I",)]


def test_data_can_come_in_steps(rig):
    rig.send(cusip=UNLISTED_CUSIP, price="101,")
    rig.load(replace(LISTED, calls=None))  # above par, unknown calls leave no yield
    rig.load(replace(LISTED, calls=None, symbol="NOTHING NEW"))
    rig.load(LISTED)
    assert [(one[6], 8 in one, 19 in one) for one in rig.tape()] == [
        ("I", False, False),
        ("R", True, False),
        ("R", True, True),
    ]


def test_an_import_at_night_is_shown_after_the_next_open_even_across_a_restart(rig):
    rig.send(cusip=UNLISTED_CUSIP)
    rig.move_to("2026-03-02T22:00")
    rig.load(LISTED)
    assert len(rig.tape()) == 1
    rig.restart("2026-03-05T09:30")
    (trade,) = rig.tape()
    assert [trade[tag] for tag in (2, 6, 23, 24)] == ["1", "R", "20260303", "060000"]


def test_an_import_that_is_not_complete_shows_nothing(rig):
    rig.send(cusip=UNLISTED_CUSIP)
    rig.run(inputs.BeginImport(), inputs.StageReference([LISTED]))
    rig.load(replace(PAR_BOND, symbol="UNRELATED"))
    assert [trade[6] for trade in rig.tape()] == ["I"]


def test_waiting_reports_go_ahead_of_republishing(rig):
    rig.run(*(rig.report(mt515(xref=f"X{n}", cusip=UNLISTED_CUSIP)) for n in range(3)))
    rig.tape()
    given = [inputs.BeginImport(), inputs.StageReference([LISTED]), inputs.CompleteImport()]
    rig.drain(deque(Submission(one, rig.now) for one in [*given, rig.report(mt515(xref="NEW"))]))
    assert [trade[6] for trade in rig.tape()] == ["I", "R", "R", "R"]
