"""1,000 reports a second to 100 subscribers for a minute, as `rtrs-gateway load` measures it.

The baseline is the same rate to a single subscriber, which shows what the fan-out adds.
"""

import json
import os
import subprocess
import sys

from tests.benchmarks.rig import Figure

RATE, SUBSCRIBERS, SECONDS = 1000, 100, 60
MOST_P99_MS = 100
MOST_GROWTH = 1.1  # the market's memory of recent lines is still filling, up to its bound


def load(folder, subscribers, seconds):
    command = [sys.executable, "-m", "gateway", "load", f"--json={folder / 'load.json'}"]
    command += [f"--rate={RATE}", f"--subscribers={subscribers}", f"--seconds={seconds}"]
    run = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | {"TMPDIR": str(folder)}
    )
    if not run.stdout:
        raise SystemExit(run.stderr)
    print(run.stdout, file=sys.stderr)
    return json.loads((folder / "load.json").read_text())


def latency(folder):
    results = [load(folder, SUBSCRIBERS, SECONDS), load(folder, 1, SECONDS // 3)]
    ours, alone = (result["latency_ms"]["feed"]["p99"] for result in results)
    result = results[0]
    faults = sum(fault["count"] for fault in result["faults"]) + result["unsent"]
    early, late = (result["timeline"][at - 1]["resident_mb"] for at in (SECONDS // 3, SECONDS))
    return [
        Figure(
            f"p99 from report due to {SUBSCRIBERS} subscribers",
            f"{ours:,.1f} ms",
            f"{alone:,.1f} ms to one",
            f"{ours / alone:.2f}x",
            f"< {MOST_P99_MS} ms",
            ours < MOST_P99_MS,
        ),
        Figure(
            f"Faults in {result['deliveries']:,} deliveries", str(faults), "", "", "0", not faults
        ),
        Figure(
            "The load's memory at the end",
            f"{late:.0f} MB",
            f"{early:.0f} MB at {SECONDS // 3} s",
            f"{late / early:.2f}x",
            f"<= {MOST_GROWTH}x",
            late / early <= MOST_GROWTH,
        ),
    ]
