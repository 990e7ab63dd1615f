"""The impedance that a harmonic current meets at the bus, against frequency, in the typical window."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from harmd.advice.changes import Change
from harmd.advice.equivalents import LINE, NEUTRAL, Equivalents, Snapshot
from harmd.advice.network import Draws, network
from harmd.advice.prediction import Figure
from harmd.engine.arrays import Reals

LOWEST_ORDER, LEAST_TOP_ORDER, STEP = 1.5, 25, 0.025
PROMINENCE = 1.25  # of a resonance's peak, over the valley on either side


class Resonance(NamedTuple):
    order: Figure
    z_ohm: float


class Point(NamedTuple):
    order: int
    z_ohm: Figure
    measured: bool


@dataclass(frozen=True)
class Trace:
    z_ohm: Reals
    low_ohm: Reals
    high_ohm: Reals
    resonances: list[Resonance]


@dataclass(frozen=True)
class Scan:
    path: int
    orders: Reals
    before: Trace
    after: Trace
    points: list[Point]  # the orders that were attributed


def scans(measured: Equivalents, changes: Sequence[Change]) -> list[Scan]:
    """One for each path that the bus has."""
    window, top = measured.typical, max(int(measured.orders[-1]), LEAST_TOP_ORDER)
    orders = np.arange(round(LOWEST_ORDER / STEP), round(top / STEP) + 1) / round(1 / STEP)
    circuit = network(measured, window, changes, Draws.seeded(len(measured.parties)), orders)
    before, after = 1 / np.abs(circuit.total_before_s), 1 / np.abs(circuit.total_after_s)
    paths = (LINE, NEUTRAL) if measured.bus.wiring in ("4-wire", "split-phase") else (LINE,)
    return [
        Scan(
            p,
            orders,
            _trace(orders, before[:, p]),
            _trace(orders, after[:, p]),
            _points(window, p, orders, before[:, p]),
        )
        for p in paths
    ]


def _trace(orders: Reals, z_ohm: Reals) -> Trace:
    best = z_ohm[0]
    valleys = np.flatnonzero((best[1:-1] < best[:-2]) & (best[1:-1] <= best[2:])) + 1
    resonances = []
    for left, right in pairwise([0, *valleys.tolist(), len(best) - 1]):
        peaks = left + z_ohm[:, left : right + 1].argmax(axis=1)
        if best[peaks[0]] > PROMINENCE * max(best[left], best[right]):
            resonances.append(Resonance(Figure.of(orders[peaks]), float(best[peaks[0]])))
    low, high = np.percentile(z_ohm, (2.5, 97.5), axis=0)
    return Trace(best, np.minimum(low, best), np.maximum(high, best), resonances)


def _points(window: Snapshot, path: int, orders: Reals, z_ohm: Reals) -> list[Point]:
    supply = max(
        (window.points[at][path] for at in np.flatnonzero(window.is_utility)), key=lambda p: len(p.orders)
    )
    return [
        Point(order, Figure.of(z_ohm[:, np.abs(orders - order).argmin()]), measured)
        for order, measured in zip(supply.orders.tolist(), supply.measured.tolist(), strict=True)
    ]
