"""What the benchmarks share: a site with a market in it, child processes, and a result."""

import multiprocessing
import statistics
from contextlib import contextmanager
from datetime import datetime
from typing import NamedTuple

from gateway.core.reference import Role
from gateway.lab.market import Market
from gateway.reporting.reports import reference_for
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


def paired_figure(name, ours, baseline, unit, *, at_least=None, at_most=None):
    """Compare rounds that were taken in pairs, so that a slow spell spoils few of the ratios."""
    ratios = sorted(one / other for one, other in zip(ours, baseline, strict=True))
    ratio, quarter = statistics.median(ratios), len(ratios) // 4
    medians = map(statistics.median, (ours, baseline))
    cells = [f"{value:,.{0 if value >= 100 else 2}f} {unit}" for value in medians]
    cells.append(f"{ratio:.2f}x ({ratios[quarter]:.2f} to {ratios[-1 - quarter]:.2f})")
    if at_least:
        return Figure(name, *cells, f">= {at_least}x", ratio >= at_least)
    if at_most:
        return Figure(name, *cells, f"<= {at_most}x", ratio <= at_most)
    return Figure(name, *cells, "none", None)


def in_turn(round_number, sides, measure):
    """Return each side's result. They are measured in the opposite order in every other round."""
    step = -1 if round_number % 2 else 1
    return [measure(side) for side in sides[::step]][::step]


class ScatteredMarket(Market):
    """Its references and X-REFs are hashes, as `rtrs-dealer`'s references are, so none ascend."""

    def _reference(self):
        return reference_for(super()._reference().encode())


def scattered_market(**options):
    return ScatteredMarket.invented(1, NOW.date(), securities=20_000, **options)


def accounts_of(market):
    accounts = dict.fromkeys(market.participants, (Role.PARTICIPANT, PASSWORD))
    return accounts | {"vendor": (Role.SUBSCRIBER, PASSWORD)}


def market_site(folder, **options):
    market = scattered_market(**options)
    return make_site(folder, accounts_of(market), [*market.securities, *market.dealers]), market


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
