"""The memory and CPU time of a gateway, whose children count as its own."""

import re
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil

from tests.benchmarks.rig import Figure


def processes_of(gateway):
    parent = psutil.Process(gateway.process.pid)
    return [parent, *parent.children(recursive=True)]


def by_process(gateway, measure):
    """A worker is named after its entry's module."""
    found = Counter()
    for process in processes_of(gateway):
        with suppress(psutil.NoSuchProcess, FileNotFoundError):
            entry = re.search(r"(\w+):\w+'", " ".join(process.cmdline()))
            name = "serve" if process.pid == gateway.process.pid else entry[1] if entry else "child"
            found[name] += measure(process)
    return found


def resident_mb(gateway):
    """The sum of the resident sizes, so a page that two processes share counts twice."""
    return by_process(gateway, lambda process: process.memory_info().rss / 1e6).total()


def peak_mb(gateway):
    """The sum of each process's own peak."""

    def peak(process):
        found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
        return int(found[1]) * 1024 / 1e6 if found else 0  # one that has ended has none

    return by_process(gateway, peak).total()


def cpu_seconds(gateway):
    """Return each process's time so far."""
    return by_process(gateway, lambda process: sum(process.cpu_times()[:2]))


def cpu_figure(spent, reports):
    """`spent` has our CPU seconds by process, and then the baseline's."""
    cells = (", ".join(f"{name} {one[name] / reports * 1e6:.0f}" for name in one) for one in spent)
    return Figure("  CPU µs a report", *cells, "", "", None)
