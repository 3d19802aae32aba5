"""Run the seeds from FIRST up to STOP. With --every-write, strike each one's writes in turn."""

import argparse
import gc
import sys
import time
import traceback
from collections import Counter
from itertools import count, product

from tests.gateway.engine.simulation.disk import MOMENTS, Fault, Mishap
from tests.gateway.engine.simulation.world import simulate


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("stop", type=int)
    parser.add_argument("--every-write", action="store_true")
    given, totals = parser.parse_args(), Counter(runs=0, failed=0)

    def run(seed, *faults):
        """Return whether a fault struck."""
        totals["runs"] += 1
        try:
            world = simulate(seed, *faults)
        except Exception:
            traceback.print_exc()
            totals["failed"] += 1
            return all(fault.skipped < 0 for fault in faults)
        totals["reports"] += len(world.story.reports)
        for mishap, _, _, in_recovery in world.struck:
            totals[f"{mishap.value}s"] += 1
            totals["faults in recovery"] += in_recovery
        return bool(world.struck)

    gc.freeze()
    gc.set_threshold(20_000)
    for seed in range(given.first, given.stop):
        if not given.every_write:
            run(seed)
            continue
        for mishap, moment in product(Mishap, MOMENTS):
            for skipped in count():
                if not run(seed, Fault(mishap, None, skipped, moment)):
                    break
    totals["s of CPU"] = round(time.process_time())
    sys.stdout.write(", ".join(f"{n:,} {name}" for name, n in totals.items()) + "\n")
    sys.exit(bool(totals["failed"]))


main()
