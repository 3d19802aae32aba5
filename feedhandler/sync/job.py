"""One run of sync: the stream, its commits and the audit, side by side on one thread.

No transaction spans an await, so they never see each other's half-done work.
"""

from collections.abc import Callable
from contextlib import suppress
from datetime import date, datetime, timedelta

import anyio

from feedhandler.feed import log, log_event
from feedhandler.recovery.events import Event, Gap, GapError, Note, Position, State, StateChanged
from feedhandler.recovery.machine import Recovery
from feedhandler.recovery.options import Options
from feedhandler.recovery.pacing import CLOSED_DAY_SLOWDOWN
from feedhandler.store.database import StoreError
from feedhandler.store.writer import FeedStore
from feedhandler.support.errors import FeedHandlerError
from feedhandler.sync import day_status
from feedhandler.sync.audit import Audit
from feedhandler.sync.day_status import DayStatus
from feedhandler.sync.freshness import Freshness, next_trade_due
from feedhandler.sync.progress import Figures
from feedhandler.sync.recorder import Recorder
from feedhandler.sync.source_count import SourceCount
from feedhandler.transport.connection_settings import ConnectionSettings
from feedhandler.transport.socket_link import Dial, open_feed
from feedhandler.transport.subscription import Subscription, client_date
from feedhandler.transport.web_client import WebClient, WebError

# A commit follows whichever comes first.
COMMIT_EVENTS = 5000
COMMIT_SECONDS = 0.05


