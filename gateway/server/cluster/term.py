"""The active site's work: append behind the fence, and know when its lease has run out."""

import asyncio
import secrets
import time
from collections.abc import Callable
from contextlib import suppress

from attrs import Factory, define, field
from msgspec.structs import replace

from gateway.base.clock import Clock
from gateway.core.effects import Batch
from gateway.engine.sequencer import InDoubt, NotStored
from gateway.server.cluster.link import Unreachable
from gateway.server.cluster.records import Record
from gateway.server.cluster.stream import Stream

_RENEWALS_A_LEASE = 6
_RETRY_SECONDS = 0.1


@define
class Term:
    """One site's time as the active one. Once it has ended, it appends nothing more.

    The lease runs from when a record was sent. A standby counts from no earlier than that,
    so this site has stepped down before another steps up.
    """

    _stream: Stream
    _clock: Clock
    _site: str
    _lease_seconds: float
    _ended: Callable[[str], None]
    name: str = Factory(lambda: secrets.token_hex(8))
    why_ended: str | None = None
    _renewal: Record = field(init=False)  # from the claim on
    _sequence: int = 0
    _began_at: float = Factory(time.monotonic)
    _renewed_at: float = Factory(time.monotonic)
    _appending: asyncio.Lock = Factory(asyncio.Lock)

    async def claim(self, after: int, stamp: int) -> bool:
        """Begin the term, unless the stream has moved on from `after`. Raises `Unreachable`."""
        self._sequence, seconds = after + 1, self._lease_seconds
        self._renewal = Record(site=self._site, term=self.name, lease_seconds=seconds, stamp=stamp)
        return await self._send(self._renewal, after)

    async def append(self, batch: Batch, parts: list[bytes]) -> int:
        """Return the sequence of the batch's last record, once a quorum has it on disk."""
        async with self._appending:
            if batch.follows != self._renewal.stamp:  # the site is about to step down
                raise NotStored("this site could not commit an earlier batch")
            if self.why_ended:
                raise NotStored(f"this site is no longer active: {self.why_ended}")
            for number, data in enumerate(parts):
                stamp = batch.stamp if number == len(parts) - 1 else batch.follows
                record = replace(
                    self._renewal, stamp=stamp, data=data, part=number, parts=len(parts)
                )
                if not await self._append(record):
                    raise InDoubt(f"this site is no longer active: {self.why_ended}")
            self._renewal = replace(self._renewal, stamp=batch.stamp)
            return self._sequence

    async def keep(self) -> None:
        """Renew the lease whenever no batch has, until the term ends."""
        interval = self._lease_seconds / _RENEWALS_A_LEASE
        while not self.why_ended:
            await asyncio.sleep(self._renewed_at + interval - time.monotonic())
            async with self._appending:
                if time.monotonic() >= self._renewed_at + interval:
                    await self._append(self._renewal)

    async def release(self, why: str, successor: str | None = None) -> None:
        """End the term, and if the stream can be reached, spare the standbys their wait."""
        async with self._appending:
            if not self.why_ended:
                self._end(why)
                record = replace(self._renewal, released=True, successor=successor)
                with suppress(Unreachable):
                    await self._send(record, self._sequence)

    async def _append(self, record: Record) -> bool:
        """Store the record, or end the term. An election is waited out while the lease lasts."""
        left = self._renewed_at + self._lease_seconds - time.monotonic()
        if left > 0 and not self.why_ended:
            with suppress(TimeoutError):
                async with asyncio.timeout(left):
                    stored = await self._insist(record)
                if stored:
                    self._sequence += 1
                    return True
                self._end("another site has taken over")
        self._end("its lease ran out")
        return False

    async def _insist(self, record: Record) -> bool:
        is_retry = False
        while True:
            try:
                if await self._send(record, self._sequence):
                    return True
                if not is_retry:
                    return False
                # The fence may be our own earlier attempt, whose answer was lost.
                if found := await self._stream.at(self._sequence + 1):
                    if found.record.term != self.name:
                        return False
                    self._renewed_at = self._began_at + found.record.sent
                    return True
            except Unreachable:
                is_retry = True
            await asyncio.sleep(_RETRY_SECONDS)

    async def _send(self, record: Record, after: int) -> bool:
        sent_at = time.monotonic()
        record = replace(record, sent=sent_at - self._began_at, time=self._clock.now())
        if stored := await self._stream.append(record, after):
            self._renewed_at = sent_at
        return stored

    def _end(self, why: str) -> None:
        if not self.why_ended:
            self.why_ended = why
            self._ended(why)
