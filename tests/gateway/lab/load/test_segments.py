"""A load in segments against real sites, and what `load-report` makes of the results."""

import copy
import json
import os
import re
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
from click.testing import CliRunner
from hdrh.histogram import HdrHistogram

from gateway.cli.main import main
from tests.gateway.lab.load.test_load import count, refusal
from tests.support.namespaces import hosts
from tests.support.sites import MONDAY

GATEWAY = (sys.executable, "-m", "gateway")
JOB = Path(__file__).parents[4] / "deploy/kubernetes/load-job.yaml"
NO_LIMITS = ("feed.login_interval_seconds=0", "feed.connections_per_user=100")
# The gateway's command, on a machine whose clock is an hour fast.
AN_HOUR_FAST = """
import time
true = time.time_ns
time.time_ns = lambda: true() + 3600 * 10**9
from gateway.cli.main import main
main()
"""


def together(commands_for):
    """Run segments, and return their outputs. A busy machine gets a later start."""
    for lead in (4.5, 12, 40):
        with ExitStack() as stack:
            processes = []
            for command, environment in commands_for(f"{time.time() + lead:.3f}"):
                pipes = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
                process = subprocess.Popen(
                    list(map(str, command)), env=os.environ | environment, text=True, **pipes
                )
                processes.append(stack.enter_context(process))
                stack.callback(process.kill)
            outputs = [process.communicate() for process in processes]
        if not any("late for the start" in errors for _, errors in outputs):
            break
    assert [process.returncode for process in processes] == [0] * len(processes), outputs
    return [output for output, _ in outputs]


@pytest.fixture(scope="module")
def beta(serve_shared):
    return serve_shared("site.beta=true", *NO_LIMITS, speed=1)


@pytest.fixture(scope="module")
def finished(beta, tmp_path_factory):
    folder = tmp_path_factory.mktemp("segments")
    options = ("--site", beta.site.folder, "--stages", "200-600:1", "--dealers", 3)
    options += ("--subscribers", 3, "--processes", 1)

    def commands(start):
        for number, program in ((1, GATEWAY), (2, (sys.executable, "-c", AN_HOUR_FAST))):
            own = ("--segment", f"{number}/2", "--json", folder / f"{number}.json")
            yield (*program, "load", *options, "--start-at", start, *own), {}

    together(commands)
    return [json.loads((folder / f"{number}.json").read_text()) for number in (1, 2)]


@pytest.fixture
def segments(finished):
    return copy.deepcopy(finished)


@pytest.fixture
def report(tmp_path):
    """Runs `load-report` on results, and returns its status, its words and its JSON."""

    def run(*results, options=()):
        paths, output = [tmp_path / f"{n}.json" for n in range(len(results))], tmp_path / "out"
        for path, result in zip(paths, results, strict=True):
            path.write_text(result if isinstance(result, str) else json.dumps(result))
        output.unlink(missing_ok=True)
        arguments = ["load-report", *paths, "--json", output, *options]
        ran = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        return ran.exit_code, ran.output, output.exists() and json.loads(output.read_text())

    return run


def test_the_merge_is_the_sum_of_its_segments(beta, segments, report):
    status, _, whole = report(*reversed(segments))
    assert (status, whole["verdict"], whole["other_lines"]) == (0, "passed", 0)
    assert whole["sent"] == whole["answered"] == sum(one["sent"] for one in segments) >= 400
    assert whole["deliveries"] == 3 * whole["lines"] and whole["offered_a_second"] == 400
    assert sum(one["offered"] for one in whole["timeline"]) == pytest.approx(400)
    assert sum(one["sent"] for one in whole["timeline"]) == whole["sent"]
    for name in ("ack", "reply", "feed"):
        theirs = HdrHistogram.decode(segments[0]["latency_ms"][name]["hdr"])
        theirs.decode_and_add(segments[1]["latency_ms"][name]["hdr"])
        ours = whole["latency_ms"][name]
        assert HdrHistogram.decode(ours["hdr"]).equals(theirs)
        assert ours["p99"] == theirs.get_value_at_percentile(99) / 100
        assert ours["max"] == max(
            one["latency_ms"][name]["max"] for one in whole["timeline"] if name in one["latency_ms"]
        )
    assert not (beta.site.data / "load-access.json").exists()


def test_a_wrong_clock_is_measured_and_allowed_for(segments, report):
    for one, ahead in zip(report(*segments)[2]["machines"], (0, 3_600_000), strict=True):
        assert abs(one["clock_ahead_ms"] - ahead) <= one["clock_error_ms"] + 50


