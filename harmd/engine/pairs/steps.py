"""Finds load steps in the parties' fundamental currents.

A slot is *moving* when some party's current jumps well beyond its everyday fluctuation. Moving slots that lie
close together are one step, which takes in ramps, inrush and meters whose clocks differ. The steady slots
just before it are side A, and those just after it side B.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from harmd.core.arrays import Mask, Reals
from harmd.engine.align.buffering import CLOCK_SKEW_S
from harmd.engine.align.signals import Signals

FLUCTUATION_SAMPLES = 200  # the fluctuation is the median jump over this many slots
FEWEST_SAMPLES = 8
STEP_THRESHOLD = 7.0  # about 4.7 standard deviations
RESTLESS = 0.5  # of the threshold: next to a step, a jump this large still belongs to it
SMALLEST_OWN_STEP = 0.01  # of the party's current
SMALLEST_BUS_STEP = 0.004  # of the largest current on the bus
FOOT_SLOTS = 2  # the newest slots may yet prove to be the foot of a step
LONGEST_STEP_S = 60.0  # beyond this the background has drifted too far


@dataclass(frozen=True)
class Geometry:
    """The sizes of a pair, in slots. Sides are short, since the background drifts."""

    side: int
    settle: int  # the calm that must follow a step before it is complete
    longest: int

    @classmethod
    def of(cls, slot_s: float, meters: int) -> "Geometry":
        side = 4 if slot_s < 1 else 3 if slot_s < 2 else 2 if slot_s < 6 else 1
        skew = math.ceil(CLOCK_SKEW_S / slot_s) if meters > 1 and slot_s <= CLOCK_SKEW_S else 0
        return cls(side, max(side, skew), max(4, round(LONGEST_STEP_S / slot_s)))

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
        """Add [slot, party] jumps, and return each party's typical one: infinite until enough are known."""
        if len(self.jumps_a):
            jumps_a = np.concatenate([self.jumps_a, jumps_a])
        self.jumps_a = jumps_a[-FLUCTUATION_SAMPLES:]
        if not self.is_known:
            return np.full(jumps_a.shape[1], np.inf)
        middle = len(jumps_a) // 2
        typical: Reals = np.partition(jumps_a, middle, axis=0)[middle]
        return typical


def jumps_of(signals: Signals) -> Reals:
    """[slot, party]: how far the fundamental current moved since the slot before."""
    moved = np.zeros(signals.i1.shape)
    np.abs(signals.i1[1:] - signals.i1[:-1], out=moved[1:])
    return moved


def smallest_steps(signals: Signals) -> Reals:
    """[slot, party]: the smallest jump that is a step, however little the fluctuation."""
    size = np.abs(signals.i1)
    size[1:] = np.maximum(size[1:], size[:-1])
    floor: Reals = np.maximum(SMALLEST_OWN_STEP * size, SMALLEST_BUS_STEP * size.max(axis=1, keepdims=True))
    return floor + 1e-30


def excess_of(jumps_a: Reals, smallest_a: Reals, fluctuation_a: Reals) -> Reals:
    """[slot, party]: each jump, as a multiple of the smallest that is a step."""
    return jumps_a / np.maximum(STEP_THRESHOLD * fluctuation_a, smallest_a)


def moving_slots(excess: Reals) -> Mask:
    """The moving slots, from each slot's largest jump as a multiple of its threshold."""
    sure, restless = excess > 1, excess > RESTLESS
    if not sure.any():
        return sure
    run = (~restless).cumsum()
    found: Mask = restless & (np.bincount(run, sure) > 0)[run]
    return found


def find_steps(is_moving: Mask, first: int, geometry: Geometry) -> tuple[list[Step], int]:
    """The complete steps that start at slot `first` or later, and the slot from which to look next time."""
    count = len(is_moving)
    steps: list[Step] = []
    marks: list[int] = (is_moving[first:].nonzero()[0] + first).tolist()
    while marks:
        start = end = marks.pop(0)
        while marks and marks[0] - end <= geometry.settle and end - start < geometry.longest:
            end = marks.pop(0)
        if end + geometry.settle >= count:
            return steps, start
        steps.append(Step(start, end, steady=end - start < geometry.longest))
        first = end + 1
    return steps, max(first, count - FOOT_SLOTS)
