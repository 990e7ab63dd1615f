"""An instrumental-variable estimate of a customer's admittance, beside what its pairs give.

Plain regression of its current on the voltage would return minus everyone else's admittance, as its own
fluctuation moves the voltage too. So the instrument is the voltage that the others cause, which its own
source cannot follow.
"""

import numpy as np

from harmd.core.arrays import Array, Phasors, Reals
from harmd.engine.impedance.averaging import Information
from harmd.engine.pairs.comparison import PairSet

KINSHIP = 0.03  # the correlation allowed between its source and the others'
LEAST_BUS_ERROR = 0.06
OWN_ERROR = 0.1
STEADY_FRACTION = 0.4  # a larger source than this, against the current, is left to the pairs
INDEPENDENT_SHARE = 0.2  # of the quiet comparisons, which overlap


def instrumental_estimate(
    covariance: Reals, count: Reals, own_s: Phasors, bus_s: Phasors, bus_error: Reals, offset_s: Phasors
) -> Information:
    """Information on the admittance less `offset_s`, from a three-phase bus's rotating components.

    `covariance` is the customer's, [order, observable, observable]. The rest are per order, and `bus_error`
    is the relative error of the whole bus's admittance `bus_s`.
    """
    orders, size = len(count), covariance.shape[1] // 4
    blocks = covariance.reshape(orders, 2, size, 2, 2, size, 2)
    moments = np.einsum("hacibcj,ij->hcab", blocks, np.array([[1, -1j], [1j, 1]]))[:, :2]
    # The weak component holds as much meter noise as the strong one, so their difference holds none.
    positive_leads = (moments[:, 0, 0, 0].real > moments[:, 1, 0, 0].real)[:, None, None]
    net = np.where(positive_leads, 1, -1) * (moments[:, 0] - moments[:, 1])
    weak = moments[:, :, 0, 0].real.min(axis=1)
    vv, iv, ii = net[:, 0, 0].real, net[:, 1, 0], net[:, 1, 1].real

    rest = bus_s - own_s
    others = (np.abs(rest) ** 2 * vv + 2 * (rest.conj() * iv).real + ii) / np.abs(bus_s) ** 2
    usable = (others > 2 * weak) & (count > 20)
    with np.errstate(divide="ignore", invalid="ignore"):
        admittance = (rest.conj() * iv + ii) / (rest.conj() * vv + iv.conj())
        own = np.abs(ii - 2 * (own_s.conj() * iv).real + np.abs(own_s) ** 2 * vv) / others
        variance = own * (1 / (INDEPENDENT_SHARE * count) + KINSHIP**2)
        variance += (np.hypot(bus_error, LEAST_BUS_ERROR) * own / np.abs(bus_s)) ** 2
        variance += (
            np.abs(np.hypot(OWN_ERROR, weak / others / 2) * admittance) ** 2 + np.abs(1e-3 * bus_s) ** 2
        )
        usable &= np.isfinite(admittance * variance)
        precision = np.where(usable, 1 / variance, 0)
        vector = np.where(usable, precision * (admittance - offset_s), 0)
    return Information(precision[:, None, None] * np.eye(2), np.stack([vector.real, vector.imag], axis=1))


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
        sd = np.hypot(bound, 0.01 * size)
        usable = (bound < STEADY_FRACTION * size) & (len(pairs) >= 3)
        weight = np.where(
            usable[:, None] & (v_squared > 0), terms.shape[1] / len(pairs) / sd[:, None] ** 2, 0
        )
    precision: Array = np.kron((weight[:, None] * terms.T) @ terms, np.eye(2))
    vector = (weight * np.nan_to_num(apparent - offset_s)) @ terms
    return Information(precision, vector.view(np.float64))
