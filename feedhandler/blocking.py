"""`BlockingFeed`, the twin of `Feed` for code without an event loop.

Asking another thread for each trade costs far more than decoding it. So a thread of our own reads
a `Feed` ahead, into a bounded queue. That `Feed` is then ahead of the caller, and to store its
position would lose whatever is in the queue: each event therefore travels with the properties
that the `Feed` had just after it, and those are what the caller sees.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import wraps
from queue import Empty, SimpleQueue
from typing import Any, Concatenate, ParamSpec, Self

import trio

from feedhandler.feed import Feed, is_left_out
from feedhandler.recovery.events import Event, Lag, Position, Received, State
from protocol.feed import Trade

P = ParamSpec("P")

READ_AHEAD_EVENTS = 2048
_RESUME_AT_EVENTS = READ_AHEAD_EVENTS // 2
_WAKE_SECONDS = 0.2  # on Windows, Ctrl-C does not interrupt a wait

_Properties = tuple[State, Position | None]


def _with_arguments_of(
    model: Callable[Concatenate[Feed, P], None],
) -> Callable[[Callable[..., None]], Callable[Concatenate[Any, P], None]]:
    return lambda method: wraps(model, assigned=())(method)


class BlockingFeed:
    """A `Feed` for plain code. It takes the same arguments, and has the same properties.

        with BlockingFeed("feed.example.com", 7001, user="vendor", password=secret) as feed:
            for trade in feed:
                print(trade.transaction_type.name, trade.control_number, trade.cusip, trade.price)

    It connects when it is entered. Leaving the loop, or Ctrl-C while it waits, loses nothing: the
    next read goes on from there. One thread may read at a time, and any thread may `close`.
    A `password` function and a `resolver` run in the feed's own thread, under trio.
    """

    @_with_arguments_of(Feed.__init__)
    def __init__(self, *arguments: Any, **options: Any) -> None:
        self._feed = Feed(*arguments, **options)
        # Filtered as they are taken, so that the position and the lag move past the others.
        self._cusips, self._feed._cusips = self._feed._cusips, None
        self._state, self._position = self._feed.state, self._feed.position
        self._ahead: deque[tuple[Event, _Properties]] = deque()
        # Unlike a lock or a condition, this survives an interrupt at any point.
        self._wakeups: SimpleQueue[None] = SimpleQueue()
        self._thread = threading.Thread(target=self._run, name="feedhandler", daemon=True)
        self._token: trio.lowlevel.TrioToken | None = None
        self._scope = trio.CancelScope()
        self._room: trio.Event | None = None
        self._ending: tuple[BaseException | None, _Properties] | None = None
        self._entered = self._closed = self._reading = self._waiting = False

    @property
    def state(self) -> State:
        """The state as of the last thing read."""
        return State.DISCONNECTED if self._closed else self._state

    @property
    def position(self) -> Position | None:
        """The `start` that would go on after the last thing read."""
        return self._position

    @property
    def lag(self) -> Lag:
        """How far the last thing read is known to be behind the source."""
        # Asked now: a figure that travelled with its event would leave out the queue behind it.
        return self._feed._machine.lag_of(self.position)

    def __enter__(self) -> Self:
        if self._entered:
            raise RuntimeError(
                "A BlockingFeed is entered once: make another, with start=feed.position."
            )
        self._entered = True
        try:
            self._thread.start()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def close(self) -> None:
        """Disconnect, as promptly as `Feed.aclose` does. A loop that is reading the feed ends."""
        self._closed = True
        self._wakeups.put(None)
        self._call_in_thread(self._scope.cancel)
        if self._thread.is_alive() and self._thread is not threading.current_thread():
            self._thread.join()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Trade:
        trade: Trade = self._take(trades_only=True)
        return trade

    def events(self) -> Iterator[Event]:
        """The same stream, with raw lines, Open, Close, state changes and every irregularity."""
        # Not a generator, which one KeyboardInterrupt would finish for good.
        return iter(self._take, None)

    def _take(self, trades_only: bool = False) -> Any:
        if not self._entered:
            raise RuntimeError("Read a BlockingFeed inside `with`, so that it is closed.")
        if self._reading:
            raise RuntimeError("Another thread is reading this BlockingFeed.")
        ahead = self._ahead
        try:
            self._reading = True
            while not self._closed:
                if not ahead:
                    self._wait()
                    continue
                if (room := self._room) is not None and len(ahead) == _RESUME_AT_EVENTS:
                    self._call_in_thread(room.set)
                event, seen = ahead[0]
                wanted: Event | Trade | None = event
                if is_left_out(event, self._cusips):
                    wanted = None
                elif trades_only:
                    message = event.message if isinstance(event, Received) else None
                    wanted = message if isinstance(message, Trade) else None
                # Python raises KeyboardInterrupt at calls and at the ends of loops. There is
                # neither from here to the caller, so an event is either delivered or still queued.
                self._state, self._position = seen
                del ahead[0]
                if wanted is not None:
                    return wanted
        finally:
            self._reading = False
        raise StopIteration

    def _wait(self) -> None:
        """Return when there may be an event, or raise what ended the stream after the last."""
        self._waiting = True
        ending = self._ending  # read first: once it is set, the queue no longer grows
        if self._ahead:
            return
        if ending is None:
            with suppress(Empty):
                self._wakeups.get(timeout=_WAKE_SECONDS)
        elif not self._closed:
            failure, (self._state, self._position) = ending
            raise failure or StopIteration

    def _call_in_thread(self, function: Callable[[], object]) -> None:
        if self._token is not None:
            with suppress(trio.RunFinishedError):
                self._token.run_sync_soon(function)

    def _run(self) -> None:
        failure = None
        try:
            trio.run(self._read_ahead)
        except BaseException as error:
            failure = error
        self._ending = (failure, (self._feed.state, self._feed.position))
        self._wakeups.put(None)

    async def _read_ahead(self) -> None:
        self._token = trio.lowlevel.current_trio_token()
        if self._closed:  # before there was a token to say so with
            return
        feed, ahead = self._feed, self._ahead
        async with feed:
            with self._scope:
                async for event in feed.events():
                    ahead.append((event, (feed.state, feed.position)))
                    if self._waiting:
                        self._waiting = False
                        self._wakeups.put(None)
                    if len(ahead) >= READ_AHEAD_EVENTS:
                        await self._pause()

    async def _pause(self) -> None:
        self._room = room = trio.Event()
        if len(self._ahead) > _RESUME_AT_EVENTS:  # or else the caller has passed the mark already
            await room.wait()
        self._room = None
