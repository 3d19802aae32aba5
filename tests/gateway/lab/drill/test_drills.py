"""Whole drills against real client processes. The long ones all run at once.

Load can only make a client later, so a good one gets a wide slack. The thresholds themselves are
in test_judging.py.
"""

import json
import os
import shlex
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
from click.testing import CliRunner

from gateway.cli.drill import drill
from gateway.cli.options import Group
from protocol.feed import decode

SCENARIOS = {
    *("gap", "overlap", "silence", "cut", "inactive", "small-batch", "unknown-tag", "burst"),
    *("new-day", "dns-move", "web-429", "web-430", "web-550"),
}
FEED = shlex.quote(str(Path(sys.executable).with_name("rtrs-feed")))
TOY = [sys.executable, "-S", str(Path(__file__).with_name("toy_client.py"))]
CONNECTION = (
    "--host {host} --port {port} --web-port {web_port} --user {user} --ca {ca} "
    "--nameserver {nameserver} --retry-seconds {retry_seconds} "
    "--silence-seconds {silence_seconds} --pace-seconds {pace_seconds}"
)


@contextmanager
def drilling(options, *more, stderr=subprocess.PIPE):
    command = [sys.executable, "-m", "gateway", "drill", *options.split(), *more]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=stderr, text=True) as process:
        try:
            yield process
        finally:
            process.terminate()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("drills")


@pytest.fixture(scope="module")
def scorecard_of(folder):
    def toy(kind, options):
        return f"{options} --client-output -", shlex.join([*TOY, kind])

    runs = {
        "tail": (
            "--time-scale 60 --slack 20 --client-output -",
            f"{FEED} tail --format wire {CONNECTION}",
        ),
        "sync": (
            "--time-scale 60 --slack 20",
            f"{FEED} sync {shlex.quote(str(folder / 'trades.db'))} --transport web {CONNECTION}",
        ),
        "naive 1": toy("naive", "gap overlap silence unknown-tag burst new-day --time-scale 600"),
        "naive 2": toy("naive", "cut inactive small-batch web-429 web-430 --time-scale 600"),
        "naive 3": toy("naive", "web-550 dns-move --time-scale 600"),
        "hammer": toy("hammer", "inactive dns-move --time-scale 3"),
        "poller": toy("poller", "web-429 --time-scale 3"),
        "quitter": toy("quitter", "cut unknown-tag --time-scale 60 --slack 20"),
        "sleepy": toy("sleepy", "cut --time-scale 600 --slack 0.5"),
        "sleeper": toy("sleeper", "new-day web-550 --time-scale 600 --slack 3"),
        "daily": toy("daily", "new-day --time-scale 600 --slack 20"),
        "patient": toy("patient", "web-550 --time-scale 600 --slack 3"),
    }
    scorecards = {}

    def scorecard_of(name):
        if name not in scorecards:
            scorecards[name] = json.load(processes[name].stdout)
            assert processes[name].wait() == (0 if scorecards[name]["passed"] else 1)
            assert "Traceback" not in (folder / name).read_text()
        return scorecards[name]

    with ExitStack() as stack:
        processes = {}
        for name, (options, client) in runs.items():
            log = stack.enter_context((folder / name).open("w"))
            run = drilling(f"{options} --json -", "--client", client, stderr=log)
            processes[name] = stack.enter_context(run)
        yield scorecard_of


def verdicts(scorecard):
    return {result["scenario"]: result["verdict"] for result in scorecard["scenarios"]}


def failures(result):
    return {check["name"]: check for check in result["checks"] if "cure" in check}


@pytest.mark.usefixtures("scorecard_of")  # so that the long drills run meanwhile
@pytest.mark.process
def test_a_kept_drill_serves_the_same_client_again_and_ctrl_c_gives_a_partial_scorecard(tmp_path):
    def run_once():
        options = "unknown-tag silence gap --seed 7 --time-scale 50 --slack 60 --keep"
        with drilling(options, tmp_path / "kept") as process:
            details = {}
            while not (line := process.stderr.readline()).startswith("Waiting"):
                assert line
                details.update([line.split()] if line.startswith("  ") else [])
            env = os.environ | {f"RTRS_{name.upper()}": value for name, value in details.items()}
            with subprocess.Popen([*TOY, "naive"], env=env, stdout=subprocess.PIPE) as client:
                try:
                    assert process.stderr.readline().startswith("[1/3] unknown-tag")
                    assert process.stderr.readline().startswith("[2/3] silence")
                    process.send_signal(signal.SIGINT)
                    scorecard = process.stdout.read()
                    trades = (line for line in client.stdout if line.startswith(b"1=T"))
                    lines = [next(trades)]
                    while not decode(lines[-1]).unknown_tags:
                        lines.append(next(trades))
                finally:
                    client.kill()
            assert process.wait() == 1
        return details, Path(details["ca"]).read_bytes(), lines, scorecard

    first = run_once()
    assert run_once() == first
    scorecard = first[-1]
    assert "unknown-tag  PASS" in scorecard and "silence      NOT RUN" in scorecard
    assert "not observed  output" in scorecard
    assert "interrupted" in scorecard and scorecard.endswith("NOT PASSED: 1 pass, 2 not run.\n")


@pytest.mark.process
def test_tail_passes_all_that_a_socket_can_meet(scorecard_of):
    scorecard = scorecard_of("tail")
    unmet = dict.fromkeys(("web-429", "web-430"), "not exercised")
    assert verdicts(scorecard) == dict.fromkeys(SCENARIOS, "pass") | unmet, scorecard
    assert scorecard["passed"] and scorecard["transport"] == "socket" and scorecard["notes"] == []


