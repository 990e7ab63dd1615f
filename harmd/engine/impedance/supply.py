"""Estimates a utility's impedance, from its pairs and from what a supply may look like.

Meters refer angles to the bus's fundamental, which a step turns against the upstream source by an angle that
depends on the fundamental impedance Z1. For a resistor's step that turn looks just like a reactance. So Z1 is
an unknown of the same fit: each order has it as a second term, and the prior ties those terms together.
"""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from harmd.core.arrays import Ints, Phasors, Reals
from harmd.core.results import HOUR_S
from harmd.engine.impedance.averaging import Information, Prior, average_models
from harmd.engine.impedance.change_points import ChangePoint
from harmd.engine.impedance.consistency import checked
from harmd.engine.impedance.estimate import Case, Estimate, data_sd_of, settle
from harmd.engine.impedance.fit import (
    PairScores,
    Turning,
    fundamental_information,
    reweighted_pass,
    solve_alone,
)
from harmd.engine.impedance.states import SupplyStates
from harmd.engine.pairs.comparison import PairSet

# Fault current over load current, where no fault level is given. IEEE 519 has classes from 20 to 1000, and
# with `GUESS_SD` two standard deviations reach from 20 to an infinite bus.
SHORT_CIRCUIT_RATIO = 55.0
GUESS_SD = 0.9
NAMEPLATE_SD = 0.25  # a quoted fault level is usually the highest, not today's
NEUTRAL_RATIO = 1.3  # zero-sequence impedance over positive: 0.9 at a transformer, 3 along a line
NEUTRAL_SD = 0.6  # two of them nearly reach that line
NEUTRAL_TURN_RAD = 0.35  # between the two networks' angles: a judgement, as the same conductors carry both
UNLIKE_NEUTRAL = 0.02  # the odds of any other angle, as behind an earthing resistor or reactor: a judgement
ALLOWED_SDS = 2.0  # an estimate allows what lies in its 95 % interval
FEWEST_PAIRS = 2  # of steps, to measure an order: one alone cannot be told from a spoilt one
SMALLEST_SCALE = 1e-3  # of the expected size: keeps the prior from shrinking to a point
SMALLEST_ERROR = 1e-5  # of the expected size: keeps a pair's weight finite where Z is zero
# Of Z1, in any one pair and in any one order's turn. A judgement: d|V| = Re(Z1 dI) is only the first order,
# and the reference follows one phase, which an unbalanced step turns by more or less than the others.
FUNDAMENTAL_ERROR = 0.03
# Of Z, in an hour, where the supply takes in unmetered loads. They hold about a tenth of its admittance, and
# the day's rhythm moves them by up to a fifth in an hour.
WANDER = 0.02

# The shapes of theory.md, equation 4.8, for one ohm. Their chances and spreads are judgements. Each has R1,
# the part of it that grows as the root of the order (skin effect), and X1; then the spreads of those three.
_TRANSFORMER = (0.12, 0.08, 1.0, 0.14, 0.08, 0.02)  # X/R is 8
_LINE = (0.55, 0.25, 0.8, 0.2, 0.25, 0.2)  # overhead, or a short cable after a transformer
_MAIN_CABLE = (0.9, 0.4, 0.4, 0.2, 0.4, 0.15)  # 150 mm2 of aluminium has 0.21 + 0.08j ohm/km
_THIN_CABLE = (1.0, 0.2, 0.15, 0.2, 0.4, 0.08)  # a service cable or a building's wiring is nearly a resistor
_PLAIN_SHAPES = [  # the chance, and what each order may stray by itself: more with other loads beside it
    (0.45, 0.012, *_TRANSFORMER),
    (0.15, 0.08, *_TRANSFORMER),
    (0.05, 0.7, *_TRANSFORMER),  # no pattern
    (0.02, 0.03, *_LINE),
    (0.02, 0.2, *_LINE),
    (0.02, 0.03, *_MAIN_CABLE),
    (0.01, 0.2, *_MAIN_CABLE),
    (0.02, 0.03, *_THIN_CABLE),
    (0.01, 0.2, *_THIN_CABLE),
]
_RESONANT_ORDERS = np.geomspace(2.5, 60, 29)  # of a capacitor on the utility's side: 12 % apart
_RESONANT_WEIGHT = np.where(_RESONANT_ORDERS < 3.6, 0.2, 1)  # banks that large are rare
RESONANCE_CHANCE = {False: 0.25, True: 0.04}  # on the neutral network it takes an earthed bank, which is rare
RESONANT_STRAY = 0.025  # twice a plain transformer's, as a bank may have a reactor or stand further off
DAMPING = 0.08  # a judgement: loads hold a resonance's gain to about 12
DAMPING_SD = 0.07  # so it may be undamped, or damped three times as much
TUNING_SD = 0.1  # of the squared resonant order: nearly half way to the next hypothesis
FUNDAMENTAL_STRAY = 0.04  # of the size: loads and banks upstream act otherwise at the fundamental


