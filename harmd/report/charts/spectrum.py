"""Each harmonic's level as a column, split by share. A party that cancels others hangs below zero."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from harmd.engine.results import Contribution
from harmd.findings import Finding, OrderFinding
from harmd.report.charts.scales import Scale

HEIGHT = 210
FILL = 0.62  # of a column's slot
WIDEST_PCT = 9.0


class Piece(NamedTuple):
    row: Contribution
    bottom_pct: float
    top_pct: float


class Column(NamedTuple):
    order: OrderFinding
    middle: float  # in percent of the width
    pieces: list[Piece]


@dataclass(frozen=True, slots=True)
class Spectrum:
    scale: Scale
    width: float  # of a column, in percent
    columns: list[Column]


def spectrum(finding: Finding, parties: Iterable[str]) -> Spectrum | None:
    orders, names = [order for order in finding.harmonics if order.level_pct is not None], list(parties)
    if not orders:
        return None
    slot = 100 / len(orders)
    columns = [
        Column(order, round(slot * (place + 0.5), 2), list(_stacked(order, names)))
        for place, order in enumerate(orders)
    ]
    ends = [end for column in columns for piece in column.pieces for end in piece[1:]]
    scale = Scale.holding([*ends, *(order.level_pct or 0.0 for order in orders)], HEIGHT)
    return Spectrum(scale, round(min(FILL * slot, WIDEST_PCT), 2), columns)


def _stacked(order: OrderFinding, parties: list[str]) -> Iterator[Piece]:
    reach = {True: 0.0, False: 0.0}
    for row in map(order.share_of, parties):
        if row is not None and row.share_pct is not None:
            part = row.share_pct / 100 * (order.level_pct or 0.0)
            start = reach[part > 0]
            reach[part > 0] += part
            yield Piece(row, *sorted((start, start + part)))
