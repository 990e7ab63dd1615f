"""Measures a customer's admittance from the everyday flicker of the bus voltage.

Plain regression of its current on the voltage would return minus everyone else's admittance, as its own
flicker moves the voltage too. So the instrument is the voltage that the others cause, which its own source
cannot follow.
"""

import numpy as np

from harmd.engine.arrays import Phasors, Reals
from harmd.engine.blend import Information

KINSHIP = 0.03  # the correlation allowed between its source and the others'
LEAST_BUS_ERROR = 0.06
OWN_ERROR = 0.1
INDEPENDENT_SHARE = 0.2  # of the quiet comparisons, which overlap


def from_flicker(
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
        precision = np.where(usable, 1 / variance, 0)
        pull = np.where(usable, precision * (admittance - offset_s), 0)
    return Information(precision[:, None, None] * np.eye(2), np.stack([pull.real, pull.imag], axis=1))
