"""A party's admittance at any frequency, from its values at a few orders.

Impedance has a peak at a parallel resonance, which no line between two orders would show. Each party's
admittance is smooth there, so it is the admittances that are interpolated, and then added. They follow a
circuit: an inductive branch, a resistive one and, only if the points demand it, a capacitor that may have a
reactor in series. That is also the form of a supply with a capacitor upstream. What the circuit misses at the
points is interpolated along straight lines, as far as each point is surer than the circuit.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np

from harmd.core.arrays import Ints, Mask, Phasors, Reals

SUPPLY_R_OVER_X = 0.08  # at the fundamental; the skin effect raises it as the root of the order
BRANCH_LOSS = 0.005  # a capacitive branch's resistance, of its capacitor's reactance at the fundamental
TUNINGS = np.append(np.inf, np.geomspace(2.2, 50, 160))  # 2 % apart
NEAR_TUNING = 0.97, 1.03  # of the best of those, which reaches past its neighbours
LOSSES = BRANCH_LOSS / 8, 16 * BRANCH_LOSS  # from a bare capacitor to a damped filter
CAPACITOR_EVIDENCE = 4.0  # how far a capacitor must lower the sum of (miss / 95 % radius)^2
TUNING_EVIDENCE = 2.0  # and a reactor in series with it, beyond that
LEAST_ERROR = 0.01  # of a point, so that no one point decides the fit
CIRCUIT_ERROR = 1.0  # of the value, as a 95 % radius: a rectifier whose DC link resonates departs that far
BETWEEN_ERROR = 0.03  # of the value, for each order of distance to the nearest point
BEYOND_ERROR = 0.8  # of the value, times the logarithm of how far it lies outside the points
FUNDAMENTAL_ERROR = 0.05  # of a supply's value at the fundamental, which no harmonic pair measures
GUESS_ERROR = 1.0  # of the value, where one sequence network stands in for the other
_SUBSETS = np.array(list(product((0.0, 1.0), repeat=3)))  # of the branches


@dataclass(frozen=True)
class AdmittanceCurve:
    orders: Ints
    miss_s: Phasors  # the points less the circuit
    error_s: Reals
    branches_s: Reals  # the inductive, resistive and capacitive one, at the fundamental
    tuned_order: float
    loss: float

    def at(self, orders: Ints | Reals) -> tuple[Phasors, Reals]:
        """Siemens, and their 95 % radius."""
        h = np.asarray(orders, np.float64)
        if not len(self.orders):
            return np.zeros(len(h), np.complex128), np.zeros(len(h))
        terms, at_points = self._terms(h), np.abs(self._terms(self.orders)).sum(axis=1)
        believed = 1 / (1 + (self.error_s / (CIRCUIT_ERROR * at_points + 1e-30)) ** 2)
        nearest = np.clip(h, self.orders[0], self.orders[-1])
        outside = np.abs(np.log(h / nearest))
        value = terms.sum(axis=1) + np.interp(h, self.orders, believed * self.miss_s) * np.exp(-outside)
        value.real = np.maximum(value.real, 1e-3 * np.abs(value))

        miss = np.interp(h, self.orders, np.abs(self.miss_s)) * np.exp(-outside)
        size = np.abs(terms).sum(axis=1) + miss
        relative = np.interp(h, self.orders, self.error_s / (at_points + np.abs(self.miss_s)))
        gap = np.abs(nearest[:, None] - self.orders).min(axis=1)
        inferred = np.hypot(relative, BETWEEN_ERROR * gap + BEYOND_ERROR * outside)
        return value, np.hypot(size * inferred, miss * np.minimum(gap + outside, 1))

    def _terms(self, orders: Ints | Reals) -> Phasors:
        """[order, branch]."""
        return np.asarray(self.branches_s * _shapes(orders, np.array([self.tuned_order]), self.loss)[0])

    def capacitive(self, orders: Ints | Reals) -> Phasors:
        return self._terms(orders)[:, 2]

    def fundamental(self) -> tuple[complex, float]:
        """A supply's siemens and their relative radius, taking it as R + jhX beside any capacitor."""
        if not len(self.orders):
            return 0j, 0.0
        series = 1 / (self.at(self.orders)[0] - self.capacitive(self.orders))
        relative = np.hypot(self.error_s * np.abs(series), FUNDAMENTAL_ERROR)
        weight = (relative * self.orders**2) ** -2  # the lowest orders say most about it
        impedance = np.average(series.real + 1j * series.imag / self.orders, weights=weight)
        value = 1 / impedance + self.capacitive(np.ones(1))[0]
        return complex(value), float(np.average(relative, weights=weight))

    def widened(self, assumed: Mask) -> Self:
        """An assumed point may be wrong by all that it differs from the circuit."""
        return replace(self, error_s=np.hypot(self.error_s, assumed * np.abs(self.miss_s)))

    def guessed(self) -> Self:
        return replace(self, error_s=np.hypot(self.error_s, GUESS_ERROR * np.abs(self.at(self.orders)[0])))


