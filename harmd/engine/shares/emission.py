"""What the alerts watch: a window's circuit in brief, and each party's own emission minute by minute.

Emission is |J| for a customer and |E| for a utility.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from harmd.core.arrays import TINY, Array, Ints, Mask, Phasors, Reals
from harmd.core.results import MINUTE_S
from harmd.engine.align.aggregation import Segment
from harmd.engine.impedance.circuit import Circuit, Model
from harmd.engine.shares.coupling import Coupling


@dataclass(frozen=True)
class CircuitSummary:
    """For each order, only the component that carries most of it."""

    orders: Ints
    level_pct: Reals  # [order], of the bus voltage
    value: Phasors  # [party, order]: Z for a utility and Y for a customer
    sd: Reals  # on either axis
    is_impedance: Mask  # [party]
    in_use: Mask  # [party]: seen, and not switched out
    changed: Mask  # [party]: its pairs have just proved a change
    widened: Mask  # [party]: they suggest one
    switched: Mask  # [party]: a supply has just gone to another state, new or recalled
    total_s: Phasors  # [order]: the whole bus's admittance
    total_sd: Reals
    supply_measured: Mask  # [order]
    inductive_ohm: Phasors  # [order]: the supplies together, if each were only R + jhX

    @classmethod
    def of(cls, model: Model, state: Segment, circuit: Circuit, level_pct: Reals) -> Self:
        strongest = np.einsum("hcc->hc", state.products[-1]).real[:, : model.basis.size].argmax(axis=1)

        def main(values: Array) -> Array:
            return values[..., np.arange(len(strongest)), strongest]

        sd = np.linalg.norm(main(circuit.errors), axis=0) / np.sqrt(2)
        admittance, supplies = main(circuit.admittance()), circuit.is_impedance
        admittance_sd = np.where(supplies[:, None], sd * np.abs(admittance) ** 2, sd)
        inductive_s = np.full((len(model.orders), model.basis.size), TINY, np.complex128)
        for party in np.flatnonzero(supplies).tolist():
            for network, estimate in zip(model.basis.networks, model.parties[party].estimates, strict=True):
                if not network.neutral:  # no pair measures the fundamental of the neutral network
                    ohms = abs(estimate.z1.real) + 1j * model.orders * abs(estimate.z1.imag)
                    carried = model.basis.carries(network, model.orders)
                    inductive_s[carried, network.components] += 1 / ohms[carried, None]
        return cls(
            model.orders,
            level_pct,
            main(circuit.value),
            sd,
            supplies,
            state.present & state.closed & (main(circuit.value) != 0).any(axis=1),
            np.array([known.has_changed for known in model.parties]),
            np.array([known.is_widened for known in model.parties]),
            np.array([bool(known.states.switchings) for known in model.parties]),
            admittance.sum(axis=0),
            np.linalg.norm(admittance_sd, axis=0),
            np.asarray(main(circuit.measured)[supplies].any(axis=0)),
            np.reciprocal(main(inductive_s)),
        )


@dataclass(frozen=True)
class Emission:
    time: Reals  # [minute]: its end
    spell_s: float  # what each minute stands for, which is more where readings are rarer
    orders: Ints
    level: Reals  # [minute, party, order]: the rms of all components, NaN where it was not seen
    error: Reals  # a standard deviation, from those of the impedances and the sensors
    effect_pct: Reals  # [party, order]: of the nominal voltage, for each ampere or volt
    switched_out: tuple[int, ...] = ()  # the customers whose meters read no current throughout

    @classmethod
    def of(
        cls,
        model: Model,
        groups: Sequence[Sequence[Segment]],
        circuits: Sequence[Circuit],
        couplings: Sequence[Coupling],
        summary: CircuitSummary,
        slot_s: float,
    ) -> Self:
        """`groups` holds the window's segments for each state of the circuit."""
        segments = [segment for group in groups for segment in group]
        squares = np.concatenate(
            [_squares(model, *both) for both in zip(groups, circuits, couplings, strict=True)], axis=1
        )
        minute = np.ceil(np.array([segment.time for segment in segments]) / MINUTE_S) * MINUTE_S
        time = np.unique(minute)
        seen = np.array([segment.present & segment.closed for segment in segments])
        member = (minute == time[:, None])[..., None] * seen
        # An order that a meter did not give, or gave wild, reads as zero for every party.
        given = np.array([segment.products.any(axis=(0, 2, 3)) for segment in segments])
        given_s = given * np.array([segment.seconds for segment in segments])[:, None]
        seconds = np.einsum("msk,sh->mkh", member, given_s)
        means = np.einsum("msk,xskh->xmkh", member, squares) / np.where(seconds, seconds, np.nan)
        level, error = np.sqrt(means)
        source_a = np.where(summary.is_impedance[:, None], 1 / (np.abs(summary.value) + TINY), 1)
        effect_pct = source_a / np.abs(summary.total_s) * 100 / model.roster.bus.phase_voltage_v
        is_out = np.all([segment.present & ~segment.closed for segment in segments], axis=0)
        switched_out = tuple(np.flatnonzero(is_out & ~summary.is_impedance).tolist())
        return cls(time, max(slot_s, MINUTE_S), model.orders, level, error, effect_pct, switched_out)

    def only(self, parties: Mask) -> Self:
        """With the others unseen."""
        return replace(self, level=np.where(parties[:, None], self.level, np.nan))


def _squares(model: Model, segments: Sequence[Segment], circuit: Circuit, coupling: Coupling) -> Reals:
    """[emission and its error, segment, party, order]: their squares, summed over time.

    A customer's J is Y V - I, and a utility's E is V - Z I: the same form, with V and I exchanged.
    """
    size = model.basis.size
    products = np.array([segment.products for segment in segments])
    vv, ii = np.split(np.einsum("skhcc->skhc", products).real, 2, axis=-1)
    vi = np.einsum("skhcc->skhc", products[..., :size, size:])
    swapped = circuit.is_impedance[:, None, None]
    scaled, plain = np.where(swapped, ii, vv), np.where(swapped, vv, ii)
    mixed = (circuit.value * np.where(swapped, vi.conj(), vi)).real
    emission = np.maximum(np.abs(circuit.value) ** 2 * scaled - 2 * mixed + plain, 0)
    sensors = model.roster.ratio_sd(model.orders)[..., None] ** 2
    error = (np.abs(circuit.errors) ** 2).mean(axis=0) * scaled + sensors * plain
    if not circuit.is_impedance[-1]:  # the remainder's current holds every meter's error
        error[:, -1] += (sensors * ii)[:, :-1].sum(axis=1)
    squares: Reals = np.stack([emission, error]).sum(axis=-1) / (1 if model.basis.angles else size)
    squares += np.array([coupling.source, coupling.source_variance])
    return np.maximum(squares, 0)
