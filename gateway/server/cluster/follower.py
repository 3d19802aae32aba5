"""A standby's work: apply the stream's batches until the store is where the stream ends."""

import asyncio
import time

from gateway.base.errors import GatewayError
from gateway.core.effects import Batch
from gateway.engine.process import SequencerProcess
from gateway.server.cluster.records import join
from gateway.server.cluster.stream import Stored, Stream
from gateway.store.writer import BatchOutOfOrder, Checkpoint

_WINDOW_RECORDS = 16  # asked for together, and committed together
_RATE_MARGIN = 1.03  # two machines' clocks run at slightly different rates


class StoreUnusable(Exception):
    """The stream does not lead on from this store. A leader that is out of date can say so too."""


class Follower:
    def __init__(self, stream: Stream, sequencer: SequencerProcess, checkpoint: Checkpoint) -> None:
        self.checkpoint = checkpoint
        self.last: Stored | None = None  # where the stream ends, as far as we have seen
        self._stream = stream
        self._sequencer = sequencer
        self._read_at = self._sent_by = time.monotonic()  # `last` was sent no later than this
        self._applied = checkpoint.stream_position  # no batch up to here is still to be applied

    @property
    def lease_has_run_out(self) -> bool:
        lease_seconds = self.last.record.lease_seconds if self.last else 0
        return self._read_at - self._sent_by > lease_seconds * _RATE_MARGIN

    @property
    def lag_records(self) -> int:
        return max(self.last.sequence - self._applied, 0) if self.last else 0

    async def catch_up(self) -> bool:
        """Apply what the stream holds. Return whether the store is where `last` leaves it."""
        last = await self._stream.last()
        if (last.sequence if last else 0) < self._applied:
            raise StoreUnusable("the stream ends before what this site has already applied")
        if last is None:
            self.last = None
            return True
        self._note(last)
        if last.record.stamp != self.checkpoint.stamp and not await self._apply_through(
            last.sequence
        ):
            raise StoreUnusable("the stream lacks the batches that follow this site's last")
        if last.record.stamp != self.checkpoint.stamp:
            return False
        if not last.record.parts:
            self._applied = max(self._applied, last.sequence)
        return True

    def _note(self, last: Stored) -> None:
        before, now = self.last, time.monotonic()
        if before is None or before.record.term != last.record.term:
            self._sent_by = now
        elif last.sequence != before.sequence:
            # A data centre takes a NATS node down with its site, whose last record we then read
            # only after an election. Its lease has been running meanwhile.
            later = max(last.record.sent - before.record.sent, 0) * _RATE_MARGIN
            self._sent_by = min(max(self._sent_by + later, self._read_at), now)
        self.last, self._read_at = last, now

    async def _apply_through(self, end: int) -> bool:
        """Return whether there was anything to apply."""
        read = began = self._applied
        parts: list[bytes] = []
        while read < end and (window := await self._window(read, end)):
            whole: list[tuple[Batch, int]] = []
            for sequence, record in window:
                if record.part != len(parts):  # its writer died, or its start has been trimmed
                    parts = []
                if record.parts and record.part == len(parts):
                    parts.append(record.data)
                    if len(parts) == record.parts:
                        whole.append((join(parts), sequence))
                        parts = []
                read = sequence
            if whole:
                await self._apply(whole)
        return self._applied > began

    async def _window(self, after: int, end: int) -> list[Stored]:
        first = await self._stream.next_part(after)
        if first is None or first.sequence > end:
            return []
        rest = range(first.sequence + 1, min(first.sequence + _WINDOW_RECORDS, end + 1))
        window = [first]
        for found in await asyncio.gather(*map(self._stream.at, rest), return_exceptions=True):
            if not isinstance(found, Stored):
                break  # the next window starts here, and meets the failure again if it lasts
            window.append(found)
        return window

    async def _apply(self, batches: list[tuple[Batch, int]]) -> None:
        try:
            self.checkpoint = await self._sequencer.follow(batches)
        except BatchOutOfOrder:
            raise GatewayError(
                "The cluster's stream does not lead on from this site's store, which is another "
                "site's, or has been away too long: restore a backup of the active site here."
            ) from None
        self._applied = batches[-1][1]
