"""Impedances from what switchings changed (Nino, chapters 2 to 4).

A switching measures the side of the meter that did not change. After one downstream, dV = -Z dI with the
supply's Z. After one upstream, dV = +Z dI with the load's. Each side's impedance is given as that ratio for
each component, pooled over the switchings, and as the full matrix of self and mutual impedances.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from harmd.core.arrays import Array, Ints, Mask, Phasors, Reals
from harmd.core.components import Basis
from harmd.core.site import Accuracy
from harmd.waveform.impedance.switchings import Change, SteadyStep

COVERAGE = 2.5  # standard deviations to 95 %; more than 2, as each variance comes from a few cycles
LEAST_SIGNAL = 5  # standard deviations; a smaller change of current may be the background's own
LEAST_CURRENT = 0.01  # of the largest change of current at any frequency (after section 3.5)
DISAGREEMENT = 3  # the reduced chi-square above which switchings have not seen the same impedance
LEAST_EFFECTIVE_COUNT = 1.5  # of switchings, for a coherence; that of one is 1 whatever the noise
LEAST_COHERENCE = 0.8
NOT_PASSIVE = "the resistance comes out negative"

Side = Literal["supply", "load"]

STIFFNESS = 0.25  # Z against V / I; a supply that soft would lose a quarter of its voltage
ANGLE_MARGIN = 0.05  # of |Z|, for the sensors' angle errors where Z is nearly a pure reactance

LEAST_PART = 0.2  # of the change of current; a smaller component may be mostly leakage from the others
ASYMMETRY = 0.03  # the coupling between components that the error allows for, as of an untransposed line

MOST_IMPURITY = 0.25  # the other components' change of voltage against that of the one that is needed

LEAST_SPAN = 0.1  # the weakest direction of the currents against the strongest


@dataclass(frozen=True)
class MeasuredImpedance:
    """One impedance along frequency. Where `reason` is not empty it is unknown, and NaN."""

    z_ohm: Phasors
    error_ohm: Reals  # the radius in the complex plane that holds the true value 95 times in 100
    switchings: Ints
    coherence: Reals  # NaN where one switching is all the evidence
    reason: Array

    @property
    def known(self) -> Mask:
        return np.asarray(self.reason == "")


def blanked(
    z_ohm: Phasors, error_ohm: Reals, switchings: Ints, reason: Array, coherence: Reals | None = None
) -> MeasuredImpedance:
    """NaN where there is a reason."""
    blank = np.where(reason == "", 1, np.nan)
    if coherence is None:
        coherence = np.full(len(blank), np.nan)
    return MeasuredImpedance(z_ohm * blank, error_ohm * blank, switchings, coherence, reason)


def sensor_error(accuracy: Accuracy, orders: Reals) -> Reals:
    """The relative 95 % error of a voltage divided by a current."""
    each = np.hypot(accuracy.magnitude_pct / 100, np.radians(accuracy.angle_deg) * orders)
    return np.asarray(np.sqrt(2) * each)


def measured_side(step: SteadyStep) -> tuple[Side | None, str]:
    """The side of the meter that a switching measures, or the reason why there is none.

    The supply's Z is far smaller than V / I, and the load's is of that order. Sign and size must both agree:
    a reversed current transformer turns the sign, and so does a load of constant power.
    """
    change, states = step.change, (step.before, step.after)
    dv, di = change.voltage[:, 0], change.current[:, 0]
    moved_a = np.linalg.norm(di)
    if moved_a < LEAST_SIGNAL * np.sqrt(change.current_variance[:, 0].sum()):
        return None, "the current's lasting change is too small against its noise"
    z_ohm = np.vdot(di, dv) / moved_a**2
    error_ohm = COVERAGE * np.sqrt(change.voltage_variance[:, 0].sum()) / moved_a
    apparent_s = max(np.linalg.norm(s.current[:, 0]) / np.linalg.norm(s.voltage[:, 0]) for s in states)
    size_ohm = np.linalg.norm(dv) / moved_a
    if (size_ohm + error_ohm) * apparent_s < STIFFNESS:
        if max(z_ohm.real, z_ohm.imag) <= error_ohm + ANGLE_MARGIN * abs(z_ohm):
            return "supply", ""
        return None, "the voltage moves the wrong way for a supply; check the current's polarity and phases"
    if (size_ohm - error_ohm) * apparent_s > STIFFNESS and z_ohm.real > error_ohm:
        return "load", ""
    return None, "the change fits neither the supply nor a passive load; both sides may have moved"


def supply_impedances(
    changes: Sequence[Change], basis: Basis, sensor_error: Reals
) -> dict[str, MeasuredImpedance]:
    """Z = -dV / dI in each component, from switchings downstream (section 3.3.2).

    On three phases these are the symmetrical components. On a split-phase service they are zero and alpha,
    and `self` and `mutual` follow from them. Valid for a linear supply whose phases are nearly alike; the
    full matrix needs no such likeness.
    """
    changes = [change.through(basis.to_components) for change in changes]
    dv, di = np.abs([c.voltage for c in changes]), np.abs([c.current for c in changes])
    found = {}
    for row, name in enumerate(basis.labels(1)):
        others_v = np.linalg.norm(np.delete(dv, row, axis=1), axis=1)
        bias_v = np.hypot(sensor_error * np.linalg.norm(dv, axis=1), ASYMMETRY * others_v)
        fit = di[:, row] >= LEAST_PART * np.linalg.norm(di, axis=1)
        found[name] = _pooled_ratio(changes, row, -1, fit, bias_v, "no switching moved this component enough")
    if "negative" in found:
        found |= _allowing_for_asymmetry(found)
    if basis.wiring == "split-phase":
        found |= _self_and_mutual(found["zero"], found["alpha"])
    return found


def load_impedances(
    changes: Sequence[Change], basis: Basis, sensor_error: Reals
) -> dict[str, MeasuredImpedance]:
    """Z = dV / dI, from switchings upstream (section 4.2). The load must not itself have changed.

    A load is seldom balanced, so the ratio depends on how the voltage moved. On a split-phase service it is
    given for each leg, as that leg's load in parallel with half the line-to-line load (equation 4-3), which
    holds when the legs' voltages move equally and oppositely. On three phases it is given for a component
    that made up nearly all of the change.
    """
    components = [change.through(basis.to_components) for change in changes]
    moved_v, names = np.abs([c.voltage for c in components]), basis.labels(1)
    if basis.wiring == "split-phase":
        rows, needed = changes, dict.fromkeys(("L1", "L2"), names.index("alpha"))
        unfit = "the legs' voltages moved unequally; switch from line to line"
    else:
        rows, needed = components, {name: row for row, name in enumerate(names)}
        unfit = "no switching moved this component's voltage alone"
    found = {}
    for row, (name, component) in enumerate(needed.items()):
        others_v = np.linalg.norm(np.delete(moved_v, component, axis=1), axis=1)
        bias_v = np.hypot(sensor_error * moved_v[:, component], others_v)
        fit = others_v <= MOST_IMPURITY * moved_v[:, component]
        found[name] = _pooled_ratio(rows, row, 1, fit, bias_v, unfit)
    return found


def impedance_matrix(
    changes: Sequence[Change], sign: int, sensor_error: Reals
) -> list[list[MeasuredImpedance]]:
    """[phase of the voltage][phase of the current], by least squares (equations 2-4 and 2-5).

    Each switching gives one equation a phase, so the changes of current must span the phases: switching each
    phase in turn does, and any number of balanced switchings does not. The side that is measured must be
    linear and the same throughout. It need not be symmetrical. `sign` is -1 for the supply and 1 for the
    load.
    """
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
        [blanked(z_ohm[:, a, b], error_ohm[:, a, b], used.sum(0), np.array(reasons)) for b in range(phases)]
        for a in range(phases)
    ]


def _pooled_ratio(
    changes: Sequence[Change], row: int, sign: int, fit: Mask, bias_v: Reals, unfit: str
) -> MeasuredImpedance:
    """sign * dV / dI of one row of the changes, weighted by information (equations 2-2, 2-3 and 3-1).

    `fit` and `bias_v` are [switching, frequency]: whether the method holds (`unfit` says why not), and the
    95 % limit of the error in dV that no averaging removes.
    """
    dv, di = sign * np.array([c.voltage[row] for c in changes]), np.array([c.current[row] for c in changes])
    v_variance = np.array([c.voltage_variance[row] for c in changes])
    i_variance = np.array([c.current_variance[row] for c in changes])
    largest_a = np.array([[abs(c.current).max()] for c in changes])
    strong = abs(di) > np.maximum(LEAST_SIGNAL * np.sqrt(i_variance), LEAST_CURRENT * largest_a)
    used = strong & fit
    count = used.sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        each = np.where(used, dv / di, 0)
        weight = np.where(used, abs(di) ** 2 / (v_variance + abs(each) ** 2 * i_variance), 0)
        total = weight.sum(axis=0)
        share = weight / total
        z_ohm = (share * each).sum(axis=0)
        scatter = (share * abs(each - z_ohm) ** 2).sum(axis=0)
        misfit = scatter * total / np.maximum(count - 1, 1)
        effective = 1 / (share**2).sum(axis=0)
        variance = np.maximum(misfit, 1) / total + np.where(misfit > DISAGREEMENT, scatter, 0)
        bias_ohm = np.where(used, share * bias_v / abs(di), 0).sum(axis=0)
        error_ohm = np.hypot(COVERAGE * np.sqrt(variance), bias_ohm)
        coherence = abs(z_ohm) ** 2 / (abs(z_ohm) ** 2 + scatter)
    coherence[~(effective >= LEAST_EFFECTIVE_COUNT)] = np.nan
    faults = {
        "the current changed too little": ~strong.any(axis=0),
        unfit: count == 0,
        "the switchings disagree": (misfit > DISAGREEMENT) & (coherence < LEAST_COHERENCE),
        "the error exceeds the value": ~(error_ohm < abs(z_ohm)),
        NOT_PASSIVE: z_ohm.real < -error_ohm,
    }
    reason = np.select(list(faults.values()), list(faults), "")
    return blanked(z_ohm, error_ohm, count, reason, coherence)


def _allowing_for_asymmetry(found: dict[str, MeasuredImpedance]) -> dict[str, MeasuredImpedance]:
    """Lines and transformers are the same to both rotations, so a difference shows coupling between them."""
    apart_ohm = np.nan_to_num(abs(found["positive"].z_ohm - found["negative"].z_ohm))
    unlike = (found["positive"].reason == NOT_PASSIVE) | (found["negative"].reason == NOT_PASSIVE)
    widened = {}
    for name, one in found.items():
        reason = np.where(unlike & one.known, "the phases are too unlike; use the full matrix", one.reason)
        widened[name] = blanked(
            one.z_ohm, one.error_ohm + apart_ohm / 2, one.switchings, reason, one.coherence
        )
    return widened


def _self_and_mutual(zero: MeasuredImpedance, alpha: MeasuredImpedance) -> dict[str, MeasuredImpedance]:
    """Equations 3-6 and 3-7."""
    reason = np.where(zero.known & alpha.known, "", "it needs both the zero and the alpha impedance")
    error_ohm, count = (zero.error_ohm + alpha.error_ohm) / 2, np.minimum(zero.switchings, alpha.switchings)
    return {
        "self": blanked((zero.z_ohm + alpha.z_ohm) / 2, error_ohm, count, reason),
        "mutual": blanked((zero.z_ohm - alpha.z_ohm) / 2, error_ohm, count, reason),
    }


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
