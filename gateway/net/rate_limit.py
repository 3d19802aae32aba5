"""A rate limit for each of many keys."""

import time
from collections.abc import Callable, Hashable


class RateLimit:
    """Allows `burst` uses in a row, and then one each `interval_seconds`. Zero allows all."""

    def __init__(
        self, burst: int, interval_seconds: float, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._interval = interval_seconds
        self._slack = (burst - 1) * interval_seconds
        self._clock = clock
        self._restored_at: dict[Hashable, float] = {}  # when a key has its whole burst back
        self._sweep_at = 1024

    def is_spent(self, key: Hashable) -> bool:
        return self._restored_at.get(key, 0) > self._clock() + self._slack

    def take(self, key: Hashable) -> bool:
        """Use one, if there is one left. A use that is refused costs nothing."""
        if self.is_spent(key):
            return False
        now = self._clock()
        self._restored_at[key] = max(self._restored_at.get(key, 0), now) + self._interval
        if len(self._restored_at) > self._sweep_at:
            self._restored_at = {key: at for key, at in self._restored_at.items() if at > now}
            self._sweep_at = 1024 + 2 * len(self._restored_at)
        return True
