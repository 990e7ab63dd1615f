"""Dips, swells, interruptions and faults, from the one-cycle rms of each half cycle (IEC 61000-4-30)."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from harmd.engine.arrays import Mask, Reals

FAULT_SPREAD = 0.05  # of the declared voltage: more than switching a load may cause (EN 50160)


@dataclass(frozen=True)
class Limits:
    """Without a `declared_v`, the record's own level at its start stands in for it."""

    declared_v: float | None = None
    dip_pct: float = 90
    swell_pct: float = 110


def one_cycle_rms(values: Reals, half_cycles: Reals) -> Reals:
    """[channel, value], from each of the positions `half_cycles` to the next but one. NaN across a gap."""
    count = values.shape[1]
    edges = np.clip(half_cycles + 0.5, 0, count)
    whole = np.minimum(edges.astype(np.int64), count - 1)
    squares = np.square(values)
    parts = (edges - whole) * squares[:, whole]
    halves = np.add.reduceat(squares, whole, axis=1)[:, :-1] + np.diff(parts, axis=1)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.sqrt((halves[:, 1:] + halves[:, :-1]) / (edges[2:] - edges[:-2])))


def own_level_v(rms: Reals) -> float | None:
    """The usual voltage, where it is alive."""
    known = rms[rms > 0]
    return float(np.median(known[known > known.max() / 2])) if len(known) else None


def disturbed(rms: Reals, cycles: int, declared_v: float, limits: Limits) -> Mask:
    """The windows, each of `cycles` cycles, with an event on any phase.

    A distant fault leaves the voltage within the limits, but moves it further than a load would.
    """
    level = np.pad(rms / declared_v, ((0, 0), (1, 1)), mode="edge")  # values astride an edge count for both
    within = sliding_window_view(level, 2 * cycles + 1, axis=1)[:, :: 2 * cycles]
    low, high = np.fmin.reduce(within, axis=2), np.fmax.reduce(within, axis=2)
    events = (low < limits.dip_pct / 100) | (high > limits.swell_pct / 100) | (high - low > FAULT_SPREAD)
    return np.asarray(events.any(axis=0))
