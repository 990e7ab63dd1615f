"""The full matrix of self and mutual impedances, by least squares (Nino, equations 2-4 and 2-5).

Each switching gives one equation a phase, so the changes of current must span the phases: switching each
phase in turn does, and any number of balanced switchings does not. The side that is measured must be linear
and the same throughout. It need not be symmetrical.
"""

from collections.abc import Sequence

import numpy as np

from harmd.engine.arrays import Phasors, Reals
from harmd.waveform.impedance.change import Change
from harmd.waveform.impedance.ratio import (
    COVERAGE,
    DISAGREEMENT,
    LEAST_CURRENT,
    LEAST_SIGNAL,
    NOT_PASSIVE,
    Estimate,
    estimate,
)

LEAST_SPAN = 0.1  # the weakest direction of the currents against the strongest


def impedance_matrix(changes: Sequence[Change], sign: int, sensor_error: Reals) -> list[list[Estimate]]:
    """[phase of the voltage][phase of the current]. `sign` is -1 for the supply and 1 for the load."""
    dv, di = sign * np.array([c.voltage for c in changes]), np.array([c.current for c in changes])
    v_variance = np.array([c.voltage_variance.max(axis=0) for c in changes])
    i_variance = np.array([c.current_variance.max(axis=0) for c in changes])
    size_a, (_, phases, orders) = np.linalg.norm(di, axis=1), di.shape
    least_a = np.maximum(LEAST_SIGNAL * np.sqrt(i_variance), LEAST_CURRENT * size_a.max(axis=1)[:, None])
    used = size_a > least_a
    z_ohm, error_ohm = np.zeros((orders, phases, phases), complex), np.zeros((orders, phases, phases))
    reasons = []
    for order, rows in enumerate(used.T):
        v, i = dv[rows, :, order], di[rows, :, order]
        if not (reason := _lack_of_span(i, least_a[rows, order])):
            rough_ohm = np.linalg.norm(v, axis=1) / size_a[rows, order]
            deviation_v = np.sqrt(v_variance[rows, order] + phases * rough_ohm**2 * i_variance[rows, order])
            z_ohm[order], error_ohm[order] = _fit(v, i, deviation_v, sensor_error[order])
            reason = _fault(z_ohm[order], error_ohm[order])
        reasons.append(reason)
    return [
        [estimate(z_ohm[:, a, b], error_ohm[:, a, b], used.sum(0), np.array(reasons)) for b in range(phases)]
        for a in range(phases)
    ]


def _lack_of_span(current: Phasors, least_a: Reals) -> str:
    count, phases = current.shape
    if not count:
        return "the current changed too little"
    strengths = np.linalg.svd(current / np.linalg.norm(current, axis=1)[:, None], compute_uv=False)
    above_noise = np.linalg.svd(current / least_a[:, None], compute_uv=False) > 1
    spanned = int(((strengths >= LEAST_SPAN * strengths[0]) & above_noise).sum())
    if spanned < phases:
        return f"the switchings span {spanned} of the {phases} phases' directions; switch each phase in turn"
    return ""


def _fit(voltage: Phasors, current: Phasors, deviation_v: Reals, sensor: float) -> tuple[Phasors, Reals]:
    count, phases = current.shape
    solver = np.linalg.pinv(current / deviation_v[:, None]) / deviation_v
    transposed = solver @ voltage
    squares = (abs((voltage - current @ transposed) / deviation_v[:, None]) ** 2).sum(axis=0)
    misfit = np.maximum(squares / max(count - phases, 1), 1)
    misfit *= np.where(misfit > DISAGREEMENT, count / phases, 1)  # a disagreement does not average out
    variance = np.outer(misfit, abs(solver) ** 2 @ deviation_v**2)
    bias_ohm = sensor * abs(solver) @ np.linalg.norm(voltage, axis=1)
    return transposed.T, np.hypot(COVERAGE * np.sqrt(variance), bias_ohm)


def _fault(z_ohm: Phasors, error_ohm: Reals) -> str:
    own_ohm, own_error_ohm = z_ohm.diagonal(), error_ohm.diagonal()
    if (own_error_ohm >= abs(own_ohm)).any():
        return "the error exceeds the value"
    return NOT_PASSIVE if (own_ohm.real < -own_error_ohm).any() else ""
