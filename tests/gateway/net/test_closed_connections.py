"""A connection that has ended is freed at once. Collections are too rare to be waited for."""

import asyncio
import gc
import socket
import ssl
import struct
from contextlib import ExitStack
from datetime import datetime
from types import SimpleNamespace

import pytest
import uvloop

from gateway.server.modes import Simulation, StandAlone
from gateway.server.service import run_gateway
from protocol import mqtt
from tests.support.clients import FeedClient, QueueClient, Wire, queue_client, subscriber
from tests.support.portal import PortalClient
from tests.support.reports import INSTRUCT
from tests.support.sites import wait_for

SETTINGS = ("feed.port=0", "queue.port=0", "web.port=0", "feed.login_interval_seconds=0")


def use_every_port(gateway):
    dealer = queue_client(gateway, subscribe=1)
    dealer.put(INSTRUCT)
    dealer.take()
    assert "END SNAPSHOT" in subscriber(gateway).snapshot(1, 1)[-1]
    assert "FAILED" in FeedClient(gateway).log_in("vendor", "wrong")
    assert QueueClient(gateway).log_in("1511", "wrong") is mqtt.ConnectCode.BAD_CREDENTIALS
    for path, status in (("/healthz", b"200"), ("/metrics", b"401"), ("/nowhere", b"404")):
        request = f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode()
        assert status in Wire(gateway, "web").write(request).read()
    assert PortalClient(gateway, "operator").get("/portal/").status == 200


def servers_tls():
    return [one for one in gc.get_objects() if type(one) is ssl.SSLObject and one.server_side]


@pytest.mark.parametrize("resets", [False, True])
def test_no_tls_state_outlives_its_connection(new_site, resets):
    def connect_and_leave(ports):
        tls = ssl.create_default_context(cafile=new_site.ca_file)
        gateway = SimpleNamespace(host="127.0.0.1", ports=ports, tls=tls, sockets=[])
        with ExitStack() as stack:
            gc.collect()
            gc.disable()
            stack.callback(gc.enable)
            before = len(servers_tls())
            use_every_port(gateway)
            assert len(servers_tls()) > before
            for link in gateway.sockets:
                if resets and link.fileno() >= 0:
                    link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                link.close()
            wait_for(lambda: len(servers_tls()) <= before, "the connections to be freed", 10)

    async def serve():
        mode = StandAlone(Simulation(datetime(2026, 3, 2, 9, 30), 0))
        async with run_gateway(new_site, new_site.settings(SETTINGS), mode) as gateway:
            await asyncio.to_thread(connect_and_leave, gateway.ports)

    uvloop.run(serve())
