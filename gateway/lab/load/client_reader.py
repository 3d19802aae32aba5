"""The process that starts the user's client, and reads its standard output."""

import asyncio
import fcntl
import os
import socket
from contextlib import suppress
from dataclasses import dataclass, field

from gateway.base.errors import GatewayError
from gateway.lab.client_process import Client
from gateway.lab.load.client_output import CLIENT, ClientOutput
from gateway.lab.load.messages import End, Go, SubscriberConfig, WorkerStats
from gateway.lab.load.plan import TICKS_A_SECOND, ReadMode, ticks
from gateway.lab.load.stream import Stream
from gateway.lab.load.subscribers import Subscribers
from gateway.lab.name_server import NameServer
from gateway.server.admin import ReadStatus
from gateway.server.commands import statuses_after
from gateway.site.folder import Site

_PIPE_BYTES = 2**20  # so that a pause of ours seldom blocks the client
_LOGIN_CHECK_SECONDS = 0.1
_TTL_SECONDS = 60
# What the client is told where the server sets no limit of its own.
_LEAST_RETRY_SECONDS, _LEAST_PACE_SECONDS = 1, 0.1
_STILL_WRITING = TICKS_A_SECOND
PLACEHOLDERS = (
    *("host", "nameserver", "address", "port", "web_port", "user", "ca"),
    *("retry_seconds", "silence_seconds", "pace_seconds"),
)


@dataclass(frozen=True, slots=True, kw_only=True)
class ClientConfig:
    command: str = field(repr=False)
    wait_seconds: float
    user: str
    source: SubscriberConfig  # where it connects
    server: Site | None  # the site or relay that serves it, if that can be asked who is logged in
    retry_seconds: float
    delay_seconds: float = 0  # for those who share its account to log in first
    reference: SubscriberConfig  # a subscriber of the site, unless the lines are known beforehand
    times_the_site: bool  # whether the reference's latency is wanted


class ClientReader(Subscribers):
    def __init__(self, config: ClientConfig) -> None:
        super().__init__(config.reference)
        self._client_config = config
        self._output = ClientOutput(self._tape)
        self._wrote_at = 0
        self._has_exited = False

    async def prepare(self) -> None:
        config, loop = self._client_config, asyncio.get_running_loop()
        await super().prepare()
        await asyncio.sleep(config.delay_seconds)
        self._pipe, theirs = os.pipe()
        os.set_blocking(self._pipe, False)
        with suppress(AttributeError, OSError):
            fcntl.fcntl(self._pipe, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
        self._client = Client(config.command, await self._details(), theirs)
        self._client.start()
        loop.add_reader(self._pipe, self._read)
        if not await self._await_login():
            self._tape.stats.counts["client_unseen"] += 1

    async def _details(self) -> dict[str, str]:
        config, source = self._client_config, self._client_config.source
        feed, address = source.feed, source.feed.addresses[0]
        transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(
            lambda: NameServer(feed.host, _TTL_SECONDS, lambda: address),
            ("127.0.0.1", 0),
            family=socket.AF_INET,
        )
        return {
            "host": feed.host,
            "nameserver": f"127.0.0.1:{transport.get_extra_info('sockname')[1]}",
            "address": address,
            "port": str(feed.port),
            "web_port": str(source.web.port),
            "user": config.user,
            "password": source.password,
            "ca": str(feed.ca.absolute()) if feed.ca else "",
            "retry_seconds": f"{max(config.retry_seconds, _LEAST_RETRY_SECONDS):g}",
            "silence_seconds": f"{source.silence_seconds:g}",
            "pace_seconds": f"{max(source.pace_seconds, _LEAST_PACE_SECONDS):g}",
        }

    async def _await_login(self) -> bool:
        """A poller never logs in, so a client that is not seen to is still given its chance."""
        give_up_at = ticks() + self._client_config.wait_seconds * TICKS_A_SECOND
        while not await asyncio.to_thread(self._is_logged_in):
            if (status := self._client.status) is not None:
                self._client.stop()
                raise GatewayError(
                    f"The client {_ending(status)} before it logged in: check --client."
                )
            if ticks() > give_up_at:
                return False
            await asyncio.sleep(_LOGIN_CHECK_SECONDS)
        return True

    def _is_logged_in(self) -> bool:
        config = self._client_config
        statuses = statuses_after(config.server, ReadStatus()) if config.server else ()
        return any(one.user == config.user for status in statuses for one in status.subscribers)

    def _read(self) -> None:
        with suppress(BlockingIOError):
            if data := os.read(self._pipe, _PIPE_BYTES):
                self._wrote_at = ticks()
                self._output.take(data, self._wrote_at)
            else:
                asyncio.get_running_loop().remove_reader(self._pipe)

    def go(self, go: Go) -> None:
        assert go.site_time and go.first_sequence
        super().go(go)
        self._output.owe_from(go.site_time.date(), go.first_sequence)

    def _live_streams(self) -> list[Stream]:
        return super()._live_streams() + [self._output.stream] * (not self._has_exited)

    def stats(self) -> WorkerStats:
        self._note_exit()
        self._output.check(ticks())
        stats = super().stats()
        references = stats.arrivals.pop(ReadMode.PROMPT, None)
        if references and self._client_config.times_the_site:
            stats.arrivals[ReadMode.SITE] = references
        stats.ends_the_run = self._has_exited
        return stats

    def _note_exit(self) -> None:
        if not self._has_exited and (status := self._client.status) is not None:
            self._has_exited = True
            self._read()
            after = max(ticks() - self._start, 0) / TICKS_A_SECOND
            said = f"{CLIENT} {_ending(status)}, {after:.1f} s into the run"
            self._tape.stats.faults.add("client exited", said)

    def end(self, end: End) -> None:
        self._note_exit()
        self._read()
        asyncio.get_running_loop().remove_reader(self._pipe)
        super().end(end)
        last = end.last_position if end.judge else None
        self._output.finish(ticks(), last)
        if last and (self._output.stream.waits_for or 0) <= last and not self._has_exited:
            is_writing = ticks() - self._wrote_at < _STILL_WRITING
            self._tape.stats.counts["client_behind" if is_writing else "client_silent"] += 1
        self._client.stop()


def _ending(status: int) -> str:
    return f"exited with status {status}" if status >= 0 else f"was killed by signal {-status}"
