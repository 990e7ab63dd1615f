"""What a customer draws, window by window, from its meter's stored spectra."""

from dataclasses import dataclass
from itertools import compress

import numpy as np

from harmd.advice.equivalents import Equivalents, WindowEquivalents
from harmd.core.arrays import Phasors, Reals
from harmd.core.components import basis_for
from harmd.core.errors import InputError
from harmd.core.frames import PHASES
from harmd.core.spectrum import Spectrum
from harmd.core.wording import did_you_mean
from harmd.quality.definitions import sequences

SEQUENCES = basis_for("4-wire", angles=True)
BALANCED = SEQUENCES.to_phases[:, 0]  # three unit phasors in the positive sequence
LOADED = 0.5  # of the highest apparent power: a fixed device is sized for the windows above this


@dataclass(frozen=True)
class Demand:
    """Only windows with the fundamental power of every phase are kept. Arrays follow `phases`."""

    party: int  # its place in the equivalents
    phases: tuple[str, ...]  # as the voltage turns, so that each lags the one before
    windows: tuple[WindowEquivalents, ...]
    phase_v: Reals  # [window, phase]
    power_va: Phasors  # [window, phase]: P + jQ at the fundamental
    harmonics_a: Reals  # [window, phase, order], at the orders of the equivalents; zero if not measured

    @property
    def loaded(self) -> "Demand":
        size_va = np.abs(self.power_va).sum(axis=1)
        kept = size_va >= LOADED * size_va.max()
        windows = tuple(compress(self.windows, kept))
        return Demand(
            self.party, self.phases, windows, self.phase_v[kept], self.power_va[kept], self.harmonics_a[kept]
        )

    @property
    def voltage(self) -> Phasors:
        """Three phases, taken as 120 degrees apart."""
        return np.asarray(self.phase_v * BALANCED)

    @property
    def current(self) -> Phasors:
        return np.asarray(np.conj(self.power_va / self.voltage))

    @property
    def cleaned_a(self) -> Reals:
        """`harmonics_a` once an active filter keeps them from the bus, wherever that makes them larger.

        The customer's own admittance then no longer takes any of what it emits, so its current is
        multiplied by the whole bus's admittance over that of the others.
        """
        factors = []
        for window in self.windows:
            each = window.admittance(window.orders)[0]
            ratio = np.abs(each.sum(axis=0) / np.delete(each, self.party, axis=0).sum(axis=0))
            factors.append(
                np.sqrt((ratio**2 * [1 - window.zero_sequence_part, window.zero_sequence_part]).sum(axis=0))
            )
        return np.asarray(self.harmonics_a * np.fmax(factors, 1)[:, None])


def demand_of(equivalents: Equivalents, party: str) -> Demand:
    bus, orders = equivalents.bus, equivalents.orders
    customers = [one.name for one in bus.parties if one.role == "customer"]
    if party not in customers:
        hint = did_you_mean(party, customers) or f" Use: {', '.join(customers) or 'a bus that has one'}."
        raise InputError(f'"{party}" is not a metered customer of bus "{bus.name}".{hint}')
    at = equivalents.parties.index(party)
    windows = tuple(window for window in equivalents.windows if _complete(window.spectra[at], bus.phases))
    spectra = [window.spectra[at] for window in windows]
    if not any(one.power[:, 0].any() for one in spectra):
        raise InputError(
            f'the meter of "{party}" shows no fundamental power on every phase in that period. '
            "Choose a period in which it has load."
        )
    harmonics_a = np.zeros((len(spectra), bus.phases, len(orders)))
    for row, one in zip(harmonics_a, spectra, strict=True):
        row[:, np.isin(orders, one.orders)] = np.nan_to_num(one.i_rms[:, np.isin(one.orders, orders)])
    rotation = _rotation(spectra[0])
    phase_v = np.array([one.v_rms[rotation, 0] for one in spectra])
    power_va = np.array([one.power[rotation, 0] for one in spectra])
    names = tuple(PHASES[phase] for phase in rotation)
    return Demand(at, names, windows, phase_v, power_va, harmonics_a[:, rotation])


def _rotation(spectrum: Spectrum) -> list[int]:
    """Without angles it cannot be seen, and is taken as L1, L2, L3."""
    if len(spectrum.v1) == 3:
        voltage = sequences(spectrum.v1.tolist())
        if abs(voltage.negative) > abs(voltage.positive):
            return [0, 2, 1]
    return list(range(len(spectrum.v_rms)))


def _complete(spectrum: Spectrum, phases: int) -> bool:
    if spectrum.orders[0] != 1 or len(spectrum.power) != phases:
        return False
    return bool(np.isfinite(spectrum.power[:, 0]).all() and (spectrum.v_rms[:, 0] > 0).all())