@pytest.mark.parametrize(
    ("errors", "words"),
    [
        ((1, 1.5), "right to within 2.50 ms"),
        ((1, 1.6), "withheld, since two clocks may differ by 2.60 ms"),
        ((1, None), "withheld, since the clock error of segment 2 is unknown"),
    ],
)
def test_a_latency_that_the_clocks_would_spoil_is_withheld(segments, report, errors, words):
    for one, error in zip(segments, errors, strict=True):
        one["machines"][0]["clock_error_ms"] = error
    lines = [one["segment"]["lines"] for one in segments]
    lines[0] |= {"due": {"7": 500}, "arrived": {"8": 1600}}  # both took 10 ms
    lines[1] |= {"due": {"8": 600}, "arrived": {"7": 1500}}
    _, said, whole = report(*segments)
    assert words in said and "feed" in whole["latency_ms"]
    across = whole["latency_ms"].get("across")
    assert across is None if "withheld" in words else (across["count"], across["max"]) == (2, 10)


def test_faults_are_added_and_keep_their_segment(segments, report):
    for one, lost in zip(segments, (3, 4), strict=True):
        one |= {"verdict": "failed", "faults": [{"kind": "lost", "count": lost, "examples": ["x"]}]}
    status, _, whole = report(*segments)
    examples = ["in segment 1, x", "in segment 2, x"]
    assert (status, whole["faults"]) == (1, [{"kind": "lost", "count": 7, "examples": examples}])


def test_an_interrupted_segment_is_no_pass(segments, report):
    segments[1]["verdict"] = "interrupted"
    segments[1]["segment"]["lines"]["checked"][1] -= 50
    status, said, _ = report(*segments)
    assert status == 1 and "INTERRUPTED" in said and "segment 2 was interrupted" in said


@pytest.mark.parametrize("key", ["block_checksums", "line_checksums"])
def test_segments_that_got_different_bytes_fail(segments, report, key):
    segments[0]["segment"]["lines"][key]["9"] = 1
    segments[1]["segment"]["lines"][key]["9"] = 2
    status, said, _ = report(*segments)
    lines = "line 9" if key == "line_checksums" else "lines 2304 to 2559"
    assert status == 1 and f"segments 1 and 2 got {lines} with different bytes" in said


def test_lines_that_a_segment_did_not_wait_for_fail(segments, report):
    first, last = segments[1]["segment"]["lines"]["checked"]
    segments[1]["segment"]["lines"]["checked"] = [first + 2, last - 5]
    status, _, whole = report(*segments)
    assert (status, [(one["kind"], one["count"]) for one in whole["faults"]]) == (
        1,
        [("unchecked", 7)],
    )


def test_only_all_the_segments_of_one_run_are_merged(segments, report):
    first, second = segments

    def changed(**fields):
        return second | {"segment": second["segment"] | fields}

    damaged = copy.deepcopy(second)
    damaged["latency_ms"]["feed"]["hdr"] = damaged["latency_ms"]["feed"]["hdr"][:-20]
    for results, words in (
        ([first], "Segment 2/2 is missing"),
        ([first, first], "both segment 1/2"),
        ([first, changed(start_at=1)], "differ in --start-at"),
        ([first, changed(access="other")], "differ in their accounts"),
        ([first, changed(plan=second["segment"]["plan"] | {"seed": 2})], "differ in --seed"),
        ([first, second | {"segment": None}], "a whole run"),
        ([first, json.dumps(second)[:-9]], "not the result of a load"),
        ([first, ""], "not the result of a load"),
        ([first, damaged], "histogram"),
    ):
        status, said, written = report(*results)
        assert (status, written) == (1, False) and words in said and "PASSED" not in said


def test_two_runs_side_by_side(segments, report, tmp_path):
    before = report(*segments)[2]
    after = copy.deepcopy(before) | {"target": "<b>x</b>"}
    after["reports_a_second"] = before["reports_a_second"] / 2
    page = tmp_path / "both.html"
    status, said, _ = report(before, after, options=("--compare", "--html", page))
    assert status == 0 and re.search(r"Achieved, reports a second .* -50%", said)
    html = page.read_text()
    assert "A achieved" in html and "B offered" in html and "&lt;b&gt;x" in html
    assert not re.search(r"<script|https?:|src=|url\(", html)
    gate = ("--compare", "--max-regression", 10)
    assert report(before, before, options=gate)[0] == 0
    status, said, _ = report(before, after, options=gate)
    assert status == 1 and "Regression" in said
    assert "only one segment" in report(before, segments[0], options=gate)[1]


