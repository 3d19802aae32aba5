"""The run mode of `rtrs-gateway forward`."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from datetime import datetime
from time import monotonic
from typing import Literal

import structlog

from gateway.base.clock import Clock, RealClock
from gateway.base.errors import GatewayError
from gateway.core.inputs import Report
from gateway.core.reference import Account
from gateway.core.state import Counter
from gateway.dealer.links import Broker
from gateway.engine.sequencer import Source
from gateway.ops import spools
from gateway.ops.status.report import ForwardState
from gateway.queue.session import ROLES
from gateway.server.background import in_background
from gateway.server.forward.account import ForwardedAccount, open_account
from gateway.server.forward.advice import Adviser
from gateway.server.forward.routing import ReplyRouter
from gateway.server.forward.upstream import Passwords, Upstream
from gateway.server.modes import ModeContext, RunMode
from gateway.site.folder import Site
from gateway.store.writer import Store

log = structlog.get_logger()

AfterRestore = Literal["send", "skip"]

_SHARE_FOR_STATUS = 0.25  # of the event loop's time, at most


class Forwarding(RunMode):
    def __init__(
        self, upstream: Upstream, passwords: Passwords, after_restore: AfterRestore | None = None
    ) -> None:
        self.forwarder = self
        self._upstream = upstream
        self._passwords = passwords
        self._after_restore = after_restore
        self._accounts: dict[str, ForwardedAccount] = {}
        self._opening = asyncio.Lock()
        self._opened = AsyncExitStack()
        self._adviser = Adviser()
        self._router: ReplyRouter | None = None
        self._state: ForwardState | None = None
        self._state_until = 0.0

    def make_clock(self, last: int) -> Clock:
        return RealClock(not_before=0)

    def claim(self, site: Site, store: Store) -> None:
        super().claim(site, store)
        if store.clock_is_simulated() is not None or store.counter(Counter.STREAM_POSITION):
            raise GatewayError(
                "This site has served as a gateway: make a new one to forward from with `init`."
            )
        if store.counter(Counter.CUT_AT):
            self._go_on_after_restore(site)
        elif self._after_restore:  # left in a unit's file, it would answer for the next restore
            raise GatewayError(f"{site.folder} has not been restored: leave out --after-restore.")
        store.mark({Counter.FORWARDING: 1, Counter.CUT_AT: 0})

    def _go_on_after_restore(self, site: Site) -> None:
        if not (choices := spools.choices_after_restore(site)):
            return
        if self._after_restore is None:
            raise GatewayError(choices)
        log.warning("going on after a restore", unfinished_reports=self._after_restore)
        spools.go_on_after_restore(site, sends=self._after_restore == "send")

    @asynccontextmanager
    async def running(self, context: ModeContext) -> AsyncIterator[None]:
        self._context = context
        if not context.settings.site.active:
            context.site_status.deactivate("the site is not active")
            yield
            return
        self._reports = context.metrics.counter(
            "rtrs_forward_reports", "Reports acknowledged, with their resends", "account"
        )
        async with self._opened:
            await self._open_all()
            if not self._accounts:
                log.warning("No account can report yet: add one with `rtrs-gateway user add`.")
            jobs = [self._adviser.run()]
            if isinstance(broker := self._upstream.address, Broker):
                self._router = ReplyRouter(broker, context.site, self._open_all)
                jobs.append(self._router.run())
            async with in_background(context.end, *jobs):
                context.site_status.activate()
                yield

    async def _open_all(self) -> dict[str, ForwardedAccount]:
        """A disabled account too: what it has been told is on disk must still go."""
        async with self._opening:
            for one in self._context.queue.port.logins.accounts():
                if one.role in ROLES and one.name not in self._accounts:
                    opening = open_account(one, self._upstream, self._passwords, self._context)
                    self._accounts[one.name] = await self._opened.enter_async_context(opening)
                    self._reports.labels(one.name)
        return self._accounts

    def state(self) -> ForwardState:
        """Anyone may ask /readyz, and counting a long backlog must not hold reports up."""
        if self._state is None or monotonic() >= self._state_until:
            started = monotonic()
            self._state = self._read_state()
            self._state_until = started + (monotonic() - started) / _SHARE_FOR_STATUS
        return self._state

    def _read_state(self) -> ForwardState:
        if not self._context.settings.site.active:
            return spools.stopped_state(self._context.site)
        return ForwardState(
            upstream=str(self._upstream),
            through_broker=isinstance(self._upstream.address, Broker),
            accounts=[self._accounts[name].state() for name in sorted(self._accounts)],
            reply_fault=self._router.fault if self._router else None,
            unrouted=len(spools.unrouted_replies(self._context.site)),
            advised=self._adviser.advised,
            unchecked=self._adviser.unchecked,
            advice=list(self._adviser.latest),
        )

    # What the queue endpoint asks of it

    async def logged_in(self, account: Account, password: bytes) -> None:
        await (await self._open_all())[account.name].logged_in(password)

    def submit(
        self, report: Report, done: Callable[[Exception | None], None], source: Source
    ) -> None:
        account = self._accounts[report.account]

        def stored(error: Exception | None) -> None:
            if error is None:
                self._reports.labels(report.account).inc()
                self._adviser.add(report, account.is_firm, account.upstream_time)
            done(error)

        account.submit(report, stored, source)

    def upstream_time(self, account: str) -> datetime:
        return self._accounts[account].upstream_time()
