"""The MSRB's business days, hours and time zone."""

from collections.abc import Iterable
from datetime import date, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import holidays

EASTERN = ZoneInfo("America/New_York")

# Subscription specification, "RTRS System Hours".
OPEN_TIME = time(6)
CLOSE_TIME = time(21)


@lru_cache(maxsize=256)
def _holidays(year: int) -> frozenset[date]:
    return frozenset(holidays.financial_holidays("XSIF", years=year))


class BusinessCalendar:
    """Weekdays other than SIFMA's US bond market holidays, with a site's own exceptions.

    `closed` adds holidays. `opened` makes business days of dates that would not be.
    """

    def __init__(self, *, closed: Iterable[date] = (), opened: Iterable[date] = ()) -> None:
        self._closed = frozenset(closed)
        self._opened = frozenset(opened)

    def is_business_day(self, day: date) -> bool:
        if day in self._closed:
            return False
        return day in self._opened or (day.weekday() < 5 and day not in _holidays(day.year))

    def add(self, day: date, count: int) -> date:
        """Return the business day `count` after `day`, or before it if `count` is negative."""
        step = timedelta(days=1 if count > 0 else -1)
        for _ in range(abs(count)):
            day += step
            while not self.is_business_day(day):
                day += step
        return day

    def on_or_after(self, day: date) -> date:
        """Return `day` if it is a business day, and otherwise the next one."""
        return day if self.is_business_day(day) else self.add(day, 1)
