"""One run of `serve`, from recovery to its end, with both of its processes in this thread.

The sequencer's own loop drives: whenever it waits for its socket, the rest of the world has a turn.
Logins, TLS, the web port and the folder of files are left out.
"""

import asyncio
from collections import deque
from contextlib import ExitStack, closing
from functools import cache
from types import SimpleNamespace

from gateway.base.clock import SimulatedClock
from gateway.base.metrics import Metrics
from gateway.base.site_status import SiteStatus
from gateway.core.state import Counter
from gateway.engine import child, wire
from gateway.engine.process import SequencerProcess
from gateway.engine.sequencer import NotStored, Sequencer
from gateway.feed.log import FeedLog
from gateway.feed.server import FeedServer
from gateway.net.context import PortContext
from gateway.net.listener import PreLoginSlot
from gateway.ops.status.history import History
from gateway.queue.reply_queue import ReplyQueues
from gateway.queue.session import QueueEndpoint
from gateway.server.service import Gateway
from gateway.store import database
from gateway.store.reader import StoreReader

_metrics = cache(Metrics)


class Ended(BaseException):
    """The gateway's processes are gone."""


class Link(asyncio.Transport):
    """A connection to `protocol`. What it writes waits in `unread`."""

    def __init__(self, protocol):
        super().__init__()
        self.protocol, self.unread, self.closed = protocol, bytearray(), False
        self._loop = asyncio.get_running_loop()
        self._unreceived, self._is_reading = b"", True
        protocol.connection_made(self)

    def write(self, data):
        if not self.closed:
            self.unread += data

    def read(self, random):
        return take_some(self.unread, random)

    def send(self, data):
        self._unreceived += data
        self._loop.call_soon(self._deliver)

    def _deliver(self):
        if self._unreceived and self._is_reading and not self.closed:
            data, self._unreceived = self._unreceived, b""
            self.protocol.data_received(data)

    def pause_reading(self):
        self._is_reading = False

    def resume_reading(self):
        self._is_reading = True
        self.send(b"")

    def close(self):
        if not self.closed:
            self.closed = True
            self._loop.call_soon(self.protocol.connection_lost, None)

    abort = close

    def is_closing(self):
        return self.closed

    def set_write_buffer_limits(self, *_):
        """Nothing waits on this side."""


def take_some(buffer, random):
    size = len(buffer) if random.random() < 0.8 else random.randint(0, len(buffer))
    data = bytes(buffer[:size])
    del buffer[:size]
    return data


class _Loop(asyncio.BaseEventLoop):
    """Its time moves only when it is told to, and it does a thread's work itself."""

    def __init__(self):
        super().__init__()
        self.seconds, self.errors = 0.0, []
        self._selector = SimpleNamespace(select=lambda _: [])
        self.set_exception_handler(lambda _, context: self.errors.append(context))

    def time(self):
        return self.seconds

    def _process_events(self, _):
        """There are no sockets."""

    def settle(self):
        self._run_once()
        while self._ready:
            self._run_once()

    def run_in_executor(self, _, function, *arguments):
        async def run():
            return function(*arguments)

        return self.create_task(run())

    async def create_unix_connection(self, make_protocol, sock):
        sock.link = Link(make_protocol())
        return sock.link, sock.link.protocol


class _Logins:
    def __init__(self, accounts):
        self._accounts = accounts

    async def check(self, name, *_, **__):
        return self._accounts[name]

    def is_current(self, _):
        return True


class _Gateway(Gateway):
    """The ports and reply queues, which are told of each batch by the real gateway's code."""

    def __init__(self, settings, now, store, reader, feed_log):
        self.metrics = metrics = _metrics()
        self.site_status, self.history, self.mailer = SiteStatus(), History(), None
        self.files = SimpleNamespace(produced=lambda: None)
        self.clock = clock = SimulatedClock(max(now, store.counter(Counter.TIME)), 0)
        context = PortContext(settings, metrics, _Logins(store.accounts()), self.site_status, clock)
        self.sequencer = SequencerProcess(
            clock, metrics, settings.limits.reports_waiting, self._stored
        )
        reader.commit = self.sequencer.commit
        self.feed = FeedServer(feed_log, context)
        self.reply_queues = ReplyQueues(reader, self.sequencer, metrics, clock)
        self.reply_queues.load(store.queue_depths(), store.oldest_replies())
        self.queue = QueueEndpoint(context, self.sequencer, reader, self.reply_queues)


