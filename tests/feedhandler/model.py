"""A data centre with no I/O, and a subscriber wired to it.

Its lines are spelled out here, so that the codec is not checked against itself.
"""

from collections import deque
from datetime import date

from feedhandler.recovery import HangUp, Received, Recovery, StateChanged
from protocol.feed import SnapshotRequest, Trade

FRIDAY, MONDAY, TUESDAY = date(2026, 2, 27), date(2026, 3, 2), date(2026, 3, 3)
OPEN = b"1=O,2=0,3=060000"


def trade_line(sequence, day=MONDAY, *, price="101.250", cusip="93974DUH9"):
    return (
        f"1=T,2={sequence},4={day:%Y%m%d}{sequence:08},5=S,6=I,7={cusip},8=WASHINGTON ST,"
        f"10=5.000,11=20290701,14={day:%Y%m%d},15=093000,17=25000.00,18={price},19=2.385,"
        f"23={day:%Y%m%d},24=093005,25=1.10"
    ).encode()


class Site:
    def __init__(self, trades=0, day=MONDAY):
        self.day = day
        self.log = []
        self.clock = "100000"
        self.batch_size = 500
        self.clamps = True
        self.withheld = set()
        self.publish(trades)

    def publish(self, count=1, **fields):
        first = len(self.log) + 1
        lines = [trade_line(n, self.day, **fields) for n in range(first, first + count)]
        self.log += lines
        return lines

    def open(self, day):
        self.day, self.log, self.clock = day, [], "100000"
        return OPEN

    def close(self):
        self.clock = "210100"
        return f"1=C,2={len(self.log) + 1},3=210000".encode()

    def accept(self):
        return f"1=L,3={self.clock},500=AUTHENTICATION SUCCESSFUL".encode()

    def heartbeat(self):
        return f"1=H,3={self.clock}".encode()

    def snapshot(self, start, end):
        last = len(self.log)
        if start > last or end < start or (end > last and not self.clamps):
            return [f"1=E,3={self.clock},600=INVALID SEQUENCE NUMBER".encode()]
        numbers = [n for n in range(start, min(end, last) + 1) if n not in self.withheld]
        numbers = numbers[: self.batch_size]
        sent = numbers[-1] if numbers else 0
        return [
            f"1=S,3={self.clock},600=BEGIN SNAPSHOT".encode(),
            *(self.log[n - 1] for n in numbers),
            f"1=S,3={self.clock},600=END SNAPSHOT,601={sent},602={int(sent < last)}".encode(),
        ]


class Subscriber:
    """Runs a `Recovery`, and records what it says."""

    def __init__(self, *args, **options):
        self.machine = Recovery(*args, **options)
        self.now = 0.0
        self.site = None
        self.events = []
        self.requests = []
        self.unanswered = deque()
        self.hang_ups = []

    def connect(self, site, *, answer=True):
        if self.site:
            self.disconnect()
        self.site = site
        self.take(self.machine.connecting())
        self.machine.connected(self.now)
        self.hear(site.accept(), answer=answer)
        return self

    def disconnect(self):
        self.site = None
        self.unanswered.clear()
        self.take(self.machine.disconnected("cut"))

    def hear(self, *lines, answer=True):
        for line in lines:
            self.take(self.machine.receive(line, self.now))
        while answer and self.unanswered:
            self.hear(*self.site.snapshot(*self.unanswered.popleft()), answer=False)

    def wait(self, seconds, *, answer=True):
        self.now += seconds
        self.take(self.machine.tick(self.now))
        self.hear(answer=answer)

    def take(self, outputs):
        for output in outputs:
            if isinstance(output, SnapshotRequest):
                assert not self.unanswered, "two requests are outstanding"
                self.requests.append((output.start, output.end))
                self.unanswered.append((output.start, output.end))
            elif isinstance(output, HangUp):
                self.hang_ups.append(output)
            else:
                self.events.append(output)

    @property
    def states(self):
        return [event.state.value for event in self.events if isinstance(event, StateChanged)]

    @property
    def stream(self):
        """Trades as their numbers, "Open" and "Close", and irregularities as themselves."""
        return [brief(event) for event in self.events if not isinstance(event, StateChanged)]


def brief(event):
    if not isinstance(event, Received):
        return event
    message = event.message
    return message.sequence if isinstance(message, Trade) else type(message).__name__
