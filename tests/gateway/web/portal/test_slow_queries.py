"""A gateway in this process, so that its queries can be made endless, or made to fail."""

import asyncio
import http.client
import os
import signal
from contextlib import asynccontextmanager, closing
from datetime import datetime

import pytest

from gateway.server.modes import Simulation, StandAlone
from gateway.server.service import run_gateway
from gateway.store.queries import public, trails
from tests.gateway.store import jobs
from tests.support.clients import queue_client, sequences, subscriber
from tests.support.portal import PortalClient
from tests.support.reports import INSTRUCT
from tests.support.sites import MONDAY, GatewayProcess, copy_site, wait_for

pytestmark = pytest.mark.process


@pytest.fixture
def running(portal_site, tmp_path, monkeypatch, pytestconfig):
    monkeypatch.setenv("PYTHONPATH", str(pytestconfig.rootpath))
    site = copy_site(portal_site, tmp_path / "site")
    settings = site.settings([f"{name}.port=0" for name in ("feed", "queue", "web")])

    @asynccontextmanager
    async def run():
        outside = GatewayProcess(site)  # never started: the clients take their ports from it
        async with run_gateway(
            site, settings, StandAlone(Simulation(datetime.fromisoformat(MONDAY), 0))
        ) as gateway:
            outside.ports = gateway.ports
            try:
                yield gateway, outside
            finally:
                outside.close_sockets()

    return run


@pytest.mark.asyncio
async def test_a_query_that_never_ends_holds_up_no_report_line_or_page(
    running, monkeypatch, tmp_path
):
    pid_file = tmp_path / "pid"
    monkeypatch.setenv("PID_FILE", str(pid_file))
    monkeypatch.setattr(trails, "trail", jobs.spin_on_any_search)

    def meanwhile(gateway, outside):
        regulator, feed = PortalClient(outside, "regulator"), subscriber(outside)
        with closing(regulator.connect()) as slow:
            slow.request("GET", "/portal/audit", headers={"Cookie": regulator.cookie})
            pid = int(wait_for(lambda: pid_file.exists() and pid_file.read_text(), "the query"))

            queue_client(outside).put(INSTRUCT)
            assert sequences([feed.line()]) == [1]
            assert len(regulator.get("/portal/prices").rows) == 1

            assert gateway.workers.load()["pages"].working == 1
            os.kill(pid, signal.SIGKILL)
            assert slow.getresponse().status == 503

    async with running() as both:
        await asyncio.to_thread(meanwhile, *both)


@pytest.mark.asyncio
async def test_an_export_that_fails_or_is_given_up_ends_cleanly(running, monkeypatch):
    def download(gateway, outside):
        regulator = PortalClient(outside, "regulator")
        monkeypatch.setattr(public, "historical_file", jobs.fail_midway)
        with pytest.raises((http.client.IncompleteRead, ConnectionError)):
            regulator.get("/portal/history/2026")

        monkeypatch.setattr(public, "historical_file", jobs.endless)
        with closing(regulator.connect()) as connection:
            connection.request("GET", "/portal/history/2026", headers={"Cookie": regulator.cookie})
            with connection.getresponse() as response:
                assert response.read(10)
        wait_for(lambda: gateway.workers.load()["exports"] == (0, 0, 0), "the worker to be ended")

    async with running() as both:
        await asyncio.to_thread(download, *both)
