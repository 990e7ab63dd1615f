"""Each party's part in the bus voltage, by superposition.

With I_k = Y_k V - J_k flowing into party k, the voltage that k alone would cause is V_k = J_k / sum(Y). Its
share is the projection of V_k on V over the window, sum Re(V_k V*) / sum |V|^2. The shares add up to one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from harmd.core.arrays import TINY, Array, Mask, Phasors, Reals
from harmd.core.results import WINDOW_S
from harmd.engine.align.aggregation import Segment
from harmd.engine.impedance.circuit import Circuit, Model
from harmd.engine.shares.coupling import Coupling, added_variance
from harmd.engine.shares.fast_loads import fast_load_correction
from harmd.engine.shares.unbalance import unbalance_correction

Z_95 = 1.96  # standard deviations: the two-sided 95 % point of the normal distribution
# The next four are judgements of what the readings cannot show.
LEAST_ERROR = 0.001  # of a share: loads drift within a segment
AVERAGING_ERROR = 0.04  # times a slot's part of the window: the relative variance of a load's harmonics in it
LAG_ERROR = 0.45  # of a share, times the part of the window by which readings straddle its edges
UNSEEN_ERROR = 0.3  # of a share, times the part of the window for which a meter was absent
MOST_MAGNIFIED = 3.0  # a judgement: the losses that every bus has keep its admittance from reaching zero
LEAST_CANCELLATION = 0.5  # of sum |V_k|^2 / |V|^2: that of two equal sources in phase
LEAST_SEEN = 0.1  # of the window: under a minute says too little about ten, and gets no share
LARGEST_ASSUMED_ERROR = 0.05  # what priors may add to a measured share; a judgement: it seldom changes a rank
TORN_SLOTS = 2  # around a switching: the one that holds it, and a neighbour through the clocks' skew
SHORTEST_TORN_S = 2.0  # each; a judgement, as the meters' clocks differ however fast they read


@dataclass(frozen=True)
class Attribution:
    """Arrays are [party, order, phase], where the last phase is all of them together."""

    share: Reals
    below: Reals  # how far the 95 % interval reaches
    above: Reals
    voltage_v: Reals
    current_a: Reals
    power: Reals  # [order, phase]: the mean of |V|^2
    known: Mask  # [party]
    measured: Mask  # [party, order]
    source_a: Reals  # [party, order, component]: the rms of J

    def without(self, party: int) -> Self:
        """With a party's share counted within the remainder's."""
        share, below, above = self.share.copy(), self.below.copy(), self.above.copy()
        known = self.known.copy()
        share[-1], known[party] = share[-1] + share[party], False
        below[-1], above[-1] = np.hypot(below[-1], below[party]), np.hypot(above[-1], above[party])
        return replace(self, share=share, below=below, above=above, known=known)


@dataclass(frozen=True)
class _Part:
    """Sums over one state of the circuit, [..., party, order, phase]."""

    power: Reals
    projection: Phasors
    trials: Reals  # [error, sign, party in error, ...]
    apparent: Phasors  # of I_k / sum(Y)
    divider: Phasors  # of Y_k V / sum(Y)
    voltage: Reals
    current: Reals
    source: Reals
    measured: Mask


def attribute(
    model: Model,
    states: Sequence[Segment],
    circuits: Sequence[Circuit],
    couplings: Sequence[Coupling],
    slot_s: float,
    lag_s: float,
    unproven: Mask,
) -> Attribution:
    """Shares over a window, given as one segment for each state of the circuit: equations 7.3 and 7.4.

    `lag_s` is how far the readings are from ending when their slots do. `unproven` meters may be reversed.
    """
    parts = [_superpose(model, *both) for both in zip(states, circuits, couplings, strict=True)]
    present = np.array([state.present for state in states], np.float64)
    present[:, -1] = 1
    seconds = np.array([state.seconds for state in states]) @ present
    known = seconds >= LEAST_SEEN * seconds[-1]
    present *= known
    powers = np.array([part.power for part in parts])
    power = powers.sum(axis=0)
    weight = np.tensordot(present.T, powers, 1) + TINY

    def summed(name: str) -> Array:
        terms = (getattr(part, name) * here[:, None, None] for part, here in zip(parts, present, strict=True))
        return np.asarray(sum(terms))

    def balanced(shares: Array) -> Array:
        shares[..., -1, :, :] = 1 - shares[..., :-1, :, :].sum(axis=-3)
        return shares

    vector = balanced(summed("projection") / weight)
    share = vector.real
    moves = balanced(summed("trials") / weight) - share
    longest = int(powers[..., -1].sum(axis=1).argmax())
    leverage = (Z_95 * couplings[longest].leverage / weight[-1]) ** 2
    whole, own = (part[..., None] * leverage for part in added_variance(couplings, circuits[longest]))
    up, down = ((np.maximum(sign * moves, 0).max(axis=1) ** 2).sum(axis=0) for sign in (1, -1))
    coupled = np.maximum(whole - own, 0) * (_near_resonance(model, circuits[longest])[:, None] ** 2 - 1)
    up, down = (whole + coupled + np.maximum(side - own, 0) for side in (up, down))

    unseen = np.where(known[:, None, None], 1 - weight / weight[-1], 0)
    unseen[-1] = unseen.sum(axis=0)
    common = (UNSEEN_ERROR * unseen) ** 2 + _switching_error(parts, states, share, slot_s) ** 2
    voltage = summed("voltage") / np.maximum(seconds, TINY)[:, None, None]
    # Opposed sources swing more.
    cancellation = np.maximum(voltage.sum(axis=0) * seconds[-1] / weight[-1], LEAST_CANCELLATION)
    apparent = summed("apparent") / weight
    common += LEAST_ERROR**2 + (LAG_ERROR * lag_s / WINDOW_S) ** 2 * cancellation
    common += (AVERAGING_ERROR * slot_s / WINDOW_S) ** 2 * _exposure(apparent, model.roster.is_utility)
    common += Z_95**2 * _sensor_variance(model, vector, apparent, summed("divider") / weight)
    if unproven.any():  # reversing a current changes it by twice itself
        common += (2 * np.abs(apparent[:-1][unproven]).sum(axis=0)) ** 2

    main = parts[longest].measured
    by_party = np.maximum(up, down)[..., -1]
    assumed = (by_party * ~main[:, None]).sum(axis=0)
    supply_measured = main[model.roster.is_utility].any(axis=0) & ~unproven.any()
    duration = np.maximum(seconds, TINY)[:, None, None]
    shift, variance = unbalance_correction(model, states, circuits, power)
    share, common = share + shift, common + Z_95**2 * variance
    fast = fast_load_correction(model, states, circuits, share, power)
    return Attribution(
        share + fast.shift,
        np.sqrt(down.sum(axis=0) + common + fast.below),
        np.sqrt(up.sum(axis=0) + common + fast.above),
        np.sqrt(voltage),
        np.sqrt(summed("current") / duration),
        power / seconds[-1],
        known,
        supply_measured & (assumed <= np.maximum(LARGEST_ASSUMED_ERROR**2, by_party.sum(axis=0) - assumed)),
        np.sqrt(summed("source") / duration),
    )


def _exposure(apparent: Array, is_utility: Mask) -> Reals:
    """The square of what a share loses to a mean, for loads of unit relative variance: equation 7.7.

    A mean hides how a party's current moved with the voltage, which all the customers' currents move. The
    supply and the remainder carry the sum of those currents.
    """
    size = np.abs(apparent)
    customers = size[~is_utility].sum(axis=0)
    size[is_utility] = size[-1] = customers
    return np.asarray(size * customers * np.maximum(customers, 1))


def _near_resonance(model: Model, circuit: Circuit) -> Reals:
    """[order]: how much larger 1 / sum(Y) may be, which a first-order error leaves out: equation 7.6."""
    total, sd = (model.terms.in_natural(part) for part in (circuit.admittance(), circuit.admittance_sd()))
    doubt = Z_95 * np.linalg.norm(sd, axis=0) / np.sqrt(2) / np.abs(total.sum(axis=0))
    return np.asarray(1 / np.maximum(1 - doubt, 1 / MOST_MAGNIFIED))


def _superpose(model: Model, state: Segment, circuit: Circuit, coupling: Coupling) -> _Part:
    size, to_phases = model.basis.size, model.basis.to_phases
    vv, iv, ii = (
        state.products[..., a : a + size, b : b + size] for a, b in ((0, 0), (size, 0), (size, size))
    )

    # Each meter's I V* is scaled to the common bus voltage, and the remainder's makes up the balance.
    strength = np.einsum("khcc->khc", vv).real
    own = strength.sum(axis=2)
    flow = iv * (own[-1] / np.where(own > 0, own, np.inf))[..., None, None]
    flow[-1] = -flow[:-1].sum(axis=0)
    bus, flow = (_with_all(moment @ to_phases.conj().T * to_phases.T) for moment in (vv[-1], flow))

    admittance = circuit.admittance()
    total = admittance.sum(axis=0)
    apparent = (flow / total[..., None]).sum(axis=2)
    divider = ((admittance / total)[..., None] * bus).sum(axis=2)

    y = admittance[..., None]
    mixed = y * iv.conj().swapaxes(2, 3)
    jj = y * vv * y.conj().swapaxes(2, 3) - mixed - mixed.conj().swapaxes(2, 3) + ii

    def mean_square(gain: Phasors) -> Reals:
        """Per phase, of the source seen through a gain on each component."""
        through = to_phases * gain[..., None, :]
        return _with_all(np.maximum(((through @ jj) * through.conj()).sum(axis=3).real, 0))

    added = coupling.source.sum(axis=0)
    source = np.einsum("khcc->khc", jj).real.copy()
    source += added[..., None] * (
        (np.arange(size) == model.terms.natural[:, None]) | (not model.basis.angles)
    )
    driven = added * np.abs(model.terms.in_natural(1 - admittance / total)) ** 2
    return _Part(
        power=bus.sum(axis=1).real,
        projection=divider - apparent + coupling.projection,
        trials=_trials(circuit, admittance, bus, flow) + coupling.projection.real,
        apparent=apparent,
        divider=divider,
        voltage=np.maximum(mean_square(1 / total) + coupling.voltage[..., None], 0),
        current=np.maximum(mean_square(1 - admittance / total) + driven[..., None], 0),
        source=np.maximum(source, 0),
        measured=np.take_along_axis(circuit.measured, strength[-1].argmax(axis=1)[None, :, None], 2)[..., 0],
    )


def _trials(circuit: Circuit, admittance: Phasors, bus: Phasors, flow: Phasors) -> Reals:
    """The projections with each party's value moved, in turn, to either end of each of its errors."""
    ends = circuit.value + Z_95 * circuit.errors[:, None] * np.array([1, -1])[:, None, None, None]
    shift = circuit.admittance(ends) - admittance
    inverse = 1 / (admittance.sum(axis=0) + shift)
    sources = admittance[..., None] * bus - flow
    trials: Reals = np.einsum("esjhc,khcp->esjkhp", inverse, sources).real
    each = np.arange(len(admittance))
    trials[:, :, each, each] += ((shift * inverse)[..., None] * bus).sum(axis=4).real
    return trials


