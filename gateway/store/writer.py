"""Commits batches of effects to the store. Nothing else writes to it."""

import secrets
import sqlite3
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple, Self

import msgspec

from gateway.core.effects import Batch, Effect
from gateway.core.state import Counter
from gateway.store import database
from gateway.store.applying import AppliedState
from gateway.store.caches import Recent
from gateway.store.state import BATCH, STAMP, depths_in


class Checkpoint(NamedTuple):
    """How far a store has come."""

    stamp: int
    stream_position: int
    time: int
    simulated: bool | None


class BatchOutOfOrder(ValueError):
    """A batch was decided on another history than this store's."""


class Store(AppliedState):
    """The writing connection. Effects are applied between `begin` and `commit`."""

    _stale = False  # the caches may hold what was rolled back

    @classmethod
    def open(cls, path: Path) -> Self:
        connection = database.open_for_writing(path)
        try:
            return cls(connection)
        except (sqlite3.DatabaseError, msgspec.DecodeError, ValueError) as error:
            connection.close()
            raise database.damaged(path, error) from None

    def checkpoint(self) -> Checkpoint:
        self._refresh()
        position, time = self.counter(Counter.STREAM_POSITION), self.counter(Counter.TIME)
        return Checkpoint(self.counter(STAMP), position, time, self.clock_is_simulated())

    def _refresh(self) -> None:
        if self._stale:
            if self._connection.in_transaction:
                self._execute("ROLLBACK")
            self._reload()
            self._stale = False

    def begin(self) -> None:
        self._refresh()
        self._changed = {}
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

    def set_stream_position(self, position: int) -> None:
        self._set(Counter.STREAM_POSITION, position)

    def mark(self, marks: dict[Counter, int]) -> None:
        """Commit counters that are this store's alone. It is no batch, so the stamp stays."""
        self.begin()
        for name, value in marks.items():
            self._set(name, value)
        self.commit()

    def commit(self) -> None:
        """Make the batch durable, with one fsync."""
        self.flush()
        self._unwritten["counters"] += self._changed.items()
        self._unwritten.write("counters")
        self._execute("COMMIT")

    def rollback(self, *, reload: bool = True) -> None:
        """Undo the batch. Caches and counters are read afresh at the next `begin`."""
        self._stale = self._stale or reload
        self._unwritten.clear()
        self._recent = Recent()
        self._consumed.clear()
        if self._connection.in_transaction:
            self._execute("ROLLBACK")

    def changed_depths(self) -> dict[str, int]:
        """The depths of the reply queues that the last batch touched."""
        return depths_in(self._changed)

    def apply_batches(self, batches: Iterable[Batch], stream_position: int = 0) -> None:
        """Apply batches that another store recorded, and commit them together."""
        try:
            self.begin()
            for batch in batches:
                last = self.counter(BATCH)
                if (batch.number, batch.follows) != (last + 1, self.counter(STAMP)):
                    raise BatchOutOfOrder(f"batch {batch.number} cannot follow batch {last}")
                self.apply(batch.effects)
                self.flush()
                self._count(batch)
            if stream_position:
                self.set_stream_position(stream_position)
            self.commit()
        except BaseException:
            self.rollback()
            raise
