"""What a sink must do, and how it says that it could not."""

from collections.abc import Iterable
from datetime import date
from pathlib import Path
from typing import Protocol

from msgspec import Struct

from feedhandler.store.reader import Change
from feedhandler.support.errors import FeedHandlerError

ANSWER_SECONDS = 30

Packed = tuple[bytes, int]  # a trade's stored fields, and their checksum


class SinkError(FeedHandlerError):
    """The sink is not ours, follows another store, or refuses what it is given."""


class Unreachable(Exception):
    """Time may cure it. The last write may or may not have been made."""


class Overtaken(Exception):
    """The sink has moved since its position was read, so the write was not made."""


class Position(Struct, frozen=True):
    """How far a sink has got. It is written with the data, never apart from it."""

    store_id: str
    cursor: int
    stamp: str  # tells the store from a copy that has logged other changes under the same cursors
    snapshot_after: str | None = None  # in an unfinished snapshot, the last control number sent


class Credentials(Struct, frozen=True):
    """The files are read at each connection, so they can be renewed in place."""

    password_file: Path | None = None
    ca: Path | None = None
    certificate: Path | None = None
    key: Path | None = None


class Sink(Protocol):
    """A write is made only if the sink is still as this object last read or left it."""

    name: str  # for messages, so it holds no password

    def position(self, resync: bool) -> Position | None:
        """Connect if need be, and read the position. None means that a snapshot is due.

        With `resync` it is always None, though a sink that is not ours is still refused.
        """

    def begin(self, at: Position, pruned_before: date | None) -> bool:
        """Start a snapshot. Return True if a later connection would find it and go on with it.

        It lacks the trade dates before `pruned_before`, and must not destroy the sink's.
        """

    def load(self, at: Position, batches: Iterable[list[Packed]]) -> None:
        """Write the rest of the snapshot, which is in order of control number, and finish it."""

    def apply(self, changes: list[tuple[Change, Position]]) -> None:
        """Write the changes, each of which comes with the position that follows it."""

    def close(self) -> None:
        """Drop the connection, if there is one."""