def _with_all(by_phase: Array) -> Array:
    return np.concatenate([by_phase, by_phase.mean(axis=-1, keepdims=True)], axis=-1)


def _sensor_variance(model: Model, vector: Phasors, apparent: Array, divider: Array) -> Reals:
    """A meter's error scales both the current that it reads and the admittance learnt from it."""
    meters = np.arange(len(vector) - 1)
    effect = -divider[:-1, None] * vector
    effect[meters, meters] += vector[:-1]
    effect[:, -1] += apparent[:-1]
    gain = model.roster.gain_sd[:, None, None, None] * effect.real
    angle = np.multiply.outer(model.roster.angle_sd_rad, model.orders)[:, None, :, None] * effect.imag
    variance: Reals = 2 * (gain**2 + angle**2).sum(axis=0)  # a voltage channel and a current channel
    variance[..., -1] /= min(variance.shape[-1] - 1, 2)  # the phases' errors count as two independent ones
    return variance


def _switching_error(parts: Sequence[_Part], states: Sequence[Segment], share: Reals, slot_s: float) -> Reals:
    """The readings around a switching belong to neither state of the circuit."""
    if len({state.present.tobytes() for state in states}) == len(states):
        return np.zeros(share.shape)
    power = sum(part.power for part in parts) + TINY
    loudest = np.max([part.power / state.seconds for part, state in zip(parts, states, strict=True)], axis=0)
    divider = np.array([part.divider / (part.power + TINY) for part in parts])
    swing = np.abs(divider - divider[0]).max(axis=(0, 1))
    torn_s = TORN_SLOTS * max(slot_s, SHORTEST_TORN_S)
    error: Reals = np.minimum(torn_s * loudest / power, 1) * swing + 0 * share
    return error
