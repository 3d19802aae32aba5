"""A gateway under load is killed, stopped or denied its disk, and nothing is lost or doubled."""

import asyncio
from collections import Counter, defaultdict
from contextlib import asynccontextmanager, suppress
from datetime import datetime
from random import Random

import pytest

from feedhandler import Feed, Received, StateChanged, Trade
from gateway.core.reference import Role
from gateway.lab.market import Market
from gateway.lab.reports import Answer, Shown, read_answer
from protocol import decode_feed_line, decode_mt509, mqtt
from tests.support.sites import MONDAY, GatewayProcess, limit_file_size, make_site

pytestmark = pytest.mark.process

PASSWORD = "crash-test"
WINDOW = 150


@asynccontextmanager
async def connection(gateway, port):
    reader, writer = await asyncio.open_connection(
        "127.0.0.1", gateway.ports[port], ssl=gateway.tls
    )
    try:
        yield reader, writer
    finally:
        writer.transport.abort()


async def for_ever(session):
    while True:
        with suppress(OSError):
            await session()
        await asyncio.sleep(0.02)


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.002)


class Dealer:
    """Resends only what was not acknowledged, as a stock client does. So an acknowledgement that
    was not durable shows as a lost trade."""

    def __init__(self, gateway, name, reports):
        self.gateway, self.name = gateway, name
        self.payloads = [report.payload(PASSWORD) for report in reports]
        self.acknowledged = 0
        self.connections = 0
        self.replies = defaultdict(list)  # by the report answered, each once however often it came

    async def session(self):
        async with connection(self.gateway, "queue") as (reader, writer):
            self.connections += 1
            writer.write(mqtt.encode(mqtt.Connect("dealer", True, 0, self.name, PASSWORD.encode())))
            writer.write(mqtt.encode(mqtt.Subscribe(65_535, ((f"rtrs/{self.name}/replies", 1),))))
            packets, sent = mqtt.PacketReader(65_536), self.acknowledged
            while data := await reader.read(65_536):
                output = []
                for packet in packets.feed(data):
                    if isinstance(packet, mqtt.PubAck):
                        self.acknowledged += 1
                        assert packet.packet_id == self.acknowledged
                    elif isinstance(packet, mqtt.Publish):
                        found = read_answer(packet.payload)
                        if found and packet.payload not in self.replies[found[0]]:
                            self.replies[found[0]].append(packet.payload)
                        output.append(mqtt.PubAck(packet.packet_id))
                while sent < min(self.acknowledged + WINDOW, len(self.payloads)):
                    topic = f"rtrs/{self.name}/reports"
                    output.append(mqtt.Publish(topic, self.payloads[sent], 1, sent + 1))
                    sent += 1
                writer.write(b"".join(map(mqtt.encode, output)))


