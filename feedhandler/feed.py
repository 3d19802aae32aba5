"""`Feed`, the library's way in."""

import logging
import math
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Self

import anyio
from anyio.lowlevel import checkpoint_if_cancelled

from feedhandler.connection import CONNECT_SECONDS, Resolver, client_context, resolve_with_system
from feedhandler.errors import CloseMissedError, GapError
from feedhandler.recovery import (
    CloseMissed,
    Diverged,
    Event,
    Gap,
    Pacing,
    Position,
    Received,
    Recovery,
    Start,
    State,
    StateChanged,
)
from feedhandler.subscription import Credentials, Subscription
from protocol.business_days import BusinessCalendar
from protocol.feed import Close, Trade

log = logging.getLogger("feedhandler")


class Feed:
    """A subscription that delivers each trade once and in order, through any reconnection.

        async with Feed("feed.example.com", 7001, user="vendor", password=secret) as feed:
            async for trade in feed:
                print(trade.sequence, trade.cusip, trade.price)

    It connects when it is first read. Leaving the loop or cancelling a read loses nothing:
    the next read goes on from there. One task may read at a time.

    Args:
        password: The password, or a function that reads it. That is called again after a
            refusal, and a changed password is tried.
        ca: A PEM file of the only certificates to trust. The default is the system's roots.
        start: "start" for message 1 of the source's day, "now", or a `Position`.
        until_close: End after the day's Close, rather than wait for the next day.
        accept_gaps: Report a gap that cannot be filled and go on, rather than raise `GapError`.
        retry_seconds: The least time between logins. The MSRB asks for 30.
        silence_seconds: How long without a message or a heartbeat means a dead link.
        reorder_messages: How many live messages to hold behind a gap. More are fetched later.
        calendar: The source's business days, by which a wholly missed day is noticed.
        resolver: An async function from host and port to IP addresses, asked at each attempt.
    """

    def __init__(
        self,
        host: str,
        port: int,
        *,
        user: str,
        password: str | Callable[[], str],
        ca: str | os.PathLike[str] | None = None,
        start: Start = "start",
        until_close: bool = False,
        accept_gaps: bool = False,
        retry_seconds: float = 30,
        silence_seconds: float = 120,
        reorder_messages: int = 10_000,
        calendar: BusinessCalendar | None = None,
        resolver: Resolver = resolve_with_system,
    ) -> None:
        _check_address(host, port)
        if not isinstance(start, Position) and start not in ("start", "now"):
            raise ValueError(f"start is 'start', 'now' or a Position, not {start!r}.")
        for name, value in (
            ("retry_seconds", retry_seconds),
            ("silence_seconds", silence_seconds),
            ("reorder_messages", reorder_messages),
        ):
            if not 0 < value < math.inf:
                raise ValueError(f"{name} must be finite and more than 0, not {value}.")
        self._subscription = Subscription(
            host,
            port,
            credentials=Credentials(user, password),
            context=client_context(ca),
            resolver=resolver,
            recovery=Recovery(
                start,
                retry_seconds=retry_seconds,
                silence_seconds=silence_seconds,
                reorder_messages=reorder_messages,
                calendar=calendar,
            ),
            pacing=Pacing(retry_seconds),
            connect_seconds=min(CONNECT_SECONDS, silence_seconds),
        )
        self._until_close = until_close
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
        """The `start` that would go on after the last thing read. None until a trade has been."""
        return self._position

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
            events = self._subscription.events
            while not events and not self._finished:
                with anyio.CancelScope() as self._step:
                    await self._subscription.step()
            if not self._finished:
                # No await from here to the caller, or a cancellation could drop the event.
                return self._note(events.popleft())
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
        position = self._position
        match event:
            case Received(Trade() as trade):
                self._position = Position(trade.publish_date, trade.sequence + 1)
            case Received(Close() as close):
                if position and close.sequence == position.sequence:
                    self._position = Position(position.day, position.sequence, closed=True)
                self._finished = self._until_close
            case Received():
                pass
            case StateChanged(state):
                self._state = state
                log.log(
                    logging.WARNING if state is State.DISCONNECTED else logging.INFO, "%s", event
                )
            case Gap() if not self._accept_gaps:
                raise GapError(event)
            case CloseMissed() if self._until_close:
                raise CloseMissedError(event)
            case Diverged(day, sequence):
                self._position = Position(day, sequence)
                log.warning("%s", event)
            case _:
                log.warning("%s", event)
        return event


class _Events:
    """Not an async generator: one that is abandoned by `break` is finalised at no known time."""

    def __init__(self, next_event: Callable[[], Awaitable[Event]]) -> None:
        self._next_event = next_event

    def __aiter__(self) -> Self:
        return self

    def __anext__(self) -> Awaitable[Event]:
        return self._next_event()


def _check_address(host: str, port: int) -> None:
    try:
        is_name = bool(host.encode("idna")) and host.isprintable() and not set(host) & set(" /")
    except UnicodeError:
        is_name = False
    if not is_name or host.count(":") == 1:
        raise ValueError(f"The host is a bare name or address, not {host!r}.")
    if not 0 < port < 65536:
        raise ValueError(f"The port runs from 1 to 65535, not {port}.")
