"""Keeps a sink equal to a store: a snapshot, and then each change, exactly once.

The publisher remembers nothing that matters. After any doubt it reads the sink's own position,
and goes on from there.
"""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path

from msgspec.structs import replace

from feedhandler.sinks.sink import Overtaken, Packed, Position, Sink, SinkError, Unreachable
from feedhandler.sinks.snapshot import standing
from feedhandler.store.database import StoreError
from feedhandler.store.reader import StoreReader
from feedhandler.support.backoff import backoff

log = logging.getLogger("feedhandler")

_POLL_SECONDS = 0.05
# Both ends are looked at afresh this often: the sink may have gone, or the store been replaced.
_CHECK_SECONDS = 2
_READY_SECONDS = 60
_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 0.25, 10


class Publisher:
    """`progress` is told how many of a snapshot's trades are sent, and of how many."""

    def __init__(
        self,
        path: Path,
        sink: Sink,
        *,
        resync: bool = False,
        progress: Callable[[int, int], None] = lambda sent, total: None,
    ) -> None:
        self._path, self._sink, self._resync, self._progress = path, sink, resync, progress
        self.cursor: int | None = None  # the sink's, once it is known to hold a whole snapshot
        self.trades_sent = self.changes_sent = 0
        self.connected = False
        self._current_at = time.monotonic()

    def lag_changes(self) -> int:
        """All of them, until the sink's position is known. Any thread may ask."""
        cursor = self.cursor or 0
        with StoreReader(self._path) as store:
            return store.last_cursor() - cursor

    def lag_seconds(self) -> float:
        """The time since the sink was last seen to lack nothing, or else since the start."""
        return time.monotonic() - self._current_at

    def unready(self) -> str | None:
        """Why the sink is not current, if it is not."""
        if not self.connected:
            return "not connected"
        if self.cursor is None:
            return "the snapshot is not whole"
        lag = self.lag_seconds()
        return f"all was last published {lag:.0f} s ago" if lag > _READY_SECONDS else None

    def run(self, *, once: bool) -> None:
        """With `once`, return when the sink has all that the store had at the call."""
        with StoreReader(self._path) as store:
            store.require_upgraded("Publishing")
            until = store.last_cursor() if once else None
        retries = 0
        with closing(self._sink):
            while until is None or self.cursor is None or self.cursor < until:
                try:
                    with StoreReader(self._path) as store:
                        self._follow(store, self._resume(store), until)
                    retries = 0
                    continue
                except Overtaken:
                    log.warning("another publisher has written to %s", self._sink.name)
                except Unreachable as error:
                    self.connected = False
                    self._sink.close()
                    problem = f"Cannot publish to {self._sink.name} ({error})"
                    if once:
                        raise SinkError(
                            f"{problem}: check the server, the address and the login, and run "
                            "this again."
                        ) from None
                    log.warning("%s: trying again", problem)
                time.sleep(backoff(_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS, retries))
                retries += 1

    def _resume(self, store: StoreReader) -> Position:
        """Find the sink's position, and see that it has a whole snapshot."""
        at = self._sink.position(self._resync)
        if not self.connected:
            log.info("connected to %s", self._sink.name)
        self.connected = True
        with store.snapshot():
            if at is None:
                cursor = store.last_cursor()
                at = Position(store.store_id(), cursor, str(store.stamp(cursor)), "")
                pruned = store.pruned()
                if self._sink.begin(at, pruned.before if pruned else None):
                    self._resync = False
            self._require_same_history(store, at)
            if at.snapshot_after is not None:
                self.cursor = None
                log.info("sending the trades that stood at cursor %d", at.cursor)
                self._sink.load(at, self._snapshot(store, at.cursor, at.snapshot_after))
                log.info("the snapshot is whole")
                self._resync, at = False, replace(at, snapshot_after=None)
        self.cursor = at.cursor
        return at

    def _snapshot(self, store: StoreReader, cursor: int, after: str) -> Iterator[list[Packed]]:
        sent, total = 0, store.count_trades()
        for batch in standing(store, cursor, after):
            yield batch
            sent += len(batch)
            self.trades_sent += len(batch)
            self._progress(sent, total)
        self._progress(total, total)

    def _follow(self, store: StoreReader, at: Position, until: int | None) -> None:
        deadline = time.monotonic() + _CHECK_SECONDS
        while time.monotonic() < deadline and (until is None or at.cursor < until):
            with store.snapshot():
                self._require_same_history(store, at)
                read_at, last = time.monotonic(), store.last_cursor()
                changes = [
                    (change, Position(at.store_id, change.cursor, str(change.stamp)))
                    for change in store.changes(at.cursor)
                ]
            if changes:
                self._sink.apply(changes)
                _, at = changes[-1]
                self.cursor = at.cursor
                self.changes_sent += len(changes)
            if at.cursor == last:
                self._current_at = read_at
            if not changes:
                time.sleep(_POLL_SECONDS)

    def _require_same_history(self, store: StoreReader, at: Position) -> None:
        if (store_id := store.store_id()) != at.store_id:
            cause = f"is store {store_id}, but {self._sink.name} follows store {at.store_id}"
        elif store.stamp(at.cursor) != at.stamp:
            cause = (
                f"lacks changes that {self._sink.name} was sent, up to cursor {at.cursor}, so it "
                "is a copy or a restored backup"
            )
        else:
            return
        raise StoreError(
            f"{self._path} {cause}: publish the original store, or add --resync to replace what "
            "was published with this one's trades."
        )
