"""Seeded weeks of faults and kills. The stream and a real store must end equal to the source's log.

`pytest tests/feedhandler/recovery/simulation -k 'seeds[130]'` runs the ten seeds from 130.
"""

import logging
import ssl
from collections import Counter
from datetime import timedelta
from itertools import pairwise

import pytest
import trio
import trio.testing

from feedhandler import Diverged, Gap, Received, Trade, Undecodable
from feedhandler.store.writer import FeedStore
from feedhandler.sync.day_status import DayStatus
from feedhandler.sync.job import Sync
from protocol.business_days import BusinessCalendar
from protocol.feed import TransactionType, decode
from tests.feedhandler.recovery.simulation.source import FIRST_DAY, Source, Web
from tests.support.seeds import more_seeds

SEEDS, SEEDS_A_TEST = 200, 10
CALENDAR_DAYS = 6  # three business days, a weekend, and a holiday on which the source may open
RETRY_SECONDS = 30


class Vendor:
    """Runs sync on one store, and kills it at any await. `events` is all that was committed."""

    def __init__(self, source, store, *, polling, live_first):
        self.source, self.store = source, store
        self.polling, self.live_first = polling, live_first
        self.events = []
        self.kills = 0

    def sync(self, **options):
        return Sync(
            self.store,
            self.source.settings(),
            Web(self.source),
            since=FIRST_DAY,
            polling=self.polling,
            live_first=self.live_first,
            committed=self.events.extend,
            dial=self.source.dial,
            **options,
        )

    async def run_and_be_killed(self):
        chance = self.source.chance
        while True:
            await trio.sleep(chance.choice([0, 0, 0, 60, 400]))
            job, logins = self.sync(), len(self.source.logins)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(job.run)
                await trio.sleep(chance.choice([0, 5, 30, 100, 300, 2000]))
                for _ in range(chance.randrange(20)):
                    await trio.lowlevel.checkpoint()
                job._commit = lambda: None  # a killed process commits nothing on its way out
                nursery.cancel_scope.cancel()
            self.kills += 1
            times = self.source.logins[logins:]
            assert all(later - sooner >= RETRY_SECONDS - 1e-6 for sooner, later in pairwise(times))

    def trades(self):
        """What a consumer of the stream holds once it has obeyed each `Diverged`."""
        held = []
        for event in self.events:
            if isinstance(event, Diverged):
                held = [item for item in held if item[:2] < (event.day, event.sequence)]
            elif isinstance(event, Received) and isinstance(event.message, Trade):
                held.append((event.day, event.message.sequence, event.line))
            else:
                assert not isinstance(event, Gap)
                assert not isinstance(event, Undecodable) or event.sequence is None
        return held


async def simulate(seed, path):
    source = Source(seed)
    with FeedStore(path) as store:
        store._database.execute("PRAGMA synchronous = OFF")  # nothing here cuts the power
        vendor = Vendor(source, store, polling=seed % 2 == 1, live_first=seed % 4 >= 2)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(vendor.run_and_be_killed)
            await source.run(CALENDAR_DAYS)
            nursery.cancel_scope.cancel()
        with trio.fail_after(3600):
            await vendor.sync(until_close=True).run()
        check_stream(source, vendor)
        check_trades(source, store)
        source.site.roll_to(source.site.today + timedelta(days=1))
        with trio.fail_after(3600):
            await vendor.sync(until_close=True).run()
        stored = [line for day in store.days() for _, line in store.lines(day)]
        assert stored == source.stream()
        assert DayStatus(store, BusinessCalendar()).verified == set(source.log)
    return source.faults + Counter(kills=vendor.kills)


def check_stream(source, vendor):
    log = [(day, n, line) for day, log in source.log.items() for n, line in enumerate(log, 1)]
    trades = vendor.trades()
    if vendor.live_first:  # the stream passes over days, and leaves their mending to the files
        assert [trade[:2] for trade in trades] == sorted({trade[:2] for trade in trades})
    else:
        assert trades == log
    if not source.faults["diverge"]:
        assert set(trades) <= set(log)
        assert not any(isinstance(event, Diverged) for event in vendor.events)


def check_trades(source, store):
    latest = {}
    for log in source.log.values():
        latest |= {trade.control_number: trade for trade in map(decode, log)}
    current = {
        number: trade
        for number, trade in latest.items()
        if trade.transaction_type is not TransactionType.CANCEL
    }
    assert {trade.control_number: trade for trade in store.trades()} == current


@pytest.fixture
def seed_trio(monkeypatch, caplog):
    caplog.set_level(logging.ERROR, "feedhandler")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # never used, and slow to fill with roots
    monkeypatch.setattr(
        "feedhandler.transport.connection_settings.client_context", lambda *_: context
    )
    monkeypatch.setattr("trio._core._run._ALLOW_DETERMINISTIC_SCHEDULING", True)
    return trio._core._run._r.seed


@pytest.mark.parametrize("first", more_seeds(range(0, SEEDS, SEEDS_A_TEST)))
def test_seeds(first, tmp_path, seed_trio):
    faults = Counter()
    for seed in range(first, first + SEEDS_A_TEST):
        seed_trio(seed)
        clock = trio.testing.MockClock(autojump_threshold=0)
        try:
            faults += trio.run(simulate, seed, tmp_path / f"{seed}.db", clock=clock)
        except BaseException as error:
            error.add_note(f"seed {seed}")
            raise
    assert all(faults[kind] for kind in ("kills", "drop", "fail_over", "diverge", "web failure"))
