"""The demo: a throwaway site, dealers on its real queue, and the real client on its real feed."""

import asyncio
import os
import signal
import ssl
import sys
import tempfile
from collections import Counter, defaultdict
from contextlib import AsyncExitStack, suppress
from datetime import datetime, time
from pathlib import Path
from random import Random

import aiomqtt
import attrs
from rich.console import Console

from feedhandler import Feed, Received, State, StateChanged, Trade
from feedhandler.support.tape import TABLE_HEADER, table_row
from gateway.base.clock import Clock
from gateway.base.errors import GatewayError
from gateway.base.instants import wall_time
from gateway.core.reference import Role
from gateway.core.state import Counter as Counted
from gateway.feed.server import FeedServer
from gateway.lab.market import Market
from gateway.lab.reports import Answer, Report, Shown, read_answer
from gateway.lab.sample import Login, add_sample
from gateway.server.modes import Simulation, StandAlone
from gateway.server.service import run_gateway
from gateway.site.folder import Site
from gateway.store.reader import StoreReader
from protocol.business_days import EASTERN, BusinessCalendar

_SEED = 1
_STARTS_AT = time(10, 30)
_REPORTS_A_SECOND = 8
_LINES_WHILE_CUT = 5
_PATIENCE_SECONDS = 20
_PORTAL_ROLES = (
    *(Role.DEALER, Role.PARTICIPANT, Role.BUREAU),
    *(Role.SUBSCRIBER, Role.REGULATOR, Role.OPERATOR),
)
_SETTINGS = ("feed.port=0", "queue.port=0", "web.port=0", "feed.login_interval_seconds=0")


async def run_demo(seconds: float, quiet_seconds: float = 0) -> None:
    """Show the tape for `seconds`, then trade on unseen for the portal's sake, unless interrupted.

    Raise if what arrived is not what was sent.
    """
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    day = BusinessCalendar().on_or_after(datetime.now(EASTERN).date())
    market = Market.invented(_SEED, day)
    with tempfile.TemporaryDirectory(prefix="rtrs-demo-") as folder:
        site = Site.create(Path(folder))
        logins = add_sample(site, market, ["tape", "vendor"])
        settings = site.settings([*_SETTINGS, "site.beta=true"])
        simulation = Simulation(datetime.combine(day, _STARTS_AT))
        async with run_gateway(site, settings, StandAlone(simulation)) as gateway:
            parts = gateway.ports, gateway.clock, gateway.feed, gateway.reader
            demo = _Demo(site, *parts, market, logins, _Screen(stop))
            demo.introduce(seconds + quiet_seconds)
            try:
                with suppress(TimeoutError):  # the check says what is missing
                    await demo.run(seconds, quiet_seconds, stop)
            except aiomqtt.MqttError:
                raise GatewayError(
                    "The demo's dealers lost their queue, as when a participant's password is "
                    "changed: start it again."
                ) from None
    demo.check()


class _Screen(Console):
    def __init__(self, stop: asyncio.Event) -> None:
        super().__init__(highlight=False, markup=False, emoji=False, soft_wrap=True)
        self._stop = stop

    def on_broken_pipe(self) -> None:
        """End as on Ctrl-C. rich's own answer is to exit, from the middle of a task."""
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        self._stop.set()


