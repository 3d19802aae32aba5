"""The scorecard, and its text for people."""

from collections import Counter
from collections.abc import Iterator
from datetime import date

from msgspec import Struct

from gateway.lab.drill.judging import FAILURES, Result, Verdict, listed
from gateway.lab.drill.scenarios import SCENARIOS


class Scorecard(Struct, frozen=True):
    passed: bool
    seed: int
    date: date
    time_scale: float
    transport: str | None
    stopped: str  # why the run ended early
    notes: list[str]
    scenarios: list[Result]


def has_passed(results: list[Result], *, named: bool) -> bool:
    """A scenario that was asked for by name must pass. Of a whole run, some may not apply."""
    verdicts = {result.verdict for result in results}
    excused = set() if named else {Verdict.NOT_EXERCISED, Verdict.NOT_OBSERVED}
    return verdicts - excused == {Verdict.PASS}


def scorecard_text(scorecard: Scorecard) -> Iterator[str]:
    yield f"Scorecard: seed {scorecard.seed}, {scorecard.transport or 'no'} client"
    if scorecard.time_scale != 1:
        yield f"Times are the specification's seconds: real ones times {scorecard.time_scale:g}."
    yield ""
    for result in scorecard.scenarios:
        yield f"{result.scenario:<13}{result.verdict.upper():<15}{result.reason}".rstrip()
        if result.never_received and not result.checks:
            yield f"  never received: {listed(result.never_received)}"
        for check in result.checks:
            yield f"  {check.verdict:<14}{check.name}: {check.finding}"
            if check.verdict in FAILURES:
                yield f"  {'':<14}cure: {check.cure}"
    yield ""
    yield from filter(None, [scorecard.stopped, *scorecard.notes])
    counts = Counter(result.verdict for result in scorecard.scenarios)
    tally = ", ".join(f"{counts[verdict]} {verdict}" for verdict in Verdict if counts[verdict])
    yield f"{'PASSED' if scorecard.passed else 'NOT PASSED'}: {tally}."


def scenario_list(names: list[str]) -> Iterator[str]:
    for name in names:
        scenario = SCENARIOS[name]
        yield f"{name:<13}{scenario.fault}"
        yield f"{'':<13}Expected: {scenario.expected}"
        yield f"{'':<13}Specification: {scenario.section}"
