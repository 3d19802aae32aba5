"""Seeded days of faults against a model data centre. A failure names its seed."""

import random
from collections import Counter, deque

from feedhandler.recovery import Diverged, Gap, Received, State
from protocol.feed import Trade
from tests.feedhandler.model import FRIDAY, MONDAY, TUESDAY, Site, Subscriber, trade_line

REORDER_MESSAGES = 4


class World:
    """`truth` is the day's real log. The site in use may lag it. `wire` is what is in flight."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.site = Site(0, FRIDAY)
        self.client = Subscriber(reorder_messages=REORDER_MESSAGES)
        self.wire = deque()
        self.truth = {}
        self.faults = Counter()

    def run_day(self, day, *, diverge=False, heal=True):
        self.wire.append(self.site.open(day))
        self.truth[day] = []
        self.publish()
        if heal:
            self.heal()
        faults = [self.drop, self.overlap, self.damage, self.cut, self.fail_over, self.rebatch]
        faults += [self.diverge] if diverge else []
        for _ in range(150):
            if self.random.random() < 0.2:
                fault = self.random.choice(faults)
                self.faults[fault.__name__] += 1
                fault()
            else:
                self.random.choice([self.publish, self.answer, self.deliver, self.deliver])()
            assert self.client.machine.held_messages <= 3 * REORDER_MESSAGES
        while len(self.site.log) < len(self.truth[day]):
            self.publish()
        if heal:
            self.heal()
        self.wire.append(self.site.close())
        if heal:
            self.heal()
            assert self.client.machine.state is State.DAY_CLOSED

    def publish(self):
        truth, log = self.truth[self.site.day], self.site.log
        if len(log) == len(truth):
            truth.append(trade_line(len(log) + 1, self.site.day))
        log.append(truth[len(log)])
        self.wire.append(log[-1])

    def drop(self):
        for _ in range(self.random.randint(1, 8)):
            self.publish()
            self.wire.pop()

    def overlap(self):
        self.wire += self.site.log[-self.random.randint(1, 5) :]

    def damage(self):
        self.publish()
        self.wire[-1] = self.wire[-1][: self.random.randint(1, 90)]

    def cut(self):
        self.wire.clear()
        self.client.connect(self.site, answer=False)

    def fail_over(self):
        del self.site.log[self.random.randint(0, len(self.site.log)) :]
        self.cut()

    def diverge(self):
        truth = self.truth[self.site.day]
        self.fail_over()
        price = f"{self.faults['diverge']}.000"
        for index in range(self.random.randint(0, len(self.site.log)), len(truth)):
            truth[index] = trade_line(index + 1, self.site.day, price=price)
        self.site.log = truth[: len(self.site.log)]

    def rebatch(self):
        self.site.batch_size = self.random.choice([1, 3, 10, 500])
        self.site.clamps = self.random.random() < 0.7

    def answer(self):
        if self.client.unanswered:
            self.wire += self.site.snapshot(*self.client.unanswered.popleft())

    def deliver(self):
        if self.client.site is None:
            self.cut()
        for _ in range(min(self.random.randint(1, 6), len(self.wire))):
            self.client.hear(self.wire.popleft(), answer=False)

    def heal(self):
        for _ in range(5000):
            self.answer()
            self.deliver()
            if not self.wire and not self.client.unanswered:
                if self.client.machine.state in (State.LIVE, State.DAY_CLOSED):
                    return
                self.wire.append(self.site.heartbeat())
                self.client.wait(30, answer=False)
        raise AssertionError("the client never came to rest")

    def trades(self):
        """What a consumer holds once it has obeyed each `Diverged`."""
        held = []
        for event in self.client.events:
            if isinstance(event, Diverged):
                held = [item for item in held if item[:2] < (event.day, event.sequence)]
            elif isinstance(event, Received) and isinstance(event.message, Trade):
                held.append((event.message.publish_date, event.message.sequence, event.line))
        return held

    def expected(self):
        return [(day, n, line) for day, log in self.truth.items() for n, line in enumerate(log, 1)]

    def reported(self, kind):
        return [event for event in self.client.events if isinstance(event, kind)]


def simulate(seeds, check):
    for seed in seeds:
        world = World(seed)
        try:
            check(world)
            assert world.client.hang_ups == []
        except AssertionError as error:
            error.add_note(f"seed {seed}")
            raise


def converges(world):
    for day in (FRIDAY, MONDAY, TUESDAY):
        world.run_day(day)
    assert world.trades() == world.expected()
    assert world.reported(Gap | Diverged) == []
    assert world.client.stream.count("Close") == 3


def converges_after_divergence(world):
    for day in (FRIDAY, MONDAY):
        world.run_day(day, diverge=True)
    assert world.trades() == world.expected()
    assert world.reported(Gap) == []


def names_every_loss(world):
    world.run_day(FRIDAY)
    world.run_day(MONDAY, heal=False)
    if world.random.random() < 0.5:
        world.cut()
    world.run_day(TUESDAY, heal=False)
    world.heal()
    trades, expected = world.trades(), world.expected()
    assert trades == sorted(set(trades) & set(expected))
    for day, n, _ in set(expected) - set(trades):
        gaps = world.reported(Gap)
        assert any(gap.day == day and gap.first <= n <= (gap.last or n) for gap in gaps)
    assert world.reported(Diverged) == []


def test_the_stream_equals_the_log_after_any_faults():
    simulate(range(60), converges)


def test_the_stream_ends_equal_to_the_last_source_after_divergences():
    simulate(range(100, 140), converges_after_divergence)


def test_when_days_turn_amid_faults_nothing_is_doubled_and_every_loss_is_named():
    simulate(range(200, 260), names_every_loss)