@attrs.define(slots=False, repr=False)  # it holds passwords
class _Demo:
    _site: Site
    _ports: dict[str, int]
    _clock: Clock
    _feed: FeedServer
    _reader: StoreReader
    _market: Market
    _logins: dict[str, Login]
    _console: Console

    def __attrs_post_init__(self) -> None:
        self._dealers: dict[str, aiomqtt.Client] = {}
        self._sent: list[Report] = []
        self._lines_due = 0
        self._answers: defaultdict[str, tuple[Answer, ...]] = defaultdict(tuple)
        self._trades: list[Trade] = []
        self._live = asyncio.Event()
        self._may_reconnect = asyncio.Event()
        self._last_missed: int | None = None
        self._shows_tape = True
        self._guest_reports = 0  # from the portal, or from the user's own client

    def introduce(self, seconds: float) -> None:
        say, ports = self._console.print, self._ports
        now = self._now()
        beside = Path(sys.executable).with_name("rtrs-feed")
        command = beside if beside.exists() else beside.name
        participant = self._market.participants[0]
        say(f"A throwaway RTRS, with its clock at {now:%H:%M} Eastern on {now:%F}.", style="bold")
        say(f"It runs for {seconds:g} seconds (see --seconds). The bonds and dealers are invented.")
        say("\nAttach your own client from another terminal:")
        say(
            f"  RTRS_PASSWORD={self._logins['vendor'].password} {command} tail --host localhost"
            f" --port {ports['feed']} --user vendor --ca {self._site.ca_file}",
            style="cyan",
        )
        say(
            f"Dealers use MQTT over TLS on port {ports['queue']}: user {participant}, password"
            f" {self._logins[participant].password}, topic rtrs/{participant}/reports.\n"
        )
        self._offer_portal()
        say(TABLE_HEADER, style="bold")

    def _offer_portal(self) -> None:
        say = self._console.print
        say(f"The portal is at https://localhost:{self._ports['web']}/", style="bold cyan")
        say("Your browser will warn of its certificate, which this site made for itself.")
        for role in _PORTAL_ROLES:
            name = next(n for n, one in self._logins.items() if one.role is role and n != "tape")
            say(f"  {role:<13}{name:<11}{self._logins[name].password}")
        say()

    async def run(self, seconds: float, quiet_seconds: float, stop: asyncio.Event) -> None:
        tls = ssl.create_default_context(cafile=self._site.ca_file)
        async with AsyncExitStack() as stack:
            for name in self._market.participants:
                client = aiomqtt.Client(
                    "127.0.0.1",
                    self._ports["queue"],
                    username=name,
                    password=self._logins[name].password,
                    tls_context=tls,
                )
                self._dealers[name] = await stack.enter_async_context(client)
                await client.subscribe(f"rtrs/{name}/replies", qos=1)
            readers = [self._show_tape(), *map(self._collect_replies, self._dealers.values())]
            trading = self._trade(seconds, quiet_seconds, stop)
            tasks = [asyncio.create_task(one) for one in (trading, *readers)]
            ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            for task in ended:
                task.result()

    async def _trade(self, seconds: float, quiet_seconds: float, stop: asyncio.Event) -> None:
        await asyncio.wait_for(self._live.wait(), _PATIENCE_SECONDS)
        await self._trade_for(seconds * 0.4, stop)
        await self._cut_the_tape()
        await self._trade_for(seconds * 0.6, stop)
        if quiet_seconds and not stop.is_set():
            self._shows_tape = False
            self._note(
                f"Trading goes on unseen for {quiet_seconds / 60:g} minutes, or to Ctrl-C.\n"
            )
            self._offer_portal()
            await self._trade_for(quiet_seconds, stop)
        # However short the run, the tape shows a trade between dealers.
        while not any(one.shown and one.shown.trade_type == "D" for one in self._sent):
            await self._send(self._market.report(self._now()))
        for report in self._market.finish(self._now()):
            await self._send(report)
        await self._settle()

    async def _trade_for(self, seconds: float, stop: asyncio.Event) -> None:
        loop, random = asyncio.get_running_loop(), Random(len(self._sent))
        ends_at = loop.time() + seconds
        while loop.time() < ends_at and not stop.is_set():
            await self._send(self._market.report(self._now()))
            await asyncio.sleep(random.expovariate(_REPORTS_A_SECOND))

    def _now(self) -> datetime:
        return wall_time(self._clock.now())

    async def _send(self, report: Report) -> None:
        name = report.participant
        self._sent.append(report)
        self._lines_due += report.shown is not None
        payload = report.payload(self._logins[name].password)
        await self._dealers[name].publish(f"rtrs/{name}/reports", payload, qos=1)

    async def _cut_the_tape(self) -> None:
        await self._settle()
        self._note(f"Cutting the client's connection. It will miss {_LINES_WHILE_CUT} lines.")
        self._feed.disconnect("tape")
        self._last_missed = len(self._trades) + _LINES_WHILE_CUT
        until = self._lines_due + _LINES_WHILE_CUT
        while self._lines_due < until:
            await self._send(self._market.report(self._now()))
        self._may_reconnect.set()

    async def _settle(self) -> None:
        async with asyncio.timeout(_PATIENCE_SECONDS):
            while not await self._is_settled():
                await asyncio.sleep(0.01)

    async def _is_settled(self) -> bool:
        self._guest_reports = await self._reader.counter(Counted.JOURNAL) - len(self._sent)
        if self._guest_reports > 0:  # they may have changed what our own reports come to
            return self._is_answered() and len(self._trades) == self._published()
        owed = sum(len(one.answers) for one in self._sent) - sum(map(len, self._answers.values()))
        return len(self._trades) >= self._lines_due and owed <= 0

    def _is_answered(self) -> bool:
        return all(report.reference in self._answers for report in self._sent)

    def _published(self) -> int:
        return self._feed.log.last_trade_sequence()

    async def _collect_replies(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            if found := read_answer(message.payload):
                reference, answer = found
                self._answers[reference] += (answer,)

    async def _show_tape(self) -> None:
        width = self._console.width if self._console.is_terminal else None
        async with Feed(
            "127.0.0.1",
            self._ports["feed"],
            user="tape",
            password=self._logins["tape"].password,
            ca=self._site.ca_file,
            retry_seconds=0.5,
        ) as feed:
            async for event in feed.events():
                match event:
                    case Received(Trade() as trade):
                        self._trades.append(trade)
                        if self._shows_tape:
                            self._console.print(table_row(trade, width))
                        if len(self._trades) == self._last_missed:
                            self._note("The client has logged in again and filled the gap.")
                    case StateChanged(State.LIVE):
                        self._live.set()
                    case StateChanged(State.DISCONNECTED) if self._live.is_set():
                        await self._may_reconnect.wait()

    def _note(self, text: str) -> None:
        self._console.print(f"-- {text}", style="yellow")

    def check(self) -> None:
        sent, trades, answers = self._sent, self._trades, self._answers
        due = {report.reference: report.answers for report in sent}
        in_order = [trade.sequence for trade in trades] == list(range(1, len(trades) + 1))
        same = Counter(map(Shown.of, trades)) == Counter(one.shown for one in sent if one.shown)
        answered = len(answers.keys() & due)
        counts = f"{len(sent)} reports sent, {answered} answered, {len(trades)} on the tape"
        verdict, as_due = "What was sent equals what was received", answers == due and same
        if self._guest_reports > 0:
            counts += f", with {self._guest_reports} more from you"
            verdict = "All that was published was received"
            as_due = self._is_answered() and len(trades) == self._published()
        if not (sent and as_due and in_order):
            raise GatewayError(f"What was received is not what was sent ({counts}): report a bug.")
        self._console.print(
            f"\nOK: {counts}. {verdict}, once each and in order.",
            style="bold green",
        )
