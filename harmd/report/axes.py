"""The charts' axes, with round ticks: linear, logarithmic, of shares and of time."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import count, takewhile
from typing import NamedTuple, Self
from zoneinfo import ZoneInfo

from harmd.core.results import Contribution
from harmd.report.period import Period

WIDTH = 1000  # of a drawing made of SVG paths, which the browser stretches to fit
MOST_TICKS, MOST_TIME_TICKS = 6, 8
_TICKS_S = (600, 1200, 1800, 3600, 7200, 10800, 21600, 43200, 86400, 172800, 604800, 1209600)
_MONTH_S = 30.44 * 86400

AXIS_STEP_PCT = 10
# Near a resonance an interval can span thousands of points, which would flatten every other bar.
LOWEST_PCT, HIGHEST_PCT = -100, 200


class Tick(NamedTuple):
    at: float
    label: str


@dataclass(frozen=True, slots=True)
class LinearScale:
    """A vertical axis that holds zero. Positions are pixels from the top."""

    low: float
    high: float
    step: float
    height: int

    @classmethod
    def holding(cls, values: Iterable[float], height: int) -> Self:
        finite = [0.0, *filter(math.isfinite, values)]
        low, high = min(finite), max(finite)
        rough = (high - low or 1.0) / MOST_TICKS
        power = 10.0 ** math.floor(math.log10(rough))
        step = next(n * power for n in (1, 2, 5, 10, 20) if n * power >= rough)
        return cls(low, step * max(math.ceil(high / step), 1), step, height)

    def y(self, value: float) -> float:
        """A value beyond the axis is put at its end."""
        return round(self.height * min(max((self.high - value) / (self.high - self.low), 0.0), 1.0), 1)

    @property
    def ticks(self) -> list[Tick]:
        numbers = range(math.ceil(self.low / self.step), math.floor(self.high / self.step + 1e-9) + 1)
        return [Tick(self.y(n * self.step), _short(n * self.step)) for n in numbers]


@dataclass(frozen=True, slots=True)
class LogScale:
    """A vertical axis for positive values that may lie decades apart."""

    low: float
    high: float
    height: int

    def y(self, value: float) -> float:
        """A value beyond the axis is put at its end."""
        within = min(max(value, self.low), self.high)
        return round(self.height * math.log(self.high / within) / math.log(self.high / self.low), 1)

    @property
    def ticks(self) -> list[Tick]:
        decades = math.log10(self.high / self.low)
        leading = (1, 2, 5) if decades < 2 else (1, 3) if decades < 3 else (1,)
        powers = range(math.floor(math.log10(self.low)), math.ceil(math.log10(self.high)) + 1)
        values = (n * 10.0**power for power in powers[:: math.ceil(decades / 6)] for n in leading)
        return [Tick(self.y(value), _short(value)) for value in values if self.low <= value <= self.high]


def _short(value: float) -> str:
    for prefix, size in (("M", 1e6), ("k", 1e3)):
        if abs(value) >= size:
            return f"{value / size:g}{prefix}"
    return f"{value:g}"


def time_ticks(period: Period, zone: ZoneInfo) -> list[Tick]:
    """Round local times. Positions are in percent of the width."""
    length_s = period.end - period.start
    moments = _round_times(datetime.fromtimestamp(period.start, zone), length_s / MOST_TIME_TICKS)
    times = ((moment.timestamp(), label) for moment, label in moments)
    within = dict(takewhile(lambda tick: tick[0] <= period.end, times))
    return [
        Tick(round(100 * (time - period.start) / length_s, 2), label)
        for time, label in within.items()
        if time >= period.start
    ]


def _round_times(start: datetime, least_s: float) -> Iterator[tuple[datetime, str]]:
    midnight = start.replace(hour=0, minute=0, second=0, microsecond=0)
    if step_s := next((step for step in _TICKS_S if step >= least_s), None):
        for n in count():
            moment = midnight + timedelta(seconds=n * step_s)
            yield moment, f"{moment:%H:%M}" if moment.hour or moment.minute else f"{moment.day} {moment:%b}"
    for months in count(start.month - 1, math.ceil(least_s / _MONTH_S)):
        moment = midnight.replace(year=start.year + months // 12, month=months % 12 + 1, day=1)
        yield moment, f"{moment:%b %Y}"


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
class ShareAxis:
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
