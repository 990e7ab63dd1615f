"""The equivalent circuit of a whole bus: every party's admittance, with its error."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from harmd.core.arrays import Array, Ints, Mask, Phasors, Reals
from harmd.core.components import Basis, SequenceNetwork
from harmd.core.results import MINUTE_S, WINDOW_S
from harmd.core.roster import Roster
from harmd.engine.align.aggregation import Segment
from harmd.engine.impedance.asymmetry import Asymmetry, decoupled, of_customer, of_supply
from harmd.engine.impedance.change_points import ChangePoint
from harmd.engine.impedance.customer import (
    CustomerCase,
    OperatingPoint,
    estimate_with_angles,
    estimate_without_angles,
)
from harmd.engine.impedance.estimate import Case, Estimate
from harmd.engine.impedance.instrumental import (
    KINSHIP,
    SLOW_KINSHIP,
    Regression,
    Surroundings,
    meter_noise,
    quiet_regression,
)
from harmd.engine.impedance.learning import PartyState
from harmd.engine.impedance.loads import CustomerFacts, ordinary_load
from harmd.engine.impedance.states import StateSwitching, spanning
from harmd.engine.impedance.supply import (
    GUESS_SD,
    NAMEPLATE_SD,
    NEUTRAL_RATIO,
    NEUTRAL_SD,
    SHORT_CIRCUIT_RATIO,
    WANDER,
    estimate_supply,
)
from harmd.engine.impedance.terms import BANK, FIXED, OWN, TERMS, Terms, terms_for
from harmd.engine.pairs.comparison import PairSet
from harmd.engine.pairs.noise import WANTED_COMPARISONS, Noise

LEAKAGE = 0.002  # of the bus's admittance: the least error of one pair of a metered customer
REMAINDER_LEAKAGE = 0.02  # the remainder also takes every meter's errors
RESOLUTION = 2e-6  # of the fundamental: some twenty times the step of the single precision that meters send
MEASURED_ERROR = 0.3  # an order's own pairs must give this or better for its value to count as measured
FEWEST_COMPARISONS = 30  # a block of quiet comparisons needs so many to know its own variances
LEAST_RESISTANCE = 0.001  # of the size: no passive circuit is negative, and a bare capacitor has this much
WATTLESS_SIZE = 0.3  # of the apparent load: the active part of an idling motor, which still draws harmonics
IDLE_SIZE = 0.001  # of its peak load: keeps the prior of a customer that draws nothing from being exact
SMALLEST_PEAK = 0.2  # of the bus's largest: a party seen only at light load is not taken for a tiny one
SLOW_BLOCK_S = MINUTE_S / 4  # between comparisons; beyond it, loads share the day's rhythm
_IDENTITY = np.eye(2)


@dataclass(frozen=True)
class Circuit:
    """Arrays are [party, order, component]. `value` is Z for a utility and Y for a customer."""

    value: Phasors
    errors: Phasors  # [2, ...]: two independent errors, of one standard deviation each
    data_sd: Reals  # on either axis, if that order's own data were all there was
    measured: Mask
    is_impedance: Mask  # [party]; false for a feed that is switched out, whose admittance is zero
    is_coupled: Mask  # [party]: a customer that is switched in
    unknowns: Phasors  # [party, order, term]: theirs, for each order's natural sequence
    covariance: Array  # [party, order, unknown, unknown]

    def admittance(self, value: Phasors | None = None) -> Phasors:
        value = self.value if value is None else value
        result = value.copy()
        result[..., self.is_impedance, :, :] = 1 / value[..., self.is_impedance, :, :]
        return result

    def admittance_sd(self) -> Reals:
        """The rms error of each admittance."""
        sd: Reals = np.linalg.norm(self.errors, axis=0)
        sd[self.is_impedance] /= np.abs(self.value[self.is_impedance]) ** 2
        return sd


@dataclass(frozen=True)
class Model:
    roster: Roster
    basis: Basis
    orders: Ints
    parties: list[PartyState]

    @property
    def terms(self) -> Terms:
        return terms_for(self.basis, self.orders)

    def circuit(self, segment: Segment) -> Circuit:
        """The circuit with the loads and capacitors of one segment."""
        shape = (len(self.parties), len(self.orders), self.basis.size)
        value, covariance, data_sd = np.zeros(shape, np.complex128), np.zeros((*shape, 2, 2)), np.zeros(shape)
        is_coupled, unknowns = np.zeros(shape[0], bool), np.zeros((*shape[:2], TERMS), np.complex128)
        of_unknowns = np.zeros((*shape[:2], 2 * TERMS, 2 * TERMS), np.float32)
        for party, (known, load_s) in enumerate(zip(self.parties, segment.load_s.tolist(), strict=True)):
            if not (segment.closed[party] and known.is_connected(load_s)):
                continue
            is_coupled[party] = not known.is_utility
            levels = self.levels(party, [segment])[0]
            estimates = known.states.estimates_at(segment.time, known.estimates)
            for network, estimate in zip(self.basis.networks, estimates, strict=True):
                carried = self.basis.carries(network, self.orders)
                parts = (*self._evaluate(known, estimate, network, load_s, levels), estimate.data_sd)
                for target, part in zip((value, covariance, data_sd), parts, strict=True):
                    target[party, carried, network.components] = part[carried, None]
                if is_coupled[party]:
                    own = self.terms.natural >= network.components.start  # the neutral's come last
                    own &= carried
                    unknowns[party, own], of_unknowns[party, own] = (
                        estimate.unknowns[own],
                        estimate.covariance[own],
                    )
        value.real = np.maximum(value.real, LEAST_RESISTANCE * np.abs(value))
        measured = data_sd < MEASURED_ERROR * np.abs(value)
        measured[
            [any(estimate.failed_check for estimate in known.estimates[:1]) for known in self.parties]
        ] = False
        is_impedance = self.roster.is_utility & segment.closed
        return Circuit(
            value, _errors(covariance), data_sd, measured, is_impedance, is_coupled, unknowns, of_unknowns
        )

    def levels(self, party: int, segments: Sequence[Segment]) -> Reals:
        """[segment, term]: what a party's unknowns are multiplied by."""
        known = self.parties[party]
        if known.is_utility:
            return np.eye(1, TERMS).repeat(len(segments), axis=0)
        return self._operating_point(party, segments).levels(self.terms, known.estimates[0].unknowns)[0]

    def turns(self, party: int, segments: Sequence[Segment]) -> Phasors:
        """[segment, order, term]: what else they are multiplied by, which is one if there are angles."""
        known = self.parties[party]
        if self.basis.angles or known.is_utility:
            return np.ones((len(segments), len(self.orders), TERMS), np.complex128)
        point = self._operating_point(party, segments)
        return self.terms.turns(point.sources(self.terms, known.estimates[0].unknowns))

    def _operating_point(self, party: int, segments: Sequence[Segment]) -> OperatingPoint:
        bank, seconds = self.parties[party].bank, np.array([segment.seconds for segment in segments])
        means = np.array([segment.phasors[party] for segment in segments]) / seconds[:, None, None]
        v1 = np.array([segment.v1 for segment in segments])
        return OperatingPoint(
            np.array([bank.level_at(segment.time) for segment in segments]) - min(bank.levels_s),
            np.array([segment.i1[party] for segment in segments]) / v1,
            v1 / seconds,
            self.terms.in_natural(means[..., : self.basis.size]),
            self.terms.in_natural(means[..., self.basis.size :]),
        )

    def _evaluate(
        self, known: PartyState, estimate: Estimate, network: SequenceNetwork, load_s: complex, levels: Reals
    ) -> tuple[Phasors, Reals]:
        """Its value at each order, and that value's covariance."""
        count = min(estimate.unknowns.shape[1], OWN.stop)
        value = estimate.unknowns[:, :count] @ levels[:count]
        pick = (_IDENTITY[:, None] * levels[:count, None]).reshape(2, -1)
        variance = estimate.added_sd**2 + np.abs(
            known.bank.level_sd * estimate.unknowns[:, BANK:2].sum(axis=1)
        ) ** 2 * (not known.is_utility)
        if not known.is_utility:
            value = value + ordinary_load(self.orders, np.array(load_s), network.neutral)
        covariance = pick @ estimate.covariance[:, : 2 * count, : 2 * count] @ pick.T
        return value, covariance + variance[:, None, None] * _IDENTITY

    def digest_fluctuations(self, noise: Noise, window: Segment) -> None:
        """Add each customer's latest block of quiet comparisons to its regression."""
        switchings = [one.latest for known in self.parties for one in known.states.switchings]
        switchings += [time for known in self.parties for time in known.bank.times[-1:]]
        switched_at = max(switchings, default=-np.inf)
        ripe = {}
        for party, known in enumerate(self.parties):
            if (block := known.cross_moments) and block.count >= FEWEST_COMPARISONS:
                known.cross_moments = None
                if block.began > switched_at:
                    ripe[party] = block
        if not ripe or not all(known.estimates for known in self.parties):
            return
        circuit, terms = self.circuit(window), self.terms
        admittance, sd = terms.in_natural(circuit.admittance()), terms.in_natural(circuit.admittance_sd())
        if self.roster.is_utility[-1]:  # its wander differs from block to block, so it is no lasting error
            sd[-1] = np.sqrt(np.maximum(sd[-1] ** 2 - np.abs(WANDER * admittance[-1]) ** 2, 0))
        weights = np.array([self.levels(party, [window]) for party in range(len(sd))]) * circuit.unknowns
        weights[..., OWN] = 0
        weights[..., FIXED] = admittance
        operators = terms.operator(weights)
        for party, block in ripe.items():
            if not circuit.is_coupled[party]:
                continue
            known, load_s = self.parties[party], np.array(block.i1 / block.v1)
            bank_s, voltage_and_current = np.array(known.bank.levels_s[-1]), block.phasors / block.count
            above = bank_s - min(known.bank.levels_s)
            point = OperatingPoint(above, load_s, np.array(block.v1 / block.count), *voltage_and_current)
            levels, unknowns = point.levels(terms, known.estimates[0].unknowns)[0], circuit.unknowns[party]
            own = levels * unknowns
            line, neutral = (ordinary_load(self.orders, load_s, is_so) for is_so in (False, True))
            ordinary = np.where(terms.natural < self.basis.networks[0].components.stop, line, neutral)
            own[:, FIXED] += ordinary
            operator = terms.operator(own)
            rest_sd = np.linalg.norm(np.delete(sd, party, axis=0), axis=0)
            around = Surroundings(
                levels,
                unknowns,
                voltage_and_current,
                operator,
                operators.sum(axis=0) - operators[party] + operator,
                sd[party],
                rest_sd,
            )
            is_slow = block.time - block.began > block.count * SLOW_BLOCK_S
            resolution = self._resolution(party)
            meter = meter_noise(noise.covariance(party) + resolution)
            least = np.repeat(
                resolution.diagonal()[[0, -1]], [2 * len(self.orders), 2 * len(self.orders) + 2]
            )
            gram, moment = quiet_regression(
                terms,
                block.moments / block.count + np.diag(least),
                block.independent,
                meter,
                around,
                SLOW_KINSHIP if is_slow else KINSHIP,
            )
            rebase = np.eye(TERMS)  # it counts the bank from the first level seen, which stays put
            rebase[BANK, FIXED] = min(known.bank.levels_s)
            latest = Regression(rebase @ gram @ rebase.T, moment @ rebase.T, block.time)
            known.regression = known.regression.then(latest) if known.regression else latest

    def refit(self, noise: Noise, window: Segment, due: Sequence[int]) -> None:
        """Re-estimate some parties, and forget the pairs from before any change of impedance."""
        has_customer = not all(self.parties[party].is_utility for party in due)
        before = self.circuit(window) if has_customer and all(k.estimates for k in self.parties) else None
        for party in sorted(due, key=lambda party: not self.parties[party].is_utility):
            known = self.parties[party]
            known.expire(window.time)
            if known.is_utility:
                self._refit_supply(party, noise, window)
                continue
            previous = known.estimates
            change_point = self._refit_party(party, noise, window, before)
            if change_point and change_point.is_proven and (pairs := known.all_pairs()):
                known.has_changed, changed_at = True, float(pairs.time[change_point.first_pair])
                known.forget_before(changed_at)
                known.estimates, known.regression = [], None
                self._refit_party(party, noise, window, None)
            if known.has_changed and known.pairs and known.pairs.time[0] > window.time - WINDOW_S:
                known.estimates = list(map(spanning, known.estimates, previous or known.estimates))

    def _refit_supply(self, party: int, noise: Noise, window: Segment) -> None:
        """Where its pairs prove a change, it has gone to a new state, or back to one seen before."""
        known, states = self.parties[party], self.parties[party].states
        previous = known.estimates
        change_point = self._refit_party(party, noise, window, None)
        pairs = known.all_pairs()
        if change_point and change_point.is_proven and pairs:
            first = change_point.first_pair
            earliest, latest = float(pairs.time[max(first - 1, 0)]), float(pairs.time[first])
            signs = [sign.time for sign in states.signs if earliest <= sign.time <= latest]
            states.signs_proven += bool(signs)
            known.leave_state(
                StateSwitching(min(signs, default=earliest), max(signs, default=latest), previous)
            )
            self._refit_party(party, noise, window, None)
            if state := states.like(known.estimates):
                known.recall(state)
                states.unannounced += [] if signs else [latest]
                self._refit_party(party, noise, window, None)
            else:
                known.has_changed = True
        states.dismiss_signs(known.pairs)
        since = float(pairs.time[-1]) if pairs else window.time
        known.estimates = [
            states.allowing_for_unseen(estimate, at, since, window.time + MINUTE_S)
            for at, estimate in enumerate(known.estimates)
        ]

    def _refit_party(
        self, party: int, noise: Noise, window: Segment, before: Circuit | None
    ) -> ChangePoint | None:
        known = self.parties[party]
        pairs = known.all_pairs() if noise.v1_count[party] else None
        present = noise.covariance(party)
        covariance = (known.noise_of_pairs(present) if self.basis.angles else present) + self._resolution(
            party
        )
        sums = known.fluctuations if known.is_utility else None
        if sums and noise.v1_count[party] <= sums.count < WANTED_COMPARISONS:
            covariance = sums.unexplained(covariance)
        known.asymmetry = self._asymmetry(party, pairs, covariance) if pairs else None
        if pairs and known.asymmetry:
            pairs = decoupled(pairs, known.asymmetry, known.is_utility)
        estimates: list[Estimate] = []
        change_points = []
        for at, network in enumerate(self.basis.networks):
            previous = known.estimates[at] if known.estimates else None
            if previous and (known.bank_is_new or not (previous.data_sd < 1e100).any()):
                previous = None
            is_remainder = party >= len(self.roster.meters)
            case = Case(self.basis, network, self.orders, pairs, covariance, previous, None, is_remainder)
            if known.is_utility:
                estimate, change_point = self._supply(case, party, noise, estimates[0] if estimates else None)
            else:
                estimate, change_point = self._customer(
                    case, party, window, before, estimates[0] if estimates else None
                )
            estimates.append(estimate)
            change_points += [change_point] if change_point else []
        known.estimates = estimates
        return max(change_points, key=lambda change_point: change_point.log_odds, default=None)

    def _asymmetry(self, party: int, pairs: PairSet, covariance: Reals) -> Asymmetry | None:
        known = self.parties[party]
        if not (self.basis.angles and self.roster.bus.phases == 3):
            return None
        if not known.is_utility:
            return of_customer(pairs, covariance, self.orders) if party < len(self.roster.meters) else None
        if not known.estimates:
            return None
        line, sensor_sd = known.estimates[0], self.roster.ratio_sd(self.orders)[party]
        return of_supply(pairs, covariance, self.orders, line.unknowns[:, 0], line.z1, sensor_sd)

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
        return estimate_supply(case, expected, sd, noise.v1_variance(party), line, self.parties[party].states)

    def _customer(
        self, case: Case, party: int, window: Segment, before: Circuit | None, line: Estimate | None
    ) -> tuple[Estimate, ChangePoint | None]:
        known, declared, bus = self.parties[party], self.roster.parties[party], self.roster.bus
        load_s, lowest = complex(window.load_s[party]), min(known.bank.levels_s)
        rated_s = 1e3 * (declared.capacitor_kvar or 0) / (bus.phases * bus.phase_voltage_v**2)
        usual_s = float(np.abs(known.pairs.load_s.real).mean()) if known.pairs else 0.0
        facts = CustomerFacts(
            size_s=max(abs(load_s.real), WATTLESS_SIZE * abs(load_s), usual_s, IDLE_SIZE * self._peak(party)),
            load_s=load_s - 1j * (known.bank.level_at(window.time) - lowest),
            switches=bool(known.bank.times),
            rated_s=max(rated_s - max(known.bank.levels_s) + lowest, 0),
            tuned_order=declared.capacitor_tuned_order,
            exports_s=known.peak_load_s * (load_s.real < -abs(load_s.imag)),
        )
        supplies = [other.estimates[case.network.neutral] for other in self.parties if other.is_utility]
        bus_s = np.sum([1 / supply.unknowns[:, 0] for supply in supplies], axis=0)
        if before and self.basis.angles:
            bus_s = before.admittance()[..., case.network.components.start].sum(axis=0)
        now = OperatingPoint(*(values[0] for values in vars(self._operating_point(party, [window])).values()))
        leakage = LEAKAGE if party < len(self.roster.meters) else REMAINDER_LEAKAGE
        customer = CustomerCase(facts, lowest, now, bus_s, leakage)
        if not self.basis.angles:
            return estimate_without_angles(case, customer, self.terms, line)
        return estimate_with_angles(case, customer, self.terms, known.regression, line)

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
        return max(self.parties[party].peak_load_s, SMALLEST_PEAK * largest, 1e-9)


def _errors(covariance: Reals) -> Phasors:
    """The Cholesky factors of 2 x 2 covariances, as two complex errors."""
    first = np.sqrt(covariance[..., 0, 0])
    shared = covariance[..., 0, 1] / np.where(first > 0, first, 1)
    return np.stack([first + 1j * shared, 1j * np.sqrt(np.maximum(covariance[..., 1, 1] - shared**2, 0))])
