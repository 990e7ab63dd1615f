"""Each party's own emission, minute by minute: |J| for a customer and |E| for a utility."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from harmd.core.arrays import Ints, Reals
from harmd.core.results import MINUTE_S
from harmd.engine.model import Circuit, Model
from harmd.engine.profile import Profile
from harmd.engine.windows import Stretch


@dataclass(frozen=True)
class Emission:
    time: Reals  # [minute]: its end
    spell_s: float  # what each minute stands for, which is more where readings are rarer
    orders: Ints
    level: Reals  # [minute, party, order]: the rms of all components, NaN where the party was not seen
    error: Reals  # a standard deviation, from those of the impedances and the sensors
    effect_pct: Reals  # [party, order]: of the nominal voltage, for each ampere or volt

    @classmethod
    def of(
        cls,
        model: Model,
        groups: Sequence[Sequence[Stretch]],
        circuits: Sequence[Circuit],
        profile: Profile,
        slot_s: float,
    ) -> Self:
        """`groups` holds the window's stretches for each state of the circuit."""
        stretches = [stretch for group in groups for stretch in group]
        squares = np.concatenate(
            [_squares(model, *both) for both in zip(groups, circuits, strict=True)], axis=1
        )
        minute = np.ceil(np.array([stretch.time for stretch in stretches]) / MINUTE_S) * MINUTE_S
        time = np.unique(minute)
        seen = np.array([stretch.present & stretch.closed for stretch in stretches])
        member = (minute == time[:, None])[..., None] * seen
        seconds = np.einsum("msk,s->mk", member, [stretch.seconds for stretch in stretches])
        means = np.einsum("msk,xskh->xmkh", member, squares) / np.where(seconds, seconds, np.nan)[..., None]
        level, error = np.sqrt(means)
        source_a = np.where(profile.is_impedance[:, None], 1 / (np.abs(profile.value) + 1e-300), 1)
        effect_pct = source_a / np.abs(profile.total_s) * 100 / model.roster.bus.phase_voltage_v
        return cls(time, max(slot_s, MINUTE_S), model.orders, level, error, effect_pct)


def _squares(model: Model, stretches: Sequence[Stretch], circuit: Circuit) -> Reals:
    """[emission and its error, stretch, party, order]: their squares, summed over time.

    A customer's J is Y V - I, and a utility's E is V - Z I: the same form, with V and I exchanged.
    """
    size = model.basis.size
    products = np.array([stretch.products for stretch in stretches])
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
    return squares
