"""`rtrs-feed` as a real process."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
from click.testing import CliRunner
from msgspec.structs import replace

from feedhandler.cli import main
from feedhandler.support.tape import TABLE_HEADER, table_row
from protocol.feed import decode
from tests.feedhandler.recovery.model import Site, trade_line
from tests.feedhandler.server import PASSWORD, PATIENCE_SECONDS, serving
from tests.feedhandler.store import samples
from tests.support.sites import wait_for

RTRS_FEED = Path(sys.executable).with_name("rtrs-feed")


@pytest.fixture
def tail(ca):
    processes = []
    closed_port = socket.socket()
    closed_port.bind(("127.0.0.1", 0))

    def start(server, *arguments, password=PASSWORD, name="tail", background=False):
        command = ["sh", "-c", 'trap "" INT; exec "$@"', "sh"] if background else []
        command += [RTRS_FEED, name, "--host", "127.0.0.1"]
        command += ["--port", str(server.port), "--user", "vendor", "--ca", ca]
        command += ["--web-port", str(closed_port.getsockname()[1]), *arguments]
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        environment = os.environ | {"RTRS_PASSWORD": password}
        processes.append(subprocess.Popen(command, env=environment, **pipes))
        return processes[-1]

    yield start
    for process in processes:
        with process:
            process.kill()
    closed_port.close()


def finish(process):
    """Return the exit code, the output, and whatever is on standard error but is not a log."""
    output, errors = process.communicate(timeout=PATIENCE_SECONDS)
    assert PASSWORD.encode() not in errors
    complaints = [line for line in errors.decode().splitlines() if not line.startswith("{")]
    return process.returncode, output, complaints


def test_wire_is_each_trade_exactly_as_received(serve, tail, tmp_path):
    site = Site(1200)
    site.log[1] = b"99=new," + site.log[1].replace(b"WASHINGTON ST", b"DO\xd1A, NM")
    (tmp_path / "password").write_bytes(PASSWORD.encode() + b"\r\n")
    options = ["--format", "wire", "--until-close", "--password-file", tmp_path / "password"]
    result = finish(tail(serve(serving(site)), *options, password=""))
    assert result == (0, b"\n".join(site.log) + b"\n", [])


def test_json_for_one_security_from_a_position(serve, tail):
    site = Site()
    site.publish(2, cusip="411005TB4")
    site.publish()
    options = [
        "--format",
        "json",
        "--until-close",
        "--cusip",
        "411005tb4",
        "--from",
        "2026-03-02:2",
    ]
    code, output, _ = finish(tail(serve(serving(site)), *options))
    trade = json.loads(output)
    assert (code, trade["sequence"], trade["publish_date"]) == (0, 2, "2026-03-02")
    assert (trade["price"], trade["yield"], trade["par_masked"]) == ("101.250", "2.385", False)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_the_table_is_shown_at_once_and_a_signal_ends_it_quietly(stop, serve, tail):
    process = tail(serve(serving(Site(1), lambda site: [])))
    assert process.stdout.readline().split()[:2] == [b"SEQ", b"TRADED"]
    assert process.stdout.readline().split()[:8] == (
        b"1 09:30:00 new sold 93974DUH9 25,000 101.250 2.385".split()
    )
    process.send_signal(stop)
    assert finish(process) == (0, b"", [])


def test_a_closed_pipe_ends_it_quietly(serve, tail):
    reader_gone = threading.Event()

    def later(site):
        reader_gone.wait(PATIENCE_SECONDS)
        return site.publish()

    process = tail(serve(serving(Site(1), later)))
    process.stdout.readline()
    process.stdout.close()
    reader_gone.set()
    assert process.wait(PATIENCE_SECONDS) == 0
    assert all(json.loads(line)["level"] != "error" for line in process.stderr)


def test_it_ends_with_its_reader_though_the_feed_is_quiet(serve, tail):
    process = tail(serve(serving(Site(1), lambda site: [])))
    process.stdout.readline()
    process.stdout.close()
    assert process.wait(PATIENCE_SECONDS) == 0


@pytest.mark.process
def test_changes_ends_with_its_reader_though_the_store_is_quiet(tmp_path):
    (tmp_path / "replay").write_bytes(samples.replay(samples.line(1, 1)))
    samples.command("rebuild", tmp_path / "s.db", tmp_path / "replay")
    command = [RTRS_FEED, "changes", tmp_path / "s.db", "--follow"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            assert json.loads(process.stdout.readline())["cursor"] == 1
            process.stdout.close()
            assert (process.wait(PATIENCE_SECONDS), process.stderr.read()) == (0, b"")
        finally:
            process.kill()


def wait_for_log(process, text):
    assert any(text in line for line in process.stderr)


@pytest.mark.parametrize("name", ["sync", "tail"])
def test_a_background_job_ignores_sigint_and_ends_quietly_on_sigterm(serve, tail, tmp_path, name):
    arguments = [tmp_path / "s.db", "--metrics-port", "0"] if name == "sync" else []
    signalled = threading.Event()

    def later(site):
        signalled.wait(PATIENCE_SECONDS)
        return [site.close()]

    process = tail(serve(serving(Site(1), later)), *arguments, name=name, background=True)
    wait_for_log(process, b'"live')
    process.send_signal(signal.SIGINT)
    signalled.set()
    wait_for_log(process, b'"day closed')
    time.sleep(0.3)  # the harder case is a signal that finds the event loop idle
    process.terminate()
    code, _, complaints = finish(process)
    assert (code, complaints) == (0, [])


@pytest.mark.parametrize(
    ("stop", "code", "said"), [(signal.SIGKILL, 1, "killed"), (signal.SIGTERM, 0, "stopped")]
)
def test_status_says_live_only_while_sync_runs(serve, tail, tmp_path, stop, code, said):
    store = tmp_path / "s.db"
    process = tail(serve(serving(Site(1), lambda site: [])), store, name="sync")
    wait_for(lambda: "last state  live" in samples.command("status", store).stdout, "live")
    assert samples.command("status", store).exit_code == 0
    process.send_signal(stop)
    process.wait(PATIENCE_SECONDS)
    result = samples.command("status", store)
    assert (result.exit_code, said in result.stdout, "live" in result.stdout) == (code, True, False)


def test_a_refused_password_is_one_sentence(serve, tail):
    code, output, (complaint,) = finish(tail(serve(serving(Site())), password="wrong"))
    assert (code, output) == (1, b"")
    assert "refused the login of vendor: check" in complaint


def test_an_earlier_day_waits_for_the_web_port_and_says_so(serve, tail):
    process = tail(serve(serving(Site(1), lambda site: [])), "--from", "2026-02-27:7")
    warning = next(line for line in process.stderr if json.loads(line)["level"] == "warning")
    assert b"awaiting a replay file: 2026-02-27: No usable answer came from" in warning
    process.terminate()
    assert finish(process) == (0, b"", [])


def test_an_undecodable_message_is_a_finding(serve, tail):
    site = Site(3)
    site.log[1] = trade_line(2, price="?")
    code, output, (complaint,) = finish(
        tail(serve(serving(site)), "--until-close", "--format=wire")
    )
    assert (code, output.splitlines()) == (1, site.log[::2])
    assert "1 of the messages could not be decoded" in complaint


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["--from", "2026-03-02"], "like 2026-03-02:1500"),
        (["--cusip", "9397"], "nine characters"),
        (["--ca", __file__], "holds no certificate"),
        (["--host", "localhost:port"], "bare name"),
        (["--user", "a,b"], "without a comma"),
    ],
)
def test_a_wrong_call_exits_2(arguments, complaint):
    call = ["tail", "--host", "localhost", "--user", "vendor", *arguments]
    result = CliRunner().invoke(main, call, env={"RTRS_PASSWORD": PASSWORD})
    assert result.exit_code == 2
    assert complaint in result.stderr


@pytest.mark.parametrize("command", [[], ["tail"]])
def test_help_has_an_example_and_there_is_a_version(command):
    assert "rtrs-feed tail --host" in CliRunner().invoke(main, [*command, "--help"]).stdout
    assert CliRunner().invoke(main, [*command, "--version"]).stdout.startswith("rtrs-feed, version")


def test_a_row_fits_its_width_and_cannot_steer_the_terminal():
    trade = replace(decode(trade_line(1)), par=None, description="A\x1b[2JB" * 20)
    row = table_row(trade, width=100)
    assert len(row) == 100
    assert row.index("MM+") == TABLE_HEADER.index("PAR")
    assert row[TABLE_HEADER.index("SECURITY") :].startswith("A?[2JB")
