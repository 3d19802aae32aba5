import pytest


def more_seeds(seeds):
    """Return the seeds as a test's parameters, of which `make quick` runs only the first."""
    first, *rest = seeds
    return [first, *(pytest.param(seed, marks=pytest.mark.more_seeds) for seed in rest)]
