"""Downloads whose reader is slow or stops, and a gateway that stops during one."""

import http.client
import os
import signal
import socket
from contextlib import closing, suppress
from pathlib import Path

import pytest

from gateway.files import checksums
from tests.gateway.web.test_subscription import FILE, REPLAY, UNLIMITED, get
from tests.support.sites import ACCOUNTS, wait_for

MONDAYS = f"{REPLAY}2026-03-02"
LARGE = 64 * 2**20  # more than the sockets' buffers hold


def with_replay_file(gateway, size):
    gateway.move_clock("2026-03-03T01:00:00")
    assert get(gateway, MONDAYS).status == 200
    os.truncate(path := gateway.site.files / "replay.2026-03-02.log", size)
    checksums.record(path, gateway.site.file_checksums / path.name)
    return gateway


def ask(gateway, path=MONDAYS):
    client = http.client.HTTPSConnection(
        "127.0.0.1", gateway.ports["web"], context=gateway.tls, timeout=20
    )
    gateway.sockets.append(client)
    client.request("GET", path, headers={"credentials": f"vendor,{ACCOUNTS['vendor'][1]}"})
    return client


def test_a_download_whose_reader_stops_is_cut_and_counted(serve):
    gateway = with_replay_file(serve(UNLIMITED, "limits.stalled_seconds=0.3"), LARGE)
    with closing(ask(gateway).getresponse()) as response:
        wait_for(lambda: gateway.refusals("stalled"), "the download to be cut", 5)
        with pytest.raises((http.client.IncompleteRead, OSError)):
            response.read()


def test_the_time_to_send_a_request_does_not_run_while_an_answer_is_being_read(serve):
    gateway = with_replay_file(serve(UNLIMITED, "limits.login_seconds=0.4"), 100_000)
    client = ask(gateway)
    response = client.getresponse()
    address = ("127.0.0.1", gateway.ports["web"])
    with socket.create_connection(address, 20) as silent, suppress(ConnectionResetError):
        assert silent.recv(1) == b""  # the limit has passed
    assert len(response.read()) == 100_000
    client.request("GET", "/healthz")
    assert client.getresponse().read() == b"ok\n"


def test_sigterm_is_clean_during_a_download_and_a_build(serve):
    gateway = with_replay_file(serve(UNLIMITED), LARGE)
    gateway.move_clock("2026-03-03T09:30:00")
    t1 = f"{FILE}?filetype=T1&dt=2026-03-02"
    assert get(gateway, t1).status == 200
    children = Path(f"/proc/{gateway.process.pid}/task/{gateway.process.pid}/children")

    def builders():
        return children.read_text().split()[1:]  # the first is the sequencer

    wait_for(lambda: not builders(), "the builder to end")
    with closing(ask(gateway).getresponse()):
        (gateway.site.files / "T1-02MAR2026.TXT").unlink()
        ask(gateway, t1)
        builder = int(wait_for(builders, "a builder")[0])
        command = Path(f"/proc/{builder}/cmdline")
        wait_for(lambda: "store.worker" in command.read_text(), "the builder to start")
        os.kill(builder, signal.SIGSTOP)
        try:
            assert gateway.stop() == 0
        finally:
            with pytest.raises(ProcessLookupError):
                os.kill(builder, signal.SIGKILL)


def test_a_pruned_day_stays_402_when_keep_days_is_raised(serve):
    gateway = serve(UNLIMITED, "files.keep_days=1")
    gateway.move_clock("2026-04-02T09:30:00")
    assert gateway.stop() == 0
    gateway = serve(UNLIMITED, "files.keep_days=60")
    assert get(gateway, MONDAYS).status == 402  # a client would retry a 550 for ever
    assert get(gateway, f"{REPLAY}2026-03-03").status == 200
