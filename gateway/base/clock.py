"""Business time. It moves the schedule only: heartbeats and rate limits keep to real seconds."""

import threading
import time
from collections.abc import Callable
from typing import Protocol

import structlog

from gateway.base.errors import GatewayError
from gateway.base.instants import SECOND, wall_time

log = structlog.get_logger()

_LARGEST_STEP = 3600 * SECOND


def read_host_time() -> int:
    return time.time_ns() // 1000


def _elapsed() -> int:
    """A steady count that goes on while the machine sleeps, where the system has one."""
    return time.clock_gettime_ns(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)) // 1000


class Clock(Protocol):
    held: bool  # the schedule must wait for an operator

    def now(self) -> int:
        """Return an instant that is never before the last one returned. Safe from any thread."""


class RealClock:
    """The host's clock, unless it jumps: an unmasking done a week early cannot be undone."""

    def __init__(
        self,
        not_before: int,
        host_time: Callable[[], int] = read_host_time,
        elapsed: Callable[[], int] = _elapsed,
    ) -> None:
        self._host_time = host_time
        self._elapsed = elapsed
        self._lock = threading.Lock()
        self._last = not_before
        self._offset = host_time() - elapsed()
        self.held = False

    def now(self) -> int:
        with self._lock:
            elapsed = self._elapsed()
            offset = self._host_time() - elapsed
            jumped = abs(offset - self._offset) > _LARGEST_STEP
            if jumped and not self.held:
                log.error(
                    "the host's clock jumped, so the schedule is held: correct the clock, or "
                    "accept it with `rtrs-gateway clock SITE --confirm`",
                    seconds=(offset - self._offset) // SECOND,
                )
            self.held = jumped
            if not jumped:
                self._offset = offset
            self._last = max(self._last, elapsed + self._offset)
            return self._last

    def catch_up(self, instant: int) -> None:
        """Never be before `instant`, which another site's clock has reached."""
        with self._lock:
            self._last = max(self._last, instant)

    def confirm(self) -> None:
        """Accept the host's clock as it now is."""
        with self._lock:
            self._offset = self._host_time() - self._elapsed()
            self.held = False


class SimulatedClock:
    def __init__(self, start: int, speed: float, elapsed: Callable[[], int] = _elapsed) -> None:
        self._elapsed = elapsed
        self.speed = speed
        self._origin = (start, elapsed())
        self.held = False

    def now(self) -> int:
        start, since = self._origin
        return start + int((self._elapsed() - since) * self.speed)

    def catch_up(self, instant: int) -> None:
        if instant > self.now():
            self._origin = (instant, self._elapsed())

    def move_to(self, instant: int) -> None:
        now = self.now()
        if instant // SECOND < now // SECOND:
            raise GatewayError(
                f"The site's clock is already at {wall_time(now).isoformat()} and never runs "
                "backwards: give a later time."
            )
        self._origin = (max(instant, now), self._elapsed())
