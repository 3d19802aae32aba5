"""The feed port: makes a subscriber of each connection, and ends those that may not stay."""

import asyncio
import time

from gateway.core.reference import Account
from gateway.feed.fan_out import FanOut
from gateway.feed.log import FeedLog
from gateway.feed.subscriber import Subscriber
from gateway.net.context import PortContext
from gateway.net.listener import PreLoginSlot

_LOOK_SECONDS = 0.05


class FeedServer:
    def __init__(self, log: FeedLog, context: PortContext) -> None:
        self.log = log
        self.fan_out = FanOut(log, context)
        self.connections: set[Subscriber] = set()
        self._context = context
        context.site_status.watch(self._site_status_changed)

    def _site_status_changed(self) -> None:
        if not self._context.site_status.active:
            for subscriber in list(self.connections):
                subscriber.turn_away()

    def connect(self, slot: PreLoginSlot) -> Subscriber:
        return Subscriber(slot, self._context, self.connections, self.fan_out)

    def account_changed(self, account: Account) -> None:
        if account.disabled or not account.real_time:
            self.disconnect(account.name)

    def disconnect(self, user: str) -> None:
        for subscriber in [one for one in self.connections if one.user == user and not one.closed]:
            subscriber.abort()

    async def wait_until_delivered(self, quiet_seconds: float) -> None:
        """Return once nobody has lacked a line, or fetched one, for this long.

        A client of the web API is not seen between its polls, so it is given two more of them.
        """
        log, poll_seconds = self.log, self._context.settings.web.request_interval_seconds
        quiet_since, seen = time.monotonic(), 0
        while True:
            subscribers = (one for one in self.connections if one.user and not one.closed)
            served = log.snapshots_served + log.web_pages_served
            wanted = quiet_seconds + (2 * poll_seconds if log.web_pages_served else 0)
            if served != seen or any(one.in_snapshot or one.lag_lines for one in subscribers):
                quiet_since, seen = time.monotonic(), served
            elif time.monotonic() - quiet_since >= wanted:
                return
            await asyncio.sleep(_LOOK_SECONDS)

    def finish(self) -> None:
        """Close each connection once it has been sent all that is published."""
        for subscriber in list(self.connections):
            subscriber.finish()
