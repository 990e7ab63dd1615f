"""What a customer's answer to the quiet fluctuations says about its admittance, beside what its pairs give.

Plain regression of its current on the voltage would return minus everyone else's admittance, as its own
fluctuation moves the voltage too. So the instrument is the voltage that the others cause, which its own
source cannot follow. The background moves each order by itself, and so shows the coupling that steps do not.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from harmd.core.arrays import Array, Ints, Phasors, Reals
from harmd.engine.align.orders import reindex
from harmd.engine.impedance.averaging import Information
from harmd.engine.impedance.terms import FIXED, Terms
from harmd.engine.pairs.comparison import PairSet

KINSHIP = 0.02  # the correlation allowed between its source and the others', a few seconds apart
SLOW_KINSHIP = 0.15  # likewise minutes apart, where all loads follow the same day
HALF_LIFE_S = 8 * 3600.0  # a shift: after that a feeder's loads are others, though its levels be the same
ALIKE = 16  # blocks that share one lasting error: about a quarter of those remembered
UNBALANCE = 0.015  # of an order's variance lies in its weaker component: an eighth in amplitude
LEAST_RELIABILITY = 0.5  # an order whose changes are mostly the meter's noise is no instrument
STEADY_FRACTION = 0.4  # a larger source than this, against the current, is left to the pairs
STEADY_ERROR = 0.01  # of I / V: the sensors' errors
STEADY_PAIRS = 3  # fewer could hold still by chance


@dataclass(frozen=True)
class Regression:
    """The weighted sums behind `Information.of_regression`, as of some time."""

    gram: Phasors  # [order, term, term]
    moment: Phasors  # [order, term]
    time: float

    def then(self, later: Self) -> Self:
        keep = 0.5 ** (max(later.time - self.time, 0) / HALF_LIFE_S)
        gram, moment = keep * self.gram + later.gram, keep * self.moment + later.moment
        return type(self)(gram, moment, later.time)

    def over(self, old: Ints, new: Ints) -> Self:
        """The same, for another set of orders."""
        return type(self)(reindex(self.gram, old, new, 0), reindex(self.moment, old, new, 0), self.time)


class Surroundings(NamedTuple):
    """A customer and its bus during a block of quiet comparisons. Matrices are as `Terms.operator` gives."""

    levels: Reals  # [term]
    unknowns: Phasors  # [order, term]
    means: Phasors  # [V and I, order]
    own: Reals  # its admittance
    bus: Reals  # everyone's
    own_sd: Reals  # [order], in siemens
    rest_sd: Reals


def quiet_regression(
    terms: Terms,
    covariance: Reals,
    independent: float,
    noise: Reals,
    around: Surroundings,
    kinship: float,
) -> tuple[Phasors, Phasors]:
    """A block's sums for `Regression`: theory.md, equations 5.7 and 5.8.

    `covariance` is that of the changes in each order's V, then I, then the fundamental I, as real numbers. It
    is worth so many `independent` comparisons. `noise` is the meter's variance, [V and I, order].
    """
    size = 2 * len(terms.orders)
    # Whatever follows its own fundamental current is its own load's doing.
    load, rest = covariance[2 * size :], covariance[: 2 * size, : 2 * size]
    left = rest - load[:, : 2 * size].T @ np.linalg.pinv(load[:, 2 * size :], 1e-6) @ load[:, : 2 * size]
    drift = np.hstack([-around.own, np.eye(size)])  # r = dI - Y dV, which is minus the change in its source
    caused = np.linalg.solve(around.bus, drift)
    instrument = np.eye(size, 2 * size) + caused  # z = dV + r / sum(Y)

    def variance(rows: Reals) -> Reals:
        by_order: Reals = ((rows @ left) * rows).reshape(-1, 4 * size).sum(axis=1)
        return np.maximum(by_order, 1e-300)

    by_drift, by_others, by_itself = variance(drift), variance(instrument), variance(caused)
    own_s, bus_s = (np.hypot(m.diagonal()[::2], m.diagonal(-1)[::2]) for m in (around.own, around.bus))
    changes = covariance.diagonal()[: 2 * size].reshape(2, -1, 2).sum(axis=2)
    noise = noise + false_variance(changes, around.means)
    reliability = np.maximum(1 - (noise[0] + noise[1] / bus_s**2) / by_others, 0)
    usable = reliability > LEAST_RELIABILITY
    signal = np.maximum(reliability, LEAST_RELIABILITY) * by_others
    # Errors that more comparisons do not average away: in any term, and in the order's own admittance.
    lasting = kinship**2 * by_drift + (around.rest_sd * by_itself) ** 2 / signal
    weight = 1 / (by_drift / independent + ALIKE * lasting)
    bias = (
        (around.own_sd**2 / bus_s) ** 2
        + ((1 - reliability + UNBALANCE) * own_s) ** 2
        + (noise[1] / bus_s / signal) ** 2
    )

    # Each x is taken at its expected value without the meter's noise, which would otherwise shrink the fit.
    # An order that is no instrument keeps its present terms, or their part would go to the orders that are.
    matrix = terms.matrix * around.levels[:, None] * usable.repeat(2)
    x = matrix * reliability.repeat(2) @ instrument
    y = np.einsum("ht,htv->hv", around.unknowns, matrix) @ instrument + drift[::2] + 1j * drift[1::2]
    weighted = x.conj() @ left * weight[:, None, None]
    return allowing_for(ALIKE * bias, weighted @ x.swapaxes(1, 2), (weighted @ y[..., None])[..., 0])


def meter_noise(covariance: Reals) -> Reals:
    """[V and I, order]: the variance that the meter gives a change, from the quiet comparisons' covariance.

    An order's weaker rotating component has little else in it, and no order has less than the quietest.
    """
    variances = covariance.diagonal(axis1=1, axis2=2).reshape(len(covariance), 2, -1, 2).sum(axis=3)
    weaker, stronger = np.sort(variances[..., :2].T, axis=0)[[0, -1]]
    beyond_unbalance = (weaker - UNBALANCE * stronger) * (variances.shape[2] > 1)
    noise: Reals = np.maximum(beyond_unbalance, weaker.min(axis=1, keepdims=True))
    return noise


def false_variance(squared_change: Reals, mean: Phasors) -> Reals:
    """What a meter may add to a change that is not small against the phasor, as a furnace's is not.

    It may give the rms magnitude with the mean's angle. That errs in the second order, up to the whole
    change.
    """
    part: Reals = np.minimum(squared_change / (np.abs(mean) ** 2 + 1e-100), 1)
    return part * squared_change


def allowing_for(bias: Reals, gram: Phasors, moment: Phasors) -> tuple[Phasors, Phasors]:
    """A regression's sums, if all its data share an error of this variance in each order's own admittance."""
    shared = gram[:, :, FIXED] * (bias / (1 + bias * gram[:, FIXED, FIXED].real))[:, None]
    return gram - shared[..., None] * gram[:, None, FIXED], moment - shared * moment[:, None, FIXED]


def from_steadiness(pairs: PairSet, terms: Reals, offset_s: Phasors) -> Information:
    """Information on the admittance less `offset_s`, [order, pair], for a meter without angles.

    The apparent admittance I / V is Y - J / V. If it holds still while others move the voltage, J is small
    and Y is close to it. This finds a capacitor bank, whose pairs are otherwise blind when it has no source.
    """
    sums = [
        np.asarray(part, np.float64).reshape(*part.shape[:2], 4, -1).sum(axis=3).T
        for part in (pairs.middle, pairs.change)
    ]
    (v_squared, p, q, _), (v_change, p_change, q_change, _) = sums
    with np.errstate(divide="ignore", invalid="ignore"):
        apparent = (p - 1j * q) / v_squared
        moved = np.nan_to_num(v_change / v_squared)
        wobble = np.nan_to_num(np.abs((p_change - 1j * q_change) / v_squared - apparent * moved))
        bound = np.linalg.norm(wobble, axis=1) / np.linalg.norm(moved / 2, axis=1)
        size = np.abs(np.nan_to_num(apparent)).mean(axis=1)
        sd = np.hypot(bound, STEADY_ERROR * size)
        usable = (bound < STEADY_FRACTION * size) & (len(pairs) >= STEADY_PAIRS)
        weight = np.where(
            usable[:, None] & (v_squared > 0), terms.shape[1] / len(pairs) / sd[:, None] ** 2, 0
        )
    precision: Array = np.kron((weight[:, None] * terms.T) @ terms, np.eye(2))
    vector = (weight * np.nan_to_num(apparent - offset_s)) @ terms
    return Information(precision, vector.view(np.float64))
