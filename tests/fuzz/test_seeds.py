"""The fuzzing harnesses hold on their own seeds, whole and cut short. This needs no atheris."""

from importlib import import_module

import pytest

from gateway.core.records import Outcome
from tests.fuzz import HARNESSES, decisions


@pytest.mark.parametrize("name", HARNESSES)
def test_harness_holds_on_its_seeds(name):
    harness = import_module(f"tests.fuzz.{name}")
    seeds = harness.seeds()
    assert len(seeds) > 20
    for seed in seeds:
        harness.check(seed)
        harness.check(seed[: len(seed) // 2])


def test_reports_reach_the_rules_and_leave_nothing_for_the_next_input():
    for seed in decisions.seeds()[-2:]:
        assert set(decisions.check(seed)) == set(decisions.check(seed)) == {Outcome.APPLIED}
    assert decisions.check(decisions.seeds()[0]) == [Outcome.APPLIED]
