"""Finds load steps in the parties' fundamental currents.

A slot is *moving* when some party's current jumps well beyond its everyday fluctuation. Moving slots that lie
close together are one step, which takes in ramps, inrush and meters whose clocks differ. A step that every
meter has seen is over, so the two edges of a short pulse stay apart. The steady slots just before a step are
side A, and those just after it side B.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from harmd.core.arrays import TINY, Array, Mask, Phasors, Reals
from harmd.core.roster import Roster
from harmd.engine.align.buffering import CLOCK_SKEW_S
from harmd.engine.align.signals import Signals

FLUCTUATION_SAMPLES = 200  # slots behind the median jump: a window of 3 s readings, which gives it to 8 %
FEWEST_SAMPLES = 8  # a judgement: the median of so many withstands the three jumps of a step or a pulse
STEP_THRESHOLD = 7.0  # times the median jump: about 4.7 standard deviations
RESTLESS = 0.5  # of the threshold, or 2.4 standard deviations: next to a step, such a jump belongs to it
SMALLEST_OWN_STEP = 0.01  # of the party's current. A judgement: rounded readings may have no median jump
SMALLEST_BUS_STEP = 0.004  # of the largest current: at a short-circuit ratio of 20 it moves V by 0.02 %
LOAD_ANGLE = math.acos(0.9)  # the lag of a usual load's current
FOOT_SLOTS = 2  # the newest slots may yet prove to be the foot of a step
LONGEST_STEP_S = 60.0  # a judgement: a drive's ramp fits, and beyond it the background has drifted too far
LONGEST_STEP_SLOTS = 4  # for slow meters: two steps that each straddle two slots
# Slots to a side, by the slot length below which it holds. A judgement: a side of a few seconds averages the
# meter's noise, and a longer one gains less than the background drifts.
SIDE_SLOTS = {1.0: 4, 2.0: 3, 6.0: 2, math.inf: 1}
AGREEMENT = 0.25  # of a step. A judgement: a meter that is behind misses all of it, sensors a few percent


@dataclass(frozen=True)
class Geometry:
    """The sizes of a pair, in slots. Sides are short, since the background drifts."""

    side: int
    settle: int  # the calm that must follow a step before it is complete
    longest: int

    @classmethod
    def of(cls, slot_s: float, meters: int) -> "Geometry":
        side = next(slots for below_s, slots in SIDE_SLOTS.items() if slot_s < below_s)
        skew = math.ceil(CLOCK_SKEW_S / slot_s) if meters > 1 and slot_s <= CLOCK_SKEW_S else 0
        return cls(side, max(side, skew), max(LONGEST_STEP_SLOTS, round(LONGEST_STEP_S / slot_s)))

    @property
    def separation(self) -> int:
        """From the start of A to the start of B, for a step that falls within one slot."""
        return self.side + 1

    @property
    def length(self) -> int:
        """From the start of A to the end of B, likewise."""
        return self.separation + self.side


@dataclass(frozen=True)
class Step:
    """Side A ends just before slot `start`, and side B begins at slot `end`."""

    start: int
    end: int
    steady: bool  # false if it was cut off while still moving


@dataclass
class LoadFluctuation:
    """Each party's recent slot-to-slot jumps in fundamental current."""

    jumps_a: Reals = field(default_factory=lambda: np.empty((0, 0)))

    @property
    def is_known(self) -> bool:
        return len(self.jumps_a) >= FEWEST_SAMPLES

    def update(self, jumps_a: Reals) -> Reals:
        """Add `jumps_of` some slots, and return the typical ones: infinite until enough are known."""
        if len(self.jumps_a):
            jumps_a = np.concatenate([self.jumps_a, jumps_a])
        self.jumps_a = jumps_a[-FLUCTUATION_SAMPLES:]
        if not self.is_known:
            return np.full(jumps_a.shape[1], np.inf)
        middle = len(jumps_a) // 2
        typical: Reals = np.partition(jumps_a, middle, axis=0)[middle]
        return typical


def jumps_of(signals: Signals) -> Reals:
    """[slot, measure and party]: how far the fundamental current moved since the slot before."""
    return measures_of(np.diff(signals.i1, axis=0, prepend=signals.i1[:1]))


def measures_of(change_a: Phasors) -> Reals:
    """Each party's whole change, then each party's part across the usual load angle.

    Loads fluctuate along that angle, so a capacitor stage stands out across it when it is lost in the whole.
    """
    return np.concatenate([np.abs(change_a), np.abs((change_a * np.exp(1j * LOAD_ANGLE)).imag)], axis=-1)


def by_party(measures: Array) -> Array:
    """The larger of each party's two measures."""
    return np.asarray(np.maximum(*np.split(measures, 2, axis=-1)))


def smallest_steps(signals: Signals) -> Reals:
    """[slot, party]: the smallest jump that is a step, however little the fluctuation."""
    size = np.abs(signals.i1)
    size[1:] = np.maximum(size[1:], size[:-1])
    floor: Reals = np.maximum(SMALLEST_OWN_STEP * size, SMALLEST_BUS_STEP * size.max(axis=1, keepdims=True))
    return floor + TINY


def excess_of(jumps_a: Reals, smallest_a: Reals, fluctuation_a: Reals) -> Reals:
    """[slot, party]: each jump, as a multiple of the smallest that is a step: theory.md, section 3."""
    return by_party(jumps_a / np.maximum(STEP_THRESHOLD * fluctuation_a, np.tile(smallest_a, 2)))


def moving_slots(excess: Reals) -> Mask:
    """The moving slots, from each slot's largest jump as a multiple of its threshold."""
    sure, restless = excess > 1, excess > RESTLESS
    if not sure.any():
        return sure
    run = (~restless).cumsum()
    found: Mask = restless & (np.bincount(run, sure) > 0)[run]
    return found


def find_steps(
    is_moving: Mask, first: int, geometry: Geometry, all_saw: Callable[[int, int], bool]
) -> tuple[list[Step], int]:
    """The complete steps that start at slot `first` or later, and the slot from which to look next time.

    A step is kept open for meters whose clocks are behind, unless `all_saw` it from its start to its end.
    """
    count = len(is_moving)
    steps: list[Step] = []
    marks: list[int] = (is_moving[first:].nonzero()[0] + first).tolist()
    while marks:
        start = end = marks.pop(0)
        while marks and marks[0] - end <= geometry.settle and end - start < geometry.longest:
            if marks[0] - end > geometry.side and all_saw(start, end):
                break
            end = marks.pop(0)
        if end + geometry.settle >= count:
            return steps, start
        steps.append(Step(start, end, steady=end - start < geometry.longest))
        first = end + 1
    return steps, max(first, count - FOOT_SLOTS)


def all_meters_saw(signals: Signals, view: slice, roster: Roster, side: int, start: int, end: int) -> bool:
    """Whether every meter has passed a step in this `view` by its `end`."""
    signals, before = signals[view], slice(max(start - side, 0), max(start, 1))
    i1, v1 = (np.abs(x[end] - x[before].mean(axis=0)) for x in (signals.i1, signals.v1))
    if roster.has_cross_check and i1[:-1][~roster.is_utility[:-1]].max() > AGREEMENT * i1.max():
        return bool(i1[-1] < AGREEMENT * i1.max())
    heard = v1[:-1][signals.present[end, :-1]]
    return bool(len(heard) and np.ptp(heard) < AGREEMENT * heard.max())
