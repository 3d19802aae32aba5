"""`make bench`. Exits 1 if a target is missed.

Names on the command line choose benchmarks, and sizes may follow each: `report_rate rounds=3`.
"""

import inspect
import sys
import tempfile
from pathlib import Path

from rich.console import Console
from rich.table import Table

from tests.benchmarks.cluster import cluster
from tests.benchmarks.crowd import crowd
from tests.benchmarks.dealer import dealer
from tests.benchmarks.desk import desk
from tests.benchmarks.endurance import endurance
from tests.benchmarks.fan_out import broker_fan_out, fan_out
from tests.benchmarks.feed_handler import decoding, rebuild
from tests.benchmarks.feed_only import feed_only
from tests.benchmarks.forward import forward
from tests.benchmarks.generate import generate
from tests.benchmarks.growth import growth
from tests.benchmarks.latency import latency
from tests.benchmarks.load_latency import load_latency
from tests.benchmarks.parsing import parsing
from tests.benchmarks.portal import portal, trace_portal
from tests.benchmarks.publish import publish
from tests.benchmarks.queries import queries
from tests.benchmarks.reports import aiomqtt_rate, echo_rate, idle_report, memory, report_rate
from tests.benchmarks.store_size import store_size
from tests.benchmarks.trace import trace_rate
from tests.benchmarks.watch import watch

BENCHMARKS = {
    run.__name__: run
    for run in (
        report_rate,
        aiomqtt_rate,
        echo_rate,
        idle_report,
        trace_rate,
        fan_out,
        broker_fan_out,
        feed_only,
        latency,
        load_latency,
        endurance,
        crowd,
        memory,
        store_size,
        growth,
        portal,
        trace_portal,
        cluster,
        dealer,
        desk,
        watch,
        forward,
        generate,
        parsing,
        decoding,
        rebuild,
        publish,
        queries,
    )
}


def choose(words):
    """Return each benchmark's name with its sizes."""
    chosen = []
    for word in words or BENCHMARKS:
        size, _, value = word.partition("=")
        if word in BENCHMARKS:
            chosen.append((word, {}))
        elif not (chosen and value):
            sys.exit(f"There is no benchmark {word}: choose from {', '.join(BENCHMARKS)}.")
        else:
            name, sizes = chosen[-1]
            _, *known = inspect.signature(BENCHMARKS[name]).parameters
            if size not in known or not value.isdecimal() or not int(value):
                takes = f"whole numbers above 0 for {', '.join(known)}" if known else "no sizes"
                sys.exit(f"{name} takes {takes}, not {word}.")
            sizes[size] = int(value)
    return chosen


def main(words):
    chosen = choose(words)
    # In the checkout, not the temporary folder, which may be in memory and make fsync free.
    scratch = Path("build").resolve()
    scratch.mkdir(exist_ok=True)
    table = Table("Benchmark", "Ours", "Baseline", "Ratio", "Target", "Met", box=None)
    all_met = True
    for name, sizes in chosen:
        print(f"Running {name}...", file=sys.stderr)
        with tempfile.TemporaryDirectory(dir=scratch) as folder:
            for *cells, met in BENCHMARKS[name](Path(folder), **sizes):
                print(*filter(None, cells), sep=" | ", file=sys.stderr)  # long before the table
                table.add_row(*cells, {True: "yes", False: "NO", None: ""}[met])
                all_met &= met is not False
    Console(width=160).print(table)
    sys.exit(not all_met)


if __name__ == "__main__":
    main(sys.argv[1:])
