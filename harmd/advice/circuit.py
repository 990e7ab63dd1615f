"""One window's circuit before and after the changes, and the changes that this bus does not allow.

The circuit is held for many draws of the impedances' errors. Draw 0 has no error. Every window gets the same
draws, as an estimate's error lasts from one window to the next and does not average away.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from harmd.advice.changes import ActiveFilter, Add, CapacitorBank, Change, FaultLevel, Remove, ScaleEmission
from harmd.advice.curves import fraction_held
from harmd.advice.equivalents import POSITIVE, ZERO, Equivalents, WindowEquivalents
from harmd.core.arrays import Ints, Phasors, Reals
from harmd.core.errors import InputError
from harmd.core.frames import HIGHEST_ORDER
from harmd.core.wording import did_you_mean

DRAWS = 200
SEED = 61000
RADIUS_SD = 2.0  # a 95 % radius, in standard deviations, as the whole error may lie along one axis
LARGEST_SUPPLY_ERROR = 2.0  # of the logarithm of its impedance: a factor of seven either way
LEAST_HELD = 0.75  # of a bank that a party's admittance must show, for it to be in service

LARGEST_BANK = 0.25  # of the fault level: beyond it the resonance lies below the 2nd order
LARGEST_REMOVED_PCT = 95.0  # what an active filter leaves is divided by what it passes, errors and all


@dataclass(frozen=True)
class Draws:
    """Standard normal errors."""

    shared: Phasors  # [draw, party, sequence, 1]: what all orders have in common
    by_order: Phasors  # [draw, party, sequence, order from 0]: half of its variance is the shared one
    model: Reals  # [draw]
    coupling: Phasors  # [draw, as measured or in the change, party, order from 0]

    @classmethod
    def seeded(cls, parties: int) -> Self:
        chance = np.random.default_rng(SEED)
        half = chance.standard_normal((DRAWS // 2, parties, 2, HIGHEST_ORDER + 3, 2)) @ np.array([1, 1j])
        errors = np.concatenate([0 * half[:1], half, -half])
        shared = errors[..., -1:]
        half = chance.standard_normal((DRAWS // 2, 2, parties, HIGHEST_ORDER + 1, 2)) @ np.array([1, 1j])
        coupling = np.concatenate([0 * half[:1], half, -half])
        return cls(shared, (shared + errors[..., :-2]) / np.sqrt(2), errors[:, 0, 0, -2].real, coupling)


@dataclass
class ChangedCircuit:
    """Arrays are [draw, party, sequence, order]."""

    before_s: Phasors
    after_s: Phasors
    added_s: Phasors  # [sequence, order]: new passive equipment, which has no source and so is no party
    source_gain: Phasors  # what each party's Norton source is multiplied by
    rise: complex  # the fundamental voltage after, over before

    @property
    def total_before_s(self) -> Phasors:
        return np.asarray(self.before_s.sum(axis=1))

    @property
    def total_after_s(self) -> Phasors:
        return np.asarray(self.after_s.sum(axis=1) + self.added_s)


def changed_circuit(
    measured: Equivalents,
    window: WindowEquivalents,
    changes: Sequence[Change],
    draws: Draws,
    at: Reals | None = None,
) -> ChangedCircuit:
    """At the window's orders, or else `at` any others."""
    orders = window.orders if at is None else at
    before = _drawn(window, orders, draws.by_order[..., window.orders] if at is None else draws.shared)
    found = ChangedCircuit(
        before, before.copy(), np.zeros(before.shape[2:], complex), np.ones_like(before), 1
    )
    supply_s, load_s = window.supply_s, complex(window.load_s[~window.is_utility].sum())
    banks_s, strength = 0j, 1.0
    for removal in in_service(measured, window, changes):
        assert isinstance(removal.equipment, CapacitorBank)
        party = measured.parties.index(removal.party)
        found.after_s[:, party] = _passive(
            found.after_s[:, party] - removal.equipment.admittance_s(measured.bus, orders)
        )
        banks_s -= removal.equipment.admittance_s(measured.bus, np.ones(1))[POSITIVE, 0]
    for change in changes:
        match change:
            case Add(equipment=CapacitorBank() as bank):
                found.added_s += bank.admittance_s(measured.bus, orders)
                banks_s += bank.admittance_s(measured.bus, np.ones(1))[POSITIVE, 0]
            case Add(equipment=ActiveFilter() as active) | Remove(equipment=ActiveFilter() as active):
                party = measured.parties.index(active.party)
                passed = _passed(active, window, party, orders) ** (1 if isinstance(change, Add) else -1)
                found.after_s[:, party] *= passed
                found.source_gain[:, party] *= passed
            case ScaleEmission():
                found.source_gain[:, measured.parties.index(change.party)] *= change.factor
            case FaultLevel():
                strength = change.mva / measured.fault_mva(window)
                _strengthen(found, window, orders, strength, draws)
    found.rise = strength * (supply_s + load_s) / (strength * supply_s + load_s + banks_s)
    # Loads follow the bus's fundamental, which turns against the grid's.
    found.source_gain[:, window.is_utility] *= np.exp(-1j * np.angle(found.rise) * orders)
    return found


def in_service(measured: Equivalents, window: WindowEquivalents, changes: Sequence[Change]) -> list[Remove]:
    """The removals of banks and tuned filters that this window shows to be there."""
    found: list[Remove] = []
    taken: dict[str, Phasors] = {}
    for change in changes:
        if isinstance(change, Remove) and isinstance(change.equipment, CapacitorBank):
            points = window.points[measured.parties.index(change.party)][POSITIVE]
            own_s = change.equipment.admittance_s(measured.bus, points.orders)[POSITIVE]
            bank_s = own_s + taken.get(change.party, 0)
            if fraction_held(points.orders, points.admittance_s, points.error_s, bank_s) >= LEAST_HELD:
                found.append(change)
                taken[change.party] = bank_s
    return found


