from datetime import date, timedelta

import pytest

from protocol import BusinessCalendar

CALENDAR = BusinessCalendar()


@pytest.mark.parametrize(
    ("traded", "unmasked"),
    [
        (date(2016, 3, 24), date(2016, 4, 1)),  # over Good Friday
        (date(2016, 4, 7), date(2016, 4, 14)),
        (date(2024, 2, 14), date(2024, 2, 22)),  # over Presidents' Day
    ],
)
def test_days_on_which_the_msrb_unmasked_a_par(traded, unmasked):
    assert CALENDAR.add(traded, 5) == unmasked
    assert CALENDAR.add(unmasked, -5) == traded


def test_the_bond_markets_holidays_of_2024():
    days = (date(2024, 1, 1) + timedelta(days=count) for count in range(366))
    closed = [f"{d:%m-%d}" for d in days if d.weekday() < 5 and not CALENDAR.is_business_day(d)]
    assert (
        " ".join(closed)
        == "01-01 01-15 02-19 03-29 05-27 06-19 07-04 09-02 10-14 11-11 11-28 12-25"
    )


def test_counting_crosses_a_year_with_two_holidays():
    assert CALENDAR.add(date(2026, 12, 24), 5) == date(2027, 1, 4)


def test_counting_from_a_weekend():
    saturday, monday = date(2026, 3, 7), date(2026, 3, 9)
    assert CALENDAR.add(saturday, 0) == saturday
    assert CALENDAR.add(saturday, 1) == monday
    assert CALENDAR.add(saturday, -1) == date(2026, 3, 6)
    assert CALENDAR.on_or_after(saturday) == CALENDAR.on_or_after(monday) == monday


def test_a_sites_own_exceptions():
    calendar = BusinessCalendar(closed=[date(2024, 3, 28)], opened=[date(2024, 3, 29)])
    assert calendar.add(date(2024, 3, 27), 1) == date(2024, 3, 29)
    assert CALENDAR.add(date(2024, 3, 27), 2) == date(2024, 4, 1)
