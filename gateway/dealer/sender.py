"""Sends one account's reports all day, for `watch` and `forward`."""

import asyncio
import sqlite3
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import AbstractAsyncContextManager, aclosing, asynccontextmanager, suppress
from dataclasses import replace
from datetime import date, datetime
from pathlib import Path
from time import monotonic

from gateway.base.errors import GatewayError
from gateway.base.mqtt_client import LinkLost
from gateway.dealer import links
from gateway.dealer.admission import admit
from gateway.dealer.backlog import ANSWER_EXPECTED_SECONDS, Backlog
from gateway.dealer.entries import Entry
from gateway.dealer.exchange import QUIET_SECONDS, eastern_now, turns
from gateway.dealer.forwarded import take_message
from gateway.dealer.links import TICK_SECONDS, AnyLogin, Link, WrongAccount
from gateway.dealer.paging import PagedExchange
from gateway.dealer.retries import Retries, Warn, log
from gateway.dealer.spool_choice import spool_for
from gateway.dealer.spool_file import SharedSpool
from gateway.dealer.trace.site_clock import SiteClock
from gateway.reporting.files import StrPath
from gateway.reporting.outcomes import Outcome
from gateway.reporting.reports import check_password, require_distinct_references
from gateway.reporting.trace_reports import AnyReport, of_one_system, require_plain_dates

Tell = Callable[[list[Outcome]], None]
Password = Callable[[], str | None]
Connect = Callable[[AnyLogin, bool | None], AbstractAsyncContextManager[Link]]

# After a refusal. Upstream may lock an account that tries a wrong password too often.
FIRST_REFUSED_SECONDS = 60.0
LONGEST_REFUSED_SECONDS = 900.0

_LOOK_SECONDS = 1  # between looks at the password, the deadlines and the date
_REMINDER_SECONDS = 60
_GATHERING_TURNS = 3  # of the event loop, in each of which a session reads a few packets
_MOST_GATHERED = 500


@asynccontextmanager
async def open_sender(
    login: AnyLogin,
    spool: StrPath | None,
    *,
    warn: Warn = log.warning,
    password: Password | None = None,
    forwards: bool = False,
    quiet_seconds: float = QUIET_SECONDS,
    connect: Connect = links.connect,
    clock: Callable[[], datetime] = eastern_now,
) -> AsyncIterator["Sender"]:
    """Hold the spool. `password` replaces the login's, and gives None while it is not known."""
    async with spool_for(login, spool, warn) as (kept, folder):
        if not kept.all_day.take(TICK_SECONDS):  # `submit` holds it for an instant, to see
            raise GatewayError(
                f"Another watch or forward is using the spool {folder}: end that one first."
            )
        if not kept.sender.take(TICK_SECONDS):
            warn(f"Waiting for a submit to finish with the spool {folder}.")
            while not kept.sender.take():
                await asyncio.sleep(TICK_SECONDS)
        kept.fill_deadlines()
        site = SiteClock(kept, clock)
        yield Sender(login, kept, folder, site, warn, password, forwards, quiet_seconds, connect)


