"""Accepts TLS connections, and bounds those that have not logged in.

asyncio's own server shows a connection only once its handshake is over, which is too late to bound
handshakes. So we accept sockets ourselves.
"""

import asyncio
import errno
import resource
import socket
from collections.abc import Callable, Sized
from contextlib import suppress
from functools import partial

import structlog

from gateway.base.errors import GatewayError
from gateway.base.metrics import Metrics
from gateway.net.tls_policy import TlsPolicy
from gateway.net.tls_transport import TlsTransport
from gateway.site.settings import Limits

log = structlog.get_logger()

SHUTDOWN_SECONDS = 2.0  # for a peer to finish closing, before it is cut off
_ALERT_SECONDS = 1.0  # for a client to read why its handshake failed
_BACKLOG = 16_384  # the kernel allows no more than its net.core.somaxconn
_ACCEPTS_AT_A_TIME = 8  # a handshake is about a millisecond, for which all else on the loop waits
_ACCEPT_RETRY_SECONDS = 0.2
_FAIR_CHANCE_SECONDS = 1.0  # a connection younger than this is never evicted for a newer one
_OF_CLIENT_CERTIFICATE = ("PEER_DID_NOT_RETURN_A_CERTIFICATE", "CERTIFICATE_VERIFY_FAILED")


async def wait_until_closed(connections: Sized) -> None:
    """Return once there are none, or after `SHUTDOWN_SECONDS`."""
    with suppress(TimeoutError):
        async with asyncio.timeout(SHUTDOWN_SECONDS):
            while len(connections):
                await asyncio.sleep(0.01)


class PreLoginSlot:
    """A connection's entry among those of its address that have not logged in."""

    def __init__(
        self, address: str, waiting: dict[str, dict["PreLoginSlot", None]], now: float
    ) -> None:
        self.address = address
        self.issued_at = now
        self.lacks_certificate = False  # on the web port, which lets it in for health checks
        self.evict: Callable[[], object] = self.release
        self._waiting = waiting
        waiting.setdefault(address, {})[self] = None

    def release(self) -> None:
        slots = self._waiting.get(self.address, {})
        if slots.pop(self, True) is None and not slots:
            del self._waiting[self.address]

    def close(self) -> None:
        """The connection is over, so let go of it. In a cycle, its TLS buffers would long stay."""
        self.release()
        self.evict = lambda: None


class Listener:
    """A bound port. Connections wait in its backlog until `start`."""

    def __init__(self, name: str, host: str, port: int, limits: Limits, metrics: Metrics) -> None:
        self._name = name
        self._limits = limits
        self._metrics = metrics
        self._loop = asyncio.get_running_loop()
        self._waiting: dict[str, dict[PreLoginSlot, None]] = {}
        self._handshakes: set[asyncio.Task[None]] = set()
        try:
            self._socket = socket.create_server(
                (host, port),
                family=socket.AF_INET6 if ":" in host else socket.AF_INET,
                backlog=_BACKLOG,
                dualstack_ipv6=host == "::",
            )
        except OSError as error:
            cause = str(error.strerror).partition(" (while")[0]
            raise GatewayError(
                f"Cannot listen on {host}:{port} ({cause}): change {name}.port or listen.host."
            ) from None
        self._socket.setblocking(False)
        self.port: int = self._socket.getsockname()[1]

    def start(
        self,
        tls_policy: TlsPolicy,
        connect: Callable[[PreLoginSlot], asyncio.Protocol],
        closing_seconds: float = SHUTDOWN_SECONDS,
    ) -> None:
        """`closing_seconds` after a connection is closed, what it has yet to send is dropped."""
        self._closing_seconds = closing_seconds
        self._tls_policy = tls_policy
        self._connect = connect
        self._resume()

    def close(self) -> None:
        if self._socket.fileno() >= 0:
            self._loop.remove_reader(self._socket.fileno())
            self._socket.close()
        for handshake in self._handshakes:
            handshake.cancel()

    def _resume(self) -> None:
        if self._socket.fileno() >= 0:
            self._loop.add_reader(self._socket.fileno(), self._accept)

    def _accept(self) -> None:
        for _ in range(_ACCEPTS_AT_A_TIME):
            try:
                accepted, (address, *_) = self._socket.accept()
            except (BlockingIOError, ConnectionAbortedError):
                return
            except OSError as error:  # out of descriptors or memory
                cause = error.strerror
                if error.errno == errno.EMFILE:
                    most, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
                    cause = f"{cause}: raise the hard `ulimit -n`, or LimitNOFILE, above {most}"
                self._metrics.refuse("cannot_accept", port=self._name, error=cause)
                self._loop.remove_reader(self._socket.fileno())
                self._loop.call_later(_ACCEPT_RETRY_SECONDS, self._resume)
                return
            if not self._tls_policy.admission.allows(address):
                self._metrics.refuse("address_not_allowed", port=self._name, address=address)
                accepted.close()
                continue
            if not self._make_room(address):
                accepted.close()
                continue
            slot = PreLoginSlot(address, self._waiting, self._loop.time())
            handshake = self._loop.create_task(self._shake_hands(accepted, slot))
            slot.evict = handshake.cancel
            self._handshakes.add(handshake)
            handshake.add_done_callback(self._handshakes.discard)

    def _make_room(self, address: str) -> bool:
        """At the bound, the oldest gives way, so that idle sockets cannot keep a user out."""
        slots = self._waiting.get(address, {})
        if len(slots) < self._limits.pending_per_address:
            return True
        self._metrics.refuse("pending_connections", port=self._name, address=address)
        oldest = next(iter(slots))
        if self._loop.time() - oldest.issued_at < _FAIR_CHANCE_SECONDS:
            return False
        oldest.release()
        oldest.evict()
        return True

    async def _shake_hands(self, accepted: socket.socket, slot: PreLoginSlot) -> None:
        with suppress(OSError):
            accepted.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if hasattr(socket, "TCP_USER_TIMEOUT"):
                # A peer that vanished must not hold one of its user's connections for long.
                milliseconds = min(int(self._limits.stalled_seconds * 2000), 2**31 - 1)
                accepted.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, milliseconds)
        context = self._tls_policy.admission.context(self._name)
        tls = TlsTransport(context, partial(self._connect, slot), self._closing_seconds)
        where, tcp = {"port": self._name, "address": slot.address}, None
        try:
            async with asyncio.timeout(self._limits.login_seconds):
                tcp, _ = await self._loop.connect_accepted_socket(lambda: tls, accepted)
                error = await tls.handshake
            if error:
                why = getattr(error, "reason", None)
                reason = "client_certificate" if why in _OF_CLIENT_CERTIFICATE else "tls"
                self._metrics.refuse(reason, error=getattr(error, "verify_message", why), **where)
                await tls.linger(_ALERT_SECONDS)
        except TimeoutError:
            self._metrics.refuse("login_time", **where)
        except OSError:
            pass  # it was reset as it was accepted
        finally:
            if not tls.is_established:
                slot.close()
                if tcp:
                    tcp.abort()
