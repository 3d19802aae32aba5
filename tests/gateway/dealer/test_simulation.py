import pytest

from tests.gateway.dealer.nscc_simulation import NsccSimulation
from tests.gateway.dealer.simulation import simulate
from tests.support.seeds import more_seeds


@pytest.mark.parametrize(("first", "last"), more_seeds([(0, 40), (40, 200)]))
def test_the_trades_that_stand_are_the_files_last_word(first, last):
    seen = simulate(range(first, last))
    assert all(seen[what] for what in ("kill", "cut", "resent", "rerun", "edited unsent", "pruned"))


def test_batches_that_repeat_a_trades_earlier_rows_are_stopped_or_warned_of():
    seen = simulate([453, 559, 1556, 3431, 4384, 5863])
    assert seen["stop"] and seen["overlap"]


@pytest.mark.long
def test_nothing_is_doubled_where_nobody_knows_a_resend():
    seen = simulate(range(70), NsccSimulation)
    assert all(seen[what] for what in ("kill", "cut", "queue full", "second copy", "settled"))
