"""A fake feed's socket and web API. Everything here runs on one asyncio loop."""

import asyncio
import ipaddress
import socket
import ssl
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from urllib.parse import parse_qsl

import h11
from cryptography import x509

from feedhandler.support.authority import issue
from feedhandler.testing.source import Answer, Source, failure
from protocol.feed import (
    MAX_REQUEST_LINE_BYTES,
    ErrorKind,
    Heartbeat,
    LoginAccepted,
    LoginRequest,
    Request,
    SnapshotRequest,
    encode,
)
from protocol.feed.reader import readable_request
from protocol.feed.web import GET_FILE_PATH, GET_NEXT_PATHS

HOST = "127.0.0.1"

_Reader = asyncio.StreamReader
_Writer = asyncio.StreamWriter
_Session = Callable[[_Reader, _Writer], Awaitable[None]]


class Server:
    def __init__(self, source: Source, login: LoginRequest, heartbeat_seconds: float) -> None:
        self._source = source
        self._login = login
        self._heartbeat_seconds = heartbeat_seconds
        self._connections: dict[_Writer, asyncio.Task[None]] = {}
        self._listeners: list[asyncio.Server] = []
        self._joined = asyncio.Event()
        self.subscribers: dict[_Writer, asyncio.TimerHandle] = {}  # each with its next heartbeat
        self.snapshot_requests: list[tuple[int, int]] = []
        self.last_refusal = ""
        self.faults: list[Exception] = []
        self.active = True

    async def start(self, folder: Path) -> list[int]:
        """Write the certificates. Return the ports of the socket and the web API."""
        issue(folder, [x509.DNSName("localhost"), x509.IPAddress(ipaddress.ip_address(HOST))])
        self._other_tasks = asyncio.all_tasks()
        self._tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self._tls.load_cert_chain(folder / "server.pem", folder / "server.key")
        for session in (self._socket_session, self._web_session):
            accept = partial(self._accept, session)
            listener = socket.create_server((HOST, 0))
            self._listeners.append(
                await asyncio.start_server(accept, sock=listener, limit=MAX_REQUEST_LINE_BYTES)
            )
        return [listener.sockets[0].getsockname()[1] for listener in self._listeners]

    async def stop(self) -> None:
        self.active = False
        # A connection that has just been accepted must reach `_accept` while its listener lives.
        while others := asyncio.all_tasks() - self._other_tasks - {asyncio.current_task()}:
            for task in self._connections.values():
                task.cancel()
            await asyncio.wait(others, timeout=0.01)
        for listener in self._listeners:
            listener.close()

    def _accept(self, session: _Session, reader: _Reader, writer: _Writer) -> None:
        def ended(task: asyncio.Task[None]) -> None:
            del self._connections[writer]
            writer.transport.abort()

        assert isinstance(writer.transport, asyncio.Transport)
        writer.transport.pause_reading()  # the first bytes are the handshake's
        self._connections[writer] = asyncio.create_task(self._serve(session, reader, writer))
        self._connections[writer].add_done_callback(ended)

    async def _serve(self, session: _Session, reader: _Reader, writer: _Writer) -> None:
        try:
            await writer.start_tls(self._tls)
        except OSError as error:
            self.last_refusal = f"a TLS handshake failed ({error!r}), so check that it trusts `ca`"
            return
        try:
            await session(reader, writer)
            writer.close()
            await writer.wait_closed()
        except OSError:
            pass  # the client hung up, as it may
        except Exception as error:
            self.faults.append(error)

    # "Real-Time Trade Dissemination Secure Socket Service"

    async def wait_for_subscribers(self, count: int) -> None:
        while len(self.subscribers) < count:
            self._joined.clear()
            await self._joined.wait()

    def broadcast(self, data: bytes) -> None:
        for writer in list(self.subscribers):
            self._send(writer, data)

    def drop_subscribers(self) -> None:
        for writer in list(self.subscribers):
            self.subscribers.pop(writer).cancel()
            self._connections[writer].cancel()

    def _send(self, writer: _Writer, data: bytes) -> None:
        def beat() -> None:
            self._send(writer, encode(Heartbeat(self._source.clock)))

        if timer := self.subscribers.get(writer):
            timer.cancel()
        loop = asyncio.get_running_loop()
        self.subscribers[writer] = loop.call_later(self._heartbeat_seconds, beat)
        if not writer.is_closing():
            writer.write(data)

    async def _socket_session(self, reader: _Reader, writer: _Writer) -> None:
        source = self._source
        with suppress(asyncio.IncompleteReadError):
            if refusal := self._refusal_of(await self._read_request(reader)):
                writer.write(source.error(refusal))
                return
            try:
                self._send(writer, encode(LoginAccepted(source.clock)))
                self._joined.set()
                while True:
                    if isinstance(request := await self._read_request(reader), SnapshotRequest):
                        self.snapshot_requests.append((request.start, request.end))
                        self._send(writer, source.snapshot(request))
                    else:
                        self._send(writer, source.error(ErrorKind.INVALID_REQUEST))
                    await writer.drain()
            finally:
                if timer := self.subscribers.pop(writer, None):
                    timer.cancel()

    async def _read_request(self, reader: _Reader) -> Request | None:
        """None for anything but a request that ends with CRLF, as "Line Endings" demands."""
        too_long = False
        while True:
            try:
                line = await reader.readuntil(b"\n")
            except asyncio.LimitOverrunError as error:
                too_long = bool(await reader.readexactly(error.consumed))
            else:
                well_formed = line.endswith(b"\r\n") and not too_long
                return readable_request(line[:-2]) if well_formed else None

    def _refusal_of(self, request: Request | None) -> ErrorKind | None:
        if not self.active:
            self.last_refusal = "a login came during an outage"
            return ErrorKind.NOT_ACTIVE
        if not isinstance(request, LoginRequest):
            self.last_refusal = "a first line was not a login that ends with CRLF"
            return ErrorKind.NOT_AUTHENTICATED
        if request != self._login:
            self.last_refusal = "a login had the wrong user name or password"
            return ErrorKind.AUTHENTICATION_FAILED
        return None

    # "Secure Web API Service" and "Subscriber File Retrieval"

    async def _web_session(self, reader: _Reader, writer: _Writer) -> None:
        http = h11.Connection(h11.SERVER)
        with suppress(h11.ProtocolError):
            while not isinstance(event := http.next_event(), h11.ConnectionClosed):
                if event is h11.NEED_DATA:
                    http.receive_data(await reader.read(MAX_REQUEST_LINE_BYTES))
                elif isinstance(event, h11.Request):
                    status, body = self._answer(event)
                    kind = "application/json" if body[:1] == b"{" else "application/octet-stream"
                    headers = [("Content-Type", kind), ("Content-Length", str(len(body)))]
                    writer.write(http.send(h11.Response(status_code=status, headers=headers)))
                    writer.write(http.send(h11.Data(body)))
                    writer.write(http.send(h11.EndOfMessage()))
                    await writer.drain()
                elif isinstance(event, h11.EndOfMessage):
                    http.start_next_cycle()  # raises unless the connection may be used again

    def _answer(self, request: h11.Request) -> Answer:
        routes = dict.fromkeys(map(str.lower, GET_NEXT_PATHS), self._source.get_next)
        routes[GET_FILE_PATH.lower()] = self._source.get_file
        path, _, query = request.target.decode().partition("?")
        if request.method != b"GET" or (route := routes.get(path.lower())) is None:
            return failure(404)
        if not self.active:
            return failure(430)
        credentials = dict(request.headers).get(b"credentials", b"").removeprefix(b"credentials=")
        if credentials != f"{self._login.user},{self._login.password}".encode():
            return failure(401)
        return route({name.lower(): value.strip() for name, value in parse_qsl(query)})
