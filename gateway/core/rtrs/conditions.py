"""The special condition indicator, and the deadline that follows (v3.0 sections 1.2.2, 4.3.2)."""

from datetime import datetime, time, timedelta
from functools import lru_cache
from typing import NamedTuple

from gateway.core.policy import Policy
from protocol.business_days import CLOSE_TIME, BusinessCalendar

# The RTRS Business Day of Rule G-14, which is shorter than the system's hours.
_DAY_STARTS = time(7, 30)
DAY_ENDS = time(18, 30)
_MINUTE = timedelta(minutes=1)


class Condition(NamedTuple):
    valid: bool = True
    flat: bool = False  # M1cc
    away_from_market: bool = False  # M9cc
    list_or_takedown: bool = False  # Mc2c
    short_term: bool = False  # Mc3c
    inter_dealer_deadline: bool = False  # Mc4c and Mc5c
    ineligible: bool = False  # Mc4c
    resubmitted: bool = False  # Mc5c
    ats: bool = False  # Mcc1
    ntbc: bool = False  # Mcc2


_CONDITIONS: dict[str | None, Condition] = {
    f"M{price}{deadline}{venue}": Condition(
        flat=price == "1",
        away_from_market=price == "9",
        list_or_takedown=deadline == "2",
        short_term=deadline == "3",
        inter_dealer_deadline=deadline in "45",
        ineligible=deadline == "4",
        resubmitted=deadline == "5",
        ats=venue == "1",
        ntbc=venue == "2",
    )
    for price in "019"
    for deadline in "02345"
    for venue in "012"
    if deadline != "2" or price == "0"  # M120 and M920 are invalid: revision history, version 2.0
}
_CONDITIONS[None] = Condition()


def read_condition(indicator: str | None) -> Condition:
    if known := _CONDITIONS.get(indicator):
        return known
    # An invalid indicator earns no later deadline. What it says of the price is still heeded, since
    # publishing a price that the dealer called off-market, or a flat trade's yield, would mislead.
    # M2cc is the retired indicator for a price that an extraordinary settlement date explains.
    start = (indicator or "").lstrip()[:2].upper()
    return Condition(valid=False, flat=start == "M1", away_from_market=start in ("M9", "M2"))


def deadline(traded: datetime, condition: Condition, policy: Policy) -> datetime:
    """Return the last moment at which a report of the trade is on time."""
    due = _usual_deadline(traded, policy.calendar, policy.rules.deadline_minutes)
    end_of_day = condition.list_or_takedown or condition.short_term or condition.away_from_market
    if end_of_day and condition.valid:
        return max(due, datetime.combine(traded.date(), CLOSE_TIME))
    return due


@lru_cache(maxsize=256)  # in a busy second, many trades have the same time
def _usual_deadline(traded: datetime, calendar: BusinessCalendar, minutes: int) -> datetime:
    day, allowed = traded.date(), _MINUTE * minutes
    business_day = calendar.is_business_day(day)
    if business_day and _DAY_STARTS <= traded.time() <= DAY_ENDS:
        return traded + allowed
    if business_day and traded.time() < _DAY_STARTS:
        return datetime.combine(day, _DAY_STARTS) + allowed
    return datetime.combine(calendar.add(day, 1), _DAY_STARTS) + allowed
