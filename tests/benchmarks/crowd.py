"""15,000 subscribers, 100 to an account, through a restart of the gateway.

`load` sends the reports. The subscribers are this module's, since the load's never reconnect.
"""

import asyncio
import math
import re
import resource
import sqlite3
import time
import zlib
from contextlib import closing, suppress
from functools import partial

import uvloop

from gateway.core.reference import Role
from protocol import feed
from tests.benchmarks.loading import beta_gateway, faults, load, p99
from tests.benchmarks.rig import PASSWORD, Figure
from tests.benchmarks.usage import peak_mb

SUBSCRIBERS_AN_ACCOUNT = 100
LOAD_SECONDS = 30
RETRY_SECONDS = 1  # the limit on logins is lifted
MOST_MB, MOST_SECONDS_AWAY = 1000, 135
PATIENCE_SECONDS = 600
TIMED_SUBSCRIBERS = 10
# One process stands for every client's machine. With more, it would answer too late to log in.
HANDSHAKES_AT_A_TIME = 100
NOT_A_TRADE = re.compile(rb"\n(1=[^T][^\n]*)")


class Subscriber(asyncio.Protocol):
    """Keeps a checksum of the day's trades in order. After a new login, it snapshots its gap."""

    def __init__(self, account):
        self.user, self.address = (
            f"vendor{account}",
            f"127.0.{account // 250 + 1}.{account % 250 + 1}",
        )
        self.count = self.checksum = 0
        self.logged_in_at = self.whole_at = 0

    async def stay(self, gateway, handshakes):
        loop = asyncio.get_running_loop()
        while True:
            self.ended = asyncio.Event()
            with suppress(OSError):
                async with handshakes:
                    await loop.create_connection(
                        lambda: self,
                        gateway.host,
                        gateway.ports["feed"],
                        ssl=gateway.tls,
                        local_addr=(self.address, 0),
                    )
                try:
                    await self.ended.wait()
                finally:
                    self.transport.abort()
            await asyncio.sleep(RETRY_SECONDS)

    def connection_made(self, transport):
        self.transport, self.partial, self.in_snapshot = transport, b"", False
        self.first_live, self.held = None, []
        transport.write(feed.encode(feed.LoginRequest(self.user, PASSWORD)))

    def connection_lost(self, _):
        self.ended.set()

    def data_received(self, data):
        # Here a line starts with its LF, so that one search finds all that are not trades.
        whole, ending, self.partial = (self.partial + data).rpartition(b"\n")
        for index, piece in enumerate(NOT_A_TRADE.split(b"\n" + whole) if ending else ()):
            if index % 2:
                self.hear(feed.decode(piece[:-1]))
            elif piece:
                self.take(piece)

    def hear(self, message):
        if isinstance(message, feed.LoginAccepted):
            self.logged_in_at = time.monotonic()
        elif isinstance(message, feed.SnapshotBegin):
            self.in_snapshot = True
        elif isinstance(message, feed.SnapshotEnd):
            self.in_snapshot = False
            self.fill_gap()

    def take(self, trades):
        if self.in_snapshot or self.held is None:
            self.count += trades.count(b"\n")
            self.checksum = zlib.crc32(trades, self.checksum)
            return
        self.held.append(trades)
        if self.first_live is None:
            self.first_live = int(trades.split(b",", 2)[1][2:])
            self.fill_gap()

    def fill_gap(self):
        if self.count + 1 < self.first_live:
            request = feed.SnapshotRequest(self.count + 1, self.first_live - 1)
            self.transport.write(feed.encode(request))
        else:
            held, self.held, self.whole_at = self.held, None, time.monotonic()
            self.take(b"".join(held))


async def until(condition, seconds):
    give_up_at = time.monotonic() + seconds
    while not condition() and time.monotonic() < give_up_at:
        await asyncio.sleep(0.2)


async def through_a_restart(gateway, subscribers, rate):
    """Return the loads' results, the gateway's peak memory, and when it was told to stop."""
    handshakes = asyncio.Semaphore(HANDSHAKES_AT_A_TIME)
    staying = [asyncio.create_task(one.stay(gateway, handshakes)) for one in subscribers]
    await until(lambda: all(one.logged_in_at for one in subscribers), PATIENCE_SECONDS)
    run_load = partial(asyncio.to_thread, load, gateway, rate, TIMED_SUBSCRIBERS, LOAD_SECONDS)
    loads = [await run_load()]
    most, stopped_at = peak_mb(gateway), time.monotonic()
    assert await asyncio.to_thread(gateway.stop) == 0
    await asyncio.to_thread(gateway.start)
    # `load` does not try twice, so it waits until every account's password has been hashed.
    users = {one.user for one in subscribers}
    await until(
        lambda: {one.user for one in subscribers if one.logged_in_at > stopped_at} == users,
        PATIENCE_SECONDS,
    )
    # Only a live line shows a subscriber its gap.
    while time.monotonic() < stopped_at + PATIENCE_SECONDS:
        loads.append(await run_load())
        if all(one.logged_in_at > stopped_at and one.first_live for one in subscribers):
            break
    lines = sum(one["lines"] for one in loads)
    await until(lambda: all(one.count >= lines for one in subscribers), PATIENCE_SECONDS)
    for task in staying:
        task.cancel()
    await asyncio.wait(staying)
    return loads, max(most, peak_mb(gateway)), stopped_at


def crowd(folder, count=15_000, rate=10):
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 < most_files < count + 1000:
        raise SystemExit(f"This needs a hard `ulimit -n` of {count + 1000} or more.")
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    accounts = math.ceil(count / SUBSCRIBERS_AN_ACCOUNT)
    subscribers = [Subscriber(number % accounts) for number in range(count)]
    users = {one.user: Role.SUBSCRIBER for one in subscribers}
    with beta_gateway(folder, users) as gateway:
        loads, most, stopped_at = uvloop.run(through_a_restart(gateway, subscribers, rate))
        assert not gateway.faults(), gateway.faults()[0]
    with closing(sqlite3.connect(gateway.site.store_file)) as store:
        query = "SELECT line FROM feed_log WHERE position > 1 ORDER BY position"
        lines = [b"\n" + line[:-1] for (line,) in store.execute(query)]
    day = (len(lines), zlib.crc32(b"".join(lines)))
    wrong = sum((one.count, one.checksum) != day for one in subscribers)

    def all_have(moments):
        moments = [moment - stopped_at for moment in moments]
        if missing := sum(moment < 0 for moment in moments):
            return f"{missing:,} never", False
        return f"{max(moments):.1f} s", max(moments) < MOST_SECONDS_AWAY

    name = f"Of {count:,} subscribers, those without all {len(lines):,} lines"
    yield Figure(name, str(wrong), "", "", "0", not wrong)
    found = faults(*loads)
    yield Figure("Faults that the load found among them", str(found), "", "", "0", not found)
    yield Figure(
        "The gateway's memory", f"{most:.0f} MB", "", "", f"< {MOST_MB} MB", most < MOST_MB
    )
    back, met = all_have(one.logged_in_at for one in subscribers)
    yield Figure("All are back after a restart", back, "", "", f"< {MOST_SECONDS_AWAY} s", met)
    whole, _ = all_have(one.whole_at for one in subscribers)
    yield Figure("All have filled their gaps", whole, "", "", "none", None)
    name = "p99 among them, through their return"
    before, *after = map(p99, loads)
    yield Figure(name, f"{max(after):,.0f} ms", f"{before:,.0f} ms before", "", "none", None)
