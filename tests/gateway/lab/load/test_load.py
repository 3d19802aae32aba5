"""`rtrs-gateway load` against real gateways."""

import asyncio
import json
import os
import re
import signal
import socket
import ssl
import subprocess
import sys
import threading
import time
from contextlib import closing, contextmanager, suppress
from datetime import date
from datetime import time as time_of_day

import psutil
import pytest
from click.testing import CliRunner
from msgspec.structs import replace

from gateway.base.errors import GatewayError
from gateway.base.instants import instant_of
from gateway.cli.main import main
from gateway.lab.load.plan import Plan
from gateway.lab.load.site_checks import check_site, describe_site
from gateway.site.settings import Settings, SiteSettings
from gateway.store import database
from tests.support.sites import ACCOUNTS, MONDAY, wait_for

PASSWORD = {"RTRS_PASSWORD": ACCOUNTS["vendor"][1]}


@pytest.fixture(scope="module")
def beta(serve_shared):
    """With the real limit on logins, which runs that follow each other must get round."""
    settings = ("feed.login_interval_seconds=30", "web.request_interval_seconds=0")
    return serve_shared("site.beta=true", *settings, speed=1)


@contextmanager
def running(*arguments, **environment):
    command = [sys.executable, "-m", "gateway", "load", *map(str, arguments)]
    pipes = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, text=True, env=os.environ | environment, **pipes) as process:
        try:
            first = process.stderr.readline()
            assert first.startswith("Running"), first + process.stderr.read()
            yield process
        finally:
            process.kill()


def refusal(*arguments, status=1, environment=PASSWORD):
    result = CliRunner().invoke(main, ["load", *map(str, arguments)], env=environment)
    assert (result.exit_code, type(result.exception)) == (status, SystemExit), result.output
    assert "Running" not in result.output
    return result.stderr.strip().splitlines()[-1]


def connection(gateway, port=None, user="vendor"):
    port = port or gateway.ports["feed"]
    return "--host", "127.0.0.1", "--port", port, "--user", user, "--ca", gateway.site.ca_file


def count(site, table):
    with closing(database.open_for_reading(site.store_file)) as store:
        return store.execute(f"SELECT count(*) FROM {table}").fetchone()[0]


@contextmanager
def dropping_proxy(gateway, drops):
    """Yield the port of a TLS proxy to the feed. It drops the live lines that `drops` picks."""
    certs, tls = gateway.site.certs, ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certs / "server.pem", certs / "server.key")
    listener, loop, stop = (
        socket.create_server(("127.0.0.1", 0)),
        asyncio.new_event_loop(),
        asyncio.Event(),
    )

    async def copy(reader, writer):
        trades, in_snapshot = 0, False
        with suppress(OSError), closing(writer):
            while line := await reader.readline():
                in_snapshot ^= b" SNAPSHOT" in line
                is_live = line.startswith(b"1=T") and not in_snapshot
                trades += is_live
                if not (is_live and drops(trades, line)):
                    writer.write(line)

    async def relay(reader, writer):
        far = await asyncio.open_connection("127.0.0.1", gateway.ports["feed"], ssl=gateway.tls)
        await asyncio.gather(copy(reader, far[1]), copy(far[0], writer))

    async def serve():
        async with await asyncio.start_server(relay, sock=listener, ssl=tls):
            await stop.wait()

    def run():
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            runner.run(serve())

    (thread := threading.Thread(target=run, daemon=True)).start()
    try:
        yield listener.getsockname()[1]
    finally:
        loop.call_soon_threadsafe(stop.set)
        thread.join(10)


def test_a_paused_gateway_shows_in_the_tail(beta, tmp_path):
    data, page = tmp_path / "load.json", tmp_path / "load.html"
    options = ("--rate", 100, "--seconds", 60, "--reports", 220, "--processes", 2, "--max-p99", 500)
    options += ("--subscribers", 5, "--slow", 1, "--pollers", 1, "--json", data, "--html", page)
    with running("--site", beta.site.folder, *options) as load:
        time.sleep(0.2)
        beta.process.send_signal(signal.SIGSTOP)
        time.sleep(1.1)
        beta.process.send_signal(signal.SIGCONT)
        output, progress = load.communicate()
    result = json.loads(data.read_text())
    assert load.returncode == 1 and [fault["kind"] for fault in result["faults"]] == ["too slow"]
    for name in ("ack", "reply", "feed"):
        # Half of the reports were due in the pause. A closed loop would have sent only four.
        assert result["latency_ms"][name]["max"] >= 1000
        assert result["latency_ms"][name]["p90"] >= 600
    assert result["answered"] == result["sent"] == count(beta.site, "journal") >= 220
    samples = {name: result["latency_ms"][name]["count"] for name in ("feed", "slow", "web")}
    assert samples == {"feed": 3 * result["lines"], "slow": result["lines"], "web": result["lines"]}
    assert "--max-p99 is 500 ms" in output and "reports/s" in progress and "\x1b" not in progress
    html = page.read_text()
    assert html.count('role="img"') == 6 and not re.search(r"<script|https?:|src=|url\(", html)


