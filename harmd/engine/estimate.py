"""Estimates one party's impedance or admittance, from its pairs and its prior."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from harmd.engine import priors
from harmd.engine.arrays import Array, Ints, Phasors, Reals
from harmd.engine.blend import Information, blend
from harmd.engine.changes import Suspicion, suspect
from harmd.engine.components import Basis, Path
from harmd.engine.evidence import Evidence
from harmd.engine.thevenin import Sample, Verdicts, selector, weigh, weigh_fundamental

ASYMMETRY = 0.012  # no network is quite balanced or linear, so no one pair is better than this
ASYMMETRY_WITHOUT_ANGLES = 0.025  # each phase also carries some of the other sequences
CROSSTALK = 0.02  # of one component into another, through unequal errors in the phases' sensors
COLD_PASSES = (False, False, False, False, True, True)  # whether each pass takes out the drift's bias
WARM_PASSES = (False, True)


@dataclass(frozen=True)
class Estimate:
    """A utility's Z or a customer's Y, on one path."""

    unknowns: Phasors  # [order, term]
    covariance: Reals  # [order, unknown, unknown]
    data_sd: Reals  # [order]: the error if that order's own pairs were all there was
    doubt: Reals  # [order]: a further error while a change is suspected
    z1: complex = 0j  # a utility's fundamental impedance


@dataclass(frozen=True)
class Case:
    """All that is known of one party on one path."""

    basis: Basis
    path: Path
    orders: Ints
    evidence: Evidence | None
    covariance: Reals  # [order, observable, observable], of the quiet comparisons
    previous: Estimate | None

    def sample(self, evidence: Evidence, change: Array, utility: bool) -> Sample:
        pick = selector(self.basis, self.path.components.start, self.path.components.stop, utility)
        flat = pick.reshape(-1, pick.shape[2])
        carried = self.basis.carries(self.path, self.orders)[:, None, None]
        changes = (change.swapaxes(0, 1) @ flat.T * carried).reshape(
            len(self.orders), len(evidence), *pick.shape[:2]
        )
        covariance = (flat @ self.covariance @ flat.T).reshape(-1, *pick.shape[:2], *pick.shape[:2])
        offset = np.zeros(changes.shape[:2], np.complex128)
        stray = np.zeros(offset.shape)
        if self.basis.angles and len(self.basis.paths) > 1:
            x = change.reshape(*change.shape[:2], 2, -1)[:, :, int(utility)]
            stray = CROSSTALK**2 * np.maximum((x**2).sum(axis=2).T - (changes[:, :, 1] ** 2).sum(axis=2), 0)
        return Sample(changes, covariance, stray, evidence.spread, np.ones((len(evidence), 1)), offset)

    @property
    def asymmetry(self) -> float:
        return ASYMMETRY if self.basis.angles else ASYMMETRY_WITHOUT_ANGLES


def estimate_supply(
    case: Case, expected_ohm: float, relative_sd: float, v1_variance: float, line: Estimate | None
) -> tuple[Estimate, Suspicion | None]:
    """A utility's impedance. For the neutral path, `line` is the estimate of the other."""
    orders = np.concatenate([[1], case.orders])
    evidence = case.evidence

    def solve(current: Estimate | None, information: Information) -> Estimate:
        scale = max(abs(current.z1), 1e-3 * expected_ohm) if current else expected_ohm
        unknowns, covariance = blend(
            priors.supply_prior(orders, expected_ohm, relative_sd, scale), information
        )
        data_sd = _data_sd(information)[1:]
        return Estimate(unknowns[1:], covariance[1:], data_sd, 0 * data_sd, complex(unknowns[0, 0]))

    def improve(current: Estimate, debias: bool) -> tuple[Estimate, Verdicts]:
        assert evidence is not None
        change = (
            _unturned(evidence, case.orders, (line or current).z1) if case.basis.angles else evidence.change
        )
        blur = case.asymmetry * np.abs(current.unknowns[:, 0])
        harmonic, verdicts = weigh(case.sample(evidence, change, True), current.unknowns, blur, debias)
        first = Information.none(1) if line else _fundamental(evidence, v1_variance, current.z1)
        precision = np.concatenate([first.precision, harmonic.precision])
        return solve(current, Information(precision, np.concatenate([first.pull, harmonic.pull]))), verdicts

    start = case.previous if evidence and case.previous else solve(None, Information.none(len(orders)))
    return _iterate(case, start, improve, np.abs(start.unknowns[:, 0]))


