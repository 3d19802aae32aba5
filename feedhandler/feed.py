"""`Feed`, the library's way in."""

import logging
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from pathlib import Path
from typing import Literal, Self

import anyio
import attrs
from anyio.lowlevel import checkpoint_if_cancelled

from feedhandler.recovery.events import (
    Event,
    Gap,
    GapError,
    Lag,
    Note,
    Position,
    Received,
    Start,
    State,
    StateChanged,
    position_after,
)
from feedhandler.recovery.machine import Recovery
from feedhandler.recovery.options import Options
from feedhandler.transport.addresses import without_ports
from feedhandler.transport.connection import Resolver, client_context, resolve_with_system
from feedhandler.transport.connection_settings import ConnectionSettings
from feedhandler.transport.proxy import Proxy
from feedhandler.transport.subscription import Subscription, client_date
from feedhandler.transport.web_client import WebClient
from protocol.business_days import BusinessCalendar
from protocol.feed import Trade
from protocol.feed.reader import decode_numbered

DEFAULT_WEB_PORT = 7443

log = logging.getLogger("feedhandler")


class Feed:
    """A subscription that delivers each trade once and in order, through any reconnection.

        async with Feed("feed.example.com", 7001, user="vendor", password=secret) as feed:
            async for trade in feed:
                print(trade.transaction_type.name, trade.control_number, trade.cusip, trade.price)

    It connects when it is first read. Leaving the loop or cancelling a read loses nothing:
    the next read goes on from there. One task may read at a time.

    Args:
        host: A name, or a cluster's sites as "east,west:7002". So are the other two hosts.
        password: The password, or a function that reads it. That is called again after a
            refusal, and a changed password is tried.
        ca: A PEM file of the only certificates to trust. The default is the system's roots.
        certificate: A PEM file of our own certificate, for a source that requires one.
        key: Its private key, if that is in another file.
        web_port: The port of the web API, which supplies earlier days and a missed Open or
            Close. Without it only the socket is used, and what that cannot supply is a gap.
            With it, each day is also compared with its replay file overnight.
            It is 7443 if `web_host`, `file_host` or the web transport is asked for.
        web_host: The web API's name, if it is not `host`.
        file_host: The file service's name, if it is not `web_host`.
        transport: "web" polls the web API for today's trades too, and opens no socket.
        start: "start" for message 1 of the source's day, "now", or a `Position`.
        last_line: The line of the last trade before `start`. With it, a source that has
            diverged since an earlier run is noticed.
        until_close: End after the Close of the source's current day, rather than go on.
        accept_gaps: Report a gap that cannot be filled and go on, rather than raise `GapError`.
        retry_seconds: The least time between logins. The MSRB asks for 30.
        silence_seconds: How long without a message or a heartbeat means a dead link.
        pace_seconds: The least time between web requests. The server may ask for more.
        reorder_messages: How many live messages to hold behind a gap. More are fetched later.
        calendar: The source's business days, on which a missing replay file is waited for.
        nameserver: "IP:PORT" of a DNS server to ask, rather than the system's resolver.
        resolver: An async function from host and port to IP addresses, asked at each attempt.
        proxy: "http://HOST:PORT" or "socks5://HOST:PORT", with "USER:PASSWORD@" before the host
            if need be, or "env" for HTTPS_PROXY or ALL_PROXY, and NO_PROXY.
        cusips: Deliver only these securities' trades, with their corrections and cancels. The
            whole feed is still read and checked, and `position` moves past the others.
    """

    def __init__(
        self,
        host: str,
        port: int,
        *,
        user: str,
        password: str | Callable[[], str],
        ca: str | os.PathLike[str] | None = None,
        certificate: str | os.PathLike[str] | None = None,
        key: str | os.PathLike[str] | None = None,
        web_port: int | None = None,
        web_host: str | None = None,
        file_host: str | None = None,
        transport: Literal["socket", "web"] = "socket",
        start: Start = "start",
        last_line: bytes | None = None,
        until_close: bool = False,
        accept_gaps: bool = False,
        retry_seconds: float = 30,
        silence_seconds: float = 120,
        pace_seconds: float = 5,
        reorder_messages: int = 10_000,
        calendar: BusinessCalendar | None = None,
        nameserver: str | None = None,
        resolver: Resolver = resolve_with_system,
        proxy: str | Proxy | None = None,
        cusips: Iterable[str] | None = None,
    ) -> None:
        names = without_ports(host, port)
        self._cusips = None if cusips is None else parse_cusips(cusips)
        if not isinstance(start, Position) and start not in ("start", "now"):
            raise ValueError(f"start is 'start', 'now' or a Position, not {start!r}.")
        if transport not in ("socket", "web"):
            raise ValueError(f"transport is 'socket' or 'web', not {transport!r}.")
        if nameserver is not None and resolver is not resolve_with_system:
            raise ValueError("Give a nameserver or a resolver, not both.")
        client_context(ca, certificate, key)  # to refuse an empty name, which a Path would hide
        options = Options(
            web=web_port is not None or bool(web_host or file_host) or transport == "web",
            polling=transport == "web",
            compares=True,
            until_close=until_close,
            retry_seconds=retry_seconds,
            silence_seconds=silence_seconds,
            reorder_messages=reorder_messages,
            calendar=calendar or BusinessCalendar(),
        )
        if nameserver is not None:
            from feedhandler.transport.resolver import Nameserver  # slow to import

            resolver = Nameserver(nameserver)
        settings = ConnectionSettings(
            host=host,
            port=port,
            user=user,
            password=password,
            web_host=web_host or names,
            file_host=file_host or web_host or names,
            web_port=DEFAULT_WEB_PORT if web_port is None else web_port,
            ca=None if ca is None else Path(ca),
            certificate=None if certificate is None else Path(certificate),
            key=None if key is None else Path(key),
            resolver=resolver,
            proxy=Proxy.parse(proxy) if isinstance(proxy, str) else proxy,
            retry_seconds=retry_seconds,
            silence_seconds=silence_seconds,
            pace_seconds=pace_seconds,
        )
        self._machine = Recovery(
            start, options, held=_held(start, last_line), date_hint=client_date()
        )
        self._subscription = Subscription(
            self._machine, settings, WebClient(settings) if options.web else None
        )
        self._accept_gaps = accept_gaps
        self._state = State.DISCONNECTED
        self._position = start if isinstance(start, Position) else None
        self._entered = False
        self._finished = False
        self._failure: Exception | None = None
        self._reading = False
        self._step: anyio.CancelScope | None = None

    @property
    def state(self) -> State:
        """The state as of the last thing read."""
        return self._state

    @property
    def position(self) -> Position | None:
        """The `start` that would go on after the last thing read. None while it has no date."""
        return self._position

    @property
    def lag(self) -> Lag:
        """How far the last thing read is known to be behind the source."""
        return self._machine.lag_of(self._position)

    async def __aenter__(self) -> Self:
        if self._entered:
            raise RuntimeError("A Feed is entered once: make another, with start=feed.position.")
        self._entered = True
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.aclose()

    async def aclose(self) -> None:
        """Disconnect, within a second. A loop that is reading the feed ends."""
        self._finished = True
        self._state = State.DISCONNECTED
        if self._step:
            self._step.cancel()
        await self._subscription.close()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Trade:
        while True:
            event = await self._next_event()
            if isinstance(event, Received) and isinstance(event.message, Trade):
                return event.message

    def events(self) -> AsyncIterator[Event]:
        """The same stream, with raw lines, Open, Close, state changes and every irregularity."""
        return _Events(self._next_event)

    async def _next_event(self) -> Event:
        if not self._entered:
            raise RuntimeError("Read a Feed inside `async with`, so that it is closed.")
        if self._reading:
            raise RuntimeError("Another task is reading this Feed.")
        if self._failure:
            raise self._failure
        self._reading = True
        try:
            await checkpoint_if_cancelled()
            events = self._machine.events
            while not self._finished and (events or not self._machine.finished):
                if not events:
                    with anyio.CancelScope() as self._step:
                        await self._subscription.step()
                elif isinstance(event := events.popleft(), Note) or is_left_out(
                    event, self._cusips
                ):
                    self._position = position_after(event) or self._position
                else:
                    # No await from here to the caller, or a cancellation could drop the event.
                    return self._note(event)
        except Exception as error:
            self._failure = error
            await self.aclose()
            raise
        finally:
            self._reading, self._step = False, None
        await self.aclose()
        raise StopAsyncIteration

    def _note(self, event: Event) -> Event:
        """Keep the position and the state. Log what a loop over trades alone would not see."""
        if isinstance(event, Gap) and not self._accept_gaps:
            raise GapError(event)
        self._position = position_after(event) or self._position
        if isinstance(event, StateChanged):
            self._state = event.state
        log_event(event)
        return event


