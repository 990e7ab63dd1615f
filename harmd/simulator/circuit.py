"""The substation's circuit, solved tick by tick, and the true shares that follow from it.

Every party is a Norton source, I = Y V - J, with I flowing from the bus into it. Admittances are balanced, so
each symmetrical component is solved by itself; unbalance comes from the sources. Rectifiers add a coupling
across orders (rectifiers.py). Angles are against the grid's own fundamental, to which the background is tied,
while a load's harmonics follow the bus voltage.

A party's J is what it emits on a clean supply, and V_k is the voltage that J alone would cause, tick by tick:
J_k / sum(Y) where there is no coupling. Its share of a window is sum Re(V_k V*) / sum |V|^2. Ticks that hold
a dip are left out.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product

import numpy as np

from harmd.core.arrays import Ints, Mask, Phasors, Reals
from harmd.core.errors import InputError
from harmd.core.frames import PHASES, polar
from harmd.core.results import ALL_PHASES, THD
from harmd.simulator.random_streams import RandomStream
from harmd.simulator.rectifiers import BusRectifiers, CoupledLoad, Rectifier
from harmd.simulator.substation import (
    BackgroundChange,
    Dip,
    Feeder,
    Load,
    ShuntBank,
    Substation,
    SupplyChange,
)

COMPONENTS = ("positive", "negative", "zero")
POSITIVE, ZERO = 0, 2
TO_PHASES = np.exp(-2j * np.pi / 3 * np.outer((0, 1, 2), (1, 2, 0)))

MOTOR_PU = 0.03, 0.2  # a motor's locked-rotor resistance and reactance, with its transformer
LOAD_SCALES_S = (1.7, 13.0, 110.0)
FLUCTUATION_SCALES_S = (1.3, 11.0)
DRIFT_SCALES_S = (170.0, 900.0, 5000.0)
# A reading that holds a dip's edges shows false harmonics: this much of the depth, over the order.
DIP_LEAKAGE = 0.1

# Below this an order holds only rounding errors, and has no shares.
SILENT_V = 1e-9


@dataclass(frozen=True)
class Solution:
    """The circuit over some ticks, indexed [party, tick, component, order]. The supply is party 0."""

    ticks: Ints  # tick n ends n ticks after the start
    admittance: Phasors
    source: Phasors
    voltage: Phasors  # has no party axis
    dipped: Mask  # per tick
    coupling: BusRectifiers

    def current(self, party: int) -> Phasors:
        """From the bus into the party."""
        coupled = self.coupling.drawn(np.arange(len(self.source)) == party, self.voltage)
        return np.asarray(self.admittance[party] * self.voltage + coupled - self.source[party])


def to_phases(components: Phasors) -> Phasors:
    """Along the last axis but one."""
    return components if components.shape[-2] == 1 else TO_PHASES @ components


def to_components(phases: Phasors) -> Phasors:
    """Along the last axis but one."""
    return phases if phases.shape[-2] == 1 else TO_PHASES.conj().T / 3 @ phases


class CircuitSolver:
    """Solves a substation at any ticks, in any order."""

    def __init__(self, substation: Substation, random: RandomStream) -> None:
        self._site, self._random, bus = substation, random, substation.bus
        self._orders = np.array(substation.orders, np.int64)
        self._phases, self._nominal_v = bus.phases, bus.phase_voltage_v
        self._siemens_per_kva = 1e3 / (self._phases * self._nominal_v**2)
        self._balanced = np.exp(-2j * np.pi / 3 * np.outer(np.arange(self._phases), self._orders))
        self._coupled = np.flatnonzero(self._orders % 2)[1:]  # a bridge carries odd orders only
        self._natural = (self._orders[self._coupled] - 1) % self._phases
        self._bridges = {
            load: self._bridge_admittances(load, load.equipment)
            for customer in substation.customers
            for load in customer.loads
            if isinstance(load.equipment, Rectifier)
        }

    def solve(self, ticks: Ints) -> Solution:
        site, end_s = self._site, ticks.astype(np.float64) * self._site.tick_s
        shape = (len(site.parties), len(ticks), self._phases, len(self._orders))
        admittance, source = np.zeros(shape, np.complex128), np.zeros(shape, np.complex128)
        dip = self._dip(end_s)
        admittance[0], source[0] = self._supply(end_s, dip)
        running, passed = [], np.ones((len(site.parties), len(ticks), 1, len(self._orders)))
        for party, customer in enumerate(site.customers, 1):
            admittance[party] = self._banks(customer.banks, end_s, customer.name)
            passed[party, :, 0] = self._unfiltered(customer, end_s)
            for number, load in enumerate(customer.loads):
                name = f"{customer.name}/load {number}"
                level = self._level(load, end_s, name)
                admittance[party] += level[:, None, None] * self._load_admittance(load)
                running.append((party, load, name, level))
        admittance *= passed
        total = admittance.sum(axis=0)
        fundamental = source[0, :, POSITIVE, 0] / total[:, POSITIVE, 0]
        following = polar(np.abs(fundamental)[:, None], np.angle(fundamental, True)[:, None] * self._orders)
        coupled = []
        for party, load, name, level in running:
            fluctuation = (self._random / name / "orders").wander(end_s, LOAD_SCALES_S, self._orders)
            drawn = level[:, None] * following * (1 + load.harmonic_fluctuation_pct / 100 * fluctuation)
            source[party] -= drawn[:, None] * self._load_pattern(load, name)
            if load in self._bridges:
                direct, mirrored = self._bridges[load]
                by_order = level[:, None] * passed[party, :, 0][:, self._coupled]
                coupled.append(CoupledLoad(party, by_order, direct - np.diag(direct.diagonal()), mirrored))
        source *= passed
        turn = np.exp(1j * np.angle(fundamental)[:, None] * self._orders[self._coupled])
        coupling = BusRectifiers(coupled, self._natural, self._coupled, turn)
        voltage = coupling.voltages(total, source.sum(axis=0, keepdims=True))[0]
        return Solution(ticks, admittance, source, voltage, np.asarray(dip.any(axis=1)), coupling)

    def _unfiltered(self, customer: Feeder, end_s: Reals) -> Reals:
        """[tick, order]: the fraction of the feeder's current that its active filter leaves."""
        left = np.ones((len(end_s), len(self._orders)))
        if active := customer.active_filter:
            on = active.schedule.level(end_s, self._site.tick_s, self._random, f"{customer.name}/filter")
            left[:, 1:] -= np.outer(on, np.isin(self._orders[1:], active.orders)) * active.removes_pct / 100
        return left

    def _level(self, load: Load, end_s: Reals, name: str) -> Reals:
        fluctuation = (self._random / name / "power").wander(end_s, LOAD_SCALES_S)[:, 0].real
        level = load.schedule.level(end_s, self._site.tick_s, self._random, name)
        return np.maximum(level * (1 + load.fluctuation_pct / 100 * fluctuation), 0)

    def _load_admittance(self, load: Load) -> Phasors:
        """[component, order]: its power at the fundamental; above it, a bridge or a resistor and a motor."""
        kind, rated_s = load.equipment, load.kw * self._siemens_per_kva
        admittance = np.zeros(len(self._orders), np.complex128)
        if isinstance(kind, Rectifier):
            admittance[self._coupled] = self._bridges[load][0].diagonal()
        else:
            motor = kind.motor_fraction / (MOTOR_PU[0] + 1j * MOTOR_PU[1] * self._orders)
            admittance[:] = abs(rated_s) * (kind.resistive_fraction + motor)
        admittance[0] = rated_s * (1 - 1j * np.tan(np.radians(_lag_deg(load))))
        return np.asarray(self._passes(load.earthed) * admittance)

    def _bridge_admittances(self, load: Load, kind: Rectifier) -> tuple[Phasors, Phasors]:
        """A and B at full load, among the coupled orders."""
        if load.kw < 0 or load.lag_deg is not None:
            raise InputError("a rectifier cannot export, and its build sets its lag: use an Equipment")
        found = kind.response(self._orders[self._coupled])
        passes = self._passes(load.earthed)[self._natural]
        siemens = load.kw * self._siemens_per_kva / found.fundamental.real * passes * passes.T
        return siemens * found.direct, siemens * found.mirrored

    def _load_pattern(self, load: Load, name: str) -> Phasors:
        """[component, order]: the amperes that its source draws at full load, per volt of fundamental."""
        spectrum, orders, lag_deg = load.equipment.spectrum, self._orders, _lag_deg(load)
        sine_to_cosine_deg, shift_deg = 90.0 * (orders - 1), -(lag_deg + spectrum[0][2]) * orders
        amperes = load.kw * self._siemens_per_kva / np.cos(np.radians(lag_deg))
        drawn = amperes * self._spectrum(spectrum) * np.exp(1j * np.radians(sine_to_cosine_deg + shift_deg))
        pattern = to_components(drawn * self._unbalanced(load.unbalance_pct, name))
        pattern[POSITIVE, 0] = 0  # its admittance draws that
        return np.asarray(pattern * self._passes(load.earthed))

    def _banks(self, banks: tuple[ShuntBank, ...], end_s: Reals, owner: str) -> Phasors:
        total = np.zeros((len(end_s), self._phases, len(self._orders)), np.complex128)
        for number, bank in enumerate(banks):
            reactor = bank.tuned_order**-2 if bank.tuned_order else 0.0  # of the capacitor's reactance
            loss = 1 / (bank.tuned_order * bank.quality) if bank.tuned_order else bank.loss_pct / 100
            capacitor_ohm = 1 / (bank.kvar * self._siemens_per_kva * (1 - reactor))
            impedance = capacitor_ohm * (loss + 1j * (reactor * self._orders - 1 / self._orders))
            on = bank.schedule.level(end_s, self._site.tick_s, self._random, f"{owner}/bank {number}") >= 0.5
            total[on] += self._passes(bank.earthed) / impedance
        return total

    def _supply(self, end_s: Reals, dip: Reals) -> tuple[Phasors, Phasors]:
        """Its admittance and Norton source, as seen from the incomer's meter."""
        supply, orders = self._site.supply, self._orders
        skin, ohm_at_1_mva = orders**supply.skin_exponent, 1e-3 / self._siemens_per_kva
        grid = (skin + 1j * supply.grid_x_over_r * orders) / np.hypot(1, supply.grid_x_over_r)
        grid = grid * ohm_at_1_mva / supply.grid_fault_mva * self._passes(earthed=False)
        winding = (supply.transformer_r_pct * skin + 1j * supply.transformer_x_pct * orders) / 100
        factor = np.ones((len(end_s), 1, 1))
        for event in self._site.events:
            if isinstance(event, SupplyChange):
                factor[end_s > event.at_s] *= event.factor
        divider = 1 / (1 + grid * self._banks(supply.grid_banks, end_s, "grid"))
        series = 1 / (grid * divider + factor * winding * ohm_at_1_mva / supply.transformer_mva)
        source = self._grid_voltage(end_s, dip) * divider * series * self._passes(earthed=True)
        return series + self._banks(supply.bus_banks, end_s, "bus"), source

    def _grid_voltage(self, end_s: Reals, dip: Reals) -> Phasors:
        supply, orders, random = self._site.supply, self._orders, self._random / "grid"
        drift = supply.background_drift_pct * random.wander(end_s, DRIFT_SCALES_S, orders)
        fluctuation = supply.background_fluctuation_pct * random.wander(end_s, FLUCTUATION_SCALES_S, orders)
        level = self._spectrum(supply.background) * (1 + (drift + fluctuation) / 100)
        for event in self._site.events:
            if isinstance(event, BackgroundChange):
                level[np.ix_(end_s > event.at_s, np.isin(orders, event.orders or orders))] *= event.factor
        slow = (random / "fundamental").wander(end_s, DRIFT_SCALES_S)[:, 0].real
        level[:, 0] = (supply.voltage_pct + supply.voltage_drift_pct * slow) / 100
        pattern = self._unbalanced(supply.background_unbalance_pct, "background")
        pattern[:, 0] = self._unbalanced(supply.unbalance_pct, "grid")[:, 0]
        phases = level[:, None] * pattern * (1 - dip[:, :, None])
        if dip.any():
            leakage = (random / "dip").normal(np.rint(end_s / self._site.tick_s).astype(np.int64), orders[1:])
            phases[:, :, 1:] += dip[:, :, None] * (DIP_LEAKAGE * leakage / orders[1:])[:, None]
        return to_components(self._nominal_v * phases)

    def _dip(self, end_s: Reals) -> Reals:
        """[tick, phase]: the fraction of the grid's voltage that is missing."""
        depth, tick_s = np.zeros((len(end_s), self._phases)), self._site.tick_s
        dips = [event for event in self._site.events if isinstance(event, Dip)]
        for dip, phase in product(dips, range(self._phases)):
            if phase in dip.phases:
                held_s = np.minimum(end_s, dip.at_s + dip.duration_s) - np.maximum(end_s - tick_s, dip.at_s)
                depth[:, phase] += np.maximum(held_s.round(9), 0) / tick_s * (1 - dip.residual_pct / 100)
        return np.minimum(depth, 1)

    def _spectrum(self, entries: tuple[tuple[int, float, float], ...]) -> Phasors:
        known = {order: percent / 100 * np.exp(1j * np.radians(deg)) for order, percent, deg in entries}
        return np.array([known.get(order, 0) for order in self._site.orders], np.complex128)

    def _unbalanced(self, percent: float, name: str) -> Phasors:
        """[phase, order]: a set in each order's natural sequence, with fixed errors that average to zero."""
        errors = (self._random / name / "unbalance").normal(np.arange(self._phases), self._orders)
        return np.asarray(self._balanced * (1 + percent / 100 * (errors - errors.mean(axis=0))))

    def _passes(self, earthed: bool) -> Reals:
        """[component, 1]: one where an element carries that component."""
        passes = np.ones((self._phases, 1))
        passes[ZERO:] = earthed and self._site.wiring == "4-wire"
        return passes


