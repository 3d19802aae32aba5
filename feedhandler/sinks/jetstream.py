"""A NATS JetStream stream with one message for each change.

Each message bears the position that follows it, and names the sequence at which the stream must
end. Message ids would not do: they are forgotten after the duplicate window, and a server can
answer "duplicate" having stored nothing.

One message is in flight at a time. Were there several, another publisher's message could take the
place of the first, and so let the second through.
"""

import asyncio
import logging
import os
import re
from collections.abc import Coroutine, Iterable
from contextlib import suppress
from datetime import date
from typing import Any, TypeVar
from urllib.parse import unquote, urlsplit

import msgspec
import nats.errors
from msgspec.structs import replace
from nats.aio.client import Client
from nats.js.api import RetentionPolicy, StorageType, StreamInfo
from nats.js.errors import APIError, NotFoundError

from feedhandler.sinks.sink import Credentials, Overtaken, Packed, Position, SinkError, Unreachable
from feedhandler.store.export import change_line
from feedhandler.store.reader import Change
from feedhandler.store.schema import unpack
from feedhandler.support.passwords import password_in
from feedhandler.transport.connection import client_context
from protocol.feed import TransactionType

T = TypeVar("T")

log = logging.getLogger("feedhandler")

_OLDEST_SERVER = (2, 10, 27)  # older ones have let two writers through the same fence
_ANSWER_SECONDS = 5
_REPLICAS = 3
_POSITION = "Rtrs-Position"
_FAILURES = (OSError, nats.errors.Error, TimeoutError)

# JetStream's error codes.
_TOO_LARGE = 10054
_SUBJECTS_TAKEN = 10065
_WRONG_LAST_SEQUENCE = (10071, 10164)
_NOT_CLUSTERED = 10074

# asyncio warns of this at the close of a stream that began in the clear, as NATS's do.
logging.getLogger("asyncio").addFilter(lambda record: "eof_received()" not in str(record.msg))


