"""Makes batches of effects durable, and commits them to SQLite. Nothing else writes to a store.

One SQLite transaction holds many batches. Each is durable once it is in the batch log, so a
rollback applies those again, and so does a start after a crash.
"""

import secrets
import sqlite3
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import NamedTuple

import msgspec

from gateway.core.effects import Batch, Effect
from gateway.core.state import Counter
from gateway.store.applying import AppliedState
from gateway.store.batch_log import BatchLog, Record
from gateway.store.caches import Recent
from gateway.store.checkpointer import Checkpointer
from gateway.store.state import BATCH, STAMP, depths_in

_encode_batch = msgspec.msgpack.Encoder().encode
decode_batch = msgspec.msgpack.Decoder(Batch).decode


def record_of(batch: Batch, stream_position: int = 0) -> Record:
    return Record(batch.number, stream_position, _encode_batch(batch))


class Checkpoint(NamedTuple):
    """How far a store has come."""

    stamp: int
    stream_position: int
    time: int
    simulated: bool | None


class BatchOutOfOrder(ValueError):
    """A batch was decided on another history than this store's."""


class Store(AppliedState):
    """The writing connection. A batch is `begin`, `apply`, `seal` and then `append` or `rollback`.

    A store with no `log`, such as a copy or one in memory, commits each batch as it is appended.
    """

    def __init__(self, connection: sqlite3.Connection, log: BatchLog | None = None) -> None:
        super().__init__(connection)
        self.committed = self.counter(BATCH)  # the last batch that other connections can see
        self.uncommitted: list[Record] = []
        self.checkpointer = Checkpointer()
        self._log = log
        self._is_in_batch = False
        self._stale = False  # the caches may hold what was rolled back
        self._uncommitted_counters: dict[str, int] = {}
        if log:  # which can start again only after a checkpoint that we know of
            self._execute("PRAGMA wal_autocheckpoint = 0")

    def close(self) -> None:
        """What cannot be committed stays in the log, for the next start."""
        if self._log:
            with suppress(sqlite3.Error, OSError):
                self.rollback(reload=self._is_in_batch)
                self.commit()
                self.write_back()
            self.checkpointer.wait()
        super().close()
        if log := self._log:
            self._log = None
            log.close()

    def checkpoint(self) -> Checkpoint:
        self._refresh()
        position, time = self.counter(Counter.STREAM_POSITION), self.counter(Counter.TIME)
        return Checkpoint(self.counter(STAMP), position, time, self.clock_is_simulated())

    def _refresh(self) -> None:
        if self._stale:
            self._discard()
            self._reload()
            self._changed, self._uncommitted_counters = {}, {}
            # A COMMIT that reported a failure may have taken effect.
            self.uncommitted = [one for one in self.uncommitted if one.number > self.counter(BATCH)]
            if self.uncommitted:
                self._execute("BEGIN IMMEDIATE")
                self._apply_records(self.uncommitted)
                self._uncommitted_counters = self._changed
            self._stale = False

    def begin(self) -> None:
        self._refresh()
        self._changed, self._is_in_batch = {}, True
        if not self._connection.in_transaction:
            self._execute("BEGIN IMMEDIATE")

    def seal(self, applied: list[Effect]) -> Batch:
        """Make a batch of what has been applied since `begin`. None of it can be refused later."""
        self.flush()
        batch = Batch(self.counter(BATCH) + 1, applied, self.counter(STAMP), secrets.randbits(63))
        self._count(batch)
        return batch

    def _count(self, batch: Batch) -> None:
        self._set(BATCH, batch.number)
        self._set(STAMP, batch.stamp)

    def append(self, *records: Record) -> None:
        """Make what has been applied durable, with one fsync."""
        if position := records[-1].stream_position:
            self._set(Counter.STREAM_POSITION, position)
        self._uncommitted_counters.update(self._changed)
        if self._log:
            self._log.append(records)
            self.uncommitted += records
            self.checkpointer.logged_bytes += sum(len(one.batch) for one in records)
        else:
            self._commit()
        self._is_in_batch = False

    def commit(self) -> None:
        """Let other connections see every batch that has been appended."""
        if self.uncommitted:
            try:
                self._refresh()
                self._commit()
            except BaseException:
                self.rollback()
                raise

    def _commit(self) -> None:
        if self._connection.in_transaction:
            self.flush()
            self._unwritten["counters"] += self._uncommitted_counters.items()
            self._unwritten.write("counters")
            self.checkpointer.wait()  # before 3.51.3, SQLite can lose pages if the two race
            self._execute("COMMIT")
        self.committed, self.uncommitted, self._uncommitted_counters = self.counter(BATCH), [], {}
        self._is_in_batch = False
        if self._log:
            logged = max(self._log.head.logged, self.committed)
            self._log.note(logged=logged, committed=self.committed)
            self.checkpointer.commits += 1

    def write_back_if_due(self) -> None:
        """Call this after `commit`. A thread does most of the copying, while batches are decided.

        The write-ahead log starts again only if no transaction was open as the copying ended. So
        the writer copies the last commit itself.
        """
        if self.checkpointer.has_ended is not None:
            with suppress(sqlite3.OperationalError, OSError):  # both logs grow until a write fails
                self.write_back()
        elif self._log and self.checkpointer.is_due:
            self._log.note(checkpointed=self.committed)
            self.checkpointer.start(self._log.store_file)

    def write_back(self) -> None:
        """Have SQLite copy its commits into the store's own file, as far as readers allow."""
        assert self._log and not self.uncommitted
        self.checkpointer.finish()
        self._log.note(checkpointed=self.committed)
        _, frames, copied = self._execute("PRAGMA wal_checkpoint(PASSIVE)").fetchone()
        if frames == copied >= 0:
            self._log.restart()
            # Damaged now, SQLite's log would bring old pages back. Any commit starts it again.
            self._refresh()
            if frames and (last := self.counter(BATCH)):
                self._commit_counters([(BATCH, last)])

    def rollback(self, *, reload: bool = True) -> None:
        """Undo the batch. Without `reload`, it must have applied nothing."""
        self._is_in_batch = False
        self._stale = self._stale or reload
        if self._stale or not self.uncommitted:
            self._discard()

    def _discard(self) -> None:
        self._unwritten.clear()
        self._recent = Recent()
        self._consumed.clear()
        if self._connection.in_transaction:
            self._execute("ROLLBACK")

    def mark(self, marks: Mapping[Counter, int]) -> None:
        """Commit counters that are this store's alone. It is no batch, so the stamp stays."""
        self._commit_counters(marks.items())

    def _commit_counters(self, counters: Iterable[tuple[str, int]]) -> None:
        try:
            self.begin()
            for name, value in counters:
                self._set(name, value)
            self._uncommitted_counters.update(self._changed)
            self._commit()
        except BaseException:
            self.rollback()
            raise

    def changed_depths(self) -> dict[str, int]:
        """The depths of the reply queues that the last batch touched."""
        return depths_in(self._changed)

    def apply_batches(self, records: list[Record]) -> None:
        """Apply batches that another store decided, and make them durable together."""
        try:
            self.begin()
            self._apply_records(records)
            self.append(*records)
        except BaseException:
            self.rollback()
            raise

    def recover(self, records: Iterable[Record]) -> None:
        """Apply and commit the tail of the store's own log."""
        self.uncommitted, self._stale = list(records), True
        self.commit()

    def _apply_records(self, records: list[Record]) -> None:
        for record in records:
            batch, last = decode_batch(record.batch), self.counter(BATCH)
            if (batch.number, batch.follows) != (last + 1, self.counter(STAMP)):
                raise BatchOutOfOrder(f"batch {batch.number} cannot follow batch {last}")
            self.apply(batch.effects)
            self.flush()
            self._count(batch)
            if record.stream_position:
                self._set(Counter.STREAM_POSITION, record.stream_position)
