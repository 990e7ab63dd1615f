"""What the switchings showed, for the terminal and as one HTML file that needs nothing else.

The page charts each impedance against frequency: a line from the transients, and points from the steady
states. In the terminal, names go in as Text, so that none is read as markup.
"""

import cmath
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

from rich.table import Table
from rich.text import Text

from harmd.core.wording import digits
from harmd.report.axes import WIDTH, LinearScale, Tick
from harmd.report.rendering import environment
from harmd.report.switchings.rows import ImpedanceRow, SwitchingTables

HIGHEST_ORDER_SHOWN = 13
MOST_REASONS_SHOWN = 5

SIZE_HEIGHT, ANGLE_HEIGHT, COHERENCE_HEIGHT = 150, 80, 44
Quantity = Callable[[ImpedanceRow], tuple[float, float] | None]  # a value and its error

MOST_ROWS = 60  # of a list on the page; the CSV files have them all


def summary(found: SwitchingTables) -> list[Text | Table]:
    study = found.study
    printout: list[Text | Table] = [
        Text(f'Meter "{study.meter}", {study.wiring}, {study.nominal_hz:g} Hz', style="bold"),
        Text(found.overview),
    ]
    refused = Counter(row.reason for row in found.switchings if not row.measures)
    printout += [Text(f"Refused ({n:,}): {reason}.") for reason, n in refused.most_common(MOST_REASONS_SHOWN)]
    shown = [row for row in found.orders if not row.reason and row.order <= HIGHEST_ORDER_SHOWN]
    shown += [row for row in found.matrix if not row.reason and row.order == 1]
    if shown:
        printout.append(_table(shown))
    if found.spectrum:
        known = [row.frequency_hz for row in found.spectrum if not row.reason]
        band = f"{len(set(known)):,} frequencies from {min(known):g} to {max(known):g} Hz" if known else ""
        band = f"only {known[0]:g} Hz" if len(set(known)) == 1 else band
        printout.append(Text(f"The transients give {band or 'nothing above the noise'}."))
    return [*printout, *map(Text, found.caveats), Text()]


def _table(rows: Iterable[ImpedanceRow]) -> Table:
    table = Table("Side", "Component")
    for heading in ("Order", "R ohm", "X ohm", "95 % error", "Switchings"):
        table.add_column(heading, justify="right")
    for row in rows:
        figures = digits(row.r_ohm), digits(row.x_ohm), digits(row.z_err_ohm, 2)
        table.add_row(row.side, row.component, f"{row.order:g}", *figures, str(row.switchings))
    return table


def page(meters: Sequence[SwitchingTables], notes: Sequence[str]) -> str:
    parts = []
    for found in meters:
        steady, transient = _by_curve(found.orders), _by_curve(found.spectrum)
        charts = {key: response_chart(rows, transient.get(key, [])) for key, rows in steady.items()}
        matrices: dict[tuple[str, float], list[ImpedanceRow]] = defaultdict(list)
        for row in found.matrix:
            if not row.reason:
                matrices[row.side, row.order].append(row)
        parts.append((found, {key: chart for key, chart in charts.items() if chart}, matrices))
    return environment().get_template("switchings.html").render(parts=parts, notes=notes, most=MOST_ROWS)


def _by_curve(rows: Iterable[ImpedanceRow]) -> dict[tuple[str, str], list[ImpedanceRow]]:
    curves = defaultdict(list)
    for row in rows:
        curves[row.side, row.component].append(row)
    return curves


class ResponsePoint(NamedTuple):
    row: ImpedanceRow
    x: float  # in percent of the width
    value: float
    error: float


class Strip(NamedTuple):
    title: str
    scale: LinearScale
    line: str
    band: str
    points: list[ResponsePoint]


@dataclass(frozen=True)
class ResponseChart:
    ticks: list[Tick]
    strips: list[Strip]


def response_chart(steady: Sequence[ImpedanceRow], transient: Sequence[ImpedanceRow]) -> ResponseChart | None:
    known = [row for row in (*steady, *transient) if not row.reason]
    if not known:
        return None
    across = LinearScale.holding((row.frequency_hz for row in known), 100)
    widest = max(abs(cmath.phase(complex(row.r_ohm or 0, row.x_ohm or 0))) for row in known)
    angle_deg = 90 if widest < math.radians(100) else 180
    views: list[tuple[str, LinearScale, Quantity]] = [
        ("Magnitude, Ω", LinearScale.holding((row.z_ohm for row in known), SIZE_HEIGHT), _size),
        ("Angle, degrees", LinearScale(-angle_deg, angle_deg, angle_deg, ANGLE_HEIGHT), _angle),
    ]
    strips = [_strip(*view, across.high, steady, transient) for view in views]
    if any(row.coherence is not None for row in transient):
        scale = LinearScale(0, 1, 0.5, COHERENCE_HEIGHT)
        strips.append(_strip("Coherence", scale, _coherence, across.high, [], transient))
    return ResponseChart([Tick(100 - tick.at, tick.label) for tick in across.ticks], strips)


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
    scale: LinearScale,
    read: Quantity,
    highest_hz: float,
    steady: Sequence[ImpedanceRow],
    transient: Sequence[ImpedanceRow],
) -> Strip:
    def point(row: ImpedanceRow) -> ResponsePoint | None:
        figures = read(row) if row.frequency_hz <= highest_hz else None
        return figures and ResponsePoint(row, round(100 * row.frequency_hz / highest_hz, 2), *figures)

    def edge(run: Sequence[ResponsePoint], errors: int) -> str:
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
