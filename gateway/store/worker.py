"""One process of `workers`. It runs the jobs that it is sent, one at a time."""

import os
import pickle
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from enum import Enum, auto
from functools import cache
from pathlib import Path
from sqlite3 import Connection

from gateway.base.errors import GatewayError
from gateway.base.worker_process import pipe_to_parent
from gateway.store import database

_LONG_EXPORT_SECONDS = 1.0  # of processor time
_REST_A_SECOND_OF_READING = 3
_LONGEST_REST_SECONDS = 1.0


class Answer(Enum):
    PIECE = auto()  # of a stream
    DONE = auto()
    REFUSED = auto()  # with a GatewayError
    FAILED = auto()  # with a traceback


def work() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the gateway to handle
    os.nice(10)
    with suppress(EOFError, OSError), pipe_to_parent() as pipe:
        while job := pipe.recv_bytes():
            try:
                pipe.send((Answer.DONE, _run(job, pipe.send)))
            except GatewayError as error:
                pipe.send((Answer.REFUSED, error))
            except Exception:
                pipe.send((Answer.FAILED, traceback.format_exc()))


def _run(job: bytes, send: Callable[[object], None]) -> object:
    function, arguments, options, stream = pickle.loads(job)
    store = _store()
    if stream:
        for piece in _with_pauses(store, function(store, *arguments, **options)):
            send((Answer.PIECE, piece))
        return None
    store.execute("BEGIN")
    try:
        return function(store, *arguments, **options)
    finally:
        store.rollback()


@cache
def _store() -> Connection:
    return database.open_as_committed(Path(sys.argv[1]))


@cache
def _take_only_idle_time() -> None:
    """However nice a process is, the feed can wait some milliseconds for its core."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))


def _with_pauses(store: Connection, pieces: Iterable[bytes]) -> Iterator[bytes]:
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
