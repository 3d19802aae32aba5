"""`rtrs-feed sync`, `tail` and `Feed` against the real gateway."""

import json
import os
import pty
import signal
import subprocess
import sys
import urllib.request
from contextlib import ExitStack, suppress
from datetime import date
from pathlib import Path

import anyio
import pytest
from click.testing import CliRunner

from feedhandler import Feed, Lag, Position
from feedhandler.cli import main
from feedhandler.store.database import StoreError
from feedhandler.store.reader import StoreReader
from tests.support.participants import Participant
from tests.support.sites import ACCOUNTS, wait_for

PASSWORD = ACCOUNTS["vendor"][1]
MONDAY, TUESDAY, WEDNESDAY, THURSDAY = (date(2026, 3, day) for day in (2, 3, 4, 5))
UNPACED = "web.request_interval_seconds=0"


@pytest.fixture
def start():
    def start(gateway, *arguments, stderr=subprocess.PIPE):
        command = [Path(sys.executable).with_name("rtrs-feed"), *arguments, "--host", "127.0.0.1"]
        command += ["--port", gateway.ports["feed"], "--web-port", gateway.ports["web"]]
        command += ["--user", "vendor", "--ca", gateway.site.ca_file]
        command += ["--retry-seconds", 0.05, "--pace-seconds", 0.01]
        process = subprocess.Popen(
            list(map(str, command)),
            env=os.environ | {"RTRS_PASSWORD": PASSWORD, "TERM": "xterm", "COLUMNS": "120"},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=stderr,
            text=True,
        )
        stack.enter_context(process)
        stack.callback(process.kill)
        return process

    with ExitStack() as stack:
        yield start


def finish(process):
    """Return the exit code, and whatever is on standard error but is not a log."""
    _, errors = process.communicate(timeout=30)
    assert PASSWORD not in errors
    return process.returncode, [line for line in errors.splitlines() if not line.startswith("{")]


def stored(path):
    with suppress(StoreError), StoreReader(path) as store:
        return {day: [line for _, line in store.lines(day)] for day in store.days()}
    return {}


def report(dealer, numbers):
    dealer.connect().put(*dealer.reports(numbers))
    dealer.gateway.close_sockets()


@pytest.fixture(scope="module")
def thursday_night(serve_shared):
    """Five trades on Monday, none on Tuesday, and three on each of the next two days."""
    gateway = serve_shared(UNPACED, "feed.batch_size=2")
    dealer = Participant(gateway)
    report(dealer, range(5))
    for day, numbers in ((WEDNESDAY, range(5, 8)), (THURSDAY, range(8, 11))):
        gateway.move_clock(f"{day}T10:00:00")
        report(dealer, numbers)
    gateway.move_clock(f"{THURSDAY}T22:00:00")
    return gateway


@pytest.mark.parametrize("options", [[], ["--transport", "web"], ["--live-first"]])
def test_until_close_after_close_and_twice(thursday_night, start, tmp_path, options):
    path = tmp_path / "trades.db"
    for _ in range(2):
        call = ["sync", path, "--since", MONDAY, "--until-close", *options]
        assert finish(start(thursday_night, *call)) == (0, [])
        assert [len(lines) for lines in stored(path).values()] == [7, 2, 5, 5]
    status = CliRunner().invoke(main, ["status", str(path)])
    assert status.exit_code == 0
    assert "2026-03-05:4 (closed)" in status.stdout
    assert "4, of which 3 checked" in status.stdout


def test_sync_goes_on_in_a_pruned_store_and_fetches_nothing_again(thursday_night, start, tmp_path):
    path = tmp_path / "trades.db"
    call = ["sync", path, "--since", MONDAY, "--until-close"]
    assert finish(start(thursday_night, *call)) == (0, [])
    prune = ["prune", str(path), "--before", "2026-03-06", "--archive", str(tmp_path / "archive")]
    assert CliRunner().invoke(main, prune).exit_code == 0
    assert finish(start(thursday_night, *call)) == (0, [])
    assert [len(lines) for lines in stored(path).values()] == [2, 2, 2, 5]
    assert CliRunner().invoke(main, ["status", str(path)]).exit_code == 0