def estimate_supply(
    case: Case,
    expected_ohm: float,
    relative_sd: float,
    v1_variance: float,
    line: Estimate | None,
    states: SupplyStates,
) -> tuple[Estimate, ChangePoint | None]:
    """A utility's impedance. For the neutral network, `line` is the estimate of the other."""
    orders = np.concatenate([[1], case.orders])
    pairs = case.pairs
    sample = case.sample(pairs, pairs.change, True) if pairs else None
    wander = WANDER * (case.is_remainder and case.basis.angles)
    if pairs and sample:  # theory.md, equation 4.3
        sample = replace(sample, staleness=wander**2 * (pairs.time[-1] - pairs.time) / HOUR_S)
    turning = _turning(case, pairs) if pairs and case.basis.angles else None
    case = replace(case, head_start=states.head_start(pairs) if pairs else None)
    passes: list[PairScores] = []

    def solve(current: Estimate | None, harmonic: Information) -> Estimate:
        first = Information.none(1)
        if pairs and not line:
            first = _fundamental(pairs, v1_variance, current.z1 if current else 0)
        scale = _scale_ohm(expected_ohm, current)
        prior = supply_prior(orders, expected_ohm, relative_sd, scale, case.network.neutral)
        if line:
            prior = like_the_line(prior, line)
        z1_precision, data_sd = line.z1_precision if line else first.precision[0], data_sd_of(harmonic)
        if harmonic.vector.shape[1] > 2:
            turning_ohm = abs(line.z1) if line else scale
            z1_precision, data_sd = _from_pairs_alone(harmonic, z1_precision, turning_ohm)
            prior = _with_z1(prior, line, turning_ohm)
            own, first = first, Information.none(1, terms=2)
            first.precision[:, :2, :2], first.vector[:, :2] = own.precision, own.vector
        unknowns, covariance, log_evidence = average_models(prior, first.followed_by(harmonic))
        if line and unknowns.shape[1] > 1:
            covariance = with_z1_error(covariance, line)
        covariance[1:, :2, :2] += np.eye(2) * np.abs(wander * unknowns[1:, :1, None]) ** 2 / 2
        return Estimate(
            unknowns[1:, :1], covariance[1:, :2, :2], data_sd, 0 * data_sd, log_evidence,
            complex(unknowns[0, 0]), z1_covariance=covariance[0, :2, :2], z1_precision=z1_precision,
        )  # fmt: skip

    def improve(current: Estimate, debias: bool) -> tuple[Estimate, PairScores]:
        assert sample
        error_floor = case.asymmetry * np.abs(current.unknowns[:, 0]) + SMALLEST_ERROR * expected_ohm
        turned = replace(sample, turning=turning and replace(turning, z1=(line or current).z1))
        harmonic, scores = reweighted_pass(turned, current.unknowns, error_floor, debias)
        passes.append(scores)
        estimate = solve(current, harmonic)
        enough = (scores.precision > 0) @ np.where(sample.is_step, 1, FEWEST_PAIRS) >= FEWEST_PAIRS
        least_sd = np.abs(estimate.unknowns[:, 0]) * ~enough
        return replace(estimate, data_sd=np.maximum(estimate.data_sd, least_sd)), scores

    def expected() -> Estimate:
        """From the fundamental alone."""
        return solve(None, Information.none(len(case.orders)))

    def rough() -> Phasors:
        assert sample
        return solve_alone(sample)

    estimate, change_point = settle(case, improve, expected, rough, lambda one: np.abs(one.unknowns[:, 0]))
    if pairs and case.basis.angles:
        voltage = pairs.middle[..., : 2 * case.basis.size]
        estimate = checked(estimate, case.orders, pairs, passes[-1], np.square(voltage).sum(axis=(0, 2)))
    doubt = states.doubt(estimate, pairs, passes[-1] if passes else None)
    return replace(estimate, added_sd=np.maximum(estimate.added_sd, doubt)), change_point


