"""aiomqtt, as a user would have it: dealers, and an echo behind Mosquitto."""

import asyncio
import socket
import ssl
import time
from contextlib import AsyncExitStack

import aiomqtt
import uvloop

from tests.benchmarks.lean_client import PATIENCE_SECONDS, WINDOW, Exchange
from tests.benchmarks.rig import PASSWORD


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


async def exchange(port, ca_file, payloads, completes_a_report):
    """The same as the lean client's."""
    received = []

    async def deal(connection, name, tasks):
        unsent, topic = iter(payloads[name]), f"rtrs/{name}/reports"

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
            await connection.subscribe(f"rtrs/{name}/replies", qos=1)
        started, spent = time.perf_counter(), time.process_time()
        async with asyncio.TaskGroup() as tasks:
            for name, connection in dealers.items():
                tasks.create_task(deal(connection, name, tasks))
        seconds, spent = time.perf_counter() - started, time.process_time() - spent
        return Exchange(sum(map(len, payloads.values())), seconds, spent, received)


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
