"""`rtrs-dealer` on large blotters, against release 0.1.0 from the repository's history."""

import csv
import math
import os
import statistics
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from gateway.lab.corporate import EXAMPLE_BOND
from gateway.site.folder import Site
from tests.benchmarks.release import both_trees, python
from tests.benchmarks.rig import PASSWORD, Figure
from tests.support.sites import MONDAY, SECURITY, GatewayProcess, copy_site

ROWS = int(os.environ.get("RTRS_BENCH_ROWS", "100000"))
FEW, MANY = 500, 5_000
MOST_MEGABYTES = 300
HUGE_BYTES = 10**9
MOST_GROWTH = 13  # ten, and room for the error in so short a time as the smaller takes
MOST_SECONDS = 5

# The limit makes the release fail on the huge file before the machine does. The peak is read from
# /proc, since getrusage counts the parent's too.
MEASURED = r"""
import atexit, re, resource, runpy, sys, time

@atexit.register
def tell():
    peak = re.search(r"VmHWM:\s*(\d+)", open("/proc/self/status").read())[1]
    print(peak, time.process_time(), file=sys.stderr)

resource.setrlimit(resource.RLIMIT_DATA, (2 * 2**30,) * 2)
runpy.run_module("gateway.dealer", run_name="__main__")
"""
TIME_CHECKS = """
import datetime, sys, time
from gateway.dealer import check, read_reports

for path in sys.argv[2:]:
    started = time.process_time()
    checked = check(read_reports(path), at=datetime.datetime.fromisoformat(sys.argv[1]))
    print(time.process_time() - started)
    assert {(one.status, one.note) for one in checked.outcomes} == {("satisfactory", None)}
"""
MAKE_SITE = """
import pathlib, sys
from gateway.core.reference import Role
from gateway.lab.corporate import EXAMPLE_BOND, FIRMS
from tests.support.sites import DEALERS, SECURITY, make_site

_, folder, password = sys.argv
accounts = {"1563": (Role.PARTICIPANT, password), "CLRG": (Role.FIRM, password)}
make_site(pathlib.Path(folder), accounts, (SECURITY, EXAMPLE_BOND, *DEALERS, *FIRMS))
"""


class Cost(NamedTuple):
    megabytes: float
    cpu_seconds: float
    seconds: float
    status: int
    last_line: str


def municipal_row(number):
    return {
        "xref": f"T{number:07}",
        "side": "Buy" if number % 2 else "Sell",
        "cusip": SECURITY.cusip,
        "par": 5000 * (1 + number % 200),
        "price": f"101.{number % 1000:03}",
        "trade_date": "2026-03-02",
        "trade_time": f"09:25:{number % 60:02}",
        "settlement_date": "2026-03-03",
        "dealer": "ABCD",
        "participant": "1563",
        "capacity": "Principal",
    }


def corporate_row(number):
    return {
        "reference": f"C{number:07}",
        "action": "New",
        "side": "Buy" if number % 2 else "Sell",
        "symbol": EXAMPLE_BOND.symbol,
        "volume": 1 + number,
        "price": "98",
        "yield": "6.5",
        "trade_date": "2026-03-02",
        "trade_time": "09:25:00",
        "rpid": "CLRG",
        "cpid": "Customer",
        "capacity": "Principal",
    }


def modifications(count):
    entry = corporate_row(0)
    return [entry, *(entry | {"action": "Modify", "volume": 2 + n} for n in range(count))]


def write_blotter(path, rows):
    rows = iter(rows)
    first = next(rows)
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, first)
        writer.writeheader()
        writer.writerow(first)
        writer.writerows(rows)
    return path


def run(tree, *arguments):
    """Run that tree's `rtrs-dealer`, and return what it cost."""
    started = time.perf_counter()
    output = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    done = python(tree, MEASURED, *arguments, check=False, **output)
    *_, last_line, used = done.stderr.splitlines()
    kibibytes, cpu_seconds = map(float, used.split())
    seconds = time.perf_counter() - started
    return Cost(kibibytes * 1024 / 1e6, cpu_seconds, seconds, done.returncode, last_line)


def cost_of(tree, *arguments):
    cost = run(tree, *arguments)
    assert cost.status == 0 and cost.last_line.endswith(" satisfactory."), cost
    assert int(cost.last_line.split()[0]) == arguments[1].read_bytes().count(b"\n") - 1, cost
    return cost


