"""The gateway's date, which a TRACE report depends on and the host's clock may not share.

Nothing leaves until the gateway has said it. But a report is spooled before that, and an undated
one is for that day alone. So it is spooled under a guess, which the gateway's word then replaces.
"""

from collections.abc import Callable, Iterable, Sequence
from datetime import date, datetime, timedelta
from functools import lru_cache

from gateway.base.errors import GatewayError
from gateway.dealer.entries import Entry
from gateway.dealer.spool import Spool
from gateway.reporting.trace_reports import TraceReport, require_plain_dates


@lru_cache(1)
def _shared(day: date) -> date:
    """So that a large run's entries hold one object between them."""
    return day


class SiteClock:
    def __init__(self, spool: Spool, host: Callable[[], datetime]) -> None:
        self._spool = spool
        self._host = host
        self._lead = spool.site_lead()
        self._started = host()
        self._told: datetime | None = None

    def now(self) -> datetime:
        """The host's time, moved by as much as the gateway's differed when it last spoke."""
        return self._host() + (self._lead or timedelta())

    def today(self) -> date:
        return _shared((self._told or self.now()).date())

    def set(self, told: datetime, entries: Iterable[Entry], given: Sequence[TraceReport]) -> None:
        """Take the gateway's word. Raises if it puts a date of this run's reports in doubt."""
        lead, is_first = told - self._host(), self._told is None
        started_on = (self._started + lead).date()
        try:
            require_plain_dates(given if is_first else (), told.date())
        except GatewayError:
            with self._spool.transaction():
                for entry in (one for one in entries if one.day_is_a_guess):
                    self._spool.remove(entry)
            raise
        with self._spool.transaction():
            moved = []
            for entry in entries:
                was = entry.day
                if entry.day_is_a_guess:
                    entry.day, entry.day_is_a_guess = started_on, False
                elif self._lead is None and entry.day and not entry.state.has_left:
                    # An earlier run had only the host's date. Keep its age.
                    age = max(self._host().date() - entry.day, timedelta())
                    entry.day = told.date() - min(age, timedelta(days=1))
                if entry.day != was:
                    moved.append(entry)
            self._spool.save_days(moved)
            self._spool.set_site_lead(lead)
        self._lead, self._told = lead, told
