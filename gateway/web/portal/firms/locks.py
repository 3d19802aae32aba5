"""Lets one login at a time report for a firm, since TRACE detects no duplicate trade."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from weakref import WeakValueDictionary

from gateway.store.queries.trace_trades import viewer_of
from gateway.web.portal.request import PortalRequest

_LOCKS: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()


@asynccontextmanager
async def in_turn(request: PortalRequest) -> AsyncIterator[None]:
    """Hold this from the search for a trade until its report is stored.

    Otherwise two logins, such as a firm's and its bureau's, could each find none and enter it.
    """
    viewer = await request.backend.workers.run(viewer_of, request.account)
    async with AsyncExitStack() as stack:
        for mpid in sorted(set(viewer.firms)):
            await stack.enter_async_context(_LOCKS.setdefault(mpid, asyncio.Lock()))
        yield