def of_both(trees, measure, *arguments):
    """At the same time, so that the host's slow spells fall on both."""
    with ThreadPoolExecutor() as pool:
        return list(pool.map(lambda tree: measure(tree, *arguments), trees))


def check(tree, blotter, site):
    return cost_of(tree, "check", blotter, "--at", MONDAY, "--site", site.folder)


def submit(tree, blotter, site, user):
    folder = Path(tempfile.mkdtemp(dir=blotter.parent))
    with GatewayProcess(copy_site(site, folder / "site")) as gateway:
        address = ("--host", gateway.host, "--port", gateway.ports["queue"])
        login = ("--user", user, "--ca", gateway.site.ca_file, "--spool", folder / "spool")
        return cost_of(tree, "submit", blotter, *address, *login)


def against_release(name, ours, theirs):
    yield Figure(
        f"{name}, peak memory",
        f"{ours.megabytes:.0f} MB",
        f"{theirs.megabytes:.0f} MB",
        f"{ours.megabytes / theirs.megabytes:.2f}x",
        f"< {MOST_MEGABYTES} MB",
        ours.megabytes < MOST_MEGABYTES,
    )
    ratio = ours.cpu_seconds / theirs.cpu_seconds
    seconds = (f"{one.cpu_seconds:.1f} s" for one in (ours, theirs))
    yield Figure(f"{name}, CPU time", *seconds, f"{ratio:.2f}x", "<= 1x", ratio <= 1)


def growth(tree, few, many):
    """Return how many times the CPU time of `few` it takes to check `many`."""
    done = python(tree, TIME_CHECKS, MONDAY, few, *[few] * 5, many, stdout=subprocess.PIPE)
    _, *short, long = map(float, done.stdout.split())  # the first warms the caches
    return long / statistics.median(short)


def growth_of_submit(tree, blotters, site):
    few, many = (submit(tree, one, site, "CLRG").cpu_seconds for one in blotters)
    return many / few


def modified(folder, trees, site):
    blotters = [write_blotter(folder / f"{n}.csv", modifications(n)) for n in (FEW, MANY)]
    for command, (ours, theirs) in (
        ("check", of_both(trees, growth, *blotters)),
        ("submit", of_both(trees, growth_of_submit, blotters, site)),
    ):
        name = f"{command} of {MANY:,} modifications, against {FEW}"
        cells = (f"{ours:.1f}x", f"{theirs:.1f}x", f"{ours / theirs:.2f}x", f"<= {MOST_GROWTH}x")
        yield Figure(name, *cells, ours <= MOST_GROWTH)


def refused(folder, trees, blotter):
    header, rows = blotter.read_bytes().split(b"\n", 1)
    huge = folder / "huge.csv"
    with huge.open("wb") as file:
        file.writelines([header, b"\n", *[rows] * math.ceil(HUGE_BYTES / len(rows))])
    ours, theirs = (run(tree, "check", huge) for tree in trees)
    huge.unlink()
    yield Figure(
        "Refusing a blotter of 1 GB",
        f"{ours.seconds:.1f} s",
        f"{theirs.seconds:.1f} s, {theirs.last_line.partition(':')[0]}",
        f"{ours.seconds / theirs.seconds:.2f}x",
        f"< {MOST_SECONDS} s",
        ours.seconds < MOST_SECONDS and ours.status != 0 and "200 MB" in ours.last_line,
    )


def dealer(folder):
    trees = both_trees(folder)
    site = Site(folder / "site")
    python(trees[1], MAKE_SITE, site.folder, PASSWORD)  # the release cannot read a newer store
    municipal = write_blotter(folder / "municipal.csv", map(municipal_row, range(ROWS)))
    corporate = write_blotter(folder / "corporate.csv", map(corporate_row, range(ROWS)))
    for kind, blotter, user in (("municipal", municipal, "1563"), ("corporate", corporate, "CLRG")):
        costs = of_both(trees, check, blotter, site)
        yield from against_release(f"check of {ROWS:,} {kind} rows", *costs)
        costs = of_both(trees, submit, blotter, site, user)
        yield from against_release(f"submit of {ROWS:,} {kind} rows", *costs)
    yield from modified(folder, trees, site)
    yield from refused(folder, trees, municipal)
