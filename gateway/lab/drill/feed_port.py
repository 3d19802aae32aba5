"""One connection to the drill's socket (subscription specification, "Secure Socket Service")."""

import asyncio
from collections.abc import Iterable
from contextlib import suppress
from datetime import date
from time import monotonic

import attrs

from gateway.lab.drill.fault_state import FaultState
from gateway.lab.drill.record import HEARTBEAT_SECONDS, SOCKET, Event, Kind
from protocol.feed import (
    MAX_REQUEST_LINE_BYTES,
    ErrorKind,
    ErrorMessage,
    Heartbeat,
    LineReader,
    LoginAccepted,
    LoginRequest,
    Request,
    SnapshotBegin,
    SnapshotEnd,
    SnapshotRequest,
    encode,
)
from protocol.feed.reader import readable_request

_LOGIN_SECONDS = 10
_LINES_A_WRITE = 100


@attrs.define(slots=False, eq=False)
class FeedSession:
    _state: FaultState
    _login: LoginRequest
    _address: str
    _reader: asyncio.StreamReader
    _writer: asyncio.StreamWriter

    def __attrs_post_init__(self) -> None:
        # Bytes, and the messages that they complete. None hangs up.
        self._outbox: asyncio.Queue[tuple[bytes, date, list[int]] | None] = asyncio.Queue()
        self._wrote_at = monotonic()
        self._logged_in = self._ending = False
        self.muted = False

    async def run(self) -> None:
        state = self._state
        state.note(Kind.CALLED, SOCKET, self._address)
        tasks = [asyncio.create_task(self._read()), asyncio.create_task(self._write())]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                with suppress(OSError):
                    task.result()
            if self._logged_in and not self._ending:
                state.note(Kind.LEFT)
        finally:
            self._unsubscribe()
            for task in tasks:
                task.cancel()

    def send(self, numbers: Iterable[int]) -> None:
        tape, numbers = self._state.tape, list(numbers)
        for start in range(0, len(numbers), _LINES_A_WRITE):
            some = numbers[start : start + _LINES_A_WRITE]
            self._put(b"".join(tape.lines[number] for number in some), some)

    def mute(self) -> None:
        self.muted = True
        self._state.record.events.append(Event(self._wrote_at, Kind.MUTED))

    def hang_up(self, last_bytes: bytes = b"") -> None:
        self._put(last_bytes)
        self._outbox.put_nowait(None)
        self._unsubscribe()

    def _unsubscribe(self) -> None:
        self._ending = True
        if self in self._state.subscribers:
            self._state.subscribers.remove(self)

    def _put(self, data: bytes, numbers: Iterable[int] = ()) -> None:
        if data and not (self.muted or self._ending):
            self._outbox.put_nowait((data, self._state.tape.day, list(numbers)))

    async def _write(self) -> None:
        state = self._state
        while True:
            try:
                async with asyncio.timeout(state.timing.real(HEARTBEAT_SECONDS)):
                    item = await self._outbox.get()
            except TimeoutError:
                if self._logged_in:
                    self._put(encode(Heartbeat(state.tape.time)))
                continue
            if item is None:
                return
            data, day, numbers = item
            self._wrote_at = monotonic()
            self._writer.write(data)
            await self._writer.drain()
            state.sent(day, numbers)
            self._outbox.task_done()

    async def _read(self) -> None:
        lines = LineReader(MAX_REQUEST_LINE_BYTES)
        log_in_by = asyncio.get_running_loop().time() + _LOGIN_SECONDS
        while True:
            try:
                async with asyncio.timeout_at(
                    None if self._logged_in or self._ending else log_in_by
                ):
                    data = await self._reader.read(4096)
            except TimeoutError:
                self._take(None)
                continue
            if not data:
                return
            for line in lines.feed(data):
                if line and not self._ending:
                    self._take(readable_request(line) if isinstance(line, bytes) else None)
                    await self._outbox.join()  # so that unread answers cannot pile up

    def _take(self, request: Request | None) -> None:
        state = self._state
        if not self._logged_in:
            self._log_in(request)
        elif isinstance(request, SnapshotRequest):
            self._snapshot(request)
        else:
            state.mistakes["A request was not of the form 1=S,300=START,301=END."] = None
            self._put(self._error(ErrorKind.INVALID_REQUEST))

    def _log_in(self, request: Request | None) -> None:
        state = self._state
        if state.is_inactive(self._address):
            state.faults.refused_logins = max(0, state.faults.refused_logins - 1)
            state.note(Kind.REFUSED)
            self.hang_up(self._error(ErrorKind.NOT_ACTIVE))
        elif not isinstance(request, LoginRequest):
            state.mistakes["A connection did not begin 1=L,200=USER,201=PASSWORD and CRLF."] = None
            self.hang_up(self._error(ErrorKind.NOT_AUTHENTICATED))
        elif request != self._login:
            state.mistakes["A login had the wrong user or password: use the drill's own."] = None
            self.hang_up(self._error(ErrorKind.AUTHENTICATION_FAILED))
        else:
            self._logged_in = True
            state.logins += 1
            state.subscribers.append(self)
            state.note(Kind.SERVED, SOCKET, self._address)
            self._put(encode(LoginAccepted(state.tape.time)))

    def _snapshot(self, request: SnapshotRequest) -> None:
        tape = self._state.tape
        wanted = range(max(request.start, 1), min(request.end, tape.last_trade) + 1)
        if not (numbers := wanted[: self._state.faults.batch_size]):
            self._put(self._error(ErrorKind.INVALID_SEQUENCE))
            return
        self._put(encode(SnapshotBegin(tape.time)))
        self.send(numbers)
        self._put(encode(SnapshotEnd(tape.time, numbers[-1], numbers[-1] < tape.last_trade)))

    def _error(self, kind: ErrorKind) -> bytes:
        return encode(ErrorMessage(self._state.tape.time, kind))
