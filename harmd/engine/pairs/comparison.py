"""Compares the two sides of a load step, and decides who made it and whose impedance it therefore measures.

A pair measures only the parties that stayed still. Given to everyone, it would yield admittances that sum to
zero, because the currents sum to zero on both of its sides.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from harmd.core.arrays import TINY, Array, Ints, Mask, Phasors, Reals
from harmd.core.roster import Roster
from harmd.engine.align.orders import reindex
from harmd.engine.align.signals import Signals
from harmd.engine.pairs.steps import Geometry, Step, by_party, measures_of

_COLUMNS = {"time": 0, "is_step": 1, "spread": 2, "v1": 3, "v1_change": 4, "bank_s": 5, "skew_rad": 14}
_COLUMNS["mover"] = _COLUMNS["bank_s"]  # only a utility needs the one, and only a customer the other
# A complex number takes two columns, and these places count in twos.
_COMPLEX_COLUMNS: dict[str, int | slice] = {"i1_change": 3, "load_s": 4, "unbalance_s": slice(5, 7)}
_WIDTH = 16  # the last column, rounded up to whole complex numbers

# Times the median jump, which is 3 standard deviations; and times the root of the slots between the sides, as
# fluctuation accumulates.
MOVED_THRESHOLD = 4.5
# A still load's current follows V once if it is an impedance, and a motor's reactive current about twice.
VOLTAGE_RESPONSE = 2.0
# Of the largest change: what the errors of a few class 1 transformers may leave in the remainder.
LEAKAGE = 0.03
SMALLEST_CHANGE = 0.004  # of the party's current. A judgement: rounded readings may have no median jump
TRADED = 1.5  # the feeds' changes, over their sum: parallel feeds that share a step stay near 1


@dataclass(frozen=True)
class PairSet:
    """Pairs, oldest first. They lie in two arrays, so that one more is quickly added."""

    facts: Reals  # [pair, column]
    values: Array  # [pair, change and middle, order, observable], in single precision

    @classmethod
    def of(cls, change: Reals, middle: Reals, **facts: ArrayLike) -> Self:
        """`facts` are named as the properties are. Those left out are zero."""
        values = np.stack([change, middle], axis=-3, dtype=np.float32)
        return cls(np.zeros((*values.shape[:-3], _WIDTH)), values).but(**facts)

    def but(self, **facts: ArrayLike) -> Self:
        """The same pairs, with other values for some of the facts."""
        table = self.facts.copy()
        for name, value in facts.items():
            if name in _COLUMNS:
                table[..., _COLUMNS[name]] = value
            else:
                table.view(np.complex128)[..., _COMPLEX_COLUMNS[name]] = value
        return type(self)(table, self.values)

    @property
    def time(self) -> Reals:
        return self.facts[:, _COLUMNS["time"]]

    @property
    def is_step(self) -> Mask:
        """False for a pair distilled from small fluctuations."""
        return self.facts[:, _COLUMNS["is_step"]] > 0

    @property
    def steps(self) -> int:
        return int(np.count_nonzero(self.is_step))

    @property
    def spread(self) -> Reals:
        """The drift variance, against that of the quiet comparisons."""
        return self.facts[:, _COLUMNS["spread"]]

    @property
    def v1(self) -> Reals:
        return self.facts[:, _COLUMNS["v1"]]

    @property
    def v1_change(self) -> Reals:
        return self.facts[:, _COLUMNS["v1_change"]]

    @property
    def bank_s(self) -> Reals:
        """The level of the party's switched capacitors."""
        return self.facts[:, _COLUMNS["bank_s"]]

    @property
    def mover(self) -> Reals:
        """The party that made a utility's step, counted from 1; or 0 if it was not just one."""
        return self.facts[:, _COLUMNS["mover"]]

    @property
    def i1_change(self) -> Phasors:
        return self.facts.view(np.complex128)[:, _COMPLEX_COLUMNS["i1_change"]]

    @property
    def load_s(self) -> Phasors:
        """The party's fundamental admittance."""
        return self.facts.view(np.complex128)[:, _COMPLEX_COLUMNS["load_s"]]

    @property
    def unbalance_s(self) -> Phasors:
        """[pair, 2]: its fundamental current's negative and zero sequences, over the voltage."""
        return self.facts.view(np.complex128)[:, _COMPLEX_COLUMNS["unbalance_s"]]

    @property
    def skew_rad(self) -> Reals:
        """How far the step turned the phases' fundamental voltages against one another."""
        return self.facts[:, _COLUMNS["skew_rad"]]

    @property
    def change(self) -> Array:
        """[pair, order, observable]: B less A."""
        return self.values[:, 0]

    @property
    def middle(self) -> Array:
        """Their mean."""
        return self.values[:, 1]

    def __len__(self) -> int:
        return len(self.facts)

    def __getitem__(self, pairs: int | slice | Mask | Ints) -> Self:
        return type(self)(self.facts[pairs], self.values[pairs])

    def followed_by(self, later: Self) -> Self:
        return type(self)(
            np.concatenate([self.facts, later.facts]), np.concatenate([self.values, later.values])
        )

    def over(self, old: Ints, new: Ints) -> Self:
        """The same pairs, for another set of orders."""
        return type(self)(self.facts, reindex(self.values, old, new, 2))


class DetectedStep(NamedTuple):
    """A step, with what was known in the minute in which it was found."""

    step: Step
    fluctuation_a: Reals  # [measure and party]
    spans_dip: bool
    side_in_dip: bool