def _lag_deg(load: Load) -> float:
    return -load.equipment.spectrum[0][2] if load.lag_deg is None else load.lag_deg


@dataclass(frozen=True)
class Truth:
    """One window. Parties, orders, phases and components are named as in the engine's results."""

    time: float
    parties: tuple[str, ...]
    orders: tuple[int, ...]
    projection: Reals  # the mean of Re(V_k V*), by [party, phase, order]
    voltage_squared: Reals  # of |V_k|^2
    current_squared: Reals  # of what is left of J_k when the party has drawn its own answer to V_k
    admittance: Phasors  # of Y_k, which is own-order, by [party, component, order]
    last_admittance: Phasors  # as the window ends

    def share_pct(self, party: str, order: int | str = THD, phase: str = ALL_PHASES) -> float:
        """NaN at an order where the bus has no voltage."""
        whole = self._pick(self.projection.sum(axis=0), order, phase)
        part = self._pick(self.projection[self.parties.index(party)], order, phase)
        return 100 * part / whole if whole > SILENT_V**2 else float("nan")

    def voltage_v(self, party: str, order: int | str = THD, phase: str = ALL_PHASES) -> float:
        """The rms that the party alone would cause."""
        return float(np.sqrt(self._pick(self.voltage_squared[self.parties.index(party)], order, phase)))

    def current_a(self, party: str, order: int | str = THD, phase: str = ALL_PHASES) -> float:
        """The rms that the party drives into the others."""
        return float(np.sqrt(self._pick(self.current_squared[self.parties.index(party)], order, phase)))

    def level_pct(self, order: int | str = THD, phase: str = ALL_PHASES) -> float:
        """The bus voltage, in percent of the fundamental."""
        squared = self.projection.sum(axis=0)
        return 100 * float(np.sqrt(max(self._pick(squared, order, phase), 0) / self._pick(squared, 1, phase)))

    def impedance_ohm(
        self, party: str, order: int, component: str | None = None, *, at_end: bool = False
    ) -> complex:
        """From the window's mean admittance, or its last; by default in the order's natural sequence."""
        admittance = (self.last_admittance if at_end else self.admittance)[self.parties.index(party)]
        index = 0 if len(admittance) == 1 else COMPONENTS.index(component or COMPONENTS[(order - 1) % 3])
        siemens = complex(admittance[index, self.orders.index(order)])
        return 1 / siemens if siemens else complex("inf")

    def _pick(self, squares: Reals, order: int | str, phase: str) -> float:
        by_order = squares.mean(axis=0) if phase == ALL_PHASES else squares[PHASES.index(phase)]
        return float(by_order[1:].sum() if order == THD else by_order[self.orders.index(int(order))])


