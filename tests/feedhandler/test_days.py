"""The recovery machine from one day to the next."""

from datetime import date

import pytest

from feedhandler.recovery import CloseMissed, Gap, Position
from protocol.business_days import BusinessCalendar
from tests.feedhandler.model import FRIDAY, MONDAY, OPEN, TUESDAY, Site, Subscriber


def closed_on(day, **options):
    site = Site(2, day)
    client = Subscriber(**options).connect(site)
    client.hear(site.close())
    assert client.stream == [1, 2, "Close"]
    client.events.clear()
    return site, client


def test_one_session_runs_over_a_weekend():
    site, client = closed_on(FRIDAY)
    client.requests.clear()
    client.hear(site.heartbeat(), site.open(MONDAY), *site.publish(3), site.close())
    assert client.stream == ["Open", 1, 2, 3, "Close"]
    assert client.states == ["live", "day closed"]
    assert client.requests == []


@pytest.mark.parametrize("trades", [0, 1, 2, 9])
def test_a_new_day_is_found_at_login_below_or_above_the_old_number(trades):
    _, client = closed_on(FRIDAY)
    client.connect(Site(trades, MONDAY))
    client.hear(*client.site.publish())
    assert client.stream == list(range(1, trades + 2))


@pytest.mark.parametrize("trades", [1, 3, 9])
def test_a_day_left_before_its_close_is_named_and_a_holiday_is_not(trades):
    friday, tuesday = date(2026, 2, 13), date(2026, 2, 17)  # around Washington's Birthday
    client = Subscriber().connect(Site(3, friday))
    client.connect(Site(trades, tuesday))
    assert client.stream == [1, 2, 3, Gap(friday, 4, None), *range(1, trades + 1)]


def test_a_wholly_missed_day_is_named_unless_the_source_was_closed():
    _, client = closed_on(FRIDAY)
    assert client.connect(Site(1, TUESDAY)).stream == [Gap(MONDAY, 1, None), 1]
    _, client = closed_on(FRIDAY, calendar=BusinessCalendar(closed=[MONDAY]))
    assert client.connect(Site(1, TUESDAY)).stream == [1]


def test_a_day_without_trades_is_not_a_missed_day():
    site, client = closed_on(FRIDAY)
    client.hear(site.open(MONDAY), site.close())
    client.hear(site.open(TUESDAY), *site.publish())
    assert client.stream == ["Open", "Close", "Open", 1]


def test_a_position_on_an_earlier_day_is_a_gap_unless_it_is_the_close():
    site = Site(1, MONDAY)
    assert Subscriber(Position(FRIDAY, 7)).connect(site).stream == [Gap(FRIDAY, 7, None), 1]
    assert Subscriber(Position(FRIDAY, 7, closed=True)).connect(site).stream == [1]


def test_a_site_that_is_still_on_the_old_day_repeats_nothing():
    site, client = closed_on(FRIDAY)
    client.hear(site.open(MONDAY), *site.publish())
    old = Site(1, FRIDAY)
    client.connect(old).hear(*old.publish(), old.close())
    client.hear(old.open(MONDAY))
    client.hear(*old.publish(2), old.close())
    assert client.stream == ["Open", 1, 2, "Close"]


def test_joining_after_close_is_reported_and_the_next_day_follows():
    site = Site(2)
    site.close()
    client = Subscriber().connect(site)
    client.hear(site.heartbeat(), site.heartbeat())
    client.hear(site.open(TUESDAY))
    assert client.stream == [1, 2, CloseMissed(MONDAY, 2), "Open"]
    client.hear(*site.publish())
    assert client.stream[4:] == [1]


def test_a_late_close_is_not_a_missed_one():
    site = Site(1)
    client = Subscriber().connect(site)
    close = site.close()
    client.hear(site.heartbeat(), close)
    assert client.stream == [1, "Close"]


def test_an_open_without_a_close_leaves_the_old_day_in_doubt():
    site = Site(2)
    client = Subscriber().connect(site)
    client.hear(site.open(TUESDAY))
    assert client.stream == [1, 2, Gap(MONDAY, 3, None), "Open"]


def test_the_day_turning_during_a_catch_up_names_what_was_not_fetched():
    site = Site(5)
    site.batch_size = 2
    client = Subscriber().connect(site, answer=False)
    client.hear(*site.snapshot(*client.unanswered.pop()), answer=False)
    client.hear(site.close(), site.open(TUESDAY), *site.publish())
    assert client.stream == [1, 2, Gap(MONDAY, 3, 5), "Close", "Open", 1]


@pytest.mark.parametrize("old_close", [2, 3, 9])
def test_a_snapshot_that_overtakes_close_and_open_loses_nothing(old_close):
    site = Site(2, TUESDAY)
    client = Subscriber().connect(site)
    client.hear(f"1=C,2={old_close},3=210000".encode(), OPEN, *site.log)
    client.hear(*site.publish(2), site.close())
    assert [item for item in client.stream if item not in ("Open", "Close")] == [1, 2, 3, 4]
    assert client.stream[-1] == "Close"