def estimate_customer(
    case: Case,
    customer: priors.Customer,
    lowest_bank_s: float,
    extra: Information,
    bus_s: Reals,
    leakage: float,
) -> tuple[Estimate, Suspicion | None]:
    """A customer's admittance beyond its ordinary load.

    `extra` is information from outside its pairs. `bus_s` is the size of the whole bus's admittance per
    order, and `leakage` the part of it that meter errors may add to any one pair.
    """
    prior = priors.customer_prior(case.orders, customer, case.path.neutral)
    evidence = case.evidence

    def solve(information: Information) -> Estimate:
        data_sd = _data_sd(information)
        return Estimate(*blend(prior, information), data_sd, 0 * data_sd)

    if not evidence:
        return solve(extra), None
    terms = np.stack([np.ones(len(evidence)), evidence.bank_s - lowest_bank_s], axis=1)[
        :, : 1 + customer.switches
    ]
    offset = ordinary_load(case.orders, evidence.load_s, case.path)
    sample = replace(case.sample(evidence, evidence.change, False), terms=terms, offset=offset)

    def improve(current: Estimate, debias: bool) -> tuple[Estimate, Verdicts]:
        size = np.abs(current.unknowns @ terms.T + offset).mean(axis=1)
        blur = np.hypot(case.asymmetry * size, leakage * bus_s)
        information, verdicts = weigh(sample, current.unknowns, blur, debias)
        return solve(information + extra), verdicts

    if case.previous and case.previous.unknowns.shape[1] != terms.shape[1]:
        case = replace(case, previous=None)
    start = case.previous or solve(extra)
    return _iterate(case, start, improve, np.abs(start.unknowns @ terms.T + offset).max(axis=1) + 0.3 * bus_s)


def ordinary_load(orders: Ints, load_s: Phasors, path: Path) -> Phasors:
    return priors.ordinary_load(orders, load_s) * (0.5 if path.neutral else 1)


def _iterate(
    case: Case, current: Estimate, improve: Callable[[Estimate, bool], tuple[Estimate, Verdicts]], size: Reals
) -> tuple[Estimate, Suspicion | None]:
    if not case.evidence:
        return current, None
    suspicion = None
    for debias in WARM_PASSES if case.previous else COLD_PASSES:
        current, verdicts = improve(current, debias)
        if case.previous and suspicion is None:
            suspicion = suspect(verdicts, size)
    return replace(current, doubt=suspicion.doubt) if suspicion else current, suspicion


def _unturned(evidence: Evidence, orders: Ints, z1: complex) -> Reals:
    """The changes as the upstream source sees them.

    Meters refer angles to the bus's fundamental, which a step turns against that source by a small angle.
    Order h seems to turn h times as far.
    """
    angle = (z1 * -evidence.i1_change).imag / evidence.v1
    middle = np.ascontiguousarray(evidence.middle).view(np.complex64)
    turned: Phasors = 1j * np.outer(angle, orders)[..., None] * middle
    return np.asarray(evidence.change, np.float64) - turned.view(np.float64)


def _fundamental(evidence: Evidence, v1_variance: float, z1: complex) -> Information:
    steps = evidence.is_step
    if not steps.any():
        return Information.none(1)
    i_change = evidence.i1_change[steps]
    variance = evidence.spread[steps] * v1_variance + np.abs(0.03 * z1 * i_change) ** 2 + 1e-300
    return weigh_fundamental(evidence.v1_change[steps], i_change, variance, z1)


def _data_sd(information: Information) -> Reals:
    return 1 / np.sqrt((information.precision[:, 0, 0] + information.precision[:, 1, 1]) / 2 + 1e-300)
