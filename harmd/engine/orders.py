"""Picks the orders worth attributing, so that idle ones cost next to nothing."""

from dataclasses import dataclass, field

import numpy as np

from harmd.engine.arrays import Array, Ints, Reals
from harmd.engine.frames import HIGHEST_ORDER
from harmd.engine.site import Tuning

HALF_LIFE_S = 12 * 3600.0  # of an order's remembered peak, so that one idle overnight keeps its pairs
INCUMBENCY = 2.0  # a tracked order counts for this much more, so that the choice does not flap


@dataclass
class DominantOrders:
    tracked: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    peak_pct: Reals = field(default_factory=lambda: np.zeros(HIGHEST_ORDER + 1))

    def update(self, orders: Ints, level_pct: Reals, elapsed_s: float, tuning: Tuning) -> None:
        """Take the latest levels of the harmonic `orders`, in percent of the nominal voltage."""
        self.peak_pct = self.peak_pct * 0.5 ** (elapsed_s / HALF_LIFE_S)
        self.peak_pct[orders] = np.fmax(self.peak_pct[orders], level_pct)
        merit = self.peak_pct.copy()
        merit[self.tracked] *= INCUMBENCY
        chosen = (merit >= tuning.idle_level_pct).nonzero()[0]
        if len(chosen) > tuning.most_orders:
            chosen = np.sort(np.argsort(-merit, kind="stable")[: tuning.most_orders])
        self.tracked = chosen


def reindex(values: Array, old: Ints, new: Ints, axis: int) -> Array:
    """Values over the `old` orders along `axis`, laid out over the `new` ones, with zeros for newcomers."""
    source = np.moveaxis(values, axis, 0)
    target = np.zeros((len(new), *source.shape[1:]), values.dtype)
    target[np.isin(new, old)] = source[np.isin(old, new)]
    return np.ascontiguousarray(np.moveaxis(target, 0, axis))
