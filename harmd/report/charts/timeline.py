"""One order over time: its level split by party, and each party's share with its interval.

Shapes are SVG paths, `WIDTH` across, which the browser stretches to fit.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from harmd.engine.arrays import Mask, Reals
from harmd.report.charts.bars import HIGHEST_PCT, LOWEST_PCT
from harmd.report.charts.scales import Scale, Tick, time_ticks
from harmd.report.digest import Coverage, Digest
from harmd.report.period import Period
from harmd.report.tallies import MOSTLY

WIDTH = 1000
STACK_HEIGHT, STRIP_HEIGHT, COVERAGE_HEIGHT = 170, 46, 50


class Track(NamedTuple):
    """One party's shapes."""

    party: str
    area: str
    assumed_area: str
    band: str
    measured_line: str
    assumed_line: str
    unknown: str


@dataclass(frozen=True, slots=True)
class Timeline:
    order: str
    period: Period
    ticks: list[Tick]
    level_scale: Scale
    share_scale: Scale
    level_line: str
    unknown: str  # the steps in which nobody has a share
    tracks: list[Track]


class _Pen:
    """Draws each step as a flat stretch, and leaves a gap where there is no number."""

    def __init__(self, period: Period, scale: Scale) -> None:
        ends = np.minimum(np.arange(period.steps + 1) * period.step_s / (period.end - period.start), 1)
        self._x = [f"{WIDTH * end:.0f}" for end in ends]
        self._scale = scale

    def line(self, values: Reals, where: Mask) -> str:
        return "".join(f"M{self._x[run[0]]} {self._edge(values, run, 1)}" for run in _runs(where))

    def area(self, lower: Reals, upper: Reals, where: Mask) -> str:
        return "".join(
            f"M{self._x[run[0]]} {self._edge(upper, run, 1)}V{self._edge(lower, run[::-1], 0)}z"
            for run in _runs(where)
        )

    def shade(self, where: Mask) -> str:
        x, height = self._x, self._scale.height
        return "".join(f"M{x[run[0]]} 0H{x[run[-1] + 1]}V{height}H{x[run[0]]}z" for run in _runs(where))

    def _edge(self, values: Reals, run: range, side: int) -> str:
        return "V".join(f"{self._scale.y(float(values[at])):g}H{self._x[at + side]}" for at in run)


def _runs(where: Mask) -> Iterator[range]:
    edges = np.flatnonzero(np.diff(where, prepend=False, append=False)).tolist()
    return map(range, edges[::2], edges[1::2])


def timeline(found: Digest, order: str, parties: Iterable[str], zone: ZoneInfo) -> Timeline | None:
    """None if the order has no level in the period."""
    tally, period = found.orders.get(order), found.period
    if tally is None or tally.level_pct is None:
        return None
    names = [party for party in parties if party in tally.parties]
    levels = tally.levels_pct()
    courses = np.array([tally.parties[party].course() for party in names]).reshape(-1, 3, period.steps)
    known = np.isfinite(courses[:, 0])
    # Against the whole step's weight, so that the parts never add to more than the level.
    weights = np.array([tally.parties[party].weight for party in names]).reshape(known.shape)
    parts = np.nan_to_num(courses[:, 0] / 100 * levels * weights / (tally.weight + 1e-300))
    outer = np.where(parts < 0, np.minimum(parts, 0).cumsum(axis=0), np.maximum(parts, 0).cumsum(axis=0))
    level_scale = Scale.holding([*outer.ravel().tolist(), *levels.tolist()], STACK_HEIGHT)
    shares = np.clip([0, 100, *courses[:, 0][known]], LOWEST_PCT, HIGHEST_PCT)
    share_scale = Scale(float(shares.min()) - 8, float(shares.max()) + 8, 100, STRIP_HEIGHT)
    stack, strip, tracks = _Pen(period, level_scale), _Pen(period, share_scale), []
    for party, (share, low, high), has, part, edge in zip(names, courses, known, parts, outer, strict=True):
        measured = tally.parties[party].measured > MOSTLY * tally.parties[party].weight
        sides = (has & (part > 0), has & (part < 0))
        tracks.append(
            Track(
                party,
                "".join(stack.area(edge - part, edge, side) for side in sides),
                "".join(stack.area(edge - part, edge, side & ~measured) for side in sides),
                strip.area(low, high, np.isfinite(low + high)),
                strip.line(share, has & measured),
                strip.line(share, has & ~measured),
                strip.shade(~has),
            )
        )
    level_line, unknown = stack.line(levels, np.isfinite(levels)), stack.shade(~known.any(axis=0))
    ticks = time_ticks(period, zone)
    return Timeline(order, period, ticks, level_scale, share_scale, level_line, unknown, tracks)


def coverage_area(coverage: Coverage) -> tuple[Scale, str]:
    period, scale = coverage.period, Scale(0, 100, 50, COVERAGE_HEIGHT)
    most = period.step_s / (period.end - period.start) * period.windows
    pct = 100 * coverage.by_step / np.minimum(most, period.windows - most * np.arange(period.steps))
    return scale, _Pen(period, scale).area(0 * pct, pct, pct > 0)
