"""Runs `rtrs-gateway load` on a benchmark's own gateway."""

import json
import subprocess
import sys

from tests.benchmarks.rig import PASSWORD
from tests.support.sites import GatewayProcess, make_site


def beta_gateway(folder, users):
    """`users` maps the accounts to their roles. The load adds its own."""
    accounts = {name: (role, PASSWORD) for name, role in users.items()}
    site = make_site(folder / "site", accounts)
    return GatewayProcess(site, "site.beta=true", "feed.connections_per_user=100", speed=1)


def load(gateway, rate, subscribers, seconds):
    folder = gateway.site.folder
    return run_load(folder.with_suffix(".json"), rate, subscribers, seconds, f"--site={folder}")


def run_load(result, rate, subscribers, seconds, *options):
    """Return the run's JSON, which is written to the file `result`."""
    command = [sys.executable, "-m", "gateway", "load", *options]
    command += [f"--rate={rate}", f"--subscribers={subscribers}", f"--seconds={seconds}"]
    run = subprocess.run([*command, f"--json={result}"], capture_output=True, text=True)
    if not run.stdout:
        raise RuntimeError(run.stderr)
    print(run.stdout, file=sys.stderr)
    return json.loads(result.read_text())


def p99(result):
    return result["latency_ms"]["feed"]["p99"]


def faults(*results):
    return sum(fault["count"] for result in results for fault in result["faults"])
