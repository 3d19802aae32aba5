"""Holds a run against an earlier one, and tells a regression from noise.

Two like runs can differ severalfold at p99, since one hiccup sets it, so a bare percentage fails
at random. Each run is many short experiments, though: its intervals. A figure has regressed only
if this run's better intervals are worse than the baseline's worse ones, by the percentage, and by
more than the load's own processes ran late, which measures how busy the machine was.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from itertools import accumulate, product
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from gateway.base.errors import GatewayError
from gateway.lab.load import pace
from gateway.lab.load.plan import Plan
from gateway.lab.load.result import Comparison, Result
from gateway.lab.load.saved import read_result

CAPACITY_STEP = 1.1  # a search ends when the rates that passed and failed are this close
# For each, the quantile of the intervals that stands for it, and the least noise in milliseconds.
_PERCENTILES = {"p50": (0.5, 1), "p99": (0.9, 5)}
_MARGIN = 1.5  # over the root of the intervals, that is three standard errors of a median's rank
_OUTLIERS = 0.1  # the share at either end that never sets a bound
_NOT_THE_LOAD = ("processes", "drain_seconds", "max_p99_ms", "max_lag_seconds", "reports", "seed")


def read_baseline(path: Path, plan: Plan, *, capacity: bool) -> Result:
    baseline = read_result(path)
    check_baseline(baseline, str(path), plan, capacity=capacity)
    return baseline


def check_baseline(baseline: Result, path: str, plan: Plan, *, capacity: bool) -> None:
    """Refuse a run whose figures would mean something else."""
    kind = _kind(baseline.plan, capacity=bool(baseline.capacity))
    if baseline.verdict != "passed":
        raise GatewayError(f"{path} is of a run that did not pass: give one that did.")
    if kind != (ours := _kind(asdict(plan), capacity=capacity)):
        raise GatewayError(
            f"{path} measured {kind}, but this would measure {ours}: give a baseline of a like run."
        )


def _kind(plan: Mapping[str, Any], *, capacity: bool) -> str:
    if capacity:
        return f"the capacity in {pace.unit(plan)}"
    if not pace.has_load(plan):
        return "a feed as a subscriber"
    return f"{pace.unit(plan)} {'flat out' if plan['rate'] is None else 'on a schedule'}"


def differences(baseline: Result, result: Result) -> list[str]:
    """The options that make one run a heavier or lighter load than the other."""
    found = []
    for name, now in result.plan.items():
        if name in _NOT_THE_LOAD or (result.capacity and name in ("rate", "stages")):
            continue
        was = baseline.plan.get(name)
        if (was or now) and msgspec.json.decode(msgspec.json.encode(now)) != was:
            found.append(f"--{name.replace('_', '-')}")
    return found


def compare(baseline: Result, result: Result, percent: float) -> Iterator[Comparison]:
    share = percent / 100
    if baseline.capacity and result.capacity:
        was = baseline.capacity.rate
        yield _at_least("capacity", was, result.capacity.rate, was * (1 - share) / CAPACITY_STEP)
        return
    if pace.has_load(result.plan):
        was, now = pace.achieved(baseline), pace.achieved(result)
        least = was * (1 - share)
        if result.plan["rate"] is None:  # its latency says only how deep the queue was
            before, after = _rates(baseline, was), _rates(result, now)
            least = least * before.spread(before.low) - max(after.high - now, 0)
            yield _at_least("rate", was, now, least)
            return
        yield _at_least("rate", was, now, least)
    names = dict.fromkeys([baseline.headline, *{"client"} & baseline.latency_ms.keys()])
    for name, percentile in product(names, _PERCENTILES):
        yield _latency(baseline, result, name, percentile, share)


def _at_least(name: str, was: float, now: float, least: float) -> Comparison:
    return Comparison(name, "a second", was, now, round(max(least, 0), 2), regressed=now < least)


def _latency(
    baseline: Result, result: Result, name: str, percentile: str, share: float
) -> Comparison:
    label = f"{name} {percentile}"
    was, now = (getattr(run.latency_ms.get(name), percentile, None) for run in (baseline, result))
    if was is None or now is None:
        return Comparison(label, "ms", was, now, None, regressed=True)
    quantile, least_noise = _PERCENTILES[percentile]
    before, after = (_latencies(run, name, percentile, quantile) for run in (baseline, result))
    # With --feed-only the generator is the feed server, whose lateness is what is being judged.
    sender = "subscriber_lag" if result.plan.get("feed_only") else "generator_lag"
    busy = sum(_latencies(result, lag, "p99", 0.5).value for lag in (sender, "subscriber_lag"))
    most = was * (1 + share) * before.spread(before.high) + max(now - after.low, 0)
    most += least_noise + busy
    return Comparison(label, "ms", was, now, round(most, 2), regressed=now > most)


class _Estimate(NamedTuple):
    """A quantile of a run's intervals, and bounds on it that close in as the run grows longer."""

    low: float
    value: float
    high: float

    @classmethod
    def of(cls, weighted: list[tuple[float, int]], quantile: float, default: float) -> "_Estimate":
        if not weighted:
            return cls(default, default, default)
        values, weights = zip(*sorted(weighted), strict=True)
        ranks, margin = list(accumulate(weights)), _MARGIN / math.sqrt(len(values))
        shares = (
            max(quantile - margin, _OUTLIERS),
            quantile,
            min(quantile + margin, 1 - _OUTLIERS),
        )
        return cls(*(values[bisect_left(ranks, one * ranks[-1])] for one in shares))

    def spread(self, bound: float) -> float:
        return bound / self.value if self.value else 1


def _rates(run: Result, default: float) -> _Estimate:
    whole = [one for one in run.timeline if 0 < one.seconds <= one.second <= run.seconds]
    return _Estimate.of([(one.answered / one.seconds, 1) for one in whole], 0.5, default)


def _latencies(run: Result, name: str, percentile: str, quantile: float) -> _Estimate:
    """A burst counts for as much as it carried."""
    weighted = [
        (getattr(one.latency_ms[name], percentile), one.answered or one.lines)
        for one in run.timeline
        if name in one.latency_ms
    ]
    return _Estimate.of(weighted, quantile, getattr(run.latency_ms.get(name), percentile, 0))
