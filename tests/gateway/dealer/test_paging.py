"""The all-day exchange against the real core, through seeded kills and cuts, with no sockets.

RTRS_PAGING_SEEDS=N runs more seeds.
"""

import os
from collections import Counter, deque
from contextlib import closing

from gateway.dealer import paging
from gateway.dealer.admission import admit
from gateway.dealer.forwarded import take_message
from gateway.dealer.trace.site_clock import SiteClock
from tests.gateway.dealer.samples import AT
from tests.gateway.dealer.simulation import Municipal, Simulation, random_rows

SEEDS = int(os.environ.get("RTRS_PAGING_SEEDS", "40"))


class AllDay(Simulation):
    """What has left is on the wire, then in a queue, then decided. A fall loses only the wire."""

    def __init__(self, seed, folder):
        super().__init__(seed, folder)
        self.to_nscc = seed % 4 >= 2
        self.forwards = self.system is Municipal and seed % 8 >= 4
        self.wire, self.queue, self.copies, self.told = deque(), deque(), Counter(), []
        self.start()

    def start(self):
        site = SiteClock(self.spool, lambda: AT)
        self.exchange = paging.PagedExchange(
            self.spool, site, self.forwards, 0, print, not self.to_nscc
        )
        self.connect()

    def connect(self):
        self.wire.clear()
        self.exchange.connected(self.now)

    def give(self, reports):
        """As `watch` gives a growing file, or a dealer sends again what it has no reply to."""
        if self.forwards:
            for one in reports[-3:]:
                take_message(self.spool, one.wire(), False, False, AT.date())
        else:
            admit(self.spool, reports, False, print, AT.date(), unattended=True)
        self.exchange.look_again()
        if not self.exchange.has_system:
            self.start()

    def some(self, waiting):
        return [waiting.popleft() for _ in range(self.random.randint(0, len(waiting)))]

    def turn(self):
        self.now += self.random.choice((0.1, 0.1, 0.1, 3, 25))
        due = self.exchange.take_due(self.now, None if self.to_nscc else AT)
        self.wire += [(one.id, one.wire("")) for one in due]
        stored = self.some(self.wire)
        self.queue += [payload for _, payload in stored]
        for payload in self.some(self.queue) if self.to_nscc else list(self.queue):
            self.decide(payload + b" " * self.copies[payload] * self.to_nscc)
            self.copies[payload] += 1
        self.queue = self.queue if self.to_nscc else deque()
        if self.happens("cut", 0.07):
            return self.connect()
        count = self.random.randint(0, len(self.waiting))
        self.spool.keep(list(self.waiting)[:count])
        if self.happens("kill", 0.07):
            return self.start()
        for _ in range(count):
            self.waiting.popleft()
        self.exchange.hear(self.now, bool(count or stored), [number for number, _ in stored])
        return self.exchange.tell(self.told.extend)

    def is_over(self):
        return not (self.spool.untold_ids(0, 1) or self.queue or self.waiting)


def test_each_trade_stands_as_its_rows_say_or_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(paging, "PAGE", 2)
    monkeypatch.setattr(paging, "MOST_HELD", 5)
    seen = Counter()
    for seed in (386, *range(SEEDS)):  # in that one, a restart follows a late answer
        with closing(AllDay(seed, tmp_path)) as day:
            rows, standing = random_rows(day.random)
            reports = day.read([day.write("day.csv", rows)])
            for count in range(1, len(reports) + 1):
                day.give(reports[:count])
                while day.random.random() < 0.4:
                    day.turn()
            for _ in range(2000):
                if day.is_over():
                    break
                day.turn()
            assert day.is_over(), seed
            last = {one.report.line: one for one in day.told}
            named = {one.report.shown_xref for one in last.values() if one.status != "satisfactory"}
            found = day.standing()
            assert len(dict(found)) == len(found), seed
            assert [one for one in found if one[0] not in named] == [
                one for one in standing if one[0] not in named
            ], seed
            assert day.forwards or len(last) == len(rows), seed
            if day.system is Municipal or not day.to_nscc:
                assert (named, len(day.told)) == (set(), 0 if day.forwards else len(rows)), seed
            seen += day.seen + Counter(named=len(named), copies=max([0, *day.copies.values()]) > 1)
    assert min(seen[one] for one in ("kill", "cut", "resent", "named", "copies")) > 0, seen
