"""Keeps the socket up for the recovery machine, and decides when to log in again."""

import ssl
from collections.abc import Awaitable, Callable

import anyio

from feedhandler.recovery.events import State
from feedhandler.recovery.pacing import Pacing
from feedhandler.recovery.requests import HangUp
from feedhandler.recovery.socket_reader import Output, SocketReader
from feedhandler.support.errors import CertificateError, LoginError
from feedhandler.transport.connection import (
    CONNECT_SECONDS,
    LINK_ERRORS,
    Connection,
    Credentials,
    certificate_fault,
    describe,
    endpoint,
)
from feedhandler.transport.connection_settings import ConnectionSettings
from protocol.feed import ErrorKind, SnapshotRequest, encode

# From the host, an address, the port, a TLS context and a time limit.
Dial = Callable[[str, str, int, ssl.SSLContext, float], Awaitable[Connection]]


class SocketLink:
    """Each `step` does one piece of I/O for the reader. It is safe to cancel."""

    def __init__(self, settings: ConnectionSettings, reader: SocketReader, dial: Dial) -> None:
        self._host = settings.host
        self._port = settings.port
        self._credentials = Credentials(settings.user, settings.password)
        self._context = settings.tls_context()
        self._resolver = settings.resolver
        self._reader = reader
        self._dial = dial
        self._resting = False
        self._pacing = Pacing(settings.retry_seconds)
        self._connect_seconds = min(CONNECT_SECONDS, settings.silence_seconds)
        self._connection: Connection | None = None
        self._unsent = b""
        self._hang_up: HangUp | None = None
        self._accepted = False
        self._ever_accepted = False
        self.listened_seconds = 0.0  # the machine's clock, which runs only while we read

    @property
    def login_due(self) -> bool:
        return self._connection is None and anyio.current_time() >= self._pacing.next_attempt_at

    async def step(self, until: float, *, resting: bool) -> None:
        """Return by `until`, unless connecting. While `resting`, logins are further apart."""
        self._resting = resting
        connection = self._connection
        if connection is None:
            if self._reader.state is State.CONNECTING:
                await self._connect()
            else:
                due_at = self._pacing.next_attempt_at
                await anyio.sleep_until(min(due_at, until))
                if due_at <= until:
                    self._reader.connecting()
        elif self._hang_up:
            await self._drop(connection, self._hang_up)
        else:
            try:
                if self._unsent:
                    data, self._unsent = self._unsent, b""
                    await connection.send(data)
                else:
                    await self._listen(connection, until)
            except LINK_ERRORS as error:
                self._hang_up = HangUp(describe(error))
                self._check_certificates([error])  # TLS 1.3 refuses ours after the handshake

    async def rest(self, *, day_closed: bool) -> None:
        """Hang up for now. The next `step` logs in again, when the pacing allows."""
        if self._connection:
            self._hang_up, self._unsent, self._accepted = None, b"", False
            if day_closed:
                self._pacing.rest(anyio.current_time())
            else:
                self._pacing.ended(anyio.current_time())
            self._reader.disconnected("" if day_closed else "hung up to wait for a replay file")
            await self.close()

    async def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection:
            await connection.close()

    async def _connect(self) -> None:
        """Resolve the name afresh, and log in at the first address that completes TLS."""
        try:
            with anyio.fail_after(CONNECT_SECONDS):
                addresses = await self._resolver(self._host, self._port)
        except OSError as error:
            self._retry_later(f"cannot resolve {self._host}: {describe(error)}")
            return
        failures: dict[str, Exception] = {}
        for address in self._pacing.order(addresses):
            self._pacing.trying(address)
            try:
                self._connection = await self._dial(
                    self._host, address, self._port, self._context, self._connect_seconds
                )
            except LINK_ERRORS as error:
                failures[address] = error
            else:
                self._unsent = self._credentials.line
                self._reader.connected(self.listened_seconds)
                return
        self._check_certificates(list(failures.values()))
        reasons = [
            f"{endpoint(address, self._port)}: {describe(why)}" for address, why in failures.items()
        ]
        self._retry_later("; ".join(reasons) or f"{self._host} has no address")

    def _check_certificates(self, failures: list[Exception]) -> None:
        """Before any login has worked, a bad certificate means that we are set up wrongly.

        Afterwards it is the server's fault, and a failover or a renewal may cure it.
        """
        if not self._ever_accepted and (fault := certificate_fault(self._host, failures)):
            raise CertificateError(fault)

    async def _listen(self, connection: Connection, until: float) -> None:
        reader = self._reader
        lines = []
        began = anyio.current_time()
        try:
            with anyio.move_on_after(min(reader.deadline - self.listened_seconds, until - began)):
                lines = await connection.receive()
        finally:
            self.listened_seconds += anyio.current_time() - began
        for line in lines:
            self.apply(reader.receive(line, self.listened_seconds))
            if not self._accepted and reader.logged_in:
                self._accepted = self._ever_accepted = True
                self._pacing.accepted(anyio.current_time())
        self.apply(reader.tick(self.listened_seconds))

    def apply(self, outputs: list[Output]) -> None:
        for output in outputs:
            if isinstance(output, SnapshotRequest):
                self._unsent += encode(output)
            else:
                self._hang_up = output

    async def _drop(self, connection: Connection, hang_up: HangUp) -> None:
        # The state is reset before the await, so that a cancellation cannot leave it half done.
        at_login = not self._accepted
        self._connection, self._hang_up, self._unsent, self._accepted = None, None, b"", False
        try:
            self._retry_later(
                f"{endpoint(connection.address, self._port)}: {hang_up.reason}",
                too_frequent=hang_up.refusal is ErrorKind.FREQUENCY_VIOLATION,
            )
            self._check_refusal(hang_up.refusal, at_login)
        finally:
            await connection.abort()

    def _check_refusal(self, refusal: ErrorKind | None, at_login: bool) -> None:
        """Raise if a person must act. Every other refusal is the server's to cure."""
        user = self._credentials.user
        if refusal is ErrorKind.AUTHENTICATION_FAILED and not self._credentials.refresh():
            raise LoginError(
                f"{self._host} refused the login of {user}: "
                "check the user name and the password, which may have expired."
            )
        if refusal is ErrorKind.INVALID_REQUEST and at_login:
            raise LoginError(
                f"{self._host} could not read the login of {user}: "
                "check the user name and the password for stray characters."
            )

    def _retry_later(self, reason: str, *, too_frequent: bool = False) -> None:
        wait_seconds = self._pacing.ended(
            anyio.current_time(), day_closed=self._resting, too_frequent=too_frequent
        )
        when = f"in {wait_seconds:.3g} s" if wait_seconds else "now"
        self._reader.disconnected(f"{reason}; trying again {when}")
