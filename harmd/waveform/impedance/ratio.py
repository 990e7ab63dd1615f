"""An impedance as the ratio of two changes, pooled over switchings (Nino, equations 2-2, 2-3 and 3-1)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from harmd.engine.arrays import Array, Ints, Mask, Phasors, Reals
from harmd.engine.site import Accuracy
from harmd.waveform.impedance.change import Change

COVERAGE = 2.5  # standard deviations to 95 %; more than 2, as each variance comes from a few cycles
LEAST_SIGNAL = 5  # standard deviations; a smaller change of current may be the background's own
LEAST_CURRENT = 0.01  # of the largest change of current at any frequency (after section 3.5)
DISAGREEMENT = 3  # the reduced chi-square above which switchings have not seen the same impedance
LEAST_EFFECTIVE_COUNT = 1.5  # of switchings, for a coherence; that of one is 1 whatever the noise
LEAST_COHERENCE = 0.8
NOT_PASSIVE = "the resistance comes out negative"


@dataclass(frozen=True)
class Estimate:
    """One impedance along frequency. Where `reason` is not empty it is unknown, and NaN."""

    z_ohm: Phasors
    error_ohm: Reals  # the radius in the complex plane that holds the true value 95 times in 100
    switchings: Ints
    coherence: Reals  # NaN where one switching is all the evidence
    reason: Array

    @property
    def known(self) -> Mask:
        return np.asarray(self.reason == "")


def estimate(
    z_ohm: Phasors, error_ohm: Reals, switchings: Ints, reason: Array, coherence: Reals | None = None
) -> Estimate:
    """Blanked where there is a reason."""
    blank = np.where(reason == "", 1, np.nan)
    if coherence is None:
        coherence = np.full(len(blank), np.nan)
    return Estimate(z_ohm * blank, error_ohm * blank, switchings, coherence, reason)


def sensor_error(accuracy: Accuracy, orders: Reals) -> Reals:
    """The relative 95 % error of a voltage divided by a current."""
    each = np.hypot(accuracy.magnitude_pct / 100, np.radians(accuracy.angle_deg) * orders)
    return np.asarray(np.sqrt(2) * each)


def pooled_ratio(
    changes: Sequence[Change], row: int, sign: int, fit: Mask, bias_v: Reals, unfit: str
) -> Estimate:
    """sign * dV / dI of one row of the changes, each weighted by its information.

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
    return estimate(z_ohm, error_ohm, count, reason, coherence)
