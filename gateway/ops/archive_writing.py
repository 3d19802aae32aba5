"""Writes one archive file from the store, and proves it by reading it back."""

import hashlib
import os
import zlib
from collections.abc import Iterator
from gzip import BadGzipFile
from pathlib import Path
from sqlite3 import Connection

from feedhandler.support import disk
from gateway.base.errors import GatewayError
from gateway.base.instants import wall_time
from gateway.core.inputs import RecordArchive
from gateway.core.records import ArchiveBlock, ArchiveFile, Reply
from gateway.store.archive_file import Answered, decode_block, digest_of, encode_block
from gateway.store.state import JOURNAL_COLUMNS, journal_entry

PATTERN = "journal-*.jsonl.gz"

_BLOCK_ENTRIES = 128  # what a reader of one entry must decompress
_BLOCK_ADVICES = 500
_REPLIES = "SELECT id, account, payload, journal_id FROM replies"


def write_file(store: Connection, entries: range, after_reply: int, folder: Path) -> RecordArchive:
    """Write these entries, and the advices that were sent after that reply and before their last.

    The name has the digest in it, so a restored site cannot replace a file of another history.
    """
    query = "SELECT max(id) FROM replies WHERE journal_id >= ? AND journal_id < ?"
    (last_reply,) = store.execute(query, (entries.start, entries.stop)).fetchone()
    last_reply = max(last_reply or 0, after_reply)
    advices = range(after_reply + 1, last_reply + 1)
    draft, whole = folder / ".draft", hashlib.sha256()
    sizes: list[int] = []
    blocks: list[ArchiveBlock] = []
    try:
        draft.unlink(missing_ok=True)
        with open(draft, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            for records in _blocks(store, entries, advices):
                block = encode_block(records)
                first, last = records[0], records[-1]
                if isinstance(first, Answered) and isinstance(last, Answered):
                    ids = (first.entry.id, last.entry.id)
                    times = (first.entry.received_at, last.entry.received_at)
                    start, digest = file.tell(), digest_of(block)
                    blocks.append(ArchiveBlock(*ids, *times, start, len(block), digest))
                sizes.append(file.write(block))
                whole.update(block)
        disk.sync(draft)
        _compare(draft, sizes, _blocks(store, entries, advices))
        day, sha256 = wall_time(blocks[0].first_at).date(), whole.hexdigest()
        path = folder / PATTERN.replace("*", f"{day}-{entries.start:012d}-{sha256[:12]}")
        disk.move(draft, path)
    finally:
        draft.unlink(missing_ok=True)
    written = ArchiveFile(entries.start, entries[-1], last_reply, str(path), sum(sizes), sha256)
    return RecordArchive(written, blocks)


def _compare(path: Path, sizes: list[int], blocks: Iterator[list[Answered] | list[Reply]]) -> None:
    with path.open("rb") as file:
        if hasattr(os, "posix_fadvise"):  # or we would read the system's cache, and not the disk
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        try:
            pairs = zip(sizes, blocks, strict=True)
            is_same = all(decode_block(file.read(size)) == records for size, records in pairs)
        except (BadGzipFile, EOFError, ValueError, zlib.error):
            is_same = False
    if not is_same:
        raise GatewayError(
            f"A file in {path.parent} did not read back as it was written, so its entries stay in "
            "the store: check that disk, and run this again."
        )


def _blocks(
    store: Connection, entries: range, advices: range
) -> Iterator[list[Answered] | list[Reply]]:
    """Each block is a read of its own, which pins no write-ahead log."""
    for start in entries[::_BLOCK_ENTRIES]:
        ids = range(start, min(start + _BLOCK_ENTRIES, entries.stop))
        bounds = (ids.start, ids.stop)
        query = f"SELECT {JOURNAL_COLUMNS} FROM journal WHERE id >= ? AND id < ? ORDER BY id"
        found = {row[0]: Answered(journal_entry(row), []) for row in store.execute(query, bounds)}
        if len(found) != len(ids):
            raise GatewayError(
                f"Journal entry {min(set(ids) - found.keys())} is not in the store: let any other "
                "`archive` end, and run `rtrs-gateway verify`."
            )
        query = f"{_REPLIES} WHERE journal_id >= ? AND journal_id < ? ORDER BY journal_id, id"
        for row in store.execute(query, bounds):
            found[row[3]].replies.append(Reply(*row))
        yield list(found.values())
    query = f"{_REPLIES} WHERE id >= ? AND id < ? AND journal_id IS NULL ORDER BY id LIMIT ?"
    start = advices.start
    while rows := store.execute(query, (start, advices.stop, _BLOCK_ADVICES)).fetchall():
        yield [Reply(*row) for row in rows]
        start = rows[-1][0] + 1
