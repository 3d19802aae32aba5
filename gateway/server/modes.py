"""A site's duty: where its feed log comes from, and when it counts as active."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Protocol

import structlog

from gateway.base.clock import Clock, RealClock, SimulatedClock
from gateway.base.errors import GatewayError
from gateway.base.instants import instant_of
from gateway.core.inputs import MarkTime, Refused
from gateway.engine.sequencer import NotStored
from gateway.engine.thread import SequencerThread
from gateway.ops.resume import Resumption
from gateway.server.background import in_background

if TYPE_CHECKING:
    from gateway.server.service import Gateway

log = structlog.get_logger()

_WAIT_SECONDS = 0.1
_MARK_TIME_SECONDS = 5  # the most simulated time, in real seconds, that a crash can take back


class RunMode(Protocol):
    takes_reports: bool  # if not, the site has no queue port

    def make_clock(self, last: int) -> Clock:
        """`last` is the latest instant that the store has seen."""

    def running(self, gateway: "Gateway") -> AbstractAsyncContextManager[None]:
        """Entered before the ports open, and left once they have closed and drained."""


@dataclass(frozen=True, slots=True)
class Simulation:
    start: datetime  # naive Eastern
    speed: float = 1


class StandAlone:
    """One site that runs its own schedule and decides its own reports."""

    takes_reports = True

    def __init__(self, simulation: Simulation | None = None) -> None:
        self._simulation = simulation

    def make_clock(self, last: int) -> RealClock | SimulatedClock:
        if self._simulation is None:
            return RealClock(not_before=last)
        start = instant_of(self._simulation.start.date(), self._simulation.start.time())
        return SimulatedClock(max(start, last), self._simulation.speed)

    @asynccontextmanager
    async def running(self, gateway: "Gateway") -> AsyncIterator[None]:
        if (await gateway.sequencer.place()).stream_position:
            raise GatewayError(
                f"{gateway.site.folder} is in a cluster, and alone it could publish other trades "
                "under the same numbers: set cluster.servers, or see `rtrs-gateway leave --help`."
            )
        if not gateway.settings.site.active:
            gateway.site_status.deactivate("the site is not active")
            yield
            return
        resumption = await asyncio.to_thread(Resumption, gateway.site, gateway.settings.policy())
        if resumption.choices:
            raise GatewayError(resumption.choices)
        async with AsyncExitStack() as stack:
            if why_not := resumption.why_wait(gateway.clock):
                gateway.site_status.deactivate(why_not)
                log.warning(why_not)
                await stack.enter_async_context(
                    in_background(gateway, self._start_later(gateway, resumption))
                )
            else:
                await self._start(gateway, resumption)
            await stack.enter_async_context(self.marking_time(gateway.sequencer))
            yield

    async def _start(self, gateway: "Gateway", resumption: Resumption) -> None:
        try:
            await resumption.go_on(gateway.sequencer, gateway.clock)
            await gateway.sequencer.start_schedule()
        except Refused as refusal:
            raise GatewayError(str(refusal)) from None
        except NotStored as error:
            raise GatewayError(f"Cannot start, because {error}: check its disk.") from None
        gateway.site_status.activate()

    async def _start_later(self, gateway: "Gateway", resumption: Resumption) -> None:
        while resumption.why_wait(gateway.clock):
            await asyncio.sleep(_WAIT_SECONDS)
        await self._start(gateway, resumption)

    @asynccontextmanager
    async def marking_time(self, sequencer: SequencerThread) -> AsyncIterator[None]:
        def mark() -> None:
            if sequencer.runs_schedule:
                sequencer.submit(MarkTime(), lambda _: None)

        async def keep_marking() -> None:
            while True:
                await asyncio.sleep(_MARK_TIME_SECONDS)
                # A site that is not ready is sent no reports, so must find out itself that it can
                # write again.
                if self._simulation or sequencer.storage_failed:
                    mark()

        marking = asyncio.create_task(keep_marking())
        try:
            yield
        finally:
            marking.cancel()
            mark()
