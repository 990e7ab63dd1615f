"""A bus as it was measured: each party's Norton equivalent, I = Y V - J, with I from the bus into the party.

A network has two paths. The positive and negative sequences meet the one between the lines, and the zero
sequence the one through the neutral.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from harmd.advice.curves import Curve, fit_curve
from harmd.engine.arrays import Ints, Mask, Phasors, Reals
from harmd.engine.site import Bus
from harmd.engine.spectrum import Spectrum

LINE, NEUTRAL = 0, 1


@dataclass(frozen=True)
class Points:
    """One party's admittance on one path, at the orders that were attributed. It may be empty."""

    orders: Ints
    admittance_s: Phasors
    error_s: Reals  # the radius that holds the truth with 95 % confidence
    measured: Mask  # false where it rests mainly on a prior


@dataclass(frozen=True)
class Snapshot:
    """One window. Parties are in the order of `Equivalents.parties`, and orders as in `orders`."""

    time: float
    orders: Ints  # every harmonic that the meters give, without the fundamental
    fundamental_v: Reals  # [phase]
    voltage_v: Reals  # [phase, order]: the rms on the bus
    neutral_part: Reals  # [order]: the fraction of its square that is zero sequence
    # A party's current is `apparent_s` times the bus voltage, plus a part that is uncorrelated with it.
    apparent_s: Phasors  # [party, order]
    uncorrelated_a: Reals  # [party, order]
    load_s: Phasors  # [party]: the apparent admittance at the fundamental
    points: tuple[tuple[Points, Points], ...]  # [party][path]
    is_utility: Mask  # [party]
    spectra: tuple[Spectrum, ...]  # of the metered parties, with currents as their meters read them

    @cached_property
    def curves(self) -> list[list[Curve]]:
        """[party][path]. Where the neutral path was not seen, it is guessed from the other."""
        found = []
        for paths in self.points:
            line, neutral = (
                fit_curve(p.orders, p.admittance_s, p.error_s).doubting(~p.measured) for p in paths
            )
            known = [len(p.orders) > 0 for p in paths]
            found.append([line if known[0] else neutral.guessed(), neutral if known[1] else line.guessed()])
        return found

    @property
    def mean_voltage_v(self) -> Reals:
        """[order]: the rms over the phases."""
        return np.asarray(np.sqrt((self.voltage_v**2).mean(axis=0)))

    @property
    def current_a(self) -> Reals:
        """[party, order]: the rms over the phases."""
        return np.asarray(np.hypot(np.abs(self.apparent_s) * self.mean_voltage_v, self.uncorrelated_a))

    def admittance(self, orders: Ints | Reals) -> tuple[Phasors, Reals]:
        """[party, path, order]: siemens, and their 95 % radius, at any orders, whole or not."""
        both = np.array([[curve.at(orders) for curve in paths] for paths in self.curves])
        return both[:, :, 0], both[:, :, 1].real

    @property
    def supply_s(self) -> complex:
        """The utilities' admittance at the fundamental, extrapolated from the harmonics."""
        supplies = (paths[LINE] for paths, chosen in zip(self.curves, self.is_utility, strict=True) if chosen)
        return complex(sum(curve.fundamental()[0] for curve in supplies))


@dataclass(frozen=True)
class Equivalents:
    """A period. A long one is represented by a sample of its windows."""

    bus: Bus
    parties: tuple[str, ...]  # the bus's own, then whatever no meter covers
    windows: tuple[Snapshot, ...]  # in time order; there is at least one, and all have the same orders
    stored: int  # the windows that the period has
    tried: int  # those of them in the sample, usable or not

    @property
    def orders(self) -> Ints:
        return self.windows[0].orders

    @cached_property
    def voltage_orders(self) -> list[int]:
        """Those whose voltage some meter gave. At the others a window's zero is no measurement."""
        spectra = (spectrum for window in self.windows for spectrum in window.spectra)
        given = np.concatenate([one.orders[np.isfinite(one.v_rms).any(axis=0)] for one in spectra])
        return [int(order) for order in np.intersect1d(self.orders, given)]

    @cached_property
    def typical(self) -> Snapshot:
        """The window with the median distortion."""
        ranked = sorted(self.windows, key=lambda window: float((window.voltage_v**2).sum()))
        return ranked[len(ranked) // 2]

    @property
    def fault_level_mva(self) -> float:
        """The median that the supply's measured impedance implies."""
        return float(np.median([self.fault_mva(window) for window in self.windows]))

    def fault_mva(self, window: Snapshot) -> float:
        return abs(window.supply_s) / siemens_per_kva(self.bus) / 1e3


def siemens_per_kva(bus: Bus) -> float:
    """Per phase, for a power of all phases together at nominal voltage."""
    return 1e3 / (bus.phases * bus.phase_voltage_v**2)
