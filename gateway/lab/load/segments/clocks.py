"""How far this machine's clock is from the site's, or from true time, and how well that is known.

The site read its clock between our question and its answer. So, as in NTP, the middle of the
quickest round trip is wrong by at most half of it, however unequal the two directions are.
"""

import ctypes
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

from gateway.lab.load.plan import TICKS_A_SECOND

MICROSECONDS_A_TICK = 1_000_000 // TICKS_A_SECOND
_ROUND_TRIPS = 32
_MEASURING_MICROSECONDS = 250_000  # a far site gets fewer round trips
_TIME_ERROR = 5  # adjtimex(2): the clock is not synchronised


class Reading(NamedTuple):
    """In microseconds."""

    epoch: int  # the reference's time when the monotonic clock read 0
    ahead: int  # this machine's time of day, less the reference's
    error: int | None  # at most, or None if nothing is known

    def ticks_at(self, instant: int) -> int:
        return (instant - self.epoch) // MICROSECONDS_A_TICK

    def instant_at(self, ticks: int) -> int:
        return self.epoch + ticks * MICROSECONDS_A_TICK

    def error_until(self, later: "Reading") -> int | None:
        """How wrong this reading can have become, by drift or because a clock was set."""
        if self.error is None or later.error is None:
            return None
        return max(self.error, later.error + abs(later.epoch - self.epoch))


def monotonic_microseconds() -> int:
    return time.monotonic_ns() // 1000


def _own_epoch() -> int:
    return time.time_ns() // 1000 - monotonic_microseconds()


def measure(ask: Callable[[], int], now: Callable[[], int] = monotonic_microseconds) -> Reading:
    """`ask` fetches the reference's time."""
    trips, began = [], now()
    for _ in range(_ROUND_TRIPS):
        asked, instant, answered = now(), ask(), now()
        trips.append((answered - asked, instant - (asked + answered) // 2))
        if answered - began > _MEASURING_MICROSECONDS:
            break
    trip, epoch = min(trips)
    return Reading(epoch, _own_epoch() - epoch, trip // 2 + 1)


class _Timex(ctypes.Structure):
    _fields_ = (
        ("modes", ctypes.c_uint),  # 0 only reads
        ("offset", ctypes.c_long),
        ("freq", ctypes.c_long),
        ("maxerror", ctypes.c_long),
        ("rest", ctypes.c_long * 64),
    )


def ask_the_kernel() -> Reading:
    """The bound that chrony or ntpd gave Linux. Another's feed tells only whole seconds."""
    error, timex = None, _Timex()
    if (
        sys.platform == "linux"
        and 0 <= ctypes.CDLL(None).adjtimex(ctypes.byref(timex)) < _TIME_ERROR
    ):
        error = timex.maxerror
    return Reading(_own_epoch(), 0, error)
