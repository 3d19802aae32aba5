"""Decides one batch of inputs, and makes it durable."""

import sqlite3
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import count

import structlog

from gateway.core import look_ahead, schedule
from gateway.core.decide import decide, decide_failure
from gateway.core.effects import Batch, Effect
from gateway.core.inputs import DecidePended, Input, Refused, Report
from gateway.core.policy import Policy
from gateway.store.batch_log import Record
from gateway.store.rows import RowsRefused, is_storage_fault, why_not_stored
from gateway.store.writer import Checkpoint, Store, record_of

log = structlog.get_logger()

# A batch's first report waits for its last. And the ports can answer one batch during the next.
_MAX_DECISIONS = 500
_MAX_SECONDS = 0.03
# Many batches share a commit, since it writes every page that they touched. No batch is decided
# meanwhile, so it is kept small for latency, unless the sequencer is behind and needs the time.
_COMMIT_SECONDS = 0.05
_COMMIT_SECONDS_WHEN_BEHIND = 0.5
_BEHIND_SECONDS = 0.01  # a batch that takes this long was waiting for the sequencer
_CHECKPOINT_POLL_SECONDS = 0.005
_TICK_RETRY_SECONDS = 1.0


class NotStored(Exception):
    """An input is not on disk, so its sender must send it again."""


class InDoubt(NotStored):
    """The batch log or a cluster's journal may hold the input, so it may still take effect."""


# Makes a batch durable elsewhere, and returns its position there. Raises `NotStored`.
Journal = Callable[[Record], int]


@dataclass(slots=True, eq=False)
class Source:
    """A sender whose inputs take effect in order or not at all.

    Once one is lost the rest are dropped too. Otherwise a Cancel could be decided before the resend
    of its Instruct, and leave the trade standing.
    """

    broken: bool = False
    number: int = field(default_factory=count(1).__next__)


@dataclass(slots=True)
class Submission:
    input: Input
    at: int
    done: Callable[[Exception | None], None] | None = None
    source: Source | None = None
    error: Exception | None = None
    queued_at: float = field(default_factory=time.monotonic)

    def fail(self, error: Exception) -> None:
        self.error = error
        if self.source and isinstance(error, NotStored):
            self.source.broken = True


@dataclass(slots=True)
class Result:
    """What came of one round. `batch` is None if nothing was stored."""

    submissions: list[Submission] = field(default_factory=list)
    batch: Batch | None = None
    record: Record | None = None  # the same, as it was logged
    queue_depths: dict[str, int] = field(default_factory=dict)
    more_is_due: bool = False
    storage_failed: bool = False


