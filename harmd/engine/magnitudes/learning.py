"""What a bus remembers for its coarse meters, and when it is fitted again."""

from dataclasses import dataclass, field

import numpy as np

from harmd.core.arrays import Ints, Reals
from harmd.core.results import ShareBasis
from harmd.core.roster import Roster
from harmd.engine.magnitudes.fit import BLOCK, Fit, fit_samples
from harmd.engine.magnitudes.samples import MagnitudeSamples

FEWEST_SAMPLES = 30  # with about as few as there are unknowns, a fit explains anything, and may blame a bank
GROWTH = 0.4  # of the samples: fewer new ones change a fit less than its own spread
MISFIT_GROWTH = 0.1  # likewise, while the windows are not as the fit expects


@dataclass
class MagnitudeLearner:
    bases: list[ShareBasis] = field(default_factory=list)  # per meter
    step_s: float = 0.0
    samples: MagnitudeSamples | None = None
    fit: Fit | None = None
    misfits: bool = False  # the last window was not as it expects

    @property
    def coarse(self) -> list[bool]:
        """Per meter: see `align/mixed`."""
        return [basis == "magnitudes" for basis in self.bases]

    def learn(self, window: MagnitudeSamples, orders: Ints, roster: Roster, supply_ohm: Reals) -> None:
        """Take a window's samples. `supply_ohm` is as for `fit_samples`."""
        if not (window := window[np.flatnonzero(window.heard.any(axis=1))]):
            return
        earlier = self.samples and self.samples[np.flatnonzero(self.samples.time < window.time[0])]
        self.samples = samples = earlier.followed_by(window) if earlier else window
        if self.fit and self.fit.time <= window.time[-1]:
            new = np.count_nonzero(samples.time > self.fit.time)
            if new < max(BLOCK / 2, (MISFIT_GROWTH if self.misfits else GROWTH) * self.fit.samples):
                return
        if len(samples) >= FEWEST_SAMPLES:
            self.fit = fit_samples(samples, self.step_s, orders, roster, supply_ohm)

    def forget_since(self, time: float) -> None:
        if self.samples:
            self.samples, self.fit = self.samples[np.flatnonzero(self.samples.time < time)], None

    def move_to(self, old: Ints, new: Ints) -> None:
        self.samples, self.fit = self.samples and self.samples.over(old, new), None
