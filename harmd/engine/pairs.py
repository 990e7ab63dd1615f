"""Decides who made a step, and whose impedance it therefore measures.

A pair measures only the parties that stayed still. Given to everyone, it would yield admittances that sum to
zero, because the currents sum to zero on both of its sides.
"""

from dataclasses import dataclass

import numpy as np

from harmd.engine.arrays import Array, Mask, Phasors, Reals, every, mean_along, some
from harmd.engine.roster import Roster
from harmd.engine.signals import Signals
from harmd.engine.steps import Geometry, Step

MOVED_FLICKERS = 4.5  # times the root of the slots between the sides, as flicker accumulates
VOLTAGE_RESPONSE = 2.0  # a still load's current may follow the voltage by up to this factor
LEAKAGE = 0.03  # of the largest change, which meter errors may leave in the remainder
SMALLEST_CHANGE = 0.004  # of the party's current


@dataclass(frozen=True)
class Comparison:
    """Side B against side A. Arrays run over the parties."""

    time: float
    moved: Mask
    flaw: str  # why it measures nobody, or empty
    disturbed: bool  # a side lies in a dip, so not even its fundamentals can be compared
    seen: Mask  # present throughout
    closed: Mask  # switched in throughout
    v1: Reals
    i1: Phasors
    v1_change: Reals
    i1_change: Phasors
    middle: Reals  # [party, order, observable]
    change: Reals
    spread: float  # its drift variance, against that of a pair with the usual separation


def compare(
    signals: Signals, step: Step, disturbed: Mask, flicker_a: Reals, geometry: Geometry, roster: Roster
) -> Comparison:
    a = slice(max(step.start - geometry.side, 0), step.start)
    b = slice(step.end, step.end + geometry.side)
    span = slice(a.start, b.stop)

    def sides(series: Array) -> tuple[Array, Array]:
        before, after = mean_along(series[a], 0), mean_along(series[b], 0)
        return (before + after) / 2, after - before

    (v1, v1_change), (i1, i1_change) = sides(signals.v1), sides(signals.i1)
    seen = np.asarray(signals.present[span].all(axis=0))
    separation = b.start - a.start
    response = np.abs(v1_change[seen]).max(initial=0) / max(v1.max(), 1e-30) * VOLTAGE_RESPONSE
    allowed = MOVED_FLICKERS * flicker_a * np.sqrt(separation) + (response + SMALLEST_CHANGE) * np.abs(i1)
    closed = np.asarray(signals.closed[span].all(axis=0))
    moved = _movers(i1_change, allowed, seen, roster) | (signals.closed[span].any(axis=0) & ~closed)

    flaws = {
        "it spans a dip, swell or interruption": some(disturbed[span]),
        "it spans a gap in the readings": not some(seen) or a.stop - a.start < geometry.side,
        "a reading was torn between two refreshes of its meter": some(signals.torn[a])
        or some(signals.torn[b]),
        "its sides are not steady": not step.steady,
        "the load did not change enough against its flicker": not some(moved),
    }
    return Comparison(
        float(signals.time[step.start]),
        moved,
        next((reason for reason, found in flaws.items() if found), ""),
        some(disturbed[a]) or some(disturbed[b]),
        seen,
        closed,
        v1,
        i1,
        v1_change,
        i1_change,
        *sides(signals.values),
        spread=max(separation / geometry.separation, 1.0),
    )


def _movers(change: Phasors, allowed: Reals, seen: Mask, roster: Roster) -> Mask:
    size = np.abs(change)
    beyond = size > allowed
    beyond[-1] &= size[-1] > LEAKAGE * size.max() and every(seen[:-1][roster.is_utility[:-1]])
    moved: Mask = beyond & ~roster.is_utility
    # The utility supplies every customer's step. It has moved itself only if its feeds trade current.
    supplied = change[roster.is_utility]
    if len(supplied) > 1 and (
        np.abs(supplied).sum() > 1.5 * np.abs(supplied.sum()) + allowed[roster.is_utility].sum()
    ):
        moved |= beyond & roster.is_utility
    return moved
