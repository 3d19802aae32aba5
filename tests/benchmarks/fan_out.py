"""A burst to 100 TLS subscribers, against a bare uvloop server, Mosquitto and nats-server.

Reports arrive far more slowly than the feed can send, so sending them would measure the queue. The
burst is lines that the gateway made earlier, handed to its feed server as one commit hands them.
"""

import asyncio
import sqlite3
import ssl
import statistics
import time
from contextlib import closing, contextmanager

import uvloop

from feedhandler.support.console import configure_logging
from gateway.server.modes import Simulation, StandAlone
from gateway.server.service import run_gateway
from gateway.site.certificates import server_context
from tests.benchmarks.brokers import Server, core_nats_server, mosquitto_server
from tests.benchmarks.reports import make_payloads, through_gateway
from tests.benchmarks.rig import NOW, PASSWORD, child, market_site, ratio_figure
from tests.support.sites import GatewayProcess

SUBSCRIBERS = 100
BURST_LINES = 20_000
ROUNDS = 7
BASELINE_LINES_A_WRITE = 500
NATS_PING = b"PING\r\n"  # which it may put between any two messages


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


@contextmanager
def feed_server(target, site, lines):
    with child(target, site, lines) as pipe:
        login = f"1=L,200=vendor,201={PASSWORD}\r\n".encode()
        burst = b"".join(lines)
        yield Server(pipe.recv(), login, b"SUCCESSFUL\r\n", burst, lambda: pipe.send("burst"))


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


async def receive_burst(server, ca_file):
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
    return SUBSCRIBERS * BURST_LINES / seconds


def site_and_burst(folder):
    site, market = market_site(folder / "site", inter_dealer=0)
    with GatewayProcess(site) as gateway:
        through_gateway(gateway, *make_payloads(market, BURST_LINES))
    with closing(sqlite3.connect(site.store_file)) as store:
        lines = [line for (line,) in store.execute("SELECT line FROM feed_log WHERE position > 1")]
    assert len(lines) == BURST_LINES
    return site, lines


def fan_out(folder):
    site, lines = site_and_burst(folder)
    with (
        feed_server(gateway_server, site, lines) as ours,
        feed_server(bare_server, site, lines) as bare,
        core_nats_server(site, lines) as nats,
        mosquitto_server(site, lines) as mosquitto,
    ):
        rates = {server: [] for server in (ours, bare, nats, mosquitto)}
        for number in range(ROUNDS):
            for server, results in rates.items():
                if server is not mosquitto or number % 3 == 0:  # its rounds are long
                    results.append(uvloop.run(receive_burst(server, site.ca_file)))
    rate = {server: statistics.median(results) for server, results in rates.items()}
    for name, baseline, target in (
        (f"Fan-out to {SUBSCRIBERS} subscribers", bare, 0.8),
        ("The same, against Mosquitto", mosquitto, 5),
        ("The same, against nats-server", nats, 1),
    ):
        yield ratio_figure(name, rate[ours], rate[baseline], "lines a second", target)
