import pytest


def more_seeds(seeds):
    """Return the seeds as a test's parameters, of which `make quick` runs only the first."""
    first, *rest = seeds
    rows = (seed if isinstance(seed, tuple) else (seed,) for seed in rest)
    return [first, *(pytest.param(*row, marks=pytest.mark.long) for row in rows)]
