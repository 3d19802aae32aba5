"""When the source should be up, by the client's clock ("Open/Close System Messages")."""

from datetime import date, datetime, timedelta

from protocol.business_days import CLOSE_TIME, EASTERN, OPEN_TIME, BusinessCalendar

ONLINE_BEFORE_OPEN = timedelta(minutes=5)


def client_now() -> datetime:
    return datetime.now(EASTERN)


def in_feed_hours(now: datetime, calendar: BusinessCalendar) -> bool:
    return calendar.is_business_day(now.date()) and OPEN_TIME <= now.time() < CLOSE_TIME


def should_sleep(now: datetime, closed_day: date, calendar: BusinessCalendar) -> bool:
    """After Close, clients "should disconnect and sleep until the start of the next business day".

    A source on a simulated clock is outside that night by ours, and may open at any moment. A
    holiday's daytime is left out, so that a wrong calendar cannot cost a day of live trades.
    """
    if now < datetime.combine(closed_day, CLOSE_TIME, EASTERN):
        return False
    if now.weekday() < 5 and OPEN_TIME <= now.time() < CLOSE_TIME:
        return False
    next_open = datetime.combine(calendar.add(closed_day, 1), OPEN_TIME, EASTERN)
    return now < next_open - ONLINE_BEFORE_OPEN
