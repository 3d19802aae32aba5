"""Keeps the socket up for the recovery machine, and decides when to log in again."""

import ssl
from collections.abc import Awaitable, Callable
from datetime import datetime

import anyio

from feedhandler.recovery.events import State
from feedhandler.recovery.pacing import Pacing
from feedhandler.recovery.requests import HangUp
from feedhandler.recovery.socket_reader import Output, SocketReader
from feedhandler.support.errors import CertificateError, LoginError
from feedhandler.transport import hours
from feedhandler.transport.addresses import parse_addresses
from feedhandler.transport.connection import (
    CONNECT_SECONDS,
    LINK_ERRORS,
    Connection,
    Credentials,
    describe,
)
from feedhandler.transport.connection_settings import ConnectionSettings
from feedhandler.transport.targets import (
    Failures,
    Target,
    find_targets,
    reasons,
    refused_by_proxy,
    untrusted,
)
from protocol.feed import ErrorKind, SnapshotRequest, encode

Dial = Callable[[Target, ssl.SSLContext, float], Awaitable[Connection]]


async def open_feed(target: Target, context: ssl.SSLContext, limit_seconds: float) -> Connection:
    # A cut without a TLS shutdown is just a disconnection: a part line is never used.
    return Connection(await target.open_tls(context, limit_seconds))


class SocketLink:
    """Each `step` does one piece of I/O for the reader. It is safe to cancel."""

    def __init__(self, settings: ConnectionSettings, reader: SocketReader, dial: Dial) -> None:
        self._settings = settings
        self._sites = parse_addresses(settings.host, settings.port)
        self._target = Target(settings.host, settings.host, settings.port)  # the last one tried
        self._credentials = Credentials(settings.user, settings.password)
        self._context = settings.tls_context()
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
        self.heard_at: datetime | None = None  # when a line last came, on an accepted login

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
                # TLS 1.3 refuses our certificate after the handshake.
                self._check_set_up({self._target: error})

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
        """Resolve the names afresh, and log in at the first address that completes TLS."""
        targets, unresolved = await find_targets(self._sites, self._settings)
        failures: dict[Target, Exception] = {}
        for target in self._pacing.order(targets):
            self._pacing.trying(target)
            self._target = target
            try:
                self._connection = await self._dial(target, self._context, self._connect_seconds)
            except LINK_ERRORS as error:
                failures[target] = error
            else:
                self._unsent = self._credentials.line
                self._reader.connected(self.listened_seconds)
                return
        self._check_set_up(failures)
        self._retry_later(reasons(failures, unresolved) or f"{self._settings.host} has no address")

    def _check_set_up(self, failures: Failures) -> None:
        """Before any login has worked, a bad certificate or a proxy's refusal is our own mistake.

        Afterwards it is the other end's, and a failover or a renewal may cure it.
        """
        if self._ever_accepted:
            return
        if fault := untrusted(failures):
            raise CertificateError(fault)
        if fault := refused_by_proxy(failures):
            raise LoginError(fault)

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
        if lines and reader.logged_in:
            self.heard_at = hours.client_now()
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
                f"{self._target}: {hang_up.reason}",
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
                f"{self._target.host} refused the login of {user}: "
                "check the user name and the password, which may have expired."
            )
        if refusal is ErrorKind.INVALID_REQUEST and at_login:
            raise LoginError(
                f"{self._target.host} could not read the login of {user}: "
                "check the user name and the password for stray characters."
            )

    def _retry_later(self, reason: str, *, too_frequent: bool = False) -> None:
        wait_seconds = self._pacing.ended(
            anyio.current_time(), day_closed=self._resting, too_frequent=too_frequent
        )
        when = f"in {wait_seconds:.3g} s" if wait_seconds else "now"
        self._reader.disconnected(f"{reason}; trying again {when}")
