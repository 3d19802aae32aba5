"""A burst to 100 TLS subscribers, against release 0.1.0, a bare server and two brokers.

Reports arrive far more slowly than the feed can send, so sending them would measure the queue. The
burst is lines that the gateway made earlier, handed to its feed server as one commit hands them.
"""

import asyncio
import sqlite3
import ssl
import time
from contextlib import closing, contextmanager

import uvloop

from feedhandler.support.console import configure_logging
from gateway.server.modes import Simulation, StandAlone
from gateway.server.service import run_gateway
from gateway.site.certificates import server_context
from tests.benchmarks.brokers import Server, core_nats_server, mosquitto_server
from tests.benchmarks.release import both_trees, child_of, site_of
from tests.benchmarks.reports import make_payloads, through_gateway
from tests.benchmarks.rig import (
    NOW,
    PASSWORD,
    child,
    in_turn,
    market_site,
    paired_figure,
    scattered_market,
)
from tests.support.sites import GatewayProcess

SUBSCRIBERS = 100
BURST_LINES = 20_000
BASELINE_LINES_A_WRITE = 500
NATS_PING = b"PING\r\n"  # which it may put between any two messages
SERVE = """
import os
from multiprocessing.connection import Connection
from gateway.site.folder import Site
from tests.benchmarks.fan_out import gateway_server

pipe = Connection(os.dup(0))
folder, lines = pipe.recv()
gateway_server(pipe, Site(folder), lines)
"""


async def orders(pipe):
    while True:
        yield await asyncio.to_thread(pipe.recv)


def gateway_server(pipe, site, lines):
    async def run():
        ports = [f"{name}.port=0" for name in ("feed", "queue", "web")]
        logins = ["feed.login_interval_seconds=0", f"feed.connections_per_user={2 * SUBSCRIBERS}"]
        async with run_gateway(
            site, site.settings(ports + logins), StandAlone(Simulation(NOW, 0))
        ) as gateway:
            pipe.send(gateway.ports["feed"])
            async for _ in orders(pipe):
                for line in lines:
                    gateway.feed.log.append(line)
                gateway.feed.fan_out.lines_added()

    configure_logging("error")
    uvloop.run(run())


def bare_server(pipe, site, lines):
    size = BASELINE_LINES_A_WRITE
    batches = [b"".join(lines[start : start + size]) for start in range(0, len(lines), size)]
    writers = []

    async def accept(reader, writer):
        await reader.readline()
        writer.write(b"AUTHENTICATION SUCCESSFUL\r\n")
        writers.append(writer)

    async def send(writer):
        for batch in batches:
            writer.write(batch)
            await writer.drain()

    async def run():
        tls = server_context(site.certs / "server.pem", site.certs / "server.key")
        server = await asyncio.start_server(accept, "127.0.0.1", 0, ssl=tls)
        pipe.send(server.sockets[0].getsockname()[1])
        async for _ in orders(pipe):
            await asyncio.gather(*map(send, writers))
            writers.clear()

    uvloop.run(run())


def server_behind(pipe, lines):
    login = f"1=L,200=vendor,201={PASSWORD}\r\n".encode()
    return Server(
        pipe.recv(), login, b"SUCCESSFUL\r\n", b"".join(lines), lambda: pipe.send("burst")
    )


@contextmanager
def feed_server(target, site, lines):
    with child(target, site, lines) as pipe:
        yield server_behind(pipe, lines)


@contextmanager
def feed_server_of(tree, site, lines):
    """Each tree has a `gateway_server` of its own."""
    with child_of(tree, SERVE) as pipe:
        pipe.send((site.folder, lines))
        yield server_behind(pipe, lines)


class Reader(asyncio.Protocol):
    """Counts bytes, so that the client is as cheap as can be. One of them also keeps the bytes."""

    def __init__(self, server, keep):
        loop = asyncio.get_running_loop()
        self.logged_in, self.finished = loop.create_future(), loop.create_future()
        self.welcome, self.answer = server.welcome, b""
        self.left, self.ending, self.last = len(server.burst), server.burst[-64:], b""
        self.kept = [] if keep else None

    def data_received(self, data):
        if not self.logged_in.done():
            self.answer += data
            if self.welcome in self.answer:
                self.logged_in.set_result(None)
            return
        if self.kept is not None:
            self.kept.append(data)
        self.left -= len(data)
        self.last = self.last[-128:] + data[-128:]
        if self.left <= 0 and self.ending in self.last and not self.finished.done():
            self.finished.set_result(None)


async def receive_burst(server, ca_file, count=BURST_LINES):
    """Return the lines delivered each second, over all subscribers."""
    loop, tls = asyncio.get_running_loop(), ssl.create_default_context(cafile=ca_file)
    readers = [Reader(server, keep=number == 0) for number in range(SUBSCRIBERS)]
    transports = []
    async with asyncio.timeout(120):
        for reader in readers:
            transport, _ = await loop.create_connection(
                lambda reader=reader: reader, "127.0.0.1", server.port, ssl=tls
            )
            transport.write(server.login)
            await reader.logged_in
            transports.append(transport)
        started = time.perf_counter()
        await asyncio.gather(asyncio.to_thread(server.send), *(one.finished for one in readers))
        seconds = time.perf_counter() - started
    for transport in transports:
        transport.abort()
    assert b"".join(readers[0].kept).replace(NATS_PING, b"") == server.burst
    return SUBSCRIBERS * count / seconds


def site_and_burst(folder, count=BURST_LINES):
    site, market = market_site(folder / "site", inter_dealer=0)
    with GatewayProcess(site) as gateway:
        through_gateway(gateway, *make_payloads(market, count))
        assert gateway.stop() == 0
    with closing(sqlite3.connect(site.store_file)) as store:
        lines = [line for (line,) in store.execute("SELECT line FROM feed_log WHERE position > 1")]
    assert len(lines) == count
    return site, lines


def compare_bursts(servers, targets, rounds, lines):
    """Each server comes with its site. The first is ours, and `targets` is for the others."""

    def receive(server_and_site):
        server, site = server_and_site
        return uvloop.run(receive_burst(server, site.ca_file, lines))

    ours, *others = zip(*(in_turn(n, servers, receive) for n in range(rounds)), strict=True)
    for (name, target), baseline in zip(targets.items(), others, strict=True):
        yield paired_figure(name, ours, baseline, "lines a second", at_least=target)


def fan_out(folder, rounds=21, lines=BURST_LINES):
    checkout, release = both_trees(folder)
    site, burst = site_and_burst(folder, lines)
    old_site = site_of(release, folder / "old", scattered_market())
    with (
        feed_server_of(checkout, site, burst) as ours,
        feed_server_of(release, old_site, burst) as theirs,
        feed_server(bare_server, site, burst) as bare,
    ):
        name = f"Fan-out to {SUBSCRIBERS} subscribers, against 0.1.0"
        targets = {name: 1, "The same, against a bare server": 0.8}
        servers = ((theirs, old_site), (bare, site))
        yield from compare_bursts(((ours, site), *servers), targets, rounds, lines)


def broker_fan_out(folder, rounds=3, lines=BURST_LINES):
    site, burst = site_and_burst(folder, lines)
    with (
        feed_server(gateway_server, site, burst) as ours,
        core_nats_server(site, burst) as nats,
        mosquitto_server(site, burst) as mosquitto,
    ):
        targets = {"Fan-out, against nats-server": 1, "The same, against Mosquitto": 5}
        servers = [(one, site) for one in (ours, nats, mosquitto)]
        yield from compare_bursts(servers, targets, rounds, lines)
