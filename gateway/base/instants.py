"""Instants are whole microseconds since the Unix epoch. Wall times are naive and US Eastern."""

from datetime import date, datetime, time
from functools import lru_cache

from protocol.business_days import EASTERN

SECOND = 1_000_000
DAY = 86_400 * SECOND


def instant_of(day: date, clock_time: time) -> int:
    return round(datetime.combine(day, clock_time, EASTERN).timestamp() * SECOND)


def wall_time(instant: int) -> datetime:
    """Return the Eastern time, cut to the second as every message has it."""
    return _wall_time(instant // SECOND)


@lru_cache(maxsize=256)
def _wall_time(second: int) -> datetime:
    return datetime.fromtimestamp(second, EASTERN).replace(tzinfo=None)
