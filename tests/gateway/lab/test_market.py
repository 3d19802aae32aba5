from collections import Counter, defaultdict
from datetime import date, datetime, time, timedelta
from decimal import ROUND_DOWN, Decimal
from statistics import mean, median

import pytest
from msgspec.structs import replace

from gateway.base.errors import GatewayError
from gateway.core import reference
from gateway.core.pricing import yield_to_worst
from gateway.core.reference import Call, CouponKind, Dealer, Security
from gateway.lab.market import Market
from protocol import is_valid_cusip
from protocol.iso15022 import decode_mt515, parse_amount, parse_date, parse_datetime, parse_money

DAY = date(2026, 3, 2)
TRADES = 15_000


@pytest.fixture(scope="module")
def market():
    """Customer trades only. test_inter_dealer.py has the whole mix."""
    return Market.invented(1, DAY, inter_dealer=0)


@pytest.fixture(scope="module")
def reports(market):
    return list(market.day(DAY, TRADES))


@pytest.fixture(scope="module")
def instructs(reports):
    return [report for report in reports if report.message.record_type == "INST"]


def share(items, test):
    return mean(map(test, items))


def is_late(report):
    return report.answers[-1].codes == ("N913",)


def sample(seed, day=DAY):
    return [
        report.payload("secret")
        for report in Market.invented(seed, DAY, securities=50).day(day, 200)
    ]


def test_a_seed_repeats_and_no_other_seed_or_day_shares_a_reference():
    assert sample(7) == sample(7)
    runs = [sample(7), sample(8), sample(7, date(2026, 3, 3))]
    first, *others = ({decode_mt515(payload).xref for payload in run} for run in runs)
    assert all(first.isdisjoint(other) for other in others)


def test_reference_data(market):
    securities = market.securities
    assert len({s.cusip for s in securities if is_valid_cusip(s.cusip)}) == 2000
    assert {s.kind for s in securities} == set(CouponKind) - {CouponKind.DEFAULTED}
    assert 0.4 < share(securities, lambda s: bool(s.calls)) < 0.9
    assert 0 < share(securities, lambda s: s.first_settlement_date > DAY) < 0.08
    assert min(s.maturity_date for s in securities).year > DAY.year + 4
    assert market.participants == ["1563", "1564", "1565", "1566"]
    assert len({dealer.symbol for dealer in market.dealers}) == len(market.dealers)
    assert all(d.submitters == (d.participant, "SB01") for d in market.dealers)


@pytest.mark.long
def test_the_day_is_in_order_and_busy_when_the_market_is(reports, instructs):
    dues = [report.due for report in reports]
    assert len(instructs) == TRADES
    assert dues == sorted(dues)
    assert time(6) <= dues[0].time() < dues[-1].time() < time(21)
    hours = Counter(due.hour for due in dues)
    assert sum(hours[hour] for hour in range(8, 17)) > 0.97 * len(dues)
    assert hours[15] > hours[12] > 3 * hours[8]


def test_the_mix_of_business(reports, instructs):
    pars = [parse_amount(report.message.par) for report in instructs]
    assert 20_000 <= median(pars) <= 50_000
    assert 0.7 < share(pars, lambda par: par <= 100_000) < 0.85
    assert 0.004 < share(pars, lambda par: par > 5_000_000) < 0.02
    popularity = Counter(report.shown.cusip for report in instructs)
    assert 0.3 < sum(count for _, count in popularity.most_common(200)) / TRADES < 0.6
    assert 0.55 < share(instructs, lambda r: r.shown.trade_type == "S") < 0.7
    assert 0.04 < share(instructs, lambda r: r.message.commission is not None) < 0.1
    assert 0.005 < share(instructs, lambda r: r.message.price_type == "WGTP") < 0.03
    assert 0.005 < share(instructs, is_late) < 0.02
    assert 0.01 < share(reports, lambda r: r.shown.transaction_type == "M") < 0.03
    assert 0.003 < share(reports, lambda r: r.shown.transaction_type == "C") < 0.015
    assert {r.message.special_condition for r in reports} == {None, "M002", "M020"}


def test_prices_lie_on_a_rising_curve_and_dealers_earn_a_spread(market, instructs):
    securities = {security.cusip: security for security in market.securities}
    yields = defaultdict(list)
    for report in instructs:
        security, settles = securities[report.shown.cusip], report.message.settlement_date
        assert parse_date(settles) == max(date(2026, 3, 3), security.first_settlement_date)
        yield_ = yield_to_worst(security, parse_date(settles), report.shown.price)
        if security.kind is CouponKind.VARIABLE:
            assert report.shown.price == 100
        else:
            assert 2 < yield_ < 6.5
            yields[security, report.shown.trade_type].append(yield_)
    short = [mean(each) for (s, _), each in yields.items() if s.maturity_date.year < 2036]
    long = [mean(each) for (s, _), each in yields.items() if s.maturity_date.year > 2048]
    assert mean(long) > mean(short) + Decimal("0.5")
    both = [s for s, side in yields if side == "S" and (s, "P") in yields]
    assert 0.05 < median(mean(yields[s, "P"]) - mean(yields[s, "S"]) for s in both) < 0.3


