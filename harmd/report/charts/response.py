"""An impedance against frequency: a line from the transients, and points from the steady states."""

import cmath
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

from harmd.report.charts.scales import Scale, Tick
from harmd.report.switchings.rows import ImpedanceRow

SIZE_HEIGHT, ANGLE_HEIGHT, COHERENCE_HEIGHT = 150, 80, 44
WIDTH = 1000  # of the stretched drawing
Reading = Callable[[ImpedanceRow], tuple[float, float] | None]  # a value and its error


class Point(NamedTuple):
    row: ImpedanceRow
    x: float  # in percent of the width
    value: float
    error: float


class Strip(NamedTuple):
    title: str
    scale: Scale
    line: str
    band: str
    points: list[Point]


@dataclass(frozen=True)
class Response:
    ticks: list[Tick]
    strips: list[Strip]


def response(steady: Sequence[ImpedanceRow], transient: Sequence[ImpedanceRow]) -> Response | None:
    known = [row for row in (*steady, *transient) if not row.reason]
    if not known:
        return None
    across = Scale.holding((row.frequency_hz for row in known), 100)
    widest = max(abs(cmath.phase(complex(row.r_ohm or 0, row.x_ohm or 0))) for row in known)
    angle_deg = 90 if widest < math.radians(100) else 180
    views: list[tuple[str, Scale, Reading]] = [
        ("Magnitude, Ω", Scale.holding((row.z_ohm for row in known), SIZE_HEIGHT), _size),
        ("Angle, degrees", Scale(-angle_deg, angle_deg, angle_deg, ANGLE_HEIGHT), _angle),
    ]
    strips = [_strip(*view, across.high, steady, transient) for view in views]
    if any(row.coherence is not None for row in transient):
        scale = Scale(0, 1, 0.5, COHERENCE_HEIGHT)
        strips.append(_strip("Coherence", scale, _coherence, across.high, [], transient))
    return Response([Tick(100 - tick.at, tick.label) for tick in across.ticks], strips)


def _size(row: ImpedanceRow) -> tuple[float, float] | None:
    return None if row.z_err_ohm is None else (row.z_ohm, row.z_err_ohm)


def _angle(row: ImpedanceRow) -> tuple[float, float] | None:
    if row.z_err_ohm is None:
        return None
    error = math.asin(row.z_err_ohm / row.z_ohm) if row.z_err_ohm < row.z_ohm else math.pi
    return math.degrees(math.atan2(row.x_ohm or 0, row.r_ohm or 0)), math.degrees(error)


def _coherence(row: ImpedanceRow) -> tuple[float, float] | None:
    return None if row.coherence is None else (row.coherence, 0)


def _strip(
    title: str,
    scale: Scale,
    read: Reading,
    highest_hz: float,
    steady: Sequence[ImpedanceRow],
    transient: Sequence[ImpedanceRow],
) -> Strip:
    def point(row: ImpedanceRow) -> Point | None:
        reading = read(row) if row.frequency_hz <= highest_hz else None
        return reading and Point(row, round(100 * row.frequency_hz / highest_hz, 2), *reading)

    def edge(run: Sequence[Point], errors: int) -> str:
        return " ".join(f"{p.x * WIDTH / 100:.1f},{scale.y(p.value + errors * p.error)}" for p in run)

    line = band = ""
    for known, group in groupby(map(point, transient), bool):  # a gap stays a gap
        if known:
            run = list(filter(None, group))
            if len(run) == 1:
                run = [run[0]._replace(x=run[0].x + offset) for offset in (-0.3, 0.3)]
            line += f"M{edge(run, 0)}"
            band += f"M{edge(run, 1)} {edge(run[::-1], -1)}z"
    return Strip(title, scale, line, band, list(filter(None, map(point, steady))))
