"""Joins one account's sessions on the queue port to its spool and its sender."""

import asyncio
import sqlite3
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, closing, suppress
from datetime import datetime, timedelta
from functools import partial

import structlog

from gateway.base.errors import GatewayError
from gateway.core.inputs import Report
from gateway.core.reference import Account, Role
from gateway.dealer.addresses import Owner
from gateway.dealer.exchange import eastern_now
from gateway.dealer.links import AnyLogin, Link
from gateway.dealer.sender import Sender, open_sender
from gateway.dealer.spool_file import summary_of
from gateway.dealer.spool_reader import SpoolReader
from gateway.engine.sequencer import NotStored, Source
from gateway.ops.spools import spool_state
from gateway.ops.status.report import SpoolState
from gateway.queue.reply_queue import ReplyQueue
from gateway.server.background import in_background
from gateway.server.forward.upstream import Passwords, Upstream
from gateway.server.modes import ModeContext

log = structlog.get_logger()

_PAGE = 1000
_DATE_SECONDS = 3  # how long a firm's login waits for upstream to tell its date


class SpooledReplies(ReplyQueue):
    """A reply queue that is the undelivered replies of a spool."""

    def __init__(self, account: "ForwardedAccount", context: ModeContext) -> None:
        queue = context.queue
        super().__init__(account.name, queue.reader, context.sequencer, queue.queues.clock)
        self._sender, self._spool = account.sender, account.reader
        self._endpoint = context.queue
        self._gauge = context.metrics.replies_waiting.labels(account.name)

    def consume(self, positions: list[int]) -> None:
        try:
            self._sender.mark_delivered(positions)
        except (sqlite3.Error, GatewayError) as error:
            log.error("replies will be given again", account=self.account, error=str(error))
        else:
            self._count(-len(positions))

    async def read(self, after: int) -> tuple[list[tuple[int, bytes]], int, bool]:
        rows = self._sender.spool.unshown(_PAGE, after=after)
        return rows, rows[-1][0] if rows else after, len(rows) == _PAGE

    async def follow(self) -> None:
        self._count(0)
        position = self._sender.spool.last_reply()
        while True:
            replies = await self._sender.replies(position, _PAGE)
            position = replies[-1][0]
            self._count(len(replies))
            for cursor in list(self.cursors):
                cursor.offer(replies)
            await asyncio.sleep(0)

    def _count(self, change: int) -> None:
        """A reply can be acknowledged twice, so the queue is counted whenever that is cheap."""
        depth = self.depth + change
        self.set_depth(self._spool.count_undelivered() if depth < _PAGE else depth, max(change, 0))
        self._gauge.set(self.depth)
        if change < 0:
            asyncio.get_running_loop().call_soon(self._endpoint.committed)


class ForwardedAccount:
    sender: Sender
    reader: SpoolReader

    def __init__(
        self, account: Account, upstream: Upstream, passwords: Passwords, stuck_seconds: float
    ) -> None:
        self.name = account.name
        self.is_firm = account.role is Role.FIRM
        self._upstream = upstream
        self._passwords = passwords
        self._stuck_seconds = stuck_seconds
        self._has_tried = asyncio.Event()  # to connect, with the password that it now has
        self._link: Link | None = None
        self._told: datetime | None = None
        self._lead: timedelta | None = None  # of upstream's clock
        self._in_hand: asyncio.Future[None] | None = None  # the latest report, until it is answered
        self._write_fault: str | None = None

    @asynccontextmanager
    async def connect(self, login: AnyLogin, _: bool | None) -> AsyncIterator[Link]:
        try:
            async with self._upstream.connect(login, self.is_firm) as self._link:
                self.upstream_time()
                self._has_tried.set()
                log.info("upstream connected", account=self.name)
                yield self._link
        finally:
            self._link = None
            self._has_tried.set()

    async def logged_in(self, password: bytes) -> None:
        before = self._passwords.of(self.name)
        self._passwords.last_logins[self.name] = password.decode(errors="replace")
        if self._passwords.of(self.name) != before and not self._link:
            self._has_tried.clear()
        if self.is_firm:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._has_tried.wait(), _DATE_SECONDS)

    def upstream_time(self) -> datetime:
        """As upstream last told it, or else the host's."""
        if self._link and (told := self._link.site_time) and told is not self._told:
            self._told, self._lead = told, told - eastern_now()
        if self._lead is None:
            return self.sender.site_time or eastern_now()
        return eastern_now() + self._lead

    def submit(
        self, report: Report, done: Callable[[Exception | None], None], source: Source
    ) -> None:
        """Once a connection's report is lost, so are its later ones, or they would overtake it."""
        if (latest := self._in_hand) and latest.done() and latest.exception():
            source.broken = True  # it may be this one's, which has yet to hear
        if source.broken:
            loss = NotStored("an earlier message was not stored")
            asyncio.get_running_loop().call_soon(done, loss)
            return
        self._in_hand = self.sender.forward(report.payload, self.is_firm, report.redelivered)
        self._in_hand.add_done_callback(partial(self._stored, done, source))

    def _stored(
        self, done: Callable[[Exception | None], None], source: Source, result: asyncio.Future[None]
    ) -> None:
        if result is self._in_hand:
            self._in_hand = None
        error = result.exception()
        self._write_fault = str(error) if error else None
        source.broken |= bool(error)
        done(NotStored(self._write_fault) if error else None)

    def state(self) -> SpoolState:
        fault = None
        if not self._link:
            tried = self.sender.fault if self._has_tried.is_set() else None
            fault = self._passwords.fault(self.name) or tried
        backlog = self.reader.backlog()
        is_late = backlog.oldest_seconds > self._stuck_seconds
        return spool_state(
            self.name,
            backlog,
            connected=self._link is not None,
            fault=fault,
            write_fault=self._write_fault,
            stuck=bool(backlog.waiting and (fault or is_late)),
        )


@asynccontextmanager
async def open_account(
    account: Account, upstream: Upstream, passwords: Passwords, context: ModeContext
) -> AsyncIterator[ForwardedAccount]:
    name = account.name
    opened = ForwardedAccount(account, upstream, passwords, context.settings.forward.stuck_seconds)
    login, folder = upstream.login(name), context.site.spools / name
    was = summary_of(folder)
    if was and was.is_bound and not was.owner.shares_an_address_with(Owner.parse(str(login))):
        raise GatewayError(
            f"The spool {folder} belongs to {was.owner}: if {upstream} is the same upstream, run "
            "`rtrs-dealer move --spool` on each spool, and if it is another, use a new site."
        )
    async with open_sender(
        login,
        folder,
        warn=partial(log.warning, account=name),
        password=partial(passwords.of, name),
        forwards=True,
        connect=opened.connect,
    ) as opened.sender:
        with closing(SpoolReader(opened.sender.folder / "spool.db")) as opened.reader:
            context.queue.queues.use(replies := SpooledReplies(opened, context))
            async with in_background(context.end, replies.follow(), opened.sender.run()):
                yield opened
