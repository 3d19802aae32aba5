"""One process of `workers`. It reads jobs on its standard input, and ends when that closes."""

import os
import pickle
import signal
import struct
import sys
import threading
import time
import traceback
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from enum import Enum, auto
from functools import cache
from pathlib import Path
from queue import SimpleQueue
from sqlite3 import Connection

from gateway.base.errors import GatewayError
from gateway.store import database

LENGTH = struct.Struct("!I")
_LONG_EXPORT_SECONDS = 1.0  # of processor time
_REST_A_SECOND_OF_READING = 3
_LONGEST_REST_SECONDS = 1.0


class Answer(Enum):
    PIECE = auto()  # of a stream
    DONE = auto()
    REFUSED = auto()  # with a GatewayError
    FAILED = auto()  # with a traceback


def frame(value: object) -> bytes:
    body = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    return LENGTH.pack(len(body)) + body


def work() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the gateway to handle
    os.nice(10)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that a job which prints cannot garble them
    orders: SimpleQueue[bytes] = SimpleQueue()
    threading.Thread(target=_listen, args=(orders,), daemon=True).start()
    with suppress(OSError), closing(answers):
        while True:
            for answer in _answers(orders.get()):
                answers.write(answer)
                answers.flush()
    os._exit(0)


def _listen(orders: SimpleQueue[bytes]) -> None:
    """The pipe closes however the gateway ends, and this thread sees it even during a job."""
    read = sys.stdin.buffer.read
    with suppress(OSError):
        while len(head := read(LENGTH.size)) == LENGTH.size:
            orders.put(read(LENGTH.unpack(head)[0]))
    os._exit(0)


@cache
def _store() -> Connection:
    return database.open_for_reading(Path(sys.argv[1]))


@cache
def _take_only_idle_time() -> None:
    """However nice a process is, the feed can wait some milliseconds for its core."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))


def _giving_way(store: Connection, pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Rest after each piece that the gateway wrote during. On a quiet site, never rest.

    The writer can start its log afresh only between reads. With no such gap the log grows, and
    every commit pays for a checkpoint that cannot finish.
    """
    began = time.process_time()
    version, reading_since = _data_version(store), time.monotonic()
    for piece in pieces:
        if time.process_time() - began > _LONG_EXPORT_SECONDS:
            _take_only_idle_time()
        if _data_version(store) != version:
            rest = (time.monotonic() - reading_since) * _REST_A_SECOND_OF_READING
            time.sleep(min(rest, _LONGEST_REST_SECONDS))
        yield piece
        version, reading_since = _data_version(store), time.monotonic()


def _data_version(store: Connection) -> int:
    return int(store.execute("PRAGMA data_version").fetchone()[0])


def _answers(order: bytes) -> Iterator[bytes]:
    try:
        function, arguments, options, stream = pickle.loads(order)
        store, result = _store(), None
        if stream:
            for piece in _giving_way(store, function(store, *arguments, **options)):
                yield frame((Answer.PIECE, piece))
        else:
            store.execute("BEGIN")
            try:
                result = function(store, *arguments, **options)
            finally:
                store.rollback()
        yield frame((Answer.DONE, result))
    except GatewayError as error:
        yield frame((Answer.REFUSED, error))
    except Exception:
        yield frame((Answer.FAILED, traceback.format_exc()))
