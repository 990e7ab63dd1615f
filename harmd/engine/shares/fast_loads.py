"""Corrects the shares for what a fast load, such as an arc furnace, does within one reading.

A meter may give the rms magnitude with the angle of the mean phasor, which makes every phasor too long. It
may give the mean phasor, which leaves the variance within the reading out. Or it may give a snapshot, which
is right on average. harmd is not told which, so it works the shares out for each kind of meter and for a
range of hidden variances, and weighs these by how steady they leave the source on the calm side of one meter.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from harmd.core.arrays import TINY, Array, Ints, Phasors, Reals
from harmd.engine.align.aggregation import Segment
from harmd.engine.align.fast_readings import FastReadings
from harmd.engine.impedance.circuit import Circuit, Model

# The variance within a reading, over the mean square change between readings. A ramp has 1/12, a random walk
# 1/4, and a source that is new in each 0.2 s of a 3 s reading has 7. The first stands for "none".
# Neighbours differ by a fifth, which is under half of `HIDDEN_SD`.
HIDDEN = np.concatenate([[0], np.geomspace(1 / 12, 7, 24)])
HIDDEN_SD = 0.45  # of its logarithm, about what the lags say; a judgement, as a furnace has many time scales
READING_LENGTHS = np.geomspace(30, 0.03, 40)  # over the source's time constant; `HIDDEN` from 7 to 1/4
KINDS = np.array([0.5, 0.35, 0.15])  # rms, snapshot, mean. A judgement: IEC 61000-4-30 asks for the rms
PLAUSIBLE = 0.025  # one tail of a 95 % interval: a likelier kind of meter must lie within it
LENGTHENING = 1.7  # makes equation 8.2 hold for Gaussian readings whose mean is small against their scatter
PASSES = 6  # of equation 8.2; each at least halves what is left
FALSE_VARIANCE = 0.25  # of the voltage's: what rms readings may leave in a calm source that is a difference
STEADINESS = 0.03  # of |V|^2: how well equation 8.1 can hold, with an impedance that is 1 to 2 % off
REACH = 2.0  # standard deviations, for 95 %
MODEL_ERROR = 0.055  # of `_Sums.exposed`; a judgement, for readings that are not Gaussian


class Correction(NamedTuple):
    """What to add to the shares, and the variances to add below and above. All are [party, order, phase]."""

    shift: Reals
    below: Reals
    above: Reals


@dataclass
class _Sums:
    """Over the fast minutes of a window. The last phase is all of them together."""

    moved: Reals  # [hidden, party, order, phase]: the change in the sum of Re(V_k V*), for an rms meter
    gained: Reals  # [order, phase]: the change in the sum of |V|^2
    changes: Reals  # [party, order, phase]: the sum of |dV|^2 between readings, by whose it is
    variance: Reals  # [party, order, phase]: that of |V|^2 about each minute's mean, likewise
    sampling: Reals  # [party, order, phase]: the variance of Re(V_k V*) summed over snapshots
    exposed: Reals  # [party, order, phase]: what fluctuates, times the steady |V_k| over |V|
    lags: Reals  # [lag, order]: the mean square change at lags 1 and 2
    misfit: Reals  # [hidden, order]: to equation 8.1
    trials: Reals  # [order]: how many independent numbers lie behind it

    @classmethod
    def none(cls, parties: int, orders: int, phases: int) -> Self:
        shape = (parties, orders, phases)
        by_party = [(len(HIDDEN), *shape), shape[1:], shape, shape, shape, shape]
        return cls(*map(np.zeros, [*by_party, (2, orders), (len(HIDDEN), orders), (orders,)]))


def fast_load_correction(
    model: Model, states: Sequence[Segment], circuits: Sequence[Circuit], share: Reals, power: Reals
) -> Correction:
    """theory.md, equation 8.6, by kind of meter. `power` is the window's sum of |V|^2, [order, phase]."""
    if not any(state.fast for state in states):
        return Correction(*np.zeros((3, *share.shape)))
    sums = _Sums.none(*share.shape)
    for state, circuit in zip(states, circuits, strict=True):
        for readings in state.fast:
            _add(sums, model, circuit, readings)
    power = power + TINY

    prior = _hidden_prior(sums.lags)
    likelihood = ((sums.misfit.min(axis=0) + TINY) / (sums.misfit + TINY)) ** (sums.trials / 2)
    posterior = prior * likelihood + TINY
    chance = KINDS[:, None] * np.array([posterior.sum(axis=0), likelihood[0], likelihood[0]])

    def shifted(moved: Reals, gained: Reals) -> Reals:
        return (moved - share * gained) / (power + gained)

    unseen = HIDDEN[:, None, None, None] * sums.changes
    as_rms = _spread(shifted(sums.moved, sums.gained), posterior / posterior.sum(axis=0))
    as_snapshot = shifted(sums.moved[0], sums.gained), sums.sampling / power**2
    as_mean = _spread(shifted(sums.moved[0] + unseen, sums.gained + unseen.sum(axis=1, keepdims=True)), prior)
    shifts, variances = map(np.array, zip(as_rms, as_snapshot, as_mean, strict=True))

    fluctuating = sums.variance.sum(axis=0)
    # Where several parties are fast, all of this may be another's, so half of it is a standard deviation.
    shared = sums.variance * (1 - sums.variance / (fluctuating + TINY))
    reach = REACH * np.sqrt(variances + ((MODEL_ERROR * sums.exposed) ** 2 + (shared / 2) ** 2) / power**2)
    shift = np.take_along_axis(shifts, chance.argmax(axis=0)[None, None, :, None], 0)[0]
    plausible = (chance > PLAUSIBLE * chance.sum(axis=0))[:, None, :, None]
    below, above = (((reach + sign * (shifts - shift)) * plausible).max(axis=0) for sign in (-1, 1))
    return Correction(shift, below**2, above**2)


