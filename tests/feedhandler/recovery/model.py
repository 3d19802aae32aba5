"""A data centre with no I/O, and a subscriber wired to it.

Its lines are spelled out here, so that the codec is not checked against itself.
"""

from collections import deque
from datetime import date

from feedhandler.recovery.events import Note, Received, StateChanged, position_after
from feedhandler.recovery.machine import Recovery
from feedhandler.recovery.options import Options
from feedhandler.recovery.requests import GetFile, GetNext, HangUp, ReadFile, Refusal
from protocol.feed import Trade, decode
from protocol.feed.web import Page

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
        self.withheld = set()  # from snapshots
        self.closed = False
        self.today = day  # by the site's own clock
        self.files = {}  # each day's lines, or a status
        self.web_failure = None
        self.interval_seconds = 5
        self.publish(trades)

    def publish(self, count=1, **fields):
        first = len(self.log) + 1
        lines = [trade_line(n, self.day, **fields) for n in range(first, first + count)]
        self.log += lines
        return lines

    def open(self, day):
        self.roll_to(day)
        self.day, self.log, self.clock, self.closed = day, [], "100000", False
        return OPEN

    def roll_to(self, today):
        """Let midnight pass, and publish the replay file."""
        self.today = today
        self.files.setdefault(self.day, [OPEN, *self.log, self.close()])

    def close(self):
        self.clock, self.closed = "210100", True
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

    def page(self, begin, end=None):
        lines = [OPEN, *self.log]
        if self.closed:
            lines.append(f"1=C,2={len(lines)},3=210000".encode())
        records = list(enumerate(lines))[begin : None if end is None else end + 1]
        size = self.batch_size
        return Page(records[:size], len(records) > size, size, self.interval_seconds)

    def file(self, day):
        return 404 if day >= self.today else self.files.get(day, 550)


def history(*days):
    """A site that has run each day with that many trades, and is still on the last."""
    (first, trades), *rest = days
    site = Site(trades, first)
    for day, trades in rest:
        site.open(day)
        site.publish(trades)
    return site


class Subscriber:
    """Runs a `Recovery`, and records what it says. The test moves the socket and the clock."""

    def __init__(self, start="start", *, held=(), waived=(), date_hint=None, **options):
        self.machine = Recovery(
            start,
            Options(**{"web": False} | options),
            held=[decode(line) for line in held],
            date_hint=date_hint,
            **({"waived": waived.__contains__} if waived else {}),
        )
        self.reader = self.machine.reader
        self.now = 0.0
        self.site = None
        self.connected = False
        self.position = None
        self.events = []
        self.notes = []
        self.requests = []
        self.web_requests = []
        self.unanswered = deque()
        self.hang_ups = []

    def connect(self, site, *, answer=True):
        if self.connected:
            self.disconnect()
        self.site, self.connected = site, True
        self.reader.connecting()
        self.reader.connected(self.now)
        self.hear(site.accept(), answer=answer)
        return self

    def fail_to_connect(self, site):
        self.site = site
        self.reader.connecting()
        self.disconnect("refused")
        return self

    def poll(self, site):
        self.site = site
        self.follow_plans()
        return self

    def disconnect(self, detail="cut"):
        self.connected = False
        self.unanswered.clear()
        self.reader.disconnected(detail)
        self.follow_plans()

    def hear(self, *lines, answer=True):
        for line in lines:
            self.take(self.reader.receive(line, self.now))
        self.follow_plans()
        while answer and self.unanswered:
            self.hear(*self.site.snapshot(*self.unanswered.popleft()), answer=False)

    def wait(self, seconds, *, answer=True):
        self.now += seconds
        if self.connected:
            self.take(self.reader.tick(self.now))
        self.hear(answer=answer)

    def take(self, outputs):
        for output in outputs:
            if isinstance(output, HangUp):
                self.hang_ups.append(output)
            else:
                assert not self.unanswered, "two requests are outstanding"
                self.requests.append((output.start, output.end))
                self.unanswered.append((output.start, output.end))

    def follow_plans(self):
        machine = self.machine
        for _ in range(1000):
            plan = self.plan = machine.plan(self.now)
            while machine.events:
                event = machine.events.popleft()
                self.position = position_after(event) or self.position
                (self.notes if isinstance(event, Note) else self.events).append(event)
            if plan.request:
                self.run(plan.request)
            elif plan.rest and self.connected:
                self.disconnect("")
            else:
                return
        raise AssertionError(f"the machine never stops asking for {plan}")

    def run(self, request):
        machine, site = self.machine, self.site
        if isinstance(request, ReadFile):
            machine.file_lines(self.file[:3], self.now)
            del self.file[:3]
            return
        self.web_requests.append(request)
        if isinstance(request, GetNext) and site.web_failure:
            machine.page_refused(site.web_failure, self.now)
        elif isinstance(request, GetNext):
            page = site.page(request.begin, request.end)
            self.take(machine.page_arrived(page, self.now, self.now))
        elif isinstance(file := site.web_failure or site.file(request.day), list):
            self.file = list(file)
            machine.file_arrived(request)
        else:
            refusal = file if isinstance(file, Refusal) else Refusal(file, str(file))
            machine.file_refused(request, refusal, self.now)

    @property
    def files_asked(self):
        return [request.day for request in self.web_requests if isinstance(request, GetFile)]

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
