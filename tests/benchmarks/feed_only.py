"""`load --feed-only`, which checks and times every line, against clients that only count bytes."""

import statistics

import uvloop

from tests.benchmarks.fan_out import (
    SUBSCRIBERS,
    feed_server,
    gateway_server,
    receive_burst,
    site_and_burst,
)
from tests.benchmarks.loading import faults, p99, run_load
from tests.benchmarks.rig import Figure, ratio_figure

LINES_A_SECOND = 100_000
SECONDS = 10
ROUNDS = 3
BURSTS_A_ROUND = 3


def feed_only(folder):
    def run(rate, subscribers):
        result = run_load(folder / "load.json", rate, subscribers, SECONDS, "--feed-only")
        assert not faults(result), result["summary"]
        return result

    rate = run("max", 1)["reports_a_second"]
    name, target = "--feed-only to one subscriber", f">= {LINES_A_SECOND:,}"
    yield Figure(name, f"{rate:,.0f} lines a second", "", "", target, rate >= LINES_A_SECOND)
    paced = run(LINES_A_SECOND, 1)
    name, ours = f"Its p99 at {LINES_A_SECOND:,} a second", f"{p99(paced):.1f} ms"
    yield Figure(name, ours, "", "", "rate reached", not paced["shortfall"])

    site, lines = site_and_burst(folder)
    checked, counted = [], []
    with feed_server(gateway_server, site, lines) as server:
        for _ in range(ROUNDS):
            checked.append(run("max", SUBSCRIBERS)["reports_a_second"] * SUBSCRIBERS)
            for _ in range(BURSTS_A_ROUND):
                counted.append(uvloop.run(receive_burst(server, site.ca_file)))
    name = f"--feed-only to {SUBSCRIBERS}, against fan-out"
    yield ratio_figure(name, *map(statistics.median, (checked, counted)), "lines a second", 0.8)