class Sync:
    """Resumes from the store. Make it, and run it once, inside the event loop.

    Args:
        since: The first day of a new store. On an existing one it can only add earlier days.
        committed: Called with the events of each commit, once they are on disk.
    """

    def __init__(
        self,
        store: FeedStore,
        settings: ConnectionSettings,
        web: WebClient,
        *,
        since: date | None = None,
        until_close: bool = False,
        polling: bool = False,
        live_first: bool = False,
        committed: Callable[[list[Event | Note]], object] = lambda events: None,
        dial: Dial = open_feed,
    ) -> None:
        self._store = store
        self._days = days = DayStatus(store, settings.calendar)
        self._live_first = live_first
        self._committed = committed
        self._pending: list[Event | Note] = []
        self._broken = False
        self._accepted = {day for day, *_ in store.accepted_gaps()}
        start, since = self._find_start(since)
        self.figures = Figures(
            checkpoint=start,
            calendar=settings.calendar,
            freshness=Freshness.of(store),
            quiet_seconds=settings.silence_seconds,
            resting_seconds=settings.retry_seconds * CLOSED_DAY_SLOWDOWN,
        )
        self._saved = self.figures.freshness
        self._current_at: datetime | None = None  # since the last commit
        self._last_heard: tuple[datetime, bool] | None = None
        self._retry_seconds = settings.retry_seconds
        self._count = SourceCount(web)
        self._awaited: Gap | None = None
        self._recorder = Recorder(store, self.figures, since, days.verified)
        self._audit = Audit(store, days, web, self.figures, settings.retry_seconds)
        self._audit.reached(start)
        self._arrived = anyio.Event()
        options = Options(
            polling=polling,
            live_first=live_first,
            until_close=until_close,
            needs_date=True,
            retry_seconds=settings.retry_seconds,
            silence_seconds=settings.silence_seconds,
            calendar=settings.calendar,
        )
        self._machine = Recovery(
            start or "start",
            options,
            held=days.trades_before(start) if start else (),
            waived=self._accepted.__contains__,
            date_hint=client_date(),
        )
        self._subscription = Subscription(
            self._machine,
            settings,
            web,
            progress=self.figures.downloading,
            heard=self._heard,
            dial=dial,
        )

    async def run(self) -> None:
        """Return only at the Close, if asked to. However it ends, what has arrived is committed."""
        ending = day_status.STOPPED
        try:
            self._save(day_status.RUN, day_status.RUNNING)
            try:
                await self._run_tasks()
            finally:
                self._commit()
        except GapError as error:  # status names it, until it is filled or accepted
            self._save_gap(error.gap)
            raise
        except Exception as error:
            known = isinstance(error, FeedHandlerError)
            ending = day_status.FAILED + (str(error) if known else f"{type(error).__name__}.")
            raise
        finally:
            with suppress(StoreError):  # it is then taken to have died, and the cause is raised
                self._save(day_status.RUN, ending)
            await self._subscription.close()

    def _save(self, name: str, value: str) -> None:
        with self._store.transaction():
            self._store.save_progress(name, value)

    def _save_gap(self, gap: Gap) -> None:
        self._save(day_status.STOPPED_AT, f"{gap.day} {gap}")

    def _find_start(self, asked: date | None) -> tuple[Position | None, date | None]:
        """Return where the stream starts, and the first day that the store answers for."""
        start, recorded = self._days.resume_at(), self._days.since
        if start is None:
            since = asked or recorded
            start = Position(since) if since else None
        elif asked and not self._store.progress(day_status.SINCE):
            since = min(asked, start.day)
        else:
            since = min(day for day in (asked, recorded, start.day) if day)
        if start and asked and asked > start.day:
            log.warning("the store goes on from %s, so that it has no hole before %s", start, asked)
        if since and since.isoformat() != self._store.progress(day_status.SINCE):
            with self._store.transaction():
                day_status.save_since(self._store, since)
        return start, since

    async def _run_tasks(self) -> None:
        try:
            async with anyio.create_task_group() as group:
                group.start_soon(self._follow)
                group.start_soon(self._commit_when_idle)
                group.start_soon(self._count_while_waiting)
                await self._audit.run()
                group.cancel_scope.cancel()
        except BaseExceptionGroup as failures:
            raise failures.exceptions[0] from None

    async def _follow(self) -> None:
        machine = self._machine
        while not machine.finished:
            await self._subscription.step()
            self.figures.unreachable = machine.unreachable
            while machine.events:
                self._take(machine.events.popleft())
            if len(self._pending) >= COMMIT_EVENTS:
                self._commit()
            elif self._pending:
                self._arrived.set()
        self._commit()
        if self.figures.state.state is not State.DAY_CLOSED:
            self._take(StateChanged(State.DAY_CLOSED))
        if self._last_heard:
            self._heard(self._last_heard[0], True)
        self._commit()
        await self._subscription.hang_up()
        self._audit.finish()

    def _take(self, event: Event | Note) -> None:
        if isinstance(event, Gap) and self._live_first:
            return  # the store shows it to the audit, which fills it in or names it
        if isinstance(event, Gap) and event.day not in self._accepted:
            raise GapError(event)
        if not isinstance(event, Note):
            log_event(event)
        self._pending.append(event)

    def _heard(self, at: datetime, current: bool) -> None:
        if (at, current) != self._last_heard:
            self._last_heard = at, current
            self._arrived.set()
        if current:
            self._current_at = at

    async def _commit_when_idle(self) -> None:
        while True:
            await self._arrived.wait()
            await anyio.sleep(COMMIT_SECONDS)
            self._arrived = anyio.Event()
            self._commit()

    async def _count_while_waiting(self) -> None:
        while True:
            await anyio.sleep(self._retry_seconds)
            try:
                while self._awaited and await self._count.advance():
                    self._measure_lag()
            except WebError as error:
                if isinstance(error, FeedHandlerError):  # asking again would not help
                    return
            self._measure_lag()

    def _measure_lag(self) -> None:
        figures, position = self.figures, self.figures.checkpoint
        figures.lag, awaited_days = self._machine.lag_of(position), 0
        if gap := self._awaited:
            counted = self._count.lag_of(position)
            figures.lag = max(figures.lag, counted, key=lambda lag: (lag.days, lag.messages))
            days = (position.day + timedelta(n) for n in range(figures.lag.days) if position)
            later = (day for day in days if day > gap.day)
            awaited_days = 1 + sum(map(figures.calendar.is_business_day, later))
        figures.days_awaited = awaited_days

    def _commit(self) -> None:
        events, self._pending = self._pending, []
        if events and not self._broken:
            self._broken = True  # after a commit that fails, nothing later may be stored
            self._recorder.commit(events)
            self._broken = False
            self._awaited = self._machine.awaited
            if self._awaited:
                self._save_gap(self._awaited)
            self._measure_lag()
            self._audit.reached(self.figures.checkpoint)
            self._committed(events)
        if self._last_heard and not self._broken:
            self._record_freshness(self._last_heard[0])

    def _record_freshness(self, heard_at: datetime) -> None:
        """It follows the commit of what it vouches for, so a kill can only leave it too old."""
        figures = self.figures
        until = figures.freshness.current_until
        if current_at := self._current_at:
            self._current_at, until = None, current_at
            if figures.state.state is State.DAY_CLOSED:
                day = figures.checkpoint.day if figures.checkpoint else None
                until = next_trade_due(current_at, day, figures.calendar)
        elif until and (figures.lag.days or figures.lag.messages):
            until = min(until, heard_at)  # the source has opened sooner than we expected
        figures.freshness = Freshness(heard_at, until)
        if figures.freshness.differs_from(self._saved):
            self._save(day_status.FRESHNESS, figures.freshness.encode())
            self._saved = figures.freshness
