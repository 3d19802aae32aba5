"""The last hour's rates and latencies, in memory, for the operators' page."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from gateway.core.inputs import Report
from gateway.engine.sequencer import Submission

SAMPLE_SECONDS = 5
_SAMPLES = 720


class Sample(NamedTuple):
    """A latency runs from a report's arrival at the sequencer until it can be acknowledged."""

    at: float  # on the steady clock
    reports_a_second: float
    lines_a_second: float
    mean_ms: float | None  # None if no report came
    slowest_ms: float | None


class History:
    def __init__(self, now: Callable[[], float] = time.monotonic) -> None:
        self.samples: deque[Sample] = deque(maxlen=_SAMPLES)
        self.now = now
        self._begin()

    def _begin(self) -> None:
        self._began = self.now()
        self._reports = self._lines = 0
        self._waited = self._slowest = 0.0

    def committed(self, submissions: Sequence[Submission], lines: int) -> None:
        self._lines += lines
        if queued := [one.queued_at for one in submissions if type(one.input) is Report]:
            now = self.now()
            self._reports += len(queued)
            self._waited += now * len(queued) - sum(queued)
            self._slowest = max(self._slowest, now - queued[0])

    def sample(self) -> None:
        now, reports = self.now(), self._reports
        seconds = max(now - self._began, 1e-3)
        mean = 1000 * self._waited / reports if reports else None
        slowest = 1000 * self._slowest if reports else None
        self.samples.append(Sample(now, reports / seconds, self._lines / seconds, mean, slowest))
        self._begin()

    async def keep_sampling(self) -> None:
        while True:
            await asyncio.sleep(SAMPLE_SECONDS)
            self.sample()
