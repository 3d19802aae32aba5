"""The TLS feed: who is subscribed, and whose turn it is to be written to."""

import asyncio
from collections import Counter, OrderedDict
from datetime import time

from gateway.access.allowance import Allowance
from gateway.access.listener import Ticket
from gateway.access.logins import Logins
from gateway.clock import Clock
from gateway.core.instants import wall_time
from gateway.core.reference import Account
from gateway.metrics import Metrics
from gateway.outbound.feed_log import FeedLog
from gateway.outbound.subscriber import Subscriber
from gateway.site.settings import Settings
from gateway.standing import Standing

# A TLS buffer keeps its largest size, so slices shrink as subscribers grow in number.
_SLICE_BUDGET_BYTES = 16 * 1024 * 1024
_SMALLEST_SLICE_BYTES = 16 * 1024
_LARGEST_SLICE_BYTES = 128 * 1024

_ROUND_SECONDS = 0.01  # then the loop attends to other sockets
_LOGINS_IN_A_ROW = 2


class FeedServer:
    def __init__(
        self,
        log: FeedLog,
        logins: Logins,
        standing: Standing,
        clock: Clock,
        settings: Settings,
        metrics: Metrics,
    ) -> None:
        self.log = log
        self.logins = logins
        self.standing = standing
        self.settings = settings
        self.metrics = metrics
        self.connections: set[Subscriber] = set()
        self.slice_bytes = _LARGEST_SLICE_BYTES
        self._clock = clock
        self._loop = asyncio.get_running_loop()
        self._subscribers: dict[Subscriber, str] = {}
        self._per_user: Counter[str] = Counter()
        self._login_rate = Allowance(_LOGINS_IN_A_ROW, settings.feed.login_interval_seconds)
        self._turns: OrderedDict[Subscriber, None] = OrderedDict()
        self._round_is_scheduled = False
        standing.watch(self._standing_changed)

    def _standing_changed(self) -> None:
        if not self.standing.active:
            for subscriber in list(self.connections):
                subscriber.turn_away()

    def connect(self, ticket: Ticket) -> Subscriber:
        return Subscriber(self, ticket)

    def time_of_day(self) -> time:
        return wall_time(self._clock.now()).time()

    def join(self, subscriber: Subscriber, user: str) -> str | None:
        """Add a subscriber whose password is right. Return the limit that forbids it, if any."""
        if self._per_user[user] >= self.settings.feed.connections_per_user:
            return "connections_per_user"
        if not self._login_rate.take((user, subscriber.address)):
            return "login_frequency"
        self._subscribers[subscriber] = user
        self._per_user[user] += 1
        self._count_changed()
        return None

    def leave(self, subscriber: Subscriber) -> None:
        if user := self._subscribers.pop(subscriber, None):
            self._per_user[user] -= 1
            self._count_changed()

    def _count_changed(self) -> None:
        self.metrics.subscribers.set(len(self._subscribers))
        share = _SLICE_BUDGET_BYTES // max(len(self._subscribers), 1)
        self.slice_bytes = min(max(share, _SMALLEST_SLICE_BYTES), _LARGEST_SLICE_BYTES)

    def account_changed(self, account: Account) -> None:
        if account.disabled or not account.real_time:
            self.disconnect(account.name)

    def disconnect(self, user: str) -> None:
        for subscriber in [one for one, name in self._subscribers.items() if name == user]:
            subscriber.abort()

    def lines_added(self) -> None:
        for subscriber in self._subscribers:
            self.give_turn(subscriber)

    def give_turn(self, subscriber: Subscriber) -> None:
        self._turns[subscriber] = None
        if not self._round_is_scheduled:
            self._round_is_scheduled = True
            self._loop.call_soon(self._round)

    def _round(self) -> None:
        """Write one slice each. One that has more to take asks for another turn."""
        deadline = self._loop.time() + _ROUND_SECONDS
        try:
            for _ in range(len(self._turns)):
                self._turns.popitem(last=False)[0].take_turn()
                if self._loop.time() > deadline:
                    break
        finally:
            self._round_is_scheduled = bool(self._turns)
            if self._turns:
                self._loop.call_soon(self._round)

    def finish(self) -> None:
        """Close each connection once it has been sent all that is published."""
        for subscriber in list(self.connections):
            subscriber.finish()
