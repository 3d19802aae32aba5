"""TRACE's hours (section 1.1), and when a report is late."""

from datetime import datetime, time, timedelta

from gateway.core.policy import Policy

OPEN_TIME = time(8)
MARKET_CLOSE_TIME = time(17, 15)
SYSTEM_CLOSE_TIME = time(18, 30)


def is_open(moment: datetime, policy: Policy) -> bool:
    is_business_day = policy.calendar.is_business_day(moment.date())
    return is_business_day and OPEN_TIME <= moment.time() <= SYSTEM_CLOSE_TIME


def report_deadline(executed: datetime, policy: Policy) -> datetime:
    """A trade that is executed while TRACE is closed is timed from the next opening."""
    start, day = executed, executed.date()
    if not is_open(executed, policy):
        if executed.time() > OPEN_TIME or not policy.calendar.is_business_day(day):
            day = policy.calendar.add(day, 1)
        start = datetime.combine(day, OPEN_TIME)
    return start + timedelta(minutes=policy.trace.late_minutes)


def time_modifier(executed: datetime, reported: datetime, policy: Policy) -> str:
    """Section 2.4, notes 1 and 3, which section 1.1 applies to as-of trades too.

    Ours: .A goes by the time of execution, as section 1.1 says, and not by that of entry, as note 1
    does. SLD is also appended to a trade that has an entry modifier, which note 3 does not cover.
    """
    if MARKET_CLOSE_TIME < executed.time() <= SYSTEM_CLOSE_TIME:
        return ".A"
    return "SLD" if reported > report_deadline(executed, policy) else ""
