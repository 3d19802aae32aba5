import asyncio
import os
import subprocess
import sys
from contextlib import aclosing, asynccontextmanager, closing
from types import SimpleNamespace

import psutil
import pytest

from gateway.base.errors import GatewayError
from gateway.store import database, worker
from gateway.store.workers import Bounds, Unanswered, Workers
from tests.gateway.store import jobs
from tests.support.sites import wait_for

ONE = Bounds(processes=1, waiting=1, seconds=60)


@pytest.fixture(autouse=True)
def importable_jobs(monkeypatch, pytestconfig):
    monkeypatch.setenv("PYTHONPATH", str(pytestconfig.rootpath))


@asynccontextmanager
async def pool(rig, pages=ONE):
    workers = Workers(rig.path, pages, ONE)
    try:
        yield workers
    finally:
        await workers.close()


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


async def ending(pid):
    await asyncio.to_thread(wait_for, lambda: has_ended(pid), "the worker to end")


@pytest.mark.asyncio
@pytest.mark.process
async def test_a_worker_outlives_faults_and_is_replaced_when_it_dies(rig):
    async with pool(rig) as workers:
        assert workers.load()["pages"] == (0, 0, 0)
        pid, niceness = await workers.run(jobs.whoami)
        assert pid != os.getpid() and niceness == min(os.nice(0) + 10, 19)
        with pytest.raises(Unanswered, match="failed"):
            await workers.run(jobs.write)
        with pytest.raises(GatewayError, match="Not that"):
            await workers.run(jobs.refuse)
        assert (await workers.run(jobs.whoami))[0] == pid
        with pytest.raises(Unanswered, match="interrupted"):
            await workers.run(jobs.die)
        pid, _ = await workers.run(jobs.whoami)
    assert has_ended(pid)


@pytest.mark.asyncio
@pytest.mark.process
async def test_the_queue_is_bounded_and_a_job_that_is_given_up_is_stopped(rig):
    async with pool(rig, ONE._replace(idle_seconds=0.01)) as workers:
        slow = asyncio.create_task(workers.run(jobs.spin))
        waiting = asyncio.create_task(workers.run(jobs.whoami))
        while workers.load()["pages"] != (1, 1, 1):
            await asyncio.sleep(0.001)
        with pytest.raises(Unanswered, match="busy"):
            await workers.run(jobs.whoami)
        slow.cancel()
        await ending((await waiting)[0])  # of idleness
        assert workers.load()["pages"] == (0, 0, 0)


@pytest.mark.asyncio
@pytest.mark.process
async def test_a_job_has_a_time_limit(rig):
    async with pool(rig, ONE._replace(seconds=0.05)) as workers:
        with pytest.raises(Unanswered, match="too long"):
            await workers.run(jobs.spin)
        assert workers.load()["pages"] == (0, 0, 0)


@pytest.mark.asyncio
@pytest.mark.process
async def test_an_export_that_nobody_reads_holds_up_neither_pages_nor_the_log(rig):
    async with pool(rig) as workers:
        async with aclosing(workers.stream(jobs.endless)) as pieces:
            pid = int(await anext(pieces))
            assert (await workers.run(jobs.whoami))[0] != pid
            rig.send()
            assert rig.rows("PRAGMA wal_checkpoint(TRUNCATE)") == [(0, 0, 0)]
        await ending(pid)


@pytest.mark.process
def test_a_busy_worker_ends_when_its_gateway_is_killed(rig, tmp_path):
    pid_file = tmp_path / "pid"
    script = (
        "import asyncio, pathlib, sys; from tests.gateway.store import jobs\n"
        "from gateway.store.workers import Workers\n"
        "store, pid_file = map(pathlib.Path, sys.argv[1:])\n"
        "asyncio.run(Workers(store).run(jobs.spin, pid_file))"
    )
    with subprocess.Popen([sys.executable, "-c", script, rig.path, pid_file]) as parent:
        try:
            pid = int(wait_for(lambda: pid_file.exists() and pid_file.read_text(), "the job"))
        finally:
            parent.kill()
    wait_for(lambda: has_ended(pid), "the worker to end")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has an idle class")
@pytest.mark.asyncio
@pytest.mark.process
async def test_a_long_export_takes_only_idle_time(rig):
    async with pool(rig) as workers:
        pieces = [one async for one in workers.stream(jobs.scheduling_of_a_long_export)]
    assert pieces == [os.sched_getscheduler(0), None, os.SCHED_IDLE]


def test_an_export_rests_only_after_a_read_that_the_gateway_wrote_during(rig, monkeypatch):
    clock = SimpleNamespace(now=0, rests=[], process_time=lambda: 0)
    clock.monotonic, clock.sleep = lambda: clock.now, clock.rests.append
    monkeypatch.setattr(worker, "time", clock)

    def pieces():
        for seconds, writes in ((0.25, False), (0.125, True), (0.25, False), (60, True)):
            clock.now += seconds
            if writes:
                rig.send()
            yield seconds

    with closing(database.open_for_reading(rig.path)) as store:
        for _ in worker._with_pauses(store, pieces()):
            clock.now += 5  # a slow download is no reading
            rig.send()
    assert clock.rests == [0.375, 1]
