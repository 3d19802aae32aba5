"""`FakeFeed`, which a test drives from its own thread.

The servers run on a loop in another thread, so a test may block, or use any event loop. Each call
runs on that loop and has taken effect when it returns, so a test never has to sleep.
"""

import asyncio
import math
import secrets
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self, TypeVar

from anyio.from_thread import BlockingPortal, start_blocking_portal

from feedhandler.testing.server import HOST, Server
from feedhandler.testing.source import Source
from feedhandler.testing.trades import FIRST_DAY
from protocol.feed import LoginRequest, Trade, TransactionType

T = TypeVar("T")

_RETRY_SECONDS = 0.05


class FakeFeed:
    """The subscription service on loopback, over real TLS: its socket, web API and replay files.

        with FakeFeed() as source, BlockingFeed(**source.options) as feed:
            trade = source.publish(price="101.25")
            assert next(feed) == trade

    Args:
        day: The first business day, which is open from the start.
        batch_size: The most messages in one snapshot, or in one answer of the web API.
        heartbeat_seconds: How long a subscriber hears nothing before it is sent a heartbeat.
    """

    def __init__(
        self, *, day: date | str = FIRST_DAY, batch_size: int = 500, heartbeat_seconds: float = 60
    ) -> None:
        if not 0 < heartbeat_seconds < math.inf:
            raise ValueError(f"heartbeat_seconds is more than 0, not {heartbeat_seconds!r}.")
        self.host = HOST
        self.user = "vendor"
        self.password = secrets.token_hex(8)
        self._source = Source(day, batch_size)
        login = LoginRequest(self.user, self.password)
        self._server = Server(self._source, login, heartbeat_seconds)
        self._portal: BlockingPortal | None = None
        self._entered = self._skipping = False

    def __enter__(self) -> Self:
        if self._entered:
            raise RuntimeError("A FakeFeed is entered once, and pytest enters rtrs_feed for you.")
        self._entered = True
        with ExitStack() as stack:
            self._folder = Path(stack.enter_context(TemporaryDirectory(prefix="rtrs-feed-")))
            portal = stack.enter_context(start_blocking_portal("asyncio", name="FakeFeed"))
            self._ports = portal.call(self._server.start, self._folder)
            self._portal, self._stack = portal, stack.pop_all()
        return self

    def __exit__(self, *exc_info: object) -> None:
        portal, self._portal = self._running(), None
        with self._stack:
            portal.call(self._server.stop)
        if self._server.faults:
            raise RuntimeError("The FakeFeed itself failed.") from self._server.faults[0]

    def _running(self) -> BlockingPortal:
        if self._portal is None:
            raise RuntimeError("This FakeFeed is not running: use it inside `with FakeFeed()`.")
        return self._portal

    # Connecting

    @property
    def port(self) -> int:
        """The port of the socket."""
        self._running()
        return self._ports[0]

    @property
    def web_port(self) -> int:
        """The port of the web API and the replay files."""
        self._running()
        return self._ports[1]

    @property
    def ca(self) -> Path:
        """The PEM file that a consumer must trust."""
        self._running()
        return self._folder / "ca.pem"

    @property
    def options(self) -> dict[str, Any]:
        """The arguments for `Feed` or `BlockingFeed`, with their waits cut short."""
        names = ("host", "port", "web_port", "user", "password", "ca")
        waits = {"retry_seconds": _RETRY_SECONDS, "pace_seconds": _RETRY_SECONDS}
        return {name: getattr(self, name) for name in names} | waits

    @property
    def environment(self) -> dict[str, str]:
        """`options` as the variables that `rtrs-feed` reads: RTRS_HOST, RTRS_PORT and so on."""
        return {f"RTRS_{name.upper()}": str(value) for name, value in self.options.items()}

    def wait_for_subscribers(self, count: int = 1, *, timeout_seconds: float = 10) -> None:
        """Block until that many are logged in to the socket, or raise `TimeoutError`."""
        server = self._server
        try:
            self._running().call(
                lambda: asyncio.wait_for(server.wait_for_subscribers(count), timeout_seconds)
            )
        except TimeoutError:
            cause = server.last_refusal or "none was refused, and a Feed connects only when read"
            raise TimeoutError(
                f"{len(server.subscribers)} of {count} subscribers logged in "
                f"within {timeout_seconds:g} s: {cause}."
            ) from None

    # What has happened

    @property
    def day(self) -> date:
        """The day that was opened last."""
        return self._source.day

    @property
    def lines(self) -> list[bytes]:
        """That day's lines without their endings, by sequence number. Open is the first."""
        return [line.rstrip() for line in self._source.lines]

    @property
    def snapshot_requests(self) -> list[tuple[int, int]]:
        """The first and last sequence number of each snapshot that has been asked for."""
        return list(self._server.snapshot_requests)

    # Publishing

    def publish(self, trade: Trade | None = None, /, **fields: Any) -> Trade:
        """Publish `trade`, or else one made just now, with `fields` as `make_trade` takes them.

        Return it as a consumer receives it, with its sequence number, publish date and time.
        """
        return self._publish(lambda: self._source.publish(trade, fields))

    def correct(self, trade: Trade, /, **fields: Any) -> Trade:
        """Publish and return a Modify: the trade's latest version, with `fields` changed."""
        return self._publish(lambda: self._source.amend(trade, TransactionType.MODIFY, fields))

    def cancel(self, trade: Trade, /) -> Trade:
        """Publish and return a Cancel of the trade's latest version."""
        return self._publish(lambda: self._source.amend(trade, TransactionType.CANCEL, {}))

    def close_day(self) -> None:
        """Publish Close. Subscribers stay connected."""
        self._publish(self._source.close_day)

    def open_day(self, day: date | str | None = None) -> None:
        """Publish the Open of `day`, or of the next business day.

        Earlier days' replay files are served from now on. Days passed over have no trades.
        """
        self._publish(lambda: self._source.open_day(day))

    def _publish(self, add_line: Callable[[], T]) -> T:
        def publish() -> T:
            result = add_line()
            if not self._skipping:
                self._server.broadcast(self._source.lines[-1])
            return result

        return self._running().call(publish)

    # Faults

    @contextmanager
    def skipping(self) -> Iterator[None]:
        """Send nobody what is published inside the block. Snapshots and the web API have it."""
        before, self._skipping = self._skipping, True
        try:
            yield
        finally:
            self._skipping = before

    @contextmanager
    def outage(self) -> Iterator[None]:
        """Drop any subscribers, and answer "data center not active" until the block ends."""
        before, self._server.active = self._server.active, False
        try:
            self._running().call(self._server.drop_subscribers)
            yield
        finally:
            self._server.active = before

    def disconnect(self) -> None:
        """Cut every subscriber's connection without warning. They may log in again at once."""
        self._to_subscribers(self._server.drop_subscribers)

    def send(self, line: bytes) -> None:
        """Send subscribers any line, such as a repeated or damaged one, without publishing it."""
        if not isinstance(line, bytes):
            raise TypeError(f"A line is bytes, such as one of `lines`, not {line!r:.60}.")
        self._to_subscribers(lambda: self._server.broadcast(line + b"\r\n"))

    def _to_subscribers(self, act: Callable[[], None]) -> None:
        def checked() -> None:
            if not self._server.subscribers:  # the test would pass without its fault
                raise RuntimeError("No subscriber is logged in: call wait_for_subscribers() first.")
            act()

        self._running().call(checked)
