"""Our own client against the real gateway."""

import os
import subprocess
import sys

import pytest

from feedhandler import Feed
from tests.support.clients import subscriber
from tests.support.participants import Participant
from tests.support.sites import ACCOUNTS

PASSWORD = ACCOUNTS["vendor"][1]


@pytest.mark.asyncio
async def test_the_library_gets_each_trade_once_across_a_crash(serve):
    gateway = serve("feed.batch_size=7")
    dealer = Participant(gateway)
    dealer.connect().put(*dealer.reports(range(20)))
    options = {"user": "vendor", "password": PASSWORD, "ca": gateway.site.ca_file}
    async with Feed(
        "127.0.0.1", gateway.ports["feed"], **options, until_close=True, retry_seconds=0.05
    ) as feed:
        trades = [await anext(feed) for _ in range(20)]
        gateway.kill()
        gateway.start()
        dealer.connect().put(*dealer.reports(range(20, 45)))
        trades += [await anext(feed) for _ in range(25)]
        dealer.connect().put(dealer.report(45))
        gateway.move_clock("2026-03-02T21:00:00")
        trades += [trade async for trade in feed]
    assert [trade.sequence for trade in trades] == list(range(1, 47))
    assert len({trade.control_number for trade in trades}) == 46


def test_tail_prints_the_days_lines_across_a_restart_and_ends_at_close(serve):
    gateway = serve()
    dealer = Participant(gateway)
    dealer.connect().put(*dealer.reports(range(5)))
    gateway.close_sockets()
    command = [sys.executable, "-c", "from feedhandler.cli import main; main()", "tail"]
    command += ["--host", "127.0.0.1", "--port", str(gateway.ports["feed"]), "--user", "vendor"]
    command += ["--ca", gateway.site.ca_file, "--format", "wire", "--until-close"]
    command += ["--retry-seconds", "0.1", "--web-port", str(gateway.ports["web"])]
    environment = {**os.environ, "RTRS_PASSWORD": PASSWORD}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as tail:
        try:
            lines = [tail.stdout.readline() for _ in range(5)]
            assert gateway.stop() == 0
            gateway.start()
            dealer.connect().put(*dealer.reports(range(5, 9)))
            lines += [tail.stdout.readline() for _ in range(4)]
            gateway.move_clock("2026-03-02T21:00:00")
            assert tail.wait(20) == 0
            lines += tail.stdout.readlines()
        finally:
            tail.kill()
    assert [line.rstrip("\n") for line in lines] == subscriber(gateway).snapshot(1, 99)[1:-1]
