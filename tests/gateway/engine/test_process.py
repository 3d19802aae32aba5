"""The gateway's two processes, through real kills, signals and damage."""

import asyncio
import os
import resource
import signal
from contextlib import closing

import psutil
import pytest

from feedhandler.support.wal import beside
from gateway.base.clock import RealClock
from gateway.base.errors import GatewayError
from gateway.base.metrics import Metrics
from gateway.core.inputs import BeginImport, MarkTime
from gateway.core.policy import Policy
from gateway.core.state import Counter
from gateway.engine.launch import Child
from gateway.engine.process import SequencerProcess
from gateway.engine.sequencer import InDoubt, NotStored
from gateway.store import database
from gateway.store.batch_log import HEAD, LOG, BatchLog
from tests.support.clients import queue_client, subscriber, tags
from tests.support.rig import mt515
from tests.support.sites import SECURITY, GatewayProcess, gateway_command, wait_for

DAY = "2026-03-02"


def sequencer_of(gateway):
    return min(psutil.Process(gateway.process.pid).children(), key=psutil.Process.create_time)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def report(gateway, count, series):
    dealer = queue_client(gateway)
    for number in range(count):
        dealer.put(mt515(xref=f"{series}{number}", cusip=SECURITY.cusip))


def control_numbers(gateway, last):
    lines = subscriber(gateway).snapshot(1, last)
    return [tags(line)[4] for line in lines if line.startswith("1=T")]


def kill_both(gateway):
    sequencer = sequencer_of(gateway)
    gateway.kill()
    wait_for(lambda: has_ended(sequencer), "the sequencer to end with its parent")


def zero_a_block(path, offset):
    with path.open("r+b") as file:
        file.seek(offset // 4096 * 4096)
        file.write(bytes(4096))


def test_the_gateway_ends_with_its_sequencer_and_says_why(serve):
    gateway = serve(faults_expected=True)
    report(gateway, 3, "A")
    sequencer_of(gateway).kill()
    assert gateway.process.wait(20) == 1
    assert "The sequencer's process was killed by signal 9" in gateway.log_file.read_text()
    assert "Traceback" not in gateway.log_file.read_text()
    assert len(control_numbers(gateway.start(), 3)) == 3


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_to_both_processes_is_a_clean_stop(serve, number):
    gateway = serve()
    report(gateway, 1, "A")
    for pid in (sequencer_of(gateway).pid, gateway.process.pid):
        os.kill(pid, number)
    assert gateway.process.wait(20) == 0
    assert beside(gateway.site.store_file, LOG).stat().st_size == 0
    assert not beside(gateway.site.store_file, "-wal").exists()


def test_a_launcher_that_closes_stdout_and_ignores_sigchld_leaves_nothing_hanging(serve):
    def as_launched():
        os.close(1)
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)

    gateway = serve()
    gateway.stop()
    kill_both(gateway.start(preexec_fn=as_launched))
    assert gateway.start(preexec_fn=as_launched).stop() == 0


def test_all_who_wait_for_a_killed_sequencer_are_told_whether_it_may_have_acted(new_site):
    async def run(child):
        sequencer = SequencerProcess(RealClock(not_before=0), Metrics(), 1, lambda _: None)
        await sequencer.start(child, new_site.store_file, Policy())
        os.kill(child.pid, signal.SIGSTOP)
        sent, later, room = asyncio.Future(), asyncio.Future(), asyncio.Event()
        sequencer.submit(BeginImport(1), sent.set_result)
        sequencer.when_room(room.set)
        await asyncio.sleep(0)  # which sends it
        os.kill(child.pid, signal.SIGKILL)
        assert type(await sent) is InDoubt and room.is_set()
        with pytest.raises(NotStored):
            await sequencer.checkpoint()
        sequencer.submit(MarkTime(), later.set_result)
        assert type(await later) is NotStored
        await sequencer.stop()

    with closing(Child.spawn()) as child, pytest.raises(GatewayError, match="signal 9"):
        asyncio.run(asyncio.wait_for(run(child), 20))


def test_a_sequencer_that_is_killed_as_it_starts_is_named(new_site):
    async def run(child):
        os.kill(child.pid, signal.SIGKILL)
        sequencer = SequencerProcess(RealClock(not_before=0), Metrics(), 1, lambda _: None)
        await sequencer.start(child, new_site.store_file, Policy())

    with closing(Child.spawn()) as child, pytest.raises(GatewayError, match="signal 9"):
        asyncio.run(asyncio.wait_for(run(child), 20))


