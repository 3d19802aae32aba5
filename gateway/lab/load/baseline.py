"""Holds a run against an earlier one, and tells a regression from noise.

Two like runs can differ severalfold at p99, since one hiccup sets it, so a bare percentage fails
at random. Each run is many short experiments, though: its intervals. A figure has regressed only
if this run's better intervals are worse than the baseline's worse ones, by the percentage, and by
more than the load's own processes ran late, which measures how busy the machine was.
"""

from bisect import bisect_left
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from itertools import accumulate, product
from pathlib import Path
from typing import Any

import msgspec

from gateway.base.errors import GatewayError
from gateway.lab.load import pace
from gateway.lab.load.plan import Plan
from gateway.lab.load.result import Comparison, Result

CAPACITY_STEP = 1.1  # a search ends when the rates that passed and failed are this close
_MOST_BYTES = 64 * 1024 * 1024
_LEAST_NOISE_MS = {"p50": 1, "p99": 5}
_OWN_LAGS = ("generator_lag", "subscriber_lag")
_NOT_THE_LOAD = ("processes", "drain_seconds", "max_p99_ms", "max_lag_seconds", "reports", "seed")

_Samples = list[tuple[float, float]]  # each interval's value and weight


def read_baseline(path: Path, plan: Plan, *, capacity: bool) -> Result:
    """Refuse, before the run, a file whose figures would mean something else."""
    with path.open("rb") as file:
        data = file.read(_MOST_BYTES)
    try:
        baseline = msgspec.json.decode(data, type=Result)
        kind = _kind(baseline.plan, capacity=bool(baseline.capacity))
    except (ValueError, LookupError, TypeError) as error:
        raise GatewayError(
            f"{path} is not the result of a load ({error}): give a file that --json wrote."
        ) from None
    if baseline.verdict != "passed":
        raise GatewayError(f"{path} is of a run that did not pass: give one that did.")
    if kind != (ours := _kind(asdict(plan), capacity=capacity)):
        raise GatewayError(
            f"{path} measured {kind}, but this would measure {ours}: give a baseline of a like run."
        )
    return baseline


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
        if result.plan["rate"] is None:  # otherwise the schedule sets it, and there is no noise
            least *= _spread(_rates(baseline), 0.25)
            least -= max(_quantile(_rates(result), 0.75, now) - now, 0)
        yield _at_least("rate", was, now, least)
        if result.plan["rate"] is None:  # flat out, latency says only how deep the queue was
            return
    names = dict.fromkeys([baseline.headline, *{"client"} & baseline.latency_ms.keys()])
    for name, (percentile, least_noise) in product(names, _LEAST_NOISE_MS.items()):
        label = f"{name} {percentile}"
        if name not in baseline.latency_ms or name not in result.latency_ms:
            was = getattr(baseline.latency_ms.get(name), percentile, None)
            now = getattr(result.latency_ms.get(name), percentile, None)
            yield Comparison(label, "ms", was, now, None, regressed=True)
            continue
        was, now = (getattr(run.latency_ms[name], percentile) for run in (baseline, result))
        most = was * (1 + share) * _spread(_latencies(baseline, name, percentile), 0.75)
        most += max(now - _quantile(_latencies(result, name, percentile), 0.25, now), 0)
        lags = (result.latency_ms[lag] for lag in _OWN_LAGS if lag in result.latency_ms)
        most += least_noise + sum(getattr(lag, percentile) for lag in lags)
        yield Comparison(label, "ms", was, now, round(most, 2), regressed=now > most)


def _at_least(name: str, was: float, now: float, least: float) -> Comparison:
    return Comparison(name, "a second", was, now, round(max(least, 0), 2), regressed=now < least)


def _rates(run: Result) -> _Samples:
    whole = [one for one in run.timeline if 0 < one.seconds <= one.second <= run.seconds]
    return [(one.answered / one.seconds, 1) for one in whole]


def _latencies(run: Result, name: str, percentile: str) -> _Samples:
    """A burst counts for as much as it carried."""
    return [
        (getattr(one.latency_ms[name], percentile), one.lines or one.answered)
        for one in run.timeline
        if name in one.latency_ms
    ]


def _quantile(samples: _Samples, share: float, default: float) -> float:
    if not samples:
        return default
    values, weights = zip(*sorted(samples), strict=True)
    ranks = list(accumulate(weights))
    return float(values[bisect_left(ranks, share * ranks[-1])])


def _spread(samples: _Samples, share: float) -> float:
    """A quartile, as a multiple of the median."""
    median = _quantile(samples, 0.5, 0)
    return _quantile(samples, share, 0) / median if median else 1
