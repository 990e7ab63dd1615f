"""A star and a delta of capacitors and reactors that make an unbalanced load look balanced and resistive.

Six susceptances meet six conditions: no negative or zero sequence (two each), no reactive power, and none
of it from the delta. Source: Ojo (2022), section 7.2. His equation 7.10 is misprinted for the delta; the
form used here gives his table 7-2.

Valid at the fundamental, for a steady three-phase load on a nearly balanced bus, with its phases in the
order of rotation. The elements are lossless. A susceptance is positive for a capacitor.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from harmd.engine.arrays import Phasors, Reals
from harmd.engine.components import basis_for

SEQUENCES = basis_for("4-wire", angles=True)
BALANCED = SEQUENCES.to_phases[:, 0]
_ACROSS = np.vstack([np.eye(3), np.eye(3) - np.roll(np.eye(3), 1, axis=1)])  # [element, phase]


@dataclass(frozen=True)
class Compensator:
    susceptance_s: Reals  # [element], as in `places`
    frequency_hz: float

    @property
    def capacitance_f(self) -> Reals:
        """NaN where the element is no capacitor."""
        return np.where(self.susceptance_s > 0, self.susceptance_s, np.nan) / (math.tau * self.frequency_hz)

    @property
    def inductance_h(self) -> Reals:
        """NaN where the element is no reactor."""
        reactors_s = np.where(self.susceptance_s < 0, -self.susceptance_s, np.nan)
        return 1 / (math.tau * self.frequency_hz * reactors_s)

    def kvar(self, phase_v: float) -> Reals:
        """What each element supplies on a balanced bus; a reactor's is negative."""
        return np.asarray(self.susceptance_s * np.abs(_ACROSS @ BALANCED * phase_v) ** 2 / 1e3)

    def admittance(self, orders: Reals) -> Phasors:
        """[order, phase, phase]: the nodal matrix."""
        at, fundamental = np.asarray(orders, float)[:, None], self.susceptance_s
        elements = 1j * np.where(fundamental > 0, fundamental * at, fundamental / at)
        return np.asarray(np.einsum("ep,oe,eq->opq", _ACROSS, elements, _ACROSS))

    def current(self, voltage: Phasors) -> Phasors:
        """[..., phase]: what it draws at the fundamental."""
        return np.asarray(voltage @ self.admittance(np.ones(1))[0])


@dataclass(frozen=True)
class Balance:
    """How three fundamental currents look to the supply."""

    negative_pct: Reals  # of the positive sequence
    neutral_a: Reals
    power_factor: Reals  # of the positive sequence


def places(phases: Sequence[str]) -> list[str]:
    """Where each element is connected: the star's three, then the delta's."""
    return [*(f"{phase}-N" for phase in phases), *(f"{a}-{b}" for a, b in pairwise([*phases, phases[0]]))]


def size_compensator(power_va: Phasors, phase_v: Reals, frequency_hz: float, *, neutral: bool) -> Compensator:
    """For a load that draws P + jQ on each phase at those voltages, and is taken as a fixed admittance.

    Without a neutral the star's three elements are equal, and are folded into the delta.
    """
    load_s = np.conj(power_va) / np.square(phase_v)
    if not neutral:
        load_s = load_s - (load_s * BALANCED).mean() / BALANCED
    conductance, following = load_s.real, np.roll(load_s.real, -1)
    star = (following - np.roll(conductance, -2)) / math.sqrt(3) - load_s.imag
    delta = 2 / 3 * (conductance - following) / math.sqrt(3)
    if not neutral:
        star, delta = np.zeros(3), delta + star.mean() / 3
    return Compensator(np.concatenate([star, delta]), frequency_hz)


def balance(voltage: Phasors, current: Phasors) -> Balance:
    """Both are [..., phase]."""
    positive, negative, zero = np.moveaxis(current @ SEQUENCES.to_components.T, -1, 0)
    lag = np.angle(voltage @ SEQUENCES.to_components[0]) - np.angle(positive)
    with np.errstate(divide="ignore", invalid="ignore"):
        return Balance(100 * np.abs(negative) / np.abs(positive), 3 * np.abs(zero), np.abs(np.cos(lag)))


def magnification(compensator: Compensator, orders: Reals, line_s: Phasors, zero_s: Phasors) -> Phasors:
    """[order, phase, phase]: turns the bus's harmonic voltages into those with the compensator connected.

    `line_s` and `zero_s` are the admittances of the whole bus at each order, in the positive (and negative)
    and the zero sequence. Unequal elements couple the sequences, so no single factor will do.
    """
    sequences = np.stack([line_s, line_s, zero_s], axis=-1)
    bus = SEQUENCES.to_phases @ (sequences[:, :, None] * SEQUENCES.to_components)
    return np.asarray(np.linalg.solve(bus + compensator.admittance(orders), bus))
