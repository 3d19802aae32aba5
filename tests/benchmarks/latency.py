"""From report due to subscriber at a steady rate, against release 0.1.0 in alternating rounds.

The clients share two cores with the gateway, so they do as little as they can while it is timed.
Reports are made beforehand. Subscribers note when each read came, and decrypt it afterwards.
"""

import asyncio
import gc
import ssl
import statistics
import time
from collections import defaultdict
from contextlib import suppress

import uvloop

from gateway.lab.reports import Shown
from protocol import decode_feed_line
from tests.benchmarks.lean_client import PATIENCE_SECONDS, logged_in
from tests.benchmarks.release import answers_from, both_gateways, both_trees
from tests.benchmarks.reports import check_answers, last_of
from tests.benchmarks.rig import NOW, PASSWORD, in_turn, paired_figure, scattered_market
from tests.benchmarks.usage import cpu_figure, cpu_seconds

RATE, SUBSCRIBERS = 1000, 100


class Subscriber(asyncio.Protocol):
    def __init__(self, context):
        self.incoming, self.outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self.tls = context.wrap_bio(self.incoming, self.outgoing, server_hostname="127.0.0.1")
        self.reads, self.lines, self.rest = [], [], b""

    def connection_made(self, transport):
        self.transport = transport

    def data_received(self, data):
        self.reads.append((time.perf_counter(), data))

    async def log_in(self):
        while True:
            while self.reads:
                self.incoming.write(self.reads.pop(0)[1])
            with suppress(ssl.SSLWantReadError):
                self.tls.do_handshake()
                break
            self.transport.write(self.outgoing.read())
            await asyncio.sleep(0.001)
        self.tls.write(f"1=L,200=vendor,201={PASSWORD}\r\n".encode())
        self.transport.write(self.outgoing.read())
        await self.wait_for(1, b"1=L")
        self.lines.clear()

    async def wait_for(self, count, kind):
        """Return each line of that kind, with the time of the read that completed it."""
        while True:
            reads, self.reads = self.reads, []
            for at, data in reads:
                self.incoming.write(data)
                with suppress(ssl.SSLWantReadError):
                    while plain := self.tls.read(2**16):
                        *whole, self.rest = (self.rest + plain).split(b"\r\n")
                        self.lines += [(line, at) for line in whole if line.startswith(kind)]
            if len(self.lines) >= count:
                return self.lines
            await asyncio.sleep(0.01)


async def send_on_schedule(dealers, reports, rate):
    """Return when the first was due. One that leaves late is still timed from when it was due."""
    start, sent = time.perf_counter() + 0.2, 0
    while sent < len(reports):
        due = min(int((time.perf_counter() - start) * rate // 1) + 1, len(reports))
        for report in reports[sent : max(due, 0)]:
            dealer = dealers[report.participant]
            dealer.transport.write(dealer.scheduled.popleft())
        sent = max(sent, due)
        await asyncio.sleep(0.001)
    await asyncio.gather(*(dealer.finished for dealer in dealers.values()))
    return start


async def time_deliveries(gateway, reports, rate, subscribers):
    """Return the milliseconds of each line to each subscriber, and the clients' CPU seconds."""
    loop, context = asyncio.get_running_loop(), gateway.tls
    answers = answers_from(gateway, {one.reference: one.answers for one in reports})
    payloads, received, completes = defaultdict(list), [], last_of(answers)
    for report in reports:
        payloads[report.participant].append(report.payload(PASSWORD))
    places = {shown: place for place, one in enumerate(reports) if (shown := one.shown)}
    async with (
        asyncio.timeout(PATIENCE_SECONDS + len(reports) / rate),
        logged_in(gateway.ports["queue"], gateway.site.ca_file, payloads) as dealers,
    ):
        readers = [Subscriber(context) for _ in range(subscribers)]
        for one in readers:
            await loop.create_connection(lambda one=one: one, gateway.host, gateway.ports["feed"])
        await asyncio.gather(*(one.log_in() for one in readers))
        for name, dealer in dealers.items():
            dealer.prepare(payloads[name], completes, received)
            dealer.scheduled, dealer.unsent = dealer.unsent, ()  # so that no answer sends another
        gc.disable()
        spent = time.process_time()
        start = await send_on_schedule(dealers, reports, rate)
        spent = time.process_time() - spent
        await asyncio.sleep(0.3)  # or decrypting would delay the last reads
        gc.enable()
        delivered = [await one.wait_for(len(places), b"1=T") for one in readers]
        for one in readers:
            one.transport.abort()
    check_answers(received, answers)
    lines = [line for line, _ in delivered[0]]
    assert all([line for line, _ in one] == lines for one in delivered), "subscribers differ"
    due = [start + places.pop(Shown.of(decode_feed_line(line))) / rate for line in lines]
    assert not places
    times = [
        1000 * (at - then) for one in delivered for (_, at), then in zip(one, due, strict=True)
    ]
    return times, spent


def latency(folder, rounds=9, seconds=8, rate=RATE, subscribers=SUBSCRIBERS):
    market = scattered_market()

    def run_round(number, seconds):
        reports = [market.report(NOW) for _ in range(rate * seconds)]

        def measure(gateway):
            times, spent = uvloop.run(time_deliveries(gateway, reports, rate, subscribers))
            return statistics.quantiles(times, n=100), spent

        return in_turn(number, gateways, measure)

    setting = f"feed.connections_per_user={2 * subscribers}"
    with both_gateways(both_trees(folder), folder, market, setting) as gateways:
        run_round(1, min(3, seconds))
        before = [cpu_seconds(one) for one in gateways]
        results = list(zip(*(run_round(number, seconds) for number in range(rounds)), strict=True))
        spent = [cpu_seconds(one) - start for one, start in zip(gateways, before, strict=True)]
    for name, percent, target in (
        (f"p99 from report due to {subscribers} subscribers, against 0.1.0", 99, 0.5),
        ("The median", 50, None),
    ):
        times = ([quantiles[percent - 1] for quantiles, _ in own] for own in results)
        yield paired_figure(name, *times, "ms", at_most=target)
    for used, own in zip(spent, results, strict=True):
        used["client"] = sum(seconds for _, seconds in own)
    yield cpu_figure(spent, rounds * seconds * rate)
