"""The same back office over an AMQP link, behind which nobody knows a resend.

For more seeds than the tests run: python -m tests.gateway.dealer.nscc_simulation FIRST COUNT
"""

import sys
from collections import deque
from datetime import date

from gateway.core.effects import ReportRemembered
from gateway.dealer.machine.states import State
from gateway.dealer.run import Run
from gateway.dealer.settling import settle
from gateway.reporting.trace.advice import Withheld
from tests.gateway.dealer.samples import AT
from tests.gateway.dealer.simulation import Corporate, Simulation, simulate


class NsccSimulation(Simulation):
    def __init__(self, seed, folder):
        super().__init__(seed, folder)
        self.at_broker = deque()
        self.arrived, self.confirmed = set(), set()  # payloads; the second, as the spool has saved
        self.stalled_until, self.outcomes = 0, None

    def applied(self, effects):
        return [one for one in effects if not isinstance(one, ReportRemembered)]

    def put(self, payload):
        assert payload not in self.confirmed, "a report that the broker had accepted went again"
        if payload in self.arrived:
            assert self.system is not Corporate, "TRACE was sent a second copy"
            self.seen["second copy"] += 1
        self.arrived.add(payload)
        self.at_broker.append(payload)

    def attempt(self, reports, replace_unsent=False):
        """A person then looks into each report in doubt, and runs it again."""
        if self.exchange(reports, replace_unsent) is None:
            return None
        while self.at_broker:
            self.decide(self.at_broker.popleft())
        self.spool.keep(self.waiting)
        self.waiting.clear()
        for entry in self.spool.unanswered():
            if entry.state is State.IN_DOUBT:
                assert entry.message not in self.arrived
                self.seen["settled"] += 1
                settle(self.spool, entry.report.shown_xref, has_arrived=False)
        return self.outcomes

    def submit(self, paths, **options):
        """A row that was held behind a doubt goes when its file is run again."""
        doubts = self.seen["doubt"]
        outcomes = super().submit(paths, **options)
        while self.seen["doubt"] > doubts:
            doubts = self.seen["doubt"]
            outcomes = super().submit(paths)
        return outcomes

    def exchange(self, reports, replace_unsent):
        warn = self.warnings.append
        run = Run(self.spool, reports, replace_unsent, 0, warn, lambda: AT, reaches_gateway=False)
        run.connected(self.now)
        on_the_way, is_full = deque(), False
        for _ in range(2000):
            if run.outbox.finished:
                self.outcomes = run.outcomes()
                codes = {finding.code for one in self.outcomes for finding in one.findings}
                self.seen["doubt"] += bool(codes & {Withheld.IN_DOUBT, Withheld.BEHIND_A_DOUBT})
                run.close(date.today())
                return self.outcomes
            self.now += 0.5
            on_the_way += [(one.id, one.wire("")) for one in run.take_due(self.now, None)]
            accepted, refused = {}, []
            for _ in range(self.random.randint(0, len(on_the_way))):
                number, payload = on_the_way.popleft()
                if is_full := is_full or self.happens("queue full", 0.05):
                    refused.append(number)
                else:
                    self.put(payload)
                    accepted[number] = payload
            if self.happens("stall", 0.15 * bool(accepted)):
                self.stalled_until = self.now + self.random.choice((4, 4, 25))
            if self.now >= self.stalled_until:
                for _ in range(self.random.randint(0, len(self.at_broker))):
                    self.decide(self.at_broker.popleft())
            if self.happens("kill", 0.01):
                return None
            count = self.random.randint(min(1, len(self.waiting)), len(self.waiting))
            self.spool.keep(list(self.waiting)[:count])
            is_cut = self.happens("cut", 0.2 if accepted else 0.03)
            if not is_cut:
                for _ in range(count):
                    self.waiting.popleft()
                for number in refused:
                    run.not_taken(number)
                run.hear(self.now, bool(count or accepted), list(accepted))
                self.confirmed.update(accepted.values())
            if is_cut or (is_full and not on_the_way):
                on_the_way, is_full = deque(), False
                run.connected(self.now)
        raise AssertionError("the run makes no progress")


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    sys.stdout.write(f"{dict(simulate(range(first, first + count), NsccSimulation))}\n")
