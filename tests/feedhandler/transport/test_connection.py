"""What one read of a feed's connection returns, with a TLS server in memory."""

import ssl

import pytest
from anyio.abc import ByteStream

from feedhandler.transport.connection import Connection, client_context, start_tls


class Server(ByteStream):
    """`waiting` is what has reached the client's socket."""

    def __init__(self, certs):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(certs / "server.pem", certs / "server.key")
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=True)
        self.waiting = bytearray()

    def write(self, record):
        self._tls.write(record)
        self.waiting += self._outgoing.read()

    async def send(self, item):
        self._incoming.write(item)
        try:
            self._tls.do_handshake()
        except ssl.SSLWantReadError:
            self.waiting += self._outgoing.read()

    async def receive(self, max_bytes=65536):
        assert self.waiting
        data, self.waiting = bytes(self.waiting), bytearray()
        return data

    async def send_eof(self):
        raise NotImplementedError

    aclose = send_eof


async def three_records_waiting(site):
    server = Server(site.certs)
    connection = Connection(await start_tls(server, "localhost", client_context(site.ca_file)))
    for record in (b"one\r\ntw", b"o\r\n", b"three\r\n"):
        server.write(record)
    return server, connection


@pytest.mark.trio
async def test_all_the_records_that_have_come_are_read_at_once(model_site):
    """A relay commits once for each read."""
    _, connection = await three_records_waiting(model_site)
    assert await connection.receive() == [b"one", b"two", b"three"]


@pytest.mark.trio
async def test_the_lines_before_a_damaged_record_are_kept_and_it_is_an_error(model_site):
    server, connection = await three_records_waiting(model_site)
    server.waiting[-1] ^= 1
    assert await connection.receive() == [b"one", b"two"]
    with pytest.raises(ssl.SSLError, match="bad record mac"):
        await connection.receive()
