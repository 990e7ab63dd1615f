"""What a switching changed at the meter: the input of every method."""

from dataclasses import dataclass, replace
from typing import Self

from harmd.engine.arrays import Phasors, Reals


@dataclass(frozen=True)
class Change:
    """After minus before, [phase, frequency], with the variance that noise and drift give each value."""

    voltage: Phasors
    current: Phasors
    voltage_variance: Reals
    current_variance: Reals

    def first(self, count: int) -> Self:
        """Only the lowest frequencies."""
        return type(self)(*(values[:, :count] for values in vars(self).values()))

    def through(self, transform: Phasors) -> Self:
        """In other coordinates. Drift may be common to the phases, so their deviations add in full."""
        return replace(
            self,
            voltage=transform @ self.voltage,
            current=transform @ self.current,
            voltage_variance=(abs(transform) @ self.voltage_variance**0.5) ** 2,
            current_variance=(abs(transform) @ self.current_variance**0.5) ** 2,
        )
