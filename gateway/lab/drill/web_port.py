"""One connection to the drill's web API. It is on bare h11, so that it can cut an answer."""

import asyncio
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from typing import NamedTuple
from urllib.parse import parse_qsl

import attrs
import h11

from gateway.lab.drill.fault_state import FaultState
from gateway.lab.drill.record import GET_FILE, GET_NEXT, PACE_SECONDS, Kind
from protocol.feed import MAX_SEQUENCE, LoginRequest
from protocol.feed.files import replay_name
from protocol.feed.web import (
    GET_FILE_PATH,
    GET_NEXT_PATHS,
    STATUS_MESSAGES,
    Page,
    encode_failure,
    encode_page,
)

_ROUTES = {path.lower(): GET_NEXT for path in GET_NEXT_PATHS} | {GET_FILE_PATH.lower(): GET_FILE}
_IDLE_SECONDS = 30
_is_sequence = re.compile("[0-9]{1,16}").fullmatch
_is_date = re.compile("[0-9]{4}-[0-9]{2}-[0-9]{2}").fullmatch


class _Answer(NamedTuple):
    status: int
    body: bytes = b""
    day: date = date.min
    numbers: Sequence[int] = ()
    file_name: str = ""
    cut: float = 0  # the share of the body after which we hang up


@attrs.define
class WebSession:
    _state: FaultState
    _login: LoginRequest
    _address: str
    _reader: asyncio.StreamReader
    _writer: asyncio.StreamWriter
    _http: h11.Connection = attrs.Factory(lambda: h11.Connection(h11.SERVER))

    async def run(self) -> None:
        try:
            while request := await self._next_request():
                await self._send(self._answer(request))
                if self._http.our_state is not h11.DONE:
                    return
                self._http.start_next_cycle()
        except h11.ProtocolError:
            self._state.mistakes["The web port got something other than an HTTP GET."] = None

    async def _next_request(self) -> h11.Request | None:
        request = None
        async with asyncio.timeout(_IDLE_SECONDS):
            while True:
                event = self._http.next_event()
                if event is h11.NEED_DATA:
                    self._http.receive_data(await self._reader.read(4096))
                elif isinstance(event, h11.Request):
                    request = event
                elif not isinstance(event, h11.Data):
                    return request

    async def _send(self, answer: _Answer) -> None:
        body = answer.body or encode_failure(answer.status)
        headers = {"Content-Type": "application/json; charset=utf-8", "Cache-Control": "no-cache"}
        if answer.file_name:
            headers["Content-Type"] = "application/octet-stream"
            headers["Content-Disposition"] = f"attachment; filename={answer.file_name}"
        head = h11.Response(
            status_code=answer.status,
            reason=STATUS_MESSAGES[answer.status],
            headers=[*headers.items(), ("Content-Length", str(len(body)))],
        )
        if answer.cut:
            self._writer.write(self._http.send(head) + body[: int(len(body) * answer.cut)])
            return
        self._writer.write(self._http.send(head) + self._http.send(h11.Data(body)))
        self._http.send(h11.EndOfMessage())
        await self._writer.drain()
        self._state.sent(answer.day, answer.numbers)

    def _answer(self, request: h11.Request) -> _Answer:
        state = self._state
        path, _, query_text = request.target.decode("latin-1").partition("?")
        if (route := _ROUTES.get(path.lower().rstrip("/"))) is None:
            state.mistakes[f"A web request was not for {GET_NEXT_PATHS[0]} or GetFile."] = None
            return _Answer(404)
        state.note(Kind.CALLED, route, self._address)
        if state.is_inactive(self._address):
            return self._refuse(430, route) if state.polling and route == GET_NEXT else _Answer(430)
        credentials = dict(request.headers).get(b"credentials", b"").removeprefix(b"credentials=")
        if credentials != f"{self._login.user},{self._login.password}".encode():
            state.mistakes["A web request lacked the header credentials: USER,PASSWORD."] = None
            return _Answer(401)
        query = {key.lower(): value.strip() for key, value in parse_qsl(query_text)}
        answer = self._get_next(query) if route == GET_NEXT else self._get_file(query)
        if answer.status == 400:
            state.mistakes[f"A request to {route} had missing or wrong parameters."] = None
        return answer

    def _refuse(self, status: int, route: str) -> _Answer:
        self._state.note(Kind.FAULT)
        self._state.note(Kind.REFUSED, route)
        return _Answer(status)

    def _get_next(self, query: dict[str, str]) -> _Answer:
        state, faults, tape = self._state, self._state.faults, self._state.tape
        begin, end = query.get("beginsequence", ""), query.get("endsequence", str(MAX_SEQUENCE))
        if not (_is_sequence(begin) and _is_sequence(end)) or int(end) < int(begin):
            return _Answer(400)
        if faults.page_statuses:
            return self._refuse(faults.page_statuses.pop(0), GET_NEXT)
        wanted = range(len(tape.lines))[int(begin) : int(end) + 1]
        numbers = list(wanted[: faults.batch_size])
        has_new_trades = any((tape.day, number) in state.owed for number in numbers)
        cut = 0.0
        if has_new_trades and faults.page_omits and numbers[-1] >= faults.page_omits.stop:
            numbers = [number for number in numbers if number not in faults.page_omits]
            faults.page_omits = range(0)
            state.note(Kind.FAULT)
        elif has_new_trades and faults.page_rewinds:
            numbers[:0] = range(max(1, numbers[0] - faults.page_rewinds), numbers[0])
            faults.page_rewinds = 0
            state.note(Kind.FAULT)
        elif has_new_trades and faults.page_cut:
            cut, faults.page_cut = faults.page_cut, 0
            self._refuse(200, GET_NEXT)
        state.polls += 1
        state.note(Kind.SERVED, GET_NEXT, self._address)
        page = Page(
            records=[(number, tape.lines[number].rstrip()) for number in numbers],
            more=len(wanted) > faults.batch_size,
            max_batch_size=faults.batch_size,
            interval_seconds=state.timing.real(PACE_SECONDS),
        )
        return _Answer(200, encode_page(page), tape.day, numbers, cut=cut)

    def _get_file(self, query: dict[str, str]) -> _Answer:
        tape, faults, day = self._state.tape, self._state.faults, None
        with suppress(ValueError):
            day = date.fromisoformat(query["dt"]) if _is_date(query.get("dt", "")) else None
        if day is None or "filetype" not in query:
            return _Answer(400)
        if query["filetype"].lower() != "rtrsreplay" or day >= tape.day:
            return _Answer(404)
        if day == faults.late_file:
            faults.late_file = None
            return self._refuse(550, GET_FILE)
        if (lines := tape.past.get(day)) is None:
            # Nothing is kept from before the drill, and a client must not wait for it.
            return _Answer(402 if day < min(tape.past, default=tape.day) else 550)
        return _Answer(200, b"".join(lines), day, range(len(lines)), replay_name(day))
