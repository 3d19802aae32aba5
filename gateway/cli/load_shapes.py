"""The options of `load` that shape its rate, and the thresholds that its result is held to."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import click
from click import UsageError

from feedhandler.support.errors import restated
from feedhandler.support.options import RealRange, file_option, number_option, together
from gateway.base.errors import GatewayError
from gateway.cli.load_flags import flag_of, is_given, require_with
from gateway.cli.options import wrong_call
from gateway.lab.load.baseline import read_baseline
from gateway.lab.load.plan import Plan
from gateway.lab.load.schedule import Schedule, Stage
from gateway.lab.load.shapes import MOST_A_SECOND, PROFILES, read_stages, scaled
from gateway.lab.load.thresholds import Thresholds

_TRIAL_SECONDS, _TRIAL_P99_MS = 5, 1000
_FIRST_LINES_A_SECOND = 10_000
_CLASHES = (
    ("stages", ("rate", "seconds", "profile", "find_capacity"), "sets the rate and the length"),
    ("multiple", ("rate",), "sets the rate"),
)


def _stages(_: click.Context, __: click.Parameter, text: str | None) -> tuple[Stage, ...]:
    with restated(click.BadParameter, GatewayError):
        return () if text is None else read_stages(text)


shape_options = together(
    click.option(
        "--stages",
        metavar="RATE:SECONDS,...",
        callback=_stages,
        help="Hold each rate in turn. FROM-TO:SECONDS ramps.",
    ),
    click.option(
        "--profile",
        type=click.Choice(list(PROFILES)),
        help="A day's curve or an opening spike, fitted into --seconds. --rate is its mean.",
    ),
    number_option(
        "--multiple",
        RealRange(0, 10**6, min_open=True),
        None,
        "Run the profile at N times the rates of a day of 70,000 reports.",
    ),
    click.option(
        "--find-capacity",
        is_flag=True,
        help="Run trials from --rate on, to find the highest rate that meets the thresholds.",
    ),
    number_option(
        "--min-rate", RealRange(0, 10**9, min_open=True), None, "Fail on a lower achieved rate."
    ),
    file_option("--baseline", metavar="FILE", help="Fail if worse than this earlier --json."),
    number_option(
        "--max-regression",
        RealRange(0, 10_000),
        20,
        "How much worse than the baseline is allowed, beyond noise.",
        "PERCENT",
    ),
)


@dataclass(frozen=True, slots=True)
class ShapeOptions:
    stages: tuple[Stage, ...]
    profile: str | None
    multiple: float | None
    find_capacity: bool
    min_rate: float | None
    baseline: Path | None
    max_regression: float

    @classmethod
    def take(cls, options: dict[str, Any]) -> "ShapeOptions":
        for name, others, why in _CLASHES:
            if is_given(name) and (other := next(filter(is_given, others), None)):
                raise UsageError(f"{flag_of(name)} {why}: drop it or {flag_of(other)}.")
        require_with("multiple", "profile")
        require_with("max_regression", "baseline")
        return cls(**{name: options.pop(name) for name in cls.__dataclass_fields__})

    def shaped(self, plan: Plan) -> Plan:
        if not (name := next(filter(is_given, ("stages", "profile", "find_capacity")), None)):
            return plan
        if not plan.publishes:
            raise UsageError(f"This run only subscribes, so it has no rate: drop {flag_of(name)}.")
        if plan.rate is None:
            raise UsageError(f"{flag_of(name)} needs a schedule: give --rate a number.")
        if self.stages:
            schedule = Schedule(self.stages)
            return replace(
                plan, stages=self.stages, rate=schedule.mean_rate, seconds=schedule.seconds
            )
        rate = plan.rate
        if self.find_capacity:
            seconds = plan.seconds if is_given("seconds") else _TRIAL_SECONDS
            rate = _FIRST_LINES_A_SECOND if plan.feed_only and not is_given("rate") else rate
            p99_ms = plan.max_p99_ms or _TRIAL_P99_MS
            plan = replace(plan, rate=rate, seconds=seconds, max_p99_ms=p99_ms)
        if self.profile:
            shape = PROFILES[self.profile]
            rate = self.multiple * Schedule(shape).mean_rate if self.multiple else rate
            plan = replace(plan, rate=rate, stages=scaled(shape, rate, plan.seconds))
            if (peak := Schedule(plan.stages).peak_rate) > MOST_A_SECOND:
                raise UsageError(
                    f"That profile would peak at {peak:,.0f} a second, and the most is "
                    f"{MOST_A_SECOND:,}: lower {'--multiple' if self.multiple else '--rate'}."
                )
        return plan

    def thresholds(self, plan: Plan, *outputs: Path | None) -> Thresholds:
        schedule = plan.schedule() if plan.publishes else None
        if schedule and not self.find_capacity:
            if (self.min_rate or 0) > round(schedule.mean_rate, 1):
                raise UsageError(
                    f"--min-rate {self.min_rate:,.10g} cannot be met, since the run offers "
                    f"{schedule.mean_rate:,.1f} a second on average: lower it, or raise the rate."
                )
            if plan.stages and schedule.total < Schedule(plan.stages).total:
                raise UsageError(
                    f"The run would stop after {schedule.seconds:.1f} s, before its shape is "
                    f"complete: give --reports {Schedule(plan.stages).total} or more."
                )
        baseline = None
        if self.baseline:
            if any(one and one.exists() and one.samefile(self.baseline) for one in outputs):
                raise UsageError("The result would overwrite the baseline: write it elsewhere.")
            with wrong_call():
                baseline = read_baseline(self.baseline, plan, capacity=self.find_capacity)
        return Thresholds(self.min_rate, baseline, self.max_regression)
