"""The journal's JetStream stream: find or make it, read it, and append behind the fence.

Reads go to the stream's leader, by sequence. A consumer would be more state to lose in an election.
"""

from typing import NamedTuple

import msgspec
import structlog

from gateway.base.errors import GatewayError
from gateway.server.cluster.link import Link, Unreachable
from gateway.server.cluster.records import Record, decode_record
from gateway.site.settings import Cluster

log = structlog.get_logger()

_REPLICAS = 3
_ANSWER_SECONDS = 1.5

# JetStream's error codes.
_NO_PEERS = 10005
_NO_MESSAGE = 10037
_NO_STORAGE = 10047
_NO_STREAM = 10059
_SUBJECTS_TAKEN = 10065
_WRONG_LAST_SEQUENCE = 10071
_NOT_CLUSTERED = 10074


class Stored(NamedTuple):
    sequence: int
    record: Record


class _Error(msgspec.Struct):
    err_code: int = 0
    description: str = ""


class _Message(msgspec.Struct):
    seq: int
    data: bytes = b""


class _Config(msgspec.Struct):
    storage: str
    retention: str
    num_replicas: int
    max_age: int = 0
    max_msgs_per_subject: int = -1


class _Answer(msgspec.Struct):
    error: _Error | None = None
    message: _Message | None = None
    config: _Config | None = None
    seq: int = 0

    @property
    def code(self) -> int | None:
        return self.error.err_code if self.error else None


class Stream:
    def __init__(self, link: Link, settings: Cluster) -> None:
        self._link = link
        self._name = settings.stream
        self._max_bytes = settings.stream_bytes
        self._subjects = f"rtrs.{settings.stream}.journal"

    async def find(self) -> bool:
        """Tell whether the stream exists. Raises `GatewayError` if it could lose records."""
        config = (await self._ask("INFO", {}, _NO_STREAM)).config
        if config is None:
            return False
        expires = config.max_age or config.max_msgs_per_subject > 0
        if (config.storage, config.retention) != ("file", "limits") or expires:
            raise GatewayError(
                f"The stream {self._name} may drop its newest records: it needs file storage, and "
                "no limit but on its size."
            )
        if config.num_replicas < _REPLICAS:
            log.warning("the journal has too few copies", replicas=config.num_replicas)
        return True

    async def create(self) -> None:
        config = {
            "name": self._name,
            "subjects": [f"{self._subjects}.*"],
            "storage": "file",
            "max_bytes": self._max_bytes,
            "deny_delete": True,
            "deny_purge": True,
        }
        refusals = (_NOT_CLUSTERED, _NO_PEERS, _NO_STORAGE, _SUBJECTS_TAKEN)
        answer = await self._ask("CREATE", config | {"num_replicas": _REPLICAS}, *refusals)
        if answer.code == _NOT_CLUSTERED:  # a lone server, which `find` warns of
            answer = await self._ask("CREATE", config | {"num_replicas": 1}, *refusals)
        if answer.error and answer.code == _NO_PEERS:
            raise Unreachable(
                f"NATS has no {_REPLICAS} nodes for a new stream ({answer.error.description}). "
                "If all are running and have room, one was left out as they first met: "
                "restart them all"
            )
        if answer.error:
            cure = (
                "lower cluster.stream_bytes"
                if answer.code == _NO_STORAGE
                else "change cluster.stream"
            )
            raise GatewayError(
                f"NATS cannot make the stream {self._name} ({answer.error.description}): {cure}."
            )

    async def last(self) -> Stored | None:
        return await self._get({"last_by_subj": f"{self._subjects}.*"})

    async def at(self, sequence: int) -> Stored | None:
        return await self._get({"seq": sequence})

    async def next_part(self, after: int) -> Stored | None:
        """Skip the records that only renew a lease, of which a weekend makes many."""
        query = {"seq": after + 1, "next_by_subj": f"{self._subjects}.batch"}
        return await self._get(query)

    async def append(self, record: Record, after: int) -> bool:
        """Store a record as number `after + 1`. Return False if the stream does not end at `after`.

        It bears no message id: a server can answer a repeated id "duplicate" having stored nothing.
        """
        subject = f"{self._subjects}.{'batch' if record.parts else 'lease'}"
        fence = {"Nats-Expected-Last-Sequence": str(after), "Nats-Expected-Stream": self._name}
        payload = msgspec.msgpack.encode(record)
        data = await self._link.request(subject, payload, _ANSWER_SECONDS, fence)
        answer = self._read_answer(data, _WRONG_LAST_SEQUENCE)
        return answer.error is None and answer.seq == after + 1

    async def _get(self, query: object) -> Stored | None:
        message = (await self._ask("MSG.GET", query, _NO_MESSAGE)).message
        return Stored(message.seq, decode_record(message.data)) if message else None

    async def _ask(self, verb: str, body: object, *expected: int) -> _Answer:
        subject = f"$JS.API.STREAM.{verb}.{self._name}"
        data = await self._link.request(subject, msgspec.json.encode(body), _ANSWER_SECONDS)
        return self._read_answer(data, *expected)

    def _read_answer(self, data: bytes, *expected: int) -> _Answer:
        try:
            answer = msgspec.json.decode(data, type=_Answer)
        except msgspec.DecodeError:
            raise Unreachable("something other than JetStream answers") from None
        if answer.error and answer.code not in expected:
            self._link.try_another_server()
            raise Unreachable(f"JetStream answers: {answer.error.description}")
        return answer
