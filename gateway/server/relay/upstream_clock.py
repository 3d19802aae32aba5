"""The upstream's time, as far as its messages show it."""

import math
import time
from collections.abc import Callable
from datetime import date, timedelta

from attrs import define

from gateway.base.instants import SECOND, instant_of, wall_time
from gateway.core.relay import UNDATED
from protocol.business_days import CLOSE_TIME, OPEN_TIME, BusinessCalendar
from protocol.feed import Close, Open, Trade

_SKEW = 300 * SECOND  # between two hosts' clocks
# The service is "online approximately five (5) minutes before the open message". Twice that leaves
# room for the last of the night's slow logins.
_WAKING = 600 * SECOND


@define
class UpstreamClock:
    """The host's clock, while the upstream's day is the host's too.

    Otherwise the upstream is on a simulated clock, or we are catching up, and this one runs on from
    the last message. It decides nothing that is stored, so unlike a site's own it may step back.
    """

    _calendar: BusinessCalendar
    _host_seconds: Callable[[], float] = time.time
    _offset: int = 0
    _bound: float = math.inf
    held: bool = False
    is_known: bool = False
    is_the_hosts: bool = False
    next_open: int = 0  # after the day that was seen last
    earliest_undated: date | None = None  # the first day that an undated Open could be

    @property
    def expected_day(self) -> date | None:
        return self.earliest_undated and self._calendar.on_or_after(self.earliest_undated)

    @property
    def may_open(self) -> bool:
        """Whether the next Open is near. On a simulated clock it may come at any moment."""
        return not self.is_the_hosts or self.now() >= self.next_open - _WAKING

    def closed_days_ending(self) -> list[date]:
        """The weekend or holiday that the next Open will end, once that is near."""
        if not (self.is_the_hosts and self.may_open):
            return []
        opens_on = wall_time(self.next_open).date()
        apart = (opens_on - self._calendar.add(opens_on, -1)).days
        return [opens_on - timedelta(back) for back in range(apart - 1, 0, -1)]

    def now(self) -> int:
        return int(min(self._host_seconds() * SECOND + self._offset, self._bound))

    def saw(self, message: Trade | Open | Close, day: date) -> None:
        host = int(self._host_seconds() * SECOND)
        if day == UNDATED:
            day = self.expected_day or self._calendar.on_or_after(wall_time(host).date())
        else:
            self.earliest_undated = self._calendar.add(day, 1)
        at = message.publish_time if isinstance(message, Trade) else message.timestamp
        instant, closes_at = instant_of(day, at), instant_of(day, CLOSE_TIME)
        self.next_open = instant_of(self._calendar.add(day, 1), OPEN_TIME)
        until = self.next_open if isinstance(message, Close) else closes_at + _SKEW
        self.is_known, self.is_the_hosts = True, instant - _SKEW <= host < until
        self._offset = 0 if self.is_the_hosts else instant - host
        runs_free = self.is_the_hosts or isinstance(message, Close)
        self._bound = math.inf if runs_free else max(instant, closes_at)
