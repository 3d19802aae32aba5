"""The simulation's first seeds, and proof that they notice a broken engine."""

import sys
from contextlib import suppress
from itertools import cycle, product

import pytest

from feedhandler.support import disk
from gateway.engine import child
from gateway.store import batch_log, recovery
from gateway.store.writer import Store
from tests.gateway.engine.simulation.disk import BEFORE, MOMENTS, Fault, Mishap
from tests.gateway.engine.simulation.world import KINDS, new_site, simulate

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the simulated disk needs Linux")

SEEDS = range(100)


@pytest.mark.long
def test_each_acknowledged_report_is_answered_and_published_once():
    struck = [fault for seed in SEEDS for fault in simulate(seed).struck]
    # Only a clean close truncates SQLite's log, so chance alone may never strike that.
    for seed, mishap in zip(range(12), cycle(Mishap)):
        struck += simulate(seed, Fault(mishap, "truncate wal", 0, MOMENTS[seed // 4])).struck
    assert {kind for _, kind, _, _ in struck} >= set(KINDS)
    ways = {(mishap, moment, in_recovery) for mishap, _, moment, in_recovery in struck}
    assert len(ways) > 0.8 * len(list(product(Mishap, MOMENTS, (False, True))))


def test_a_seed_is_played_the_same_each_time():
    first, second = simulate(1), simulate(1)
    assert first.struck and first.struck == second.struck
    assert first.subscribers[0].trades == second.subscribers[0].trades != {}


@pytest.mark.parametrize("seed", range(6))
def test_a_commit_that_a_kill_left_unsynced_may_be_lost_in_recovery(seed):
    kill = Fault(Mishap.KILL, "sync wal", 1, BEFORE)  # the first is of the file's header
    assert len(simulate(seed, kill, Fault(Mishap.POWER_CUT, "sync wal", 0, BEFORE)).struck) == 2


def no_sync(monkeypatch):
    monkeypatch.setattr(disk, "sync_data", lambda _: None)


def sync_left_for_the_next_append(monkeypatch):
    append = batch_log.BatchLog.append

    def append_unsynced(log, records):
        disk.sync_data(log._descriptor)
        with monkeypatch.context() as patch:
            no_sync(patch)
            append(log, records)
            log.note(logged=records[0].number - 1)

    monkeypatch.setattr(batch_log.BatchLog, "append", append_unsynced)


def log_begun_again_before_the_commit(monkeypatch):
    append = Store.append

    def restart_and_append(store, *records):
        store._log.restart()
        append(store, *records)

    monkeypatch.setattr(Store, "append", restart_and_append)


def log_begun_again_before_the_checkpoint(monkeypatch):
    """SQLite's own log would hide this, so it is not synced either."""
    write_back = Store.write_back

    def restart_only(store):
        store._execute("PRAGMA synchronous = NORMAL")
        store.checkpointer._thread = None
        store._log.restart() if store.checkpointer.commits else write_back(store)

    monkeypatch.setattr(Store, "write_back", restart_only)


def tail_not_applied(monkeypatch):
    monkeypatch.setattr(recovery, "apply_tail", lambda *_: None)


def announced_before_the_sync(monkeypatch):
    run_round, append, waiting = child._Loop._run_round, batch_log.BatchLog.append, []

    def append_later(log, records):
        waiting.append(lambda: append(log, records))

    def announce_then_append(loop):
        waiting.clear()
        failed = run_round(loop)
        with suppress(OSError):
            for one in waiting:
                one()
        return failed

    monkeypatch.setattr(batch_log.BatchLog, "append", append_later)
    monkeypatch.setattr(child._Loop, "_run_round", announce_then_append)


def resends_not_recognised(monkeypatch):
    monkeypatch.setattr(Store, "first_sending", lambda *_: None)


@pytest.mark.long
@pytest.mark.parametrize(
    "damage",
    [
        no_sync,
        sync_left_for_the_next_append,
        log_begun_again_before_the_commit,
        log_begun_again_before_the_checkpoint,
        tail_not_applied,
        announced_before_the_sync,
        resends_not_recognised,
    ],
)
def test_a_broken_engine_is_found_out(damage, monkeypatch):
    new_site()  # while the engine is whole
    damage(monkeypatch)
    with pytest.raises(AssertionError):
        for seed in SEEDS:
            simulate(seed)