class StepPair(NamedTuple):
    """Side B against side A. Lists run over the parties."""

    time: float
    moved: list[bool]
    flaw: str  # why it measures nobody, or empty
    disturbed: bool  # a side lies in a dip, so not even its fundamentals can be compared
    seen: list[bool]  # present throughout
    closed: list[bool]  # switched in throughout
    size_a: float  # the largest change in a mover's fundamental current
    load_s: list[complex]  # the fundamental admittance
    change_s: list[complex]
    by_party: PairSet  # as one pair for each party


def detected(
    step: Step, start: int, disturbed: Mask, fluctuation_a: Reals, geometry: Geometry
) -> DetectedStep:
    """`step` and `disturbed` count their slots from `start`."""
    span = disturbed[max(step.start - geometry.side, 0) : step.end + geometry.side].tolist()
    sides = span[: geometry.side] + span[-geometry.side :]
    return DetectedStep(
        Step(step.start + start, step.end + start, step.steady), fluctuation_a, any(span), any(sides)
    )


def compare(
    signals: Signals, detections: Sequence[DetectedStep], geometry: Geometry, roster: Roster
) -> list[StepPair]:
    if not detections:
        return []
    firsts = np.array([(found.step.start - geometry.side, found.step.end) for found in detections]).T
    slots = np.maximum(firsts + np.arange(geometry.side)[:, None, None], 0)  # [slot, side, step]
    start, stop = slots[0, 0], slots[-1, 1] + 1

    def sides(series: Array) -> tuple[Array, Array]:
        before, after = reduce(np.add, series[slots]) / geometry.side
        return (before + after) / 2, after - before

    def count(flags: Mask) -> Ints:
        """[step, party]: from the start of A to the end of B."""
        totals = flags.cumsum(axis=0)
        counts: Ints = totals[stop - 1] - totals[start] + flags[start]
        return counts

    (v1, v1_change), (i1, i1_change) = sides(signals.v1), sides(signals.i1)
    seen, closed_slots = count(~signals.present) == 0, count(signals.closed)
    closed = closed_slots == (stop - start)[:, None]
    separation = slots[0, 1] - start
    bus_v = np.maximum(v1.max(axis=1, keepdims=True), TINY)
    response = np.abs(v1_change * seen).max(axis=1, keepdims=True) / bus_v * VOLTAGE_RESPONSE
    fluctuation_a = np.array([found.fluctuation_a for found in detections]) * np.sqrt(separation)[:, None]
    # theory.md, equation 3.1
    allowed = MOVED_THRESHOLD * fluctuation_a + np.tile((response + SMALLEST_CHANGE) * np.abs(i1), 2)
    moved = _movers(i1_change, allowed, seen, roster) | ((closed_slots > 0) & ~closed)

    anyone = moved.any(axis=1)
    has_gap, is_torn = ~seen.any(axis=1) | (firsts[0] < 0), signals.torn[slots].any(axis=(0, 1))
    time, (middle, change) = signals.time[firsts[0] + geometry.side], sides(signals.values)
    unbalance, unbalance_change = sides(signals.unbalance)
    pairs = PairSet.of(
        change,
        middle,
        time=time[:, None],
        is_step=True,
        spread=np.maximum(separation / geometry.separation, 1)[:, None],
        v1=v1,
        v1_change=v1_change,
        i1_change=i1_change,
        load_s=i1 / np.maximum(v1, TINY),
        unbalance_s=unbalance[..., 1, :] / np.maximum(v1, TINY)[..., None],
        skew_rad=np.linalg.norm(unbalance_change[..., 0, :], axis=-1) / np.maximum(v1, TINY),
    )
    columns = (
        time.tolist(),
        moved.tolist(),
        map(_flaw, detections, has_gap.tolist(), is_torn.tolist(), anyone.tolist()),
        [found.side_in_dip for found in detections],
        seen.tolist(),
        closed.tolist(),
        (np.abs(i1_change) * (moved | ~anyone[:, None])).max(axis=1).tolist(),
        (i1 / bus_v).tolist(),
        (i1_change / bus_v).tolist(),
        [pairs[step] for step in range(len(detections))],
    )
    return list(map(StepPair._make, zip(*columns, strict=True)))


def _flaw(found: DetectedStep, has_gap: bool, is_torn: bool, anyone_moved: bool) -> str:
    flaws = {
        "it spans a dip, swell or interruption": found.spans_dip,
        "it spans a gap in the readings": has_gap,
        "a reading was torn between two refreshes of its meter": is_torn,
        "its sides are not steady": not found.step.steady,
        "the load did not change enough against its flicker": not anyone_moved,
    }
    return next((reason for reason, is_so in flaws.items() if is_so), "")


def _movers(change: Phasors, allowed: Reals, seen: Mask, roster: Roster) -> Mask:
    """Arrays are [step, party], and `allowed` has both measures."""
    size, feeds = np.abs(change), roster.is_utility
    beyond, allowed = by_party(measures_of(change) > allowed), allowed[:, : len(feeds)]
    beyond[:, -1] &= (size[:, -1] > LEAKAGE * size.max(axis=1)) & (seen | ~feeds)[:, :-1].all(axis=1)
    moved: Mask = beyond & ~feeds
    # The utility supplies every customer's step. It has moved itself only if its feeds trade current.
    if np.count_nonzero(feeds) > 1:
        supplied = TRADED * np.abs(change[:, feeds].sum(axis=1)) + allowed[:, feeds].sum(axis=1)
        moved |= beyond & (size[:, feeds].sum(axis=1) > supplied)[:, None]
    return moved
