"""Picks the orders worth attributing, so that idle ones cost next to nothing."""

from dataclasses import dataclass, field

import numpy as np

from harmd.core.arrays import Array, Ints, Reals, leading
from harmd.core.frames import HIGHEST_ORDER
from harmd.core.site import Tuning

HALF_LIFE_S = 12 * 3600.0  # of an order's remembered peak, so that one idle overnight keeps its pairs
INCUMBENCY = 2.0  # a tracked order counts for this much more: a half-life's fading, so the choice cannot flap


@dataclass
class DominantOrders:
    tracked: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    peak_pct: Reals = field(default_factory=lambda: np.zeros(HIGHEST_ORDER + 1))

    def update(self, orders: Ints, level_pct: Reals, minute_s: float, tuning: Tuning) -> int:
        """Take the [minute, order] levels of the harmonic `orders`, in percent of the nominal voltage.

        Returns how many minutes were taken. A minute that changes the choice is only ever taken alone.
        """
        peaks = np.zeros((len(level_pct), HIGHEST_ORDER + 1))
        peaks[:, orders] = level_pct
        fading, before = 0.5 ** (minute_s / HALF_LIFE_S), self.peak_pct
        for peak in peaks:
            before = np.maximum(before * fading, peak, out=peak)
        incumbent = np.zeros(HIGHEST_ORDER + 1, bool)
        incumbent[self.tracked] = True
        merit = peaks * np.where(incumbent, INCUMBENCY, 1)
        chosen = merit >= tuning.idle_level_pct
        if np.count_nonzero(chosen.any(axis=0)) > tuning.most_orders:
            chosen &= np.argsort(-merit, kind="stable").argsort() < tuning.most_orders
        taken = max(leading((chosen == incumbent).all(axis=1)), 1)
        self.peak_pct, self.tracked = peaks[taken - 1].copy(), chosen[taken - 1].nonzero()[0]
        return taken


def reindex(values: Array, old: Ints, new: Ints, axis: int) -> Array:
    """Values over the `old` orders along `axis`, laid out over the `new` ones, with zeros for newcomers."""
    source = np.moveaxis(values, axis, 0)
    target = np.zeros((len(new), *source.shape[1:]), values.dtype)
    target[np.isin(new, old)] = source[np.isin(old, new)]
    return np.ascontiguousarray(np.moveaxis(target, 0, axis))
