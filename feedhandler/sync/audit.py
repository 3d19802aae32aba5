"""Makes each finished day equal to its replay file, as "Replay File" advises every subscriber to.

The work is whatever the store shows to be unsettled behind the checkpoint, so it covers earlier
runs, and days that `--live-first` passed over. A file is read twice, in slices between which the
live stream runs: once to prove it whole, and once to write what differs. A day counts as settled
only at the end, so a kill part-way has it done again.
"""

import logging
import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from datetime import date
from functools import partial

import anyio
import attrs
from anyio.lowlevel import checkpoint

from feedhandler.recovery.backfill import (
    FILE_ATTEMPTS,
    MAX_BACKOFF,
    NO_FILE,
    NOT_ENTITLED,
    NOT_YET,
    TOO_FREQUENT,
    TOO_OLD,
)
from feedhandler.recovery.events import GapError, Position
from feedhandler.recovery.replay import NO_TRADES
from feedhandler.recovery.stream import ONE_DAY
from feedhandler.store.writer import FeedStore
from feedhandler.support.backoff import backoff
from feedhandler.support.errors import FeedHandlerError
from feedhandler.sync import day_status
from feedhandler.sync.day_status import DayStatus
from feedhandler.sync.progress import Figures
from feedhandler.transport.download import Spool
from feedhandler.transport.subscription import refusal_of
from feedhandler.transport.web_client import WebClient, WebError
from protocol.feed.files import ReplayChecker

log = logging.getLogger("feedhandler")


@dataclass(slots=True)
class _PendingDay:
    owed: bool
    due_at: float = -math.inf
    failures: int = 0
    flaws: int = 0
    reason: str = ""
    tried: bool = False
    throttled: bool = False


