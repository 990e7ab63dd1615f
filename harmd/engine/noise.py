"""Learns from the quiet stretches between steps, by making A/B comparisons where nothing switched.

These show how much a pair changes by itself, from drifting sources and meter noise. They also hold a little
information of their own: a customer's harmonics follow its fundamental current and the background does not,
so the part of them that follows is as good as a small step.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np

from harmd.engine.arrays import Array, Ints, Mask, Phasors, Reals, some
from harmd.engine.evidence import Evidence
from harmd.engine.orders import reindex
from harmd.engine.signals import Signals
from harmd.engine.steps import Geometry

MEMORY_S = 2400.0
SHORTEST_MEMORY = 100  # comparisons, for meters that report seldom
FLUCTUATION_SPAN_S = 1800.0  # how much of the fluctuations is distilled into one set of pairs
FLUCTUATIONS_WANTED = 40  # comparisons, likewise


@dataclass(frozen=True)
class Quiet:
    """Comparisons with no step, dip or gap in them. Arrays are [comparison, party, ...]."""

    time: float
    valid: Mask
    v1_change: Reals
    i1_change: Phasors
    change: Reals
    latest: Signals  # one slot, for the operating point


def quiet_comparisons(signals: Signals, unsettled: Mask, slots: range, geometry: Geometry) -> Quiet | None:
    """Every quiet comparison whose last slot is in `slots`."""
    length = geometry.separation + geometry.side
    start = max(slots.start - length + 1, 0)
    if slots.stop - start < length:
        return None
    part = slice(start, slots.stop)
    spoilt = (unsettled[part, None] | ~(signals.present[part] & signals.closed[part])).cumsum(axis=0)
    valid = spoilt[length - 1 :] == np.concatenate([0 * spoilt[:1], spoilt[:-length]])
    if not some(valid):
        return None
    weight = valid / geometry.side

    def changes(series: Array) -> Array:
        apart = series[part][geometry.separation :] - series[part][: -geometry.separation]
        total = reduce(np.add, [apart[lag : lag + len(valid)] for lag in range(geometry.side)])
        masked: Array = total * weight.reshape(valid.shape + (1,) * (series.ndim - 2))
        return masked

    last = start + length - 1 + int(valid.nonzero()[0][-1])
    latest = signals[last : last + 1]
    time = float(signals.time[slots.stop - 1])
    return Quiet(time, valid, changes(signals.v1), changes(signals.i1), changes(signals.values), latest)


@dataclass
class Noise:
    """Fading sums over the quiet comparisons."""

    count: Reals  # [party, order]
    moments: Reals  # [party, order, observable, observable]
    v1_count: Reals  # [party]
    v1_moment: Reals

    @classmethod
    def empty(cls, parties: int, orders: int, observables: int) -> Self:
        shape = (parties, orders, observables, observables)
        return cls(np.zeros(shape[:2]), np.zeros(shape), np.zeros(parties), np.zeros(parties))

    def add(self, quiet: Quiet, slot_s: float) -> None:
        keep = np.exp(-len(quiet.valid) / max(MEMORY_S / slot_s, SHORTEST_MEMORY))
        change = quiet.change.transpose(1, 2, 0, 3)
        count = quiet.valid.sum(axis=0)
        self.moments = keep * self.moments + change.swapaxes(2, 3) @ change
        self.count = keep * self.count + count[:, None]
        self.v1_moment = keep * self.v1_moment + (quiet.v1_change**2).sum(axis=0)
        self.v1_count = keep * self.v1_count + count

    def covariance(self, party: int) -> Reals:
        covariance: Reals = self.moments[party] / np.maximum(self.count[party], 1)[:, None, None]
        return covariance

    def move_to(self, old: Ints, new: Ints) -> None:
        self.count, self.moments = reindex(self.count, old, new, 1), reindex(self.moments, old, new, 1)


@dataclass
class Fluctuations:
    """One utility's quiet changes, regressed on the customers' active and reactive currents."""

    began: float
    time: float
    count: int
    overlap: float  # how many comparisons share each slot's noise
    gram: Reals  # [instrument, instrument]
    change: Reals  # [instrument, order, observable]
    i1_change: Phasors  # [instrument]
    v1: float
    middle: Reals  # [order, observable]

    @classmethod
    def of(cls, quiet: Quiet, party: int, customers: Mask, geometry: Geometry) -> Self:
        currents = quiet.i1_change[:, customers] * quiet.valid[:, party, None]
        instruments = np.concatenate([currents.real, currents.imag], axis=1).T
        change = quiet.change[:, party]
        return cls(
            quiet.time,
            quiet.time,
            int(np.count_nonzero(quiet.valid[:, party])),
            0.8 * geometry.separation,
            instruments @ instruments.T,
            (instruments @ change.reshape(len(change), -1)).reshape(len(instruments), *change.shape[1:]),
            instruments @ quiet.i1_change[:, party],
            float(quiet.latest.v1[0, party]),
            quiet.latest.values[0, party].copy(),
        )

    def add(self, later: Self) -> None:
        self.count += later.count
        self.gram += later.gram
        self.change += later.change
        self.i1_change += later.i1_change
        self.time, self.v1, self.middle = later.time, later.v1, later.middle

    @property
    def is_ripe(self) -> bool:
        return self.time - self.began >= FLUCTUATION_SPAN_S and self.count >= FLUCTUATIONS_WANTED

    def as_pairs(self) -> Evidence | None:
        """One pair for each independent way in which the customers' currents moved."""
        power, directions = np.linalg.eigh(self.gram)
        kept = power > 1e-6 * power.max(initial=0)
        kept[: max(len(kept) - self.count // 3, 0)] = False  # few comparisons support only the strongest ways
        count = int(kept.sum())
        if not count or not self.v1:
            return None
        weights = (directions[:, kept] / np.sqrt(power[kept])).T
        return Evidence(
            time=np.full(count, self.began),
            is_step=np.zeros(count, bool),
            spread=np.full(count, self.overlap),
            v1=np.full(count, self.v1),
            v1_change=np.zeros(count),
            i1_change=weights @ self.i1_change,
            load_s=np.zeros(count, np.complex128),
            bank_s=np.zeros(count),
            change=np.tensordot(weights, self.change, 1).astype(np.float32),
            middle=np.repeat(self.middle[None], count, axis=0).astype(np.float32),
        )

    def move_to(self, old: Ints, new: Ints) -> None:
        self.change, self.middle = reindex(self.change, old, new, 1), reindex(self.middle, old, new, 0)
