"""A report's cost in a store of 1,000,000 trades, against one of 100,000."""

import os
import statistics
import time
from contextlib import closing

from tests.benchmarks.history import REPORTS_A_CHUNK, Sequenced, census, history
from tests.benchmarks.rig import Figure

SMALL, LARGE = 100_000, 1_000_000
# The middle days, whose inter-dealer trades would have left RTTM. They take twice as long to build.
CUSTOMER_ONLY = 760_000
UNMATCHED = 100_000
SECURITIES = 1_000_000
ROUNDS = 10  # after one that is not counted
CHUNKS_A_ROUND = 10  # enough that each round pays for a checkpoint of the log
REPORTS = (ROUNDS + 1) * CHUNKS_A_ROUND * REPORTS_A_CHUNK
TARGET = 1.5


def build(folder):
    """Return the two sites, at the same moment of the same day, and the reports for both."""
    with history(folder / "large") as growing:
        growing.add_trades(SMALL)
        small = growing.copy(folder / "small")
        growing.fill_securities(SECURITIES)
        growing.add_trades(CUSTOMER_ONLY, inter_dealer=0)
        growing.add_trades(LARGE - SMALL - CUSTOMER_ONLY)
        growing.add_unmatched(UNMATCHED)
        chunks = growing.next_reports(REPORTS)
    with closing(Sequenced(small, fsync=False)) as sequenced:
        sequenced.move_to(growing.now)
    trades, unmatched, securities = census(growing.site)
    assert trades >= LARGE and unmatched >= UNMATCHED and securities == SECURITIES
    assert SMALL <= census(small)[0] < 1.01 * SMALL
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


def figures(small, large):
    for index, name in enumerate((f"A report's cost at {LARGE:,} trades", "The same, in CPU time")):
        theirs, ours = (statistics.mean(one[index] for one in each) for each in (small, large))
        ratio = ours / theirs
        baseline = f"{theirs:.0f} µs at {SMALL:,}"
        yield Figure(
            name, f"{ours:.0f} µs", baseline, f"{ratio:.2f}x", f"<= {TARGET}x", ratio <= TARGET
        )


def store_size(folder):
    yield from figures(*measure(*build(folder)))
