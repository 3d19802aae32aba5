"""A drill's ports, password and certificate, which a folder can keep."""

import asyncio
import errno
import secrets
import socket
import ssl
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, suppress
from functools import partial
from pathlib import Path

import msgspec

from feedhandler.support.authority import issue
from gateway.base.errors import GatewayError
from gateway.lab.drill.fault_state import FaultState
from gateway.lab.drill.feed_port import FeedSession
from gateway.lab.drill.record import (
    PACE_SECONDS,
    RETRY_SECONDS,
    SILENCE_SECONDS,
    TTL_SECONDS,
    Timing,
)
from gateway.lab.drill.web_port import WebSession
from gateway.lab.name_server import NameServer
from gateway.site.certificates import server_context, subject_names
from protocol.feed import LoginRequest

LOOPBACK = ("127.0.0.1", "127.0.0.2")
MAX_CONNECTIONS = 64  # past it, a new one is closed at once
_USER = "vendor"
HOST = "feed.drill.test"  # RFC 6761 keeps .test from ever being a real name

_SAVED_FILE = "drill.json"
_HANDSHAKE_SECONDS, _CLOSING_SECONDS = 10, 2
_BUFFER_BYTES = 32_768  # small, so that "sent" is never far ahead of what the client has read
_TRIES_FOR_A_PORT = 20


class _Saved(msgspec.Struct):
    password: str
    addresses: list[str]
    ports: dict[str, int]