class Load:
    """Dealers, a subscriber that records what it sees live, and the real feed handler."""

    def __init__(self, folder, count, seed, **mix):
        now = datetime.fromisoformat(MONDAY)
        market = Market.invented(seed, now.date(), securities=200, **mix)
        accounts = dict.fromkeys(market.participants, (Role.PARTICIPANT, PASSWORD))
        accounts["vendor"] = (Role.SUBSCRIBER, PASSWORD)
        site = make_site(folder / "site", accounts, [*market.securities, *market.dealers])
        self.gateway = GatewayProcess(site, "feed.connections_per_user=20")
        self.reports = [market.report(now) for _ in range(count)]
        self.reports += market.finish(now)
        self.shown = [report.shown for report in self.reports if report.shown]
        self.dealers = [
            Dealer(self.gateway, name, [one for one in self.reports if one.participant == name])
            for name in market.participants
        ]
        self.seen_live, self.handled, self.irregular = [], [], []

    def acknowledged(self):
        return sum(dealer.acknowledged for dealer in self.dealers)

    def answered(self):
        return sum(len(each) for dealer in self.dealers for each in dealer.replies.values())

    def feed(self):
        return Feed(
            "127.0.0.1",
            self.gateway.ports["feed"],
            user="vendor",
            password=PASSWORD,
            ca=self.gateway.site.ca_file,
            retry_seconds=0.05,
        )

    async def watch(self):
        async with connection(self.gateway, "feed") as (reader, writer):
            writer.write(f"1=L,200=vendor,201={PASSWORD}\r\n".encode())
            while (line := await reader.readline()).endswith(b"\r\n"):
                if line.startswith(b"1=T"):
                    self.seen_live.append(line.rstrip())

    async def handle(self):
        async with self.feed() as feed:
            async for event in feed.events():
                if isinstance(event, Received):
                    self.handled.append(event.line)
                elif not isinstance(event, StateChanged):
                    self.irregular.append(event)

    @asynccontextmanager
    async def running(self):
        """Keep the load on for the block, then let it finish and check everything."""
        count, answers = len(self.reports), sum(len(one.answers) for one in self.reports)
        with self.gateway:
            async with asyncio.TaskGroup() as group:
                sessions = [self.watch, *(dealer.session for dealer in self.dealers)]
                tasks = [
                    group.create_task(one) for one in (self.handle(), *map(for_ever, sessions))
                ]
                yield
                await until(lambda: self.acknowledged() == count)
                await until(lambda: self.answered() >= answers)
                await until(lambda: len(self.handled) >= len(self.shown))
                for task in tasks:
                    task.cancel()
            self.check(await self.whole_day())

    async def whole_day(self):
        """Read the day afresh, to its Close."""
        lines = []
        async with self.feed() as feed:
            async for event in feed.events():
                if isinstance(event, Received):
                    if not isinstance(event.message, Trade):
                        assert event.message.sequence == len(lines) + 1
                        return lines
                    lines.append(event.line)
                    if len(lines) == len(self.shown):
                        await asyncio.to_thread(self.gateway.move_clock, "2026-03-02T21:00:00")
        raise AssertionError("the feed ended without Close")

    def check(self, lines):
        trades = [decode_feed_line(line) for line in lines]
        assert [trade.sequence for trade in trades] == list(range(1, len(self.shown) + 1))
        assert self.handled == lines
        assert self.irregular == []
        assert self.seen_live
        for line in self.seen_live:
            assert lines[decode_feed_line(line).sequence - 1] == line

        # Each report has its answers, however often it came, and its trade's history is the feed's.
        replies = {key: value for one in self.dealers for key, value in one.replies.items()}
        sent, published = defaultdict(list), defaultdict(list)
        numbers = {Shown.of(trade): trade.control_number for trade in trades}
        for report in self.reports:
            answers = [decode_mt509(payload) for payload in replies[report.reference]]
            assert tuple(map(Answer.of, answers)) == report.answers
            if report.shown:  # only a customer trade's reply gives the control number
                sent[answers[0].control_number or numbers[report.shown]].append(report.shown)
        for trade in trades:
            published[trade.control_number].append(Shown.of(trade))
        assert published == sent
        assert not [one for one in self.gateway.events() if "exception" in one]


@pytest.mark.asyncio
async def test_sigkill_under_load_loses_and_changes_nothing(tmp_path):
    load, random = Load(tmp_path, 7_000, seed=1), Random(1)
    async with load.running():
        for _ in range(6):
            target = load.acknowledged() + random.randrange(100, 700)
            await until(lambda target=target: load.acknowledged() >= target)
            await asyncio.sleep(random.uniform(0, 0.03))  # to land anywhere in a batch
            load.gateway.kill()
            assert load.acknowledged() < len(load.reports)
            await asyncio.to_thread(load.gateway.start)


@pytest.mark.asyncio
async def test_sigterm_under_load_acknowledges_and_publishes_all_that_it_took(tmp_path):
    load = Load(tmp_path, 3_000, seed=2, inter_dealer=0)  # so that each report is a line
    async with load.running():
        await until(lambda: load.seen_live and load.acknowledged() > 500)
        assert await asyncio.to_thread(load.gateway.stop) == 0
        await until(lambda: decode_feed_line(load.seen_live[-1]).sequence == load.acknowledged())
        assert load.gateway.events()[-1]["event"] == "stopped"
        await asyncio.to_thread(load.gateway.start)
    assert Counter(event["level"] for event in load.gateway.events())["error"] == 0


@pytest.mark.asyncio
async def test_a_disk_that_takes_no_more_stops_acknowledgements_until_it_does(tmp_path):
    load = Load(tmp_path, 3_000, seed=3)
    async with load.running():
        await until(lambda: load.acknowledged() > 300)
        limit_file_size(load.gateway.process.pid, 500_000)  # the store is larger
        await until(lambda: load.dealers[0].connections > 2)
        stuck_at = load.acknowledged()
        assert await asyncio.to_thread(load.gateway.get, "/readyz") == (
            503,
            "the store cannot be written\n",
        )
        await until(lambda: load.dealers[0].connections > 5)
        assert load.acknowledged() == stuck_at < len(load.reports)
        limit_file_size(load.gateway.process.pid)
        await until(lambda: load.acknowledged() > stuck_at)
        assert (await asyncio.to_thread(load.gateway.get, "/readyz"))[0] == 200
