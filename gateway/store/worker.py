"""One process of `workers`. It reads jobs on its standard input, and ends when that closes."""

import os
import pickle
import signal
import struct
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import closing, suppress
from enum import Enum, auto
from functools import cache
from pathlib import Path
from queue import SimpleQueue
from sqlite3 import Connection

from gateway.errors import GatewayError
from gateway.store import database

LENGTH = struct.Struct("!I")
_LONG_EXPORT_SECONDS = 1.0  # of processor time
# Reads with no gap between them would keep a busy writer from ever starting its log afresh.
_PAUSE_SECONDS = 0.05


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


def _answers(order: bytes) -> Iterator[bytes]:
    try:
        function, arguments, options, stream = pickle.loads(order)
        store, result = _store(), None
        if stream:
            began = time.process_time()
            for piece in function(store, *arguments, **options):
                if time.process_time() - began > _LONG_EXPORT_SECONDS:
                    _take_only_idle_time()
                    time.sleep(_PAUSE_SECONDS)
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
