"""The desk's commands on a spool of ten times the size. Every fifth trade is inter-dealer.

Those sides are all alike and of one second, which is the hardest case for matching prints.
"""

import os
import time

from gateway.reporting import reports
from tests.benchmarks.rig import Figure
from tests.gateway.dealer.desk.desks import SELLER, Desk, syncing
from tests.gateway.dealer.samples import run
from tests.support.sites import GatewayProcess, make_site

TRADES = int(os.environ.get("RTRS_BENCH_ROWS", "20000"))
MOST_GROWTH = 13  # ten, and room for the error in the shorter time

QSR = SELLER | {"kind": "QSR", "contra_capacity": "Principal"}


def cpu_seconds(folder, trades):
    """Of each command, without the interpreter's start."""
    folder.mkdir()
    spent = {}
    with (
        GatewayProcess(make_site(folder / "site")) as gateway,
        syncing(gateway, folder / "trades.db") as synced,
    ):
        desk = Desk(gateway, folder)
        rows = ({"xref": f"T{n}"} | ({} if n % 5 else QSR) for n in range(trades))
        assert desk.submit(*rows).exit_code == 0
        desk.collect()
        for name, words in {
            "status": ["status", "--spool", desk.spool],
            "timeliness": ["timeliness", "--spool", desk.spool, "--format", "csv"],
            "prints": ["prints", "--spool", desk.spool, "--feed", synced()],
            "cancel": ["cancel", "T1", *desk.link()],
        }.items():
            reports._decode.cache_clear()  # which would hold all of the smaller spool
            started = time.process_time()
            result = run(*words)
            spent[name] = time.process_time() - started
            assert result.exit_code == 0, result.stderr
    return spent


def desk(folder, trades=TRADES):
    few, many = (cpu_seconds(folder / str(count), count) for count in (trades // 10, trades))
    for name, seconds in many.items():
        growth = seconds / few[name]
        yield Figure(
            f"{name}, {trades:,} trades against a tenth",
            f"{seconds:.2f} s",
            f"{few[name]:.2f} s",
            f"{growth:.1f}x",
            f"<= {MOST_GROWTH}x",
            growth <= MOST_GROWTH,
        )
