"""A window's circuit in brief: for each order, only the component that carries most of it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from harmd.core.arrays import Array, Ints, Mask, Phasors, Reals
from harmd.engine.model import Circuit, Model
from harmd.engine.windows import Stretch


@dataclass(frozen=True)
class Profile:
    orders: Ints
    level_pct: Reals  # [order], of the bus voltage
    value: Phasors  # [party, order]: Z for a utility and Y for a customer
    sd: Reals  # on either axis
    is_impedance: Mask  # [party]
    in_use: Mask  # [party]: seen, and not switched out
    changed: Mask  # [party]: its pairs have just proved a change
    doubted: Mask  # [party]: they suggest one
    total_s: Phasors  # [order]: the whole bus's admittance
    total_sd: Reals
    supply_measured: Mask  # [order]
    inductive_ohm: Phasors  # [order]: the supplies together, if each were only R + jhX

    @classmethod
    def of(cls, model: Model, state: Stretch, circuit: Circuit, level_pct: Reals) -> Self:
        strongest = np.einsum("hcc->hc", state.products[-1]).real[:, : model.basis.size].argmax(axis=1)

        def main(values: Array) -> Array:
            return values[..., np.arange(len(strongest)), strongest]

        sd = np.linalg.norm(main(circuit.errors), axis=0) / np.sqrt(2)
        admittance, supplies = main(circuit.admittance()), circuit.is_impedance
        admittance_sd = np.where(supplies[:, None], sd * np.abs(admittance) ** 2, sd)
        inductive_s = np.full((len(model.orders), model.basis.size), 1e-300, np.complex128)
        for party in np.flatnonzero(supplies).tolist():
            for path, estimate in zip(model.basis.paths, model.parties[party].estimates, strict=True):
                if not path.neutral:  # no pair measures the fundamental of the neutral path
                    ohms = abs(estimate.z1.real) + 1j * model.orders * abs(estimate.z1.imag)
                    carried = model.basis.carries(path, model.orders)
                    inductive_s[carried, path.components] += 1 / ohms[carried, None]
        return cls(
            model.orders,
            level_pct,
            main(circuit.value),
            sd,
            supplies,
            state.present & state.closed & (main(circuit.value) != 0).any(axis=1),
            np.array([known.has_changed for known in model.parties]),
            np.array([known.is_doubted for known in model.parties]),
            admittance.sum(axis=0),
            np.linalg.norm(admittance_sd, axis=0),
            np.asarray(main(circuit.measured)[supplies].any(axis=0)),
            np.reciprocal(main(inductive_s)),
        )
