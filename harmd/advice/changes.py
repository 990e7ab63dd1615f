"""What can be done to a bus. Powers are for all phases together, at the bus's nominal voltage."""

import numpy as np
from pydantic import Field

from harmd.advice.equivalents import siemens_per_kva
from harmd.core.arrays import Ints, Phasors, Reals
from harmd.core.site import Bus, Section

CAPACITOR_LOSS = 0.002  # the series resistance of a plain bank with its leads, of its reactance


class CapacitorBank(Section):
    """A capacitor bank."""

    kvar: float = Field(ge=0.01, le=1e7)  # its output at the fundamental
    earthed: bool = False  # a star with its point on the neutral; a delta passes no zero sequence

    def admittance_s(self, bus: Bus, orders: Ints | Reals) -> Phasors:
        """[sequence, order], per phase of the equivalent star."""
        passes = np.array([[1], [self.earthed]])
        return np.asarray(passes * self.kvar * siemens_per_kva(bus) / self._impedance_pu(orders))

    def _impedance_pu(self, orders: Ints | Reals) -> Phasors:
        return np.asarray(CAPACITOR_LOSS - 1j / orders)

    def __str__(self) -> str:
        return f"a {self.kvar:,g} kvar capacitor bank, {'earthed' if self.earthed else 'unearthed'}"


class TunedFilter(CapacitorBank):
    """A capacitor in series with a reactor: a single-tuned filter, or a detuned bank."""

    order: float = Field(ge=1.5, le=50)  # at which it is tuned
    quality: float = Field(default=40, ge=1, le=500)  # the reactor's X/R at that order

    def _impedance_pu(self, orders: Ints | Reals) -> Phasors:
        reactor = self.order**-2
        return np.asarray(
            (1 / (self.order * self.quality) + 1j * (reactor * orders - 1 / orders)) / (1 - reactor)
        )

    def __str__(self) -> str:
        earthing = "earthed" if self.earthed else "unearthed"
        tuning = f"tuned to order {self.order:g}, quality {self.quality:g}"
        return f"a {self.kvar:,g} kvar filter {tuning}, {earthing}"


class ActiveFilter(Section):
    """A shunt active filter that senses one customer's current, and cancels part of its harmonics."""

    party: str
    cancel_pct: float = Field(default=90, gt=0, le=100)
    rating_a: float | None = Field(default=None, gt=0)  # the rms that it can give per phase
    highest_order: int = Field(default=25, ge=2, le=50)
    neutral: bool = False  # whether it has a fourth wire, and so cancels zero sequence

    def __str__(self) -> str:
        rating = f" of {self.rating_a:g} A" if self.rating_a else ""
        return (
            f'an active filter{rating} that cancels {self.cancel_pct:g} % of the current of "{self.party}" '
            f"up to order {self.highest_order}, {'with' if self.neutral else 'without'} a neutral"
        )


class Add(Section):
    equipment: CapacitorBank | ActiveFilter

    def __str__(self) -> str:
        return f"Add {self.equipment}"


class Remove(Section):
    equipment: CapacitorBank | ActiveFilter
    party: str  # whose it is

    def __str__(self) -> str:
        return f'Remove from "{self.party}" {self.equipment}'


class ScaleEmission(Section):
    """A party's source is multiplied at every order, and its impedance stays."""

    party: str
    factor: float = Field(ge=0, le=100)

    def __str__(self) -> str:
        return f'Multiply the emission of "{self.party}" by {self.factor:g}'


class FaultLevel(Section):
    """The supply's series impedance changes, and the distortion behind it stays."""

    mva: float = Field(ge=0.001, le=1e6)

    def __str__(self) -> str:
        return f"Change the fault level to {self.mva:,g} MVA"


Change = Add | Remove | ScaleEmission | FaultLevel