def test_what_is_shown_follows_from_the_bytes(reports):
    for report in reports[::7]:
        message = decode_mt515(report.payload("secret"))
        assert message == report.message
        par, price = parse_amount(message.par), parse_amount(message.price)
        commission = parse_money(message.commission or "USD0,") * 100 / par
        net = price + commission if message.buy_sell == "SELL" else price - commission
        shown = report.shown
        assert shown.price == net.quantize(Decimal("0.001"), ROUND_DOWN)
        assert shown.par == (par if par <= 5_000_000 else None)
        assert shown.trade_type == {"SELL": "S", "BUYI": "P"}[message.buy_sell]
        assert datetime.combine(shown.trade_date, shown.trade_time) == parse_datetime(
            message.traded
        )


def test_each_correction_follows_a_live_trade_and_shows_a_change(reports):
    references = [report.message.reference for report in reports]
    assert references == sorted(set(references))
    live, last_xref = {}, ""
    for report in reports:
        xref, shown = report.message.xref, report.shown
        if shown.transaction_type == "I":
            assert xref > last_xref
            live[xref], last_xref = report, xref
            continue
        before = live.pop(xref)
        assert report.participant == before.participant
        assert report.message.parties == before.message.parties
        assert (shown.cusip, shown.trade_time) == (before.shown.cusip, before.shown.trade_time)
        changed = (shown.par, shown.price) != (before.shown.par, before.shown.price)
        assert changed == (shown.transaction_type == "M")
        assert is_late(report) == (changed and is_late(before))
        if changed:
            live[xref] = report


@pytest.mark.parametrize("clock", ["06:00", "07:44", "07:56", "12:00", "18:40", "20:58", "21:00"])
def test_lateness_is_beyond_doubt_at_any_hour(clock):
    market, now = (
        Market.invented(2, DAY, securities=50),
        datetime.combine(DAY, time.fromisoformat(clock)),
    )
    reports = [market.report(now) for _ in range(500)]
    assert any(map(is_late, reports)) == (clock > "07:55")
    for report in reports:
        traded, condition = parse_datetime(report.message.traded), report.message.special_condition
        assert datetime.combine(DAY, time(6)) <= traded <= now
        assert condition != "M020" or now.hour < 20
        if is_late(report):
            assert now - traded > timedelta(minutes=15)
            assert time(7, 30) < traded.time() < time(18, 30)
            assert condition != "M020"
        elif report.message.record_type != "CANC":
            assert now - traded < timedelta(minutes=5)


def test_list_price_sales_come_only_on_a_new_issues_first_day():
    market = Market.invented(3, DAY, securities=200, inter_dealer=0)
    new = {s.cusip for s in market.securities if s.first_settlement_date > DAY}
    days = (date(2026, 2, 27), DAY, date(2026, 3, 3))
    before, first, after = (list(market.day(day, 600)) for day in days)
    listed = [r.shown for r in first if r.message.special_condition == "M020"]
    assert listed
    assert all(shown.cusip in new and shown.trade_type == "S" for shown in listed)
    assert new.isdisjoint(report.shown.cusip for report in before)
    assert all(report.message.special_condition != "M020" for report in before + after)


def test_a_sites_own_data_is_traded_only_where_the_report_would_be_clean():
    bare = Security("037833100")
    called = Security(
        "594918104",
        coupon=Decimal(7),
        maturity_date=date(2040, 1, 1),
        calls=(Call(date(2020, 1, 1), Decimal(100)),),
    )
    other = Security("17275R102")
    unfit = [
        replace(other, deleted=True),
        replace(other, market=reference.Market.CORPORATE),
        replace(other, maturity_date=DAY),
        replace(other, cusip="17275R103"),
    ]
    dealers = [Dealer("ABCD", "0123", submitters=("SB09",)), Dealer("BBBB", "0999", None, (), True)]
    market = Market(1, [bare, called, *unfit], dealers)
    reports = list(market.day(DAY, 300))
    assert market.participants == ["0123"]
    assert {report.shown.cusip for report in reports} == {bare.cusip, called.cusip}
    assert {report.message.originator for report in reports} == {"SB09"}
    assert all(98 < report.shown.price < 102 for report in reports)
    with pytest.raises(GatewayError, match="No security can trade"):
        next(Market(1, unfit, dealers).day(DAY))
    with pytest.raises(GatewayError, match="import dealers"):
        Market(1, [bare], [])


@pytest.mark.parametrize(
    ("now", "cure"), [(datetime(2026, 3, 7, 12), "2026-03-09"), (datetime(2026, 3, 2, 5), "06:00")]
)
def test_a_closed_market_says_when_it_opens(now, cure):
    with pytest.raises(GatewayError, match=cure):
        Market.invented(1, DAY, securities=1).report(now)


def test_a_long_day_leaves_little_behind(market, reports):
    assert len(market._recent) <= 512 < len(reports)
    assert all(len(report.answers) == 1 and report.shown for report in reports)
