"""When the source should be up, by the client's clock ("Open/Close System Messages")."""

from datetime import datetime

from protocol.business_days import CLOSE_TIME, EASTERN, OPEN_TIME, BusinessCalendar


def client_now() -> datetime:
    return datetime.now(EASTERN)


def in_feed_hours(now: datetime, calendar: BusinessCalendar) -> bool:
    return calendar.is_business_day(now.date()) and OPEN_TIME <= now.time() < CLOSE_TIME