@pytest.mark.process
def test_sync_passes_all_that_a_poller_can_meet_and_stores_the_trades(scorecard_of, folder):
    scorecard = scorecard_of("sync")
    unmet = {"silence": "not exercised", "inactive": "not exercised", "overlap": "not observed"}
    assert verdicts(scorecard) == dict.fromkeys(SCENARIOS, "pass") | unmet, scorecard
    assert scorecard["passed"] and scorecard["transport"] == "web"
    changes = subprocess.check_output([*shlex.split(FEED), "changes", folder / "trades.db"])
    findings = [one["checks"][0]["finding"] for one in scorecard["scenarios"] if one["checks"]]
    *earlier, last = (int(finding.split()[1].replace(",", "")) for finding in findings)
    # Five trades come before the first scenario, and the stop may overtake the last one's commit.
    assert 0 <= len(changes.splitlines()) - 5 - sum(earlier) <= last


def test_a_naive_client_fails_exactly_what_it_should(scorecard_of):
    scorecards = [scorecard_of(f"naive {number}") for number in (1, 2, 3)]
    results = {one["scenario"]: one for scorecard in scorecards for one in scorecard["scenarios"]}
    assert {name: (one["verdict"], set(failures(one))) for name, one in results.items()} == {
        "gap": ("fail", {"trades"}),
        "overlap": ("fail", {"repeats"}),
        "silence": ("fail", {"trades", "back after silence"}),
        "cut": ("fail", {"trades", "broken lines"}),
        "inactive": ("fail", {"trades"}),
        "small-batch": ("fail", {"trades"}),
        "unknown-tag": ("pass", set()),
        "burst": ("pass", set()),
        "new-day": ("pass", set()),
        "dns-move": ("fail", {"trades", "new address"}),
        "web-429": ("not exercised", set()),
        "web-430": ("not exercised", set()),
        "web-550": ("fail", {"trades"}),  # it also lacks the next day's first trades
    }
    [lost] = results["gap"]["never_received"]
    assert lost["day"] == "2026-03-02" and 3 <= lost["last"] - lost["first"] + 1 <= 12
    assert not any(scorecard["passed"] for scorecard in scorecards)


@pytest.mark.parametrize(
    ("client", "check", "allowed"),
    [("hammer", "reconnection interval", 30), ("poller", "poll interval", 5)],
)
def test_a_hammering_client_is_too_fast_and_nothing_else(scorecard_of, client, check, allowed):
    result = scorecard_of(client)["scenarios"][0]
    [(name, found)] = failures(result).items()
    assert (result["verdict"], name, found["verdict"]) == ("fail", check, "too fast")
    assert found["measured_seconds"] < found["allowed_seconds"] == allowed


def test_a_client_that_never_asked_the_name_server_has_not_passed_the_move(scorecard_of):
    assert verdicts(scorecard_of("hammer"))["dns-move"] == "not exercised"


def test_a_sleepy_client_is_too_late(scorecard_of):
    found = failures(scorecard_of("sleepy")["scenarios"][0])["next reconnection"]
    assert found["verdict"] == "too late"
    assert found["measured_seconds"] > found["allowed_seconds"] == 120 + 0.5 * 600


@pytest.mark.parametrize(
    ("client", "reasons"),
    [
        ("sleeper", ["left at Close", "still on an earlier day"]),
        ("daily", ["left at Close"]),
        ("patient", ["no page showed it"]),
    ],
)
def test_a_client_that_goes_by_its_own_clock_neither_fails_nor_passes(
    scorecard_of, client, reasons
):
    scorecard = scorecard_of(client)
    assert set(verdicts(scorecard).values()) == {"not exercised"}, scorecard
    for result, words in zip(scorecard["scenarios"], reasons, strict=True):
        assert words in result["reason"]
    assert (scorecard["passed"], scorecard["stopped"], scorecard["notes"]) == (False, "", [])


def call(*arguments):
    return CliRunner().invoke(Group(commands=[drill]), ["drill", *map(str, arguments)])


def test_the_list_and_the_manual_describe_every_scenario():
    listing = call("--list").stdout
    manual = (Path(__file__).parents[4] / "docs/testing/drills.md").read_text()
    assert {line.split()[0] for line in listing.splitlines() if line[0] != " "} == SCENARIOS
    assert listing.count("Expected: ") == listing.count("Specification: ") == len(SCENARIOS)
    assert all(f"| `{name}` |" in manual for name in SCENARIOS)


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["gaps"], 2, "'gap', 'overlap'"),
        (["--date", "2026-03-07"], 2, "the next is 2026-03-09"),
        (["--time-scale", "nan"], 2, "give a number"),
        (["--listen", "localhost"], 2, "IPv4"),
        (["--client-output", "-"], 2, "give --client too"),
        (["--client-output", __file__], 2, "not an empty file"),
        (["--client", "client {password}"], 2, "RTRS_PASSWORD"),
        (["--client", "client 'open"], 2, "quotes"),
        (["--client", "./no-such-client"], 1, "Cannot start ./no-such-client"),
        (["--client", "sh -c 'exit 3'"], 1, "exited with status 3 before it logged in"),
        (["--keep", Path(__file__).parent], 1, "holds other files"),
        (["--wait", "0"], 1, "No client logged in"),
    ],
)
@pytest.mark.process
def test_a_mistake_gets_its_cure(arguments, status, words):
    result = call(*arguments)
    assert result.exit_code == status and words in result.output, result.output


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert (
            f"Port {port} is in use: give another with --web-port"
            in call("--web-port", port).output
        )


def test_a_client_that_exits_fails_that_scenario_and_is_started_again_for_the_next(scorecard_of):
    scorecard = scorecard_of("quitter")
    assert verdicts(scorecard) == {"cut": "fail", "unknown-tag": "pass"}
    assert set(failures(scorecard["scenarios"][0])) == {"trades", "process"}
