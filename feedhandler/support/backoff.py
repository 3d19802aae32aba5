"""How long to wait before trying again."""

_MOST_DOUBLINGS = 32  # past any limit, and short of what would overflow a float


def backoff(first: float, longest: float, retries: int) -> float:
    """`first`, doubled for each retry that has failed already, up to `longest`."""
    return min(first * 2.0 ** min(retries, _MOST_DOUBLINGS), longest)
