"""`serve` and `clock`."""

import os
import signal
import socket
import sys
from datetime import datetime, timedelta

import pytest

from protocol.business_days import EASTERN
from tests.support.clients import FeedClient, queue_client, subscriber
from tests.support.reports import INSTRUCT
from tests.support.sites import FREE_PORTS, MONDAY, GatewayProcess


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("--set", "feed.prot=1"), "did you mean feed.port?"),
        (("--set", "feed.port"), "KEY=VALUE"),
        (("--speed", "2"), "give --clock too"),
        (("--clock", MONDAY, "--speed", "nan"), "give a number"),
        (("--clock", "tomorrow"), "like 2026-03-02T09:30:00"),
        (("--clock", "0001-01-01T00:00:00+05:00"), "give a year"),
    ],
)
def test_a_wrong_call_exits_2(fails, new_site, arguments, cause):
    assert cause in fails("serve", new_site.folder, *FREE_PORTS, *arguments, status=2)


def test_a_fault_in_the_sites_files_exits_1(fails, new_site):
    (new_site.certs / "server.key").write_text("not a key")
    assert "server.key" in fails("serve", new_site.folder, *FREE_PORTS)
    new_site.settings_file.write_text("[feed]\nhartbeat_seconds = 5\n")
    assert "did you mean feed.heartbeat_seconds?" in fails("serve", new_site.folder, *FREE_PORTS)


def test_a_cluster_without_its_extra_says_what_to_install(fails, new_site, monkeypatch):
    monkeypatch.setitem(sys.modules, "nats", None)  # which makes it as if not installed
    sentence = fails("serve", new_site.folder, "--set", "cluster.servers=nats://127.0.0.1:1")
    assert "pip install 'rtrs-gateway[cluster]'" in sentence


@pytest.mark.process
def test_a_simulated_site_from_its_first_start_to_its_third(run, fails, new_site):
    folder = new_site.folder
    with socket.create_server(("127.0.0.1", 0)) as taken:
        setting = f"queue.port={taken.getsockname()[1]}"
        assert "change queue.port" in fails("serve", folder, *FREE_PORTS, "--set", setting)
    assert "No gateway is serving" in fails("clock", folder)

    with GatewayProcess(new_site) as gateway:  # so the failed start did not choose the real clock
        assert "Another rtrs-gateway" in fails("serve", folder, *FREE_PORTS, "--clock", MONDAY)
        assert run("clock", folder, "--to", "2026-03-09T14:05:00Z") == "2026-03-09T10:05:00\n"
        assert "never runs backwards" in fails("clock", folder, "--to", "2026-03-09T10:04:59")
        assert "nothing to confirm" in fails("clock", folder, "--confirm")
        assert gateway.stop() == 0
    assert len(gateway.events("day opened")) == 6
    assert not (new_site.data / "admin.sock").exists()
    assert "give --clock" in fails("serve", folder, *FREE_PORTS)

    with GatewayProcess(new_site) as gateway:
        assert run("clock", folder) == "2026-03-09T10:05:00\n"
        gateway.process.send_signal(signal.SIGINT)
        assert gateway.process.wait(20) == 0

    with GatewayProcess(new_site, clock="2026-03-10T12:00:00", speed=50_000) as gateway:
        assert gateway.events("serving")[-1]["time"] >= "2026-03-10T12:00:00"
        assert subscriber(gateway).line()[:4] in ("1=C,", "1=O,")
    assert gateway.faults() == []


@pytest.mark.process
def test_the_real_clock_is_eastern_whatever_the_hosts_zone(run, fails, new_site):
    def eastern():
        return datetime.now(EASTERN).replace(tzinfo=None)

    gateway = GatewayProcess(new_site, clock=None)
    gateway.start(env={**os.environ, "TZ": "Asia/Tokyo"})
    try:
        shown = datetime.fromisoformat(run("clock", new_site.folder).strip())
        assert abs(shown - eastern()) < timedelta(hours=2)
        assert "real clock" in fails("clock", new_site.folder, "--to", "2099-01-01T00:00:00")
    finally:
        gateway.kill()
    assert "drop --clock" in fails("serve", new_site.folder, *FREE_PORTS, "--clock", MONDAY)


def test_sigterm_ends_every_connection_in_good_order(serve):
    gateway = serve()
    feed, outsider, dealer = subscriber(gateway), FeedClient(gateway), queue_client(gateway)
    dealer.put(INSTRUCT)
    gateway.process.terminate()
    assert dealer.rest() == []
    dealer.close()
    assert ([line[:8] for line in feed.rest()], outsider.rest()) == (["1=T,2=1,"], [])
    gateway.close_sockets()
    assert gateway.process.wait(20) == 0
    events = gateway.events()
    assert events[-1]["event"] == "stopped"
    assert all({"event", "level", "timestamp"} <= event.keys() for event in events)
