"""What the benchmarks share: a site with a market in it, child processes, and a result."""

import multiprocessing
from contextlib import contextmanager
from datetime import datetime
from typing import NamedTuple

from gateway.core.reference import Role
from gateway.lab.market import Market
from tests.support.sites import MONDAY, make_site

PASSWORD = "bench"
NOW = datetime.fromisoformat(MONDAY)


class Figure(NamedTuple):
    name: str
    ours: str
    baseline: str
    result: str
    target: str
    met: bool | None


def ratio_figure(name, ours, baseline, unit, target):
    return Figure(
        name,
        f"{ours:,.0f} {unit}",
        f"{baseline:,.0f} {unit}",
        f"{ours / baseline:.2f}x",
        f">= {target}x" if target else "none",
        ours / baseline >= target if target else None,
    )


def market_site(folder, **options):
    market = Market.invented(1, NOW.date(), securities=20_000, **options)
    accounts = dict.fromkeys(market.participants, (Role.PARTICIPANT, PASSWORD))
    accounts["vendor"] = (Role.SUBSCRIBER, PASSWORD)
    return make_site(folder, accounts, [*market.securities, *market.dealers]), market


@contextmanager
def child(target, *arguments):
    """Run `target(pipe, *arguments)` in a process of its own, and yield the pipe's other end."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=target, args=(theirs, *arguments))
    process.start()
    theirs.close()
    try:
        yield ours
    finally:
        process.kill()
        process.join()
