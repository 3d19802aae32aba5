"""What reaches the feed, by Appendix A of the subscription specification."""

from datetime import date
from decimal import Decimal

import pytest
from msgspec.structs import replace

from gateway.core.policy import Policy, RuleSettings
from gateway.core.reference import Call, CouponKind, Security
from protocol import BusinessCalendar
from tests.support.reports import INSTRUCT
from tests.support.rig import NEW_ISSUE, PAR_BOND, PUBLISHED_BOND, UNLISTED_CUSIP, codes

LARGE = {"par": "6000000,"}
WISS = {"settles": None, "wiss": "WISS"}


def shown(rig, *wanted):
    return [tuple(line.get(tag) for tag in wanted) for line in rig.tape()]


def test_a_whole_line(rig):
    rig.load(replace(PAR_BOND, dated_date=date(2016, 3, 3)))
    rig.send()
    assert rig.lines == [
        b"1=O,2=0,3=093000\r\n",
        b"1=T,2=1,4=2026030200000001,5=S,6=I,7=78764HAD6,8=PAR BOND,9=20160303,10=5.000,"
        b"11=20360303,14=20260302,15=092500,16=20260303,17=10000.00,18=100.000,19=5.000,"
        b"23=20260302,24=093000,25=1.10\r\n",
    ]


def test_the_specifications_example_of_a_net_price(rig):
    rig.put(INSTRUCT)  # 12.50 of commission on 10,000 at 99.50
    rig.send(buse="BUYI", price="99,5", capacity="AGEN", commission="USD12,5")
    assert shown(rig, 5, 18) == [("S", "99.625"), ("P", "99.375")]


def test_a_price_is_cut_to_three_decimals(rig):
    rig.send(price="99,9999")
    assert shown(rig, 18) == [("99.999",)]


def test_the_yield_is_to_worst_from_the_net_price(make_rig):
    rig = make_rig("2026-02-17T09:30")
    trade = {"cusip": PUBLISHED_BOND.cusip, "traded": "20260217092500", "settles": "20260218"}
    rig.send(price="100,115", capacity="AGEN", commission="USD12,5", **trade)
    assert shown(rig, 18, 19) == [("100.240", "3.935")]


def test_there_is_no_yield_where_it_would_mislead(rig):
    rig.send(spxr="M100")
    rig.send(xref="X2", cusip=UNLISTED_CUSIP)
    rig.send(xref="X3", **WISS)
    for kind in (CouponKind.VARIABLE, CouponKind.DEFAULTED):
        rig.load(replace(PAR_BOND, kind=kind))
        rig.send(xref=kind.upper())
    assert shown(rig, 18, 19) == [("100.000", None)] * 5


def test_a_trade_on_yield_is_priced_to_the_first_settlement_date_if_that_is_known(rig):
    rig.send(cusip=NEW_ISSUE.cusip, price=None, deal_yield="5,", **WISS)
    rig.send(xref="X2", price=None, deal_yield="N0,1255", **WISS)
    assert shown(rig, 18, 19) == [("100.000", "5.000"), (None, "-0.126")]


@pytest.mark.parametrize(("coupon", "text"), [("4.0625", "4.063"), ("0", None)])
def test_a_coupon_has_three_decimals_and_a_zero_has_none(rig, coupon, text):
    rig.load(replace(PAR_BOND, coupon=Decimal(coupon)))
    assert codes(rig.send()) == codes(rig.cancel()) == []
    assert shown(rig, 10) == [(text,)] * 2


def test_a_variable_rate_of_zero_is_a_coupon_and_a_zero_still_has_a_yield(rig):
    rig.load(replace(PAR_BOND, coupon=Decimal(0), kind=CouponKind.VARIABLE))
    rig.send()
    rig.load(Security(UNLISTED_CUSIP, maturity_date=date(2027, 3, 3), kind=CouponKind.ZERO))
    rig.send(xref="X2", cusip=UNLISTED_CUSIP, price="96,117")  # 100 / 1.02 ** 2 is 96.1169
    assert shown(rig, 10, 19) == [("0.000", None), (None, "4.000")]


def test_wiss_after_the_first_settlement_date_is_not_when_issued(rig):
    rig.load(replace(PAR_BOND, first_settlement_date=date(2026, 2, 27)))
    assert codes(rig.send(price=None, deal_yield="3,9", **WISS)) == ["Q11B"]
    assert codes(rig.send(xref="X2", **WISS)) == []
    assert shown(rig, 12, 18, 19) == [(None, None, "3.900"), (None, "100.000", None)]


