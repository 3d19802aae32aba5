"""Our TLS transport on uvloop, against the standard library's client."""

import asyncio
import random
import socket
import ssl
from contextlib import suppress

import pytest
import uvloop

from gateway.net.tls_transport import TlsTransport
from gateway.site.certificates import server_context

DATA = random.Random(1).randbytes(300_000)  # far more than the sockets hold
CLOSING_SECONDS = 0.05


class Served(asyncio.Protocol):
    def __init__(self):
        self.received, self.writable, self.lost = b"", True, asyncio.Event()

    def data_received(self, data):
        self.received += data

    def pause_writing(self):
        self.writable = False

    def connection_lost(self, _):
        self.lost.set()


class Client:
    """The test chooses when each of its bytes is sent and read."""

    def __init__(self, site, version, link):
        context = ssl.create_default_context(cafile=site.ca_file)
        context.maximum_version = version
        self.link, self.incoming, self.outgoing = link, ssl.MemoryBIO(), ssl.MemoryBIO()
        self.tls = context.wrap_bio(self.incoming, self.outgoing, server_hostname="localhost")

    async def finish(self, step):
        while True:
            try:
                return step()
            except ssl.SSLWantReadError:
                self.flush()
                data = await asyncio.get_running_loop().sock_recv(self.link, 65536)
                self.incoming.write(data) if data else self.incoming.write_eof()

    def flush(self):
        if self.outgoing.pending:
            self.link.sendall(self.outgoing.read())

    def say_goodbye(self):
        with suppress(ssl.SSLWantReadError):
            self.tls.unwrap()
        self.flush()

    async def read_to_the_closing_alert(self):
        data = b""
        with suppress(ssl.SSLZeroReturnError):
            while more := await self.finish(lambda: self.tls.read(65536)):
                data += more
        return data


@pytest.fixture(params=[ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3], ids=["1.2", "1.3"])
def play(request, model_site):
    async def connected(script, closing_seconds):
        with socket.create_server(("127.0.0.1", 0)) as listening, socket.socket() as link:
            link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 16384)
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            link.connect(listening.getsockname())
            link.setblocking(False)
            accepted, _ = listening.accept()
            accepted.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 16384)
            served, certs = Served(), model_site.certs
            context = server_context(certs / "server.pem", certs / "server.key")
            transport = TlsTransport(context, lambda: served, closing_seconds)
            await asyncio.get_running_loop().connect_accepted_socket(lambda: transport, accepted)
            client = Client(model_site, request.param, link)
            async with asyncio.timeout(20):
                await client.finish(client.tls.do_handshake)
                client.flush()
                assert await transport.handshake is None
                await script(client, transport, served)
                await served.lost.wait()

    return lambda script, closing_seconds=60: uvloop.run(connected(script, closing_seconds))


def test_records_that_come_a_byte_at_a_time_are_passed_on_up_to_the_closing_alert(play):
    async def script(client, transport, served):
        for piece in (b"one", b"two"):
            client.tls.write(piece)
        for byte in client.outgoing.read():
            transport.data_received(bytes([byte]))
        assert served.received == b"onetwo"
        client.tls.write(b"three")
        client.say_goodbye()
        assert await client.read_to_the_closing_alert() == b""
        assert served.received == b"onetwothree"

    play(script)


def test_an_altered_record_ends_the_connection_and_is_not_passed_on(play):
    async def script(client, transport, served):
        client.tls.write(b"a request")
        record = bytearray(client.outgoing.read())
        record[-20] ^= 1
        client.link.sendall(record)
        await served.lost.wait()
        transport.write(b"too late")
        assert served.received == b""

    play(script)


@pytest.mark.parametrize("first", ["server", "client"])
def test_all_that_was_written_arrives_whoever_closes_first(play, first):
    async def script(client, transport, served):
        transport.write(DATA)
        if first == "server":
            transport.pause_reading()
            transport.close()
            client.tls.write(b"a request that crosses the close")
            client.flush()
        else:
            client.say_goodbye()
        assert await client.read_to_the_closing_alert() == DATA
        client.say_goodbye()
        assert served.received == b""

    play(script)


@pytest.mark.parametrize("ending", ["ours", "alert", "half-close"])
def test_a_peer_that_does_not_read_cannot_hold_up_a_close(play, ending):
    async def script(client, transport, served):
        transport.write(DATA)
        assert not served.writable
        if ending == "ours":
            transport.close()
        elif ending == "alert":
            client.say_goodbye()
        else:
            client.link.shutdown(socket.SHUT_WR)

    play(script, CLOSING_SECONDS)
