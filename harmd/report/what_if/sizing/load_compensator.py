"""`--size-compensator`."""

import numpy as np

from harmd.advice.equivalents import LINE, NEUTRAL, Equivalents
from harmd.advice.sizing.compensator import (
    SEQUENCES,
    Compensator,
    balance,
    magnification,
    places,
    size_compensator,
)
from harmd.advice.sizing.demand import demand_of
from harmd.engine.arrays import Phasors, Reals
from harmd.engine.site import Section
from harmd.report.what_if.sizing.sheet import Sheet, require_three_phases, rounded, warn_if_assumed

NEGLIGIBLE = 0.005  # of the load's apparent power: a smaller element is within the meter's error
RESONANT = 1.5  # a rise in a harmonic voltage that is worth a warning
SCAN = np.arange(2, 50.01, 0.05)


class CompensatorRequest(Section):
    party: str


def compensator_sheet(equivalents: Equivalents, asked: CompensatorRequest) -> Sheet:
    require_three_phases(equivalents)
    bus, demand = equivalents.bus, demand_of(equivalents, asked.party)
    loaded, neutral = demand.loaded, bus.wiring == "4-wire"
    power_va, phase_v = loaded.power_va.mean(axis=0), loaded.phase_v.mean(axis=0)
    exact = size_compensator(power_va, phase_v, bus.frequency_hz, neutral=neutral)
    wanted = 1e3 * np.abs(exact.kvar(phase_v.mean())) > NEGLIGIBLE * np.abs(power_va).sum()
    sized = Compensator(exact.susceptance_s * wanted, bus.frequency_hz)
    sheet = Sheet("compensator", f"{'Star and delta' if neutral else 'Delta'} compensator", asked.party)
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
    _balance(sheet, "that load, before", voltage, current, neutral)
    _balance(sheet, "that load, after", voltage, current + sized.current(voltage), neutral)
    _balance(sheet, "worst window, before", demand.voltage, demand.current, neutral)
    _balance(
        sheet, "worst window, after", demand.voltage, demand.current + sized.current(demand.voltage), neutral
    )
    sheet.notes.append(
        f"It is fixed, and sized for the mean of the {len(loaded.windows)} of {len(demand.windows)} windows "
        'with at least half the highest load. "After" is the current of the load and the elements together, '
        "at the measured voltages taken as 120 degrees apart. The rotation must be "
        f"{', '.join(demand.phases)}. Elements under {100 * NEGLIGIBLE:g} % of the load are left out."
    )
    if wanted.any():
        _harmonics(sheet, equivalents, sized)
        warn_if_assumed(sheet, equivalents)
    else:
        sheet.notes.append("The load is balanced and resistive already: it needs no compensator.")
    return sheet


def _balance(sheet: Sheet, case: str, voltage: Phasors, current: Phasors, neutral: bool) -> None:
    found = balance(voltage, current)
    sheet.add(case, "negative-sequence current", np.fmax.reduce(found.negative_pct, axis=None), "%")
    if neutral:
        sheet.add(case, "fundamental neutral current", found.neutral_a.max(), "A")
    sheet.add(case, "displacement power factor", found.power_factor.min())


def _harmonics(sheet: Sheet, equivalents: Equivalents, sized: Compensator) -> None:
    window = equivalents.typical

    def matrices(orders: Reals) -> Phasors:
        bus_s = window.admittance(orders)[0].sum(axis=0)
        return magnification(sized, orders, bus_s[LINE], bus_s[NEUTRAL])

    rise = np.linalg.norm(matrices(SCAN), 2, axis=(1, 2))
    peaks = 1 + np.flatnonzero((rise[1:-1] > rise[:-2]) & (rise[1:-1] >= rise[2:]) & (rise[1:-1] > RESONANT))
    for number, at in enumerate(peaks, 1):
        sheet.add(f"parallel resonance {number}", "order", SCAN[at])
        sheet.add(f"parallel resonance {number}", "rise in impedance", rise[at], "times")

    # [order, sequence]: the rms over the phases, for each volt of that sequence
    gains = np.linalg.norm(matrices(window.orders.astype(float)) @ SEQUENCES.to_phases, axis=1) / np.sqrt(3)
    line = np.where(window.orders % 3 == 2, gains[:, 1], gains[:, 0])
    gain = np.sqrt((1 - window.neutral_part) * line**2 + window.neutral_part * gains[:, 2] ** 2)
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
