"""Dealers that cost as little as can be, so that a rate is the server's and not the client's.

Packets are encoded before the clock starts, replies are kept to be checked after it stops, and all
that one read calls for leaves in one write.
"""

import asyncio
import ssl
import time
from collections import deque
from contextlib import asynccontextmanager
from typing import NamedTuple

from protocol import mqtt
from tests.benchmarks.rig import PASSWORD

WINDOW = 100  # reports that each dealer has sent and not yet had answered
PATIENCE_SECONDS = 120


class Exchange(NamedTuple):
    reports: int
    seconds: float
    cpu_seconds: float  # the dealers' own
    received: list[bytes]

    @property
    def rate(self):
        return self.reports / self.seconds


class Dealer(asyncio.Protocol):
    def __init__(self, name, system):
        self.name, self.topics = name, f"{system}/{name}"
        self.finished = asyncio.Future()  # the login, and then each exchange
        self.reader = mqtt.PacketReader(2**20)
        self.unsent, self.received = deque(), []
        self.packet_id = self.unanswered = self.unacknowledged = 0
        self.completes_a_report = lambda _: False

    def connection_made(self, transport):
        self.transport = transport
        login = mqtt.Connect(self.name, user=self.name, password=PASSWORD.encode())
        transport.write(mqtt.encode(login))

    def connection_lost(self, error):
        self.fail("was disconnected")

    def fail(self, how):
        if not self.finished.done():
            self.finished.set_exception(ConnectionError(f"dealer {self.name} {how}"))

    def prepare(self, payloads, completes_a_report, received):
        self.completes_a_report, self.received = completes_a_report, received
        self.unanswered = self.unacknowledged = len(payloads)
        self.finished = asyncio.Future()
        for payload in payloads:
            self.packet_id = self.packet_id % 0xFFFF + 1
            packet = mqtt.Publish(f"{self.topics}/reports", payload, 1, self.packet_id)
            self.unsent.append(mqtt.encode(packet))

    def send(self, reports, packets):
        packets += [self.unsent.popleft() for _ in range(min(reports, len(self.unsent)))]
        if packets:
            self.transport.write(b"".join(packets))

    def data_received(self, data):
        answered, outgoing = 0, []
        for packet in self.reader.feed(data):
            if type(packet) is mqtt.Publish:
                outgoing.append(b"\x40\x02" + packet.packet_id.to_bytes(2))  # PUBACK
                self.received.append(packet.payload)
                answered += self.completes_a_report(packet.payload)
            elif type(packet) is mqtt.PubAck:
                self.unacknowledged -= 1
            elif type(packet) is mqtt.ConnAck and not packet.code:
                outgoing.append(mqtt.encode(mqtt.Subscribe(1, ((f"{self.topics}/replies", 1),))))
            elif packet == mqtt.SubAck(1, (1,)):
                self.finished.set_result(None)
            else:
                self.fail(f"got {packet}")
        self.send(answered, outgoing)
        self.unanswered -= answered
        if self.packet_id and not (self.unanswered or self.unacknowledged or self.finished.done()):
            self.finished.set_result(None)


@asynccontextmanager
async def logged_in(port, ca_file, names, system="rtrs"):
    """Yield a dealer for each name."""
    loop, tls = asyncio.get_running_loop(), ssl.create_default_context(cafile=ca_file)
    dealers = {}
    try:
        for name in names:
            _, dealers[name] = await loop.create_connection(
                lambda name=name: Dealer(name, system), "127.0.0.1", port, ssl=tls
            )
            await asyncio.wait_for(dealers[name].finished, PATIENCE_SECONDS)
        yield dealers
    finally:
        for dealer in dealers.values():
            dealer.transport.write(mqtt.encode(mqtt.Disconnect()))
            dealer.transport.close()


async def send(dealers, payloads, completes_a_report):
    """Send each dealer's payloads, and wait until all are acknowledged and answered."""
    received, busy = [], [dealers[name] for name in payloads]
    for dealer in busy:
        dealer.prepare(payloads[dealer.name], completes_a_report, received)
    started, spent = time.perf_counter(), time.process_time()
    for dealer in busy:
        dealer.send(WINDOW, [])
    async with asyncio.timeout(PATIENCE_SECONDS):
        await asyncio.gather(*(dealer.finished for dealer in busy))
    seconds, spent = time.perf_counter() - started, time.process_time() - spent
    return Exchange(sum(map(len, payloads.values())), seconds, spent, received)


async def exchange(port, ca_file, payloads, completes_a_report, system="rtrs"):
    async with logged_in(port, ca_file, payloads, system) as dealers:
        return await send(dealers, payloads, completes_a_report)
