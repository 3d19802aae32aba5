import pytest
from structlog.testing import capture_logs

from gateway.base.clock import RealClock, SimulatedClock
from gateway.base.errors import GatewayError
from gateway.base.instants import DAY, SECOND
from tests.support.rig import instant

START = instant("2026-03-02T09:30")
HOUR = 3600 * SECOND


class Host:
    def __init__(self):
        self.elapsed = 7
        self.error = 0

    def time(self):
        return START + self.elapsed - 7 + self.error

    def real_clock(self, not_before=0):
        return RealClock(not_before, self.time, lambda: self.elapsed)


@pytest.fixture
def host():
    return Host()


def test_a_long_sleep_and_a_step_of_an_hour_are_followed(host):
    clock = host.real_clock()
    host.elapsed += 3 * DAY
    host.error = HOUR
    assert (clock.now(), clock.held) == (START + 3 * DAY + HOUR, False)


def test_time_waits_rather_than_run_backwards(host):
    clock = host.real_clock(not_before=START + SECOND)
    assert clock.now() == START + SECOND
    host.error = -60 * SECOND
    assert clock.now() == START + SECOND
    host.elapsed += 62 * SECOND
    assert clock.now() == START + 2 * SECOND


@pytest.mark.parametrize("jump", [HOUR + 1, -HOUR - 1, 7 * DAY])
def test_a_jump_holds_the_schedule_until_it_is_undone(host, jump):
    clock = host.real_clock()
    host.error = jump
    with capture_logs() as logs:
        assert (clock.now(), clock.held) == (START, True)
        host.elapsed += SECOND
        assert (clock.now(), clock.held) == (START + SECOND, True)
    assert [entry["log_level"] for entry in logs] == ["error"]
    host.error = 0
    assert (clock.now(), clock.held) == (START + SECOND, False)


@pytest.mark.parametrize(("jump", "then"), [(7 * DAY, START + 7 * DAY), (-DAY, START)])
def test_a_confirmed_jump_is_accepted_but_never_goes_back(host, jump, then):
    clock = host.real_clock()
    host.error = jump
    clock.now()
    clock.confirm()
    assert (clock.now(), clock.held) == (then, False)


@pytest.mark.parametrize("speed", [0, 1, 60, 0.5])
def test_a_simulated_clock_runs_at_its_speed_from_where_it_was_put(host, speed):
    clock = SimulatedClock(START, speed, lambda: host.elapsed)
    host.elapsed += 10 * SECOND
    assert clock.now() == START + 10 * SECOND * speed
    clock.move_to(START + DAY)
    host.elapsed += 2 * SECOND
    assert clock.now() == START + DAY + 2 * SECOND * speed


def test_a_simulated_clock_is_never_moved_back(host):
    clock = SimulatedClock(START + 500, 1, lambda: host.elapsed)
    clock.move_to(START)  # the same second
    with pytest.raises(GatewayError, match="already at 2026-03-02T09:30:00"):
        clock.move_to(START - SECOND)
    assert clock.now() == START + 500
