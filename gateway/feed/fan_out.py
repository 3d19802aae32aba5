"""Who is subscribed to the feed, and who is written to next.

Two things could take all of the event loop's time: a write to every subscriber for each line, and
snapshots, which a client may ask for without end. Each is held to a share while lines are being
published.
"""

import asyncio
from collections import Counter, OrderedDict
from collections.abc import Callable
from time import thread_time
from typing import Protocol

from gateway.feed.log import FeedLog
from gateway.net.context import PortContext
from gateway.net.rate_limit import RateLimit

# A stalled subscriber holds the rest of one slice, so slices shrink as subscribers grow in number.
_SLICE_BUDGET_BYTES = 16 * 1024 * 1024
_SMALLEST_SLICE_BYTES = 8 * 1024
_LARGEST_SLICE_BYTES = 128 * 1024

# Then the loop attends to other sockets. It is processor time: by the clock, a busy machine would
# shorten these rounds but not the handshakes between them, which would starve the feed.
_ROUND_SECONDS = 0.01
_WRITES_A_READING = 16  # between readings of that time, each of which is a system call
_LOGINS_IN_A_ROW = 2

# A write costs much the same for one line as for twenty. So lines that closely follow others wait,
# and go out together. A line that follows a quiet spell never waits.
_GATHER_SECONDS_A_SUBSCRIBER = 0.00005
_LONGEST_GATHER_SECONDS = 0.25
_SHORTEST_TIMER_SECONDS = 0.001

_SNAPSHOT_ROUND_SECONDS = 0.002  # of processor time
_PAGE_SECONDS = 0.002  # about what it takes to fetch a page that is not cached
_SNAPSHOT_SHARE = 0.1
_BUSY_SECONDS = 0.1  # for this long after a line, more are expected


class Recipient(Protocol):
    address: str
    waiting_for_disk: bool

    @property
    def in_snapshot(self) -> bool: ...

    def write_next(self) -> None: ...


class FanOut:
    def __init__(self, log: FeedLog, context: PortContext) -> None:
        self.log = log
        self._settings = settings = context.settings
        self._metrics = context.metrics
        self.slice_bytes = _LARGEST_SLICE_BYTES
        self._loop = asyncio.get_running_loop()
        self.subscribers: dict[Recipient, str] = {}
        # The address and loop time of each user's last stall, until it logs in again.
        self.cut_off: dict[str, tuple[str, float]] = {}
        self._per_user: Counter[str] = Counter()
        self._login_rate = RateLimit(_LOGINS_IN_A_ROW, settings.feed.login_interval_seconds)
        self._due: OrderedDict[Recipient, None] = OrderedDict()
        self._round_is_scheduled = False
        self._snapshots_due: OrderedDict[Recipient, None] = OrderedDict()
        self._snapshot_round_is_scheduled = False
        self._snapshots_rest_until = self._busy_until = self._gather_until = 0.0
        self._is_gathering = False

    def join(self, subscriber: Recipient, user: str) -> str | None:
        """Add a subscriber whose password is right. Return the limit that forbids it, if any."""
        if self._per_user[user] >= self._settings.feed.connections_per_user:
            return "connections_per_user"
        if not self._login_rate.take((user, subscriber.address)):
            return "login_frequency"
        self.subscribers[subscriber] = user
        self.cut_off.pop(user, None)
        self._per_user[user] += 1
        self._count_changed()
        return None

    def leave(self, subscriber: Recipient) -> None:
        if user := self.subscribers.pop(subscriber, None):
            self._per_user[user] -= 1
            self._count_changed()

    def _count_changed(self) -> None:
        self._metrics.subscribers.set(len(self.subscribers))
        share = _SLICE_BUDGET_BYTES // max(len(self.subscribers), 1)
        self.slice_bytes = min(max(share, _SMALLEST_SLICE_BYTES), _LARGEST_SLICE_BYTES)

    def lines_added(self) -> None:
        self._busy_until = self._loop.time() + _BUSY_SECONDS
        if not self._is_gathering:
            self._is_gathering = True
            self._call_at(self._gather_until, self._offer_lines)

    def _offer_lines(self) -> None:
        seconds = len(self.subscribers) * _GATHER_SECONDS_A_SUBSCRIBER
        self._gather_until = self._loop.time() + min(seconds, _LONGEST_GATHER_SECONDS)
        self._is_gathering = False
        for subscriber in self.subscribers:
            self.schedule(subscriber)

    def _call_at(self, when: float, callback: Callable[[], None]) -> None:
        if (seconds := when - self._loop.time()) < _SHORTEST_TIMER_SECONDS:
            self._loop.call_soon(callback)
        else:
            self._loop.call_later(seconds, callback)

    def schedule(self, subscriber: Recipient) -> None:
        if subscriber.in_snapshot:
            self._snapshots_due[subscriber] = None
            if not self._snapshot_round_is_scheduled:
                self._snapshot_round_is_scheduled = True
                self._call_at(self._snapshots_rest_until, self._snapshot_round)
            return
        self._due[subscriber] = None
        if not self._round_is_scheduled:
            self._round_is_scheduled = True
            self._loop.call_soon(self._round)

    def _round(self) -> None:
        """Write one slice each. One that has more to take is scheduled again."""
        deadline = thread_time() + _ROUND_SECONDS
        try:
            for writes in range(1, len(self._due) + 1):
                self._due.popitem(last=False)[0].write_next()
                if writes % _WRITES_A_READING == 0 and thread_time() > deadline:
                    break
        finally:
            self._round_is_scheduled = bool(self._due)
            if self._due:
                self._loop.call_soon(self._round)

    def _snapshot_round(self) -> None:
        """Write snapshots' slices for a moment. On a busy feed, then rest in proportion."""
        began, spent, pages = thread_time(), 0.0, 0
        try:
            while self._snapshots_due and spent < _SNAPSHOT_ROUND_SECONDS:
                subscriber, _ = self._snapshots_due.popitem(last=False)
                was_waiting = subscriber.waiting_for_disk
                subscriber.write_next()
                pages += subscriber.waiting_for_disk and not was_waiting
                spent = thread_time() - began + pages * _PAGE_SECONDS
        finally:
            self._rest_snapshots(spent)
            self._snapshot_round_is_scheduled = bool(self._snapshots_due)
            if self._snapshots_due:
                self._call_at(self._snapshots_rest_until, self._snapshot_round)

    def _rest_snapshots(self, spent: float) -> None:
        if (now := self._loop.time()) < self._busy_until:
            rest = spent * (1 / _SNAPSHOT_SHARE - 1)
            self._snapshots_rest_until = max(self._snapshots_rest_until, now) + rest
