"""Estimates a utility's impedance, from its pairs and from what a supply may look like."""

import math
from functools import lru_cache

import numpy as np

from harmd.core.arrays import Ints, Phasors, Reals
from harmd.engine.impedance.averaging import Information, Prior, average_models
from harmd.engine.impedance.change_points import ChangePoint
from harmd.engine.impedance.estimate import Case, Estimate, data_sd_of, settle
from harmd.engine.impedance.fit import (
    PairScores,
    fundamental_information,
    reweighted_pass,
    solve_alone,
)
from harmd.engine.pairs.comparison import PairSet

SHORT_CIRCUIT_RATIO = 55.0  # fault current over load current, where no fault level is given
GUESS_SD = 0.9
NAMEPLATE_SD = 0.25  # a quoted fault level is usually the highest, not today's
NEUTRAL_RATIO = 1.3  # zero-sequence impedance over positive: 0.9 at a transformer, 3 along a line
NEUTRAL_SD = 0.6

_RESONANT_ORDERS = np.geomspace(2.5, 60, 29)  # of a capacitor on the utility's side
_RESONANCE_CHANCE = np.where(_RESONANT_ORDERS < 3.6, 0.2, 1) / 25.8  # banks that large are rare


def estimate_supply(
    case: Case, expected_ohm: float, relative_sd: float, v1_variance: float, line: Estimate | None
) -> tuple[Estimate, ChangePoint | None]:
    """A utility's impedance. For the neutral network, `line` is the estimate of the other."""
    orders = np.concatenate([[1], case.orders])
    pairs = case.pairs

    def solve(current: Estimate | None, information: Information) -> Estimate:
        scale = max(abs(current.z1), 1e-3 * expected_ohm) if current else expected_ohm
        prior = supply_prior(orders, expected_ohm, relative_sd, scale, case.network.neutral)
        unknowns, covariance, log_evidence = average_models(prior, information)
        data_sd = data_sd_of(information)[1:]
        return Estimate(
            unknowns[1:], covariance[1:], data_sd, 0 * data_sd, log_evidence, complex(unknowns[0, 0])
        )

    def improve(current: Estimate, debias: bool) -> tuple[Estimate, PairScores]:
        assert pairs is not None
        change = (
            _reference_corrected(pairs, case.orders, (line or current).z1)
            if case.basis.angles
            else pairs.change
        )
        error_floor = case.asymmetry * np.abs(current.unknowns[:, 0]) + 1e-5 * expected_ohm
        harmonic, scores = reweighted_pass(
            case.sample(pairs, change, True), current.unknowns, error_floor, debias
        )
        first = Information.none(1) if line else _fundamental(pairs, v1_variance, current.z1)
        return solve(current, first.followed_by(harmonic)), scores

    def expected() -> Estimate:
        """From the fundamental alone."""
        none = Information.none(len(case.orders))
        first = _fundamental(pairs, v1_variance, 0) if pairs and not line else Information.none(1)
        return solve(None, first.followed_by(none))

    def rough() -> Phasors:
        assert pairs is not None
        return solve_alone(case.sample(pairs, pairs.change, True))

    return settle(case, improve, expected, rough, lambda estimate: np.abs(estimate.unknowns[:, 0]))


def supply_prior(
    orders: Ints, expected_ohm: float, relative_sd: float, scale_ohm: float, neutral: bool
) -> Prior:
    """For a utility's impedance.

    `expected_ohm` is its size at the fundamental before any measurement, and `scale_ohm` the size that the
    pairs suggest so far. Where the two disagree the prior widens, so a wrong nameplate does no lasting harm.
    """
    unit = _unit_supply(tuple(orders.tolist()), neutral)
    sizes = np.full((unit.modes.shape[1], 1, 1), scale_ohm)
    sizes[0] = math.hypot(relative_sd * expected_ohm, scale_ohm - expected_ohm)
    return Prior(unit.weight, expected_ohm * unit.mean, sizes * unit.modes, scale_ohm * unit.scatter)


@lru_cache(maxsize=32)
def _unit_supply(orders: tuple[int, ...], neutral: bool) -> Prior:
    """For one ohm at the fundamental. The first mode is that of its size."""
    h = np.array(orders, np.float64)
    transformer = 0.04 + 0.08 * np.sqrt(h) + 1j * h  # skin effect raises the resistance
    cable = 0.8 + 0.5j * h
    #            transformer or line     long cable   no pattern   an upstream capacitor
    weight = [0.45, 0.15, 0.05, 0.05, 0.05, *(0.04 if neutral else 0.25) * _RESONANCE_CHANCE]
    stray = [0.012, 0.08, 0.03, 0.2, 0.7, *np.full(len(_RESONANT_ORDERS), 0.025)]
    nearness = (h / np.concatenate([np.full(5, np.inf), _RESONANT_ORDERS])[:, None]) ** 2
    gain = 1 / (1 - nearness + 0.08j * np.sqrt(nearness))
    shape = gain * np.array([transformer, transformer, cable, cable, *[transformer] * (len(weight) - 4)])
    resistive = np.isin(np.arange(len(weight)), (2, 3))[:, None]
    detuning = shape * gain * nearness
    modes = [
        shape,
        gain * np.where(resistive, 0.5, 0.12),
        gain * np.where(resistive, 0.2, 0.08) * np.sqrt(h),
        gain * np.where(resistive, 0.4j, 0.02) * h,
        0.1 * detuning,
        0.07j * detuning,
    ]
    scatter = np.abs(shape) * np.array(stray)[:, None]
    scatter[:, h == 1] = 0.04
    return Prior(np.array(weight), shape[..., None], np.stack(modes, axis=1)[..., None], scatter[..., None])


def _reference_corrected(pairs: PairSet, orders: Ints, z1: complex) -> Reals:
    """The changes as the upstream source sees them.

    Meters refer angles to the bus's fundamental, which a step turns against that source by a small angle.
    Order h seems to turn h times as far.
    """
    angle = (z1 * -pairs.i1_change).imag / pairs.v1
    turned = pairs.middle.view(np.complex64) * (1j * angle[:, None] * orders)[..., None]
    corrected: Reals = pairs.change - turned.view(np.float64)
    return corrected


def _fundamental(pairs: PairSet, v1_variance: float, z1: complex) -> Information:
    steps = pairs.is_step
    if not steps.any():
        return Information.none(1)
    i_change = pairs.i1_change[steps]
    variance = pairs.spread[steps] * v1_variance + np.abs(0.03 * z1 * i_change) ** 2 + 1e-300
    return fundamental_information(pairs.v1_change[steps], i_change, variance, z1)
