"""One process's subscribers: prompt and slow ones on the socket, and pollers of the web API."""

import asyncio
from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from typing import cast

from feedhandler.support.errors import restated
from feedhandler.transport.connection import endpoint
from feedhandler.transport.connection_settings import ConnectionSettings
from feedhandler.transport.web_client import WebClient, WebError
from gateway.base.errors import GatewayError
from gateway.lab.load.links import CONNECT_SECONDS, connect, context_for
from gateway.lab.load.messages import End, Go, SubscriberConfig, SubscriberSpec, WorkerStats
from gateway.lab.load.plan import TICKS_A_SECOND, Plan, ReadMode, ticks
from gateway.lab.load.stream import DAY, Stream, Tape
from protocol import feed
from protocol.business_days import CLOSE_TIME, OPEN_TIME
from protocol.feed import ErrorKind

SLOW_LINES_A_SECOND = 100
SLOW_MOST_BEHIND = 20_000  # lines; then it keeps that distance, so that the tape stays bounded
_SLOW_RECEIVE_BYTES = 16 * 1024  # or the kernel would hide its slowness from the server
_LOGINS_AT_A_TIME = 8

_CURES = {
    ErrorKind.AUTHENTICATION_FAILED: "give --user and the password of a subscriber that it knows",
    ErrorKind.NOT_ACTIVE: "name the active site",
    ErrorKind.FREQUENCY_VIOLATION: (
        "one account is too few for so many connections or such quick logins, so use fewer "
        "--subscribers or a longer --retry-seconds, raise the server's feed.connections_per_user "
        "and lower its feed.login_interval_seconds, or let --site create accounts"
    ),
}


class _FeedConnection(asyncio.Protocol):
    transport: asyncio.Transport

    def __init__(self, stream: Stream, tape: Tape) -> None:
        self.stream = stream
        self.login: asyncio.Future[feed.ServerMessage | None] = asyncio.Future()
        self.connected = False
        self.probing = False
        self.heard_at = ticks()
        self.may_read: float | None = None  # lines, for a slow subscriber
        self._tape = tape

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self.heard_at = now = ticks()
        for message in self.stream.take(data, now):
            self._on_message(message)
        if self.may_read is not None:
            self.may_read -= data.count(b"\n")
            if self.may_read <= 0:
                self.transport.pause_reading()

    def _on_message(self, message: feed.ServerMessage) -> None:
        if not self.login.done():
            if isinstance(message, feed.LoginAccepted | feed.ErrorMessage):
                self.connected = isinstance(message, feed.LoginAccepted)
                self.login.set_result(message)
        elif self.probing and isinstance(message, feed.SnapshotEnd | feed.ErrorMessage):
            self.probing = False
        elif isinstance(message, feed.ErrorMessage):
            self.give_up(f"was told {message.text!r}")

    def connection_lost(self, exc: Exception | None) -> None:
        if not self.login.done():
            self.login.set_result(None)
        elif self.stream.day_is_closed:
            self.connected = False
        else:
            self.give_up("was disconnected")

    def give_up(self, why: str) -> None:
        if self.connected:
            self.connected = self.probing = False
            last = self.stream.next
            after = "" if last is None else f" after line {(last - 1) % DAY}"
            self._tape.stats.faults.add("disconnected", f"{self.stream.spec} {why}{after}")
            self.transport.abort()


