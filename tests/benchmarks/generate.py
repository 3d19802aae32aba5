"""`generate`, against release 0.1.0 from the repository's history. Start-up is counted."""

import resource
import statistics

from tests.benchmarks.release import both_trees, python
from tests.benchmarks.rig import ratio_figure

TRADES = 50_000
ROUNDS = 3
COMMAND = "import runpy; runpy.run_module('gateway', run_name='__main__')"


def trades_a_second(tree, kind, output):
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    python(tree, COMMAND, "generate", kind, "--date=2026-03-02", f"--trades={TRADES}", "-o", output)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    assert output.read_bytes().count(b"\n") > TRADES
    return TRADES / (after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime)


def generate(folder):
    trees = both_trees(folder)
    for kind, target in (("replay", 10), ("reports", None)):
        rounds = [
            [trades_a_second(tree, kind, folder / kind) for tree in trees] for _ in range(ROUNDS)
        ]
        rates = map(statistics.median, zip(*rounds, strict=True))
        yield ratio_figure(f"generate {kind}, against 0.1.0", *rates, "trades a CPU second", target)
