"""The gateway's two processes, through real kills, signals and damage."""

import os
import signal

import psutil
import pytest

from gateway.store.batch_log import LOG, beside
from tests.support.clients import queue_client, subscriber, tags
from tests.support.rig import mt515
from tests.support.sites import SECURITY, gateway_command, wait_for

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
    assert not beside(gateway.site.store_file, "wal").exists()


def test_a_zeroed_block_of_a_killed_sites_wal_loses_no_trade_and_reuses_no_number(serve):
    gateway = serve()
    report(gateway, 10, "A")
    control_numbers(gateway, 10)
    queue_client(gateway, subscribe=1).take(10)  # which has SQLite commit them
    report(gateway, 10, "B")
    before = control_numbers(gateway, 20)
    kill_both(gateway)
    wal = beside(gateway.site.store_file, "wal")
    zero_a_block(wal, wal.stat().st_size // 2)

    report(gateway.start(), 1, "C")
    *after, new = control_numbers(gateway, 21)
    assert (after, len(set(before)), new in before) == (before, 20, False)
    assert gateway.events("a damaged file is being mended from the batch log")
    assert gateway_command("verify", gateway.site.folder).returncode == 0


def test_lost_batches_are_refused_by_name_until_resume_moves_the_numbers_on(serve):
    gateway = serve()
    report(gateway, 20, "A")
    before = control_numbers(gateway, 20)
    kill_both(gateway)
    folder, log = gateway.site.folder, beside(gateway.site.store_file, LOG)
    log.write_bytes(b"")
    beside(gateway.site.store_file, "wal").write_bytes(b"")

    for command in (("verify", folder), ("backup", folder, folder.parent / "backup.zip")):
        refused = gateway_command(*command)
        assert refused.returncode == 1 and f"{log} is damaged" in refused.stderr
    resumed = gateway_command("resume", folder, "--reopen", DAY)
    assert resumed.returncode == 0 and "Dealers must send again" in resumed.stdout
    report(gateway.start(), 1, "B")
    assert not set(control_numbers(gateway, 1)) & set(before)
