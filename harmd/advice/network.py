"""One window's circuit before and after the changes, for many draws of the impedances' errors.

Draw 0 has no error. Every window gets the same draws, as an estimate's error lasts from one window to the
next and does not average away.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from harmd.advice.changes import ActiveFilter, Add, Bank, Change, FaultLevel, Remove, Scale
from harmd.advice.curves import fraction_held
from harmd.advice.equivalents import LINE, NEUTRAL, Equivalents, Snapshot
from harmd.engine.arrays import Ints, Phasors, Reals
from harmd.engine.frames import HIGHEST_ORDER

DRAWS = 200
SEED = 61000
RADIUS_SD = 2.0  # a 95 % radius, in standard deviations, as the whole error may lie along one axis
LARGEST_SUPPLY_ERROR = 2.0  # of the logarithm of its impedance: a factor of seven either way
LEAST_HELD = 0.75  # of a bank that a party's admittance must show, for it to be in service


@dataclass(frozen=True)
class Draws:
    """Standard normal errors."""

    shared: Phasors  # [draw, party, path, 1]: what all orders have in common
    by_order: Phasors  # [draw, party, path, order from 0]: half of its variance is the shared one
    model: Reals  # [draw]

    @classmethod
    def seeded(cls, parties: int) -> Self:
        chance = np.random.default_rng(SEED)
        half = chance.standard_normal((DRAWS // 2, parties, 2, HIGHEST_ORDER + 3, 2)) @ np.array([1, 1j])
        errors = np.concatenate([0 * half[:1], half, -half])
        shared = errors[..., -1:]
        return cls(shared, (shared + errors[..., :-2]) / np.sqrt(2), errors[:, 0, 0, -2].real)


@dataclass
class Network:
    """Arrays are [draw, party, path, order]."""

    before_s: Phasors
    after_s: Phasors
    added_s: Phasors  # [path, order]: new passive equipment, which has no source and so is no party
    source_gain: Phasors  # what each party's Norton source is multiplied by
    rise: complex  # the fundamental voltage after, over before

    @property
    def total_before_s(self) -> Phasors:
        return np.asarray(self.before_s.sum(axis=1))

    @property
    def total_after_s(self) -> Phasors:
        return np.asarray(self.after_s.sum(axis=1) + self.added_s)


def network(
    measured: Equivalents, window: Snapshot, changes: Sequence[Change], draws: Draws, at: Reals | None = None
) -> Network:
    """At the window's orders, or else `at` any others."""
    orders = window.orders if at is None else at
    before = _drawn(window, orders, draws.by_order[..., window.orders] if at is None else draws.shared)
    found = Network(before, before.copy(), np.zeros(before.shape[2:], complex), np.ones_like(before), 1)
    supply_s, load_s = window.supply_s, complex(window.load_s[~window.is_utility].sum())
    banks_s, strength = 0j, 1.0
    for removal in in_service(measured, window, changes):
        assert isinstance(removal.equipment, Bank)
        party = measured.parties.index(removal.party)
        found.after_s[:, party] = _passive(
            found.after_s[:, party] - removal.equipment.admittance_s(measured.bus, orders)
        )
        banks_s -= removal.equipment.admittance_s(measured.bus, np.ones(1))[LINE, 0]
    for change in changes:
        match change:
            case Add(equipment=Bank() as bank):
                found.added_s += bank.admittance_s(measured.bus, orders)
                banks_s += bank.admittance_s(measured.bus, np.ones(1))[LINE, 0]
            case Add(equipment=ActiveFilter() as active) | Remove(equipment=ActiveFilter() as active):
                party = measured.parties.index(active.party)
                passed = _passed(active, window, party, orders) ** (1 if isinstance(change, Add) else -1)
                found.after_s[:, party] *= passed
                found.source_gain[:, party] *= passed
            case Scale():
                found.source_gain[:, measured.parties.index(change.party)] *= change.factor
            case FaultLevel():
                strength = change.mva / measured.fault_mva(window)
                _strengthen(found, window, orders, strength, draws)
    found.rise = strength * (supply_s + load_s) / (strength * supply_s + load_s + banks_s)
    # Loads follow the bus's fundamental, which turns against the grid's.
    found.source_gain[:, window.is_utility] *= np.exp(-1j * np.angle(found.rise) * orders)
    return found


def in_service(measured: Equivalents, window: Snapshot, changes: Sequence[Change]) -> list[Remove]:
    """The removals of banks and tuned filters that this window shows to be there."""
    found: list[Remove] = []
    taken: dict[str, Phasors] = {}
    for change in changes:
        if isinstance(change, Remove) and isinstance(change.equipment, Bank):
            points = window.points[measured.parties.index(change.party)][LINE]
            own_s = change.equipment.admittance_s(measured.bus, points.orders)[LINE]
            bank_s = own_s + taken.get(change.party, 0)
            if fraction_held(points.orders, points.admittance_s, points.error_s, bank_s) >= LEAST_HELD:
                found.append(change)
                taken[change.party] = bank_s
    return found


def wanted_a(active: ActiveFilter, window: Snapshot, party: int) -> float:
    """The rms that an active filter would have to give, to cancel all that it is set to."""
    reached = np.where(active.neutral, 1, 1 - window.neutral_part) * (window.orders <= active.highest_order)
    return active.cancel_pct / 100 * float(np.sqrt(reached @ window.current_a[party] ** 2))


def _passed(active: ActiveFilter, window: Snapshot, party: int, orders: Ints | Reals) -> Reals:
    """[path, order]: the fraction of the customer's current that still reaches the bus."""
    wanted = wanted_a(active, window, party)
    able = active.rating_a / wanted if active.rating_a and wanted > active.rating_a else 1.0
    cancelled = np.tile(able * active.cancel_pct / 100 * (orders <= active.highest_order), (2, 1))
    cancelled[NEUTRAL] *= active.neutral
    return np.asarray(1 - cancelled)


def _drawn(window: Snapshot, orders: Ints | Reals, errors: Phasors) -> Phasors:
    """A supply's error is a factor, as its admittance cannot be zero. A customer's is added."""
    value, radius = window.admittance(orders)
    drawn = value + radius / RADIUS_SD * errors * np.exp(1j * np.angle(value))
    for party in np.flatnonzero(window.is_utility):
        relative = np.minimum(radius[party] / (np.abs(value[party]) + 1e-300), LARGEST_SUPPLY_ERROR)
        drawn[:, party] = value[party] * np.exp(relative / RADIUS_SD * errors[:, party])
    return _passive(drawn)


def _passive(admittance: Phasors) -> Phasors:
    return np.asarray(np.maximum(admittance.real, 1e-3 * np.abs(admittance)) + 1j * admittance.imag)


def _strengthen(found: Network, window: Snapshot, orders: Ints | Reals, factor: float, draws: Draws) -> None:
    """The present fault level is itself uncertain. A plain capacitor on the utility's side stays as it is."""
    for party in np.flatnonzero(window.is_utility):
        curves = window.curves[party]
        error = min(curves[LINE].fundamental()[1], LARGEST_SUPPLY_ERROR) / RADIUS_SD
        drawn = factor * np.exp(-error * draws.shared[:, party, :1].real)
        kept = np.array([curve.capacitive(orders) * np.isinf(curve.tuned_order) for curve in curves])
        found.after_s[:, party] = (found.after_s[:, party] - kept) * drawn + kept
        found.source_gain[:, party] *= drawn
