"""Checks the feed log: each day is Open, 1 to n and Close, and `published` is its last word."""

import re
import sqlite3
from collections.abc import Iterator
from datetime import date

from gateway.core.records import Day
from gateway.core.relay import UNDATED
from gateway.core.state import Counter
from protocol import feed

_SEQUENCE = re.compile(rb"(?:^|,)\s*2\s*=\s*0*(\d{1,16})\s*(?:,|$)")


def check_log(store: sqlite3.Connection) -> Iterator[str]:
    log = _Log(store)
    # On disk, since it has a row for each trade in the log.
    store.execute("PRAGMA temp.cache_size = -8192")
    store.execute("CREATE TEMP TABLE latest (control_number INTEGER PRIMARY KEY, position INTEGER)")
    yield from log.check_lines()
    yield from log.check_days()
    if not log.is_relay:
        yield from log.check_published()


class _Log:
    def __init__(self, store: sqlite3.Connection) -> None:
        self._store = store
        counters = dict(store.execute("SELECT name, value FROM counters"))
        self.is_relay = bool(counters.get(Counter.RELAY))
        self._has_resumed = bool(counters.get(Counter.RESUMED_DAY))
        self._pruned = counters.get(Counter.PRUNED_POSITION, 0)
        self._pruned_day = date.fromordinal(counters.get(Counter.PRUNED_DAY) or 1)
        self._end = counters.get(Counter.FEED_POSITION, 0)
        self._days = {  # by the position of the Open
            opened: Day(date.fromisoformat(name), opened, closed)
            for name, opened, closed in store.execute("SELECT * FROM days ORDER BY business_date")
            if opened > self._pruned
        }

    def _place(self, position: int) -> str:
        opened = max((one for one in self._days if one <= position), default=None)
        day = self._days[opened] if opened else None
        if day is None or position > (day.close_position or position):
            return f"feed log position {position}"
        return f"{_name(day)}, message {position - day.open_position}"

    def check_lines(self) -> Iterator[str]:
        expected, opened = self._pruned + 1, 0
        query = "SELECT position, CAST(line AS BLOB) FROM feed_log ORDER BY position"
        for position, line in self._store.execute(query):
            if position > expected:
                yield self._missing(expected, position)
                lost = (one for one in self._days if expected <= one < position)
                opened = max(lost, default=opened)
            expected = position + 1
            message = _decode(line)
            if position in self._days or (isinstance(message, feed.Open) and self._may_end(opened)):
                opened = position
            if fault := self._fault(position, opened, line, message):
                yield f"{self._place(position)}: {fault}"
            if isinstance(message, feed.Trade) and not self.is_relay:
                number = message.control_number
                row = (int(number) if number.isdecimal() else 0, position)
                self._store.execute("REPLACE INTO latest VALUES (?, ?)", row)
        if expected <= self._end:
            yield self._missing(expected, self._end + 1)
        elif expected > self._end + 1:
            yield f"counter feed_position: it is {self._end}, but the log runs to {expected - 1}"

    def _missing(self, start: int, stop: int) -> str:
        more = f", with the next {stop - start - 1}" if stop - start > 1 else ""
        return f"{self._place(start)}: it is missing{more}"

    def _may_end(self, opened: int) -> bool:
        """A relay that takes a day again, or a site that gives one up, leaves lines in no day."""
        is_over = opened not in self._days or self._days[opened].close_position is not None
        return self.is_relay or (self._has_resumed and is_over)

    def _fault(self, position: int, opened: int, line: bytes, message: object) -> str | None:
        day = self._days.get(opened)
        if day is None:
            given_up = self._has_resumed and opened and not isinstance(message, feed.Close)
            if not (self.is_relay or given_up):
                return "it is in no day"
        elif position > (day.close_position or position):
            return "it is in no day"
        wanted: type = feed.Open if position == opened else feed.Trade
        if day and position == day.close_position:
            wanted = feed.Close
        if message is None and not self.is_relay:  # a relay passes on what it cannot read
            return "it cannot be decoded"
        if day and message is not None and not isinstance(message, wanted):
            return f"it is {type(message).__name__}, where {wanted.__name__} belongs"
        if not line.endswith(b"\r\n"):
            return "it lacks its line ending"
        found = _SEQUENCE.search(line)
        sequence = getattr(message, "sequence", found and int(found[1]))
        if opened and sequence != position - opened:
            return f"it has the sequence number {sequence}"
        return None

    def check_days(self) -> Iterator[str]:
        days = list(self._days.values())
        for day, following in zip(days, [*days[1:], None], strict=False):
            last = day.close_position or day.open_position
            if last > self._end:
                yield f"{_name(day)}: it runs past the end of the feed log"
            if following and following.open_position <= last:
                yield f"{_name(day)}: it does not end before {_name(following)} begins"
            if following and day.close_position is None and not self.is_relay:
                yield f"{_name(day)}: it has no Close"

    def check_published(self) -> Iterator[str]:
        for number, position, is_missing in self._store.execute(
            "SELECT control_number, position, p.line IS NULL FROM latest"
            " JOIN feed_log AS f USING (position) LEFT JOIN published AS p USING (control_number)"
            " WHERE p.line IS NOT f.line"
        ):
            fault = "it is not recorded as published" if is_missing else "another is recorded"
            yield f"trade {number}: its last line is {self._place(position)}, but {fault}"
        for number, line in self._store.execute(
            "SELECT control_number, CAST(line AS BLOB) FROM published"
            " WHERE control_number NOT IN (SELECT control_number FROM latest)"
        ):
            message = _decode(line)
            if not isinstance(message, feed.Trade) or message.control_number != str(number):
                yield f"trade {number}: what is recorded as published is not its line"
            elif message.publish_date > self._pruned_day:
                yield f"trade {number}: it is recorded as published, but is not in the feed log"


def _name(day: Day) -> str:
    return "the undated day" if day.business_date == UNDATED else str(day.business_date)


def _decode(line: bytes) -> object:
    try:
        return feed.decode(line)
    except feed.FeedError:
        return None