class Subscribers:
    lag_name = "subscriber_lag"

    def __init__(self, config: SubscriberConfig) -> None:
        self._config = config
        self._tape = Tape(config.synthetic and Plan.synthetic_feed(*config.synthetic))
        self._sockets: list[_FeedConnection] = []
        self._pollers: dict[Stream, WebClient] = {}
        self._polling: dict[Stream, asyncio.Task[None]] = {}
        self._start = self._paced_at = 0
        self._stopped = False
        self._stopped_at = 0
        self._polled_to_the_end = False

    async def prepare(self) -> None:
        config = self._config
        logins = asyncio.Semaphore(1 if config.login_gap_seconds else _LOGINS_AT_A_TIME)

        async def join(spec: SubscriberSpec) -> None:
            async with logins:
                if spec.read_mode is ReadMode.POLLING:
                    await self._try_web(spec)
                    return
                if self._sockets:
                    await asyncio.sleep(config.login_gap_seconds)
                await self._log_in(spec)

        async with asyncio.TaskGroup() as tasks:
            for spec in config.specs:
                tasks.create_task(join(spec))

    async def _log_in(self, spec: SubscriberSpec) -> None:
        config, link = self._config, _FeedConnection(Stream(spec, self._tape), self._tape)
        slow = spec.read_mode is ReadMode.SLOW
        await connect(link, config.feed, "feed", receive_bytes=_SLOW_RECEIVE_BYTES * slow)
        if not link.transport.is_closing():
            link.transport.write(feed.encode(feed.LoginRequest(spec.user, config.password)))
        await asyncio.wait([link.login], timeout=CONNECT_SECONDS)
        answer = link.login.result() if link.login.done() else None
        where = f"The feed at {endpoint(config.feed.host, config.feed.port)}"
        if isinstance(answer, feed.ErrorMessage):
            cure = _CURES.get(answer.kind, "see the server's log")
            raise GatewayError(f"{where} answered {spec} with {answer.text!r}: {cure}.")
        if not isinstance(answer, feed.LoginAccepted):
            raise GatewayError(f"{where} did not answer a login: check that --port is the feed's.")
        if config.foreign and _is_closed_at(answer.timestamp):
            raise GatewayError(
                f"{where} is closed, since its time is {answer.timestamp:%H:%M}: run from "
                f"{OPEN_TIME:%H:%M} to {CLOSE_TIME:%H:%M} Eastern on a business day."
            )
        self._sockets.append(link)

    async def _try_web(self, spec: SubscriberSpec) -> None:
        config = self._config

        async def resolved(host: str, port: int) -> Sequence[str]:
            return config.web.addresses

        web = config.web
        settings = ConnectionSettings(
            host=web.host,
            port=web.port,
            web_host=web.host,
            file_host=web.host,
            web_port=web.port,
            user=spec.user,
            password=config.password,
            resolver=resolved,
            pace_seconds=config.pace_seconds,
            silence_seconds=config.silence_seconds,
        )
        client = WebClient(settings, context_for(web.ca, web.certificate, web.key))
        with restated(GatewayError, WebError):
            await client.get_next(0, 0)
        self._pollers[Stream(spec, self._tape)] = client

    def _streams(self) -> list[Stream]:
        return [*(link.stream for link in self._sockets), *self._pollers]

    def go(self, go: Go) -> None:
        self._start = self._paced_at = go.start
        if go.first_sequence is not None:
            for stream in self._streams():
                stream.owe_from(go.first_sequence)
        for link in self._sockets:
            link.may_read = 1 if link.stream.spec.read_mode is ReadMode.SLOW else None
        for index, stream in enumerate(self._pollers):
            delay = self._config.poll_seconds * index / len(self._pollers)
            self._polling[stream] = asyncio.create_task(self._poll(stream, delay))

    async def _poll(self, stream: Stream, delay: float) -> None:
        await asyncio.sleep(delay)
        # On a foreign feed, only the socket can tell where "now" is.
        while stream.waits_for is None and self._sockets and self._tape.newest is None:
            await asyncio.sleep(0.05)
        if stream.waits_for is None:
            stream.owe_from(self._tape.newest or 0)
        while not stream.day_is_closed:
            try:
                page = await self._pollers[stream].get_next((stream.waits_for or 0) % DAY)
            except WebError as error:
                self._tape.stats.faults.add("disconnected", f"{stream.spec} gave up: {error}")
                return
            stream.take(b"".join(line + b"\r\n" for _, line in page.records), ticks())
            if not page.more:
                self._polled_to_the_end = self._stopped
                await asyncio.sleep(0.05 if self._stopped else self._config.poll_seconds)
        self._tape.stats.counts["closed_pollers"] += 1

    def stop(self) -> None:
        if self._stopped:
            return
        self._stopped, self._stopped_at = True, ticks()
        live = [link for link in self._sockets if link.connected]
        for link in live:
            if link.may_read is not None:
                link.may_read = None
                link.transport.resume_reading()
        # No later line shows up a lost tail, so ask once whether the next one exists.
        for link in live[:1] if self._config.foreign else []:
            if link.stream.next is not None and not link.stream.day_is_closed:
                link.probing, sequence = True, link.stream.next % DAY
                link.transport.write(feed.encode(feed.SnapshotRequest(sequence, sequence)))

    def _pace_and_watch(self, now: int) -> None:
        earned = SLOW_LINES_A_SECOND * max(now - self._paced_at, 0) / TICKS_A_SECOND
        self._paced_at = now
        silence = self._config.silence_seconds
        for link in self._sockets:
            if link.connected and link.may_read is not None:
                behind = (self._tape.newest or 0) - (link.stream.waits_for or 0)
                earned_now = min(link.may_read + earned, SLOW_LINES_A_SECOND)
                link.may_read = max(earned_now, behind - SLOW_MOST_BEHIND)
                if link.may_read > 0:
                    link.transport.resume_reading()
            elif now - link.heard_at > silence * TICKS_A_SECOND:
                link.give_up(f"heard nothing for {silence:g} seconds")

    def _live_streams(self) -> list[Stream]:
        live = [link.stream for link in self._sockets if link.connected]
        return live + [stream for stream, task in self._polling.items() if not task.done()]

    def stats(self) -> WorkerStats:
        self._pace_and_watch(ticks())
        tape = self._tape
        live = self._live_streams()
        if self._config.foreign and tape.newest and tape.newest_at > self._start + TICKS_A_SECOND:
            for stream in live:  # one that has had nothing, though it has listened for a second
                if stream.waits_for is None:
                    stream.owe_from(tape.newest)
        waits = [position for stream in live if (position := stream.waits_for) is not None]
        stats, tape.stats = tape.stats, WorkerStats()
        stats.lowest_awaited = min(waits, default=None)
        if len(waits) == len(live):
            tape.forget_before(stats.lowest_awaited or 0)
        known = [tape.newest, *(link.stream.snapshot_reached for link in self._sockets[:1])]
        stats.newest = max((position for position in known if position is not None), default=None)
        stats.listening = len(live)
        stats.settled = self._stopped and not self._is_asking_for_the_end()
        return stats

    def _is_asking_for_the_end(self) -> bool:
        """On a foreign feed, only an answer tells a quiet end from a stalled one."""
        if self._sockets or not self._config.foreign:
            return any(link.probing for link in self._sockets)
        return not (self._polled_to_the_end or all(task.done() for task in self._polling.values()))

    def end(self, end: End) -> None:
        faults = self._tape.stats.faults
        for stream, task in self._polling.items():
            if task.done() and (error := task.exception()):
                faults.add("disconnected", f"{stream.spec} gave up: {error!r}")
        if end.judge and self._is_asking_for_the_end():
            waited = (ticks() - self._stopped_at) / TICKS_A_SECOND
            said = f"the feed did not say in {waited:.0f} s where it ends"
            faults.add("unchecked", f"{said}: it has stalled, or needs longer --drain-seconds")
        for stream in self._streams():
            # A poller is asked for one day only.
            done = stream in self._pollers and stream.day_is_closed
            stream.finish(end.last_position if end.judge and not done else None)


def _is_closed_at(moment: time) -> bool:
    """A run may begin a few minutes early, to see the Open."""
    soon = (datetime.combine(date.min, moment) + timedelta(minutes=10)).time()
    return moment > CLOSE_TIME or soon < OPEN_TIME