def test_the_page_plots_the_rates_the_lag_and_every_hop(segments, report, tmp_path):
    whole, page = report(*segments)[2], tmp_path / "run.html"
    for holder in (whole, whole["timeline"][0]):
        measured = holder["latency_ms"]
        measured |= dict.fromkeys(
            ["client", *(f"hop_{n}" for n in range(9))], measured["generator_lag"]
        )
    whole["machines"][0]["host"] = "<i>"
    assert report(whole, options=("--html", page))[0] == 0
    legends = set(re.findall(r"</i>([^<]+)</span>", html := page.read_text()))
    assert {"offered", "achieved", "Client", "Site", "Relay 1", "Relay 8"} <= legends
    assert "1/2 on &lt;i&gt;" in html


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--segment 0/2", "give K/N"),
        ("--segment 3/2", "give K/N"),
        ("--segment 1/2", "both --segment"),
        ("--start-at 2026-03-02T09:30:00", "with its zone"),
        ("--segment 1/2 --start-at 1", "share one target"),
        ("--segment 1/2 --start-at 1 --site s", "give --json"),
        ("--segment 1/2 --start-at 1 --feed-only", "--feed-only runs on one machine"),
        ("--segment 1/2 --start-at 1 --relays 1", "--relays runs on one machine"),
        ("--segment 1/2 --start-at 1 --site s --json j --dealers 1", "cannot be shared among 2"),
        ("--write-access a", "--site"),
        ("--write-access a --site s --rate 5", "drop --rate"),
    ],
)
def test_impossible_options_are_refused(arguments, words):
    assert words in refusal(*arguments.split(), status=2)


def test_an_access_file_sends_nothing_late_or_to_a_site_that_is_not_beta(
    beta, serve_shared, tmp_path
):
    path, other = tmp_path / "access.json", serve_shared()
    arguments = ["load", "--site", str(beta.site.folder), "--write-access", str(path)]
    assert CliRunner().invoke(main, arguments).exit_code == 0
    assert path.stat().st_mode & 0o777 == 0o600
    journal = count(beta.site, "journal")
    options = ("--access", path, "--segment", "1/1", "--start-at")
    assert "late for the start" in refusal(*options, int(time.time()) - 1)
    assert "check its time zone" in refusal(*options, int(time.time()) + 7200)
    assert "written for --dealers 4" in refusal(*options, 1, "--dealers", 5, status=2)
    assert count(beta.site, "journal") == journal
    access = json.loads(path.read_text())
    access |= {"web_port": other.ports["web"], "ca": other.site.ca_file.read_text()}
    path.write_text(json.dumps(access))
    assert "not marked as a test platform" in refusal(*options, int(time.time()) + 60)


@pytest.mark.process
def test_the_kubernetes_jobs_command_across_network_namespaces(tmp_path, report):
    script = re.search(r"- \|\n((?: {14}.*\n)+)", JOB.read_text())[1]
    script = script.replace("rtrs-gateway", " ".join(GATEWAY))
    with hosts(3) as (home, *away), ExitStack() as stack:
        site, access = tmp_path / "site", tmp_path / "access.json"
        assert CliRunner().invoke(main, ["init", str(site), "--host", home.address]).exit_code == 0
        settings = ("site.beta=true", f"listen.host={home.address}", *NO_LIMITS)
        serve = (*home.prefix, *GATEWAY, "serve", site, "--clock", MONDAY)
        server = subprocess.Popen(
            [*serve, *(f"--set={one}" for one in settings)], stderr=subprocess.PIPE, text=True
        )
        stack.enter_context(server)
        stack.callback(server.kill)
        assert any('"serving"' in line for line in server.stderr)
        arguments = ["load", "--site", str(site), "--subscribers", "2"]
        assert CliRunner().invoke(main, [*arguments, "--write-access", str(access)]).exit_code == 0

        def pods(start):
            # So slow that the first segment's only report is long before the second's.
            shared = {"SEGMENTS": "2", "ACCESS": str(access), "START_AT": start}
            shared["OPTIONS"] = "--rate 0.7 --seconds 1.5"
            for index, host in enumerate(away):
                environment = shared | {"JOB_COMPLETION_INDEX": str(index)}
                yield (*host.prefix, "sh", "-c", script), environment

        logs = together(pods)
    status, said, whole = report(*(re.search(r"^\{.*", log, re.MULTILINE)[0] for log in logs))
    assert status == 0 and whole["target"] == f"the site at {home.address}", said
    assert whole["answered"] >= 2 and whole["deliveries"] == 2 * whole["lines"] > 0