def wanted_a(active: ActiveFilter, window: WindowEquivalents, party: int) -> float:
    """The rms that an active filter would have to give, to cancel all that it is set to."""
    sequences = np.where(active.neutral, 1, 1 - window.zero_sequence_part)
    reached = sequences * (window.orders <= active.highest_order)
    return active.cancel_pct / 100 * float(np.sqrt(reached @ window.current_a[party] ** 2))


def _passed(active: ActiveFilter, window: WindowEquivalents, party: int, orders: Ints | Reals) -> Reals:
    """[sequence, order]: the fraction of the customer's current that still reaches the bus."""
    wanted = wanted_a(active, window, party)
    able = active.rating_a / wanted if active.rating_a and wanted > active.rating_a else 1.0
    cancelled = np.tile(able * active.cancel_pct / 100 * (orders <= active.highest_order), (2, 1))
    cancelled[ZERO] *= active.neutral
    return np.asarray(1 - cancelled)


def _drawn(window: WindowEquivalents, orders: Ints | Reals, errors: Phasors) -> Phasors:
    """A supply's error is a factor, as its admittance cannot be zero. A customer's is added."""
    value, radius = window.admittance(orders)
    drawn = value + radius / RADIUS_SD * errors * np.exp(1j * np.angle(value))
    for party in np.flatnonzero(window.is_utility):
        relative = np.minimum(radius[party] / (np.abs(value[party]) + 1e-300), LARGEST_SUPPLY_ERROR)
        drawn[:, party] = value[party] * np.exp(relative / RADIUS_SD * errors[:, party])
    return _passive(drawn)


def _passive(admittance: Phasors) -> Phasors:
    return np.asarray(np.maximum(admittance.real, 1e-3 * np.abs(admittance)) + 1j * admittance.imag)


def _strengthen(
    found: ChangedCircuit, window: WindowEquivalents, orders: Ints | Reals, factor: float, draws: Draws
) -> None:
    """The present fault level is itself uncertain. A plain capacitor on the utility's side stays as it is."""
    for party in np.flatnonzero(window.is_utility):
        curves = window.curves[party]
        error = min(curves[POSITIVE].fundamental()[1], LARGEST_SUPPLY_ERROR) / RADIUS_SD
        drawn = factor * np.exp(-error * draws.shared[:, party, :1].real)
        kept = np.array([curve.capacitive(orders) * np.isinf(curve.tuned_order) for curve in curves])
        found.after_s[:, party] = (found.after_s[:, party] - kept) * drawn + kept
        found.source_gain[:, party] *= drawn


def refuse_impossible(measured: Equivalents, changes: Sequence[Change]) -> None:
    for change in changes:
        equipment = change.equipment if isinstance(change, Add | Remove) else None
        party = getattr(change, "party", getattr(equipment, "party", None))
        if party is not None and party not in measured.parties:
            choices = ", ".join(f'"{name}"' for name in measured.parties)
            hint = did_you_mean(party, measured.parties) or f" Use one of: {choices}."
            raise InputError(f'bus "{measured.bus.name}" has no party "{party}".{hint}')
        if isinstance(equipment, ActiveFilter):
            _check_active(measured, change, equipment)
        if isinstance(equipment, CapacitorBank) and equipment.earthed and measured.bus.wiring == "3-wire":
            raise InputError(
                f"{change}: a 3-wire bus shows nothing of the zero sequence, which an earthed bank would "
                "carry. Leave out earthed=yes."
            )
    for change in changes:
        is_bank = isinstance(change, Remove) and isinstance(change.equipment, CapacitorBank)
        if is_bank and not windows_in_service(measured, changes, change):
            raise InputError(
                f"{change}: that party's measured admittance shows no such equipment in any window. "
                "Check its owner, size and tuning, or choose a period in which it was switched in."
            )
    _check_size(measured, changes)


def windows_in_service(measured: Equivalents, changes: Sequence[Change], removal: Change) -> int:
    return sum(any(one is removal for one in in_service(measured, w, changes)) for w in measured.windows)


def _check_active(measured: Equivalents, change: Change, active: ActiveFilter) -> None:
    if measured.windows[0].is_utility[measured.parties.index(active.party)]:
        raise InputError(f"{change}: it must sense a customer's current. Name a customer as its party.")
    if isinstance(change, Remove) and (active.rating_a or active.cancel_pct > LARGEST_REMOVED_PCT):
        raise InputError(
            f"{change}: the meter sees only what the filter leaves. Give the cancel_pct that it achieves, "
            f"up to {LARGEST_REMOVED_PCT:g}, and no rating_a."
        )


def _check_size(measured: Equivalents, changes: Sequence[Change]) -> None:
    added = (change.equipment for change in changes if isinstance(change, Add))
    if kvar := sum(bank.kvar for bank in added if isinstance(bank, CapacitorBank)):
        mva = next((c.mva for c in changes if isinstance(c, FaultLevel)), measured.fault_level_mva)
        if kvar > 1e3 * LARGEST_BANK * mva:
            raise InputError(
                f"{kvar:,g} kvar on a fault level of {mva:,.3g} MVA would raise the voltage by a third or "
                "more. Check that the size is in kvar."
            )
