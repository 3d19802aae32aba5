import os
import re
import signal
import ssl
import subprocess
import sys
from contextlib import contextmanager
from itertools import takewhile
from types import SimpleNamespace

import pytest

from tests.gateway.web.portal.trading import TRADE
from tests.support.portal import PortalClient

pytestmark = pytest.mark.process


@contextmanager
def demo(seconds, folder):
    command = [sys.executable, "-m", "gateway", "demo", "--seconds", str(seconds)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env={**os.environ, "TMPDIR": str(folder)}, **pipes) as process:
        try:
            yield process
            assert (process.wait(30), process.stderr.read()) == (0, "")
        finally:
            process.kill()
    assert list(folder.iterdir()) == []


def wait_for_a_trade(process):
    assert any(line.split()[:1] == ["1"] for line in process.stdout)


def test_the_demo_fills_a_gap_and_checks_itself(tmp_path):
    with demo(0.3, tmp_path) as process:
        output = process.stdout.read()
    assert "rtrs-feed tail --host localhost" in output
    assert "filled the gap" in output
    assert any(line.split()[2:4] == ["new", "dealer"] for line in output.splitlines())
    assert output.splitlines()[-1].startswith("OK: ")


def test_the_portal_can_be_used_and_ctrl_c_ends_the_demo_with_its_check(tmp_path):
    with demo(600, tmp_path) as process:
        start = "".join(takewhile(lambda line: line.split()[:1] != ["1"], process.stdout))
        site = SimpleNamespace(
            host="localhost",
            ports={"web": int(re.search(r"https://localhost:(\d+)/", start)[1])},
            tls=ssl.create_default_context(cafile=re.search(r"--ca (\S+)", start)[1]),
        )
        dealer = PortalClient(site, *re.search(r"\n  dealer +(\S+) +(\S+)", start).groups())
        page = dealer.submit("/portal/new", xref="GUEST", **TRADE)
        assert "GUEST is reported" in dealer.post("/portal/new", page.fields).text  # unlisted bond
        process.send_signal(signal.SIGINT)
        last = process.stdout.read().splitlines()[-1]
        assert last.startswith("OK: ") and "1 more from you" in last


def test_a_closed_pipe_ends_the_demo_quietly(tmp_path):
    with demo(600, tmp_path) as process:
        wait_for_a_trade(process)
        process.stdout.close()
