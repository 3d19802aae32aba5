"""`--find-capacity`: whole runs at chosen rates, to find the highest that meets the thresholds.

One long ramp would be quicker, but a queue hides an overload for a while, so a ramp reads high.
Each trial is judged alone instead. The rate doubles until one fails, and then the gap is halved.
The failure that bounds the answer is run twice, so that one hiccup cannot set it.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from msgspec import structs

from gateway.base.errors import GatewayError
from gateway.lab.load import pace
from gateway.lab.load.baseline import CAPACITY_STEP
from gateway.lab.load.plan import Plan
from gateway.lab.load.result import Capacity, Result, Trial
from gateway.lab.load.shapes import MOST_A_SECOND, scaled
from gateway.lab.load.thresholds import failed

_MOST_TRIALS = 40
_FEWEST_ITEMS = 10  # in a trial
# Overload explains what is late or missing. It excuses none of these, at any rate.
_WRONG = (
    *("repeated", "out of order", "differing", "doubled", "unexplained", "unreadable"),
    *("wrong ack", "wrong reply", "client exited"),
)
_ONLY_LATE = ("too slow", "unsent")
_OURS = {"generator": "the load's own generator", "subscribers": "the load's own subscribers"}


def find_capacity(
    plan: Plan, run: Callable[[Plan], Result], say: Callable[[str], None]
) -> tuple[Plan, Result]:
    """Return the best trial, or the one that shows why there is none."""
    result = _run_trials(plan, run, say)
    return _at_rate(plan, result.plan["rate"]), result


def _at_rate(plan: Plan, rate: float) -> Plan:
    return replace(plan, rate=rate, stages=plan.stages and scaled(plan.stages, rate, plan.seconds))


def _run_trials(plan: Plan, run: Callable[[Plan], Result], say: Callable[[str], None]) -> Result:
    assert plan.rate
    search = _Search(plan)
    rate: float | None = min(plan.rate, search.ceiling)
    try:
        while rate is not None:
            result = run(_at_rate(plan, rate))
            if result.verdict == "interrupted":
                return search.unfinished(result, "it was interrupted", interrupted=True)
            trial = search.add(rate, result)
            outcome = trial.gave_way or "met the thresholds"
            say(f"Trial {len(search.trials)}, at {search.words(rate)}: {outcome}.")
            if any(fault.kind in _WRONG for fault in result.faults):
                why = f"a lower rate does not excuse the faults at {search.words(rate)}"
                return search.unfinished(result, why)
            if (rate := search.next_rate()) and len(search.trials) == _MOST_TRIALS:
                return search.unfinished(result, f"{_MOST_TRIALS} trials did not agree")
    except (GatewayError, KeyboardInterrupt) as error:
        if not search.trials:
            raise
        why = str(error).rstrip(".") or "it was interrupted"
        last = search.results[-1]
        return search.unfinished(last, why, interrupted=isinstance(error, KeyboardInterrupt))
    return search.conclusion()


def _sustained(rate: float, result: Result) -> float:
    """A short trial can pass a little over the capacity, but its latency climbs as it does.

    If each second adds g seconds of latency, only 1 - g seconds' worth was carried in it.
    """
    growth = 0.0
    whole = [one for one in result.timeline if one.second <= result.plan["seconds"]]
    if len(whole) < 2:  # the queue's draining shows its growth too
        whole = result.timeline[:2]
    for name in () if result.plan["stages"] else (result.headline, "client"):
        seen = [one for one in whole if name in one.latency_ms]
        if len(seen) > 1:
            added_ms = seen[-1].latency_ms[name].p50 - seen[0].latency_ms[name].p50
            growth = max(growth, added_ms / 1000 / max(seen[-1].second - seen[0].second, 1))
    return round(min(pace.achieved(result), rate * max(1 - growth, 0)), 1)


def _gave_way(result: Result) -> str | None:
    symptoms = [
        fault.examples[0] if fault.kind == "too slow" else f"{fault.kind}: {fault.examples[0]}"
        for fault in result.faults
    ]
    if result.shortfall:
        symptoms.append(f"the rate was not reached ({result.shortfall})")
    if not symptoms:
        return None
    if who := " and ".join(_OURS.get(one, f"the {one}") for one in result.limited_by):
        symptoms.append(f"the limit was {who}")
    return "; ".join(symptoms)


class _Search:
    def __init__(self, plan: Plan) -> None:
        self.trials: list[Trial] = []
        self.results: list[Result] = []
        peak = max((max(one.from_rate, one.to_rate) for one in plan.stages), default=plan.rate)
        assert plan.rate
        assert peak
        # Past this, --reports would cut a trial short, and a queue could hide the overload.
        self.ceiling = min(MOST_A_SECOND * plan.rate / peak, plan.reports / plan.seconds)
        self._floor = _FEWEST_ITEMS / plan.seconds

    def words(self, rate: float) -> str:
        return f"{pace.figure(rate)} {pace.unit(self.results[0].plan)} a second"

    def add(self, rate: float, result: Result) -> Trial:
        latencies = (result.latency_ms.get(name) for name in (result.headline, "client"))
        p99 = max((one.p99 for one in latencies if one), default=None)
        self.trials.append(Trial(rate, _sustained(rate, result), p99, _gave_way(result)))
        self.results.append(result)
        return self.trials[-1]

    def _bounds(self) -> tuple[float, float]:
        """The highest rate that passed, and the lowest above it that failed."""
        low = max((one.rate for one in self.trials if not one.gave_way), default=0)
        return low, min((one.rate for one in self.trials if one.rate > low), default=math.inf)

    def _best(self) -> float:
        return max((one.sustained for one in self.trials if not one.gave_way), default=0)

    def _at(self, rate: float) -> list[Result]:
        return [run for one, run in zip(self.trials, self.results, strict=True) if one.rate == rate]

    def next_rate(self) -> float | None:
        low, high = self._bounds()
        if high == math.inf:
            return min(2 * low, self.ceiling) if low < self.ceiling else None
        if not low:
            return high / 4 if high / 4 >= self._floor else None
        if high > low * CAPACITY_STEP:
            return float(f"{math.sqrt(low * high):.3g}")
        first, *again = self._at(high)
        is_settled = again or any(fault.kind not in _ONLY_LATE for fault in first.faults)
        return None if is_settled else high

    def conclusion(self) -> Result:
        low, high = self._bounds()
        gave_way = next((one.gave_way for one in self.trials[::-1] if one.rate == high), None)
        capacity = Capacity(self._best(), gave_way, self.trials)
        if not low:
            result = structs.replace(self.results[-1], capacity=capacity)
            return failed(result, "no capacity", f"even {self.words(high)} was too much")
        summary = (
            f"The capacity is {self.words(capacity.rate)}. At {pace.figure(high)}, {gave_way}."
        )
        if not gave_way:
            summary = (
                f"The capacity is at least {self.words(capacity.rate)}: nothing gave way, and "
                "--reports or the highest --rate allows no more."
            )
        elif _OURS.keys() & self._at(high)[-1].limited_by:
            summary += " So what was tested may carry more."
        return structs.replace(self._at(low)[-1], summary=summary, capacity=capacity)

    def unfinished(self, result: Result, why: str, *, interrupted: bool = False) -> Result:
        best = self._best()
        result = structs.replace(result, capacity=Capacity(best, None, self.trials))
        if not interrupted:
            return failed(result, "search stopped", why)
        so_far = f"The best so far was {self.words(best)}." if best else "No rate had passed."
        return structs.replace(
            result, verdict="interrupted", summary=f"The search did not finish. {so_far}"
        )