def test_a_dropped_line_is_named_and_so_is_a_lost_tail(beta, tmp_path):
    """Two runs on one site with one seed, and beside them a subscriber that knows of neither."""
    data, seen, dropped = tmp_path / "load.json", tmp_path / "seen.json", []

    def the_seventh(number, line):
        if number == 7:
            dropped.append(feed_sequence(line))
        return number == 7

    def feed_sequence(line):
        return int(line.split(b",")[1][2:])

    options = ("--site", beta.site.folder, "--rate", "max", "--reports", 40, "--json", data)
    with (
        dropping_proxy(beta, the_seventh) as port,
        dropping_proxy(beta, lambda number, _: number > 10) as tail_port,
        running(
            *connection(beta, tail_port),
            "--seconds",
            100,
            "--json",
            seen,
            "--drain-seconds",
            1.5,
            **PASSWORD,
        ) as watcher,
    ):
        with running(*options, "--subscribers", 1, "--port", port) as load:
            output, _ = load.communicate()
        watcher.send_signal(signal.SIGINT)
        with running(*options, "--subscribers", 3) as again:
            assert "PASSED" in again.communicate()[0]
        watched, _ = watcher.communicate()
    assert (load.returncode, again.returncode, watcher.returncode) == (1, 0, 1)
    assert re.search(rf"lost: subscriber 1 \(load-\d+-1\) never got line {dropped[0]}\n", output)
    assert "FAILED. Lost: 1; no line: 1." in output
    assert f"never got line {dropped[0] + 4}, at the end of the run" in watched
    assert "the time from report to feed cannot be known" in watched
    assert "published" not in json.loads(seen.read_text())["latency_ms"]  # the clock is simulated


def test_the_sides_that_a_killed_run_left_do_not_fail_the_next(beta):
    options = ("--site", beta.site.folder, "--seed", 7, "--subscribers", 1, "--processes", 1)
    before = count(beta.site, "journal")
    with running(*options, "--rate", 200, "--seconds", 600):
        wait_for(lambda: count(beta.site, "journal") > before + 60, "some reports")
    reports = count(beta.site, "journal") - before + 100
    with running(*options, "--rate", "max", "--seconds", 600, "--reports", reports) as again:
        output, _ = again.communicate()
    assert "PASSED" in output and "not ours" not in output


@pytest.mark.process
def test_ctrl_c_gives_a_partial_report_and_leaves_nothing(tmp_path):
    (temp := tmp_path / "tmp").mkdir()
    data = tmp_path / "load.json"
    with running("--seconds", 600, "--json", data, TMPDIR=str(temp)) as load:
        load.stderr.readline()
        children = psutil.Process(load.pid).children(recursive=True)
        assert len(children) >= 3 and list(temp.iterdir())
        load.send_signal(signal.SIGINT)
        output, errors = load.communicate()
    result = json.loads(data.read_text())
    assert (load.returncode, result["verdict"]) == (1, "interrupted"), output + errors
    # Its length is what the timeline covers, and reports that never fell due are no fault.
    timeline = result["timeline"]
    assert timeline[0]["second"] - 0.1 <= result["seconds"] <= timeline[-1]["second"] + 0.1
    assert result["sent"] == sum(one["sent"] for one in timeline) > 0
    assert (result["unsent"], result["faults"]) == (0, [])
    assert not list(temp.iterdir()) and not psutil.wait_procs(children, timeout=10)[1]


@pytest.mark.parametrize(
    ("settings", "clock", "cure", "as_a_feed"),
    [
        ((), MONDAY, "not marked as a test platform.*--set site.beta=true", None),
        (
            ("site.beta=true", "site.active=false"),
            MONDAY,
            "not active.*--set site.active=true",
            "NOT ACTIVE.*name the active site",
        ),
        (
            ("site.beta=true",),
            "2026-03-07T22:00:00",
            "is closed.*--to 2026-03-09T09:30:00",
            "is closed, since its time is 22:00: run from 06:00",
        ),
    ],
)
def test_a_site_that_must_not_be_loaded_is_left_untouched(serve, settings, clock, cure, as_a_feed):
    gateway = serve(*settings, clock=clock)
    site = gateway.site
    before = count(site, "accounts")
    assert re.search(cure, refusal("--site", site.folder))
    assert (count(site, "journal"), count(site, "accounts")) == (0, before)
    if as_a_feed:
        assert re.search(as_a_feed, refusal(*connection(gateway)))


