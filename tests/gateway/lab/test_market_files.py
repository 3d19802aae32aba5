"""What `generate` writes without a gateway is what a gateway serves for the same reports."""

from datetime import date, timedelta
from decimal import Decimal
from itertools import chain
from random import Random

import pytest

from gateway.core import pricing
from gateway.lab import distributions
from gateway.lab.market import Market
from gateway.lab.market_files import comprehensive_files, replay_files
from gateway.lab.universe import invent_securities
from protocol import BusinessCalendar, feed
from tests.gateway.lab.real_core import gateway_files

CALENDAR = BusinessCalendar()


def compare(path, seed, first, count, trades, **terms):
    """Return the generated files, once each is seen to be the gateway's."""
    days = [CALENDAR.add(first, index) for index in range(count)]
    market = Market.invented(seed, first, **terms)
    played = [(day, list(market.day(day, trades))) for day in days]
    files = chain(replay_files(played), comprehensive_files(played))
    ours = {name: b"".join(lines) for name, lines in files}
    reports = chain.from_iterable(reports for _, reports in played)
    theirs = gateway_files(path, market, first, reports, CALENDAR.add(days[-1], 23))
    assert len(ours) == 4 * count
    for name, content in ours.items():
        assert content.splitlines(True) == theirs[name].splitlines(True), name
    return ours


def test_a_week_and_more_across_a_holiday(tmp_path, monkeypatch):
    # Large pars and corrections are made common, so that a short run has them meet.
    monkeypatch.setattr(distributions, "_LOT_SHARES", (*distributions._LOT_SHARES[:-1], 150))
    monkeypatch.setattr("gateway.lab.market._MODIFIED", 0.2)
    monkeypatch.setattr("gateway.lab.market._CANCELLED", 0.05)
    monkeypatch.setattr("gateway.lab.inter_dealer._MODIFIED", 0.2)
    files = compare(tmp_path / "db", 3, date(2026, 5, 20), 7, 150, securities=120)
    lines = b"".join(content for name, content in files.items() if name.startswith("replay"))
    for field in b"5=D 5=P 5=S 6=M 6=C 6=R 12=Y 17=MM+ 21=Y 22=Y 28=Y".split():
        assert b"," + field in lines
    assert b"MM+" in files["T1-20MAY2026.TXT"] and b"MM+" not in files["T5-20MAY2026.TXT"]
    # Appendix A: five business days on, and 25 May is Memorial Day.
    assert b",6=R," not in files["replay.2026-05-27.log"]
    first = feed.decode(files["replay.2026-05-28.log"].splitlines()[1])
    assert (first.transaction_type, first.trade_date) == ("R", date(2026, 5, 20))
    assert first.par > 5_000_000


@pytest.mark.parametrize(
    ("trades", "terms"),
    [
        (0, {"securities": 1}),
        (300, {"securities": 1, "participants": 1, "inter_dealer": 1}),
        (600, {"securities": 300}),
    ],
)
def test_a_day(tmp_path, trades, terms):
    compare(tmp_path / "db", 1, date(2026, 3, 9), 1, trades, **terms)


def test_a_quote_is_the_price_to_worst_and_claims_a_yield_only_if_solving_gives_it():
    random, claims = Random(1), []
    for security in invent_securities(1, date(2026, 3, 2), 1500):
        # Near a redemption, a cut of the price does move the yield.
        end = security.calls[0].day if security.calls else security.maturity_date
        settlement = end - timedelta(random.choice((0, random.randint(1, 2000))))
        mils = random.choice((int((security.coupon or 0) * 1000), random.randint(-500, 9000)))
        price, is_its_yield = pricing.Bond(security, settlement).quote(mils)
        expected = pricing.price_to_worst(security, settlement, Decimal(mils) / 1000)
        assert price == (expected and expected * 1000)
        if is_its_yield:
            assert pricing.yield_to_worst(security, settlement, expected) * 1000 == mils
        claims.append(is_its_yield)
    assert 300 < sum(claims) < 1200
