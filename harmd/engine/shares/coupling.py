"""What the rectifiers' coupling across orders adds to a superposition order by order: theory.md, section 7.

With I = A V + B conj(V) - J, the voltage that a party alone would cause comes from one solve over the reals.
The coupling acts on each segment's mean phasors. What fluctuates within a minute is small and so is the
coupling, so their product is left out.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from harmd.core.arrays import Array, Phasors, Reals
from harmd.engine.align.aggregation import Segment
from harmd.engine.impedance.circuit import Circuit, Model
from harmd.engine.impedance.terms import (
    BY_RECTIFIER,
    CANCELLED,
    LOAD,
    OWN,
    RECTIFIER,
    TERMS,
)

# Of each of a rectifier's answers: the drives that run now are not those that were measured, and no bridge is
# linear. A judgement, which the accuracy benchmark's coverage follows.
RECTIFIER_ERROR = 0.25
CANCELLED_ERROR = 0.45  # likewise where the 5th is cancelled: the active load tells only roughly how many run
# Of the usual 5th for this load. Below it, or as far above, an active filter may have switched, and no drive.
LOW_FIFTH = 0.75
_ERRORS = RECTIFIER_ERROR * BY_RECTIFIER + CANCELLED_ERROR * (np.arange(TERMS) == CANCELLED)


@dataclass(frozen=True)
class Coupling:
    """For the segments of one state of the circuit. Values are sums over time, in the natural sequence."""

    projection: Phasors  # [party, order, phase]: what it adds to V_k V*
    voltage: Reals  # [party, order]: to |V_k|^2
    source: Reals  # [segment, party, order]: to |J_k|^2
    source_variance: Reals  # of J_k, likewise
    # A share's error is Re(gradient . error of the unknowns), over the sum of |V|^2.
    gradient: Phasors  # [party in error, party, order, term]
    model_sd: Reals  # [party in error, party, order]: of V_k V*, from what the terms leave out
    leverage: Reals  # [order, phase]: how far a phase's V_k V* moves, against that of all together

    @classmethod
    def of(cls, model: Model, segments: Sequence[Segment], circuit: Circuit) -> "Coupling":
        """`circuit` is that of the segments together."""
        terms, size = model.terms, model.basis.size
        seconds = np.array([segment.seconds for segment in segments])
        means = np.array([segment.phasors for segment in segments]) / seconds[:, None, None, None]
        voltage, current = terms.in_natural(means[:, -1, :, :size]), terms.in_natural(means[..., size:])
        admittance = terms.in_natural(circuit.admittance())
        total = admittance.sum(axis=0)

        levels = np.stack([model.levels(party, segments) for party in range(len(admittance))], axis=1)
        levels *= (circuit.is_coupled & segments[0].present)[:, None]
        turns = np.stack([model.turns(party, segments) for party in range(len(admittance))], axis=1)
        weights = levels[:, :, None] * turns * circuit.unknowns
        answers = weights * terms.of(voltage)[:, None]
        usual = np.average(levels, axis=0, weights=seconds)
        weights[..., OWN] -= (usual[:, None] * circuit.unknowns)[..., OWN]  # the circuit has those already
        plain = admittance * voltage[:, None] - current
        source = plain + (weights * terms.of(voltage)[:, None]).sum(axis=-1)  # equation 7.1
        bus = weights.sum(axis=1)
        bus[..., 0] += total
        parts = np.ascontiguousarray(source).view(np.float64).swapaxes(1, 2)
        alone = np.ascontiguousarray(np.linalg.solve(terms.operator(bus), parts).swapaxes(1, 2))
        caused = alone.view(np.complex128)  # [segment, party, order]: equation 7.2

        to_phases = model.basis.to_phases
        pattern = to_phases[:, terms.natural].T if terms.angles else 1
        phases = (means[:, -1, :, :size] @ to_phases.T).conj() * pattern
        phases = seconds[:, None, None] * np.concatenate([phases, phases.mean(axis=2, keepdims=True)], axis=2)
        # Equation 7.5: an error in party k's unknowns moves its source, and takes from every party's voltage.
        seen = (phases[..., -1] / total)[:, None, :, None] * terms.of(caused)
        usual_fifth = np.array([known.estimates[0].usual_fifth for known in model.parties])
        usual_s, fifth_s = usual_fifth * levels[..., LOAD], levels[..., RECTIFIER]
        missing = (np.clip(fifth_s, LOW_FIFTH * usual_s, usual_s / LOW_FIFTH) - fifth_s) * (usual_s > 0)
        both = np.array([levels, np.multiply.outer(missing, BY_RECTIFIER)])
        gradient, by_missing = gradients = -np.einsum("xskht,sjht->xkjht", both[..., None, :] * turns, seen)
        each = np.arange(len(admittance))
        gradients[:, each, each] -= gradients.sum(axis=2)
        unknowns = circuit.unknowns[:, None]
        left_out = (
            np.abs(gradient * unknowns) ** 2 @ _ERRORS**2 / 2 + (by_missing * unknowns).sum(axis=-1).real ** 2
        )
        left_out += (
            np.abs(CANCELLED_ERROR * gradient[..., LOAD] * unknowns[..., CANCELLED] * terms.drive_s) ** 2 / 2
        )
        if not terms.angles:  # the coupling of cancelled drives is an error of any sign
            reach = np.sqrt(np.abs(voltage) ** 2 @ terms.unseen.T / 2) * np.abs(phases[..., -1] / total)
            moved = (np.abs(weights[..., CANCELLED]) * reach[:, None]).sum(axis=0)
            left_out += moved[:, None] ** 2 * (np.eye(len(moved)) + model.roster.is_utility)[..., None]
        rectifiers = np.abs(answers) ** 2 @ _ERRORS**2
        across = usual[:, None] * turns.mean(axis=0) * terms.of(np.average(voltage, axis=0, weights=seconds))
        across[..., OWN] = 0
        variance = (
            rectifiers
            + variance_of(across, circuit.covariance)
            + variance_of(1j * across, circuit.covariance)
        )
        return cls(
            np.einsum("skh,shp->khp", caused - plain / total, phases),
            np.tensordot(seconds, np.abs(caused) ** 2 - np.abs(plain / total) ** 2, 1),
            seconds[:, None, None] * (np.abs(source) ** 2 - np.abs(plain) ** 2),
            seconds[:, None, None] * variance,
            gradient,
            np.sqrt(left_out),
            np.abs(phases.sum(axis=0)) / (np.abs(phases[..., -1:].sum(axis=0)) + 1e-300),
        )


def variance_of(gradient: Phasors, covariance: Array) -> Reals:
    """Of Re(gradient . error), for [..., order, term] gradients and each order's covariance."""
    parts = np.ascontiguousarray(gradient.conj()).view(np.float64)
    variance: Reals = np.maximum(((parts[..., None, :] @ covariance)[..., 0, :] * parts).sum(axis=-1), 0)
    return variance


def added_variance(couplings: Sequence[Coupling], circuit: Circuit) -> tuple[Reals, Reals]:
    """[party in error, party, order]: the variance of V_k V* from all of a party's unknowns: equation 7.5.

    Then the part that its own-order admittance would give alone, which `attribution` works out more exactly.
    """
    gradient = np.sum([coupling.gradient for coupling in couplings], axis=0)
    covariance = circuit.covariance[:, None]
    own = 2 * OWN.stop
    whole = (
        variance_of(gradient, covariance) + np.sum([coupling.model_sd for coupling in couplings], axis=0) ** 2
    )
    return whole, variance_of(gradient[..., OWN], covariance[..., :own, :own])