@attrs.define
class _Events(AsyncIterator[Event]):
    """Not an async generator: one that is abandoned by `break` is finalised at no known time."""

    _next_event: Callable[[], Awaitable[Event]]

    def __anext__(self) -> Awaitable[Event]:
        return self._next_event()


def parse_cusips(given: Iterable[str]) -> frozenset[str]:
    cusips = [given] if isinstance(given, str) else list(given)
    if not cusips:
        raise ValueError("cusips is empty, so no trade would come: give None for all of them.")
    for text in cusips:
        if not isinstance(text, str) or len(text) != 9 or " " in text:
            raise ValueError(f"{text!r} is not a CUSIP: give all nine characters.")
    return frozenset(text.upper() for text in cusips)


def is_left_out(event: Event, cusips: frozenset[str] | None) -> bool:
    """A trade keeps its CUSIP (X311), and its corrections and its cancel each carry it."""
    if cusips is None or not isinstance(event, Received):
        return False
    return isinstance(event.message, Trade) and event.message.cusip not in cusips


def log_event(event: Event) -> None:
    if isinstance(event, StateChanged):
        troubled = event.state in (State.DISCONNECTED, State.AWAITING_FILE) or (
            event.state is State.LIVE and event.detail
        )
        log.log(logging.WARNING if troubled else logging.INFO, "%s", event)
    elif not isinstance(event, Received):
        log.warning("%s", event)


def _held(start: Start, last_line: bytes | None) -> list[Trade]:
    if last_line is None:
        return []
    trade = decode_numbered(last_line)
    if not isinstance(start, Position) or not isinstance(trade, Trade):
        raise ValueError("last_line is a trade's line, and goes with a Position as start.")
    if (trade.publish_date, trade.sequence) >= (start.day, start.sequence):
        raise ValueError(f"last_line is not of a trade before {start}.")
    return [trade] if trade.publish_date == start.day else []
