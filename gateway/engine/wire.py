"""What the serving process and the sequencer's say to each other, as pickles on a socket pair."""

import pickle
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from gateway.core.inputs import Input
from gateway.core.policy import Policy
from gateway.store.batch_log import Record

_LENGTH_BYTES = 4


class Start(NamedTuple):
    store_file: Path
    policy: Policy


class Inputs(NamedTuple):
    """Each has its time, and its source's number or 0. The answer is one `Round` or more."""

    inputs: list[tuple[Input, int, int]]
    now: int | None  # None leaves the schedule alone
    broken: set[int]  # those of the sources that are known to be
    is_level: bool  # every earlier input has been answered, so `broken` is all that counts


class Call(NamedTuple):
    """Runs between two batches, and gets an `Answer`."""

    name: str
    arguments: tuple[Any, ...] = ()


class Answer(NamedTuple):
    value: Any = None
    error: Exception | None = None


class Stop(NamedTuple):
    """Finish the inputs so far, and close the store."""


class Round(NamedTuple):
    """The outcome of the next so many `inputs`."""

    inputs: int
    errors: dict[int, Exception]  # by place among them
    batch: bytes | None  # as it was logged
    queue_depths: dict[str, int]
    committed: int
    seconds: float
    more_is_due: bool
    storage_failed: bool
    tick_failure: str | None


class Append(NamedTuple):
    """The sequencer waits for an `Answer` from the cluster's journal."""

    record: Record


class Logged(NamedTuple):
    level: str
    event: dict[str, Any]


# A message travels as its place here and a plain tuple, since a pickle imports each class it names.
_KINDS: tuple[Any, ...] = (Inputs, Round, Start, Call, Answer, Stop, Append, Logged)


def frame(message: Any) -> bytes:
    data = pickle.dumps((_KINDS.index(type(message)), *message), pickle.HIGHEST_PROTOCOL)
    return len(data).to_bytes(_LENGTH_BYTES) + data


class Messages:
    def __init__(self) -> None:
        self._buffer = bytearray()

    def feed(self, data: bytes | memoryview) -> Iterator[Any]:
        buffer = self._buffer
        buffer += data
        while len(buffer) >= (end := _LENGTH_BYTES + int.from_bytes(buffer[:_LENGTH_BYTES])):
            kind, *fields = pickle.loads(buffer[_LENGTH_BYTES:end])
            del buffer[:end]
            yield _KINDS[kind]._make(fields)
