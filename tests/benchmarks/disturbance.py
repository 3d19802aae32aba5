"""The worst of a site's users: stalled subscribers, endless snapshots and a portal export."""

import asyncio
import socket
from collections import Counter
from contextlib import closing, contextmanager
from types import SimpleNamespace

import uvloop

from feedhandler.transport.connection import client_context
from gateway.core.reference import Role
from protocol import feed
from tests.benchmarks.rig import PASSWORD, child
from tests.support.portal import PortalClient

STALLED = SNAPSHOTTING = 10
USERS = {"vendor": Role.SUBSCRIBER, "regulator": Role.REGULATOR}
EXPORT = "/portal/audit.csv"
END = b"600=END SNAPSHOT,"


async def log_in(gateway, receive_bytes=None):
    link = socket.socket()
    if receive_bytes:
        link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_bytes)
    link.connect((gateway.host, gateway.ports["feed"]))
    reader, writer = await asyncio.open_connection(
        sock=link, ssl=gateway.tls, server_hostname=gateway.host, limit=2**24
    )
    writer.write(feed.encode(feed.LoginRequest("vendor", PASSWORD)))
    assert b"SUCCESSFUL" in await reader.readline()
    return reader, writer


async def snapshot_the_day(reader, writer, start, done):
    """Ask for the next batch as soon as one ends, and start again at the day's last trade."""
    while True:
        writer.write(feed.encode(feed.SnapshotRequest(start, 10**9)))
        await reader.readuntil(END)
        last, more = (int(field[4:]) for field in (await reader.readline()).split(b","))
        done["lines"] += last - start + 1
        start = last + 1 if more else 1


def export(portal, done):
    while True:
        with closing(portal.connect()) as connection:
            connection.request("GET", EXPORT, headers={"Cookie": portal.cookie})
            response = connection.getresponse()
            assert response.status == 200, response.status
            while piece := response.read1(2**20):
                done["bytes"] += len(piece)


def disturb(pipe, host, ports, ca_file, lines):
    gateway = SimpleNamespace(host=host, ports=ports, tls=client_context(ca_file, None, None))
    done = Counter()

    async def run():
        stalled = [await log_in(gateway, receive_bytes=4096) for _ in range(STALLED)]
        for _, writer in stalled:
            writer.transport.set_read_buffer_limits(1, 0)
            writer.transport.pause_reading()
        # Spread over the day, so that none finds its page cached by another.
        starts = [1 + lines * number // SNAPSHOTTING for number in range(SNAPSHOTTING)]
        work = [snapshot_the_day(*await log_in(gateway), start, done) for start in starts]
        work.append(asyncio.to_thread(export, PortalClient(gateway, "regulator", PASSWORD), done))
        tasks = [asyncio.create_task(one) for one in work]
        pipe.send("disturbing")
        await asyncio.to_thread(pipe.recv)
        pipe.send((done, [repr(task.exception()) for task in tasks if task.done()]))
        await asyncio.Event().wait()

    uvloop.run(run())


@contextmanager
def disturbance(gateway, lines):
    """The day has `lines` so far. Yield what will count the snapshots' lines and exported bytes."""
    done = Counter()
    with child(disturb, gateway.host, gateway.ports, gateway.site.ca_file, lines) as pipe:
        pipe.recv()
        yield done
        pipe.send("tell")
        counts, failures = pipe.recv()
    assert not failures, f"the disturbance did not last: {failures}"
    done.update(counts)