def fit_curve(orders: Ints, admittance_s: Phasors, error_s: Reals) -> AdmittanceCurve:
    """Weighted least squares, with no branch negative."""
    if not len(orders):
        return AdmittanceCurve(orders, admittance_s, error_s, np.zeros(3), np.inf, BRANCH_LOSS)
    rough = _best(orders, admittance_s, error_s, TUNINGS, np.full(len(TUNINGS), BRANCH_LOSS))
    if np.isinf(rough.tuned_order):
        return rough
    from scipy.optimize import least_squares

    def curve(logs: Reals) -> AdmittanceCurve:
        return _best(orders, admittance_s, error_s, np.exp(logs[:1]), np.exp(logs[1:]))

    def misses(logs: Reals) -> Reals:
        return (curve(logs).miss_s / np.hypot(error_s, LEAST_ERROR * np.abs(admittance_s))).view(np.float64)

    bounds = np.log([rough.tuned_order * np.array(NEAR_TUNING), LOSSES]).T
    return curve(least_squares(misses, np.log([rough.tuned_order, BRANCH_LOSS]), bounds=bounds).x)


def _best(
    orders: Ints, admittance_s: Phasors, error_s: Reals, tunings: Reals, losses: Reals
) -> AdmittanceCurve:
    weight = 1 / np.hypot(error_s, LEAST_ERROR * np.abs(admittance_s))
    shapes, target = _shapes(orders, tunings, losses) * weight[:, None], admittance_s * weight
    gram, moment = (shapes.conj().swapaxes(1, 2) @ shapes).real, (target.conj() @ shapes).real
    used = _SUBSETS[:, None, :]
    among_used = gram * used[..., None] * used[..., None, :] * (1 + 1e-9 * np.eye(3))
    matrix = among_used + np.eye(3) * (1 - used[..., None])  # so that an unused branch solves to zero
    sizes = np.linalg.solve(matrix, (moment * used)[..., None])[..., 0]
    penalty = used[..., 2] * (CAPACITOR_EVIDENCE + TUNING_EVIDENCE * np.isfinite(tunings))
    cost = penalty - (sizes * moment).sum(axis=2)
    cost[(sizes < 0).any(axis=2)] = np.inf
    subset, tuning = np.unravel_index(cost.argmin(), cost.shape)
    best = sizes[subset, tuning]
    return AdmittanceCurve(
        orders,
        admittance_s - shapes[tuning] @ best / weight,
        error_s,
        best,
        float(tunings[tuning]),
        float(losses[tuning]),
    )


def _shapes(h: Ints | Reals, tunings: Reals, loss: Reals | float = BRANCH_LOSS) -> Phasors:
    """[tuning, order, branch], per siemens at the fundamental."""
    reactor = 1 / tunings[:, None] ** 2
    capacitive = (1 - reactor) / (np.reshape(loss, (-1, 1)) + 1j * (h * reactor - 1 / h))
    inductive = 1 / (SUPPLY_R_OVER_X * np.sqrt(h) + 1j * h)
    return np.stack(np.broadcast_arrays(inductive, 1 + 0j, capacitive), axis=-1)


def fraction_held(orders: Ints, admittance_s: Phasors, error_s: Reals, bank_s: Phasors) -> float:
    """How much of a bank a party's points show, beside ordinary load: 1 for all of it."""
    if not len(orders):
        return 0.0
    weight = 1 / np.hypot(error_s, LEAST_ERROR * np.abs(admittance_s))
    shapes = np.column_stack([bank_s, _shapes(orders, TUNINGS[:1])[0, :, :2]]) * weight[:, None]
    target = admittance_s * weight
    return float(
        np.linalg.lstsq(np.vstack([shapes.real, shapes.imag]), np.append(target.real, target.imag))[0][0]
    )
