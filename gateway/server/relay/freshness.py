"""Decides whether a relay is fit to be subscribed to, and shows its upstream in the metrics."""

import asyncio
import time
from collections.abc import Callable

from attrs import Factory, define

from feedhandler.recovery.events import Lag, State, StateChanged
from gateway.base.metrics import Metrics
from gateway.base.site_status import SiteStatus
from gateway.server.relay.upstream_clock import UpstreamClock
from gateway.site.settings import Settings

_LOOK_SECONDS = 0.1


@define
class Freshness:
    """A relay is active from when it has caught up, until it has been behind for too long."""

    _site_status: SiteStatus
    _clock: UpstreamClock
    _settings: Settings
    _seconds: Callable[[], float] = time.monotonic
    _behind_since: float | None = None
    _was_current: bool = False
    upstream: StateChanged = Factory(lambda: StateChanged(State.DISCONNECTED))
    logged_in: bool = False
    day_closed: bool = False  # and no trade of a later one has been heard of
    hindrance: str | None = None  # keeps it behind, whatever the upstream's state
    halted: str | None = None  # makes it inactive at once, until it is current again

    @property
    def behind_seconds(self) -> float:
        return 0 if self._behind_since is None else self._seconds() - self._behind_since

    def halt(self, why: str) -> None:
        self.halted, self.upstream, self.logged_in = why, StateChanged(State.DISCONNECTED), False
        self.review()

    async def watch(self) -> None:
        while True:
            self.review()
            await asyncio.sleep(_LOOK_SECONDS)

    def review(self) -> None:
        state, detail = self.upstream.state, self.upstream.detail
        if state is State.LIVE or (state is State.DAY_CLOSED and not detail):
            self._was_current, self.halted, why = True, None, None
        elif self._is_night():
            why = None
        else:  # the detail names hosts, and /readyz is open to anyone
            shown = State.DISCONNECTED if state is State.DAY_CLOSED else state
            why = f"the relay is behind its upstream ({shown})"
        why = self.halted or self.hindrance or why
        if why is None:
            self._behind_since = None
        elif self._behind_since is None:
            self._behind_since = self._seconds()

        if not self._settings.site.active:
            self._site_status.deactivate("the site is not active")
        elif why is None:
            self._site_status.activate()
        elif (
            self.halted
            or not self._site_status.active
            or self.behind_seconds >= self._settings.relay.stale_seconds
        ):
            self._site_status.deactivate(why)

    def _is_night(self) -> bool:
        """The upstream may be shut, and owes us nothing before its next Open."""
        clock = self._clock
        return (
            self.day_closed
            and (self._was_current or clock.is_the_hosts)
            and clock.now() < clock.next_open
        )


class RelayMetrics:
    def __init__(self, metrics: Metrics, freshness: Freshness, lag: Callable[[], Lag]) -> None:
        def is_in(state: State) -> Callable[[], float]:
            return lambda: freshness.upstream.state is state

        states = metrics.gauge(
            "rtrs_relay_upstream_state", "1 for the subscription's present state", "state"
        )
        for state in State:
            states.labels(state.value).set_function(is_in(state))
        for name, meaning, read in (
            ("upstream_connected", "1 while it is logged in", lambda: freshness.logged_in),
            ("lag_messages", "Messages known of and not yet stored", lambda: lag().messages),
            ("lag_days", "Calendar days behind the upstream", lambda: lag().days),
            ("behind_seconds", "Time since it was last current", lambda: freshness.behind_seconds),
            ("halted", "1 while it waits for an operator", lambda: bool(freshness.halted)),
        ):
            metrics.gauge(f"rtrs_relay_{name}", meaning).set_function(read)
        self.last_publish = metrics.gauge(
            "rtrs_relay_last_publish_timestamp_seconds", "Publish time of the last trade stored"
        )
        kinds = ("diverged", "gap", "undecodable", "open_supplied", "file_differs")
        self.irregularities = metrics.counter(
            "rtrs_relay_irregularities", "Faults of the upstream", "kind", kinds
        )
