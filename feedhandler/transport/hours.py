"""When the source should be up, by the client's clock ("Open/Close System Messages")."""

from datetime import datetime

from protocol.business_days import CLOSE_TIME, EASTERN, OPEN_TIME, BusinessCalendar


def client_now() -> datetime:
    return datetime.now(EASTERN)


def in_feed_hours(now: datetime, calendar: BusinessCalendar) -> bool:
    return calendar.is_business_day(now.date()) and OPEN_TIME <= now.time() < CLOSE_TIME


def next_open(now: datetime, calendar: BusinessCalendar) -> datetime:
    day = now.date()
    if not calendar.is_business_day(day) or now.time() >= OPEN_TIME:
        day = calendar.add(day, 1)
    return datetime.combine(day, OPEN_TIME, EASTERN)
