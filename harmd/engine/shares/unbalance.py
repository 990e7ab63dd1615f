"""Corrects the shares on a bus whose supply or customers turn one sequence into another.

The superposition is done again with each party's whole matrix, and the difference from that with its diagonal
is the correction. A bus on which no unbalance has been seen gets none, and no wider interval.
"""

from collections.abc import Sequence

import numpy as np

from harmd.core.arrays import TINY, Array, Phasors, Reals
from harmd.engine.align.aggregation import Segment
from harmd.engine.impedance.asymmetry import Asymmetry, expected_of_customer, is_unbalanced, shapes
from harmd.engine.impedance.circuit import Circuit, Model

MODEL_ERROR = 0.1  # of the correction; a judgement, for what rectifiers carry to other orders and sequences


def unbalance_correction(
    model: Model, states: Sequence[Segment], circuits: Sequence[Circuit], power: Reals
) -> tuple[Reals, Reals]:
    """What to add to the [party, order, phase] shares, and to their variance: theory.md, equation 8.11.

    `power` is the window's sum of |V|^2, [order, phase].
    """
    shift = np.zeros((len(model.parties), *power.shape))
    slopes: dict[int, tuple[Asymmetry, Phasors]] = {}
    for state, circuit in zip(states, circuits, strict=True):
        if not (coupled := _coupled(model, state, circuit)):
            continue
        identity = np.eye(model.basis.size)
        matrices = circuit.value[..., None] * identity
        for party, (asymmetry, shape) in coupled.items():
            matrices[party] += np.einsum("ht,tcd->hcd", asymmetry.unknowns, shape)
        matrices[circuit.is_impedance] = np.linalg.inv(matrices[circuit.is_impedance])
        bus, flow = _moments(state, model.basis.size)
        inverse = np.linalg.inv(matrices.sum(axis=0))
        alone = inverse @ (matrices @ bus - flow)
        plain = circuit.admittance()[..., None]
        shift += _by_phase(model, alone - (plain * bus - flow) / plain.sum(axis=0)).real

        for party, (asymmetry, shape) in coupled.items():
            change = shape[:, None]  # of the admittance, [term, order, ...]
            if circuit.is_impedance[party]:
                change = -matrices[party] @ change @ matrices[party]
            through = -alone
            through[party] += bus
            slope = _by_phase(model, (inverse @ change)[:, None] @ through)
            slopes[party] = asymmetry, slope + (slopes[party][1] if party in slopes else 0)

    variance = (MODEL_ERROR * shift) ** 2
    for asymmetry, slope in slopes.values():
        parts = np.ascontiguousarray(np.moveaxis(slope.conj(), 0, -1)).view(np.float64)
        variance += (parts @ asymmetry.covariance * parts).sum(axis=-1)
    return shift / (power + TINY), variance / (power + TINY) ** 2


def _coupled(model: Model, state: Segment, circuit: Circuit) -> dict[int, tuple[Asymmetry, Phasors]]:
    """The parties that are unbalanced in this state, with their shapes."""
    coupled = {}
    loads_s, unbalance_s = np.abs(state.load_s), state.unbalance / state.v1
    for party, known in enumerate(model.parties if circuit.value.any(axis=0).all() else []):
        if circuit.is_impedance[party] and known.asymmetry:
            coupled[party] = known.asymmetry, shapes(np.ones(2, np.complex128), model.basis.size)
        # The remainder's current holds the errors of every meter, so it is judged against the largest load.
        load_s = loads_s[party] if party < len(model.roster.meters) else loads_s.max()
        if circuit.is_coupled[party] and is_unbalanced(unbalance_s[party], load_s):
            asymmetry = known.asymmetry or expected_of_customer(tuple(model.orders.tolist()))
            coupled[party] = asymmetry, shapes(unbalance_s[party], model.basis.size)
    return coupled


def _moments(state: Segment, size: int) -> tuple[Phasors, Phasors]:
    """The sums of V V*, and of each party's I V* scaled to that common voltage."""
    own = np.einsum("khcc->kh", state.products[..., :size, :size]).real
    flow = state.products[..., size:, :size] * (own[-1] / np.where(own > 0, own, np.inf))[..., None, None]
    flow[-1] = -flow[:-1].sum(axis=0)
    return state.products[-1, :, :size, :size], flow


def _by_phase(model: Model, moment: Phasors) -> Array:
    """[..., phase and all], from [..., component, component]."""
    each = (model.basis.to_phases @ moment * model.basis.to_phases.conj()).sum(axis=-1)
    return np.concatenate([each, each.mean(axis=-1, keepdims=True)], axis=-1)
