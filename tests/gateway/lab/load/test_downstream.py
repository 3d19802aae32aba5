"""`load --client` and relays, with real processes."""

import json
import re
import shlex
import sys
from pathlib import Path

import psutil
import pytest
from click.testing import CliRunner

from gateway.cli.main import main
from tests.gateway.lab.load.test_load import PASSWORD, refusal, running
from tests.gateway.server.relay.samples import RelayProcess
from tests.gateway.store.test_workers import has_ended
from tests.support.sites import make_site, wait_for

TOY = shlex.join([sys.executable, "-S", str(Path(__file__).with_name("toy_consumer.py"))])
TAIL = shlex.join([sys.executable, "-c", "from feedhandler.cli import main; main()", "tail"])
SHORT = ("--rate", 200, "--seconds", 0.3, "--dealers", 1, "--subscribers", 0)


@pytest.fixture(scope="module")
def beta(serve_shared):
    return serve_shared("site.beta=true", "web.request_interval_seconds=0", speed=1)


@pytest.fixture
def load(tmp_path):
    def run(*arguments):
        with running(*arguments, "--json", tmp_path / "load.json", **PASSWORD) as process:
            output, _ = process.communicate()
        result = json.loads((tmp_path / "load.json").read_text())
        assert process.returncode == (result["verdict"] != "passed"), output
        return result, output

    return run


def faults(result):
    return {one["kind"]: one["examples"][0] for one in result["faults"]}


def samples(result, *names):
    return [result["latency_ms"][name]["count"] for name in names]


@pytest.mark.process
def test_our_own_handler_passes_at_the_end_of_a_chain_whose_every_hop_is_timed(load):
    client = f"{TAIL} --format wire --host {{host}} --nameserver {{nameserver}} 2>/dev/null"
    options = ("--feed-only", "--stages", "1000:0.3", "--subscribers", 2, "--relays", 2)
    patience = ("--max-lag", 60, "--wait", 60)
    result, output = load(*options, *patience, "--client", f"sh -c {shlex.quote(client)}")
    assert "PASSED" in output and "The client wrote all 300 lines" in output
    assert samples(result, "hop_0", "hop_1", "hop_2", "client", "feed") == [300] * 4 + [600]
    assert result["deliveries"] == 900


def test_a_client_that_drops_repeats_reorders_alters_lags_and_stops_reading(beta, load):
    client = f"{TOY} drop:2 repeat:4 reorder:6 alter:9 lag:11 hang:20"
    patience = ("--max-lag", 0.25, "--drain-seconds", 1.5, "--wait", 60)
    result, output = load("--site", beta.site.folder, *SHORT, *patience, "--client", client)
    found = faults(result)
    first = int(re.fullmatch(r"the client never got line (\d+)", found.pop("lost"))[1]) - 1
    assert found.pop("repeated") == f"the client got line {first + 3} again"
    assert found.pop("out of order") == f"the client got line {first + 5} after line {first + 6}"
    assert found.pop("differing").startswith(f"the client wrote line {first + 8} as")
    assert found.pop("too slow").endswith("after it was due, and --max-lag is 0.25 s")
    assert not found
    assert f"never got lines {first + 19} to {first + result['lines'] - 1}, at the end" in output
    assert "check that it flushes" in output


def test_a_client_that_dies_ends_the_run(beta, load):
    options = ("--site", beta.site.folder, *SHORT, "--seconds", 600, "--wait", 60)
    result, _ = load(*options, "--client", f"{TOY} die:3")
    assert "the client exited with status 3" in faults(result)["client exited"]
    assert samples(result, "client", "hop_0") == [2, result["lines"]]


def test_a_client_that_cannot_log_in_stops_the_run_before_any_load(beta):
    said = refusal("--site", beta.site.folder, *SHORT, "--client", "false")
    assert "exited with status 1 before it logged in" in said


@pytest.mark.process
def test_the_workers_the_temporary_gateway_and_the_client_end_when_the_run_is_killed(tmp_path):
    with running("--seconds", 600, "--client", f"{TOY} hang:1", TMPDIR=str(tmp_path)) as run:
        children = psutil.Process(run.pid).children()
        children += [one for own in children for one in own.children() if "hang:1" in one.cmdline()]
    assert len(children) == 5
    wait_for(lambda: all(has_ended(one.pid) for one in children), "them to end")


def test_a_relay_of_the_users_own_is_measured_end_to_end(beta, load, tmp_path):
    """It has its own authority and accounts, which the site knows nothing of."""
    upstream = ("--upstream", "localhost", "--user", "vendor", "--ca", beta.site.ca_file)
    upstream += ("--port", beta.ports["feed"], "--web-port", beta.ports["web"], "--pace-seconds", 0)
    with RelayProcess(make_site(tmp_path / "relay"), *upstream) as relay:
        wait_for(relay.is_ready, "the relay to catch up")
        options = ("--site", beta.site.folder, *SHORT, "--subscribers", 1, "--host", "localhost")
        options += ("--port", relay.ports["feed"], "--ca", relay.site.ca_file)
        assert "give --user and the password" in refusal(*options)
        result, output = load(*options, "--user", "vendor")
    assert "PASSED" in output and "through the relay at localhost" in result["target"]
    assert samples(result, "hop_0", "hop_1", "feed") == [result["lines"]] * 3


def test_relays_and_a_client_read_a_site_with_its_own_and_client_certificates(
    serve, load, tmp_path
):
    other = make_site(tmp_path / "authority")
    issue = ["certificate", "issue", other.folder, "load", "--output", ours := tmp_path / "us.pem"]
    assert CliRunner().invoke(main, list(map(str, issue))).exit_code == 0
    files = {"certificate": "server.pem", "key": "server.key", "client_ca": "ca.pem"}
    settings = [f"tls.{name}={other.certs / file}" for name, file in files.items()]
    site = serve("site.beta=true", *settings, speed=1).site
    options = ("--site", site.folder, *SHORT, "--ca", other.ca_file)
    assert "give --certificate" in refusal(*options)
    options += ("--certificate", ours, "--max-lag", 60, "--wait", 60)
    result, output = load(*options, "--relays", 1, "--client", TOY)
    assert "PASSED" in output
    assert samples(result, "hop_0", "hop_1", "client") == [result["lines"]] * 3


FEED = ("--host", "localhost", "--user", "vendor")


@pytest.mark.parametrize(
    ("arguments", "cure"),
    [
        (("--max-lag", 1), "give --client too"),
        (("--client", ""), "is empty"),
        (("--client", "cat {password}"), "take the password from RTRS_PASSWORD"),
        (("--client", "cat", *FEED), "only subscribes cannot know"),
        (("--relays", 1, "--dealers", 0), "only subscribes cannot know"),
        (("--relays", 1, "--site", ".", *FEED), "drop one"),
        (("--relays", 9), "range"),
        (("--client", "cat", "--segment", "1/1", "--start-at", "2099-01-05T10:00Z"), "one machine"),
    ],
)
def test_a_wrong_call_exits_2(arguments, cure):
    assert cure in refusal(*arguments, status=2)
