"""Gathers one meter's switchings, record by record, and applies every method to them."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from harmd.core.components import basis_for
from harmd.core.frames import HIGHEST_ORDER
from harmd.core.site import Accuracy, Tuning, Wiring
from harmd.waveform.impedance.contributions import Share, same_load, shares
from harmd.waveform.impedance.methods import (
    MeasuredImpedance,
    Side,
    impedance_matrix,
    load_impedances,
    measured_side,
    sensor_error,
    supply_impedances,
)
from harmd.waveform.impedance.switchings import (
    Change,
    Refusal,
    SteadyStep,
    Switching,
    find_switchings,
    steady_step,
)
from harmd.waveform.impedance.transient import frequency_grid_hz, transient_change, trusted
from harmd.waveform.phasors import highest_order
from harmd.waveform.samples import Samples

_METHODS = {"supply": supply_impedances, "load": load_impedances}


class Disturbance(NamedTuple):
    """A disturbance, and what it measures."""

    time: float
    record: str
    at_s: float
    side: Side | None
    step: SteadyStep | None
    transient: Change | None
    reason: str


@dataclass
class SwitchingStudy:
    meter: str
    wiring: Wiring
    nominal_hz: float
    nominal_v: float | None = None  # line to neutral
    accuracy: Accuracy = field(default_factory=Accuracy)
    tuning: Tuning = field(default_factory=Tuning)
    highest: int = HIGHEST_ORDER  # falls to what the slowest record's sampling rate resolves
    events: list[Disturbance] = field(default_factory=list)

    def add(self, samples: Samples, record: str) -> None:
        if (resolved := highest_order(samples.rate_hz, self.nominal_hz)) < self.highest:
            self.highest, points = resolved, len(frequency_grid_hz(self.nominal_hz, resolved))
            self.events = [
                e._replace(
                    step=e.step and e.step.up_to(resolved),
                    transient=e.transient and e.transient.first(points),
                )
                for e in self.events
            ]
        for found in find_switchings(samples, self.nominal_hz, self.nominal_v, self.tuning):
            place = samples.start + found.at_s, record, found.at_s
            if isinstance(found, Refusal):
                self.events.append(Disturbance(*place, None, None, None, found.reason))
            else:
                side, step, transient, reason = self._measure(samples, found)
                self.events.append(Disturbance(*place, side, step, transient, reason))

    def _measure(
        self, samples: Samples, found: Switching
    ) -> tuple[Side | None, SteadyStep, Change | None, str]:
        step = steady_step(samples, found, self.highest)
        side, reason = measured_side(step)
        if side is None:
            return None, step, None, reason
        grid_hz = frequency_grid_hz(self.nominal_hz, self.highest)
        transient = transient_change(samples, found, step.frequency_hz, grid_hz)
        return side, step, transient, "" if transient else "its transient is clipped, and is left out"

    def steps(self, side: Side) -> list[SteadyStep]:
        return [event.step for event in self.events if event.step and event.side == side]

    def by_order(self, side: Side) -> dict[str, MeasuredImpedance]:
        """From the steady states, for orders 1, 2 and so on. Empty if no switching measures the side."""
        return self._apply(side, [step.change for step in self.steps(side)])

    def by_frequency(self, side: Side) -> dict[str, MeasuredImpedance]:
        """From the transients, on `frequency_grid_hz`."""
        changes = [event.transient for event in self.events if event.transient and event.side == side]
        return {name: trusted(found) for name, found in self._apply(side, changes).items()}

    def matrix(self, side: Side) -> list[list[MeasuredImpedance]]:
        """Empty on one phase, and on three wires, whose currents sum to zero and cannot span the phases."""
        changes = [step.change for step in self.steps(side)]
        if not changes or self.wiring in ("1-phase", "3-wire"):
            return []
        errors = sensor_error(self.accuracy, np.linspace(1, self.highest, self.highest))
        return impedance_matrix(changes, -1 if side == "supply" else 1, errors)

    def contributions(self) -> list[tuple[Disturbance, str, Share]]:
        """In the states before and after each switching that measures the supply."""
        supply, basis, found = self.by_order("supply"), basis_for(self.wiring, True), []
        upstream = self.steps("load")
        for event in self.events:
            if event.side == "supply" and (step := event.step):
                for name, state in (("before", step.before), ("after", step.after)):
                    alike = [other.change for other in upstream if same_load(state, other.before)]
                    load = self._apply("load", alike)
                    rows = shares(step, state, supply, load, basis, self.tuning.idle_level_pct / 100)
                    found += [(event, name, row) for row in rows]
        return found

    def _apply(self, side: Side, changes: list[Change]) -> dict[str, MeasuredImpedance]:
        if not changes:
            return {}
        orders = np.linspace(1, self.highest, changes[0].voltage.shape[1])
        return _METHODS[side](changes, basis_for(self.wiring, True), sensor_error(self.accuracy, orders))
