"""A gateway whose log goes to a pipe that nobody reads."""

import fcntl
import json
import subprocess
import sys

import pytest

from tests.support.clients import subscriber
from tests.support.sites import FREE_PORTS, GatewayProcess


@pytest.mark.process
def test_logins_go_on_and_the_log_is_whole_once_it_is_read(new_site):
    command = [sys.executable, "-m", "gateway", "serve", new_site.folder, *FREE_PORTS]
    command += ["--set", "feed.login_interval_seconds=0"]
    gateway = GatewayProcess(new_site)
    with subprocess.Popen(command, stderr=subprocess.PIPE) as gateway.process:
        try:
            fcntl.fcntl(gateway.process.stderr, fcntl.F_SETPIPE_SZ, 4096)  # about 15 logins
            events = map(json.loads, gateway.process.stderr)
            serving = next(one for one in events if one["event"] == "serving")
            gateway.ports = {name: serving[f"{name}_port"] for name in gateway.ports}
            for _ in range(60):
                subscriber(gateway).close()
            gateway.process.terminate()
            names = [one["event"] for one in events]
            assert (names.count("subscriber joined"), names[-1]) == (60, "stopped")
            assert gateway.process.wait(20) == 0
        finally:
            gateway.kill()