class JetStreamSink:
    def __init__(self, urls: str, stream: str, credentials: Credentials) -> None:
        """Raises `ValueError` for a URL or a name that cannot be used."""
        servers = [urlsplit(url.strip()) for url in urls.split(",")]
        if not all(
            re.fullmatch(r"(nats|tls)://[^/?#]+/?", each.geturl()) and each.hostname
            for each in servers
        ):
            raise ValueError(
                "--to must be nats://[USER@]HOST[:PORT], or several with commas between: "
                "name the stream with --table."
            )
        if not re.fullmatch(r"[A-Za-z0-9_-]{1,200}", stream):
            raise ValueError("--table names the stream: use only letters, digits, _ and -.")
        self._user = unquote(servers[0].username or "") or None
        self._servers = [f"{each.scheme}://{each.netloc.rpartition('@')[2]}" for each in servers]
        if any(each.port == 0 for each in servers):  # reading it refuses one that is no number
            raise ValueError("--to has port 0: give the server's port.")
        self._stream, self._prefix, self._credentials = stream, f"rtrs.{stream}", credentials
        self.name = f"the stream {stream} at {','.join(self._servers)}"
        self._runner, self._client = asyncio.Runner(), Client()
        self._reported: Exception | None = None
        self._sequence = 0

    def close(self) -> None:
        with suppress(*_FAILURES, AssertionError):  # it asserts that it once had a socket
            self._runner.run(asyncio.wait_for(self._client.close(), 1))
        self._runner.close()
        self._runner, self._client, self._reported = asyncio.Runner(), Client(), None

    def position(self, resync: bool) -> Position | None:
        return self._run(self._position(resync))

    def begin(self, at: Position, pruned_before: date | None) -> bool:
        self._run(self._mark("begin", at))
        return True

    def load(self, at: Position, batches: Iterable[list[Packed]]) -> None:
        cause: Any = "snapshot"  # which no change in a store has
        for batch in batches:
            changes = []
            for trade in filter(None, (unpack(*packed) for packed in batch)):
                trade = replace(trade, transaction_type=TransactionType.INSTRUCT)
                after = replace(at, snapshot_after=trade.control_number)
                changes.append((Change(at.cursor, cause, False, trade), after))
            self._run(self._send("snapshot", changes))
        self._run(self._mark("end", replace(at, snapshot_after=None)))

    def apply(self, changes: list[tuple[Change, Position]]) -> None:
        self._run(self._send("change", changes))

    def _run(self, work: Coroutine[Any, Any, T]) -> T:
        try:
            return self._runner.run(self._until_closed(work))
        except APIError as error:
            if error.err_code in _WRONG_LAST_SEQUENCE:
                raise Overtaken from None
            raise Unreachable(error.description or "JetStream does not answer there") from None
        except _FAILURES as error:
            raise Unreachable(str(self._reported or error) or "no answer") from None

    async def _until_closed(self, work: Coroutine[Any, Any, T]) -> T:
        """The library would let a request wait out its time on a connection that has ended."""
        working = asyncio.create_task(work)
        while not working.done():
            if self._client.is_closed:
                raise self._client.last_error or nats.errors.ConnectionClosedError
            await asyncio.wait([working], timeout=0.1)
        return working.result()

    async def _note(self, error: Exception) -> None:
        """The library reports the cause here, and raises only that it has no server or answer."""
        self._reported = error

    async def _connect(self) -> None:
        files = self._credentials
        tls = (files.ca, files.certificate, files.key)
        password = files.password_file and password_in(files.password_file)
        await self._client.connect(
            self._servers,
            name="rtrs-feed publish",
            user=self._user,
            password=password or os.environ.get("NATS_PASSWORD"),
            token=os.environ.get("NATS_TOKEN"),
            tls=client_context(*tls) if any(tls) else None,
            allow_reconnect=False,
            max_reconnect_attempts=1,
            reconnect_time_wait=0,
            error_cb=self._note,
        )
        self._reported = None
        self._jetstream = self._client.jetstream(timeout=_ANSWER_SECONDS)
        found = self._client.connected_server_version
        if (version := (found.major, found.minor, found.patch)) < _OLDEST_SERVER:
            raise SinkError(
                "The NATS server is version {}.{}.{}, which can store a message twice: "
                "upgrade it to {}.{}.{} or later.".format(*version, *_OLDEST_SERVER)
            )

    async def _position(self, resync: bool) -> Position | None:
        if not self._client.is_connected:
            await self._connect()
        try:
            stream = await self._jetstream.stream_info(self._stream)
        except NotFoundError:
            stream = await self._create(_REPLICAS)
        config, self._sequence = stream.config, stream.state.last_seq
        wanted = ([f"{self._prefix}.*"], StorageType.FILE, RetentionPolicy.LIMITS)
        if (config.subjects, config.storage, config.retention) != wanted:
            raise SinkError(
                f"rtrs-feed publish leaves {self.name} alone, since it needs one with file "
                f"storage, limits retention and the one subject {self._prefix}.*: choose another "
                "--table."
            )
        if resync or not self._sequence:
            return None
        try:
            last = await self._jetstream.get_msg(self._stream, self._sequence)
            return msgspec.json.decode((last.headers or {})[_POSITION], type=Position)
        except (NotFoundError, KeyError, msgspec.DecodeError):
            raise SinkError(
                f"The last message of {self.name} has gone or is another program's, so the "
                "position is unknown: add --resync to send a new snapshot."
            ) from None

    async def _create(self, replicas: int) -> StreamInfo:
        try:
            stream = await self._jetstream.add_stream(
                name=self._stream,
                subjects=[f"{self._prefix}.*"],
                storage=StorageType.FILE,
                num_replicas=replicas,
            )
        except APIError as error:
            if error.err_code == _NOT_CLUSTERED and replicas > 1:
                return await self._create(1)
            if error.err_code == _SUBJECTS_TAKEN:
                raise SinkError(
                    f"Another stream has the subjects {self._prefix}.*: choose another --table."
                ) from None
            raise
        log.info("made %s, with replicas: %d", self.name, replicas)
        return stream

    async def _mark(self, kind: str, at: Position) -> None:
        marker = {"store_id": at.store_id, "cursor": at.cursor, "snapshot": kind}
        await self._append(kind, msgspec.json.encode(marker), at)

    async def _send(self, kind: str, changes: list[tuple[Change, Position]]) -> None:
        for change, at in changes:
            try:
                await self._append(kind, change_line(change, at.store_id).rstrip(), at)
            except (APIError, nats.errors.MaxPayloadError) as error:
                if isinstance(error, APIError) and error.err_code != _TOO_LARGE:
                    raise
                raise SinkError(
                    f"Trade {change.trade.control_number} does not fit {self.name}: raise the "
                    "stream's max_msg_size or the server's max_payload, and run this again."
                ) from None

    async def _append(self, kind: str, payload: bytes, at: Position) -> None:
        headers = {
            "Nats-Expected-Last-Sequence": str(self._sequence),
            _POSITION: msgspec.json.encode(at).decode(),
        }
        stored = await self._jetstream.publish(
            f"{self._prefix}.{kind}", payload, stream=self._stream, headers=headers
        )
        self._sequence = stored.seq