@pytest.mark.parametrize(
    ("changes", "seconds", "cure"),
    [
        ({"speed": 11}, 10, "11 times as fast.*--speed of at most 10"),
        (
            {"now": instant_of(date(2026, 3, 2), time_of_day(20, 55))},
            250,
            "would close.*2026-03-03",
        ),
        ({"speed": 10}, 4200, "would close during the run"),
        ({"ports": {"feed": 1, "web": 2}}, 10, "is a relay.*--dealers 0"),
        ({"settings": Settings(site=SiteSettings(beta=True))}, 10, "only 100 lines a second"),
    ],
)
def test_a_run_that_could_not_be_fair_is_refused(beta, changes, seconds, cure):
    found, plan = describe_site(beta.site), Plan(101, 4, 2, 0, 1, seconds, 1000, 1, None, 10, None)
    check_site(beta.site, found, plan)
    with pytest.raises(GatewayError, match=cure):
        check_site(beta.site, replace(found, **changes), plan)


def test_neither_a_stalled_site_nor_a_dead_worker_passes(beta):
    patience = ("--seconds", 600, "--drain-seconds", 0.2)
    with (
        running(*connection(beta), *patience, **PASSWORD) as foreign,
        running("--site", beta.site.folder, "--dealers", 0, *patience, "--seconds", 0.5) as ours,
    ):
        beta.process.send_signal(signal.SIGSTOP)
        try:
            output, _ = ours.communicate()
            psutil.Process(foreign.pid).children()[0].kill()
            _, errors = foreign.communicate()
        finally:
            beta.process.send_signal(signal.SIGCONT)
    assert (ours.returncode, foreign.returncode) == (1, 1)
    assert "did not say where its feed ends" in output and "no line came to check" in output
    assert "The process for subscribers 1 ended, so the run proves nothing" in errors


@pytest.mark.process
def test_a_site_must_be_running(new_site):
    assert "start it with `rtrs-gateway serve" in refusal("--site", new_site.folder)


def test_a_wrong_address_stops_the_run_before_any_report(beta):
    before = count(beta.site, "journal")
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        said = refusal("--site", beta.site.folder, "--port", unused.getsockname()[1])
    assert "connection refused" in said and "check --host and --port" in said
    assert count(beta.site, "journal") == before


def test_an_untrusted_certificate_is_refused(beta):
    assert re.search("not trusted.*--ca", refusal(*connection(beta)[:-2]))


def test_too_few_accounts_are_found(beta):
    options = (*connection(beta, user="other"), "--subscribers", 5, "--retry-seconds", 0.01)
    said = refusal(*options, environment={"RTRS_PASSWORD": ACCOUNTS["other"][1]})
    assert re.search("subscriber 3 .*FREQUENCY VIOLATION.*too few.*--site create accounts", said)
    assert "too few for 2 pollers" in refusal(*connection(beta), "--pollers", 2)


@pytest.mark.parametrize(
    ("arguments", "cure"),
    [
        (
            ("--host", "localhost", "--user", "vendor", "--dealers", 1),
            "only to a site that is marked",
        ),
        (("--host", "localhost"), "both --host and --user"),
        (("--subscribers", 1, "--slow", 2), "give more"),
        (("--rate", "nan"), "or max"),
        (("--seconds", "inf"), "range"),
        (("--max-p99", "nan"), "give a number"),
        (("--html", "no/such/folder/load.html"), "not a folder"),
    ],
)
def test_a_wrong_call_exits_2(arguments, cure):
    assert cure in refusal(*arguments, status=2)


def test_a_poller_that_stops_at_close_says_so(beta):
    """Last, since it moves the clock."""
    beta.move_clock("2026-03-02T21:00:01")
    options = ("--site", beta.site.folder, "--dealers", 0)
    assert "is closed" in refusal(*options)
    options = (*connection(beta), "--web-port", beta.ports["web"], "--pace-seconds", 0)
    with running(*options, "--subscribers", 1, "--pollers", 1, "--seconds", 60, **PASSWORD) as load:
        output, _ = load.communicate()
    assert "1 of 1 stopped at Close, and checked nothing after it" in output
