"""Flags dips, swells and interruptions, whose readings say nothing about steady distortion."""

import numpy as np

from harmd.core.arrays import Mask, Reals, some
from harmd.core.site import Tuning

DEPARTURE = 0.02  # a reading that holds only part of a dip stays above 90 %, but leaves the sliding voltage
SLIDING_SLOTS = 4  # either side; their median follows a lasting step and ignores a brief departure
LONGEST_BRIEF_SLOT_S = 10.0  # longer readings dilute a dip, and a neighbour is too much to give up


def is_calm(level_pu: Reals, marked: Mask, slot_s: float, tuning: Tuning) -> bool:
    """A quick test: if it holds, no part of these slots is `disturbed`."""
    lowest, highest = np.fmin.reduce(level_pu), np.fmax.reduce(level_pu)
    restless = slot_s <= LONGEST_BRIEF_SLOT_S and some(highest - lowest > DEPARTURE)
    outside = some(lowest < tuning.dip_pct / 100) or some(highest > tuning.swell_pct / 100)
    return not (restless or outside or some(marked))


def disturbed(level_pu: Reals, marked: Mask, slot_s: float, tuning: Tuning) -> Mask:
    """The slots to leave out.

    `level_pu` is the fundamental voltage, [slot, channel], NaN where absent. `marked` are the slots that an
    instrument flagged itself.
    """
    if is_calm(level_pu, marked, slot_s, tuning):
        return marked.copy()
    events = marked | ((level_pu < tuning.dip_pct / 100) | (level_pu > tuning.swell_pct / 100)).any(axis=1)
    if slot_s > LONGEST_BRIEF_SLOT_S:
        return events
    events |= (np.abs(level_pu - _sliding_median(level_pu)) > DEPARTURE).any(axis=1)
    widened = events.copy()
    widened[1:] |= events[:-1]
    widened[:-1] |= events[1:]
    return widened


def _sliding_median(level: Reals) -> Reals:
    count = len(level)
    near = np.arange(count)[:, None] + np.arange(-SLIDING_SLOTS, SLIDING_SLOTS + 1)
    inside = (near >= 0) & (near < count)
    ranked = np.sort(np.where(inside[..., None], level[near % count], np.nan), axis=1)  # NaN sorts last
    middle = np.isfinite(ranked).sum(axis=1, keepdims=True) // 2
    return np.take_along_axis(ranked, middle, axis=1)[:, 0]