@pytest.mark.skipif(not hasattr(psutil.Process, "rlimit"), reason="it limits a running process")
def test_a_site_that_cannot_commit_is_backed_up_and_says_so_as_it_stops(serve):
    gateway = serve(faults_expected=True)
    folder, wal = gateway.site.folder, beside(gateway.site.store_file, "-wal")
    database.open_for_reading(gateway.site.store_file).close()
    limit = (wal.stat().st_size, resource.RLIM_INFINITY)  # the batch log is far smaller
    sequencer_of(gateway).rlimit(resource.RLIMIT_FSIZE, limit)
    report(gateway, 1, "A")
    assert gateway_command("backup", folder, folder.parent / "backup.zip").returncode == 0
    gateway.stop()
    assert "in the batch log alone" in gateway.log_file.read_text()
    assert len(control_numbers(gateway.start(), 1)) == 1


@pytest.mark.parametrize("kind", [Counter.RELAY, Counter.FORWARDING, None])
def test_resume_says_what_each_kind_of_site_gives_up(new_site, kind):
    with closing(database.open_store(path := new_site.store_file)) as store:
        store.mark({kind: 1} if kind else {})
        last = store.committed
    with closing(BatchLog(path, 0)) as log:
        log.note(logged=last + 3)
    done = gateway_command("resume", new_site.folder, "--reopen", "2026-03-01")  # a Sunday
    assert "Gave up the last 3 of the batches" in done.stdout
    assert done.returncode == (0 if kind else 1)
    with closing(database.open_store(path)) as store:
        assert bool(store.counter(Counter.CUT_AT)) == (kind is not Counter.FORWARDING)
    if not kind:  # its lost batches may have opened a day
        assert "--reopen" in gateway_command("serve", new_site.folder).stderr


def test_whoever_may_read_a_store_may_read_its_batch_log(tmp_path):
    database.create(path := tmp_path / "gateway.db")
    path.chmod(0o640)
    database.open_store(path).close()
    assert {beside(path, one).stat().st_mode & 0o777 for one in (LOG, HEAD)} == {0o640}


def test_a_zeroed_block_of_a_killed_sites_wal_loses_no_trade_and_reuses_no_number(serve):
    gateway = serve()
    report(gateway, 10, "A")
    control_numbers(gateway, 10)
    queue_client(gateway, subscribe=1).take(10)  # which has SQLite commit them
    report(gateway, 10, "B")
    before = control_numbers(gateway, 20)
    kill_both(gateway)
    wal = beside(gateway.site.store_file, "-wal")
    zero_a_block(wal, wal.stat().st_size // 2)

    report(gateway.start(), 1, "C")
    *after, new = control_numbers(gateway, 21)
    assert (after, len(set(before)), new in before) == (before, 20, False)
    assert gateway.events("a damaged file is being mended from the batch log")
    assert gateway_command("verify", gateway.site.folder).returncode == 0


def test_a_linked_store_keeps_its_logs_beside_its_file_even_through_a_restore(serve, tmp_path):
    gateway = serve()
    gateway.stop()
    link, folder, backup = gateway.site.store_file, gateway.site.folder, tmp_path / "backup.zip"
    link.symlink_to(moved := link.rename(tmp_path / "elsewhere.db"))
    assert gateway_command("backup", folder, backup).returncode == 0
    report(gateway.start(), 3, "A")
    kill_both(gateway)
    assert (tmp_path / f"elsewhere.db{LOG}").stat().st_size

    assert gateway_command("restore", folder, backup).returncode == 0
    for path, count in ((link, 0), (moved, 3)):
        with closing(database.open_for_reading(path)) as store:
            assert store.execute("SELECT count(*) FROM trades").fetchone() == (count,)


def test_a_gateway_whose_standard_error_is_closed_serves_all_the_same(new_site):
    gateway = GatewayProcess(new_site)
    gateway.launch(preexec_fn=lambda: os.close(2))
    try:
        wait_for(lambda: gateway.process.poll() is not None or gateway.is_ready(), "the gateway")
        report(gateway, 1, "A")
        assert len(control_numbers(gateway, 1)) == 1
        assert gateway.stop() == 0
    finally:
        gateway.kill()
        gateway.close_sockets()


def test_lost_batches_are_refused_by_name_until_resume_moves_the_numbers_on(serve):
    gateway = serve()
    report(gateway, 20, "A")
    before = control_numbers(gateway, 20)
    kill_both(gateway)
    folder, log = gateway.site.folder, beside(gateway.site.store_file, LOG)
    log.write_bytes(b"")
    beside(gateway.site.store_file, "-wal").write_bytes(b"")

    for command in (("verify", folder), ("backup", folder, folder.parent / "backup.zip")):
        refused = gateway_command(*command)
        assert refused.returncode == 1 and f"{log} is damaged" in refused.stderr
    resumed = gateway_command("resume", folder, "--reopen", DAY)
    assert resumed.returncode == 0 and "Dealers must send again" in resumed.stdout
    assert "Gave up the last" in resumed.stdout
    report(gateway.start(), 1, "B")
    assert not set(control_numbers(gateway, 1)) & set(before)
