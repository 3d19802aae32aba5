"""What the scenarios and the ports share: the tape, the faults in force, and the record."""

import asyncio
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from datetime import date
from time import monotonic
from typing import Protocol

from gateway.lab.drill.record import SOCKET, Event, Key, Kind, Record, Timing
from gateway.lab.drill.tape import Tape

TICK_SECONDS = 0.005
MAX_EVENTS = 200_000  # past it, the run ends
BATCH_SIZE = 500  # as in the specification's sample response
_POLLS_OF_A_POLLER = 3  # a socket client may well catch up by the web API before it logs in
_TICKS_TO_EVENT = 4  # turns of the loop from a byte's arrival to its event
_TRADES_PER_YIELD = 20


class Subscriber(Protocol):
    """A connection that has logged in."""

    muted: bool

    def send(self, numbers: Iterable[int]) -> None: ...
    def mute(self) -> None: ...
    def hang_up(self, last_bytes: bytes = b"") -> None: ...


@dataclass
class Faults:
    """What the ports are to do wrong. Each scenario starts with none."""

    batch_size: int = BATCH_SIZE
    inactive: set[str] = field(default_factory=set)  # addresses
    refused_logins: int = 0  # the site is inactive until this many have been turned away
    page_statuses: list[int] = field(default_factory=list)  # for the next calls of GetNext
    page_omits: range = range(0)  # from the first page that passes over them
    page_rewinds: int = 0
    page_cut: float = 0  # the share of the next page with trades that is sent
    late_file: date | None = None  # is 550 once


class FaultState:
    def __init__(self, tape: Tape, timing: Timing, addresses: list[str]) -> None:
        self.tape = tape
        self.timing = timing
        self.addresses = addresses
        self.named_address = addresses[0]  # what the name server answers
        self.faults = Faults()
        self.record = Record()
        self.subscribers: list[Subscriber] = []
        self.mistakes: dict[str, None] = {}  # of a client that is set up wrongly, each once
        self.owed: set[Key] = set()  # the present scenario's trades that have not gone out
        self.logins = self.polls = self.lookups = 0
        self.client_exited = False
        self.client_failed = False  # with a status other than 0
        self.left_behind = False  # the client is still on a day that has ended
        self._ticks = deque([monotonic()], maxlen=_TICKS_TO_EVENT)

    @property
    def polling(self) -> bool:
        """Whether the client follows the day by the web API alone."""
        return not self.logins and self.polls >= _POLLS_OF_A_POLLER

    @property
    def has_client(self) -> bool:
        return self.polling or any(not one.muted for one in self.subscribers)

    def is_inactive(self, address: str) -> bool:
        return address in self.faults.inactive or self.faults.refused_logins > 0

    def look_up(self) -> str:
        self.lookups += 1
        return self.named_address

    def note(self, kind: Kind, route: str = SOCKET, address: str = "") -> None:
        now = monotonic()
        lag = max(0, now - self._ticks[0] - _TICKS_TO_EVENT * TICK_SECONDS)
        self.record.events.append(Event(now, kind, route, address, lag))

    def sent(self, day: date, numbers: Iterable[int]) -> None:
        now = monotonic()
        for number in numbers:
            self.record.sent_at.setdefault((day, number), now)
            self.owed.discard((day, number))

    async def keep_time(self) -> None:
        """Measure our own delays. Return only if the record is full."""
        while len(self.record.events) < MAX_EVENTS:
            self._ticks.append(monotonic())
            await asyncio.sleep(TICK_SECONDS)

    async def wait(self, done: Callable[[], object], real_seconds: float) -> bool:
        give_up_at = monotonic() + real_seconds
        while not done():
            if self.client_exited or monotonic() > give_up_at:
                return False
            await asyncio.sleep(TICK_SECONDS)
        return True

    async def until(self, done: Callable[[], object], seconds: float) -> bool:
        """Wait for the client, for this many of the specification's seconds and the slack."""
        return await self.wait(done, self.timing.at_most(seconds))

    async def pause(self, seconds: float) -> None:
        await self.wait(lambda: False, self.timing.real(seconds))

    async def invent(self, count: int) -> list[bytes]:
        lines = []
        for index in range(count):
            lines.append(self.tape.invent())
            if index % _TRADES_PER_YIELD == 0:
                await asyncio.sleep(0)
        return lines

    def publish(self, lines: list[bytes]) -> range:
        """Make trades public, and owed to the client, without sending them to any socket."""
        numbers = self.tape.publish(lines)
        keys = [(self.tape.day, number) for number in numbers]
        self.record.lines.update(zip(keys, lines, strict=True))
        self.record.scenario_runs[-1].trades += keys
        self.owed.update(keys)
        return numbers

    def broadcast(self, numbers: Iterable[int]) -> None:
        numbers = list(numbers)
        for subscriber in self.subscribers:
            subscriber.send(numbers)

    async def trade(self, count: int) -> range:
        """Publish trades as a healthy feed does."""
        numbers = self.publish(await self.invent(count))
        self.broadcast(numbers)
        return numbers

    def hang_up(self, last_bytes: bytes = b"") -> None:
        """End every session, as a fault that the client must recover from."""
        if self.subscribers:
            self.note(Kind.FAULT)
            self.note(Kind.REFUSED)
        for subscriber in list(self.subscribers):
            subscriber.hang_up(last_bytes)

    def excuse(self, reason: str, trades: list[Key]) -> None:
        """A new day has begun without the client, through no fault of its own."""
        played = self.record.scenario_runs[-1]
        played.excuse, played.excused, self.left_behind = reason, trades, True

    def heal(self) -> None:
        self.faults = Faults()
        self.owed.clear()
        for subscriber in list(self.subscribers):
            if subscriber.muted or self.client_exited:
                subscriber.hang_up()
