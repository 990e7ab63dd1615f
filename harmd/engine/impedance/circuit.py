"""The equivalent circuit of a whole bus: every party's admittance, with its error."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from harmd.core.arrays import Ints, Mask, Phasors, Reals
from harmd.core.components import Basis, SequenceNetwork
from harmd.core.results import WINDOW_S
from harmd.core.roster import Roster
from harmd.engine.align.aggregation import Segment
from harmd.engine.impedance.averaging import Information
from harmd.engine.impedance.change_points import ChangePoint
from harmd.engine.impedance.customer import estimate_customer, load_admittance
from harmd.engine.impedance.estimate import Case, Estimate
from harmd.engine.impedance.instrumental import instrumental_estimate
from harmd.engine.impedance.learning import PartyState
from harmd.engine.impedance.loads import CustomerFacts
from harmd.engine.impedance.supply import (
    GUESS_SD,
    NAMEPLATE_SD,
    NEUTRAL_RATIO,
    NEUTRAL_SD,
    SHORT_CIRCUIT_RATIO,
    estimate_supply,
)
from harmd.engine.pairs.noise import Noise

LEAKAGE = 0.002  # of the bus's admittance: the least error of one pair of a metered customer
REMAINDER_LEAKAGE = 0.02  # the remainder also takes every meter's errors
LOAD_MODEL_ERROR = 0.4  # of the change in a customer's ordinary load since its pairs
RESOLUTION = 2e-6  # of the fundamental
MEASURED_ERROR = 0.3  # an order's own pairs must give this or better for its value to count as measured
_IDENTITY = np.eye(2)


@dataclass(frozen=True)
class Circuit:
    """Arrays are [party, order, component]. `value` is Z for a utility and Y for a customer."""

    value: Phasors
    errors: Phasors  # [2, ...]: two independent errors, of one standard deviation each
    measured: Mask
    is_impedance: Mask  # [party]; false for a feed that is switched out, whose admittance is zero

    def admittance(self, value: Phasors | None = None) -> Phasors:
        value = self.value if value is None else value
        result = value.copy()
        result[..., self.is_impedance, :, :] = 1 / value[..., self.is_impedance, :, :]
        return result


@dataclass(frozen=True)
class Model:
    roster: Roster
    basis: Basis
    orders: Ints
    parties: list[PartyState]

    def circuit(self, segment: Segment) -> Circuit:
        """The circuit with the loads and capacitors of one segment."""
        shape = (len(self.parties), len(self.orders), self.basis.size)
        value, covariance, data_sd = np.zeros(shape, np.complex128), np.zeros((*shape, 2, 2)), np.zeros(shape)
        for party, (known, load_s) in enumerate(zip(self.parties, segment.load_s.tolist(), strict=True)):
            if not (segment.closed[party] and known.is_connected(load_s)):
                continue
            for network, estimate in zip(self.basis.networks, known.estimates, strict=True):
                carried = self.basis.carries(network, self.orders)
                parts = (*self._evaluate(known, estimate, network, load_s, segment.time), estimate.data_sd)
                for target, part in zip((value, covariance, data_sd), parts, strict=True):
                    target[party, carried, network.components] = part[carried, None]
        value.real = np.maximum(value.real, 1e-3 * np.abs(value))  # resistance cannot be negative
        measured = data_sd < MEASURED_ERROR * np.abs(value)
        return Circuit(value, _errors(covariance), measured, self.roster.is_utility & segment.closed)

    def _evaluate(
        self, known: PartyState, estimate: Estimate, network: SequenceNetwork, load_s: complex, time: float
    ) -> tuple[Phasors, Reals]:
        terms = np.array([1, known.bank.level_at(time) - min(known.bank.levels_s)])[
            : estimate.unknowns.shape[1]
        ]
        value = estimate.unknowns @ terms
        pick = (_IDENTITY[:, None] * terms[:, None]).reshape(2, -1)
        variance = estimate.added_sd**2
        if not known.is_utility:
            learnt_at = known.pairs.load_s.mean(axis=0) if known.pairs else load_s
            now, then = load_admittance(self.orders, np.array([load_s, learnt_at]), network).T
            value, variance = value + now, variance + np.abs(LOAD_MODEL_ERROR * (now - then)) ** 2
        return value, pick @ estimate.covariance @ pick.T + variance[:, None, None] * _IDENTITY

    def refit(self, noise: Noise, window: Segment, due: Sequence[int]) -> None:
        """Re-estimate some parties, and forget the pairs from before any change of impedance."""
        has_customer = not all(self.parties[party].is_utility for party in due)
        before = self.circuit(window) if has_customer and all(k.estimates for k in self.parties) else None
        for party in sorted(due, key=lambda party: not self.parties[party].is_utility):
            known = self.parties[party]
            known.expire(window.time)
            previous = known.estimates
            change_point = self._refit_party(party, noise, window, before)
            if change_point and change_point.is_proven and (pairs := known.all_pairs()):
                known.has_changed, changed_at = True, float(pairs.time[change_point.first_pair])
                known.forget_before(changed_at)
                known.estimates = []
                self._refit_party(party, noise, window, None)
            if known.has_changed and known.pairs and known.pairs.time[0] > window.time - WINDOW_S:
                known.estimates = list(map(_widened, known.estimates, previous or known.estimates))

    def _refit_party(
        self, party: int, noise: Noise, window: Segment, before: Circuit | None
    ) -> ChangePoint | None:
        known = self.parties[party]
        pairs = known.all_pairs() if noise.v1_count[party] else None
        covariance = noise.covariance(party) + self._resolution(party)
        estimates: list[Estimate] = []
        change_points = []
        for at, network in enumerate(self.basis.networks):
            previous = known.estimates[at] if known.estimates else None
            if previous and not (previous.data_sd < 1e100).any():
                previous = None
            case = Case(self.basis, network, self.orders, pairs, covariance, previous)
            if known.is_utility:
                estimate, change_point = self._supply(case, party, noise, estimates[0] if estimates else None)
            else:
                estimate, change_point = self._customer(case, party, noise, window, before)
            estimates.append(estimate)
            change_points += [change_point] if change_point else []
        known.estimates = estimates
        return max(change_points, key=lambda change_point: change_point.log_odds, default=None)

    def _supply(
        self, case: Case, party: int, noise: Noise, line: Estimate | None
    ) -> tuple[Estimate, ChangePoint | None]:
        bus = self.roster.bus
        if line:
            expected, sd = NEUTRAL_RATIO * abs(line.z1), NEUTRAL_SD
        elif bus.fault_level_mva:
            feeds = int(self.roster.is_utility.sum())
            expected = feeds * bus.phases * bus.phase_voltage_v**2 / (1e6 * bus.fault_level_mva)
            sd = NAMEPLATE_SD if feeds == 1 else GUESS_SD
        else:
            expected, sd = 1 / (SHORT_CIRCUIT_RATIO * self._peak(party)), GUESS_SD
        v1_variance = float(noise.v1_moment[party] / max(noise.v1_count[party], 1))
        return estimate_supply(case, expected, sd, v1_variance, line)

    def _customer(
        self, case: Case, party: int, noise: Noise, window: Segment, before: Circuit | None
    ) -> tuple[Estimate, ChangePoint | None]:
        known, declared, bus = self.parties[party], self.roster.parties[party], self.roster.bus
        load_s, lowest = complex(window.load_s[party]), min(known.bank.levels_s)
        rated_s = 1e3 * (declared.capacitor_kvar or 0) / (bus.phases * bus.phase_voltage_v**2)
        usual_s = float(np.abs(known.pairs.load_s.real).mean()) if known.pairs else 0.0
        customer = CustomerFacts(
            size_s=max(abs(load_s.real), 0.3 * abs(load_s), usual_s, 1e-3 * self._peak(party)),
            load_s=load_s - 1j * (known.bank.level_at(window.time) - lowest),
            switches=bool(known.bank.times),
            rated_s=max(rated_s - max(known.bank.levels_s) + lowest, 0),
            tuned_order=declared.capacitor_tuned_order,
        )
        supplies = [other.estimates[case.network.neutral] for other in self.parties if other.is_utility]
        bus_s = np.abs(sum(1 / supply.unknowns[:, 0] for supply in supplies))
        metered = party < len(self.roster.meters)
        extra = Information.none(len(self.orders), 1 + customer.switches)
        rotating = self.basis.angles and bus.phases == 3 and not case.network.neutral
        if before and metered and rotating and not customer.switches and known.is_connected(load_s):
            admittance = before.admittance()[..., 0]
            total = admittance.sum(axis=0)
            errors = np.linalg.norm(before.errors[..., 0], axis=0)
            errors[before.is_impedance] *= np.abs(admittance[before.is_impedance]) ** 2
            offset = load_admittance(self.orders, np.array(load_s), case.network)
            bus_error = np.linalg.norm(errors, axis=0) / np.abs(total)
            extra = instrumental_estimate(
                case.covariance, noise.count[party], admittance[party], total, bus_error, offset
            )
        return estimate_customer(
            case, customer, lowest, extra, bus_s, LEAKAGE if metered else REMAINDER_LEAKAGE
        )

    def _resolution(self, party: int) -> Reals:
        """The least covariance of the observables, as even a meter that shows no noise rounds its values."""
        volts = RESOLUTION * self.roster.bus.phase_voltage_v
        amperes = volts * self._peak(party)
        if self.basis.angles:
            return np.diag(np.repeat([volts, amperes], 2 * self.basis.size) ** 2)
        products = np.outer([volts, amperes], [volts, amperes]).ravel()
        return np.diag(np.repeat(products, self.basis.size) ** 2)

    def _peak(self, party: int) -> float:
        """A party's peak load in siemens, but no less than a small part of the bus's."""
        largest = max(known.peak_load_s for known in self.parties)
        return max(self.parties[party].peak_load_s, 0.2 * largest, 1e-9)


def _widened(new: Estimate, old: Estimate) -> Estimate:
    """For a window that had the old impedance for a part of its time."""
    return replace(
        new, added_sd=np.maximum(np.abs(new.unknowns[:, 0] - old.unknowns[:, 0]) / 2, old.added_sd)
    )


def _errors(covariance: Reals) -> Phasors:
    """The Cholesky factors of 2 x 2 covariances, as two complex errors."""
    first = np.sqrt(covariance[..., 0, 0])
    shared = covariance[..., 0, 1] / np.where(first > 0, first, 1)
    return np.stack([first + 1j * shared, 1j * np.sqrt(np.maximum(covariance[..., 1, 1] - shared**2, 0))])
