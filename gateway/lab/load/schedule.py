"""When each report or line of a run is due. All times are seconds from the run's start.

The rate is a line that is straight within each stage. Item n, counted from 0, is due when the area
under it reaches n. So any process can work out any item's time, and no error builds up.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from itertools import accumulate
from typing import NamedTuple

_ROUNDING = 1e-6  # of an item: 0.1 a second for 30 seconds is three items, not four


class Stage(NamedTuple):
    from_rate: float
    to_rate: float
    seconds: float

    @property
    def slope(self) -> float:
        return (self.to_rate - self.from_rate) / self.seconds

    def offered_by(self, seconds: float) -> float:
        return (self.from_rate + self.slope * seconds / 2) * seconds


class Schedule:
    def __init__(self, stages: Iterable[Stage]) -> None:
        self.stages = tuple(stages)
        self._starts = [0.0, *accumulate(stage.seconds for stage in self.stages)]
        self._areas = [0.0, *accumulate(stage.offered_by(stage.seconds) for stage in self.stages)]
        self.seconds = self._starts[-1]
        self.total = math.ceil(self._areas[-1] - _ROUNDING)
        self.mean_rate = self._areas[-1] / self.seconds
        self.peak_rate = max(max(stage.from_rate, stage.to_rate) for stage in self.stages)

    def until(self, seconds: float) -> "Schedule":
        """The part before a time, which must be after the start."""
        if seconds >= self.seconds:
            return self
        index = bisect_left(self._starts, seconds) - 1
        stage, part = self.stages[index], seconds - self._starts[index]
        last = Stage(stage.from_rate, stage.from_rate + stage.slope * part, part)
        return Schedule([*self.stages[:index], last])

    def due_at(self, item: int) -> float:
        """An item past the last is due at the end."""
        index = bisect_right(self._areas, item) - 1
        if index == len(self.stages):
            return self.seconds
        stage, ahead = self.stages[index], item - self._areas[index]
        if not ahead:
            return self._starts[index]
        rate_then = math.sqrt(max(stage.from_rate**2 + 2 * stage.slope * ahead, 0))
        return self._starts[index] + 2 * ahead / (stage.from_rate + rate_then)

    def due_by(self, seconds: float) -> int:
        """Count the items that are due at or before a time."""
        count = min(int(self.offered_by(seconds) + _ROUNDING) + 1, self.total)
        return count - (count > 0 and self.due_at(count - 1) > seconds)

    def offered_by(self, seconds: float) -> float:
        """The area under the rate up to a time: `due_by`, without its steps."""
        index = bisect_right(self._starts, seconds) - 1
        if not 0 <= index < len(self.stages):
            return self._areas[max(index, 0)]
        return self._areas[index] + self.stages[index].offered_by(seconds - self._starts[index])

    def rate_at(self, seconds: float) -> float:
        index = bisect_right(self._starts, seconds) - 1
        if not 0 <= index < len(self.stages):
            return 0
        stage = self.stages[index]
        return stage.from_rate + stage.slope * (seconds - self._starts[index])
