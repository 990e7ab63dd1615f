"""Where shares fall on a chart. Positions are in percent of the chart's width."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

from harmd.engine.results import Contribution

AXIS_STEP_PCT = 10
# Near a resonance an interval can span thousands of points, which would flatten every other bar.
LOWEST_PCT, HIGHEST_PCT = -100, 200


class Span(NamedTuple):
    """A stretch of the axis, and whether it runs off either end."""

    left: float
    right: float
    cut_left: bool
    cut_right: bool

    @property
    def width(self) -> float:
        return round(self.right - self.left, 2)


@dataclass(frozen=True, slots=True)
class Axis:
    """A scale of shares. It always holds 0 to 100 %, and negative shares lie left of the zero line."""

    low_pct: int
    high_pct: int

    @classmethod
    def holding(cls, rows: Iterable[Contribution]) -> Self:
        figures = (pct for row in rows for pct in (row.share_pct, row.share_low_pct, row.share_high_pct))
        values = [0.0, 100.0, *(pct for pct in figures if pct is not None)]
        low = AXIS_STEP_PCT * math.floor(min(values) / AXIS_STEP_PCT)
        high = AXIS_STEP_PCT * math.ceil(max(values) / AXIS_STEP_PCT)
        return cls(max(low, LOWEST_PCT), min(high, HIGHEST_PCT))

    @property
    def ticks(self) -> list[int]:
        step = 50 if self.high_pct - self.low_pct <= 200 else 100
        return [pct for pct in range(self.low_pct, self.high_pct + 1) if pct % step == 0]

    def at(self, pct: float) -> float:
        fraction = (pct - self.low_pct) / (self.high_pct - self.low_pct)
        return round(100 * min(max(fraction, 0.0), 1.0), 2)

    def span(self, one_pct: float, other_pct: float) -> Span:
        low, high = sorted((one_pct, other_pct))
        return Span(self.at(low), self.at(high), low < self.low_pct, high > self.high_pct)
