"""Carries out the recovery machine's plans, over the socket and the web API.

There is no background task. The source is read only when the caller wants another event, so a
slow caller holds the server back through TCP, errors are raised plainly in the caller's own
task, and there is nothing to cancel on the way out.
"""

from collections.abc import Callable
from datetime import date, datetime

import anyio
from anyio.lowlevel import checkpoint, checkpoint_if_cancelled

from feedhandler.recovery.backfill import NOT_ENTITLED, TOO_OLD
from feedhandler.recovery.machine import Recovery
from feedhandler.recovery.requests import GetFile, GetNext, Plan, ReadFile, Refusal
from feedhandler.recovery.socket_reader import SocketReader
from feedhandler.support.errors import FeedHandlerError
from feedhandler.transport import hours
from feedhandler.transport.connection_settings import ConnectionSettings
from feedhandler.transport.download import Spool
from feedhandler.transport.socket_link import Dial, SocketLink, open_feed
from feedhandler.transport.web_client import WebClient, WebError

BRIEF_SECONDS = 3.0  # that trades wait for their day's Open, beyond the web API's pace

# From a file's day, its bytes so far, and its size if the server stated one.
FileProgress = Callable[[date, int, int | None], object]


def client_date() -> date:
    return hours.client_now().date()


def refusal_of(error: WebError) -> Refusal:
    """The cause without the cure, which depends on what the request was for."""
    cause, found, _ = str(error).rpartition("): ")
    return Refusal(error.status, f"{cause})" if found else str(error).rstrip("."))


class Subscription:
    """Each `step` does one piece of work, and may add to `machine.events`. It is safe to cancel.

    `heard` is told when the feed last spoke, and whether the events taken so far are all that the
    source had then.
    """

    def __init__(
        self,
        machine: Recovery,
        settings: ConnectionSettings,
        web: WebClient | None,
        *,
        progress: FileProgress = lambda day, done, total: None,
        heard: Callable[[datetime, bool], object] = lambda at, current: None,
        dial: Dial = open_feed,
    ) -> None:
        self.machine = machine
        self._web = web
        self._progress = progress
        self._heard = heard
        self._polled_at: datetime | None = None
        self._spool: Spool | None = None
        self._link: SocketLink | None = None
        if isinstance(machine.reader, SocketReader):
            self._link = SocketLink(settings, machine.reader, dial)

    async def step(self) -> None:
        machine, link = self.machine, self._link
        plan = self._plan()
        if machine.events or machine.finished:
            return
        if isinstance(plan.request, ReadFile) and self._spool:
            await checkpoint()
            machine.file_lines(self._spool.read_lines(), anyio.current_time())
            return
        self._drop_spool()
        if isinstance(plan.request, GetFile) and not plan.essential and link and link.login_due:
            await link.step(plan.until, resting=machine.resting)  # such files only fill the wait
        elif plan.request and plan.listen and link:
            await self._run_while_listening(plan, link)
        elif plan.request:
            await self._run(plan)
        elif plan.listen and link:
            await link.step(plan.until, resting=machine.resting)
        else:
            if plan.rest and link:
                await link.rest(day_closed=machine.resting)
            await anyio.sleep_until(plan.until)

    async def hang_up(self) -> None:
        """Let go of the socket, but not of the web client, which may be shared."""
        self._drop_spool()
        if self._link:
            await self._link.close()

    async def close(self) -> None:
        try:
            await self.hang_up()
        finally:
            if self._web:
                await self._web.aclose()

    def _plan(self) -> Plan:
        machine = self.machine
        plan = machine.plan(anyio.current_time())
        if heard_at := self._link.heard_at if self._link else self._polled_at:
            self._heard(heard_at, machine.is_current and not machine.events)
        return plan

    async def _run_while_listening(self, plan: Plan, link: SocketLink) -> None:
        """A request that nothing waits for must not hold up the socket, however slow it is."""
        machine = self.machine

        async def run() -> None:
            await self._run(plan)
            group.cancel_scope.cancel()

        try:
            async with anyio.create_task_group() as group:
                group.start_soon(run)
                while self._plan() == plan and not machine.events:
                    await link.step(plan.until, resting=machine.resting)
                group.cancel_scope.cancel()
        except BaseExceptionGroup as failures:
            raise failures.exceptions[0] from None

    async def _run(self, plan: Plan) -> None:
        request, machine = plan.request, self.machine
        assert self._web is not None, "the machine makes no request without the web API"
        try:
            if isinstance(request, GetFile):
                await self._get_file(self._web, request)
            elif isinstance(request, GetNext):
                await self._get_next(self._web, request)
        except WebError as error:
            await checkpoint_if_cancelled()  # an answer that is no longer wanted is not given
            names_a_gap = isinstance(request, GetFile) and error.status in (TOO_OLD, NOT_ENTITLED)
            if plan.essential and isinstance(error, FeedHandlerError) and not names_a_gap:
                raise
            if isinstance(request, GetFile):
                machine.file_refused(request, refusal_of(error), anyio.current_time())
            else:
                machine.page_refused(refusal_of(error), anyio.current_time())
        except FeedHandlerError as error:  # no room for the file
            if not (isinstance(request, GetFile) and request.compare):
                raise
            machine.file_refused(request, Refusal(None, str(error)), anyio.current_time())

    async def _get_next(self, web: WebClient, request: GetNext) -> None:
        with anyio.CancelScope() as timeout:
            if request.brief:
                timeout.deadline = max(web.next_page_at, anyio.current_time()) + BRIEF_SECONDS
            page = await web.get_next(request.begin, request.end)
        if timeout.cancelled_caught:
            raise WebError("the web API gave no answer in time")
        await checkpoint_if_cancelled()
        link, self._polled_at = self._link, hours.client_now()
        listened_seconds = link.listened_seconds if link else 0
        outputs = self.machine.page_arrived(page, anyio.current_time(), listened_seconds)
        if link:
            link.apply(outputs)

    async def _get_file(self, web: WebClient, request: GetFile) -> None:
        spool = self._spool = Spool()

        def progress(done: int, total: int | None) -> None:
            if request.peek:
                scope.cancel()
            else:
                self._progress(request.day, done, total)

        with anyio.CancelScope() as scope:
            await web.download("RTRSReplay", request.day, spool, progress)
        await checkpoint_if_cancelled()
        spool.rewind()
        self.machine.file_arrived(request)

    def _drop_spool(self) -> None:
        spool, self._spool = self._spool, None
        if spool:
            spool.close()