def _scale_ohm(expected_ohm: float, current: Estimate | None) -> float:
    """The size of Z1 that is nearest to the expected one, of those that the estimate allows.

    The estimate's own size would not do: where the pairs hide X1, a prior of that size would confirm it.
    """
    if not current:
        return expected_ohm
    parts = np.abs([current.z1.real, current.z1.imag])
    margin = ALLOWED_SDS * np.sqrt(current.z1_covariance.diagonal())
    least, most = math.hypot(*np.maximum(parts - margin, 0)), math.hypot(*(parts + margin))
    return max(min(expected_ohm, most), least, SMALLEST_SCALE * expected_ohm)


def supply_prior(
    orders: Ints, expected_ohm: float, relative_sd: float, scale_ohm: float, neutral: bool
) -> Prior:
    """For a utility's impedance: theory.md, equation 4.9.

    `expected_ohm` is its size at the fundamental before any measurement, and `scale_ohm` the size that the
    pairs demand so far. Where the two disagree the prior widens, so a wrong nameplate does no lasting harm.
    """
    unit = _unit_supply(tuple(orders.tolist()), neutral)
    sizes = np.full((unit.modes.shape[1], 1, 1), scale_ohm)
    sizes[0] = math.hypot(relative_sd * expected_ohm, scale_ohm - expected_ohm)
    return Prior(unit.weight, expected_ohm * unit.mean, sizes * unit.modes, scale_ohm * unit.scatter)


@lru_cache(maxsize=32)
def _unit_supply(orders: tuple[int, ...], neutral: bool) -> Prior:
    """For one ohm at the fundamental: theory.md, equation 4.8. The first mode is that of its size."""
    h = np.array(orders, np.float64)
    chances = RESONANCE_CHANCE[neutral] * _RESONANT_WEIGHT / _RESONANT_WEIGHT.sum()
    table = np.array([*_PLAIN_SHAPES, *((chance, RESONANT_STRAY, *_TRANSFORMER) for chance in chances)])
    weight, stray, means, sds = table[:, 0], table[:, 1:2], table[:, 2:5], table[:, 5:]
    resonant_orders = np.concatenate([np.full(len(_PLAIN_SHAPES), np.inf), _RESONANT_ORDERS])
    nearness = (h / resonant_orders[:, None]) ** 2
    gain = 1 / (1 - nearness + 1j * DAMPING * np.sqrt(nearness))
    parts = np.array([np.ones(len(h)), np.sqrt(h) - 1, 1j * h])
    shape = gain * (means @ parts)
    detuning = shape * gain * nearness
    modes = [
        shape,
        *(gain * sds.T[..., None] * parts[:, None]),
        TUNING_SD * detuning,
        1j * DAMPING_SD * detuning,
    ]
    second_order = (TUNING_SD * np.abs(gain) * nearness) ** 2  # what the modes miss, near a resonance
    scatter = np.abs(shape) * np.hypot(stray, second_order)
    scatter[:, h == 1] = FUNDAMENTAL_STRAY
    return Prior(weight, shape[..., None], np.stack(modes, axis=1)[..., None], scatter[..., None])


