"""Holds a window's shares against its data: theory.md, section 7, "Checks".

Each check may widen the intervals, take away `measured`, and say why. They catch what the model leaves out,
so none of them changes a share.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from harmd.core.arrays import Mask, Reals
from harmd.engine.align.aggregation import Segment
from harmd.engine.impedance.circuit import Circuit, Model
from harmd.engine.shares.attribution import Z_95, Attribution

ALL_METERED = 0.02  # of the largest fundamental current: four class 0.5 meters can leave this much over
NOTABLE = 0.01  # of a share: a remainder below one point misleads nobody
SENSOR_ANGLE = np.radians(10)  # how far protection-class transformers may turn I / V
MOSTLY = 0.7  # of a party's harmonic current must be absorbed, for it to be passive as a whole
LARGEST_PASSIVE = 2.0  # times the fundamental admittance: without capacitors a passive load has no more
EXCLUDED = 3.0  # standard deviations, beyond which chance is no excuse: it gives that once in 370

Checked = tuple[Attribution, list[str]]  # with a note for each check that failed


def checked(
    found: Attribution, model: Model, states: Sequence[Segment], circuits: Sequence[Circuit]
) -> Checked:
    notes = []
    for check in (_estimates, _passive_parties, _remainder):
        found, more = check(found, model, states, circuits)
        notes += more
    return found, notes


def _estimates(
    found: Attribution, model: Model, states: Sequence[Segment], circuits: Sequence[Circuit]
) -> Checked:
    """An estimate that failed its own check is already wider. Every share of its orders rests on it."""
    in_use = np.any([circuit.value.any(axis=(1, 2)) for circuit in circuits], axis=0)
    through_neutral = np.array([model.basis.natural(order) == "zero" for order in model.orders.tolist()])
    failed, notes = np.zeros(len(model.orders), bool), []
    for party in np.flatnonzero(in_use).tolist():
        for network, estimate in zip(model.basis.networks, model.parties[party].estimates, strict=True):
            if estimate.failed_check and (own := through_neutral == network.neutral).any():
                failed |= own
                name = model.roster.bus.called(model.roster.names[party])
                notes.append(f"{name} {estimate.failed_check}, so the intervals are wider")
    return replace(found, measured=found.measured & ~failed), list(dict.fromkeys(notes))


def _passive_parties(
    found: Attribution, model: Model, states: Sequence[Segment], circuits: Sequence[Circuit]
) -> Checked:
    """A customer's own steps never measure it. While it could be a filter, its share could be zero."""
    size, notes = model.basis.size, []
    for party in np.flatnonzero(~model.roster.is_utility[:-1] & found.known[:-1]).tolist():
        currents = [
            np.einsum("hcc->hc", state.products[party]).real[:, size:].sum(axis=1) for state in states
        ]
        at = int(np.sum(currents, axis=1).argmax())
        state, circuit, load_s = states[at], circuits[at], states[at].load_s[party]
        products = state.products[party]
        squares = np.einsum("hcc->h", products[:, :size, :size]).real
        apparent = np.einsum("hcc->h", products[:, size:, :size]) / np.maximum(squares, 1e-300)
        possible = apparent.real >= -np.sin(SENSOR_ANGLE) * np.abs(apparent)
        possible |= abs(load_s.real) < np.sin(SENSOR_ANGLE) * load_s.imag  # it is all capacitors
        if not (load_s.imag > abs(load_s.real) or model.parties[party].bank.times):
            possible &= np.abs(apparent) <= LARGEST_PASSIVE * abs(load_s)
        value, data_sd = (model.terms.in_natural(part[party]) for part in (circuit.value, circuit.data_sd))
        possible &= np.abs(apparent - value) <= EXCLUDED * data_sd
        if currents[at][possible].sum() <= MOSTLY * currents[at].sum():
            continue
        # The others would then have its share. Which of them is not known, so each may have it all.
        share = found.share[party] * possible[:, None]
        outside = (share - found.below[party] > 0) | (share + found.above[party] < 0)
        moves = np.where(np.arange(len(found.share))[:, None, None] == party, -share, share) * outside
        found = _reaching(found, moves, outside[:, -1] & (np.abs(share[:, -1]) > NOTABLE))
        if (np.abs(moves[party, :, -1]) > NOTABLE).any():
            notes.append(
                f"{model.roster.names[party]} may have no source at all, as no data yet tell it from a filter"
            )
    return found, notes


def _remainder(found: Attribution, model: Model, states: Sequence[Segment], _: Sequence[Circuit]) -> Checked:
    """With every feeder metered, the remainder has no share. What it gets is some other party's."""
    if not model.roster.has_cross_check or not all(state.present.all() for state in states):
        return found, []
    loads = np.abs(np.sum([state.i1 for state in states], axis=0))
    share = found.share[-1]
    side = np.where(share > 0, found.below[-1], found.above[-1])
    outside = np.abs(share) > side
    if loads[-1] > ALL_METERED * loads.max() or not outside.any():
        return found, []
    failed = np.abs(share[:, -1]) > np.maximum(EXCLUDED / Z_95 * side[:, -1], NOTABLE)
    moves = np.repeat([share * outside], len(found.share), axis=0)
    moves[-1] *= -1
    note = (
        f"the meters' currents balance at the fundamental, but not at order "
        f"{', '.join(map(str, model.orders[failed]))}, so the intervals are wider: check their accuracy there"
    )
    return _reaching(found, moves, failed), [note] if failed.any() else []


def _reaching(found: Attribution, moves: Reals, failed: Mask) -> Attribution:
    """With intervals that reach so far from each share, beside their other errors. `failed` is by order."""
    return replace(
        found,
        below=np.hypot(found.below, np.minimum(moves, 0)),
        above=np.hypot(found.above, np.maximum(moves, 0)),
        measured=found.measured & ~failed,
    )
