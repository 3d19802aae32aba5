"""A site's run mode: where its feed log comes from, and when it counts as active."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, contextmanager
from dataclasses import dataclass
from datetime import date, datetime
from pathlib import Path

import structlog

from gateway.base.clock import Clock, RealClock, SimulatedClock
from gateway.base.errors import GatewayError
from gateway.base.instants import instant_of
from gateway.base.metrics import Metrics
from gateway.base.site_status import SiteStatus
from gateway.core.inputs import MarkTime, Refused
from gateway.core.records import FileKind
from gateway.core.reference import Account
from gateway.core.state import Counter
from gateway.engine.process import SequencerProcess
from gateway.engine.sequencer import NotStored
from gateway.feed.server import FeedServer
from gateway.files.publisher import FilePublisher
from gateway.ops.resume import Resumption
from gateway.ops.status.report import ModeState
from gateway.queue.session import Forwarder, QueueEndpoint
from gateway.server.background import in_background
from gateway.site.folder import Site
from gateway.site.settings import Settings
from gateway.store.reader import StoreReader
from gateway.store.writer import Store

log = structlog.get_logger()

_WAIT_SECONDS = 0.1
_MARK_TIME_SECONDS = 5  # the most simulated time, in real seconds, that a crash can take back


@dataclass(frozen=True, slots=True)
class ModeContext:
    """What a run mode may use of the gateway."""

    site: Site
    settings: Settings
    metrics: Metrics
    site_status: SiteStatus
    sequencer: SequencerProcess
    files: FilePublisher
    queue: QueueEndpoint
    feed: FeedServer
    account_changed: Callable[[Account], None]
    end: Callable[[], None]  # stops the gateway


class RunMode(ABC):
    takes_reports = True  # if not, the site has no queue port
    forwarder: Forwarder | None = None  # with one, it has no feed and no portal

    def claim(self, site: Site, store: Store) -> None:
        """Refuse another mode's store. Nothing else is using it yet."""
        if self.takes_reports and store.counter(Counter.RELAY):
            raise GatewayError("This site is a relay: run `relay --upstream`, or use a new site.")
        if store.counter(Counter.FORWARDING) and not self.forwarder:
            raise GatewayError("This site forwards its reports: run `forward`, or use a new site.")

    @abstractmethod
    def make_clock(self, last: int) -> Clock:
        """`last` is the latest instant that the store has seen."""

    @abstractmethod
    def running(self, context: ModeContext) -> AbstractAsyncContextManager[None]:
        """Entered before the ports open, and left once they have closed and drained."""

    def open_reader(self, site: Site) -> StoreReader:
        return StoreReader(site.store_file)

    def state(self) -> ModeState | None:
        return None

    async def hand_over(self, successor: str | None) -> str:
        """Return the name of the site that has taken over."""
        raise GatewayError("This site is in no cluster: see cluster.servers.")

    async def find_file(self, own: FilePublisher, kind: FileKind, day: date) -> Path | int:
        return await own.find(kind, day)


@contextmanager
def starting() -> Iterator[None]:
    """Explain why the sequencer did not take a mode's first inputs."""
    try:
        yield
    except Refused as refusal:
        raise GatewayError(str(refusal)) from None
    except NotStored as error:
        raise GatewayError(f"Cannot start, because {error}: check its disk.") from None


@dataclass(frozen=True, slots=True)
class Simulation:
    start: datetime  # naive Eastern
    speed: float = 1


class StandAlone(RunMode):
    """One site that runs its own schedule and decides its own reports."""

    def __init__(self, simulation: Simulation | None = None) -> None:
        self._simulation = simulation

    def make_clock(self, last: int) -> RealClock | SimulatedClock:
        self._clock: RealClock | SimulatedClock
        if self._simulation is None:
            self._clock = RealClock(not_before=last)
        else:
            start = instant_of(self._simulation.start.date(), self._simulation.start.time())
            self._clock = SimulatedClock(max(start, last), self._simulation.speed)
        return self._clock

    @asynccontextmanager
    async def running(self, context: ModeContext) -> AsyncIterator[None]:
        if (await context.sequencer.checkpoint()).stream_position:
            raise GatewayError(
                f"{context.site.folder} is in a cluster, and alone it could publish other trades "
                "under the same numbers: set cluster.servers, or see `rtrs-gateway leave --help`."
            )
        if not context.settings.site.active:
            context.site_status.deactivate("the site is not active")
            yield
            return
        resumption = await asyncio.to_thread(Resumption, context.site, context.settings.policy())
        if resumption.choices:
            raise GatewayError(resumption.choices)
        jobs = []
        if why_not := resumption.why_wait(self._clock):
            context.site_status.deactivate(why_not)
            log.warning(why_not)
            jobs.append(self._start(context, resumption))
        else:
            await self._start(context, resumption)
        async with in_background(context.end, *jobs, self._keep_marking_time(context.sequencer)):
            yield

    async def _start(self, context: ModeContext, resumption: Resumption) -> None:
        while resumption.why_wait(self._clock):
            await asyncio.sleep(_WAIT_SECONDS)
        with starting():
            await resumption.go_on(context.sequencer, self._clock)
            await context.sequencer.start_schedule()
        context.site_status.activate()

    async def _keep_marking_time(self, sequencer: SequencerProcess) -> None:
        def mark() -> None:
            if sequencer.runs_schedule:
                sequencer.submit(MarkTime(), lambda _: None)

        try:
            while True:
                await asyncio.sleep(_MARK_TIME_SECONDS)
                # A site that is not ready is sent no reports, so must find out itself that it can
                # write again.
                if self._simulation or sequencer.storage_failed:
                    mark()
        finally:
            mark()
