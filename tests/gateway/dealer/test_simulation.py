import pytest

from tests.gateway.dealer.simulation import simulate
from tests.support.seeds import more_seeds


@pytest.mark.parametrize(("first", "last"), more_seeds([(0, 40), (40, 200)]))
def test_the_trades_that_stand_are_the_files_last_word(first, last):
    seen = simulate(range(first, last))
    assert all(seen[what] for what in ("kill", "cut", "resent", "rerun", "edited unsent", "pruned"))
