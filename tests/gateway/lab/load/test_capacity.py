"""`--find-capacity`, against a queue whose capacity is known."""

import pytest

from gateway.base.errors import GatewayError
from gateway.lab.load.capacity import find_capacity
from gateway.lab.load.schedule import Stage
from gateway.lab.load.thresholds import Thresholds
from tests.gateway.lab.load.queue_model import modelled, plan_of


def search(run, rate=50, **changes):
    plan, result = find_capacity(plan_of(rate, 5, max_p99_ms=1000, **changes), run, lambda _: None)
    assert plan.rate == result.plan["rate"]
    return result


@pytest.mark.parametrize("capacity", [7, 130, 333])
def test_the_capacity_is_found_from_above_or_below_and_what_gave_way_is_named(capacity):
    result = search(lambda plan: modelled(plan, capacity))
    assert result.verdict == "passed"
    assert capacity / 1.1 <= result.capacity.rate <= capacity * 1.02
    assert "the limit was the gateway" in result.capacity.gave_way
    assert result.summary.startswith("The capacity is ")


def test_trials_of_a_second_do_not_take_a_queue_for_capacity():
    plan = plan_of(500, 1, max_p99_ms=1000)
    _, result = find_capacity(plan, lambda plan: modelled(plan, 1000), lambda _: None)
    assert 900 <= result.capacity.rate <= 1100


def test_a_threshold_on_latency_sets_the_capacity_if_it_gives_way_first():
    result = search(
        lambda plan: modelled(plan, delay_ms=lambda due: 1200 * (due < 1 < plan.rate / 120))
    )
    assert 120 / 1.1 <= result.capacity.rate <= 120
    assert "--max-p99 is 1000 ms" in result.capacity.gave_way


def test_one_hiccup_does_not_set_the_capacity():
    speeds = iter([300, 40])
    result = search(lambda plan: modelled(plan, next(speeds, 300)))
    assert result.capacity.rate >= 300 / 1.1


def test_a_loss_bounds_the_capacity_and_gets_no_second_chance():
    result = search(lambda plan: modelled(plan, fault="lost" if plan.rate == 100 else None))
    assert [one.rate for one in result.capacity.trials].count(100) == 1
    assert (result.capacity.rate < 100, result.capacity.gave_way) == (True, "lost: line 7")


@pytest.mark.parametrize("fault", ["doubled", "differing", "out of order", "client exited"])
def test_a_wrong_line_or_a_dead_client_at_any_rate_fails_the_search(fault):
    result = search(lambda plan: modelled(plan, fault=fault if plan.rate > 150 else None))
    assert (result.verdict, result.faults[0].kind) == ("failed", fault)
    assert [one.rate for one in result.capacity.trials] == [50, 100, 200]


def test_if_no_rate_passes_the_search_fails():
    result = search(lambda plan: modelled(plan, fault="lost"))
    assert (result.verdict, result.capacity.rate) == ("failed", 0)
    assert result.summary.endswith("No capacity: even 3.12 reports a second was too much.")


def test_a_search_that_meets_no_limit_says_at_least():
    result = search(modelled, reports=750)
    assert result.summary.startswith("The capacity is at least 150 reports a second")


def test_a_profile_keeps_its_shape_in_each_trial():
    result = search(lambda plan: modelled(plan, 400), stages=(Stage(250, 250, 1), Stage(0, 0, 4)))
    (peak, _, seconds), pause = result.plan["stages"]
    assert (400 / 1.1 <= peak <= 400 * 1.34, seconds, pause) == (True, 1, (0, 0, 4))


@pytest.mark.parametrize(
    ("error", "verdict"),
    [(GatewayError("It closed."), "failed"), (KeyboardInterrupt(), "interrupted")],
)
def test_a_search_that_cannot_finish_keeps_its_trials_and_is_no_pass(error, verdict):
    def run(plan):
        if plan.rate > 100:
            raise error
        return modelled(plan)

    result = search(run)
    assert (result.verdict, len(result.capacity.trials), result.capacity.rate) == (verdict, 2, 100)


def test_the_thresholds_are_held_against_the_capacity():
    high, near, low = (search(lambda plan, n=n: modelled(plan, n)) for n in (200, 180, 100))
    assert Thresholds(150, high, 20).applied_to(near).verdict == "passed"
    faults = Thresholds(150, high, 20).applied_to(low).faults
    assert [fault.kind for fault in faults] == ["low rate", "regression"]
