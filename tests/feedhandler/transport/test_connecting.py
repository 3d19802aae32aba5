"""The web client, `fetch` and `doctor` against a real gateway."""

import pytest
from click.testing import CliRunner

from feedhandler.cli import main
from feedhandler.transport.connection_settings import ConnectionSettings
from feedhandler.transport.web_client import WebClient
from tests.support.clients import queue_client, subscriber
from tests.support.rig import mt515
from tests.support.sites import ACCOUNTS

PASSWORD = ACCOUNTS["vendor"][1]


@pytest.fixture(scope="module")
def gateway(serve_shared):
    """Tuesday, with three trades a day."""
    gateway = serve_shared("web.request_interval_seconds=0", "feed.batch_size=2")
    live, dealer = subscriber(gateway), queue_client(gateway)
    dealer.put(*(mt515(xref=f"M{number}") for number in range(3)))
    gateway.move_clock("2026-03-03T10:00:00")
    dealer.put(*(mt515(xref=f"T{number}") for number in range(3)))
    gateway.seen = [line.encode() for line in live.lines(8)]
    return gateway


def command(gateway, *words):
    call = [*words, "--host", "localhost", "--user", "vendor", "--ca", gateway.site.ca_file]
    call += ["--port", gateway.ports["feed"], "--web-port", gateway.ports["web"]]
    call += ["--pace-seconds", 0]
    return CliRunner().invoke(main, map(str, call), env={"RTRS_PASSWORD": PASSWORD})


@pytest.mark.trio
async def test_pages_hold_the_sockets_bytes(gateway):
    settings = ConnectionSettings(
        **dict.fromkeys(("host", "web_host", "file_host"), "localhost"),
        port=gateway.ports["feed"],
        web_port=gateway.ports["web"],
        user="vendor",
        password=PASSWORD,
        ca=gateway.site.ca_file,
        pace_seconds=0,
    )
    async with WebClient(settings) as web:
        first, second = await web.get_next(0), await web.get_next(2)
    assert first.records + second.records == list(enumerate(gateway.seen[4:]))
    assert (first.more, second.more, first.max_batch_size) == (True, False, 2)


def test_fetch_gives_mondays_files_but_not_todays(gateway):
    replay = command(gateway, "fetch", "replay", "2026-03-02", "--output", "-")
    assert (replay.exit_code, replay.stdout_bytes.splitlines()[1:]) == (0, gateway.seen[:4])
    next_day = command(gateway, "fetch", "t1", "2026-03-02", "--output", "-")
    assert [b"4=" + row.split(b",")[0] for row in next_day.stdout_bytes.splitlines()] == [
        line.split(b",")[2] for line in gateway.seen[:3]
    ]
    today = command(gateway, "fetch", "replay", "2026-03-03", "--output", "-")
    assert (today.exit_code, "(404)" in today.stderr) == (1, True)


def test_the_doctor_finds_nothing_wrong(gateway):
    result = command(gateway, "doctor")
    assert result.exit_code == 0
    assert "ok       files    localhost serves the replay file of 2026-03-02." in result.stdout