def test_a_flat_trade_on_yield_shows_the_yield_reported(rig):
    rig.send(cusip=NEW_ISSUE.cusip, price=None, deal_yield="3,9", spxr="M100", **WISS)
    assert shown(rig, 18, 19) == [(None, "3.900")]


def test_no_line_has_neither_a_price_nor_a_yield(rig):
    assert codes(rig.send(price="0,")) == ["Q11B"]
    assert rig.tape() == []
    rig.modify()
    rig.modify(price="0,")
    rig.modify(price="0,0009")  # which is cut to nothing
    assert shown(rig, 6, 18) == [("I", "100.000"), ("C", "100.000")]


CALLABLE_NOW = Security(
    UNLISTED_CUSIP,
    coupon=Decimal("4.25"),
    maturity_date=date(2024, 8, 1),
    calls=(Call(date(2020, 8, 1), Decimal(100)),),
)
IN_2021 = {"cusip": UNLISTED_CUSIP, "traded": "20210708092500", "settles": "20210712"}


def test_a_bond_that_is_callable_now_has_the_yield_that_the_msrb_published(make_rig):
    """A real trade, with the yield shown on the MSRB's EMMA service."""
    rig = make_rig("2021-07-08T09:30")
    rig.load(CALLABLE_NOW)
    assert codes(rig.send(price="101,111", **IN_2021)) == []
    assert "Q111" not in codes(
        rig.send(xref="X2", price="101,111", tpro_yield="N11,413", **IN_2021)
    )
    assert shown(rig, 18, 19, 26) == [("101.111", "-11.413", None)] * 2


def test_the_notice_of_a_call_is_a_setting(make_rig):
    rig = make_rig("2021-07-08T09:30", policy=Policy(RuleSettings(call_notice_days=60)))
    rig.load(CALLABLE_NOW)
    rig.send(price="101,111", **IN_2021)
    # To 6 September: (102.125 / (101.111 + 2.125 * 126 / 180) - 1) * 360 / 54
    assert shown(rig, 19) == [("-3.077",)]


def test_a_coupon_is_not_rounded_for_the_yield(rig):
    rig.load(replace(PAR_BOND, coupon=Decimal("4.06249")))
    rig.send()
    assert shown(rig, 19) == [("4.062",)]


def test_when_issued_and_the_assumed_settlement_date(make_rig):
    rig = make_rig("2026-03-17T09:30")
    trade = {"cusip": NEW_ISSUE.cusip, "traded": "20260317092500", "settles": "20260318"}
    rig.send(**trade)
    rig.move_to("2026-03-18T09:30")
    trade["traded"] = "20260318092500"
    rig.send(xref="X2", **trade)
    rig.move_to("2026-05-18T09:30")
    rig.send(xref="X3", traded="20260518092500", **WISS)
    assert shown(rig, 12, 13, 16) == [
        ("Y", None, "20260318"),
        (None, None, "20260318"),
        ("Y", "20260609", None),  # 15 business days, without Memorial Day
    ]


@pytest.mark.parametrize(
    ("changes", "indicators"),
    [
        ({"pric": "WGTP"}, {21}),
        ({"spxr": "M020"}, {22}),
        ({"spxr": "M002"}, {28}),
        ({"spxr": "M022", "pric": "WGTP"}, {21, 22, 28}),
        ({"spxr": "M030"}, set()),
        ({"spxr": "M001"}, set()),  # tag 27 is for inter-dealer trades
        ({"tpro_yield": "5,"}, set()),
        ({"tpro_yield": "5,", "price": "100,5"}, {26}),
        ({"tpro_yield": "5,", "price": "101,"}, {26}),
        ({"tpro_yield": "5,", "price": "99,"}, {26}),
    ],
)
def test_the_indicators(rig, changes, indicators):
    rig.send(**changes)
    (line,) = rig.tape()
    assert {tag for tag, value in line.items() if value == "Y"} == indicators


def test_a_price_more_than_a_dollar_from_its_yield_is_held_until_corrected(rig):
    assert codes(rig.send(tpro_yield="5,", price="101,001")) == ["Q111"]
    assert rig.tape() == []
    rig.modify(tpro_yield="5,")
    assert shown(rig, 6, 18, 26) == [("I", "100.000", None)]


