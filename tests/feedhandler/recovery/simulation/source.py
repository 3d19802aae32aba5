"""A source on trio's clock: the socket and the web API of whichever data centre is active."""

import random
from collections import Counter
from datetime import date, timedelta

import trio

from feedhandler.transport.connection_settings import ConnectionSettings
from feedhandler.transport.web_client import WebUnavailable
from feedhandler.transport.web_errors import refusal
from protocol.business_days import BusinessCalendar
from protocol.feed.web import Page
from tests.feedhandler.recovery.model import OPEN, Site, trade_line

FIRST_DAY = date(2026, 2, 12)  # a Thursday, before a weekend and Washington's Birthday
HOLIDAY = date(2026, 2, 16)
PACE_SECONDS = 5


def message_line(sequence, day, chance, version=0):
    """A message about one of a few trades, so that later days modify and cancel earlier ones."""
    line = trade_line(sequence, day, price=f"{100 + version}.{chance.randrange(1000):03}")
    line = line.replace(f"4={day:%Y%m%d}{sequence:08}".encode(), b"4=%016d" % chance.randrange(25))
    return line.replace(b"6=I", b"6=" + chance.choice([b"I", b"M", b"M", b"R", b"C"]))


class Socket:
    """Stands in for a `Connection`."""

    def __init__(self, source, address):
        self.source, self.address = source, address
        self.lines = []
        self.arrived = trio.Event()
        self.logged_in = self.cut = self.swallows = False

    def push(self, *lines):
        if not self.swallows:
            self.lines += lines
            self.arrived.set()

    def break_off(self):
        del self.lines[self.source.chance.randint(0, len(self.lines)) :]
        self.cut = True
        self.arrived.set()

    async def receive(self):
        await trio.lowlevel.checkpoint()
        while not self.lines:
            if self.cut:
                raise ConnectionResetError("cut")
            self.arrived = trio.Event()
            await self.arrived.wait()
        count = self.source.chance.choice([1, 3, 1000])
        lines, self.lines = self.lines[:count], self.lines[count:]
        return lines

    async def send(self, data):
        source = self.source
        if self.cut:
            return
        if data.startswith(b"1=L"):
            source.logins.append(trio.current_time())
            self.logged_in = source.active
            self.push(source.site.accept() if source.active else b"1=X,500=DATA CENTER NOT ACTIVE")
            return
        start, end = (int(field[4:]) for field in data.split(b",")[1:])
        self.push(*source.site.snapshot(start, end))
        if source.stormy and source.chance.random() < 0.05:
            source.faults["cut snapshot"] += 1
            self.break_off()

    async def abort(self):
        self.cut = True

    close = abort


