"""A study as the rows of its CSV files."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from harmd.clock import iso
from harmd.engine.frames import PHASES
from harmd.waveform.impedance.ratio import Estimate
from harmd.waveform.impedance.sides import Side
from harmd.waveform.impedance.study import Event, Study
from harmd.waveform.impedance.supply import ASYMMETRY
from harmd.waveform.impedance.transient import frequency_grid_hz

SIDES: tuple[Side, ...] = ("supply", "load")


class SwitchingRow(NamedTuple):
    time: str
    meter: str
    file: str
    at_s: float
    measures: str | None
    frequency_hz: float | None
    voltage_step_v: float | None
    current_step_a: float | None
    reason: str


class ImpedanceRow(NamedTuple):
    meter: str
    side: str
    component: str
    order: float
    frequency_hz: float
    r_ohm: float | None
    x_ohm: float | None
    z_err_ohm: float | None
    coherence: float | None
    switchings: int
    status: str
    reason: str

    @property
    def z_ohm(self) -> float:
        return math.hypot(self.r_ohm or 0, self.x_ohm or 0)


class ShareRow(NamedTuple):
    time: str
    meter: str
    file: str
    at_s: float
    state: str
    component: str
    order: int
    voltage_v: float
    supply_source_v: float
    supply_source_err_v: float
    load_source_a: float | None
    supply_share_pct: float | None
    load_share_pct: float | None
    share_err_pct: float | None
    status: str


@dataclass(frozen=True)
class Findings:
    study: Study
    switchings: list[SwitchingRow]
    orders: list[ImpedanceRow]
    matrix: list[ImpedanceRow]
    spectrum: list[ImpedanceRow]
    shares: list[ShareRow]

    @property
    def overview(self) -> str:
        supply, load = (sum(row.measures == side for row in self.switchings) for side in SIDES)
        if not self.switchings:
            return "No switching was found. Record one with at least four steady cycles on each side."
        return (
            f"Switchings that measure the supply: {supply:,}; the load: {load:,}. "
            f"Refused: {len(self.switchings) - supply - load:,}."
        )

    @property
    def caveats(self) -> list[str]:
        """What could not be told, and what would tell it."""
        sides, notes = {row.measures for row in self.switchings} - {None}, []
        if sides == {"supply"}:
            notes.append("The load's impedance needs a switching upstream of the meter.")
        if sides == {"load"}:
            notes.append("The supply's impedance, and the shares, need a switching downstream of the meter.")
        for side in SIDES:
            fundamentals = [row for row in self.orders if row.side == side and row.order == 1]
            notes += [
                f"No {row.component} impedance of the {side}: {row.reason}."
                for row in fundamentals
                if row.reason
            ]
            entries = [row for row in self.matrix if row.side == side]
            if entries and all(row.reason for row in entries):
                notes.append(f"No full matrix of the {side}: {entries[0].reason}.")
        spanned = any(row.side == "supply" and not row.reason for row in self.matrix)
        if "supply" in sides and self.study.wiring != "1-phase" and not spanned:
            notes.append(f"The errors take the supply's phases to be alike within {100 * ASYMMETRY:g} %.")
        if self.spectrum and all(row.coherence is None for row in self.spectrum):
            notes.append("No coherence: that of one transient is always 1. Record several of similar size.")
        return notes


def findings_of(study: Study) -> Findings:
    orders_hz = np.linspace(1, study.highest, study.highest) * study.nominal_hz
    grid_hz = frequency_grid_hz(study.nominal_hz, study.highest)
    found = Findings(
        study, list(map(_switching, study.events, [study.meter] * len(study.events))), [], [], [], []
    )

    def rows(side: Side, name: str, values: Estimate, frequencies_hz: list[float]) -> Iterator[ImpedanceRow]:
        for n, hz in enumerate(frequencies_hz):
            z, reason = values.z_ohm[n], str(values.reason[n])
            figures = map(_number, (z.real, z.imag, values.error_ohm[n], values.coherence[n]))
            r_ohm, x_ohm, error_ohm, coherence = figures
            yield ImpedanceRow(
                *(study.meter, side, name, hz / study.nominal_hz, hz, r_ohm, x_ohm, error_ohm, coherence),
                *(int(values.switchings[n]), "unknown" if reason else "measured", reason),
            )

    for side in SIDES:
        for name, values in study.by_order(side).items():
            found.orders.extend(rows(side, name, values, orders_hz.tolist()))
        for name, values in study.by_frequency(side).items():
            found.spectrum.extend(rows(side, name, values, grid_hz.tolist()))
        for voltage, entries in zip(PHASES, study.matrix(side), strict=False):
            for current, values in zip(PHASES, entries, strict=False):
                found.matrix.extend(rows(side, f"{voltage}/{current}", values, orders_hz.tolist()))
    for event, state, share in study.contributions():
        load_pct = None if share.supply_pct is None else 100 - share.supply_pct
        place = iso(event.time), study.meter, event.record, round(event.at_s, 3), state
        found.shares.append(ShareRow._make((*place, *share[:-2], load_pct, share.error_pct, share.status)))
    return found


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _switching(event: Event, meter: str) -> SwitchingRow:
    place = iso(event.time), meter, event.record, round(event.at_s, 3), event.side
    if event.step is None:
        return SwitchingRow(*place, None, None, None, event.reason)
    change = event.step.change
    step_v, step_a = (float(abs(values[:, 0]).max()) for values in (change.voltage, change.current))
    return SwitchingRow(*place, round(event.step.frequency_hz, 3), step_v, step_a, event.reason)
