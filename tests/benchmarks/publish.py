"""`publish` into PostgreSQL, against the script that it replaced.

RTRS_BENCH_TRADES sets the size. The script loads a tenth as many, since its rate does not rise.
"""

import os
import random
import subprocess
import sys
import time
from contextlib import suppress
from datetime import date

import psutil

from feedhandler.store.writer import FeedStore
from protocol.business_days import BusinessCalendar
from tests.benchmarks.feed_handler import COMMAND, MESSAGES_A_DAY, trade_lines
from tests.benchmarks.rig import Figure, ratio_figure
from tests.support.postgresql import Postgresql

MESSAGES = int(os.environ.get("RTRS_BENCH_TRADES", "1000000"))


def build(path, messages):
    """Return how many trades stand."""
    chance = random.Random(1)
    with FeedStore(path) as store:
        for index, done in enumerate(range(0, messages, MESSAGES_A_DAY)):
            day = BusinessCalendar().add(date(2026, 3, 2), index)
            lines = trade_lines(day, min(MESSAGES_A_DAY, messages - done), chance)
            with store.transaction():
                for sequence, line in enumerate(lines, 1):
                    store.add(day, sequence, line)
        return store.count_trades()


def timed(server, trades, *command):
    """Return the whole command's trades a second, start-up included, and its peak memory in MB."""
    server.ask("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
    start, peak = time.perf_counter(), 0
    process = psutil.Popen([*command, server.url()], stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            peak = max(peak, process.memory_info().rss)
        time.sleep(0.02)
    elapsed = time.perf_counter() - start
    assert process.returncode == 0
    assert server.ask("SELECT count(*) FROM trades") == [(trades,)]
    return trades / elapsed, peak / 1e6


def publish(folder):
    small, large = folder / "small.db", folder / "large.db"
    few, many = build(small, MESSAGES // 10), build(large, MESSAGES)
    with Postgresql() as server:
        baseline, _ = timed(server, few, sys.executable, "-m", "tests.benchmarks.recipe", small)
        _, small_mb = timed(server, few, COMMAND, "publish", small, "--once", "--to")
        rate, large_mb = timed(server, many, COMMAND, "publish", large, "--once", "--to")
    yield ratio_figure("publish, against the old recipe", rate, baseline, "trades a second", 10)
    growth = large_mb / small_mb
    name = "publish's memory for ten times the trades"
    sizes = f"{large_mb:.0f} MB", f"{small_mb:.0f} MB"
    yield Figure(name, *sizes, f"{growth:.2f}x", "<= 1.5x", growth <= 1.5)
