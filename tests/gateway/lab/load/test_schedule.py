"""The schedule, against times worked out by hand."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.lab.load.schedule import Schedule, Stage


def times(*stages: tuple[float, float, float]) -> list[float]:
    schedule = Schedule(Stage(*stage) for stage in stages)
    return [schedule.due_at(item) for item in range(schedule.total)]


def test_a_held_rate_is_evenly_spaced_and_a_pause_has_nothing() -> None:
    assert times((0, 0, 1), (2, 2, 1), (0, 0, 5), (4, 4, 1)) == [1, 1.5, 7, 7.25, 7.5, 7.75]
    assert times((0.1, 0.1, 30)) == pytest.approx([0, 10, 20])


def test_a_ramp_follows_the_area_under_its_rate() -> None:
    assert times((0, 6, 3)) == pytest.approx([n**0.5 for n in range(9)])
    assert times((6, 0, 3)) == pytest.approx([3 - (9 - n) ** 0.5 for n in range(9)])
    schedule = Schedule([Stage(0, 6, 3), Stage(1, 1, 1)])
    assert [schedule.rate_at(at) for at in (-1, 0, 2, 3, 4)] == [0, 0, 4, 1, 0]
    assert [schedule.offered_by(at) for at in (-1, 2, 3.5, 9)] == [0, 4, 9.5, 10]
    assert (schedule.peak_rate, schedule.mean_rate, schedule.seconds) == (6, 2.5, 4)


_RATES = st.integers(0, 50)


@given(
    st.lists(st.tuples(_RATES, _RATES, st.floats(0.1, 3)), min_size=1, max_size=4),
    st.floats(-1, 13),
)
def test_the_count_by_a_time_agrees_with_the_times(
    stages: list[tuple[float, float, float]], at: float
) -> None:
    due, schedule = times(*stages), Schedule(Stage(*stage) for stage in stages)
    assert due == sorted(due)
    assert schedule.due_by(at) == sum(one <= at for one in due)
