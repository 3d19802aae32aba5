"""An archive file's format: JSON lines, in blocks that are each a gzip member.

So `zcat` reads a whole file, and we can read one block of it alone. A line is a journal entry with
its replies, or an advice: a reply that no report caused. Each byte of a message is one character.
"""

import gzip
import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import msgspec

from gateway.base.errors import GatewayError
from gateway.core.records import ArchiveBlock, Form, JournalEntry, Outcome, Reply

_LATIN_1 = "latin-1"


class ArchiveUnreadable(GatewayError):
    def __init__(self, path: Path, fault: str) -> None:
        super().__init__(path, fault)
        self.path, self.fault = path, fault

    def __str__(self) -> str:
        return f"This needs the archive file {self.path}, but {self.fault}: put a good copy there."

    @property
    def without_folder(self) -> str:
        """For those who are not the site's operator."""
        return (
            f"Part of this history is in the archive file {self.path.name}, which the gateway "
            "cannot read: ask the operator to bring it back."
        )


class Answered(NamedTuple):
    entry: JournalEntry
    replies: list[Reply]  # to any account


class _Reply(msgspec.Struct, tag="reply"):
    id: int
    account: str
    message: str


class _Entry(msgspec.Struct, tag="entry", omit_defaults=True):
    id: int
    received_at: int
    account: str
    outcome: Outcome
    message: str
    replies: list[_Reply]
    side_id: int | None = None
    form: Form | None = None


_LINES: msgspec.json.Decoder[_Entry | _Reply] = msgspec.json.Decoder(_Entry | _Reply)


def encode_block(records: Iterable[Answered | Reply]) -> bytes:
    """The same records give the same bytes."""
    lines = msgspec.json.Encoder().encode_lines(map(_line, records))
    return gzip.compress(lines, compresslevel=6, mtime=0)


def _line(record: Answered | Reply) -> _Entry | _Reply:
    if isinstance(record, Reply):
        return _reply_line(record)
    entry, replies = record.entry, list(map(_reply_line, record.replies))
    told = (entry.outcome, entry.payload.decode(_LATIN_1), replies)
    return _Entry(entry.id, entry.received_at, entry.account, *told, entry.side_id, entry.form)


def _reply_line(reply: Reply) -> _Reply:
    return _Reply(reply.id, reply.account, reply.payload.decode(_LATIN_1))


def decode_block(block: bytes) -> list[Answered | Reply]:
    lines = _LINES.decode_lines(gzip.decompress(block))
    return [_answered(one) if isinstance(one, _Entry) else _reply(one, None) for one in lines]


def _answered(line: _Entry) -> Answered:
    payload = line.message.encode(_LATIN_1)
    entry = JournalEntry(
        line.id, line.received_at, line.account, payload, line.outcome, line.side_id, line.form
    )
    return Answered(entry, [_reply(one, line.id) for one in line.replies])


def _reply(line: _Reply, journal_id: int | None) -> Reply:
    return Reply(line.id, line.account, line.message.encode(_LATIN_1), journal_id)


def digest_of(block: bytes) -> bytes:
    return hashlib.blake2b(block, digest_size=16).digest()


def read_block(path: Path, block: ArchiveBlock) -> dict[int, Answered]:
    """Return its entries by id."""
    try:
        with path.open("rb") as file:
            file.seek(block.start)
            found = file.read(block.size)
    except OSError as error:
        raise ArchiveUnreadable(path, _fault(error)) from None
    if digest_of(found) != block.digest:
        raise ArchiveUnreadable(path, "it has been altered")
    return {one.entry.id: one for one in decode_block(found) if isinstance(one, Answered)}


def fault_of(path: Path, sha256: str) -> str | None:
    """Read a whole file, and say why it is not the one that was recorded."""
    try:
        with path.open("rb") as file:
            found = hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        return _fault(error)
    return None if found == sha256 else "it has been altered"


def _fault(error: OSError) -> str:
    is_missing = isinstance(error, FileNotFoundError)
    return "it is missing" if is_missing else f"it cannot be read ({error.strerror})"
