"""A study as the rows of its CSV files."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from harmd.clock import iso
from harmd.core.arrays import Reals
from harmd.core.frames import PHASES
from harmd.quality.definitions import number
from harmd.waveform.impedance.contributions import Share
from harmd.waveform.impedance.methods import ASYMMETRY, MeasuredImpedance, Side
from harmd.waveform.impedance.study import Disturbance, SwitchingStudy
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
class SwitchingTables:
    study: SwitchingStudy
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


def switching_tables(study: SwitchingStudy) -> SwitchingTables:
    orders_hz = np.linspace(1, study.highest, study.highest) * study.nominal_hz
    grid_hz = frequency_grid_hz(study.nominal_hz, study.highest)
    switchings = [_switching(event, study.meter) for event in study.events]
    shares = [_share(event, study.meter, state, share) for event, state, share in study.contributions()]
    found = SwitchingTables(study, switchings, [], [], [], shares)
    for side in SIDES:
        for name, values in study.by_order(side).items():
            found.orders.extend(_impedances(study, side, name, values, orders_hz))
        for name, values in study.by_frequency(side).items():
            found.spectrum.extend(_impedances(study, side, name, values, grid_hz))
        for voltage, entries in zip(PHASES, study.matrix(side), strict=False):
            for current, values in zip(PHASES, entries, strict=False):
                found.matrix.extend(_impedances(study, side, f"{voltage}/{current}", values, orders_hz))
    return found


def _impedances(
    study: SwitchingStudy, side: Side, component: str, values: MeasuredImpedance, frequencies_hz: Reals
) -> Iterator[ImpedanceRow]:
    for n, hz in enumerate(frequencies_hz.tolist()):
        yield ImpedanceRow(
            study.meter,
            side,
            component,
            order=hz / study.nominal_hz,
            frequency_hz=hz,
            r_ohm=number(values.z_ohm[n].real),
            x_ohm=number(values.z_ohm[n].imag),
            z_err_ohm=number(values.error_ohm[n]),
            coherence=number(values.coherence[n]),
            switchings=int(values.switchings[n]),
            status="unknown" if values.reason[n] else "measured",
            reason=str(values.reason[n]),
        )


def _share(event: Disturbance, meter: str, state: str, share: Share) -> ShareRow:
    return ShareRow(
        iso(event.time),
        meter,
        event.record,
        round(event.at_s, 3),
        state,
        share.component,
        share.order,
        share.voltage_v,
        share.supply_source_v,
        share.supply_source_err_v,
        share.load_source_a,
        supply_share_pct=share.supply_pct,
        load_share_pct=None if share.supply_pct is None else 100 - share.supply_pct,
        share_err_pct=share.error_pct,
        status=share.status,
    )


def _switching(event: Disturbance, meter: str) -> SwitchingRow:
    place = iso(event.time), meter, event.record, round(event.at_s, 3), event.side
    if event.step is None:
        return SwitchingRow(*place, None, None, None, event.reason)
    change = event.step.change
    step_v, step_a = (float(abs(values[:, 0]).max()) for values in (change.voltage, change.current))
    return SwitchingRow(*place, round(event.step.frequency_hz, 3), step_v, step_a, event.reason)
