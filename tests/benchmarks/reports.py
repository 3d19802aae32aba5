"""Reports in to MT509 out, against a bare echo through Mosquitto; and memory after a long run.

Both sides get the same aiomqtt dealers, payloads, TLS certificate and QoS 1. The baseline neither
parses nor stores anything.
"""

import asyncio
import re
import socket
import ssl
import statistics
import time
from collections import Counter, defaultdict
from contextlib import AsyncExitStack
from typing import NamedTuple

import aiomqtt
import psutil
import uvloop

from gateway.lab.market import INTER_DEALER
from gateway.lab.reports import read_answer
from tests.benchmarks.rig import NOW, PASSWORD, Figure, child, market_site, ratio_figure
from tests.support.mosquitto import MISSING, Mosquitto, find_program
from tests.support.sites import GatewayProcess

ROUNDS = 5
REPORTS_A_ROUND = 10_000
MEMORY_REPORTS = 200_000
WINDOW = 100  # reports that each dealer has sent and not yet had answered
PATIENCE_SECONDS = 120
RELA = re.compile(rb":RELA//(\w+)")


class Exchange(NamedTuple):
    rate: float
    ceiling: float  # the rate at which the dealers' own process would fill its core
    received: list[bytes]


def client(port, ca_file, user=None):
    connection = aiomqtt.Client(
        "127.0.0.1",
        port,
        username=user,
        password=user and PASSWORD,
        tls_context=ssl.create_default_context(cafile=ca_file),
        max_inflight_messages=0,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        timeout=PATIENCE_SECONDS,
    )
    connection.pending_calls_threshold = 10**6
    return connection


def make_payloads(market, count):
    """Return each participant's payloads, and the answers that each reference should get."""
    payloads, answers = defaultdict(list), {}
    for _ in range(count):
        report = market.report(NOW)
        payloads[report.participant].append(report.payload(PASSWORD))
        answers[report.reference] = report.answers
    return payloads, answers


async def exchange(port, ca_file, payloads, owed=None, is_answer=lambda _: True, system="rtrs"):
    """Send everything and wait for each answer.

    `owed` counts the MT509s for each reference. Without it, `is_answer` judges each message.
    """
    received = []

    def completes_a_report(payload):
        if owed is None:
            return is_answer(payload)
        if not (found := RELA.search(payload)):
            return False
        owed[found[1]] -= 1
        return owed[found[1]] == 0

    async def deal(connection, name, tasks):
        unsent, topic = iter(payloads[name]), f"{system}/{name}/reports"

        def send_next():
            if payload := next(unsent, None):
                tasks.create_task(connection.publish(topic, payload, qos=1))

        for _ in range(WINDOW):
            send_next()
        for _ in payloads[name]:
            while True:
                received.append((await anext(connection.messages)).payload)
                if completes_a_report(received[-1]):
                    break
            send_next()

    async with asyncio.timeout(PATIENCE_SECONDS), AsyncExitStack() as stack:
        dealers = {
            name: await stack.enter_async_context(client(port, ca_file, name)) for name in payloads
        }
        for name, connection in dealers.items():
            await connection.subscribe(f"{system}/{name}/replies", qos=1)
        started, spent = time.perf_counter(), time.process_time()
        async with asyncio.TaskGroup() as tasks:
            for name, connection in dealers.items():
                tasks.create_task(deal(connection, name, tasks))
        seconds, spent = time.perf_counter() - started, time.process_time() - spent
        count = sum(map(len, payloads.values()))
        return Exchange(count / seconds, count / spent, received)


def echo(pipe, port, ca_file, pipelined):
    """The bare echo awaits each publish. The pipelined one starts it and goes on."""

    async def run():
        async with client(port, ca_file) as connection, asyncio.TaskGroup() as tasks:
            await connection.subscribe("rtrs/+/reports", qos=1)
            pipe.send("subscribed")
            async for message in connection.messages:
                topic = message.topic.value.replace("reports", "replies")
                publishing = connection.publish(topic, message.payload, qos=1)
                if pipelined:
                    tasks.create_task(publishing)
                else:
                    await publishing

    uvloop.run(run())


def mosquitto(site):
    if not find_program():
        raise SystemExit(f"The baseline {MISSING}.")
    settings = (
        "allow_anonymous true\nset_tcp_nodelay true\nmax_queued_messages 0\n"
        "max_inflight_messages 0\nlog_dest none\n"
    )
    return Mosquitto(site.folder / "broker", site, settings)


def through_gateway(gateway, payloads, answers):
    owed = Counter({reference.encode(): len(each) for reference, each in answers.items()})
    port, ca_file = gateway.ports["queue"], gateway.site.ca_file
    result = uvloop.run(exchange(port, ca_file, payloads, owed))
    # A reply of the last round comes again if its acknowledgement was lost as the dealer left.
    given = defaultdict(tuple)
    for reference, answer in filter(None, map(read_answer, result.received)):
        given[reference] += (answer,)
    wrong = [reference for reference in answers if given[reference] != answers[reference]]
    assert not wrong, f"{len(wrong)} reports were answered wrongly, such as {wrong[0]}"
    return result


def through_mosquitto(site, payloads, *, pipelined):
    with mosquitto(site) as broker, child(echo, broker.port, site.ca_file, pipelined) as pipe:
        pipe.recv()
        return uvloop.run(exchange(broker.port, site.ca_file, payloads)).rate


def median_rates(folder, inter_dealer, echoes):
    """Return the gateway's rate, the dealers' ceiling, and then each echo's rate."""
    site, market = market_site(folder, inter_dealer=inter_dealer)
    rounds = []
    with GatewayProcess(site) as gateway:
        for _ in range(ROUNDS):
            payloads, answers = make_payloads(market, REPORTS_A_ROUND)
            theirs = [through_mosquitto(site, payloads, pipelined=way) for way in echoes]
            ours = through_gateway(gateway, payloads, answers)
            rounds.append((ours.rate, ours.ceiling, *theirs))
    return map(statistics.median, zip(*rounds, strict=True))


def report_rate(folder):
    ours, _, bare, pipelined = median_rates(folder / "customers", 0, (False, True))
    yield ratio_figure("Customer reports in to MT509 out", ours, bare, "a second", 1.0)
    yield ratio_figure("The same, against a pipelined echo", ours, pipelined, "a second", None)
    ours, ceiling, bare = median_rates(folder / "mix", INTER_DEALER, (False,))
    yield ratio_figure("The whole mix, a third of trades inter-dealer", ours, bare, "a second", 1.5)
    yield ratio_figure(
        "The most of it that the dealers could take", ceiling, bare, "a second", None
    )


def memory(folder):
    site, market = market_site(folder / "site")
    with GatewayProcess(site) as gateway:
        process = psutil.Process(gateway.process.pid)
        sizes = [process.memory_info().rss / 1e6]
        for _ in range(MEMORY_REPORTS // REPORTS_A_ROUND):
            through_gateway(gateway, *make_payloads(market, REPORTS_A_ROUND))
            sizes.append(process.memory_info().rss / 1e6)
    most = max(sizes)
    name = f"Memory over {MEMORY_REPORTS:,} reports"
    growth = f"{most / sizes[0]:.2f}x"
    yield Figure(name, f"{most:.0f} MB", f"{sizes[0]:.0f} MB idle", growth, "< 200 MB", most < 200)
