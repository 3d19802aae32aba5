"""Whether a site's clock is fit to lead with.

Business time never runs backwards, on any site. So one takeover by a host that is a week ahead
would close days and unmask pars early for the whole cluster, and nothing could undo it.
"""

from gateway.base.clock import RealClock, SimulatedClock
from gateway.base.instants import SECOND
from gateway.core.commands import check_clock_kind
from gateway.server.cluster.records import Record
from gateway.server.cluster.stream import Stored
from gateway.server.modes import starting
from gateway.store.writer import Checkpoint

_MOST_AHEAD = 3600 * SECOND
_PROOF = 10 * SECOND  # for which both clocks must be seen to run that far apart


class WrongClock(Exception):
    """The site follows, but may not take over."""


class Timekeeping:
    def __init__(self, clock: RealClock | SimulatedClock) -> None:
        self._clock = clock
        self._last: Stored | None = None
        self._asked_at = self._asked_before_at = self._ahead = 0
        self._ahead_since: tuple[int, int] | None = None  # by our clock, and by the other's

    def about_to_read(self) -> None:
        self._asked_at = self._clock.now()

    def has_read(self, checkpoint: Checkpoint, last: Stored | None) -> None:
        with starting():
            check_clock_kind(checkpoint.simulated, isinstance(self._clock, SimulatedClock))
        self._clock.catch_up(checkpoint.time)
        if last and self._last and last.sequence > self._last.sequence:
            # It came after the read before this one, so no pause of ours can pass for skew.
            self._compare(self._asked_before_at, last.record)
        self._last, self._asked_before_at = last, self._asked_at

    def _compare(self, ours: int, record: Record) -> None:
        if ours - record.time <= _MOST_AHEAD:
            self._ahead, self._ahead_since = 0, None
            return
        # A NATS node that has just started can bring old records to light, but not for long.
        since = self._ahead_since = self._ahead_since or (ours, record.time)
        if min(ours - since[0], record.time - since[1]) > _PROOF:
            self._ahead = ours - record.time

    def check(self) -> None:
        if self._clock.held:
            raise WrongClock("the host's clock jumped")
        if self._ahead and isinstance(self._clock, RealClock):
            raise WrongClock(f"it is {self._ahead // SECOND} seconds ahead of the active site's")
