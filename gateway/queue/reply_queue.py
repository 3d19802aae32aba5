"""An account's reply queue, as the event loop sees it. The queue itself is in the store."""

import asyncio
from collections import deque
from collections.abc import Callable

import structlog

from gateway.base.clock import Clock
from gateway.base.instants import SECOND
from gateway.base.metrics import Metrics
from gateway.core.effects import ReplyQueued
from gateway.core.inputs import ConsumeReplies
from gateway.engine.process import SequencerProcess
from gateway.store.reader import StoreReader

log = structlog.get_logger()

_BUFFERED_REPLIES = 1000


class ReplyQueue:
    def __init__(
        self, account: str, reader: StoreReader, sequencer: SequencerProcess, clock: Clock
    ) -> None:
        self.account = account
        self.depth = 0  # as of the last commit
        self.unread_since = 0  # when a reply was last taken, or the queue last ceased to be empty
        self.undecided = 0  # reports with the sequencer, each of which will add a reply
        self.changed = asyncio.Event()  # set when either falls, for whoever waits for room
        self.cursors: set[ReplyCursor] = set()
        self._reader = reader
        self._sequencer = sequencer
        self._clock = clock
        self._consuming: set[int] = set()  # acknowledged, but not yet deleted

    def set_depth(self, depth: int, added: int) -> None:
        if not self.depth or depth < self.depth + added:
            self.unread_since = self._clock.now()
        self.depth = depth

    def consume(self, positions: list[int]) -> None:
        self._consuming.update(positions)
        self._sequencer.submit(
            ConsumeReplies(self.account, positions),
            lambda _: self._consuming.difference_update(positions),
        )

    async def read(self, after: int) -> tuple[list[tuple[int, bytes]], int, bool]:
        """Return the next replies, the position that they reach, and whether there may be more."""
        consumed = set(self._consuming)
        rows = await self._reader.waiting_replies(self.account, after, _BUFFERED_REPLIES)
        waiting = [row for row in rows if row[0] not in consumed]
        return waiting, rows[-1][0] if rows else after, len(rows) == _BUFFERED_REPLIES


class ReplyQueues:
    """Every account's queue, shared by the queue port, the bridge and the portal."""

    def __init__(
        self, reader: StoreReader, sequencer: SequencerProcess, metrics: Metrics, clock: Clock
    ) -> None:
        self.clock = clock
        self._reader = reader
        self._sequencer = sequencer
        self._metrics = metrics
        self._queues: dict[str, ReplyQueue] = {}

    def of(self, account: str) -> ReplyQueue:
        if account not in self._queues:
            self._queues[account] = ReplyQueue(account, self._reader, self._sequencer, self.clock)
        return self._queues[account]

    def use(self, queue: ReplyQueue) -> None:
        """Take an account's replies from elsewhere than the store."""
        self._queues[queue.account] = queue

    def depths(self) -> dict[str, int]:
        return {account: queue.depth for account, queue in self._queues.items()}

    def load(self, depths: dict[str, int], oldest: dict[str, int]) -> None:
        """When replies were taken is not stored, so start from the time of each queue's oldest."""
        self.committed([], depths)
        for account, instant in oldest.items():
            self.of(account).unread_since = instant

    def unread_seconds(self) -> dict[str, float]:
        """Return, for each queue that is not empty, how long nothing has been taken from it."""
        now = self.clock.now()
        return {
            account: max(now - queue.unread_since, 0) / SECOND
            for account, queue in self._queues.items()
            if queue.depth
        }

    def committed(self, queued: list[ReplyQueued], depths: dict[str, int]) -> None:
        added: dict[str, list[tuple[int, bytes]]] = {}
        for one in queued:
            added.setdefault(one.reply.account, []).append((one.position, one.reply.payload))
        for account, replies in added.items():
            for cursor in list(self.of(account).cursors):
                cursor.offer(replies)
        for account, depth in depths.items():
            self.of(account).set_depth(depth, len(added.get(account, ())))
            self.of(account).changed.set()
            self._metrics.replies_waiting.labels(account).set(depth)


class ReplyCursor:
    """One subscription's position in a queue.

    While it keeps up, replies come straight from each commit. When it falls behind, they are left
    on disk and read back a page at a time.
    """

    def __init__(
        self, queue: ReplyQueue, on_ready: Callable[[], None], on_failure: Callable[[], None]
    ) -> None:
        self._queue = queue
        self._on_ready = on_ready
        self._on_failure = on_failure
        self._ready: deque[tuple[int, bytes]] = deque()
        self._position = 0  # of the last reply put in `_ready`
        self._behind = True
        self._fetching: asyncio.Task[None] | None = None
        queue.cursors.add(self)

    @property
    def is_level(self) -> bool:
        """Whether every reply that has been committed has been taken."""
        return not (self._ready or self._behind or self._fetching)

    def close(self) -> None:
        self._queue.cursors.discard(self)
        if self._fetching:
            self._fetching.cancel()
            self._fetching = None

    def offer(self, replies: list[tuple[int, bytes]]) -> None:
        if self._behind or self._fetching or len(self._ready) >= _BUFFERED_REPLIES:
            self._behind = True
        else:
            # The disk can show a commit before the loop is told of it.
            self._ready += [reply for reply in replies if reply[0] > self._position]
            self._position = max(self._position, replies[-1][0])
        self._on_ready()

    def take(self) -> tuple[int, bytes] | None:
        """Return the next reply's position and payload. After None, `on_ready` will be called."""
        if self._ready:
            return self._ready.popleft()
        if self._behind and not self._fetching:
            self._behind = False
            self._fetching = asyncio.create_task(self._fetch())
        return None

    async def _fetch(self) -> None:
        try:
            replies, self._position, more = await self._queue.read(self._position)
        except Exception as error:
            log.error("a reply queue cannot be read", account=self._queue.account, error=str(error))
            self._on_failure()
            return
        self._fetching = None
        self._ready += replies
        self._behind = self._behind or more
        self._on_ready()