@pytest.mark.parametrize("indicator", ["M900", "M930", "M902", "M920", "M910", " m900"])
def test_a_trade_away_from_the_market_is_never_shown(rig, indicator):
    assert rig.send(spxr=indicator, **LARGE).control_number
    rig.modify(spxr=indicator, par="7000000,")
    rig.move_to("2026-03-10T09:30")
    assert codes(rig.cancel(spxr=indicator)) == []
    assert rig.tape() == []


def test_the_feed_shows_each_difference_and_nothing_else(rig):
    steps = [
        ({"record": "INST", "capacity": None}, []),
        ({}, ["I"]),
        ({}, []),
        ({"capacity": "AGEN"}, []),
        ({"price": "99,875", "capacity": "AGEN", "commission": "USD12,5"}, []),
        ({"price": "99,"}, ["M"]),
        ({"price": "98,", "market": None}, []),
        ({"par": "0,"}, ["C"]),
        ({"par": "0,", "price": "97,"}, []),
        ({}, ["I"]),
        ({"spxr": "M900"}, ["C"]),
        ({"record": "CANC"}, []),
    ]
    for changes, expected in steps:
        rig.send(**{"record": "MDFC"} | changes)
        assert shown(rig, 4, 6) == [("2026030200000001", kind) for kind in expected], changes


def test_a_cancel_repeats_what_was_public_whatever_it_says_itself(rig):
    rig.send()
    (first,) = rig.tape()
    rig.move_to("2026-03-03T10:00")
    rig.cancel(par="1,", price="bad", settles="20260401")
    assert rig.tape() == [first | {2: "1", 6: "C", 23: "20260303", 24: "100000"}]


def test_only_par_over_five_million_is_masked(rig):
    rig.send(par="5000000,")
    rig.send(par="5000000,01", xref="X2")
    assert shown(rig, 17) == [("5000000.00",), ("MM+",)]


@pytest.mark.parametrize(
    ("traded", "unmasked"),
    [("20160324", "20160401"), ("20160407", "20160414"), ("20240214", "20240222")],
)
def test_par_is_unmasked_just_after_open_as_on_the_real_feed(make_rig, traded, unmasked):
    rig = make_rig(f"{traded}T09:30")
    rig.send(traded=f"{traded}092500", **LARGE)
    (first,) = rig.tape()
    rig.move_to(f"{unmasked}T05:59:59")
    assert rig.tape() == []
    rig.move_to(f"{unmasked}T06:00")
    assert rig.tape() == [first | {6: "R", 17: "6000000.00", 23: unmasked, 24: "060000"}]
    rig.move_to(f"{int(unmasked) + 5}T12:00")
    assert rig.tape() == []


def test_a_masked_par_changes_in_silence(rig):
    rig.send(**LARGE)
    rig.modify(par="7000000,")
    rig.move_to("2026-03-09T06:00")
    assert shown(rig, 6, 17) == [("I", "MM+"), ("R", "7000000.00")]


@pytest.mark.parametrize(
    ("change", "then"),
    [
        ({"record": "CANC"}, ("C", "MM+")),
        ({"record": "MDFC", "capacity": None}, ("C", "MM+")),
        ({"record": "MDFC", "par": "5000,"}, ("M", "5000.00")),
    ],
)
def test_a_par_that_is_withdrawn_is_never_revealed(rig, change, then):
    rig.send(**LARGE)
    rig.send(**LARGE | change)
    rig.move_to("2026-03-10T06:00")
    assert shown(rig, 6, 17) == [("I", "MM+"), then]


def test_a_par_that_grows_is_masked_until_the_trades_fifth_day(rig):
    rig.send()
    rig.move_to("2026-03-06T20:00")
    rig.modify(**LARGE)
    rig.move_to("2026-03-09T06:00")
    assert shown(rig, 6, 17) == [("I", "10000.00"), ("M", "MM+"), ("R", "6000000.00")]


def test_a_par_once_shown_is_never_masked_again(rig):
    rig.send(traded="20260223092500", **LARGE)  # already five business days old
    rig.modify(par="7000000,")  # and now today's
    rig.modify(par="1000,")
    rig.modify(capacity=None)
    rig.modify(par="8000000,")
    assert [par for (par,) in shown(rig, 17)] == [
        *("6000000.00", "7000000.00", "1000.00", "1000.00", "8000000.00")
    ]


def test_a_holiday_declared_since_the_trade_puts_off_its_unmasking(rig):
    rig.send(**LARGE)
    rig.policy = Policy(calendar=BusinessCalendar(closed=[date(2026, 3, 4)]))
    rig.restart("2026-03-10T06:00")
    assert shown(rig, 6, 23) == [("I", "20260302"), ("R", "20260310")]
