"""Decides who made a step, and whose impedance it therefore measures.

A pair measures only the parties that stayed still. Given to everyone, it would yield admittances that sum to
zero, because the currents sum to zero on both of its sides.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from harmd.core.arrays import Array, Ints, Mask, Phasors, Reals
from harmd.core.roster import Roster
from harmd.engine.evidence import Evidence
from harmd.engine.signals import Signals
from harmd.engine.steps import Geometry, Step

MOVED_FLICKERS = 4.5  # times the root of the slots between the sides, as flicker accumulates
VOLTAGE_RESPONSE = 2.0  # a still load's current may follow the voltage by up to this factor
LEAKAGE = 0.03  # of the largest change, which meter errors may leave in the remainder
SMALLEST_CHANGE = 0.004  # of the party's current


class Sighting(NamedTuple):
    """A step, with what was known in the minute in which it was found."""

    step: Step
    flicker_a: Reals  # [party]
    spans_dip: bool
    side_in_dip: bool


class Comparison(NamedTuple):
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
    evidence: Evidence  # as one pair for each party


def sight(step: Step, start: int, disturbed: Mask, flicker_a: Reals, geometry: Geometry) -> Sighting:
    """`step` and `disturbed` count their slots from `start`."""
    span = disturbed[max(step.start - geometry.side, 0) : step.end + geometry.side].tolist()
    sides = span[: geometry.side] + span[-geometry.side :]
    return Sighting(Step(step.start + start, step.end + start, step.steady), flicker_a, any(span), any(sides))


def compare(
    signals: Signals, sightings: Sequence[Sighting], geometry: Geometry, roster: Roster
) -> list[Comparison]:
    if not sightings:
        return []
    firsts = np.array([(found.step.start - geometry.side, found.step.end) for found in sightings]).T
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
    bus_v = np.maximum(v1.max(axis=1, keepdims=True), 1e-30)
    response = np.abs(v1_change * seen).max(axis=1, keepdims=True) / bus_v * VOLTAGE_RESPONSE
    flicker_a = np.array([found.flicker_a for found in sightings]) * np.sqrt(separation)[:, None]
    allowed = MOVED_FLICKERS * flicker_a + (response + SMALLEST_CHANGE) * np.abs(i1)
    moved = _movers(i1_change, allowed, seen, roster) | ((closed_slots > 0) & ~closed)

    anyone = moved.any(axis=1)
    has_gap, is_torn = ~seen.any(axis=1) | (firsts[0] < 0), signals.torn[slots].any(axis=(0, 1))
    time, (middle, change) = signals.time[firsts[0] + geometry.side], sides(signals.values)
    evidence = Evidence.of(
        change,
        middle,
        time=time[:, None],
        is_step=True,
        spread=np.maximum(separation / geometry.separation, 1)[:, None],
        v1=v1,
        v1_change=v1_change,
        i1_change=i1_change,
        load_s=i1 / np.maximum(v1, 1e-30),
    )
    columns = (
        time.tolist(),
        moved.tolist(),
        map(_flaw, sightings, has_gap.tolist(), is_torn.tolist(), anyone.tolist()),
        [found.side_in_dip for found in sightings],
        seen.tolist(),
        closed.tolist(),
        (np.abs(i1_change) * (moved | ~anyone[:, None])).max(axis=1).tolist(),
        (i1 / bus_v).tolist(),
        (i1_change / bus_v).tolist(),
        [evidence[step] for step in range(len(sightings))],
    )
    return list(map(Comparison._make, zip(*columns, strict=True)))


def _flaw(found: Sighting, has_gap: bool, is_torn: bool, anyone_moved: bool) -> str:
    flaws = {
        "it spans a dip, swell or interruption": found.spans_dip,
        "it spans a gap in the readings": has_gap,
        "a reading was torn between two refreshes of its meter": is_torn,
        "its sides are not steady": not found.step.steady,
        "the load did not change enough against its flicker": not anyone_moved,
    }
    return next((reason for reason, is_so in flaws.items() if is_so), "")


def _movers(change: Phasors, allowed: Reals, seen: Mask, roster: Roster) -> Mask:
    """Arrays are [step, party]."""
    size, feeds = np.abs(change), roster.is_utility
    beyond = size > allowed
    beyond[:, -1] &= (size[:, -1] > LEAKAGE * size.max(axis=1)) & (seen | ~feeds)[:, :-1].all(axis=1)
    moved: Mask = beyond & ~feeds
    # The utility supplies every customer's step. It has moved itself only if its feeds trade current.
    if np.count_nonzero(feeds) > 1:
        supplied = 1.5 * np.abs(change[:, feeds].sum(axis=1)) + allowed[:, feeds].sum(axis=1)
        moved |= beyond & (size[:, feeds].sum(axis=1) > supplied)[:, None]
    return moved
