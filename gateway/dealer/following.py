"""Follows an account's replies, and shares its reply queue with `submit`.

The newest subscriber takes the queue over, so two that reconnect would cut each other off for ever.
With one spool they need not: while a `submit` runs, it has the queue, and we read what it keeps.
"""

import asyncio
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from datetime import date
from time import monotonic

from gateway.base.errors import GatewayError
from gateway.base.mqtt_client import LinkLost
from gateway.dealer.links import TICK_SECONDS, AnyLogin, Event, Link, Reply, connect
from gateway.dealer.retries import Retries, Warn, log
from gateway.dealer.spool import Spool
from gateway.dealer.spool_choice import spool_for
from gateway.dealer.spool_file import SharedSpool
from gateway.reporting.files import StrPath
from gateway.reporting.trace.image import Image

IDLE_SECONDS = 1

_LONGEST_COLLECTION_SECONDS = 60
_REPLIES_AT_ONCE = 500
_LOCK_TRIES = 3  # a command that opens the spool holds our lock for an instant


def take_replies(spool: Spool, link: Link, events: Sequence[Event]) -> None:
    """Put replies on disk, and only then let the gateway forget them."""
    if deliveries := [event for event in events if isinstance(event, Reply)]:
        spool.keep(delivery.payload for delivery in deliveries)
        for delivery in deliveries:
            link.acknowledge(delivery)


async def follow_replies(
    login: AnyLogin,
    *,
    spool: StrPath | None = None,
    idle_seconds: float | None = None,
    warn: Warn = log.warning,
) -> AsyncGenerator[bytes, None]:
    """Yield the replies that `submit` kept, then each new one, until none comes for a while.

    A reply counts as seen when the next is asked for, so after a crash the last may come again.
    """
    async with spool_for(login, spool, warn) as (kept, folder):
        for _ in range(_LOCK_TRIES):
            if kept.follower.take():
                break
            await asyncio.sleep(TICK_SECONDS)
        else:
            raise GatewayError(
                f"Another rtrs-dealer follows the replies of {folder}: use that one."
            )
        pruned_on = None
        async with aclosing(_wakeups(kept, login, idle_seconds, warn)) as wakeups:
            async for sending in wakeups:
                while replies := kept.unshown(_REPLIES_AT_ONCE, leave_untold=sending):
                    for reply_id, payload in replies:
                        yield payload
                        kept.mark_shown(reply_id, date.today())
                if pruned_on != date.today():
                    kept.prune_replies(pruned_on := date.today())


async def collect_image(
    login: AnyLogin,
    *,
    spool: StrPath | None = None,
    since: date = date.min,
    idle_seconds: float = IDLE_SECONDS,
    warn: Warn = log.warning,
) -> Image:
    """Take a firm's waiting replies into its spool, and return the image of all that it has kept.

    They still count as unseen. `since` leaves out trades with no reply from that day on.
    """
    async with spool_for(login, spool, warn) as (kept, _folder):
        if kept.follower.take():  # or else `replies` is running, and keeps the spool up to date
            give_up_at = monotonic() + idle_seconds + _LONGEST_COLLECTION_SECONDS
            async with aclosing(_wakeups(kept, login, idle_seconds, warn)) as wakeups:
                async for _ in wakeups:
                    if monotonic() >= give_up_at:
                        warn("Replies are still coming, so the image may be behind.")
                        break
        return Image(kept.notifications.since(since))


async def _wakeups(
    spool: SharedSpool, login: AnyLogin, idle_seconds: float | None, warn: Warn
) -> AsyncGenerator[bool, None]:
    """Yield whenever the spool may have new replies, saying whether a `submit` is running."""
    is_sending = spool.sender.is_held_elsewhere
    retries, heard_at = Retries(login, warn), monotonic()

    def is_idle() -> bool:
        return idle_seconds is not None and monotonic() - heard_at >= idle_seconds

    while True:
        while is_sending():
            yield True
            await asyncio.sleep(TICK_SECONDS)
            heard_at = monotonic()
        yield is_sending()
        try:
            async with connect(login) as link:
                retries.connected()
                heard_at = monotonic()
                while not is_sending():
                    events = await link.events(TICK_SECONDS)
                    take_replies(spool, link, events)
                    yield is_sending()
                    if events:
                        heard_at = monotonic()
                    elif is_idle():
                        return
        except LinkLost as lost:
            if is_sending():
                retries = Retries(login, warn)
                continue
            if is_idle():
                raise GatewayError(
                    f"No link to {login} ({lost}): check that its gateway is running."
                ) from None
            pause = retries.lost(lost)
            if retries.has_other_subscriber:
                raise GatewayError(retries.takeover_message) from None
            await asyncio.sleep(pause)