def _spread(shifts: Reals, weight: Reals) -> tuple[Reals, Reals]:
    """The mean and variance over the hidden variances. `weight` is [hidden, order]."""
    mean = np.einsum("xh,xkhp->khp", weight, shifts)
    return mean, np.einsum("xh,xkhp->khp", weight, (shifts - mean) ** 2)


def _hidden_prior(lags: Reals) -> Reals:
    """[hidden, order]: theory.md, equation 8.3, for a source that forgets exponentially."""
    x = READING_LENGTHS
    visible = 2 * (x - 1 + np.exp(-x)) / x**2
    shared = ((1 - np.exp(-x)) / x) ** 2
    growth = (visible - shared * np.exp(-x)) / (visible - shared)
    hidden = np.interp(lags[1] / (lags[0] + TINY), growth, (1 - visible) / (2 * (visible - shared)))
    prior = np.zeros((len(HIDDEN), len(hidden)))
    prior[1:] = np.exp(-0.5 * (np.log(HIDDEN[1:, None] / hidden) / HIDDEN_SD) ** 2)
    return np.asarray(prior / prior.sum(axis=0))


def _add(sums: _Sums, model: Model, circuit: Circuit, readings: FastReadings) -> None:
    """Take one minute: theory.md, equation 8.5."""
    _, at, kept = np.intersect1d(model.orders, readings.orders, return_indices=True)
    both = readings.values[:, :, :, kept].astype(np.complex128)
    admittance, basis = circuit.admittance()[:, at], model.basis
    total = admittance.sum(axis=0)
    heard = both[0].any(axis=(0, 2, 3))
    if not (heard.any() and total.all()):
        return
    seconds = both.shape[1] * readings.slot_s

    def parts(voltage: Phasors, current: Phasors) -> tuple[Phasors, Phasors]:
        """[..., party, order, phase]: each V_k, and the bus voltage as that party's meter sees it."""
        voltage, current = (phasors @ basis.to_components.T for phasors in (voltage, current))
        voltage = np.concatenate([voltage, voltage.sum(axis=-3, keepdims=True) / heard.sum()], axis=-3)
        current = np.concatenate([current, -current.sum(axis=-3, keepdims=True)], axis=-3)
        return (admittance * voltage - current) / total @ basis.to_phases.T, voltage @ basis.to_phases.T

    alone, voltage = parts(*both)
    squares = np.abs(voltage[:, :-1][:, heard]) ** 2
    seen, whole = squares.mean(axis=(0, 1)), (np.abs(both[0][:, heard]) ** 2).mean(axis=(0, 1))
    reported = (alone * voltage.conj()).real.mean(axis=0)
    reported[-1] = seen - reported[:-1].sum(axis=0)

    means = _true_means(both)
    mean_alone, mean_voltage = parts(means[:, 0], means[:, 1])
    steady = (mean_alone * mean_voltage.conj()).real
    fluctuating = whole - (np.abs(mean_voltage[:, :-1][:, heard]) ** 2).mean(axis=1)
    steady[:, -1] = whole - fluctuating - steady[:, :-1].sum(axis=1)
    variance = np.maximum(fluctuating[0], 0)
    own = _whose_variance(model, alone, variance)
    lags = [
        (np.abs(voltage[lag:, :-1] - voltage[:-lag, :-1]) ** 2).mean(axis=0).sum(axis=0) for lag in (1, 2)
    ]
    calm = np.abs(mean_alone[0]) ** 2 * np.maximum(1 - own, 0)

    sums.moved[:, :, at] += seconds * _with_all(steady + own * fluctuating[:, None] - reported)
    sums.gained[at] += seconds * _with_all(whole - seen)
    sums.changes[:, at] += seconds * _with_all(own * lags[0] / heard.sum())
    sums.variance[:, at] += seconds * _with_all(own * variance)
    doubt = calm + own * calm.sum(axis=0)
    sums.sampling[:, at] += seconds * readings.slot_s * _with_all(doubt * variance)
    sums.exposed[:, at] += seconds * _with_all(variance * np.sqrt(doubt / (whole + TINY)))
    sums.lags[:, at] += seconds * np.sum(lags, axis=2)

    misfit = _misfit(model, at, admittance, both, means, own[..., 0])
    is_calm = own[model.roster.is_utility, :, 0].sum(axis=0) < FALSE_VARIANCE
    sums.misfit[:, at] += is_calm * (misfit + both.shape[1] * ((STEADINESS * whole) ** 2).sum(axis=1))
    sums.trials[at] += is_calm * 2 * whole.shape[1]  # each phase's source is one complex number