class Web:
    """Stands in for a `WebClient`, with its pace."""

    def __init__(self, source):
        self.source = source
        self.next_page_at = self.next_file_at = 0.0

    async def get_next(self, begin, end=None):
        await trio.sleep_until(self.next_page_at)
        self.next_page_at = trio.current_time() + PACE_SECONDS
        self.fail_at_times()
        batch = self.source.site.page(begin, end)
        return Page(batch.records, batch.more, self.source.site.batch_size, PACE_SECONDS)

    async def download(self, kind, day, sink, progress=None):
        source = self.source
        await trio.sleep_until(self.next_file_at)
        self.next_file_at = trio.current_time() + PACE_SECONDS
        self.fail_at_times()
        file = source.site.file(day)
        if isinstance(file, int) or day in source.late_files:
            raise refusal(550 if day in source.late_files else file, "source", "vendor", str(day))
        if source.stormy and day not in source.spoiled and source.chance.random() < 0.2:
            source.faults["spoiled file"] += 1
            source.spoiled.add(day)
            hole = source.chance.randrange(len(file))
            file = file[:hole] + source.chance.choice([[], file[hole + 1 :]]) if hole else file
        data = b"".join(line + b"\r\n" for line in file)
        sink.write(data[: len(data) // 2])
        self.fail_at_times()
        sink.write(data[len(data) // 2 :])
        if progress:
            progress(len(data), len(data))

    def fail_at_times(self):
        source = self.source
        if not source.active:
            raise refusal(430, "source", "vendor", "it")
        if source.stormy and source.chance.random() < 0.1:
            source.faults["web failure"] += 1
            status = source.chance.choice([None, 429, 500])
            raise refusal(status, "source", "vendor", "it") if status else WebUnavailable("cut")

    async def aclose(self):
        pass


class Source:
    """`log` is each day's true lines. The active site may lag it, and a failover may rewrite it."""

    def __init__(self, seed):
        self.chance = random.Random(seed)
        self.site = Site(0, FIRST_DAY)
        self.log = {}
        self.socket = None
        self.active = self.listening = self.stormy = True
        self.late_files, self.spoiled = set(), set()
        self.logins = []
        self.faults = Counter()

    def settings(self):
        names = dict.fromkeys(["host", "web_host", "file_host"], "source.test")
        login = {"user": "vendor", "password": "secret"}
        return ConnectionSettings(**names, **login, port=1, web_port=1, resolver=self.resolve)

    async def resolve(self, host, port):
        return ["first", "second"]

    async def dial(self, target, context, limit_seconds):
        await trio.lowlevel.checkpoint()
        if not self.listening:
            raise ConnectionRefusedError("shut")
        self.socket = Socket(self, target.address)
        return self.socket

    async def run(self, calendar_days):
        """Play the days, and leave the last one closed."""
        opens_on_the_holiday = self.chance.random() < 0.3
        for day in (FIRST_DAY + timedelta(days) for days in range(calendar_days)):
            if day > FIRST_DAY:
                await self.night(day)
            if BusinessCalendar().is_business_day(day) or (day == HOLIDAY and opens_on_the_holiday):
                await self.business_day(day)
        self.stormy = False
        self.late_files.clear()

    async def idle(self, seconds):
        for _ in range(seconds // 60):
            await trio.sleep(60)
            self.broadcast(self.site.heartbeat())

    async def night(self, today):
        if self.chance.random() < 0.5:
            self.listening = False
            self.cut()
        await self.idle(60)
        self.late_files.clear()
        just_ended = self.site.day == self.site.today != HOLIDAY
        if just_ended and self.chance.random() < 0.3:
            self.late_files.add(self.site.day)
        self.site.roll_to(today)
        await self.idle(60)
        self.listening = True

    async def business_day(self, day):
        chance, site = self.chance, self.site
        self.log[day] = []
        self.broadcast(site.open(day) if day > FIRST_DAY else OPEN)
        faults = [self.drop, self.overlap, self.damage, self.cut, self.swallow, self.rebatch]
        faults += [self.fail_over, self.diverge, self.go_inactive, self.late_files.clear]
        for _ in range(0 if chance.random() < 0.1 else chance.randint(1, 14)):
            await trio.sleep(chance.choice([0, 0, 1, 10, 40]))
            self.active = True
            if chance.random() < 0.4:
                fault = chance.choice(faults)
                self.faults[fault.__name__] += 1
                fault()
            self.broadcast(self.publish())
        self.active = True
        while len(site.log) < len(self.log[day]):
            self.broadcast(self.publish())
        await trio.sleep(chance.choice([0, 1, 40]))
        close = site.close()
        if chance.random() < 0.8:
            self.broadcast(close)

    def broadcast(self, *lines):
        if self.socket and self.socket.logged_in and not self.socket.cut:
            self.socket.push(*lines)

    def publish(self):
        site = self.site
        log = self.log[site.day]
        if len(site.log) == len(log):
            log.append(message_line(len(log) + 1, site.day, self.chance))
        site.log.append(log[len(site.log)])
        return site.log[-1]

    def drop(self):
        for _ in range(self.chance.randint(1, 8)):
            self.publish()

    def overlap(self):
        self.broadcast(*self.site.log[-self.chance.randint(1, 5) :])

    def damage(self):
        self.broadcast(self.publish()[: self.chance.randint(1, 90)])

    def cut(self):
        if self.socket:
            self.socket.break_off()

    def swallow(self):
        if self.socket:
            self.socket.swallows = True

    def rebatch(self):
        self.site.batch_size = self.chance.choice([2, 3, 10, 500])
        self.site.clamps = self.chance.random() < 0.7

    def go_inactive(self):
        self.active = False
        self.cut()

    def fail_over(self):
        del self.site.log[self.chance.randint(0, len(self.site.log)) :]
        self.cut()

    def diverge(self):
        self.fail_over()
        day, log = self.site.day, self.log[self.site.day]
        for index in range(self.chance.randint(0, len(self.site.log)), len(log)):
            log[index] = message_line(index + 1, day, self.chance, self.faults["diverge"])
        self.site.log = log[: len(self.site.log)]

    def stream(self):
        """Every line that a subscriber from the first day should be given."""
        return [
            line
            for log in self.log.values()
            for line in (OPEN, *log, b"1=C,2=%d,3=210000" % (len(log) + 1))
        ]
