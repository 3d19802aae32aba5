"""`rtrs-dealer watch`: the time from a file's settling to its report's acknowledgement.

`python -m tests.benchmarks.watch ROWS` tries it with another size of day.
"""

import sqlite3
import statistics
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

from tests.benchmarks.rig import Figure
from tests.gateway.dealer.watch.samples import HEADER, append, row
from tests.gateway.dealer.watch.test_command import watching
from tests.gateway.reporting.exports.samples import fix
from tests.support.sites import GatewayProcess, make_site, wait_for

ROWS = 10_000
TRIES = 20
SETTLE_SECONDS = 0.5
MOST_SECONDS = 1


def watch(folder, rows=ROWS):
    exports = folder / "in"
    exports.mkdir()
    kinds = {"CSV": (HEADER, row), "FIX": ("", lambda xref: fix(f"571={xref}") + b"\n")}

    def acknowledged_at(xref):
        with closing(sqlite3.connect(f"file:{folder}/spool/spool.db?mode=ro", uri=True)) as spool:
            query = "SELECT max(acknowledged_at) FROM reports WHERE xref = ?"
            return spool.execute(query, (xref,)).fetchone()[0]

    def delay(path, start, line, xref):
        append(path, start)
        append(path, line(xref))
        settled = time.time() + SETTLE_SECONDS
        return wait_for(lambda: acknowledged_at(xref), xref) - settled

    def figure(name, delays, baseline):
        middle, most = statistics.median(delays), max(delays)
        ours, ratio = f"{middle:.2f} s, at most {most:.2f}", f"{middle / baseline:.2f}x"
        target = f"< {MOST_SECONDS} s"
        return Figure(name, ours, f"{baseline:.2f} s", ratio, target, most < MOST_SECONDS)

    def wait_for_outcomes(count):
        wait_for(lambda: (folder / "out").read_text().count("satisfactory") >= count, count, 600)

    with (
        GatewayProcess(make_site(folder / "site")) as gateway,
        watching(gateway, folder, "--settle-seconds", SETTLE_SECONDS),
    ):
        append(exports / "first.csv", HEADER + row("FIRST"))
        wait_for_outcomes(sent := 1)
        delays = [delay(exports / f"{n}.csv", HEADER, row, f"N{n}") for n in range(TRIES)]
        baseline = statistics.median(delays)
        yield figure("watch, a new file of one row", delays, baseline)
        for kind, (header, line) in kinds.items():
            append(draft := folder / kind, header)
            for number in range(rows):
                append(draft, line(f"{kind}{number}"))
            path = draft.rename(exports / kind)
            wait_for_outcomes(sent := sent + TRIES + rows)
            delays = [delay(path, "", line, f"{kind}A{n}") for n in range(TRIES)]
            yield figure(f"watch, one more after {rows:,} in {kind}", delays, baseline)


if __name__ == "__main__":
    Path("build").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=Path("build").resolve()) as scratch:
        for *cells, _ in watch(Path(scratch), int(sys.argv[1])):
            print(*cells, sep=" | ")