def _true_means(both: Phasors) -> Phasors:
    """[hidden, V and I, meter, order, phase]: the means behind rms readings; theory.md, equation 8.2."""
    mean, square = both.mean(axis=1), (np.abs(both) ** 2).mean(axis=1)
    steady = np.abs(mean) ** 2
    change = (np.abs(np.diff(both, axis=1)) ** 2).mean(axis=1)
    # No series has a mean square change of more than four times its variance.
    ratio = np.multiply.outer(HIDDEN, change / np.maximum(square - steady, change / 4 + TINY))
    gain = np.ones(ratio.shape)
    for _ in range(PASSES):
        visible = (square - steady / gain) / (1 + ratio)
        gain = 1 + ratio * visible / (steady / gain + LENGTHENING * visible + TINY)
    return np.asarray(mean / np.sqrt(gain))


def _whose_variance(model: Model, alone: Phasors, variance: Reals) -> Reals:
    """[party, order, 1]: each party's part in what fluctuates; theory.md, equation 8.4.

    The remainder's own readings are differences between meters that do not read at the same moment, so it is
    given no more than the others leave.
    """
    each = alone.var(axis=0).sum(axis=2) / (variance.sum(axis=1) + TINY)
    each[-1] = np.clip(1 - each[:-1].sum(axis=0), 0, each[-1])
    differences = model.roster.is_utility.copy()
    differences[-1] = True
    each[differences] = np.maximum(each[differences] - FALSE_VARIANCE, TINY)
    return np.asarray(each / each.sum(axis=0))[..., None]


def _misfit(model: Model, at: Ints, admittance: Phasors, both: Phasors, means: Phasors, own: Reals) -> Reals:
    """[hidden, order]: the sum of squares of equation 8.1 of theory.md, which holds for every kind of meter.

    The calm side is a supply behind its own meter, or else all that the fastest customer's meter looks into.
    """
    basis, orders = model.basis, model.orders[at].tolist()
    natural = [basis.labels(order).index(basis.natural(order)) for order in orders]
    admittance = admittance[:, np.arange(len(orders)), natural]
    feeds = model.roster.is_utility[:-1] & both[0].any(axis=(0, 2, 3)) & admittance[:-1].all(axis=1)
    meter = int(feeds.argmax() if feeds.any() else own[:-1].sum(axis=1).argmax())
    ohms = 1 / (admittance[meter] if feeds.any() else admittance[meter] - admittance.sum(axis=0))[:, None]
    voltage, drop = both[0, :, meter], ohms * both[1, :, meter]
    alpha, beta = np.angle(voltage), np.angle(drop)
    source = means[:, 0, meter] - ohms * means[:, 1, meter]
    measured = (np.abs(voltage) ** 2 - np.abs(drop) ** 2) * np.sin(alpha - beta)
    expected = (source[:, None] ** 2 * np.exp(-1j * (alpha + beta))).imag
    return np.asarray(((measured - expected) ** 2).sum(axis=(1, 3)))


def _with_all(by_phase: Array) -> Array:
    return np.concatenate([by_phase, by_phase.mean(axis=-1, keepdims=True)], axis=-1)