class Endpoints:
    """Binds its ports at once. `ports` has port, web_port and dns_port; 0 is kept or free."""

    def __init__(
        self, folder: Path, addresses: list[str], ports: dict[str, int], sockets: ExitStack
    ) -> None:
        self.folder = folder.absolute()
        self.addresses = addresses or [address for address in LOOPBACK if _is_ours(address)]
        for address in addresses:
            if not _is_ours(address):
                raise GatewayError(f"Cannot listen on {address}: give an address of this machine.")
        saved = self._load()
        self._bound: dict[str, list[socket.socket]] = {}
        for name, port in ports.items():
            self._bound[name] = self._bind(name, port or saved.ports.get(name, 0), sockets)
            saved.ports[name] = self._bound[name][0].getsockname()[1]
        self._ports = saved.ports
        self._login = LoginRequest(_USER, saved.password)
        if not (folder / _SAVED_FILE).exists():
            issue(folder, subject_names([HOST, *self.addresses]))
            (folder / _SAVED_FILE).touch(0o600)
        (folder / _SAVED_FILE).write_bytes(msgspec.json.format(msgspec.json.encode(saved)))
        try:
            self._tls = server_context(folder / "server.pem", folder / "server.key")
        except GatewayError:
            raise GatewayError(
                f"The certificate in {folder} is missing or damaged: give --keep a new folder."
            ) from None

    def details(self, timing: Timing) -> dict[str, str]:
        """All that a client must be told."""
        return {
            "host": HOST,
            "nameserver": f"{self.addresses[0]}:{self._ports['dns_port']}",
            "address": self.addresses[0],
            "port": str(self._ports["port"]),
            "web_port": str(self._ports["web_port"]),
            "user": self._login.user,
            "password": self._login.password,
            "ca": str(self.folder / "ca.pem"),
            "retry_seconds": f"{timing.real(RETRY_SECONDS):g}",
            "silence_seconds": f"{timing.real(SILENCE_SECONDS):g}",
            "pace_seconds": f"{timing.real(PACE_SECONDS):g}",
        }

    def _load(self) -> _Saved:
        path = self.folder / _SAVED_FILE
        self.folder.mkdir(parents=True, exist_ok=True)
        if not path.exists():
            if any(self.folder.iterdir()):
                raise GatewayError(f"{self.folder} holds other files: give --keep a new folder.")
            return _Saved(secrets.token_hex(6), self.addresses, {})
        try:
            saved = msgspec.json.decode(path.read_bytes(), type=_Saved)
        except msgspec.DecodeError as error:
            raise GatewayError(f"Cannot read {path} ({error}): give --keep a new folder.") from None
        if not set(self.addresses) <= set(saved.addresses):
            raise GatewayError(
                f"The certificate in {self.folder} is for {' and '.join(saved.addresses)}: "
                "listen there, or give --keep a new folder."
            )
        return saved

    def _bind(self, name: str, port: int, sockets: ExitStack) -> list[socket.socket]:
        """Take one port at every address, since DNS can move an address but not a port."""
        tries_left = _TRIES_FOR_A_PORT
        while True:
            with ExitStack() as attempt:
                bound: list[socket.socket] = []
                try:
                    if name == "dns_port":
                        bound.append(attempt.enter_context(socket.socket(type=socket.SOCK_DGRAM)))
                        bound[0].bind((self.addresses[0], port))
                    else:
                        for address in self.addresses:
                            where = address, bound[0].getsockname()[1] if bound else port
                            bound.append(attempt.enter_context(socket.create_server(where)))
                except (OSError, OverflowError) as error:
                    tries_left -= 1
                    in_use = isinstance(error, OSError) and error.errno == errno.EADDRINUSE
                    if in_use and not port and tries_left:
                        continue
                    raise GatewayError(
                        f"Port {port} is {'in use' if in_use else 'not allowed'}: "
                        f"give another with --{name.replace('_', '-')}."
                    ) from None
                sockets.push(attempt.pop_all())
                return bound

    @asynccontextmanager
    async def serving(self, state: FaultState) -> AsyncIterator[None]:
        tasks: set[asyncio.Task[None]] = set()

        def accept(
            kind: type[FeedSession | WebSession],
            reader: asyncio.StreamReader,
            writer: asyncio.StreamWriter,
        ) -> None:
            if len(tasks) >= MAX_CONNECTIONS:
                state.mistakes[f"Over {MAX_CONNECTIONS} connections were open: close them."] = None
                writer.transport.abort()
                return
            writer.transport.pause_reading()  # type: ignore[attr-defined]  # TLS reads first
            session = kind(state, self._login, writer.get_extra_info("sockname")[0], reader, writer)
            tasks.add(task := asyncio.create_task(self._serve_connection(state, session, writer)))
            task.add_done_callback(tasks.discard)

        kinds: dict[str, type[FeedSession | WebSession]]
        kinds = {"port": FeedSession, "web_port": WebSession}
        with ExitStack() as servers:
            for name, kind in kinds.items():
                for bound in self._bound[name]:
                    server = await asyncio.start_server(partial(accept, kind), sock=bound)
                    servers.callback(server.close)
            names, _ = await asyncio.get_running_loop().create_datagram_endpoint(
                lambda: NameServer(HOST, int(state.timing.real(TTL_SECONDS)), state.look_up),
                sock=self._bound["dns_port"][0],
            )
            servers.callback(names.close)
            try:
                yield
            finally:
                servers.close()
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)

    async def _serve_connection(
        self, state: FaultState, session: FeedSession | WebSession, writer: asyncio.StreamWriter
    ) -> None:
        plain = writer.transport
        try:
            with suppress(OSError):
                link = writer.get_extra_info("socket")
                link.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_BYTES)
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                try:
                    await writer.start_tls(self._tls, ssl_handshake_timeout=_HANDSHAKE_SECONDS)
                except OSError as error:
                    if isinstance(error, ssl.SSLError) or not (state.logins or state.polls):
                        state.mistakes["A TLS handshake failed: use TLS, and trust ca.pem."] = None
                    return
                writer.transport.set_write_buffer_limits(_BUFFER_BYTES)
                await session.run()
                writer.close()
                await asyncio.wait_for(writer.wait_closed(), _CLOSING_SECONDS)
        finally:
            plain.abort()


def _is_ours(address: str) -> bool:
    with socket.socket() as probe, suppress(OSError):
        probe.bind((address, 0))
        return True
    return False