class Sequencer:
    def __init__(
        self, store: Store, policy: Policy, seconds: Callable[[], float] = time.monotonic
    ) -> None:
        self._seconds = seconds
        self._store = store
        self._policy = policy
        self._effects: list[Effect] = []
        self._row_by_row = False
        self._retry_at = 0.0
        self._uncommitted_since = 0.0
        self._is_behind = False
        self.tick_failure: str | None = None
        self.journal: Journal | None = None

    @property
    def committed(self) -> int:
        """The number of the last batch that the store's readers can see."""
        return self._store.committed

    def seconds_to_commit(self) -> float | None:
        """Say how soon `run` must be called again, if the store has work to finish."""
        if (has_checkpointed := self._store.checkpointer.has_ended) is not None:
            return 0 if has_checkpointed else _CHECKPOINT_POLL_SECONDS
        if not self._store.uncommitted:
            return None
        seconds = _COMMIT_SECONDS_WHEN_BEHIND if self._is_behind else _COMMIT_SECONDS
        return max(self._uncommitted_since + seconds - self._seconds(), 0)

    def run(self, inbox: deque[Submission], now: int | None) -> Result:
        """Take a batch from the front of `inbox`, with the ticks that fall due before each input.

        `now` is None to leave the schedule alone.
        """
        result = Result()
        try:
            self._commit_if_due()
            began = self._seconds()
            try:
                self._run_batch(inbox, now, result, row_by_row=False)
            except RowsRefused:
                # Rows are written in bulk, so we cannot tell whose this was. Nothing has left yet:
                # decide the batch again, and write each input's rows before the next is decided.
                self._store.rollback()
                for submission in reversed(result.submissions):
                    submission.error = None
                    inbox.appendleft(submission)
                result = Result()
                self._run_batch(inbox, now, result, row_by_row=True)
            self._is_behind = result.more_is_due or self._seconds() - began > _BEHIND_SECONDS
        except Exception as error:
            if isinstance(error, NotStored):  # by the journal, which reports its own troubles
                loss = error
            else:
                log.error("commit failed", error=str(error), exc_info=not is_storage_fault(error))
                loss = (InDoubt if self.journal else NotStored)(why_not_stored(error))
            with suppress(sqlite3.Error):
                self._store.rollback()
            result.storage_failed, result.more_is_due = loss is not error, False
            result.submissions += [inbox.popleft() for _ in range(len(inbox))]
            for submission in result.submissions:
                submission.fail(loss)
        return result

    def checkpoint(self) -> Checkpoint:
        with _storing():
            return self._store.checkpoint()

    def commit(self) -> None:
        """Let the store's readers see every batch now."""
        with _storing():
            self._store.commit()
            self._store.write_back_if_due()

    def follow(self, records: list[Record]) -> dict[str, int]:
        """Store what another site decided. Return the depths of the queues that it touched."""
        with _storing():
            self._commit_if_due()
            self._store.apply_batches(records)
        return self._store.changed_depths()

    def _commit_if_due(self) -> None:
        """A commit that fails stays due, so nothing more is stored until one succeeds."""
        if self.seconds_to_commit() == 0:
            self._store.commit()
            self._store.write_back_if_due()
        if not self._store.uncommitted:
            self._uncommitted_since = self._seconds()

    def _run_batch(
        self, inbox: deque[Submission], now: int | None, result: Result, *, row_by_row: bool
    ) -> None:
        self._effects, self._row_by_row = [], row_by_row
        self._store.begin()
        self._fill(inbox, now, result)
        if self._effects:
            batch = self._store.seal(self._effects)
            record = record_of(batch)
            if self.journal:
                record = record._replace(stream_position=self.journal(record))
            self._store.append(record)
            result.batch, result.record = batch, record
            result.queue_depths = self._store.changed_depths()
        else:
            self._store.rollback(reload=False)

    def _ends_the_batch(self, error: Exception) -> bool:
        return is_storage_fault(error) or (isinstance(error, RowsRefused) and not self._row_by_row)

    def _fill(self, inbox: deque[Submission], now: int | None, result: Result) -> None:
        deadline = self._seconds() + _MAX_SECONDS
        quiet_until = 0  # no tick is due before this instant
        looked_up = 0  # the batch runs on to this input, or its look-ahead would be done twice
        for _ in range(_MAX_DECISIONS):
            submission = inbox[0] if inbox else None
            ticked = False
            if now is not None and (not self.tick_failure or self._seconds() >= self._retry_at):
                at = submission.at if submission else now
                if submission is None or at >= quiet_until:  # some ticks wait for an empty inbox
                    quiet_until = self._tick(at, idle=submission is None)
                    ticked = quiet_until <= at
            if not ticked:
                if submission is None:
                    return
                if len(result.submissions) % look_ahead.MOST_REPORTS == 0:
                    looked_up = len(result.submissions) + self._look_ahead(inbox)
                result.submissions.append(inbox.popleft())
                self._take(submission)
            if (ticked or len(result.submissions) >= looked_up) and self._seconds() > deadline:
                break
        result.more_is_due = True

    def _look_ahead(self, inbox: deque[Submission]) -> int:
        """Return how many inputs it has looked at."""
        given = [inbox[index].input for index in range(min(len(inbox), look_ahead.MOST_REPORTS))]
        reports = [one for one in given if type(one) is Report]
        if len(reports) < look_ahead.FEWEST_REPORTS:
            return 0
        try:
            self._store.look_up(*look_ahead.keys_of(self._store, self._policy, reports))
        except Exception as error:  # any other is met again by its own report, and answered
            if is_storage_fault(error) or isinstance(error, RowsRefused):
                raise
        return len(given)

    def _tick(self, now: int, *, idle: bool) -> int:
        """Run the next tick if it is due. Return its time."""
        try:
            at, tick = schedule.next_tick(self._store, self._policy, now, idle=idle)
            if at <= now:
                self._decide(at, tick)
        except Exception as error:
            if self._ends_the_batch(error):
                raise
            # A tick is never skipped: nothing later on the schedule runs until this one has.
            log.exception("a scheduled step failed, and will be tried again")
            self.tick_failure = repr(error)
            self._retry_at = self._seconds() + _TICK_RETRY_SECONDS
            return now
        self.tick_failure = None
        return at

    def _take(self, submission: Submission) -> None:
        if submission.source and submission.source.broken:
            submission.fail(NotStored("an earlier message of this connection was not stored"))
            return
        try:
            self._decide(submission.at, submission.input)
        except Refused as refusal:
            submission.error = refusal
        except Exception as error:
            if self._ends_the_batch(error):
                raise
            log.exception("an input failed", input=type(submission.input).__name__)
            submission.fail(NotStored(f"there was an internal error ({type(error).__name__})"))

    def _decide(self, at: int, given: Input) -> None:
        try:
            self._apply(decide(self._store, self._policy, at, given))
        except Exception as error:
            if self._ends_the_batch(error) or not isinstance(given, Report | DecidePended):
                raise
            log.exception("a report failed, and is answered as an internal error")
            self._apply(decide_failure(self._store, self._policy, at, given))

    def _apply(self, effects: list[Effect]) -> None:
        try:
            self._store.apply(effects)
            if self._row_by_row:
                self._store.flush()
        except Exception as error:
            if self._ends_the_batch(error):
                raise
            # Savepoints would tax every report for this rare case. Effects are data, so start the
            # transaction again with those of the inputs before this one.
            try:
                self._store.rollback()
                self._store.begin()
                self._store.apply(self._effects)
            except Exception as second:
                raise sqlite3.OperationalError("the batch could not be restored") from second
            raise
        self._effects += effects


@contextmanager
def _storing() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if not is_storage_fault(error):
            raise
        raise NotStored(why_not_stored(error)) from None
