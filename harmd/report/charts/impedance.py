"""A party's impedance against order."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from harmd.engine.components import basis_for
from harmd.engine.results import Thevenin
from harmd.engine.site import Wiring
from harmd.report.charts.scales import LogScale, Tick

HEIGHT = 130
HEADROOM = 2.0  # times, beyond the points; an assumed value's interval can reach zero, and runs off the axis
LABEL_WIDTH_PCT = 9


class Point(NamedTuple):
    row: Thevenin
    x: float  # in percent of the width
    z_ohm: float


@dataclass(frozen=True, slots=True)
class Curve:
    party: str
    scale: LogScale
    ticks: list[Tick]
    points: list[Point]
    pairs: int

    @property
    def measured(self) -> int:
        return sum(point.row.status == "measured" for point in self.points)


def curve(party: str, rows: Iterable[Thevenin], wiring: Wiring) -> Curve | None:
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
    points = [Point(row, round(100 * (row.order - 1) / width, 2), size) for row, size in sizes.items()]
    scale = LogScale(min(sizes.values()) / HEADROOM, max(sizes.values()) * HEADROOM, HEIGHT)
    ticks: list[Tick] = []
    for point in points:
        if not ticks or point.x - ticks[-1].at >= LABEL_WIDTH_PCT:
            ticks.append(Tick(point.x, str(point.row.order)))
    return Curve(party, scale, ticks, points, points[0].row.pairs)