def window_truth(substation: Substation, time: float, parts: Iterable[tuple[Solution, Mask]]) -> Truth | None:
    """The truth over the chosen ticks of each solution; None if dips leave nothing."""
    parties = tuple(dict.fromkeys(substation.seen_as))
    members = np.array([[seen == party for seen in substation.seen_as] for party in parties])
    shape = (len(parties), substation.bus.phases, len(substation.orders))
    sums, admittance_sum, ticks = np.zeros((3, *shape)), np.zeros(shape, np.complex128), 0
    for solution, chosen in parts:
        if not (used := chosen & ~solution.dipped).any():
            continue
        admittance = np.einsum("kp,p...->k...", members, solution.admittance)
        source = np.einsum("kp,p...->k...", members, solution.source)
        own = solution.coupling.voltages(admittance.sum(axis=0), source)
        driven = source - admittance * own - np.array(list(map(solution.coupling.drawn, members, own)))
        voltage, current = to_phases(own[:, used]), to_phases(driven[:, used])
        in_window = admittance[:, used]
        sums[0] += (voltage * voltage.sum(axis=0).conj()).real.sum(axis=1)
        sums[1] += (np.abs(voltage) ** 2).sum(axis=1)
        sums[2] += (np.abs(current) ** 2).sum(axis=1)
        admittance_sum += in_window.sum(axis=1)
        ticks += int(used.sum())
    if not ticks:
        return None
    means = sums / ticks
    return Truth(
        time,
        parties,
        substation.orders,
        means[0],
        means[1],
        means[2],
        admittance_sum / ticks,
        in_window[:, -1],
    )
