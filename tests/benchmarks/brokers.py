"""Mosquitto and nats-server as fan-out baselines: a line is a message, and nothing is stored."""

import socket
import ssl
import subprocess
from collections.abc import Callable
from contextlib import contextmanager
from typing import NamedTuple

import pytest

from protocol import mqtt
from tests.support.mosquitto import MISSING, Mosquitto, find_program
from tests.support.nats import nats_server
from tests.support.ports import free_ports
from tests.support.sites import wait_for

HOST, TOPIC = "127.0.0.1", "f"  # a short topic, since every message carries it
NATS_CONNECT = b'CONNECT {"verbose":false}\r\n'


class Server(NamedTuple):
    port: int
    login: bytes
    welcome: bytes  # how the answer to the login ends
    burst: bytes  # as each subscriber gets it
    send: Callable[[], object]


@contextmanager
def publisher(site, port, login, welcome):
    tls = ssl.create_default_context(cafile=site.ca_file)
    with tls.wrap_socket(socket.create_connection((HOST, port), 120), server_hostname=HOST) as link:
        link.sendall(login)
        answer = b""
        while welcome not in answer:
            answer += (piece := link.recv(4096))
            assert piece, answer
        yield link


@contextmanager
def mosquitto_server(site, lines):
    """QoS 0, with no limit on a queue. Nagle's algorithm stays on, which suits a burst."""
    if not find_program():
        raise SystemExit(f"The baseline {MISSING}.")
    settings = "allow_anonymous true\nmax_queued_messages 0\nlog_dest none\n"
    connect = mqtt.encode(mqtt.Connect(""))
    burst = b"".join(mqtt.encode(mqtt.Publish(TOPIC, line)) for line in lines)
    with (
        Mosquitto(site.folder / "broker", site, settings) as broker,
        publisher(site, broker.port, connect, b"\x20\x02\x00\x00") as link,
    ):
        login = connect + mqtt.encode(mqtt.Subscribe(1, ((TOPIC, 0),)))
        welcome = mqtt.encode(mqtt.SubAck(1, (0,)))
        yield Server(broker.port, login, welcome, burst, lambda: link.sendall(burst))


@contextmanager
def core_nats_server(site, lines):
    """Core NATS, with room for the whole burst, so that it drops no subscriber as slow."""
    try:
        program = nats_server()
    except pytest.skip.Exception as missing:
        raise SystemExit(f"The baseline {missing}.") from None
    (port,), configuration = free_ports(1, HOST), site.folder / "nats.conf"
    configuration.write_text(
        f'listen: "{HOST}:{port}"\nmax_pending: 256MB\nwrite_deadline: "120s"\nping_max: 100\n'
        f'tls {{ cert_file: "{site.certs}/server.pem", key_file: "{site.certs}/server.key", '
        "handshake_first: true }\n"
    )

    def framed(head):
        return b"".join(b"%s %d\r\n%s\r\n" % (head.encode(), len(line), line) for line in lines)

    def listens():
        with socket.socket() as attempt:
            return attempt.connect_ex((HOST, port)) == 0

    published, burst = framed(f"PUB {TOPIC}"), framed(f"MSG {TOPIC} 1")
    login = NATS_CONNECT + f"SUB {TOPIC} 1\r\nPING\r\n".encode()
    with subprocess.Popen([program, "-c", configuration], stderr=subprocess.DEVNULL) as process:
        try:
            wait_for(listens, "nats-server to listen")
            with publisher(site, port, NATS_CONNECT + b"PING\r\n", b"PONG\r\n") as link:
                yield Server(port, login, b"PONG\r\n", burst, lambda: link.sendall(published))
        finally:
            process.kill()
