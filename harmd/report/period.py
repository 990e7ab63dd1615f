"""A stretch of whole windows, and the steps in which a chart shows it."""

import math
from dataclasses import dataclass
from typing import Self

from harmd.core.results import WINDOW_S
from harmd.quality.limits.percentiles import DAY_WINDOWS

MOST_STEPS = 200  # of a chart: more cannot be told apart on paper, and would only swell the file
_STEPS_WINDOWS = (1, 2, 3, 6, 12, 18, 36, 72)


@dataclass(frozen=True, slots=True)
class Period:
    """The windows that end in (start, end]."""

    start: float
    end: float

    @classmethod
    def of_window(cls, time: float) -> Self:
        return cls(time - WINDOW_S, time)

    @property
    def windows(self) -> int:
        return round((self.end - self.start) / WINDOW_S)

    @property
    def step_s(self) -> float:
        """The round length of time that one step of a chart stands for."""
        least = self.windows / MOST_STEPS
        whole_days = DAY_WINDOWS * math.ceil(least / DAY_WINDOWS)
        return WINDOW_S * next((n for n in _STEPS_WINDOWS if n >= least), whole_days)

    @property
    def steps(self) -> int:
        return math.ceil((self.end - self.start) / self.step_s)
