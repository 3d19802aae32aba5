"""A report's cost in a store of 1,000,000 trades, against one of 100,000."""

import os
import statistics
import time
from contextlib import closing

from tests.benchmarks.history import REPORTS_A_CHUNK, Sequenced, census, history
from tests.benchmarks.rig import Figure

TRADES = 1_000_000  # and as many securities. The small site has a tenth as many trades
# The share of the middle days, whose inter-dealer trades would have left RTTM. They take twice as
# long to build.
CUSTOMER_ONLY = 0.76
CHUNKS_A_ROUND = 10  # enough that each round pays for a checkpoint of the log
TARGET = 1.5


def build(folder, large, reports):
    """Return the two sites, at the same moment of the same day, and the reports for both."""
    tenth, customer_only = large // 10, int(large * CUSTOMER_ONLY)
    with history(folder / "large") as growing:
        growing.add_trades(tenth)
        small = growing.copy(folder / "small")
        wanted = max(large, census(small)[2])
        growing.fill_securities(wanted)
        growing.add_trades(customer_only, inter_dealer=0)
        growing.add_trades(large - tenth - customer_only)
        growing.add_unmatched(tenth)
        chunks = growing.next_reports(reports)
    with closing(Sequenced(small, fsync=False)) as sequenced:
        sequenced.move_to(growing.now)
    trades, unmatched, securities = census(growing.site)
    assert trades >= large and unmatched >= tenth and securities == wanted
    assert tenth <= census(small)[0] < 1.01 * tenth + 100
    return small, growing.site, chunks


def measure(small, large, chunks):
    """Return each round's wall and CPU microseconds a report, for each site."""
    os.sync()  # or the first fsync would pay for the build
    rounds = ([], [])
    with closing(Sequenced(small)) as first, closing(Sequenced(large)) as second:
        for start in range(0, len(chunks), CHUNKS_A_ROUND):
            some, spent = chunks[start : start + CHUNKS_A_ROUND], ([0, 0], [0, 0])
            for number, chunk in enumerate(some):
                for which in (0, 1) if number % 2 else (1, 0):
                    wall, cpu = time.perf_counter(), time.process_time()
                    (first, second)[which].take(chunk)
                    spent[which][0] += time.perf_counter() - wall
                    spent[which][1] += time.process_time() - cpu
            reports = sum(len(chunk.reports) for chunk in some)
            for results, seconds in zip(rounds, spent, strict=True):
                results.append([each / reports * 1e6 for each in seconds])
    return [results[1:] for results in rounds]


def figures(small, large, trades):
    for index, name in enumerate(
        (f"A report's cost at {trades:,} trades", "The same, in CPU time")
    ):
        theirs, ours = (statistics.mean(one[index] for one in each) for each in (small, large))
        ratio = ours / theirs
        baseline = f"{theirs:.0f} µs at {trades // 10:,}"
        yield Figure(
            name, f"{ours:.0f} µs", baseline, f"{ratio:.2f}x", f"<= {TARGET}x", ratio <= TARGET
        )


def store_size(folder, trades=TRADES, rounds=10):
    reports = (rounds + 1) * CHUNKS_A_ROUND * REPORTS_A_CHUNK  # the first is not counted
    yield from figures(*measure(*build(folder, trades, reports)), trades)
