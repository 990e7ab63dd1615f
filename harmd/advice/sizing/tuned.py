"""A single-tuned filter: a capacitor and a reactor in series on each phase, in star.

Source: Grady, "Understanding Power System Harmonics" (2012), section 6.3. Valid for a balanced filter whose
reactor is linear. Its resistance is taken as the same at every order, so harmonic losses are on the low side.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from harmd.engine.arrays import Array, Phasors

TUNING = 0.94  # of the order: Grady's 4.7 for the 5th. An ageing capacitor moves the notch upwards.
X_OVER_R = 50.0  # the reactor's, at the fundamental, as Grady assumes


@dataclass(frozen=True)
class Branch:
    """One phase. Reactances are at the fundamental."""

    capacitor_ohm: float
    reactor_ohm: float
    r_ohm: float
    frequency_hz: float

    @property
    def capacitance_f(self) -> float:
        return 1 / (math.tau * self.frequency_hz * self.capacitor_ohm)

    @property
    def inductance_h(self) -> float:
        return self.reactor_ohm / (math.tau * self.frequency_hz)

    @property
    def tuned_order(self) -> float:
        return math.sqrt(self.capacitor_ohm / self.reactor_ohm)

    @property
    def quality(self) -> float:
        """X/R at the tuned order."""
        return self.tuned_order * self.reactor_ohm / self.r_ohm

    def impedance_ohm(self, orders: Array) -> Phasors:
        return np.asarray(self.r_ohm + 1j * (self.reactor_ohm * orders - self.capacitor_ohm / orders))

    def off_by(self, capacitance_pct: float, inductance_pct: float) -> Self:
        return replace(
            self,
            capacitor_ohm=self.capacitor_ohm / (1 + capacitance_pct / 100),
            reactor_ohm=self.reactor_ohm * (1 + inductance_pct / 100),
        )


def size_branch(
    kvar: float,
    tuned_order: float,
    phase_v: float,
    frequency_hz: float,
    phases: int = 3,
    x_over_r: float = X_OVER_R,
) -> Branch:
    """The filter that supplies `kvar` at `phase_v`.

    The reactor raises the capacitor's voltage, so this is n^2 / (n^2 - 1) times what the capacitor would
    supply alone, which is the figure that Grady starts from.
    """
    capacitor_ohm = phases * phase_v**2 / (1e3 * kvar) / (1 - tuned_order**-2)
    reactor_ohm = capacitor_ohm / tuned_order**2
    return Branch(capacitor_ohm, reactor_ohm, reactor_ohm / x_over_r, frequency_hz)
