"""The shapes that a load can take: stages as the user writes them, and the profiles of a day."""

from collections.abc import Sequence

from gateway.base.errors import GatewayError
from gateway.lab.distributions import HALF_HOURS
from gateway.lab.load.schedule import Schedule, Stage

MOST_A_SECOND, MOST_SECONDS = 1_000_000, 36_000
_MOST_STAGES, _LEAST_SECONDS = 1000, 0.001

# A model's figures, like the curve itself. The opening stands for the reports that waited overnight
# and the pars that are unmasked just after Open (Subscription Service v6.4, on the open message).
_REPORTS_A_DAY = 70_000
_DAY = [_REPORTS_A_DAY * share / sum(HALF_HOURS) / 1800 for share in HALF_HOURS]
_BUSIEST = max(_DAY)
PROFILES = {
    "day": [Stage(rate, rate, 1800) for rate in _DAY],
    "open": [
        Stage(10 * _BUSIEST, 10 * _BUSIEST, 60),
        Stage(10 * _BUSIEST, _BUSIEST, 120),
        Stage(_BUSIEST, _BUSIEST, 420),
    ],
}


def read_stages(text: str) -> tuple[Stage, ...]:
    if text.count(",") >= _MOST_STAGES:
        raise GatewayError(f"give at most {_MOST_STAGES:,} stages.")
    schedule = Schedule(map(_read_stage, text.split(",")))
    if schedule.seconds > MOST_SECONDS:
        raise GatewayError(f"the stages may last {MOST_SECONDS:,} seconds in all: shorten them.")
    if not schedule.total:
        raise GatewayError("the stages send nothing: give a rate above 0.")
    return schedule.stages


def _read_stage(text: str) -> Stage:
    rates, _, seconds = text.partition(":")
    first, ramps, last = rates.partition("-")
    quoted = repr(text.strip()[:40])
    try:
        stage = Stage(float(first), float(last if ramps else first), float(seconds))
    except ValueError:
        raise GatewayError(
            f"{quoted} is not a stage: write RATE:SECONDS or FROM-TO:SECONDS, as in "
            "0-500:10,500:30,2000:1."
        ) from None
    if not (0 <= stage.from_rate <= MOST_A_SECOND and 0 <= stage.to_rate <= MOST_A_SECOND):
        raise GatewayError(f"in {quoted}, give rates from 0 to {MOST_A_SECOND:,}.")
    if not _LEAST_SECONDS <= stage.seconds <= MOST_SECONDS:
        raise GatewayError(f"in {quoted}, give seconds from {_LEAST_SECONDS} to {MOST_SECONDS:,}.")
    return stage


def scaled(stages: Sequence[Stage], mean_rate: float, seconds: float) -> tuple[Stage, ...]:
    """The same shape, at another height and length."""
    schedule = Schedule(stages)
    higher, longer = mean_rate / schedule.mean_rate, seconds / schedule.seconds
    return tuple(
        Stage(stage.from_rate * higher, stage.to_rate * higher, stage.seconds * longer)
        for stage in stages
    )
