"""Works through a bus's signals, turning steps into pairs and quiet stretches into knowledge of the noise."""

from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from harmd.engine import dips, steps
from harmd.engine.arrays import Ints, Mask, Reals, every, mean_along, some
from harmd.engine.knowledge import Knowledge
from harmd.engine.noise import Noise, quiet_comparisons
from harmd.engine.orders import reindex
from harmd.engine.pairs import Comparison, compare
from harmd.engine.results import Pair
from harmd.engine.roster import Roster
from harmd.engine.signals import Signals
from harmd.engine.site import Tuning

PEAK_HALF_LIFE_S = 7 * 86400.0
UNTRUSTED = "the metering has a fault"


@dataclass(frozen=True)
class Lesson:
    """What a minute's slots held."""

    disturbed: Mask  # [slot]
    switching: Reals  # [slot]: the size of a mainly reactive step, or zero
    pairs: list[Pair]


@dataclass
class Learner:
    parties: list[Knowledge]
    noise: Noise
    angles: bool
    flicker: steps.Flicker = field(default_factory=steps.Flicker)
    tail: Signals | None = None  # the latest slots, which the next step or comparison may need
    next_slot: int = 0  # in the tail: the first not yet searched for steps

    def study(self, new: Signals, slot_s: float, roster: Roster, tuning: Tuning, trusted: bool) -> Lesson:
        """Take the next slots. Unless the metering is `trusted`, steps are listed but nothing is learnt."""
        signals = self._extend(new, slot_s)
        old = len(signals) - len(new)
        geometry = steps.Geometry.of(slot_s, len(roster.meters))
        disturbed = dips.disturbed(signals.level_pu, signals.marked, slot_s, tuning)
        usable = signals.present[:, :-1].any(axis=1) & ~disturbed
        self._note_peaks(new, usable[old:], slot_s)

        jumps = steps.jumps(signals)
        fresh = max(old, 1)
        flicker_a = self.flicker.update(jumps[fresh:][usable[fresh:] & usable[fresh - 1 : -1]])
        excess = jumps / steps.thresholds(signals, flicker_a)
        moving = steps.moving(excess.max(axis=1))
        found, searched = steps.find(moving, self.next_slot, geometry)
        if len(signals) <= 2 * steps.FEWEST_SAMPLES and every(np.isinf(flicker_a)):
            searched = self.next_slot  # wait until a step can be told from flicker
        pairs = []
        for step in found:
            pair = compare(signals, step, disturbed, flicker_a, geometry, roster)
            pairs += self._take(pair if trusted else replace(pair, flaw=UNTRUSTED, disturbed=True), roster)

        unsettled = moving | disturbed | signals.torn | (not trusted)
        if quiet := quiet_comparisons(signals, unsettled, range(self.next_slot, searched), geometry):
            self.noise.add(quiet, slot_s)
            for party, known in enumerate(self.parties):
                if known.is_utility:
                    known.take_quiet(quiet, party, ~roster.is_utility, geometry)

        start = max(searched - geometry.separation - geometry.side - dips.SLIDING_SLOTS, 0)
        self.tail, self.next_slot = signals.copy_from(start), searched - start
        return Lesson(disturbed[old:], _switching(signals, excess)[old:], pairs)

    def forget_since(self, time: float) -> None:
        """Drop what was learnt from readings that have since proved wrong."""
        self.noise = Noise.empty(*self.noise.moments.shape[:3])
        for known in self.parties:
            known.forget_since(time)

    def move_to(self, old: Ints, new: Ints) -> None:
        """Carry on with another set of orders."""
        self.noise.move_to(old, new)
        for known in self.parties:
            known.move_to(old, new)
        if self.tail:
            self.tail.values = reindex(self.tail.values, old, new, 2)
            self.tail.torn[:] = True  # it has no values for the new orders, so it must not be a side

    def _extend(self, new: Signals, slot_s: float) -> Signals:
        """The tail and the new slots, with one empty slot standing for any gap between them."""
        if not self.tail:
            return new
        if abs(new.time[0] - self.tail.time[-1] - slot_s) < 1e-3:
            return self.tail.followed_by(new)
        gap = self.tail[np.array([-1])]
        gap.present[:], gap.level_pu[:] = False, np.nan
        return self.tail.followed_by(gap).followed_by(new)

    def _note_peaks(self, new: Signals, usable: Mask, slot_s: float) -> None:
        if some(usable):
            loads = (np.abs(new.i1[usable]).max(axis=0) / mean_along(new.v1[:, -1][usable], 0)).tolist()
            fading = 0.5 ** (len(new) * slot_s / PEAK_HALF_LIFE_S)
            for known, load_s in zip(self.parties, loads, strict=True):
                known.peak_load_s = max(known.peak_load_s * fading, load_s)

    def _take(self, pair: Comparison, roster: Roster) -> list[Pair]:
        moved = " + ".join(sorted(compress(roster.names, pair.moved.tolist())))
        size_a = max(np.abs(pair.i1_change[pair.moved] if some(pair.moved) else pair.i1_change).tolist())

        def row(used_for: str, reason: str) -> Pair:
            return Pair(pair.time, roster.bus.name, moved, used_for, not reason, reason, size_a)

        rows = []
        v1 = max(float(pair.v1.max()), 1e-30)
        for party, known in enumerate(self.parties):
            load_s = complex(pair.i1[party]) / v1
            if pair.moved[party]:
                if not known.is_utility and not pair.disturbed:
                    known.bank.observe(pair.time, complex(pair.i1_change[party]) / v1, load_s)
            elif pair.flaw or not (pair.closed[party] and known.is_connected(load_s)):
                continue
            elif pair.seen[party]:
                known.take_pair(pair, party, self.angles)
                rows.append(row(roster.names[party], ""))
            else:
                rows.append(row(roster.names[party], "it spans a gap in the readings"))
        return rows or [row("", pair.flaw or "every party moved at once")]


def _switching(signals: Signals, excess: Reals) -> Reals:
    size = np.zeros(len(signals))
    if some(excess > 1):
        change = signals.i1[1:] - signals.i1[:-1]
        reactive = np.abs(change.imag)
        size[1:] = (reactive * ((excess[1:] > 1) & (reactive > np.abs(change.real)))).max(axis=1)
    return size
