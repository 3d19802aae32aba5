"""Runs the recovery machine over a socket, and is the one place that decides on a retry.

There is no background task. The socket is read only when the caller wants another event, so a
slow caller holds the server back through TCP, errors are raised plainly in the caller's own
task, and there is nothing to cancel on the way out.
"""

import ssl
from collections import deque
from collections.abc import Callable

import anyio

from feedhandler.connection import CONNECT_SECONDS, LINK_ERRORS, Connection, Resolver, describe
from feedhandler.errors import CertificateError, LoginError
from feedhandler.recovery import Event, HangUp, Output, Pacing, Recovery, State
from protocol.feed import ErrorKind, FeedError, LoginRequest, SnapshotRequest, encode


class Credentials:
    """Holds the login line, and keeps it out of every `repr`."""

    def __init__(self, user: str, password: str | Callable[[], str]) -> None:
        self.user = user
        self._read_password = password if callable(password) else lambda: password
        self.line = b""
        self.refresh()

    def refresh(self) -> bool:
        """Read the password again, and return whether it has changed."""
        previous = self.line
        try:
            self.line = encode(LoginRequest(self.user, self._read_password()))
        except FeedError as error:
            raise LoginError(str(error)) from None
        return self.line != previous


class Subscription:
    """Each `step` does one piece of I/O, and may add to `events`. It is safe to cancel."""

    def __init__(
        self,
        host: str,
        port: int,
        *,
        credentials: Credentials,
        context: ssl.SSLContext,
        resolver: Resolver,
        recovery: Recovery,
        pacing: Pacing,
        connect_seconds: float = CONNECT_SECONDS,
    ) -> None:
        self._host = host
        self._port = port
        self._credentials = credentials
        self._context = context
        self._resolver = resolver
        self._recovery = recovery
        self._pacing = pacing
        self._connect_seconds = connect_seconds
        self._connection: Connection | None = None
        self._unsent = b""
        self._hang_up: HangUp | None = None
        self._accepted = False
        self._ever_accepted = False
        self._listened_seconds = 0.0  # the machine's clock, which runs only while we read
        self.events: deque[Event] = deque()

    async def step(self) -> None:
        connection = self._connection
        if connection is None:
            if self._recovery.state is State.CONNECTING:
                await self._connect()
            else:
                await anyio.sleep_until(self._pacing.next_attempt_at)
                self._apply(self._recovery.connecting())
        elif self._hang_up:
            await self._drop(connection, self._hang_up)
        else:
            try:
                if self._unsent:
                    data, self._unsent = self._unsent, b""
                    await connection.send(data)
                else:
                    await self._listen(connection)
            except LINK_ERRORS as error:
                self._hang_up = HangUp(describe(error))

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
                self._connection = await Connection.open(
                    self._host, address, self._port, self._context, self._connect_seconds
                )
            except LINK_ERRORS as error:
                failures[address] = error
            else:
                self._unsent = self._credentials.line
                self._recovery.connected(self._listened_seconds)
                return
        self._check_certificates(list(failures.values()))
        reasons = [f"{self._name(address)}: {describe(why)}" for address, why in failures.items()]
        self._retry_later("; ".join(reasons) or f"{self._host} has no address")

    def _check_certificates(self, failures: list[Exception]) -> None:
        """Before any login has worked, a bad certificate means that we are set up wrongly.

        Afterwards it is the server's fault, and a failover or a renewal may cure it.
        """
        untrusted = [why for why in failures if isinstance(why, ssl.SSLCertVerificationError)]
        if untrusted and not self._ever_accepted:
            raise CertificateError(
                f"Cannot verify {self._host}, because {describe(untrusted[0])}: "
                "check the host name, and give the CA file that signed its certificate."
            )

    async def _listen(self, connection: Connection) -> None:
        recovery = self._recovery
        lines = []
        began = anyio.current_time()
        try:
            with anyio.move_on_after(recovery.deadline - self._listened_seconds):
                lines = await connection.receive()
        finally:
            self._listened_seconds += anyio.current_time() - began
        for line in lines:
            self._apply(recovery.receive(line, self._listened_seconds))
            if not self._accepted and recovery.logged_in:
                self._accepted = self._ever_accepted = True
                self._pacing.accepted(anyio.current_time())
        self._apply(recovery.tick(self._listened_seconds))

    def _apply(self, outputs: list[Output]) -> None:
        for output in outputs:
            if isinstance(output, SnapshotRequest):
                self._unsent += encode(output)
            elif isinstance(output, HangUp):
                self._hang_up = output
            else:
                self.events.append(output)

    async def _drop(self, connection: Connection, hang_up: HangUp) -> None:
        # The books are done before the await, so that a cancellation cannot leave them half done.
        at_login = not self._accepted
        self._connection, self._hang_up, self._unsent, self._accepted = None, None, b"", False
        try:
            self._retry_later(
                f"{self._name(connection.address)}: {hang_up.reason}",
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
            anyio.current_time(), day_closed=self._recovery.day_closed, too_frequent=too_frequent
        )
        when = f"in {wait_seconds:.3g} s" if wait_seconds else "now"
        self._apply(self._recovery.disconnected(f"{reason}; trying again {when}"))

    def _name(self, address: str) -> str:
        return f"[{address}]:{self._port}" if ":" in address else f"{address}:{self._port}"
