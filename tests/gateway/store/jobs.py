"""Jobs for the tests of the workers, which import this module."""

import os
from itertools import count
from pathlib import Path

from gateway.base.errors import GatewayError
from gateway.store import worker


def whoami(store):
    return os.getpid(), os.nice(0)


def write(store):
    store.execute("DELETE FROM counters")


def refuse(store):
    print("noise")  # noqa: T201
    raise GatewayError("Not that.")


def die(store):
    os._exit(1)


def spin(store, pid_file=None):
    if pid_file:
        pid_file.write_text(f"{os.getpid()}\n")
    endless = "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT count(*) FROM n"
    store.execute(endless).fetchall()


def spin_on_any_search(store, *search):
    spin(store, Path(os.environ["PID_FILE"]))


def fail_midway(store, *arguments):
    yield b"half"
    raise GatewayError("No more.")


def endless(store, *arguments):
    for _ in count():
        store.execute("SELECT * FROM counters").fetchall()
        yield str(os.getpid()).encode().ljust(50_000)


def scheduling_of_a_long_export(_store):
    yield os.sched_getscheduler(0)
    worker._LONG_EXPORT_SECONDS = 0
    yield None
    yield os.sched_getscheduler(0)
