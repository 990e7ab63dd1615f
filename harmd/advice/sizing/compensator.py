"""Sizes a star and a delta of capacitors and reactors that make a load look balanced and resistive.

Six susceptances meet six conditions: no negative or zero sequence (two each), no reactive power, and none
of it from the delta. Source: Ojo (2022), section 7.2. His equation 7.10 is misprinted for the delta; the
form used here gives his table 7-2. The sheet also shows how the elements resonate with the measured bus.

Valid at the fundamental, for a steady three-phase load on a nearly balanced bus, with its phases in the
order of rotation. The elements are lossless. A susceptance is positive for a capacitor.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from harmd.advice.equivalents import POSITIVE, ZERO, Equivalents
from harmd.advice.sizing.demand import BALANCED, SEQUENCES, demand_of
from harmd.advice.sizing.sheet import SizingSheet, require_three_phases, rounded, warn_if_assumed
from harmd.core.arrays import Phasors, Reals
from harmd.core.site import Section

_ACROSS = np.vstack([np.eye(3), np.eye(3) - np.roll(np.eye(3), 1, axis=1)])  # [element, phase]

NEGLIGIBLE = 0.005  # of the load's apparent power: a smaller element is within the meter's error
RESONANT = 1.5  # a rise in a harmonic voltage that is worth a warning
SCAN = np.arange(2, 50.01, 0.05)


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


def magnification(compensator: Compensator, orders: Reals, positive_s: Phasors, zero_s: Phasors) -> Phasors:
    """[order, phase, phase]: turns the bus's harmonic voltages into those with the compensator connected.

    `positive_s` and `zero_s` are the whole bus's admittances at each order, in the positive (and negative)
    and the zero sequence. Unequal elements couple the sequences, so no single factor will do.
    """
    sequences = np.stack([positive_s, positive_s, zero_s], axis=-1)
    bus = SEQUENCES.to_phases @ (sequences[:, :, None] * SEQUENCES.to_components)
    return np.asarray(np.linalg.solve(bus + compensator.admittance(orders), bus))


class CompensatorRequest(Section):
    party: str


def compensator_sheet(equivalents: Equivalents, asked: CompensatorRequest) -> SizingSheet:
    require_three_phases(equivalents)
    bus, demand = equivalents.bus, demand_of(equivalents, asked.party)
    loaded, neutral = demand.loaded, bus.wiring == "4-wire"
    power_va, phase_v = loaded.power_va.mean(axis=0), loaded.phase_v.mean(axis=0)
    exact = size_compensator(power_va, phase_v, bus.frequency_hz, neutral=neutral)
    wanted = 1e3 * np.abs(exact.kvar(phase_v.mean())) > NEGLIGIBLE * np.abs(power_va).sum()
    sized = Compensator(exact.susceptance_s * wanted, bus.frequency_hz)
    sheet = SizingSheet("compensator", f"{'Star and delta' if neutral else 'Delta'} compensator", asked.party)
    for phase, drawn in sorted(zip(demand.phases, power_va / 1e3, strict=True)):
        sheet.add(f"load {phase}", "active power", drawn.real, "kW")
        sheet.add(f"load {phase}", "reactive power", drawn.imag, "kvar")
    names = places(demand.phases)
    for at in np.flatnonzero(wanted):
        sheet.add(names[at], "capacitance", 1e6 * sized.capacitance_f[at], "uF")
        sheet.add(names[at], "inductance", 1e3 * sized.inductance_h[at], "mH")
        sheet.add(names[at], "output at nominal voltage", sized.kvar(bus.phase_voltage_v)[at], "kvar")
    voltage = loaded.voltage.mean(axis=0)
    current = np.conj(power_va / voltage)
    _add_balance(sheet, "that load, before", voltage, current, neutral)
    _add_balance(sheet, "that load, after", voltage, current + sized.current(voltage), neutral)
    _add_balance(sheet, "worst window, before", demand.voltage, demand.current, neutral)
    _add_balance(
        sheet, "worst window, after", demand.voltage, demand.current + sized.current(demand.voltage), neutral
    )
    sheet.notes.append(
        f"It is fixed, and sized for the mean of the {len(loaded.windows)} of {len(demand.windows)} windows "
        'with at least half the highest load. "After" is the current of the load and the elements together, '
        "at the measured voltages taken as 120 degrees apart. The rotation must be "
        f"{', '.join(demand.phases)}. Elements under {100 * NEGLIGIBLE:g} % of the load are left out."
    )
    if wanted.any():
        _add_harmonics(sheet, equivalents, sized)
        warn_if_assumed(sheet, equivalents)
    else:
        sheet.notes.append("The load is balanced and resistive already: it needs no compensator.")
    return sheet


def _add_balance(sheet: SizingSheet, case: str, voltage: Phasors, current: Phasors, neutral: bool) -> None:
    found = balance(voltage, current)
    sheet.add(case, "negative-sequence current", np.fmax.reduce(found.negative_pct, axis=None), "%")
    if neutral:
        sheet.add(case, "fundamental neutral current", found.neutral_a.max(), "A")
    sheet.add(case, "displacement power factor", found.power_factor.min())


def _add_harmonics(sheet: SizingSheet, equivalents: Equivalents, sized: Compensator) -> None:
    window = equivalents.typical

    def matrices(orders: Reals) -> Phasors:
        bus_s = window.admittance(orders)[0].sum(axis=0)
        return magnification(sized, orders, bus_s[POSITIVE], bus_s[ZERO])

    rise = np.linalg.norm(matrices(SCAN), 2, axis=(1, 2))
    peaks = 1 + np.flatnonzero((rise[1:-1] > rise[:-2]) & (rise[1:-1] >= rise[2:]) & (rise[1:-1] > RESONANT))
    for number, at in enumerate(peaks, 1):
        sheet.add(f"parallel resonance {number}", "order", SCAN[at])
        sheet.add(f"parallel resonance {number}", "rise in impedance", rise[at], "times")

    # [order, sequence]: the rms over the phases, for each volt of that sequence
    gains = np.linalg.norm(matrices(window.orders.astype(float)) @ SEQUENCES.to_phases, axis=1) / np.sqrt(3)
    line = np.where(window.orders % 3 == 2, gains[:, 1], gains[:, 0])
    gain = np.sqrt((1 - window.zero_sequence_part) * line**2 + window.zero_sequence_part * gains[:, 2] ** 2)
    level_pct = 100 * window.mean_voltage_v / window.fundamental_v.mean()
    sheet.add("bus, in the median window", "THD before", float(np.linalg.norm(level_pct)), "%")
    sheet.add("bus, in the median window", "THD after", float(np.linalg.norm(level_pct * gain)), "%")
    raised = [
        f"{order} ({rounded(by, 2)} times)"
        for order, by in zip(window.orders, gain, strict=True)
        if by > RESONANT
    ]
    if len(peaks) or raised:
        where = f" near order {' and '.join(f'{SCAN[at]:.1f}' for at in peaks)}" if len(peaks) else ""
        what = f" That raises order {', '.join(raised)}." if raised else ""
        sheet.warnings.append(
            f"Its capacitors resonate with the supply{where}.{what} They need detuning reactors."
        )
    sheet.notes.append(
        "Its unequal elements couple the sequences, so its effect on THD is solved here, with no interval, "
        "and is not part of the prediction."
    )
