"""Sends reports to TRACE, which detects no duplicate trade, and reads its answers."""

import asyncio
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from weakref import WeakValueDictionary

from gateway.core.inputs import Report
from gateway.engine.sequencer import NotStored
from gateway.store.workers import Unanswered
from gateway.web.portal.dealers import sending
from gateway.web.portal.firms.receipts import Receipt, find_receipts
from gateway.web.portal.request import PortalRequest

_LOCKS: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()


@asynccontextmanager
async def in_turn(firms: Iterable[str]) -> AsyncIterator[None]:
    """Hold this from the search for a trade until its report is stored.

    Otherwise two logins, such as a firm's and its bureau's, could each find none and enter it.
    """
    async with AsyncExitStack() as stack:
        for mpid in sorted(set(firms)):
            await stack.enter_async_context(_LOCKS.setdefault(mpid, asyncio.Lock()))
        yield


async def send(request: PortalRequest, reports: Sequence[Report]) -> list[Receipt]:
    """After `NotStored`, the same reports can safely be sent again."""
    await sending.send(request, reports)
    references = [one.form.reference for one in reports if one.form]
    try:
        found = await request.backend.workers.run(find_receipts, request.account.name, references)
    except Unanswered:
        found = [None]
    if None in found:
        raise NotStored("TRACE's answer could not be read")
    return [one for one in found if one]
