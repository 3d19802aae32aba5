"""What both kinds of relay do alike: start, and work in the background."""

import asyncio
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, Any

from gateway.base.errors import GatewayError
from gateway.core.inputs import Refused, StartRelay
from gateway.engine.sequencer import NotStored

if TYPE_CHECKING:
    from gateway.server.service import Gateway


async def start_relay(gateway: "Gateway") -> None:
    gateway.files.builds_ahead = False
    try:
        await gateway.sequencer.execute(StartRelay())
    except Refused as refusal:
        raise GatewayError(str(refusal)) from None
    except NotStored as error:
        raise GatewayError(f"Cannot start, because {error}: check its disk.") from None


@asynccontextmanager
async def in_background(
    gateway: "Gateway", *jobs: Coroutine[Any, Any, None]
) -> AsyncIterator[None]:
    """Run the jobs during the block. One that fails ends the gateway, and is raised afterwards."""
    failures: list[BaseException] = []

    def ended(task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (failure := task.exception()):
            failures.append(failure)
            gateway.end()

    tasks = [asyncio.create_task(job) for job in jobs]
    for task in tasks:
        task.add_done_callback(ended)
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
    if failures:
        raise failures[0]