def test_tail_from_an_earlier_day(thursday_night, start):
    process = start(
        thursday_night, "tail", "--from", "2026-03-02:4", "--until-close", "--format=json"
    )
    trades = map(json.loads, process.communicate(timeout=30)[0].splitlines())
    assert [(trade["publish_date"][-1], trade["sequence"]) for trade in trades] == [
        ("2", 4), ("2", 5), ("4", 1), ("4", 2), ("4", 3), ("5", 1), ("5", 2), ("5", 3),
    ]  # fmt: skip
    assert process.returncode == 0


@pytest.mark.parametrize("backend", ["trio", "asyncio"])
@pytest.mark.parametrize("transport", ["socket", "web"])
def test_the_library_from_an_earlier_day(thursday_night, backend, transport):
    async def read():
        async with Feed(
            "127.0.0.1",
            thursday_night.ports["feed"],
            web_port=thursday_night.ports["web"],
            user="vendor",
            password=PASSWORD,
            ca=thursday_night.site.ca_file,
            start=Position(MONDAY, 5),
            transport=transport,
            until_close=True,
            retry_seconds=0.05,
            pace_seconds=0,
        ) as feed:
            seen = [(trade.sequence, feed.lag.days) async for trade in feed]
        return seen, feed.position, feed.lag

    assert anyio.run(read, backend=backend) == (
        [(5, 3), (1, 1), (2, 1), (3, 1), (1, 0), (2, 0), (3, 0)],
        Position(THURSDAY, 4, closed=True),
        Lag(0, 0),
    )


def test_a_day_outside_the_look_back_window_is_one_sentence(thursday_night, start, tmp_path):
    path = tmp_path / "trades.db"
    code, (complaint,) = finish(start(thursday_night, "sync", path, "--since", "2025-06-02"))
    assert code == 1
    assert "all of 2025-06-02 is missing" in complaint
    assert complaint.endswith(f"accept-gap {path} 2025-06-02.")


def test_it_follows_the_days_serves_metrics_and_ends_cleanly(serve, start, tmp_path):
    gateway, path = serve(UNPACED), tmp_path / "trades.db"
    dealer = Participant(gateway)
    report(dealer, range(2))
    process = start(gateway, "sync", path, "--metrics-port", 0)
    port = json.loads(process.stderr.readline())["event"].split()[-1]
    wait_for(lambda: len(stored(path).get(MONDAY, [])) == 3, "Monday's trades")
    code, (complaint,) = finish(start(gateway, "sync", path))
    assert (code, "in use by another writer" in complaint) == (1, True)
    gateway.move_clock(f"{TUESDAY}T10:00:00")
    report(dealer, range(2, 5))
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def metrics():
        with opener.open(f"http://127.0.0.1:{port}/metrics", timeout=20) as response:
            return set(response.read().decode().splitlines())

    wanted = {
        "rtrs_feed_trades_total 5.0",
        "rtrs_feed_days_checked_total 1.0",
        "rtrs_feed_days_corrected_total 0.0",
        'rtrs_feed_state{state="live"} 1.0',
    }
    wait_for(lambda: wanted <= metrics(), "Tuesday's trades and Monday's check")
    process.send_signal(signal.SIGTERM)
    assert finish(process) == (0, [])
    assert [len(lines) for lines in stored(path).values()] == [4, 4]


def test_a_terminal_shows_progress(thursday_night, start, tmp_path):
    ours, theirs = pty.openpty()
    process = start(thursday_night, "sync", tmp_path / "trades.db", stderr=theirs)
    os.close(theirs)
    with os.fdopen(ours, "rb", buffering=0) as terminal:
        shown = b""
        while b"3 trade messages stored, checkpoint 2026-03-05:4" not in shown:
            shown += terminal.read(4096)
        process.send_signal(signal.SIGINT)
        with suppress(OSError):
            while terminal.read(4096):
                pass
    assert process.wait(20) == 0


@pytest.mark.parametrize("command", ["sync", "status", "accept-gap"])
def test_help_has_an_example_and_there_is_a_version(command):
    assert f"rtrs-feed {command} trades.db" in CliRunner().invoke(main, [command, "--help"]).stdout
    assert CliRunner().invoke(main, [command, "--version"]).stdout.startswith("rtrs-feed, version")


@pytest.mark.parametrize("call", [["status"], ["accept-gap", "2026-03-02"]])
def test_a_missing_store_is_named_and_not_made(call, tmp_path):
    result = CliRunner().invoke(main, [call[0], str(tmp_path / "typo.db"), *call[1:]])
    assert (result.exit_code, list(tmp_path.iterdir())) == (1, [])
    assert "There is no store at" in result.stderr
