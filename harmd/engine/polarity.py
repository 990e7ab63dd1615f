"""Finds metering faults in how the currents change, which works even where much of the load is not metered.

Whatever a feeder's current does, the incomer's must do too. And a lagging load that comes on must lower the
voltage, however much its feeder exports.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from harmd.engine.arrays import Array, Mask, Phasors, Reals
from harmd.engine.roster import Roster
from harmd.engine.signals import Signals
from harmd.engine.wiring import Fault, describe_gain, fault

BIN_S = 20.0  # means over this long are compared, so that clocks a few seconds apart matter little
MEMORY_BINS = 90
VOTE_MEMORY = 60
SIGNIFICANT = 5.0  # standard errors
TOLERATED_GAIN = 0.25
UNRELATED_GAIN = 0.1
CLEAR_STEP = 0.03  # of a meter's current, and five times what the voltage moved
SURE_VOTES = 3.5  # standard deviations of a fair vote


@dataclass
class Polarity:
    """Fading sums over the changes from one bin to the next."""

    products: Phasors  # [meter, meter], of the changes in fundamental current
    count: float
    votes: Reals  # [meter]: the steps that moved the voltage the wrong way, less those that did not
    ballots: Reals
    last_i1: Phasors  # [meter], in the last bin; empty after a gap
    last_v1: Reals

    @classmethod
    def empty(cls, meters: int) -> Self:
        products = np.zeros((meters, meters), np.complex128)
        return cls(products, 0.0, np.zeros(meters), np.zeros(meters), products[0, :0], np.empty(0))

    def add(self, signals: Signals, usable: Mask, slot_s: float, roster: Roster) -> None:
        """Take one minute's slots."""
        if not (usable.all() and signals.present.all()):
            self.last_i1 = self.last_i1[:0]
            return
        starts = np.unique(np.arange(0, 60, BIN_S) // slot_s).astype(np.int64)
        sizes = np.diff(starts, append=len(signals))[:, None]
        i1 = np.add.reduceat(signals.i1[:, :-1], starts) / sizes * roster.polarity
        v1 = np.add.reduceat(signals.v1[:, :-1], starts) / sizes
        if len(self.last_i1):
            i1, v1 = np.vstack([self.last_i1, i1]), np.vstack([self.last_v1, v1])
        self.last_i1, self.last_v1 = i1[-1], v1[-1]
        change, rise = np.diff(i1, axis=0), np.diff(v1, axis=0) / np.maximum(v1[1:], 1e-30)
        size = np.abs(change)

        # Steps count for no more than flicker does: an unmetered load may switch in step with a metered one.
        even = change / np.maximum(np.linalg.norm(change, axis=1, keepdims=True), 1e-30)
        keep = 1 - len(change) / MEMORY_BINS
        self.products = keep * self.products + even.conj().T @ even
        self.count = keep * self.count + len(change)

        # The sign is certain only if it is the same for a resistive supply and for an inductive one.
        resistive, inductive = (np.sign((change * np.exp(1j * angle)).real) for angle in (0.25, 1.53))
        clear = size > np.maximum(CLEAR_STEP, 5 * np.abs(rise)) * np.abs(i1[1:])
        clear &= (resistive == inductive) & (size > 0.5 * size.max(axis=1, keepdims=True, initial=0))
        fading = 1 - clear.sum(axis=0) / VOTE_MEMORY
        self.votes = fading * self.votes + (clear * inductive * np.sign(rise)).sum(axis=0)
        self.ballots = fading * self.ballots + clear.sum(axis=0)

    def gains(self, roster: Roster) -> tuple[Phasors, Reals]:
        """Per feeder, the factor that turns its changes into the incomers', and its standard error."""
        feeds = roster.is_utility[:-1]
        count = int((~feeds).sum())
        if not roster.has_cross_check or self.count < 2 * count + 6:
            return np.ones(count, np.complex128), np.full(count, np.inf)
        gram, cross = self.products[~feeds][:, ~feeds], self.products[~feeds][:, feeds].sum(axis=1)
        inverse = np.linalg.inv(gram + 1e-9 * np.eye(count))
        gains = inverse @ cross
        left = (self.products[feeds][:, feeds].sum() - cross.conj() @ gains).real
        return gains, np.sqrt(max(left, 1e-6) / (self.count - count) * np.abs(np.diag(inverse)))

    def faults(self, roster: Roster, standing: bool) -> dict[int, Fault]:
        """By party. A `standing` fault needs only half the proof to stay, so that it does not flap."""
        proof = 0.5 if standing else 1.0
        exports = self.last_i1.real < 0 if len(self.last_i1) else np.zeros(len(self.votes), bool)
        backwards = exports & (self.votes > proof * SURE_VOTES * np.sqrt(self.ballots))
        text = "reversed CT: it seems to export, but the voltage rises when its load does"
        found = {party: fault(roster, party, text) for party in np.flatnonzero(backwards).tolist()}
        gains, errors = self.gains(roster)
        errors = proof * errors
        if not len(gains) or np.isinf(errors).all():
            return found
        feeders, feeds = np.flatnonzero(~roster.is_utility[:-1]), np.flatnonzero(roster.is_utility)
        common, common_error = np.average(gains, weights=errors**-2), (errors**-2).sum() ** -0.5
        alike = (np.abs(gains - common) < np.maximum(3 * errors, 0.15 * abs(common))).all()
        if alike and len(feeds) == 1 and abs(common) > UNRELATED_GAIN and _is_wrong(common, common_error):
            confirmed = (np.abs(gains - 1) > 2.5 * errors).sum() > 1
            if confirmed or (exports[feeds[0]] and not exports[feeders].any()):  # the incomer is at fault
                return {int(feeds[0]): fault(roster, feeds[0], *describe_gain(1 / common))}
        wrong = _is_wrong(gains, errors)
        for party, gain, error in zip(feeders[wrong].tolist(), gains[wrong], errors[wrong], strict=True):
            if abs(gain) < max(UNRELATED_GAIN, 3 * error):
                found[party] = fault(
                    roster, party, "not on the same bus: its load does not reach the incomer"
                )
            else:
                found[party] = fault(roster, party, *describe_gain(gain))
        return found

    def supports(self, party: int, roster: Roster) -> bool:
        """Whether the changes, too, suggest that this meter's ratio is wrong."""
        gains, errors = self.gains(roster)
        off = np.abs(gains - 1) > np.maximum(0.08, 3 * errors)
        return bool(off.any() if roster.is_utility[party] else off[(~roster.is_utility[:party]).sum()])


def _is_wrong(gain: Array | complex, error: Array | float) -> Mask:
    precise = error < 0.2 * np.maximum(np.abs(gain), 1)
    wrong: Mask = precise & (np.abs(gain - 1) > np.maximum(TOLERATED_GAIN, SIGNIFICANT * error))
    return wrong
