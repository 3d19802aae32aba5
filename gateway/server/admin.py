"""The admin socket: an operator's commands reach a running gateway here.

It is in a folder that only the site's owner can enter, which is all the login that it has. A
message is a length of four bytes and then MessagePack.
"""

import asyncio
import os
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, suppress

import msgspec
import structlog

from gateway.base.clock import Clock, RealClock, SimulatedClock
from gateway.base.errors import GatewayError
from gateway.core.inputs import BeginImport, Command, MarkTime, Refused
from gateway.engine.sequencer import InDoubt, NotStored
from gateway.engine.thread import SequencerThread
from gateway.ops.status.report import StatusReport
from gateway.site.settings import Settings

log = structlog.get_logger()

LENGTH_BYTES = 4


class MoveClock(msgspec.Struct, frozen=True, tag=True):
    to: int


class ConfirmClock(msgspec.Struct, frozen=True, tag=True):
    pass


class ReadClock(msgspec.Struct, frozen=True, tag=True):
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


Request = Command | MoveClock | ConfirmClock | ReadClock | Describe | HandOver | ReadStatus | Reload
_REQUEST: msgspec.msgpack.Decoder[Request] = msgspec.msgpack.Decoder(Request)


def frame(message: Request | Answer) -> bytes:
    data = msgspec.msgpack.encode(message)
    return len(data).to_bytes(LENGTH_BYTES) + data


def explain(error: Exception) -> str:
    if isinstance(error, InDoubt):
        return f"The change may or may not have been made, because {error}: check, and try again."
    return f"Nothing was changed, because {error}." if isinstance(error, NotStored) else str(error)


class AdminServer:
    def __init__(
        self,
        sequencer: SequencerThread,
        clock: Clock,
        hand_over: Callable[[str | None], Awaitable[str]],
        describe: Callable[[], Description],
        snapshot: Callable[[], Awaitable[StatusReport]],
        reload: Callable[[], Awaitable[None]],
    ) -> None:
        self._snapshot = snapshot
        self._reload = reload
        self._describe = describe
        self._hand_over = hand_over
        self._sequencer = sequencer
        self._clock = clock
        self._importing = asyncio.Lock()
        self._clients: set[asyncio.StreamWriter] = set()

    async def start(self, path: str) -> None:
        self._path = path
        self._remove_socket()  # left by a crash: we hold the site's lock
        self._server = await asyncio.start_unix_server(self._serve, path)
        os.chmod(path, 0o600)  # noqa: PTH101

    def close(self) -> None:
        self._server.close()
        self._remove_socket()
        for writer in self._clients:
            writer.close()

    def _remove_socket(self) -> None:
        with suppress(FileNotFoundError):
            os.unlink(self._path)  # noqa: PTH108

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
                    error, text, snapshot = None, None, None
                    try:
                        text = await self._carry_out(request)
                        if isinstance(request, ReadStatus | Reload):
                            snapshot = await self._snapshot()
                    except (Refused, NotStored, GatewayError) as refusal:
                        error = explain(refusal)
                    if not writer.is_closing():
                        found = self._describe() if isinstance(request, Describe) else None
                        answer = Answer(error, self._clock.now(), text or "", found, snapshot)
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
            return await self._hand_over(request.successor)
        if isinstance(request, MoveClock):
            if not isinstance(self._clock, SimulatedClock):
                raise GatewayError("This site runs on the real clock: only `serve --clock` moves.")
            if not self._sequencer.runs_schedule:
                raise GatewayError(
                    "An inactive site plays no days: use the active one, or site.active=true."
                )
            self._clock.move_to(request.to)
            await self._sequencer.execute(MarkTime())
        elif isinstance(request, ConfirmClock):
            if not (isinstance(self._clock, RealClock) and self._clock.held):
                raise GatewayError("The schedule is not held, so there is nothing to confirm.")
            self._clock.confirm()
        elif isinstance(request, Reload):
            await self._reload()
        elif not isinstance(request, ReadClock | Describe | ReadStatus):
            await self._sequencer.execute(request)
        return None
