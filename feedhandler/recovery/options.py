"""How a recovery machine is set up."""

import math
from collections.abc import Callable, Container
from dataclasses import dataclass, field
from datetime import date

from feedhandler.recovery.backfill import TOO_FREQUENT, TOO_FREQUENT_SECONDS
from feedhandler.recovery.requests import Refusal
from protocol.business_days import BusinessCalendar


@dataclass(frozen=True, kw_only=True)
class Options:
    web: bool = True  # there is a web API to ask
    polling: bool = False  # and it carries today's trades too
    live_first: bool = False  # name what is missing and go on: the caller fills it in
    compares: bool = False  # check each day that came live against its replay file
    until_close: bool = False
    needs_date: bool = False  # and not before there is a position to resume from
    retry_seconds: float = 30
    silence_seconds: float = 120
    reorder_messages: int = 10_000
    calendar: BusinessCalendar = field(default_factory=BusinessCalendar)
    # For a relay. A closed day is looked at only now and then, and a weekend's files are asked for
    # once the next day has begun: each relay of a chain would add both delays to its first trades.
    may_open: Callable[[], bool] = lambda: False  # while true, a closed day keeps its connection
    without_file: Container[date] = ()  # the days for which the source has already answered 550

    def __post_init__(self) -> None:
        for name in ("retry_seconds", "silence_seconds", "reorder_messages"):
            if not 0 < (value := getattr(self, name)) < math.inf:
                raise ValueError(f"{name} must be finite and more than 0, not {value}.")

    def wait_after(self, refusal: Refusal) -> float:
        if refusal.status == TOO_FREQUENT:
            return min(self.retry_seconds, TOO_FREQUENT_SECONDS)
        return self.retry_seconds
