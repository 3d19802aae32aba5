"""The admin socket: an operator's commands reach a running gateway here.

It is in a folder that only the site's owner can enter, which is all the login that it has. A
message is a length of four bytes and then MessagePack.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path

import msgspec
import structlog

from gateway.base.clock import Clock, RealClock, SimulatedClock
from gateway.base.errors import GatewayError
from gateway.core.inputs import BeginImport, Command, MarkTime, Refused
from gateway.engine.process import SequencerProcess
from gateway.engine.sequencer import InDoubt, NotStored
from gateway.ops.status.report import StatusReport
from gateway.site.settings import Settings

log = structlog.get_logger()

LENGTH_BYTES = 4


class MoveClock(msgspec.Struct, frozen=True, tag=True):
    to: int


class ConfirmClock(msgspec.Struct, frozen=True, tag=True):
    pass


class HandOver(msgspec.Struct, frozen=True, tag=True):
    successor: str | None


class Describe(msgspec.Struct, frozen=True, tag=True):
    pass


class Description(msgspec.Struct, frozen=True):
    """A gateway as it runs, which its settings file cannot tell: `--set` may have changed any."""

    now: int
    speed: float
    settings: Settings
    ports: dict[str, int]
    why_not_ready: str | None
    is_open: bool
    last_sequence: int


class ReadStatus(msgspec.Struct, frozen=True, tag=True):
    pass


class Reload(msgspec.Struct, frozen=True, tag=True):
    pass


class Answer(msgspec.Struct, frozen=True):
    error: str | None
    now: int
    text: str = ""
    description: Description | None = None
    snapshot: StatusReport | None = None  # after ReadStatus and Reload


Request = Command | MoveClock | ConfirmClock | Describe | HandOver | ReadStatus | Reload
_REQUEST: msgspec.msgpack.Decoder[Request] = msgspec.msgpack.Decoder(Request)


def frame(message: Request | Answer) -> bytes:
    data = msgspec.msgpack.encode(message)
    return len(data).to_bytes(LENGTH_BYTES) + data


def explain(error: Exception) -> str:
    if isinstance(error, InDoubt):
        return f"The change may or may not have been made, because {error}: check, and try again."
    return f"Nothing was changed, because {error}." if isinstance(error, NotStored) else str(error)


@dataclass(slots=True)
class AdminServer:
    sequencer: SequencerProcess
    clock: Clock
    hand_over: Callable[[str | None], Awaitable[str]]
    describe: Callable[[], Description]
    read_status: Callable[[], Awaitable[StatusReport]]
    reload: Callable[[], Awaitable[None]]
    _importing: asyncio.Lock = field(default_factory=asyncio.Lock)
    _clients: set[asyncio.StreamWriter] = field(default_factory=set)

    @asynccontextmanager
    async def listening(self, path: str) -> AsyncIterator[None]:
        """A socket that is already there was left by a crash, since we hold the site's lock."""
        socket_file = Path(path)
        socket_file.unlink(missing_ok=True)
        server = await asyncio.start_unix_server(self._serve, path)
        socket_file.chmod(0o600)
        try:
            yield
        finally:
            server.close()
            socket_file.unlink(missing_ok=True)
            for writer in self._clients:
                writer.close()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._clients.add(writer)
        try:
            async with AsyncExitStack() as held:
                while True:
                    length = int.from_bytes(await reader.readexactly(LENGTH_BYTES))
                    request = _REQUEST.decode(await reader.readexactly(length))
                    if writer.is_closing():
                        break
                    if isinstance(request, BeginImport):  # one at a time, until it disconnects
                        await held.enter_async_context(self._importing)
                    error, text, status = None, None, None
                    try:
                        text = await self._carry_out(request)
                        if isinstance(request, ReadStatus | Reload):
                            status = await self.read_status()
                    except (Refused, NotStored, GatewayError) as refusal:
                        error = explain(refusal)
                    if not writer.is_closing():
                        found = self.describe() if isinstance(request, Describe) else None
                        answer = Answer(error, self.clock.now(), text or "", found, status)
                        writer.write(frame(answer))
        except (asyncio.IncompleteReadError, ConnectionError):
            pass
        except msgspec.DecodeError as error:
            log.warning("an admin command cannot be read", error=str(error))
        finally:
            self._clients.discard(writer)
            writer.close()

    async def _carry_out(self, request: Request) -> str | None:
        if isinstance(request, HandOver):
            return await self.hand_over(request.successor)
        if isinstance(request, MoveClock):
            if not isinstance(self.clock, SimulatedClock):
                raise GatewayError("This site runs on the real clock: only `serve --clock` moves.")
            if not self.sequencer.runs_schedule:
                raise GatewayError(
                    "An inactive site plays no days: use the active one, or site.active=true."
                )
            self.clock.move_to(request.to)
            await self.sequencer.execute(MarkTime())
        elif isinstance(request, ConfirmClock):
            if not (isinstance(self.clock, RealClock) and self.clock.held):
                raise GatewayError("The schedule is not held, so there is nothing to confirm.")
            self.clock.confirm()
        elif isinstance(request, Reload):
            await self.reload()
        elif not isinstance(request, Describe | ReadStatus):
            await self.sequencer.execute(request)
        return None
