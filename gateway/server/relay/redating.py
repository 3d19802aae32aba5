"""Rewrites a recorded day's lines as another day's. Nothing changes but the values named here.

A control number that starts with no date is unchanged on the first day played. After that it gets
the played day and a count. Such counts run down from 99999999.
"""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import date, timedelta
from functools import cache

from protocol.business_days import BusinessCalendar

# Assumed settlement date, trade date, settlement date and publish date.
_DATES = re.compile(rb"((?:^|,) *(?:13|14|16|23)= *)([0-9]{8})(?= *(?:,|\r\n))")
_CONTROL_NUMBER = re.compile(rb"((?:^|,) *4= *)([^,\r\n]*[^, \r\n])")
_FARTHEST_DAYS = 20 * 366  # from the recorded day. Beyond that, eight digits are not a date
_HIGHEST_COUNT = 99_999_999


class Redating:
    """Each date keeps its distance from the publish date, in business days.

    A control number that starts with the recorded date takes the new one, and keeps its count.
    One of an earlier day must not: in a loop, a Cancel of yesterday's trade 5 would then cancel
    the unrelated trade 5 that the loop played yesterday. So it gets a count that no trade of the
    recorded day has.
    """

    def __init__(self, recorded: date, lines: Iterable[bytes], calendar: BusinessCalendar) -> None:
        self._recorded = recorded
        self._calendar = calendar
        self._distance = cache(self._business_days_to)
        own_prefix, taken = _digits(recorded), set()
        others: dict[bytes, None] = {}
        for line in lines:
            if found := _CONTROL_NUMBER.search(line):
                if _has_date_form(found[2]) and found[2].startswith(own_prefix):
                    taken.add(int(found[2][8:]))
                else:
                    others[found[2]] = None
        free = (count for count in range(_HIGHEST_COUNT, 0, -1) if count not in taken)
        self._counts = {number: b"%08d" % next(free) for number in others}

    def to(self, day: date, *, repeated: bool) -> Callable[[bytes], bytes]:
        """`repeated` says that the recording has been played before, as an earlier day."""
        today, moved = _digits(day), cache(lambda digits: self._moved(digits, day))

        def new_date(found: re.Match[bytes]) -> bytes:
            return found[1] + (moved(found[2]) or found[2])

        def new_number(found: re.Match[bytes]) -> bytes:
            number = found[2]
            prefix = moved(number[:8]) if _has_date_form(number) else None
            if prefix is None and not repeated:
                return found[0]
            return found[1] + (prefix or today) + (self._counts.get(number) or number[8:])

        return lambda line: _CONTROL_NUMBER.sub(new_number, _DATES.sub(new_date, line), count=1)

    def _moved(self, digits: bytes, day: date) -> bytes | None:
        """Return the date that stands to `day` as this one does to the recorded day."""
        with suppress(ValueError):
            original = date.fromisoformat(digits.decode())
            if abs((original - self._recorded).days) <= _FARTHEST_DAYS:
                return _digits(self._calendar.add(day, self._distance(original)))
        return None

    def _business_days_to(self, other: date) -> int:
        """A closed day counts as the next business day further from the recorded one."""
        days = (other - self._recorded).days
        step = 1 if days > 0 else -1
        between = (self._recorded + timedelta(count) for count in range(step, days, step))
        return step * (sum(map(self._calendar.is_business_day, between)) + 1) if days else 0


def _has_date_form(control_number: bytes) -> bool:
    return len(control_number) == 16 and control_number.isdigit()


def _digits(day: date) -> bytes:
    return day.isoformat().replace("-", "").encode()
