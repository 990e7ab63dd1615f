"""Distils pairs from the quiet comparisons.

A customer's harmonics follow its fundamental current and the background does not, so the part of them that
follows is as good as a small step.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from harmd.core.arrays import Ints, Mask, Phasors, Reals
from harmd.engine.evidence import Evidence
from harmd.engine.orders import reindex
from harmd.engine.quiet import Quiet
from harmd.engine.steps import Geometry

SPAN_S = 1800.0  # how much of the fluctuations is distilled into one set of pairs
WANTED = 40  # comparisons, likewise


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
    def by_minute(cls, quiet: Quiet, party: int, customers: Mask, geometry: Geometry) -> list[Self]:
        valid, change = quiet.valid[:, :, party], quiet.change[:, :, party]
        currents = np.ascontiguousarray(quiet.i1_change[:, :, customers] * valid[..., None])
        instruments = currents.view(np.float64).swapaxes(1, 2)
        time = quiet.time.tolist()
        columns = (
            time,
            time,
            valid.sum(axis=1).tolist(),
            [0.8 * geometry.separation] * len(time),
            instruments @ instruments.swapaxes(1, 2),
            (instruments @ change.reshape(*valid.shape, -1)).reshape(
                *instruments.shape[:2], *change.shape[2:]
            ),
            (instruments @ quiet.i1_change[:, :, party, None])[..., 0],
            quiet.latest.v1[:, party].tolist(),
            quiet.latest.values[:, party],
        )
        return list(map(cls, *columns))

    def __add__(self, later: Self) -> Self:
        return type(self)(
            self.began,
            later.time,
            self.count + later.count,
            self.overlap,
            self.gram + later.gram,
            self.change + later.change,
            self.i1_change + later.i1_change,
            later.v1,
            later.middle,
        )

    @property
    def is_ripe(self) -> bool:
        return self.time - self.began >= SPAN_S and self.count >= WANTED

    def as_pairs(self) -> Evidence | None:
        """One pair for each independent way in which the customers' currents moved."""
        power, directions = np.linalg.eigh(self.gram)
        kept = power > 1e-6 * power.max(initial=0)
        kept[: max(len(kept) - self.count // 3, 0)] = False  # few comparisons support only the strongest ways
        if not kept.any() or not self.v1:
            return None
        weights = (directions[:, kept] / np.sqrt(power[kept])).T
        change = np.einsum("pi,iho->pho", weights, self.change)
        middle = np.broadcast_to(self.middle, change.shape)
        return Evidence.of(
            change,
            middle,
            time=self.began,
            spread=self.overlap,
            v1=self.v1,
            i1_change=weights @ self.i1_change,
        )

    def over(self, old: Ints, new: Ints) -> Self:
        """The same, for another set of orders."""
        return replace(
            self, change=reindex(self.change, old, new, 1), middle=reindex(self.middle, old, new, 0)
        )
