"""What the stream holds. Later releases read it, like a store: add fields, and rename none."""

import zlib

import msgspec

from gateway.base.errors import GatewayError
from gateway.core.effects import Batch
from gateway.server.cluster.link import LARGEST_MESSAGE_BYTES
from gateway.store.writer import decode_batch

_PART_BYTES = LARGEST_MESSAGE_BYTES - 4096  # room for the record's other fields and the headers


class Record(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """Any record renews its writer's lease, unless it gives the lease up."""

    site: str
    term: str  # drawn at random each time that a site takes over
    lease_seconds: float
    stamp: int  # of a store that has applied every batch that is complete by here
    sent: float = 0  # seconds into the term, by its writer's steady clock
    time: int = 0  # by its writer's business clock
    released: bool = False
    successor: str | None = None  # the site that is to take over from a release
    # A batch may be too large for one message. It counts once its last part is stored.
    data: bytes = b""
    part: int = 0
    parts: int = 0


_RECORD = msgspec.msgpack.Decoder(Record)


def decode_record(data: bytes) -> Record:
    try:
        return _RECORD.decode(data)
    except msgspec.DecodeError:
        raise GatewayError(
            "The cluster's stream holds a message that no gateway wrote: give cluster.stream a "
            "name that nothing else uses."
        ) from None


def split(encoded: bytes) -> list[bytes]:
    data = zlib.compress(encoded, 1)  # which adds a checksum, too
    return [data[start : start + _PART_BYTES] for start in range(0, len(data), _PART_BYTES)]


def join(parts: list[bytes]) -> Batch:
    try:
        return decode_batch(zlib.decompress(b"".join(parts)))
    except zlib.error:
        raise GatewayError(
            "A batch in the cluster's stream is damaged: restore this site from a later backup of "
            "the active one."
        ) from None
    except msgspec.DecodeError as error:
        raise GatewayError(
            f"The active site writes batches that this release cannot read ({error}): upgrade "
            "rtrs-gateway here."
        ) from None
