"""The cluster run mode: follow the stream, and lead when nobody else does."""

import asyncio
import socket
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress

import structlog
from prometheus_client import Histogram

from gateway.base.errors import GatewayError
from gateway.base.metrics import Metrics
from gateway.core.inputs import MarkTime
from gateway.engine.sequencer import NotStored
from gateway.ops.resume import Resumption
from gateway.ops.status.report import ClusterState
from gateway.server.background import in_background
from gateway.server.cluster.follower import Follower, StoreUnusable
from gateway.server.cluster.link import Link, Unreachable
from gateway.server.cluster.records import Record, split
from gateway.server.cluster.roster import Roster
from gateway.server.cluster.stream import Stored, Stream
from gateway.server.cluster.term import Term
from gateway.server.cluster.timekeeping import Timekeeping, WrongClock
from gateway.server.modes import ModeContext, Simulation, StandAlone
from gateway.store import batch_log
from gateway.store.writer import decode_batch

log = structlog.get_logger()

_POLL_SECONDS = 0.1
_RETRY_SECONDS = 0.25
_SETTLING_SECONDS = 3  # at start-up, for a fault to show before the ports open
_STUCK_SECONDS = 60  # in one batch: the disk has hung
_REMINDER_SECONDS = 10
_UNDECIDED = "the site waits for another to found the stream, or for `resume`"


