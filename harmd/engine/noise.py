"""How much a pair changes by itself, from drifting sources and meter noise, as the quiet comparisons show."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from harmd.core.arrays import Ints, Reals
from harmd.engine.orders import reindex
from harmd.engine.quiet import Quiet

MEMORY_S = 2400.0
SHORTEST_MEMORY = 100  # comparisons, for meters that report seldom


@dataclass
class Noise:
    """Sums over quiet comparisons."""

    count: Reals  # [party, order]
    moments: Reals  # [party, order, observable, observable]
    v1_count: Reals  # [party]
    v1_moment: Reals

    @classmethod
    def empty(cls, parties: int, orders: int, observables: int) -> Self:
        shape = (parties, orders, observables, observables)
        return cls(np.zeros(shape[:2]), np.zeros(shape), np.zeros(parties), np.zeros(parties))

    @classmethod
    def by_minute(cls, quiet: Quiet) -> list[Self]:
        change = quiet.change.transpose(0, 2, 3, 1, 4)
        count = quiet.valid.sum(axis=1, dtype=np.float64)
        moments, v1_moment = change.swapaxes(3, 4) @ change, (quiet.v1_change**2).sum(axis=1)
        return list(map(cls, count[..., None], moments, count, v1_moment))

    def add(self, later: Self, slots: int, slot_s: float) -> None:
        """What came before fades by the time of so many `slots`."""
        keep = math.exp(-slots / max(MEMORY_S / slot_s, SHORTEST_MEMORY))
        self.moments = keep * self.moments + later.moments
        self.count = keep * self.count + later.count
        self.v1_moment = keep * self.v1_moment + later.v1_moment
        self.v1_count = keep * self.v1_count + later.v1_count

    def covariance(self, party: int) -> Reals:
        covariance: Reals = self.moments[party] / np.maximum(self.count[party], 1)[:, None, None]
        return covariance

    def move_to(self, old: Ints, new: Ints) -> None:
        self.count, self.moments = reindex(self.count, old, new, 1), reindex(self.moments, old, new, 1)
