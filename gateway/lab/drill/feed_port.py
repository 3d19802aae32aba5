"""One connection to the drill's socket (subscription specification, "Secure Socket Service")."""

import asyncio
from collections.abc import Iterable
from contextlib import suppress
from datetime import date
from time import monotonic

from gateway.lab.drill.fault_state import FaultState
from gateway.lab.drill.record import HEARTBEAT_SECONDS, SOCKET, Event, Kind
from protocol.feed import (
    MAX_REQUEST_LINE_BYTES,
    ErrorKind,
    ErrorMessage,
    FeedError,
    Heartbeat,
    LineReader,
    LineTooLong,
    LoginAccepted,
    LoginRequest,
    Request,
    SnapshotBegin,
    SnapshotEnd,
    SnapshotRequest,
    decode_request,
    encode,
)

_LOGIN_SECONDS = 10
_LINES_A_WRITE = 100


class FeedSession:
    def __init__(
        self,
        stage: FaultState,
        login: LoginRequest,
        address: str,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
    ) -> None:
        self._stage = stage
        self._login = login
        self._address = address
        self._reader = reader
        self._writer = writer
        # Bytes, and the messages that they complete. None hangs up.
        self._outbox: asyncio.Queue[tuple[bytes, date, list[int]] | None] = asyncio.Queue()
        self._wrote_at = monotonic()
        self._logged_in = self._ending = False
        self.muted = False

    async def run(self) -> None:
        stage = self._stage
        stage.note(Kind.CALLED, SOCKET, self._address)
        tasks = [asyncio.create_task(self._read()), asyncio.create_task(self._write())]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                with suppress(OSError):
                    task.result()
            if self._logged_in and not self._ending:
                stage.note(Kind.LEFT)
        finally:
            self._withdraw()
            for task in tasks:
                task.cancel()

    def send(self, numbers: Iterable[int]) -> None:
        tape, numbers = self._stage.tape, list(numbers)
        for start in range(0, len(numbers), _LINES_A_WRITE):
            some = numbers[start : start + _LINES_A_WRITE]
            self._put(b"".join(tape.lines[number] for number in some), some)

    def mute(self) -> None:
        self.muted = True
        self._stage.record.events.append(Event(self._wrote_at, Kind.MUTED))

    def hang_up(self, last_bytes: bytes = b"") -> None:
        self._put(last_bytes)
        self._outbox.put_nowait(None)
        self._withdraw()

    def _withdraw(self) -> None:
        self._ending = True
        if self in self._stage.subscribers:
            self._stage.subscribers.remove(self)

    def _put(self, data: bytes, numbers: Iterable[int] = ()) -> None:
        if data and not (self.muted or self._ending):
            self._outbox.put_nowait((data, self._stage.tape.day, list(numbers)))

    async def _write(self) -> None:
        stage = self._stage
        while True:
            try:
                async with asyncio.timeout(stage.timing.real(HEARTBEAT_SECONDS)):
                    item = await self._outbox.get()
            except TimeoutError:
                if self._logged_in:
                    self._put(encode(Heartbeat(stage.tape.time)))
                continue
            if item is None:
                return
            data, day, numbers = item
            self._wrote_at = monotonic()
            self._writer.write(data)
            await self._writer.drain()
            stage.sent(day, numbers)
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
                    self._take(_request(line))
                    await self._outbox.join()  # so that unread answers cannot pile up

    def _take(self, request: Request | None) -> None:
        stage = self._stage
        if not self._logged_in:
            self._log_in(request)
        elif isinstance(request, SnapshotRequest):
            self._snapshot(request)
        else:
            stage.mistakes["A request was not of the form 1=S,300=START,301=END."] = None
            self._put(self._error(ErrorKind.INVALID_REQUEST))

    def _log_in(self, request: Request | None) -> None:
        stage = self._stage
        if stage.is_inactive(self._address):
            stage.faults.refused_logins = max(0, stage.faults.refused_logins - 1)
            stage.note(Kind.REBUFFED)
            self.hang_up(self._error(ErrorKind.NOT_ACTIVE))
        elif not isinstance(request, LoginRequest):
            stage.mistakes["A connection did not begin 1=L,200=USER,201=PASSWORD and CRLF."] = None
            self.hang_up(self._error(ErrorKind.NOT_AUTHENTICATED))
        elif request != self._login:
            stage.mistakes["A login had the wrong user or password: use the drill's own."] = None
            self.hang_up(self._error(ErrorKind.AUTHENTICATION_FAILED))
        else:
            self._logged_in = True
            stage.logins += 1
            stage.subscribers.append(self)
            stage.note(Kind.SERVED, SOCKET, self._address)
            self._put(encode(LoginAccepted(stage.tape.time)))

    def _snapshot(self, request: SnapshotRequest) -> None:
        tape = self._stage.tape
        wanted = range(max(request.start, 1), min(request.end, tape.last_trade) + 1)
        if not (numbers := wanted[: self._stage.faults.batch_size]):
            self._put(self._error(ErrorKind.INVALID_SEQUENCE))
            return
        self._put(encode(SnapshotBegin(tape.time)))
        self.send(numbers)
        self._put(encode(SnapshotEnd(tape.time, numbers[-1], numbers[-1] < tape.last_trade)))

    def _error(self, kind: ErrorKind) -> bytes:
        return encode(ErrorMessage(self._stage.tape.time, kind))


def _request(line: bytes | LineTooLong) -> Request | None:
    try:
        return None if isinstance(line, LineTooLong) else decode_request(line)
    except FeedError:
        return None
