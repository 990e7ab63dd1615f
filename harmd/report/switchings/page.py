"""The findings as one HTML file that needs nothing else."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from harmd.report.charts.response import response
from harmd.report.rendering import environment
from harmd.report.switchings.rows import Findings, ImpedanceRow

MOST_ROWS = 60  # of a list on the page; the CSV files have them all


def render(meters: Sequence[Findings], notes: Sequence[str]) -> str:
    parts = []
    for found in meters:
        steady, transient = _by_curve(found.orders), _by_curve(found.spectrum)
        charts = {key: response(rows, transient.get(key, [])) for key, rows in steady.items()}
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