class Sender:
    def __init__(
        self,
        login: AnyLogin,
        spool: SharedSpool,
        folder: Path,
        site: SiteClock,
        warn: Warn,
        password: Password | None,
        forwards: bool,
        quiet_seconds: float,
        connect: Connect,
    ) -> None:
        self.spool, self.folder = spool, folder
        self.fault: str | None = None  # why there is no link
        self._login, self._site, self._warn, self._connect = login, site, warn, connect
        self._password: Password = password or (lambda: login.password)
        self._forwards, self._quiet_seconds = forwards, quiet_seconds
        self._reaches_gateway = links.reaches_gateway(login)
        self._is_attended = password is None  # until a link has worked, somebody is there to act
        self._link: Link | None = None
        self._arrivals: list[tuple[bytes, bool, bool, asyncio.Future[None]]] = []
        self._has_replies = asyncio.Event()
        self._begin_exchange()

    def _begin_exchange(self) -> None:
        self._exchange = PagedExchange(
            self.spool,
            self._site,
            self._forwards,
            self._quiet_seconds,
            self._warn,
            self._reaches_gateway,
        )

    @property
    def is_connected(self) -> bool:
        return self._link is not None

    @property
    def site_time(self) -> datetime | None:
        """TRACE's time, if it has ever told it."""
        return None if self.spool.site_lead() is None else self._site.now()

    def backlog(self) -> Backlog:
        return self.spool.backlog(self._site.now())

    # Reports in

    def add(self, reports: Sequence[AnyReport]) -> list[bool]:
        """Admit all or none, and say which are new. What is in the spool already stays as it is."""
        to_rtrs, to_trace = of_one_system(reports)
        for report in (one for one in reports if one.fault):
            raise GatewayError(f"{report.place} cannot be read ({report.fault}): mend it there.")
        if to_trace and self._login.user.isdigit():
            raise GatewayError(f"{to_trace[0].place} is for TRACE: use a firm's account.")
        require_distinct_references(to_rtrs)
        today = self._site.now().date()
        require_plain_dates(to_trace, today)
        with self.spool.transaction():
            latest = self.spool.latest()
            of_one_system([*(one.report for one in latest), *reports[:1]])
            admitted = admit(self.spool, reports, False, self._warn, today, unattended=True)
        self._exchange.look_again()
        self._wake()
        last = latest[0].id if latest else 0
        return [isinstance(one, Entry) and one.id > last for one in admitted]

    def forward(
        self, payload: bytes, to_trace: bool, redelivered: bool = False
    ) -> asyncio.Future[None]:
        """Spool a message as it is. The future is done once it is on disk."""
        loop = asyncio.get_running_loop()
        if not self._arrivals:
            loop.call_soon(self._gather, 0, _GATHERING_TURNS)
        self._arrivals.append((payload, to_trace, redelivered, future := loop.create_future()))
        return future

    def _gather(self, count: int, turns_left: int) -> None:
        """Wait until no more are arriving, so that they share an fsync."""
        if len(self._arrivals) >= _MOST_GATHERED or not turns_left:
            self._commit()
            return
        turns_left = _GATHERING_TURNS if len(self._arrivals) > count else turns_left - 1
        asyncio.get_running_loop().call_soon(self._gather, len(self._arrivals), turns_left)

    def _commit(self) -> None:
        arrivals, self._arrivals = self._arrivals, []
        today = self._site.now().date()
        try:
            with self.spool.transaction():
                are_new = [take_message(self.spool, *one[:3], today) for one in arrivals]
        except Exception as error:  # whatever it is, no sender may be left waiting
            if not isinstance(error, sqlite3.Error | GatewayError):
                log.exception("Reports could not be spooled.")
            failure = GatewayError(f"Cannot write to the spool {self.folder} ({error}).")
            for *_, future in arrivals:
                if not future.done():
                    future.set_exception(failure)
            return
        for *_, future in arrivals:
            if not future.done():
                future.set_result(None)
        if not all(are_new):
            self._exchange.look_again()
            self._has_replies.set()
        self._wake()

    def _wake(self) -> None:
        # While earlier replies are being read, only a real silence may end the wait.
        if self._link and self._exchange.has_read_backlog:
            self._link.wake()

    # Replies out

    def keep(self, payloads: Iterable[bytes]) -> None:
        """Take replies that came by some other link."""
        self.spool.keep(payloads)
        self._has_replies.set()
        self._wake()

    async def replies(self, after: int = 0, limit: int = 500) -> list[tuple[int, bytes]]:
        """Wait for replies that are not yet delivered, and return them with their positions."""
        while not (found := self.spool.unshown(limit, after=after)):
            self._has_replies.clear()
            await self._has_replies.wait()
        return found

    def mark_delivered(self, positions: Iterable[int]) -> None:
        self.spool.mark_all_shown(positions, date.today())

    # Sending

    async def run(self, tell: Tell | None = None) -> None:
        """Send until cancelled. Each final outcome counts as given once `tell` has returned."""
        self._begin_exchange()  # if an earlier call failed, memory may be ahead of the disk
        tasks = [asyncio.create_task(self._send(tell)), asyncio.create_task(self._look_after())]
        try:
            await asyncio.gather(*tasks)
        except sqlite3.DatabaseError as error:
            raise GatewayError(
                f"Cannot use the spool {self.folder} ({error}): check its disk, and start again."
            ) from None
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    async def _send(self, tell: Tell | None) -> None:
        retries, refused_seconds = Retries(self._login, self._warn), FIRST_REFUSED_SECONDS
        while True:
            if (password := self._password()) is None:
                self.fault = f"The password of {self._login.user} is not known yet."
                await self._pause(LONGEST_REFUSED_SECONDS, None)
                continue
            self._learn_system()
            exchange, was_let_in = self._exchange, False
            try:
                if exchange.has_system and not exchange.to_trace:
                    check_password(password)
                login = replace(self._login, password=password)
                to_trace = exchange.to_trace if exchange.has_system else None
                async with self._connect(login, to_trace) as link:
                    was_let_in, refused_seconds = True, FIRST_REFUSED_SECONDS
                    retries.connected()
                    if self.fault and self.fault != retries.takeover_message:
                        self._warn(f"The link to {self._login} is up.")
                    await self._converse(link, login, tell)
            except LinkLost as lost:
                self.fault = f"No link to {self._login} ({lost})."
                was_contested, pause = retries.has_other_subscriber, retries.lost(lost)
                if self._reaches_gateway and retries.has_other_subscriber:
                    self.fault = retries.takeover_message
                    if not was_contested:
                        self._warn(self.fault)
                await asyncio.sleep(pause)
            except GatewayError as error:
                is_misfiled = isinstance(error, WrongAccount) and exchange.has_system
                if is_misfiled and not self._forwards and not self.spool.has_sent():
                    exchange.refuse_unsent(str(error).rstrip("."), tell)
                    self._begin_exchange()
                    continue
                if self._is_attended and not was_let_in:
                    raise
                self.fault = str(error)
                self._warn(f"{error} Trying again in {refused_seconds:g} seconds.")
                await self._pause(refused_seconds, password)
                self._begin_exchange()
                refused_seconds = min(2 * refused_seconds, LONGEST_REFUSED_SECONDS)

    async def _pause(self, seconds: float, password: str | None) -> None:
        """Another password may be tried at once."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while self._password() == password:
                    await asyncio.sleep(TICK_SECONDS if password is None else _LOOK_SECONDS)

    def _learn_system(self) -> bool:
        if is_news := not self._exchange.has_system and bool(self.spool.latest()):
            self._begin_exchange()
        return is_news

    async def _converse(self, link: Link, login: AnyLogin, tell: Tell | None) -> None:
        """Return only when the first report shows which system's queue is wanted."""

        def password() -> str:
            """A gateway holds each header to the login's. Elsewhere only the header has it."""
            return (not self._reaches_gateway and self._password()) or login.password

        exchange, self._link, self.fault, self._is_attended = self._exchange, link, None, False
        try:
            async with aclosing(turns(exchange, link, password)) as each:
                async for has_events in each:
                    if has_events:
                        self._has_replies.set()
                    if not self._forwards:
                        exchange.tell(tell)
                    if self._learn_system():
                        return
        finally:
            self._link = None

    async def _look_after(self) -> None:
        """Warn of what is late, and prune the spool each day."""
        pruned_on, reminded_at = None, -float(_REMINDER_SECONDS)
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            self._exchange.warn_of_deadlines(_LOOK_SECONDS)
            if monotonic() - reminded_at >= _REMINDER_SECONDS and self._remind():
                reminded_at = monotonic()
            if pruned_on != date.today():
                for _ in self.spool.pruning_reports(pruned_on := date.today()):
                    await asyncio.sleep(TICK_SECONDS)
                self.spool.prune_replies(pruned_on)

    def _remind(self) -> bool:
        if count := self.spool.count_unanswered_too_long():
            self._warn(
                f"Reports taken by {self._login} over {ANSWER_EXPECTED_SECONDS // 60} minutes ago "
                f"and not yet answered: {count:,}. `rtrs-dealer status` lists them."
            )
        return self._exchange.warn_of_overdue(_LOOK_SECONDS) or bool(count)