class Host(child._Parent):
    """To the sequencer's loop, this is its parent."""

    def __init__(self, world):
        self._world, self._random, self._disk = world, world.random, world.disk
        self._messages, self.received = wire.Messages(), deque()
        self._to_parent = bytearray()
        self.loop, self.gateway, self.link = _Loop(), None, None

    def run(self):
        """Return after a clean stop. Raises `Ended`, or the `GatewayError` of a refused start."""
        path, settings = self._world.store_file, self._world.settings
        with ExitStack() as stack:
            asyncio._set_running_loop(self.loop)
            stack.callback(self._close_loop)
            store = stack.enter_context(closing(database.open_store(path)))
            reader = stack.enter_context(closing(StoreReader(path)))
            opening = FeedLog.open(reader, store.day(), store.counter(Counter.FEED_POSITION))
            feed_log = self.loop.create_task(opening)
            self.loop.settle()
            self.gateway = _Gateway(settings, self._world.now, store, reader, feed_log.result())
            if self._random.random() < 0.2:  # `serve` always does, but it is slow
                store.close()
                store = stack.enter_context(closing(database.open_store(path)))
            stack.callback(reader.close)
            self._starting = self.loop.create_task(self._start(path, settings.policy()))
            self.loop.settle()
            self._world.recovered()
            start = self.wait_for(wire.Start)
            self.send(wire.Answer(store.committed))
            child._Loop(self, Sequencer(store, start.policy, self._seconds)).run()
            self._drain()

    async def _start(self, path, policy):
        await self.gateway.sequencer.start(SimpleNamespace(socket=self), path, policy)
        try:
            await self.gateway.sequencer.start_schedule()
        except NotStored:
            self.stop()
        else:
            self.gateway.site_status.activate()

    def stop(self):
        self._stopping = self.loop.create_task(self.gateway.sequencer.stop())

    def _close_loop(self):
        self.loop._scheduled.clear()
        while tasks := asyncio.all_tasks(self.loop):
            for task in tasks:
                task.cancel()
            self.loop.settle()
        asyncio._set_running_loop(None)
        self.loop.close()

    def connect(self, port):
        server = getattr(self.gateway, port)
        return Link(server.connect(PreLoginSlot("127.0.0.1", {}, self.loop.seconds)))

    def _seconds(self):
        self.loop.seconds += self._random.choice((0, 0, 0, 0.001, 0.008))
        return self.loop.seconds

    def send(self, message):
        self._end_if_down()
        self._to_parent += wire.frame(message)

    def receive(self, seconds):
        until = None if seconds is None else self.loop.seconds + seconds
        while True:
            self._end_if_down()
            if seconds != 0 or self._random.random() < 0.5:
                self._turn()
            if data := self.link.read(self._random):
                self.received.extend(self._messages.feed(data))
                return
            if until is not None and self.loop.seconds >= until:
                return

    def _turn(self):
        self.link.send(take_some(self._to_parent, self._random))
        self.loop.settle()
        self._world.turn(self)
        self.loop.seconds += self._random.choice((0.001, 0.01, 0.03, 0.06))
        self.loop.settle()
        self._check()

    def _check(self):
        assert not self.loop.errors, self.loop.errors
        assert not self.link.closed, self.gateway.sequencer._failure
        if self._starting.done():
            self._starting.result()

    def _end_if_down(self):
        if self._disk.down:
            self._drain()
            raise Ended

    def _drain(self):
        """All that the sequencer had sent may have reached the clients."""
        if self._random.random() < 0.8:
            self.link.send(bytes(self._to_parent))
            self.loop.settle()
            self._check()
            self._world.last_turn()
