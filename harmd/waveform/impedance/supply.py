"""The supply's impedance from switchings downstream of the meter (Nino, section 3.3.2).

Z = -dV / dI in each component: zero and alpha on a split-phase service, the symmetrical components on three
phases. Valid for a linear supply whose phases are nearly alike; the full matrix needs no such likeness.
"""

from collections.abc import Sequence

import numpy as np

from harmd.engine.arrays import Reals
from harmd.engine.components import Basis
from harmd.waveform.impedance.change import Change
from harmd.waveform.impedance.ratio import NOT_PASSIVE, Estimate, estimate, pooled_ratio

LEAST_PART = 0.2  # of the change of current; a smaller component may be mostly leakage from the others
ASYMMETRY = 0.03  # the coupling between components that the error allows for, as of an untransposed line


def supply_impedances(changes: Sequence[Change], basis: Basis, sensor_error: Reals) -> dict[str, Estimate]:
    """By component; on a split-phase service also `self` and `mutual`."""
    changes = [change.through(basis.to_components) for change in changes]
    dv, di = np.abs([c.voltage for c in changes]), np.abs([c.current for c in changes])
    found = {}
    for row, name in enumerate(basis.labels(1)):
        others_v = np.linalg.norm(np.delete(dv, row, axis=1), axis=1)
        bias_v = np.hypot(sensor_error * np.linalg.norm(dv, axis=1), ASYMMETRY * others_v)
        fit = di[:, row] >= LEAST_PART * np.linalg.norm(di, axis=1)
        found[name] = pooled_ratio(changes, row, -1, fit, bias_v, "no switching moved this component enough")
    if "negative" in found:
        found |= _allowing_for_asymmetry(found)
    if basis.wiring == "split-phase":
        found |= _self_and_mutual(found["zero"], found["alpha"])
    return found


def _allowing_for_asymmetry(found: dict[str, Estimate]) -> dict[str, Estimate]:
    """Lines and transformers are the same to both rotations, so a difference shows coupling between them."""
    apart_ohm = np.nan_to_num(abs(found["positive"].z_ohm - found["negative"].z_ohm))
    unlike = (found["positive"].reason == NOT_PASSIVE) | (found["negative"].reason == NOT_PASSIVE)
    widened = {}
    for name, one in found.items():
        reason = np.where(unlike & one.known, "the phases are too unlike; use the full matrix", one.reason)
        widened[name] = estimate(
            one.z_ohm, one.error_ohm + apart_ohm / 2, one.switchings, reason, one.coherence
        )
    return widened


def _self_and_mutual(zero: Estimate, alpha: Estimate) -> dict[str, Estimate]:
    """Equations 3-6 and 3-7."""
    reason = np.where(zero.known & alpha.known, "", "it needs both the zero and the alpha impedance")
    error_ohm, count = (zero.error_ohm + alpha.error_ohm) / 2, np.minimum(zero.switchings, alpha.switchings)
    return {
        "self": estimate((zero.z_ohm + alpha.z_ohm) / 2, error_ohm, count, reason),
        "mutual": estimate((zero.z_ohm - alpha.z_ohm) / 2, error_ohm, count, reason),
    }
