"""How fresh a store is, kept as two moments so that it stays right when sync is stuck or dead.

The age of the last trade will not do: it grows all night, and is small all through a catch-up.
Nor will the age of the last message, since heartbeats go on while a gap holds the stream up.
"""

from datetime import date, datetime
from typing import Self

import msgspec

from feedhandler.store.reader import StoreReader
from feedhandler.sync import day_status
from feedhandler.transport import hours
from protocol.business_days import BusinessCalendar

PRECISION_SECONDS = 0.5  # of what is saved, which bounds the commits that it costs


class Freshness(msgspec.Struct, frozen=True):
    """By this machine's clock. Either is None if it has never been so."""

    heard_at: datetime | None = None  # the feed's last message, which may be a heartbeat
    current_until: datetime | None = None  # the store has all that is published before this

    @classmethod
    def of(cls, store: StoreReader) -> Self:
        return msgspec.json.decode(store.progress(day_status.FRESHNESS) or "{}", type=cls)

    def encode(self) -> str:
        return msgspec.json.encode(self).decode()

    def silent_seconds(self, now: datetime) -> float | None:
        return _age(self.heard_at, now)

    def lag_seconds(self, now: datetime) -> float | None:
        return _age(self.current_until, now)

    def differs_from(self, saved: "Freshness") -> bool:
        return any(
            abs(new.timestamp() - old.timestamp()) >= PRECISION_SECONDS if new and old else new
            for new, old in zip(*map(msgspec.structs.astuple, (self, saved)), strict=True)
        )


def next_trade_due(now: datetime, closed_day: date | None, calendar: BusinessCalendar) -> datetime:
    """When a source that is closed `now` may next publish. One that is late to open may at once."""
    is_late = hours.in_feed_hours(now, calendar) and closed_day != now.date()
    return now if is_late else hours.next_open(now, calendar)


def _age(moment: datetime | None, now: datetime) -> float | None:
    # Two times of one zone would subtract as clock readings, across a change of daylight time too.
    return None if moment is None else max(now.timestamp() - moment.timestamp(), 0)