@attrs.define
class Audit:
    _store: FeedStore
    _days: DayStatus
    _web: WebClient
    _figures: Figures
    _retry_seconds: float
    _pending: dict[date, _PendingDay] = attrs.Factory(dict)
    _reached: Position | None = None
    _unlisted: date | None = None  # the first day that has not been looked at
    _changed: anyio.Event = attrs.Factory(anyio.Event)
    _ending: bool = False

    def reached(self, position: Position | None) -> None:
        """The stream has been committed up to `position`."""
        before, self._reached = self._reached, position
        if position and (
            not before or (before.day, before.closed) != (position.day, position.closed)
        ):
            self._changed.set()

    def finish(self) -> None:
        """Have `run` end once nothing is owed, and every other day has had one try."""
        self._ending = True
        self._changed.set()

    async def run(self) -> None:
        while True:
            self._changed = anyio.Event()
            await self._list_pending()
            pending = self._pending
            if self._ending and all(map(self._can_be_left, pending)):
                if not self._changed.is_set():
                    return
                continue
            now = anyio.current_time()
            # No one failing file may hide the rest. Then missing trades come before checks,
            # and the oldest file is the first to be withdrawn.
            due = [
                (one.failures, not one.owed, day)
                for day, one in pending.items()
                if one.due_at <= now
            ]
            if due:
                await self._attempt(min(due)[-1])
            else:
                due_at = min((one.due_at for one in pending.values()), default=math.inf)
                with anyio.CancelScope(deadline=due_at):
                    await self._changed.wait()

    def _can_be_left(self, day: date) -> bool:
        task = self._pending[day]
        # The last day's file is seldom there yet, so it is not worth waiting out a 429.
        is_last = self._reached is not None and day == self._reached.day
        return not task.owed and (task.tried or (task.throttled and is_last))

    async def _list_pending(self) -> None:
        position, first = self._reached, self._unlisted or self._days.first_to_check()
        if position and first:
            for record in self._days.unsettled(first, position):
                self._pending[record.day] = _PendingDay(self._days.owed(record) is not None)
                await checkpoint()
            self._unlisted = max(first, position.day + ONE_DAY if position.closed else position.day)
        self._figures.days_owed = sum(one.owed for one in self._pending.values())
        self._figures.days_unchecked = len(self._pending)
        self._figures.days_counted = True

    async def _attempt(self, day: date) -> None:
        if (pruned := self._store.pruned()) and self._store.day(day).pruned:
            reason = f"it was pruned to the archive {pruned.archive}"
            log.warning("%s cannot be checked: %s", day, reason)
            self._settle(day, reason)
            return
        with closing(Spool()) as spool:
            try:
                progress = partial(self._figures.downloading, day)
                await self._web.download("RTRSReplay", day, spool, progress)
            except WebError as error:
                self._refused(day, error)
            else:
                await self._compare(day, spool)
            finally:
                self._figures.download = None

    def _refused(self, day: date, error: WebError) -> None:
        task, record = self._pending[day], self._store.day(day)
        status, reason = error.status, refusal_of(error).reason
        gap = self._days.owed(record, reason)
        if status in (NO_FILE, TOO_OLD) and not self._days.expects_file(record):
            self._settle(day, "the source was closed")
        elif gap and status in (TOO_OLD, NOT_ENTITLED):
            raise GapError(gap)
        elif gap and isinstance(error, FeedHandlerError):
            raise error
        elif status == TOO_OLD or (status == NO_FILE and record.accepted):
            log.warning("%s cannot be checked: %s", day, reason)
            self._settle(day, reason)
        elif status == TOO_FREQUENT:
            task.due_at, task.throttled = self._web.next_file_at, True
        else:
            self._postpone(day, reason, expected=status == NOT_YET and not gap)
            if status not in (NOT_YET, NO_FILE):  # the others would fare no better
                for other in self._pending.values():
                    other.tried, other.due_at = True, max(other.due_at, task.due_at)

    def _postpone(self, day: date, reason: str, *, expected: bool = False) -> None:
        task = self._pending[day]
        intervals = backoff(1, MAX_BACKOFF, task.failures)
        task.due_at = anyio.current_time() + intervals * self._retry_seconds
        task.failures, task.tried = task.failures + 1, True
        if reason != task.reason:
            what = "missing trades wait" if task.owed else "a check waits"
            level = logging.INFO if expected else logging.WARNING
            log.log(level, "%s for the replay file of %s: %s", what, day, reason)
        task.reason = reason

    async def _compare(self, day: date, spool: Spool) -> None:
        store, task, checker = self._store, self._pending[day], ReplayChecker()
        for lines in _slices(spool):
            await checkpoint()
            for line in lines:
                checker.feed(line)
        wrong_day = checker.day not in (day, None)
        problem = f"holds messages of {checker.day}" if wrong_day else checker.problem
        held = store.day(day)
        if checker.close == 1 and held.last_sequence and held.close_sequence != 1:
            wrong_day, problem = True, NO_TRADES
        task.flaws += problem is not None
        if problem and task.flaws < FILE_ATTEMPTS:
            self._postpone(day, f"it {problem}")
            return
        changed = 0
        # Of a flawed file, only what fills a hole is taken: it cannot overrule what we hold.
        if not wrong_day and (task.owed or not problem or held.accepted):
            changed = await self._write(day, spool, replace=not problem)
        if problem or checker.close is None:
            reason = f"its replay file {problem}"
            if gap := self._days.owed(store.day(day), reason):
                raise GapError(gap)
            log.warning("%s cannot be checked: %s", day, reason)
            self._settle(day, reason)
            return
        with store.transaction():
            changed += store.void_from(day, checker.close + 1)
            store.mark_verified(day)
        self._days.verified.add(day)
        self._figures.counts["days_checked"] += 1
        if task.owed:
            log.info("%s is filled in from its replay file", day)
        elif changed:
            self._figures.counts["days_corrected"] += 1
            log.warning("%s differed from its replay file: %d lines are corrected", day, changed)
        else:
            log.info("%s equals its replay file", day)
        self._settle(day, None)

    async def _write(self, day: date, spool: Spool, *, replace: bool) -> int:
        """Return how many lines were new or different, leaving out a missing Open."""
        store, checker = self._store, ReplayChecker()
        written = -(store.line(day, 0) is None)
        for lines in _slices(spool):
            await checkpoint()
            before = store.lines_added
            with store.transaction():
                for line in lines:
                    sequence = checker.feed(line)
                    if sequence is not None and checker.day in (day, None):
                        store.add(day, sequence, line, replace=replace)
            written += store.lines_added - before
        return max(written, 0)

    def _settle(self, day: date, why_unchecked: str | None) -> None:
        del self._pending[day]
        with self._store.transaction():
            if why_unchecked:
                self._store.save_progress(f"{day_status.NO_FILE}{day}", why_unchecked)
            first = min(self._pending, default=self._unlisted)
            self._store.save_progress(day_status.SETTLED_BEFORE, str(first))


def _slices(spool: Spool) -> Iterator[list[bytes]]:
    spool.rewind()
    while lines := spool.read_lines():
        yield [line for line in lines if isinstance(line, bytes)]
