"""The recovery machine, the transcript and a real store, against a data centre with no I/O."""

import random
from collections import deque
from contextlib import closing
from datetime import date, timedelta

import pytest

from feedhandler.recovery.events import Diverged, Gap
from feedhandler.recovery.machine import Recovery
from feedhandler.recovery.options import Options
from gateway.core.inputs import Refused, RelayLines
from gateway.core.policy import Policy
from gateway.core.relay import UNDATED
from gateway.core.state import Counter
from gateway.engine.sequencer import Sequencer, Submission
from gateway.server.relay.resumption import resume
from gateway.server.relay.transcript import UpstreamDiverged
from gateway.store import database
from protocol.business_days import BusinessCalendar
from tests.feedhandler.recovery.model import (
    FRIDAY,
    MONDAY,
    OPEN,
    TUESDAY,
    Site,
    Subscriber,
    trade_line,
)


class Relay:
    def __init__(self, path, store):
        self.path, self.store = path, store
        self.sequencer = Sequencer(store, Policy(keep_days=30))

    def start(self, site, accepted=date.min):
        """Begin from the store alone, as after a kill."""

        def make(start, held):
            waived = accepted.__ge__
            return Recovery(start, Options(), held=held, waived=waived, date_hint=site.today)

        self.sequencer.commit()
        found = resume(self.path, make)
        machine, plan = found.machine, found.machine.plan
        self.transcript = found.transcript
        self.transcript.gaps_accepted_to = accepted

        def plan_and_store(now):
            planned = plan(now)
            for event in machine.events:
                self.transcript.take(event)
            self.run(*self.transcript.inputs)
            self.transcript.inputs.clear()
            return planned

        machine.plan = plan_and_store
        self.link = Subscriber()
        self.link.machine, self.link.reader = machine, machine.reader
        return self.link.connect(site)

    def run(self, *inputs):
        result = self.sequencer.run(deque(Submission(one, 0) for one in inputs), None)
        for submission in result.submissions:
            if submission.error:
                raise submission.error

    def days(self):
        self.sequencer.commit()
        with closing(database.open_for_reading(self.path)) as reading:
            log = dict(reading.execute("SELECT * FROM feed_log"))
            rows = reading.execute("SELECT * FROM days").fetchall()
        stops = [row[1] for row in rows[1:]] + [self.store.counter(Counter.FEED_POSITION) + 1]
        return {
            date.fromisoformat(day): [log[n][:-2] for n in range(first, last + 1 if last else stop)]
            for (day, first, last), stop in zip(rows, stops, strict=False)
        }


@pytest.fixture
def relay(tmp_path):
    database.create(tmp_path / "relay.db")
    with closing(database.open_store(tmp_path / "relay.db")) as store:
        yield Relay(tmp_path / "relay.db", store)


@pytest.mark.parametrize("seed", range(12))
def test_through_kills_cuts_and_empty_days_the_log_is_the_upstreams(relay, seed):
    dice, site = random.Random(seed), Site(seed % 2, FRIDAY)
    link = relay.start(site)

    def happen(*lines):
        nonlocal link
        roll = dice.random()
        if link and link.connected:
            link.hear(*lines)
        if roll < 0.25:
            link = None
        elif roll < 0.6 and link is None:
            link = relay.start(site)
        elif link and (roll > 0.8 or not link.connected):
            link.connect(site)
        if link:
            link.wait(31)

    for _ in range(8):
        for _ in range(dice.choice((0, 0, 1, 3))):
            happen(*site.publish(dice.randint(1, 3)))
        happen(site.close())
        site.roll_to(site.day + timedelta(1))
        happen()
        happen(site.open(BusinessCalendar().add(site.day, 1)))
    site.publish(2)
    (link.connect(site) if link else relay.start(site)).wait(31)
    assert relay.days() == site.files | {site.day: [OPEN, *site.log]}


def test_an_open_is_stored_at_once_and_only_once_though_it_has_no_date(relay):
    site = Site(0)
    relay.start(site)
    relay.start(site)
    assert relay.days() == {UNDATED: [OPEN]}
    relay.link.hear(*site.publish(1))
    assert relay.days() == {MONDAY: [OPEN, *site.log]}
    assert relay.store.counter(Counter.FEED_POSITION) == 2


def test_a_line_that_cannot_be_decoded_is_kept_under_its_number(relay):
    site = Site(3)
    site.log[1] = b"1=T,2=2,4=\xff"
    relay.start(site).wait(31)
    relay.start(site).hear(*site.publish(1))
    assert relay.days() == {MONDAY: [OPEN, *site.log]}


def test_a_source_that_changed_while_the_relay_was_down_changes_nothing(relay):
    site = Site(3)
    relay.start(site)
    served = relay.days()
    site.log[1:] = [trade_line(n, price="90.000") for n in (2, 3, 4)]
    with pytest.raises(UpstreamDiverged) as diverged:
        relay.start(site)
    assert (diverged.value.cause, relay.days()) == (Diverged(MONDAY, 2), served)


def test_a_gap_stops_the_relay_until_it_is_accepted(relay):
    site = Site(2)
    relay.start(site)
    monday = [OPEN, *site.log]
    site.open(TUESDAY)
    site.publish(1)
    site.files[MONDAY] = 402
    with pytest.raises(UpstreamDiverged) as diverged:
        relay.start(site, accepted=FRIDAY)
    assert diverged.value.cause == Gap(MONDAY, 3, None, "402")
    relay.start(site, accepted=MONDAY)
    relay.start(site).hear(*site.publish(1))
    assert relay.days() == {MONDAY: monday, TUESDAY: [OPEN, *site.log]}


def test_the_core_takes_only_the_next_line_and_prunes_a_day_that_never_closed(relay):
    relay.run(RelayLines(MONDAY, 0, [b"open\r\n", b"one\r\n"]))
    for wrong in ((MONDAY, 1), (MONDAY, 3), (MONDAY, 0), (FRIDAY, 0), (TUESDAY, 2)):
        with pytest.raises(Refused):
            relay.run(RelayLines(*wrong, [b"other\r\n"]))
    later = MONDAY + timedelta(31)
    relay.run(RelayLines(later, 0, [b"open\r\n", b"close\r\n"], closes=True))
    with pytest.raises(Refused):
        relay.run(RelayLines(later, 2, [b"late\r\n"]))
    assert relay.days() == {later: [b"open", b"close"]}
    assert relay.store.counter(Counter.PRUNED_POSITION) == 2
