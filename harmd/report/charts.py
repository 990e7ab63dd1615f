"""Where the figures fall on the charts of the page and the report. The templates draw them as SVG.

- The spectrum has each harmonic's level as a column, split by share. A party that cancels others hangs
  below zero.
- The history has one order over time: its level split by party, and each party's share with its interval.
- The impedance chart has a party's impedance against order.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from harmd.core.arrays import Mask, Reals
from harmd.core.components import basis_for
from harmd.core.results import Contribution, Thevenin
from harmd.core.site import Wiring
from harmd.report.archive import MOSTLY
from harmd.report.axes import HIGHEST_PCT, LOWEST_PCT, WIDTH, LinearScale, LogScale, Tick, time_ticks
from harmd.report.findings import Finding, OrderFinding
from harmd.report.period import Period
from harmd.report.statistics import Coverage, OrderTally, PeriodStatistics

SPECTRUM_HEIGHT = 210
FILL = 0.62  # of a column's slot
WIDEST_PCT = 9.0

STACK_HEIGHT, STRIP_HEIGHT, COVERAGE_HEIGHT = 170, 46, 50

IMPEDANCE_HEIGHT = 130
HEADROOM = 2.0  # times, beyond the points; an assumed value's interval can reach zero, and runs off the axis
LABEL_WIDTH_PCT = 9


class ColumnPart(NamedTuple):
    row: Contribution
    bottom_pct: float
    top_pct: float


class SpectrumColumn(NamedTuple):
    order: OrderFinding
    middle: float  # in percent of the width
    pieces: list[ColumnPart]


@dataclass(frozen=True, slots=True)
class SpectrumChart:
    scale: LinearScale
    width: float  # of a column, in percent
    columns: list[SpectrumColumn]


def spectrum_chart(finding: Finding, parties: Iterable[str]) -> SpectrumChart | None:
    orders, names = [order for order in finding.harmonics if order.level_pct is not None], list(parties)
    if not orders:
        return None
    slot = 100 / len(orders)
    columns = [
        SpectrumColumn(order, round(slot * (place + 0.5), 2), list(_stacked(order, names)))
        for place, order in enumerate(orders)
    ]
    ends = [end for column in columns for piece in column.pieces for end in piece[1:]]
    scale = LinearScale.holding([*ends, *(order.level_pct or 0.0 for order in orders)], SPECTRUM_HEIGHT)
    return SpectrumChart(scale, round(min(FILL * slot, WIDEST_PCT), 2), columns)


def _stacked(order: OrderFinding, parties: list[str]) -> Iterator[ColumnPart]:
    reach = {True: 0.0, False: 0.0}
    for row in map(order.share_of, parties):
        if row is not None and row.share_pct is not None:
            part = row.share_pct / 100 * (order.level_pct or 0.0)
            start = reach[part > 0]
            reach[part > 0] += part
            yield ColumnPart(row, *sorted((start, start + part)))


class PartyShapes(NamedTuple):
    """One party's shapes."""

    party: str
    area: str
    assumed_area: str
    band: str
    measured_line: str
    assumed_line: str
    unknown: str


@dataclass(frozen=True, slots=True)
class HistoryChart:
    order: str
    period: Period
    ticks: list[Tick]
    level_scale: LinearScale
    share_scale: LinearScale
    level_line: str
    unknown: str  # the steps in which nobody has a share
    tracks: list[PartyShapes]


class _Pen:
    """Draws each step as a flat stretch, and leaves a gap where there is no number."""

    def __init__(self, period: Period, scale: LinearScale) -> None:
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


def history_chart(
    found: PeriodStatistics, order: str, parties: Iterable[str], zone: ZoneInfo
) -> HistoryChart | None:
    tally = found.orders.get(order)
    return None if tally is None else tally_chart(tally, found.period, parties, zone)


def tally_chart(
    tally: OrderTally, period: Period, parties: Iterable[str], zone: ZoneInfo
) -> HistoryChart | None:
    """None if the order has no level in the period."""
    if tally.level_pct is None:
        return None
    names = [party for party in parties if party in tally.parties]
    levels = tally.levels_pct()
    courses = np.array([tally.parties[party].course() for party in names]).reshape(-1, 3, period.steps)
    known = np.isfinite(courses[:, 0])
    parts = np.array([tally.part_pct(party) for party in names]).reshape(known.shape)
    outer = np.where(parts < 0, np.minimum(parts, 0).cumsum(axis=0), np.maximum(parts, 0).cumsum(axis=0))
    level_scale = LinearScale.holding([*outer.ravel().tolist(), *levels.tolist()], STACK_HEIGHT)
    shares = np.clip([0, 100, *courses[:, 0][known]], LOWEST_PCT, HIGHEST_PCT)
    share_scale = LinearScale(float(shares.min()) - 8, float(shares.max()) + 8, 100, STRIP_HEIGHT)
    stack, strip, tracks = _Pen(period, level_scale), _Pen(period, share_scale), []
    for party, (share, low, high), has, part, edge in zip(names, courses, known, parts, outer, strict=True):
        measured = tally.parties[party].measured > MOSTLY * tally.parties[party].weight
        sides = (has & (part > 0), has & (part < 0))
        tracks.append(
            PartyShapes(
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
    return HistoryChart(tally.order, period, ticks, level_scale, share_scale, level_line, unknown, tracks)


def coverage_area(coverage: Coverage) -> tuple[LinearScale, str]:
    period, scale = coverage.period, LinearScale(0, 100, 50, COVERAGE_HEIGHT)
    most = period.step_s / (period.end - period.start) * period.windows
    pct = 100 * coverage.by_step / np.minimum(most, period.windows - most * np.arange(period.steps))
    return scale, _Pen(period, scale).area(0 * pct, pct, pct > 0)


class OrderPoint(NamedTuple):
    row: Thevenin
    x: float  # in percent of the width
    z_ohm: float


@dataclass(frozen=True, slots=True)
class ImpedanceChart:
    party: str
    scale: LogScale
    ticks: list[Tick]
    points: list[OrderPoint]
    pairs: int

    @property
    def measured(self) -> int:
        return sum(point.row.status == "measured" for point in self.points)


def impedance_chart(party: str, rows: Iterable[Thevenin], wiring: Wiring) -> ImpedanceChart | None:
    """Each order is given in the component where a balanced load puts it."""
    natural = basis_for(wiring, True).natural
    sizes = {
        row: math.hypot(row.r_ohm, row.x_ohm)
        for row in sorted(rows, key=lambda row: row.order)
        if row.party == party and row.component == natural(row.order)
        if row.r_ohm is not None and row.x_ohm is not None and (row.r_ohm or row.x_ohm)
    }
    if not sizes:
        return None
    width = max(row.order for row in sizes) + 1
    points = [OrderPoint(row, round(100 * (row.order - 1) / width, 2), size) for row, size in sizes.items()]
    scale = LogScale(min(sizes.values()) / HEADROOM, max(sizes.values()) * HEADROOM, IMPEDANCE_HEIGHT)
    ticks: list[Tick] = []
    for point in points:
        if not ticks or point.x - ticks[-1].at >= LABEL_WIDTH_PCT:
            ticks.append(Tick(point.x, str(point.row.order)))
    return ImpedanceChart(party, scale, ticks, points, points[0].row.pairs)