def like_the_line(prior: Prior, line: Estimate) -> Prior:
    """For the neutral network: hypotheses whose Z1 has the angle of the `line` are the likelier.

    See theory.md, section 4, under the table of hypotheses.
    """
    variance = NEUTRAL_TURN_RAD**2 + line.z1_covariance.trace() / max(abs(line.z1) ** 2, 1e-300)
    apart = np.angle(prior.mean[:, 0, 0] * line.z1.conjugate())
    weight = prior.weight * (UNLIKE_NEUTRAL + np.exp(-(apart**2) / (2 * variance)))
    return replace(prior, weight=weight / weight.sum())


def _with_z1(prior: Prior, line: Estimate | None, z1_ohm: float) -> Prior:
    """The prior with Z1 as every order's second term. Two more modes carry what Z1 may stray by itself.

    On the neutral network it is still the Z1 of the `line` that turns the reference.
    """
    count, modes, orders, _ = prior.modes.shape
    mean = np.repeat(prior.mean, 2, axis=2)
    shapes = np.zeros((count, modes + 2, orders, 2), np.complex128)
    shapes[:, :modes, :, :1] = prior.modes
    scatter = np.concatenate(
        [prior.scatter, np.full(prior.scatter.shape, FUNDAMENTAL_ERROR * z1_ohm)], axis=2
    )
    if line:
        variances, directions = np.linalg.eigh(line.z1_covariance)
        mean[..., 1] = line.z1
        shapes[:, modes:, :, 1] = (np.sqrt(np.abs(variances)) * ([1, 1j] @ directions))[:, None]
    else:
        shapes[:, modes:, 0, 0] = prior.scatter[:, 0] * [1, 1j]
        mean[..., 1], shapes[..., 1], scatter[:, 0, 0] = mean[:, :1, 0], shapes[:, :, :1, 0], 0
    return Prior(prior.weight, mean, shapes, scatter)


def with_z1_error(covariance: Reals, line: Estimate) -> Reals:
    """The neutral network's covariance, with Z1 no surer than the `line` has it: theory.md, equation 4.7.

    Both networks have the same shapes as their prior. Where the pairs hide X1, it would count twice.
    """
    found = covariance[:, 2:, 2:]
    follows = covariance[:, :, 2:] @ np.linalg.pinv(found, hermitian=True)
    kept = line.z1_covariance + np.eye(2) * abs(FUNDAMENTAL_ERROR * line.z1) ** 2
    widened: Reals = covariance + follows @ (kept - found) @ follows.swapaxes(1, 2)
    return widened


def _from_pairs_alone(harmonic: Information, z1_precision: Reals, z1_ohm: float) -> tuple[Reals, Reals]:
    """The precision of Z1, and each order's error with that of Z1 in it: theory.md, equation 4.10.

    Nothing is assumed but that Z1 is within about its own size.
    """
    own, shared = harmonic.precision[:, :2, :2], harmonic.precision[:, :2, 2:]
    alone = data_sd_of(harmonic)
    follows = np.linalg.pinv(own, hermitian=True) @ shared  # how each order's Z moves with Z1
    precision = z1_precision + (harmonic.precision[:, 2:, 2:] - shared.swapaxes(1, 2) @ follows).sum(axis=0)
    covariance = np.linalg.inv(precision + np.eye(2) / z1_ohm**2)
    return precision, np.sqrt(alone**2 + np.abs((follows @ covariance * follows).sum(axis=(1, 2))))


def _turning(case: Case, pairs: PairSet) -> Turning:
    """Order h seems to turn h times as far as the fundamental: theory.md, equation 4.2."""
    turned = pairs.middle.view(np.complex64) * (1j * case.orders[:, None])
    drawn = -pairs.i1_change / pairs.v1
    return Turning(case.pick(turned.view(np.float64), True), np.array([drawn.imag, drawn.real]), 0j)


def _fundamental(pairs: PairSet, v1_variance: float, z1: complex) -> Information:
    steps = pairs.is_step
    if not steps.any():
        return Information.none(1)
    i_change = pairs.i1_change[steps]
    variance = pairs.spread[steps] * v1_variance + np.abs(FUNDAMENTAL_ERROR * z1 * i_change) ** 2 + 1e-300
    return fundamental_information(pairs.v1_change[steps], i_change, variance, z1)
