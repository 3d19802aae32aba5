"""Small reads for the event loop, which must never wait on the disk itself."""

import asyncio
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from pathlib import Path
from typing import Any

import msgspec

from gateway.core.mail import Email
from gateway.core.records import File, FileKind
from gateway.core.reference import Dealer
from gateway.core.state import Counter
from gateway.store import database
from gateway.store.workers import Commit, nothing_to_commit


class StoreReader:
    """Each read is of a bounded range of one index.

    `commit` has SQLite commit what has been acknowledged, and says whether it could. If it cannot,
    a read that would be wrong without those batches fails, and the others go on.
    """

    def __init__(self, path: Path) -> None:
        self._connection = database.open_for_reading(path, checked_bytes=0)  # the writer has
        self.commit: Commit = nothing_to_commit
        self._thread = ThreadPoolExecutor(1, "store-reader")

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)
        self._connection.close()

    async def _rows(self, query: str, *parameters: object) -> list[Any]:
        await self.commit()
        return await self._committed_rows(query, *parameters)

    async def _current_rows(self, query: str, *parameters: object) -> list[Any]:
        if not await self.commit():
            raise sqlite3.OperationalError("the store cannot be written")
        return await self._committed_rows(query, *parameters)

    async def _committed_rows(self, query: str, *parameters: object) -> list[Any]:
        return await asyncio.get_running_loop().run_in_executor(
            self._thread, lambda: self._connection.execute(query, parameters).fetchall()
        )

    async def counter(self, name: Counter) -> int:
        rows = await self._rows("SELECT value FROM counters WHERE name = ?", name.value)
        return rows[0][0] if rows else 0

    async def lines(self, start: int, stop: int) -> list[bytes]:
        """Return the feed log from position `start` up to `stop`, with b"" for pruned lines."""
        query = "SELECT line FROM feed_log WHERE position >= ? AND position < ? ORDER BY position"
        rows = await self._committed_rows(query, start, stop)  # a line never changes
        if len(rows) != stop - start:
            rows = await self._rows(query, start, stop)
        lines = [line for (line,) in rows]
        if len(lines) != stop - start:
            pruned = await self.counter(Counter.PRUNED_POSITION)
            lines = [b""] * (min(pruned + 1, stop) - start) + lines
        if len(lines) != stop - start:
            raise sqlite3.DatabaseError(f"the feed log lacks lines between {start} and {stop}")
        return lines

    async def waiting_replies(
        self, account: str, after: int, limit: int
    ) -> list[tuple[int, bytes]]:
        """Return the positions and payloads of the replies that wait beyond position `after`."""
        return await self._current_rows(
            "SELECT w.position, payload FROM waiting AS w JOIN replies ON id = reply_id"
            " WHERE w.account = ? AND w.position > ? ORDER BY w.position LIMIT ?",
            account,
            after,
            limit,
        )

    async def subscriptions(self, account: str, client_id: str) -> dict[str, int] | None:
        """Return a persistent session's topics with their QoS, or None if there is no session."""
        query = "SELECT subscriptions FROM queue_sessions WHERE account = ? AND client_id = ?"
        rows = await self._current_rows(query, account, client_id)
        return msgspec.json.decode(rows[0][0], type=dict[str, int]) if rows else None

    async def notices(self, dealer: str, limit: int) -> list[tuple[int, bytes]]:
        """Return the ids and records of the dealer's oldest notices."""
        query = "SELECT id, CAST(body AS BLOB) FROM notices WHERE dealer = ? ORDER BY id LIMIT ?"
        return await self._current_rows(query, dealer, limit)

    async def prepared_email(self, dealer: str) -> Email | None:
        rows = await self._current_rows("SELECT body FROM letters WHERE dealer = ?", dealer)
        return msgspec.json.decode(rows[0][0], type=Email) if rows else None

    async def dealer(self, symbol: str) -> Dealer | None:
        rows = await self._rows(
            "SELECT body FROM reference WHERE kind = 'dealer' AND key = ? AND import_id <="
            " (SELECT value FROM counters WHERE name = ?) ORDER BY import_id DESC LIMIT 1",
            symbol,
            Counter.IMPORT_COMPLETE.value,
        )
        return msgspec.json.decode(rows[0][0], type=Dealer) if rows else None

    async def files(self) -> list[tuple[FileKind, date]]:
        """List the files that have been produced and not pruned, newest first."""
        rows = await self._rows("SELECT kind, day FROM files ORDER BY day DESC")
        return [(FileKind(kind), date.fromisoformat(day)) for kind, day in rows]

    async def file(self, kind: FileKind, day: date) -> File | None:
        query = "SELECT body FROM files WHERE day = ? AND kind = ?"
        rows = await self._rows(query, day.isoformat(), kind.value)
        return msgspec.json.decode(rows[0][0], type=File) if rows else None
