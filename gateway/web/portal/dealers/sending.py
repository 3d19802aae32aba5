"""Hands reports from the portal to the sequencer, as the queue endpoint does."""

import asyncio
from collections.abc import Sequence
from typing import Any

from gateway.core.inputs import Report
from gateway.engine.sequencer import NotStored, Source
from gateway.web.portal.request import PortalRequest


async def send(request: PortalRequest, reports: Sequence[Report]) -> None:
    """Return once all are on disk, in order. After `NotStored`, they can safely be sent again."""
    if request.is_restored:
        raise NotStored("your login had ended")
    name = request.account.name
    sequencer, loop = request.backend.sequencer, asyncio.get_running_loop()
    if not sequencer.has_room:
        room = asyncio.Event()
        sequencer.when_room(room.set)
        await room.wait()
    if not request.is_live:
        raise NotStored("the site is no longer active, or your session has ended")
    if (
        request.backend.reply_queues.of(name).depth
        >= request.context.settings.limits.replies_waiting
    ):
        request.context.metrics.refuse("replies_waiting", user=name)
        raise NotStored("your reply queue is full, and its replies must be taken first")
    source = Source()
    outcomes: list[asyncio.Future[Exception | None]] = [loop.create_future() for _ in reports]
    for report, outcome in zip(reports, outcomes, strict=True):
        sequencer.submit(report, outcome.set_result, source)
    either: list[asyncio.Future[Any]] = [outcomes[-1], sequencer.finished]
    await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
    for outcome in outcomes:
        if error := outcome.result() if outcome.done() else NotStored("the gateway is stopping"):
            raise error
