"""What a report costs on disk over a year, on a site that is archived each week."""

import sqlite3
import time
from contextlib import closing

from gateway.base.instants import wall_time
from gateway.ops.archive import archive
from gateway.server.commands import commands_for
from gateway.store import database
from tests.benchmarks.history import history
from tests.benchmarks.rig import Figure

TARGET_BYTES = 1500


def _read(site, query):
    with closing(sqlite3.connect(site.store_file)) as store:
        return store.execute(query).fetchone()[0]


def growth(folder, weeks=50, trades_a_day=120):
    """Sizes are of files, free pages included, less the store's before its first report."""
    cpu_seconds, sizes = 0.0, []
    with history(folder / "site") as growing:
        site = growing.site
        empty = site.store_file.stat().st_size
        for _ in range(weeks):
            for _ in range(5):
                growing.add_trades(trades_a_day)
            began = time.process_time()
            with (
                commands_for(site) as run,
                closing(database.open_for_reading(site.store_file)) as store,
            ):
                archive(store, run, wall_time(growing.now).date(), folder / "archive")
            cpu_seconds += time.process_time() - began
            reports = _read(site, "SELECT value FROM counters WHERE name = 'journal'")
            sizes.append((reports, site.store_file.stat().st_size - empty))
    (reports, stored), (half_reports, half_stored) = sizes[-1], sizes[weeks // 2 - 1]
    archived = sum(path.stat().st_size for path in (folder / "archive").iterdir())
    whole = (stored + archived) / reports
    name = f"Bytes a report, after {weeks} weeks and {reports:,} reports"
    yield Figure(name, f"{whole:,.0f}", "", "", f"< {TARGET_BYTES:,}", whole < TARGET_BYTES)
    for name, value in (
        ("Of those, in the store", stored / reports),
        ("Of those, in the archive", archived / reports),
        (
            "The store's growth in the second half",
            (stored - half_stored) / (reports - half_reports),
        ),
        ("Microseconds of CPU to archive a report", cpu_seconds / reports * 1e6),
    ):
        yield Figure(name, f"{value:,.0f}", "", "", "none", None)