class Member(StandAlone):
    """It keeps time as a lone site does, but runs its schedule only while it holds the lease."""

    def __init__(self, simulation: Simulation | None = None) -> None:
        super().__init__(simulation)
        self._holder: str | None = None  # of the lease
        self._term: Term | None = None
        self._follower: Follower | None = None
        self._own_terms: set[str] = set()  # those of ours that may be the stream's last
        self._stopping = False
        self._complained_at = -_REMINDER_SECONDS * 1.0
        self._has_trouble = False

    @asynccontextmanager
    async def running(self, context: ModeContext) -> AsyncIterator[None]:
        self._context = context
        self._settings = settings = context.settings.cluster
        folder = context.site.folder
        self._name = settings.name or f"{folder.resolve().name}@{socket.gethostname()}"
        self._settled = asyncio.Event()
        self._roster = Roster(self._name, settings.lease_seconds)
        self._timekeeping = Timekeeping(self._clock)
        self._add_metrics(context.metrics)
        self._link = Link(settings, folder, f"rtrs.{settings.stream}.standbys", self._roster.heard)
        self._stream = Stream(self._link, settings)
        self._resumption = await asyncio.to_thread(
            Resumption, context.site, context.settings.policy()
        )
        await context.sequencer.use_journal(self._append)
        async with AsyncExitStack() as stack:
            stack.push_async_callback(self._link.close)
            await self._link.check_servers()
            running = asyncio.create_task(self._run())
            running.add_done_callback(lambda _: context.end())
            running.add_done_callback(lambda _: self._settled.set())
            stack.push_async_callback(self._stop, running)
            marking = self._keep_marking_time(context.sequencer)
            await stack.enter_async_context(in_background(context.end, marking))
            with suppress(TimeoutError):
                await asyncio.wait_for(self._settled.wait(), _SETTLING_SECONDS)
            if running.done():
                running.result()
            yield

    def _add_metrics(self, metrics: Metrics) -> None:
        self._in_touch = metrics.gauge(
            "rtrs_cluster_in_touch", "1 while the site leads or follows the journal"
        )
        metrics.gauge(
            "rtrs_cluster_lag_records", "Records that the site has seen and not applied"
        ).set_function(lambda: self.state().lag_records)
        self._active_site = metrics.gauge(
            "rtrs_cluster_active_site", "The site that holds the lease", "name"
        )
        metrics.gauge(
            "rtrs_cluster_standbys", "Other sites that are ready to take over"
        ).set_function(lambda: len(self._roster.ready()))
        self._append_seconds = Histogram(
            "rtrs_cluster_append_seconds",
            "Time for a quorum to store a batch",
            registry=metrics.registry,
        )

    def state(self) -> ClusterState:
        return ClusterState(
            name=self._name,
            active_site=self._holder,
            standbys=self._roster.ready(),
            in_touch=not self._has_trouble,
            lag_records=self._follower.lag_records if self._follower else 0,
        )

    async def _stop(self, running: asyncio.Task[None]) -> None:
        self._stopping = True
        await self._step_down("the site is stopping")
        running.cancel()
        await asyncio.wait([running])
        if not running.cancelled():
            running.result()

    async def _run(self) -> None:
        while True:
            self._context.site_status.deactivate("the site is a standby")
            await self._lead(await self._follow())

    # As a standby

    async def _follow(self) -> Term:
        """Return once this site holds the lease."""
        sequencer = self._context.sequencer
        # This waits for a batch that the last term appended to be committed, or to fail.
        follower = self._follower = Follower(self._stream, sequencer, await sequencer.checkpoint())
        has_stream = False
        while True:
            try:
                has_stream = has_stream or await self._find_stream(follower)
                if has_stream and (term := await self._take_a_step(follower)):
                    return term
            except (Unreachable, StoreUnusable, NotStored, WrongClock) as trouble:
                self._complain(trouble)
                await asyncio.sleep(_RETRY_SECONDS)

    async def _find_stream(self, follower: Follower) -> bool:
        if await self._stream.find():
            return True
        if follower.checkpoint.stream_position:
            raise StoreUnusable("the stream that this site has followed does not exist")
        await self._stream.create()
        return False

    async def _take_a_step(self, follower: Follower) -> Term | None:
        self._timekeeping.about_to_read()
        is_level = await follower.catch_up()
        self._timekeeping.has_read(follower.checkpoint, follower.last)
        if not is_level:
            return None
        last = follower.last
        if follower.checkpoint.stream_position:  # the stream has told it all that it had missed
            self._resumption.forget()
        if last and last.record.term not in self._own_terms:
            self._note_holder(None if last.record.released else last.record.site)
        self._timekeeping.check()
        if self._may_lead() and not self._stopping:
            if last is None or follower.lease_has_run_out or self._is_ours_to_take(last.record):
                return await self._claim(last, follower.checkpoint.stamp)
            if self._roster.is_time_to_announce():
                await self._link.announce(self._name.encode())
        self._settled.set()
        await asyncio.sleep(_POLL_SECONDS)
        return None

    def _may_lead(self) -> bool:
        """A restored site founds a stream only as it would serve alone, but can wait to join."""
        choices = self._resumption.choices
        why_not = _UNDECIDED if choices else self._resumption.why_wait(self._clock)
        if why_not is None:
            self._all_is_well()
            return self._context.settings.site.active
        if self._context.site_status.why_not != why_not:
            self._context.site_status.deactivate(why_not)
            self._has_trouble = True
            log.warning(why_not, cure=choices and f"Start another site, or stop this. {choices}")
        return False

    def _note_holder(self, name: str | None) -> None:
        if name != self._holder:
            self._holder = name
            self._active_site.clear()
            if name:
                self._active_site.labels(name).set(1)
            if name and self._follower:
                self._roster.forget(name)
                log.info("following", site=self._name, active_site=name)

    async def _claim(self, last: Stored | None, stamp: int) -> Term | None:
        lease_seconds = self._settings.lease_seconds
        term = Term(self._stream, self._clock, self._name, lease_seconds, self._ended)
        self._own_terms &= {last.record.term} if last else set()
        self._own_terms.add(term.name)  # the claim may be stored though its answer is lost
        return term if await term.claim(last.sequence if last else 0, stamp) else None

    def _is_ours_to_take(self, last: Record) -> bool:
        """Tell whether a lease that has not run out need not be waited for."""
        if last.term in self._own_terms:
            return not last.released  # if we stepped down, the others go first
        return last.released and last.successor in (None, self._name)

    def _complain(self, trouble: Exception) -> None:
        if isinstance(trouble, Unreachable):
            state, cure = "cannot reach the journal", "check the NATS servers"
        elif isinstance(trouble, StoreUnusable):
            state = "does not match the journal"
            cure = "if this lasts, restore a backup, or `leave` if the stream has been lost"
        elif isinstance(trouble, WrongClock):
            state, cure = "doubts its clock", "correct the hosts' clocks, and restart this site"
        else:
            state, cure = "cannot write its store", "check its disk"
        self._context.site_status.deactivate(f"the site is a standby that {state}")
        self._in_touch.set(0)
        self._has_trouble = True
        if not isinstance(trouble, Unreachable):
            self._settled.set()
        if time.monotonic() - self._complained_at > _REMINDER_SECONDS:
            self._complained_at = time.monotonic()
            log.warning(f"this standby {state}", cause=str(trouble), cure=cure)

    def _all_is_well(self) -> None:
        self._in_touch.set(1)
        if self._has_trouble:
            self._has_trouble = False
            self._context.site_status.deactivate("the site is a standby")
            log.info("this standby is level with the journal")

    # As the active site

    async def _lead(self, term: Term) -> None:
        """Return once the term has ended."""
        sequencer = self._context.sequencer
        self._term, self._follower = term, None
        self._note_holder(self._name)
        keeping = asyncio.create_task(term.keep())
        try:
            try:
                await self._resumption.go_on(sequencer, self._clock)
                await sequencer.start_schedule()
            except NotStored:  # holding on to the lease would leave no site serving
                await term.release("its store cannot be written")
            else:
                if not term.why_ended and not self._stopping:
                    self._context.site_status.activate()
            self._settled.set()
            while not term.why_ended:
                if keeping.done():
                    keeping.result()
                if sequencer.storage_failed or sequencer.busy_seconds > _STUCK_SECONDS:
                    await term.release("its store cannot be written")
                elif self._clock.held and self._roster.ready():
                    await self._step_down("the host's clock jumped")
                await asyncio.sleep(_POLL_SECONDS)
        finally:
            keeping.cancel()
            sequencer.runs_schedule = False

    def _ended(self, why: str) -> None:
        self._context.sequencer.runs_schedule = False
        self._note_holder(None)
        self._context.site_status.deactivate(why)

    async def _append(self, record: batch_log.Record) -> int:
        """The sequencer waits for this, and so for the quorum."""
        term = self._term
        if term is None or term.why_ended:
            raise NotStored(f"this site is a standby: use {self._holder or 'the active site'}")
        with self._append_seconds.time():
            return await term.append(decode_batch(record.batch), split(record.batch))

    async def _step_down(self, why: str, successor: str | None = None) -> None:
        """Turn clients away, finish the reports in hand, and then give up the lease."""
        term = self._term
        if term and not term.why_ended:
            self._context.site_status.deactivate(why)
            with suppress(NotStored):
                await self._context.sequencer.execute(MarkTime())
            await term.release(why, successor)

    async def hand_over(self, successor: str | None) -> str:
        if not self._context.site_status.active:
            holder = self._holder or "the active site"
            raise GatewayError(f"This site is not active: run `handover` on {holder}.")
        ready = self._roster.ready()
        if not ready:
            raise GatewayError("No standby is ready: start one, and let it catch up.")
        if successor and successor not in ready:
            raise GatewayError(f"{successor} is not a ready standby: name {' or '.join(ready)}.")
        term = self._term
        await self._step_down("the site is handing over", successor)
        give_up_at = time.monotonic() + 2 * self._settings.lease_seconds
        while self._term is term and time.monotonic() < give_up_at:
            last = self._follower.last if self._follower else None
            if term and last and last.record.term != term.name:
                return last.record.site
            await asyncio.sleep(_POLL_SECONDS)
        raise GatewayError("No standby took over: see its log, and check which site is active now.")
